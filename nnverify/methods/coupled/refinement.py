"""Sweeps ever finer grids until the bounds are good enough or a budget is spent."""

import math
import time
from collections.abc import Iterator
from dataclasses import replace

from threadpoolctl import threadpool_limits

from nnverify.methods.coupled import budget, mesh
from nnverify.methods.coupled.abstraction import Abstraction, abstract, count_steps
from nnverify.methods.coupled.blame import blame
from nnverify.methods.coupled.budget import Budget, Stop
from nnverify.methods.coupled.quality import Quality, quality_of
from nnverify.methods.coupled.sweep import sweep
from nnverify.methods.grid.frame import noise_frame
from nnverify.methods.job import Job
from nnverify.model.grid import Grid
from nnverify.model.grid_bounds import GridBounds
from nnverify.model.result import Result
from smc_engine.errors import InputError
from smc_engine.outcome import OutOfTime

DEFAULT_TOLERANCE = 0.01

_FIRST_CELLS = (200, 2_500, 8_000, 15_000)  # by dimension; the last holds beyond
_LEAST_GROWTH, _GREATEST_GROWTH = 1.5, 16.0
_SLOW_PACE = 4e-9  # seconds for a unit of work, on a busy machine


def run(job: Job) -> Iterator[Result]:
    """Yield the bounds after each grid, and then once more with the reason for stopping."""
    refinement, stop = _Refinement(job), None
    while stop is None:
        try:
            # Our own threads share the work, in pieces that do not depend on their number.
            with threadpool_limits(1, "blas"):
                stop = refinement.advance()
        except OutOfTime:
            stop = budget.TIME
        except MemoryError:
            stop = budget.MACHINE
        if stop is None:
            yield refinement.result
    last = refinement.result
    yield job.result(
        last.bounds,
        cells=last.cells,
        state=last.state,
        finished=stop.finished,
        stopped=stop.reason,
        advice=stop.advice,
    )


class _Refinement:
    """The newest bounds come first in `result.bounds`. A resumed run needs nothing but `result`."""

    def __init__(self, job: Job) -> None:
        self.job, self.frame = job, noise_frame(job.problem, job.settings.horizon)
        tolerance = job.settings.tolerance
        self.tolerance = DEFAULT_TOLERANCE if tolerance is None else tolerance
        self.lines = mesh.wall_lines(job.problem, self.frame)
        self.result = job.result((), state={"work": 0.0})
        self.quality: Quality | None = None
        if job.resume is not None and job.resume.bounds:
            self.result, self.quality = job.resume, quality_of(job.resume)
        self.model: Abstraction | None = None
        self.pace = _SLOW_PACE

    def advance(self) -> Stop | None:
        """Sweep one more grid, or say why not."""
        left = Budget(self.job, self.result)
        grid = self._next_grid(left, self.quality) if self.quality else self._first_grid(left)
        if isinstance(grid, Stop):
            return grid
        started, self.model = time.perf_counter(), None  # frees the old model's arrays first
        model = self.model = abstract(self.job, self.frame, grid)
        if refusal := left.refusal(model):
            if self.job.settings.cells is not None:
                raise _too_many_cells(self.job)
            return refusal
        bounds = sweep(model)
        pace = (time.perf_counter() - started) / model.work
        # The first grid's time may include compiling.
        self.pace = pace if self.quality else min(pace, _SLOW_PACE)
        self._adopt(bounds, self.result.state["work"] + model.work)
        return None

    def _adopt(self, bounds: GridBounds, work: float) -> None:
        """Take the new bounds. The older stay beside them if they are better by any measure."""
        older = self.result.bounds
        self.result = self.job.result([bounds], cells=bounds.grid.size, state={"work": work})
        quality = quality_of(self.result)
        if self.quality and not quality.no_worse_than(self.quality):
            self.result = replace(self.result, bounds=(bounds, *older))
            quality = quality_of(self.result)
        self.quality = quality

    def _first_grid(self, left: Budget) -> Grid | Stop:
        settings, n = self.job.settings, self.job.problem.dimension
        if settings.cells is not None:
            if settings.cells**n > left.cells:
                raise _too_many_cells(self.job)
            return self.frame.uniform_grid(settings.cells)
        affordable = left.first_cells(count_steps(self.frame, settings.horizon), self.pace)
        grid = mesh.first_grid(self.frame, self.lines, min(_FIRST_CELLS[:n][-1], affordable))
        return grid if grid.size <= left.cells else budget.MEMORY

    def _next_grid(self, left: Budget, quality: Quality) -> Grid | Stop:
        if self.job.settings.cells is not None:
            return budget.FIXED
        if quality.meets(self.tolerance):
            return budget.MET
        bounds = self.result.bounds[0]
        assert isinstance(bounds, GridBounds)
        grid = bounds.grid
        self.model = self.model or abstract(self.job, self.frame, grid)
        affordable, limit = left.growth(self.model, self.pace)
        # Bounds that say nothing are not mended by cells that are not even half as wide.
        hopeless = quality.gap > 0.99 and limit is not budget.PLANNED_TIME
        if affordable < (2.0**grid.dimension if hopeless else _LEAST_GROWTH):
            return limit
        losses = blame(self.model, bounds, quality, self.tolerance)
        growth = _growth(quality, self.tolerance, grid.dimension, affordable)
        while growth <= affordable:
            finer = mesh.next_grid(grid, self.lines, losses, 1 - quality.gap**2, growth)
            if finer.size > left.cells:
                return budget.MEMORY
            if finer.size > 1.1 * grid.size:
                return finer
            growth *= _LEAST_GROWTH  # with few cells an axis, the growth was rounded away
        return limit


def _growth(quality: Quality, tolerance: float, dimension: int, affordable: float) -> float:
    """Return the factor on the cells: one of the equal steps to the size that should suffice."""
    excess = max(quality.gap, quality.undecided) / max(tolerance, 1e-9)
    needed = max((1.15 * excess) ** (dimension / mesh.ORDER), 4 if quality.verdict_open else 2)
    total = min(needed, affordable)
    steps = math.ceil(math.log(total) / math.log(min(_GREATEST_GROWTH, 4.0**dimension)))
    return total ** (1 / steps)


def _too_many_cells(job: Job) -> InputError:
    return InputError(
        f"cells: {job.settings.cells} an axis need more than the memory limit of "
        f"{job.settings.memory / 2**30:.3g} GiB; raise it, ask for fewer, "
        "or leave the grid to the method"
    )
