"""Sweeps ever finer grids until the bounds are good enough or a budget is spent."""

import math
import time
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

from threadpoolctl import threadpool_limits

from nnverify.methods.coupled import mesh
from nnverify.methods.coupled.abstraction import Abstraction, abstract, bytes_per_cell, count_steps
from nnverify.methods.coupled.blame import blame
from nnverify.methods.coupled.quality import Quality, quality_of
from nnverify.methods.coupled.sweep import sweep
from nnverify.methods.grid.frame import Frame, noise_frame
from nnverify.methods.grid.images import OutOfTime
from nnverify.methods.job import Job
from nnverify.model.grid import Grid
from nnverify.model.grid_bounds import GridBounds
from nnverify.model.result import Result
from smc_engine.errors import InputError

DEFAULT_TOLERANCE = 0.01

# Work is counted, not timed, so that a run stops at the same point on every machine.
_DEFAULT_WORK = (2e9, 10e9, 20e9, 40e9)  # by dimension; the last holds beyond
_WORK_FOR_A_TOLERANCE = 10  # times as much
_FIRST_CELLS = 2_500
_LEAST_GROWTH, _GREATEST_GROWTH = 1.6, 16.0


class Stop(NamedTuple):
    reason: str
    advice: str
    finished: bool = True


_MET = Stop("the bounds meet the tolerance", "")
_FIXED = Stop("the fixed grid is done", "ask for more cells, or leave the grid to the method")
_TIME = Stop("the time limit was reached", "raise the time limit", finished=False)
_MEMORY = Stop("a finer grid would exceed the memory limit", "raise the memory limit")
_WORK = Stop(
    "a finer grid would exceed the budget of work",
    "give a time limit, which takes the place of that budget",
)


def run(job: Job) -> Iterator[Result]:
    """Yield the bounds after each grid, and then once more with the reason for stopping."""
    frame = noise_frame(job.problem, job.settings.horizon)
    refinement = _Refinement(job, frame)
    try:
        stop = None
        while stop is None:
            # Threads of our own share the work, in pieces that do not depend on their number.
            with threadpool_limits(1, "blas"):
                stop = refinement.advance()
            if stop is None:
                yield refinement.result
    except OutOfTime:
        stop = _TIME
    except MemoryError:
        stop = _MEMORY._replace(advice="free some of this machine's memory")
    yield replace(
        refinement.result,
        seconds=job.result(()).seconds,
        finished=stop.finished,
        stopped=stop.reason,
        advice=stop.advice,
    )


class _Refinement:
    """The newest bounds come first in `result.bounds`; all that follows depends on them alone."""

    def __init__(self, job: Job, frame: Frame) -> None:
        self.job, self.frame = job, frame
        settings = job.settings
        self.tolerance = DEFAULT_TOLERANCE if settings.tolerance is None else settings.tolerance
        self.lines = mesh.wall_lines(job.problem, frame)
        self.result = job.result((), state={"work": 0.0})
        if job.resume is not None and job.resume.bounds:
            resume = job.resume
            self.result = job.result(resume.bounds, cells=resume.cells, state=resume.state)
        self.quality = quality_of(self.result) if self.result.bounds else None
        self.model: Abstraction | None = None
        self.pace = 1e-9  # seconds for a unit of work, as last measured

    def advance(self) -> Stop | None:
        """Sweep one more grid, or say why not."""
        started = time.perf_counter()
        grid = self._first_grid() if self.quality is None else self._next_grid(self.quality)
        if isinstance(grid, Stop):
            return grid
        self.model = None  # frees its arrays first
        model = self.model = abstract(self.job, self.frame, grid)
        if self.job.settings.cells is None and model.work > 2 * self._work_left():
            return _WORK
        bounds = sweep(self.job, model)
        self.pace = (time.perf_counter() - started) / model.work
        self._adopt(bounds, self.result.state["work"] + model.work)
        return None

    def _adopt(self, bounds: GridBounds, work: float) -> None:
        """Take the new bounds, and keep the older beside them unless they add nothing measured."""
        older = self.result.bounds
        self.result = self.job.result([bounds], cells=bounds.grid.size, state={"work": work})
        quality = quality_of(self.result)
        if self.quality is not None and not quality.no_worse_than(self.quality):
            self.result = replace(self.result, bounds=(bounds, *older))
            quality = quality_of(self.result)
        self.quality = quality

    def _first_grid(self) -> Grid | Stop:
        settings, n = self.job.settings, self.job.problem.dimension
        most = self._cells_in_memory()
        if settings.cells is not None:
            if settings.cells**n > most:
                raise InputError(
                    f"cells: {settings.cells} an axis exceed the memory limit, which allows "
                    f"{int(most ** (1 / n))}; raise the limit, or leave the grid to the method"
                )
            return self.frame.uniform_grid(settings.cells)
        affordable = self._work_left() / (3e3 * n * count_steps(self.frame, settings.horizon))
        cells = min(_FIRST_CELLS ** min(n / 2, 1), most / 2**n, max(affordable / 8, 4**n))
        grid = mesh.first_grid(self.frame, self.lines, cells)
        return grid if grid.size <= most else _MEMORY

    def _next_grid(self, quality: Quality) -> Grid | Stop:
        if self.job.settings.cells is not None:
            return _FIXED
        if quality.meets(self.tolerance):
            return _MET
        bounds = self.result.bounds[0]
        assert isinstance(bounds, GridBounds)
        self.model = self.model or abstract(self.job, self.frame, bounds.grid)
        work = self.model.work
        limits = {
            _MEMORY: self._cells_in_memory() / bounds.grid.size,
            _WORK: self._work_left() / work,
            _TIME: 0.7 * self.job.seconds_left() / (self.pace * work),
        }
        binding = min(limits, key=limits.__getitem__)
        if limits[binding] < _LEAST_GROWTH:
            return binding
        growth = _growth(quality, self.tolerance, bounds.grid.dimension, limits[binding])
        losses = blame(self.model, bounds, quality, self.tolerance)
        grid = mesh.next_grid(bounds.grid, self.lines, losses, growth)
        while grid.size > limits[_MEMORY] * bounds.grid.size and growth > 1.1:
            growth *= 0.9
            grid = mesh.next_grid(bounds.grid, self.lines, losses, growth)
        fits = bounds.grid.size < grid.size <= limits[_MEMORY] * bounds.grid.size
        return grid if fits else binding

    def _cells_in_memory(self) -> float:
        settings = self.job.settings
        held = sum(a.nbytes for b in self.result.bounds for a in b.to_arrays().values())
        per_cell = bytes_per_cell(self.job.problem.dimension, settings.horizon)
        return max(settings.memory - held, 0) / per_cell

    def _work_left(self) -> float:
        settings = self.job.settings
        if settings.time_limit is not None:
            return math.inf
        budget = _DEFAULT_WORK[: self.job.problem.dimension][-1]
        budget *= 1 if settings.tolerance is None else _WORK_FOR_A_TOLERANCE
        return budget - self.result.state["work"]


def _growth(quality: Quality, tolerance: float, dimension: int, affordable: float) -> float:
    """Return the factor on the cells: one of the equal steps to the size that should suffice."""
    excess = max(quality.gap, quality.undecided) / max(tolerance, 1e-12)
    needed = max((1.15 * excess) ** (dimension / mesh.ORDER), 4 if quality.verdict_open else 2)
    total = min(needed, affordable)
    greatest = min(_GREATEST_GROWTH, 4.0**dimension)
    steps = max(math.ceil(math.log(total) / math.log(greatest)), 1)
    return total ** (1 / steps)
