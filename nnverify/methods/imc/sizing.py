"""How fine a grid the interval Markov chain gets by default, and which grids it refuses."""

from collections.abc import Iterator
from contextlib import contextmanager
from itertools import takewhile

import numpy as np

from nnverify import clock
from nnverify.certificates.imc import ChainCertificate
from nnverify.checker import TooLarge
from nnverify.checker.grid.cells import classify
from nnverify.checker.grid.images import require_room
from nnverify.checker.imc.chain import memory_of
from nnverify.methods.job import Job
from nnverify.model.problem import Problem
from nnverify.numerics.gaussian import deviations_leaving
from nnverify.step.frame import Frame, noise_frame
from smc_engine.arrays import Array
from smc_engine.errors import InputError

# Work is counted in visits to an edge, of which a core makes some 50 million a second.
_DEFAULT_WORK = 5e8
_MOST_WORK = 2e11
_WORK_A_ROW = 50
_MOST_DEFAULT_CELLS = 2**18
_MOST_DEFAULT_CELLS_AN_AXIS = 2_000
_IMAGE_CELLS = 3  # a guess at how many cells an image touches on an axis
_ALIGNMENT_CANDIDATES = 48
_ALIGNMENT_SHARE = 0.2  # of the time left: with many shapes, each candidate is slow
_COARSENING = 3
_RIM_MASS_SHARE = 1e-4  # of the threshold, at most, over all steps
_MOST_PARTS, _MOST_PARTS_AN_AXIS = 2**16, 4


def certificate_for(problem: Problem, horizon: int, cells: int) -> ChainCertificate:
    parts = int(np.clip(_MOST_PARTS ** (1 / problem.dimension) // cells, 1, _MOST_PARTS_AN_AXIS))
    rim_mass = _RIM_MASS_SHARE * problem.threshold / horizon if horizon else 1.0
    return ChainCertificate(cells, horizon, parts, _tail(problem), rim_mass)


def _tail(problem: Problem) -> float:
    return float(np.clip(1e-6 * problem.threshold, 1e-40, 1e-10))


def grids(job: Job) -> list[int]:
    """Return the cells an axis of each grid. A coarse one leaves something if time runs out."""
    frame, cells = noise_frame(job.problem, job.settings.horizon), job.settings.cells
    if cells is None:
        cells = _default_cells(job, frame)
        return sorted({max(cells // _COARSENING, 1), cells})
    with refusing_too_large():
        size = cells**job.problem.dimension
        require_room(job.checker, memory_of(job.problem, job.settings.horizon, size, 0))
    if clock.seconds_left() == np.inf and _work(job, frame, cells) > _MOST_WORK:
        raise InputError(
            f"cells: with {cells} an axis the interval Markov chain would take hours; "
            'use fewer, set a time limit, or use method="coupled"'
        )
    return [cells]


@contextmanager
def refusing_too_large() -> Iterator[None]:
    try:
        yield
    except TooLarge as error:
        raise InputError(
            f"cells: the interval Markov chain is too large: {error}; "
            "use fewer cells or a shorter horizon"
        ) from None


def _default_cells(job: Job, frame: Frame) -> int:
    """Return the cells an axis that take some seconds, and whose lines best follow the shapes."""
    finest = 1
    while finest < _MOST_DEFAULT_CELLS_AN_AXIS and _is_modest(job, frame, finest + 1):
        finest += 1
    counts = range(finest, max(finest - _ALIGNMENT_CANDIDATES, int(0.7 * finest)), -1)
    reserve = (1 - _ALIGNMENT_SHARE) * clock.seconds_left()
    tried = takewhile(lambda _: clock.seconds_left() >= reserve, counts)
    return min(tried, key=lambda cells: _cut_share(job.problem, frame, cells), default=finest)


def _window(job: Job, frame: Frame, cells: int) -> Array:
    """Estimate the (n,) lengths of a row's window."""
    spread = 2 * deviations_leaving(2 * _tail(job.problem)) * frame.deviations.max(axis=0)
    return np.minimum(spread * cells / np.ptp(frame.extent, axis=1) + _IMAGE_CELLS, cells)


def _work(job: Job, frame: Frame, cells: int) -> float:
    horizon = job.settings.horizon
    steps = horizon if len(frame.deviations) == 1 else horizon * (horizon + 1) / 2
    a_row = _window(job, frame, cells).prod() + _WORK_A_ROW
    return float(steps * cells**job.problem.dimension * a_row)


def _is_modest(job: Job, frame: Frame, cells: int) -> bool:
    size = cells**job.problem.dimension
    return (
        size <= _MOST_DEFAULT_CELLS
        and _work(job, frame, cells) <= _DEFAULT_WORK
        and memory_of(
            job.problem, job.settings.horizon, size, size * int(_window(job, frame, cells).sum())
        )
        <= job.settings.memory / 2
    )


def _cut_share(problem: Problem, frame: Frame, cells: int) -> float:
    """A cell that a shape's border cuts gets the trivial value on one side."""
    kinds = classify(problem, frame.grid(cells), frame.noiseless)
    return float((kinds.live & (kinds.meets_unsafe | kinds.meets_goal)).mean())
