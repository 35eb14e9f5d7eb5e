"""Value iteration on the interval Markov chain, from both sides."""

import time
from collections.abc import Iterator
from contextlib import suppress

from nnverify.methods.imc.chain import Chain
from nnverify.methods.imc.horizons import Horizons
from nnverify.methods.imc.sizing import check_grid, default_cells
from nnverify.methods.job import Job
from nnverify.model.bounds import Bounds
from nnverify.model.grid_bounds import GridBounds
from nnverify.model.result import Result
from nnverify.step.frame import Frame, noise_frame
from smc_engine.outcome import OutOfTime

_SECONDS_BETWEEN_RESULTS = 2.0
_COARSENING = 3


def run(job: Job) -> Iterator[Result]:
    """Yield the bounds of the chain on the grid asked for, or on a coarse and a default one."""
    frame = noise_frame(job.problem, job.settings.horizon)
    earlier = job.resume.bounds if job.resume else ()
    found: dict[int, Bounds] = {}
    size = 0
    with suppress(OutOfTime):
        for cells in _grids(job, frame):
            for bounds in _iterate(job, frame, cells):
                found[cells], size = bounds, cells**job.problem.dimension
                yield job.result([*earlier, *found.values()], cells=size)
        yield job.result(
            found.values(),
            cells=size,
            finished=True,
            stopped=f"the chain on {cells} cells an axis was solved",
            advice='use more cells, or method="coupled"',
        )
        return
    yield job.result(
        [*earlier, *found.values()],
        cells=size,
        stopped="the time limit was reached",
        advice='raise the time limit, or use fewer cells or method="coupled"',
    )


def _grids(job: Job, frame: Frame) -> list[int]:
    """A coarse grid costs little, and leaves something to show if the run is cut short."""
    if job.settings.cells is not None:
        check_grid(job, frame, job.settings.cells)
        return [job.settings.cells]
    cells = default_cells(job, frame)
    return sorted({max(cells // _COARSENING, 1), cells})


def _iterate(job: Job, frame: Frame, cells: int) -> Iterator[GridBounds]:
    """Yield bounds for more and more horizons, with the trivial ones for the rest."""
    job.check_time()
    chain, horizon = Chain(job, frame, cells), job.settings.horizon
    found, values = Horizons(chain, horizon), chain.start()
    yielded = time.perf_counter()
    try:
        for k in range(1, horizon + 1):
            job.progress(f"Steps on {chain.grid.size:,} cells", k - 1, horizon)
            # Horizons share their iterates only under constant noise.
            done = k - 1 if len(frame.deviations) == 1 else 0
            values = values if done else chain.start()
            for step in reversed(range(k - done)):
                values = chain.step(values, step)
            found.append(values)
            if k == horizon or time.perf_counter() - yielded > _SECONDS_BETWEEN_RESULTS:
                yield found.bounds()
                yielded = time.perf_counter()
    except OutOfTime:
        yield found.bounds()
        raise
