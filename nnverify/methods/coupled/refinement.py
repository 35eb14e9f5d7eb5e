"""Sweeps ever finer grids until the bounds are good enough or a budget is spent."""

import math
import time
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from threadpoolctl import threadpool_limits

from nnverify.methods.coupled import budget, mesh
from nnverify.methods.coupled.abstraction import Abstraction, abstract, count_steps
from nnverify.methods.coupled.blame import blame, straying, vagueness
from nnverify.methods.coupled.budget import Budget, Stop
from nnverify.methods.coupled.quality import Quality, quality_of
from nnverify.methods.coupled.sweep import Sweep, never_succeeds
from nnverify.methods.grid.images import TooLarge
from nnverify.methods.job import Job
from nnverify.model.grid import Grid
from nnverify.model.grid_bounds import GridBounds
from nnverify.model.problem import FOREVER
from nnverify.model.result import Result
from nnverify.model.working import course_of, within_domain, working_box
from nnverify.step.frame import noise_frame
from smc_engine.arrays import Array
from smc_engine.errors import InputError
from smc_engine.outcome import OutOfTime

DEFAULT_TOLERANCE = 0.01

_FIRST_CELLS = (200, 2_500, 8_000, 15_000)  # by dimension; the last holds beyond
_LEAST_GROWTH, _GREATEST_GROWTH = 1.5, 16.0
_GROWTH_FOR_A_VERDICT = 4.0  # the next grid may well decide it, so a long stride is wasted
_REAL_GROWTH = 1.1  # a grid with fewer cells than this times the last is not worth a sweep
_OVERSHOOT = 1.15  # on the predicted need: a grid that just misses the tolerance costs another
_HOPELESS = 0.9  # a mean gap at which the bounds say next to nothing
_SLOW_PACE = 4e-9  # seconds for a unit of work, on a busy machine
_MUCH_STRAYING = 0.5  # of the gap: if more is from leaving the working region, that is widened
_WIDENING, _MOST_WIDENINGS = 0.3, 4  # of its width, on each open side


def run(job: Job, near: bool = False) -> Iterator[Result]:
    """Yield the bounds after each grid, and then once more with the reason for stopping.

    The grids cover the domain, or if `near`, a working region around the runs from the initial set.
    """
    refinement, stop = _Refinement(job, near), None
    while stop is None:
        try:
            # Our own threads share the work, in pieces that do not depend on their number.
            with threadpool_limits(1, "blas"):
                stop = refinement.advance()
        except OutOfTime:
            stop = budget.TIME
        except MemoryError as error:
            stop = budget.MEMORY if isinstance(error, TooLarge) else budget.MACHINE
        if stop is budget.MEMORY and job.settings.cells is not None:
            raise _too_many_cells(job)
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


def is_doomed(job: Job) -> bool:
    """Say whether every run fails in the end, whatever the controller does."""
    problem = job.problem
    return job.settings.horizon == FOREVER and not problem.changes and never_succeeds(problem)


class _Refinement:
    """The newest bounds come first in `result.bounds`. A resumed run needs nothing but `result`."""

    def __init__(self, job: Job, near: bool) -> None:
        self.job, self.result = job, job.result((), state={"work": 0.0})
        tolerance = job.settings.tolerance
        self.tolerance = DEFAULT_TOLERANCE if tolerance is None else tolerance
        if job.resume is not None and job.resume.bounds:
            self.result = job.resume
        region = self.result.state.get("region")
        if near and region is None:
            region = working_box(job.problem, job.settings.horizon)
        self._cover(None if region is None else np.array(region))
        self.quality = (
            quality_of(self.result, self.region is not None) if self.result.bounds else None
        )
        self.sweep: Sweep | None = None
        self.pace = _SLOW_PACE

    def _cover(self, region: Array | None) -> None:
        self.region = region
        self.frame = noise_frame(self.job.problem, self.job.settings.horizon, region)
        self.lines = mesh.wall_lines(self.job.problem, self.frame)

    def advance(self) -> Stop | None:
        """Sweep one more grid, or say why not."""
        if is_doomed(self.job):
            cell = self.frame.uniform_grid(1)
            certain = GridBounds.from_values(cell, *np.ones((2, 1, *cell.shape)))
            self.result = self.job.result([certain.last_alone(FOREVER)], cells=1)
            return budget.DOOMED
        left = Budget(self.job, self.result, self.quality)
        grid = self._next_grid(left, self.quality) if self.quality else self._first_grid(left)
        if isinstance(grid, Stop):
            return grid
        started, self.sweep = time.perf_counter(), None  # frees the old model's arrays first
        model = abstract(self.job, self.frame, grid, self.region is not None)
        if refusal := left.refusal(model):
            return refusal
        self.sweep = Sweep(model)
        bounds = self.sweep.run(left.most_steps(model))
        work = model.image_work + model.sweep_work(self.sweep.settling)
        pace = (time.perf_counter() - started) / work
        # The first grid's time may include compiling.
        self.pace = pace if self.quality else min(pace, _SLOW_PACE)
        self._adopt(bounds, self.result.state["work"] + work, self.sweep.settling)
        return None

    def _adopt(self, bounds: GridBounds, work: float, settling: float) -> None:
        """Take the new bounds. The older stay beside them if they are better by any measure."""
        older, state = self.result.bounds, self.result.state | {"work": work}
        state |= {"settling": settling} if settling else {}
        state |= {} if self.region is None else {"region": self.region.tolist()}
        shorter = [b for b in older if b.only is None and bounds.only is not None]
        self.result = self.job.result([bounds, *shorter], cells=bounds.grid.size, state=state)
        quality = quality_of(self.result, self.region is not None)
        if self.quality and not quality.no_worse_than(self.quality):
            self.result = replace(self.result, bounds=(bounds, *older))
            quality = quality_of(self.result, self.region is not None)
        self.quality = quality

    def _first_grid(self, left: Budget) -> Grid | Stop:
        settings, n = self.job.settings, self.job.problem.dimension
        if settings.cells is not None:
            fits = settings.cells**n <= left.cells
            return self.frame.uniform_grid(settings.cells) if fits else budget.MEMORY
        steps = count_steps(self.job, self.frame) + left.settling
        affordable = left.first_cells(steps, self.pace)
        grid = mesh.first_grid(self.frame, self.lines, min(_FIRST_CELLS[:n][-1], affordable))
        return grid if grid.size <= left.cells else budget.MEMORY

    def _next_grid(self, left: Budget, quality: Quality) -> Grid | Stop:
        settings = self.job.settings
        if settings.cells is not None:
            return budget.FIXED
        if self.region is None and self.job.is_decided():
            quality = quality._replace(verdict_open=False)
        if quality.meets(self.tolerance):
            return budget.MET
        for_verdict = settings.until == "verdict" and self.job.problem.initial is not None
        if for_verdict and not quality.verdict_open:
            return budget.DECIDED
        model, rows = self._last_sweep()
        grid = model.grid
        affordable, limit = left.growth(model, self.pace)
        # Bounds that say nothing are not mended by cells that are not even half as wide.
        hopeless = quality.gap > _HOPELESS and limit is not budget.PLANNED_TIME and not model.near
        if affordable < (2.0**grid.dimension if hopeless else _LEAST_GROWTH):
            return limit
        tolerance = math.inf if for_verdict or self.region is not None else self.tolerance
        if self.region is not None and self._widened(model, rows, quality):
            return mesh.first_grid(self.frame, self.lines, grid.size * _LEAST_GROWTH)
        growth = _growth(quality, tolerance, grid.dimension, affordable)
        # Bounded noise may never reach a wall. Then the gap has no slope for the blame to follow.
        no_failure = model.near and (self.result.initial_bounds() or [0])[0] == 0
        if no_failure and not self.frame.deviations.any():
            states = course_of(self.job.problem, settings.horizon).states
            return mesh.grid_along(self.frame, self.lines, growth * grid.size, states)
        losses = blame(model, rows, quality, tolerance)
        # The blame is traced along the bounds, so it is only as good as they are.
        trust = 1 - (vagueness(model, rows) if model.near else quality.gap) ** 2
        while growth <= affordable:
            finer = mesh.next_grid(grid, self.lines, losses, trust, growth)
            if finer.size > left.cells:
                return budget.MEMORY
            if finer.size > _REAL_GROWTH * grid.size:
                return finer
            growth *= _LEAST_GROWTH  # with few cells an axis, the growth was rounded away
        return limit

    def _last_sweep(self) -> tuple[Abstraction, GridBounds]:
        """Return the newest grid's model and all its rows, made again if the run was resumed."""
        bounds = self.result.bounds[0]
        assert isinstance(bounds, GridBounds)
        if self.sweep is not None:
            return self.sweep.model, self.sweep.rows if bounds.only != FOREVER else bounds
        model = abstract(self.job, self.frame, bounds.grid, self.region is not None)
        if bounds.only in (None, FOREVER):
            return model, bounds
        self.sweep = Sweep(model)
        self.sweep.run()
        return model, self.sweep.rows

    def _widened(self, model: Abstraction, rows: GridBounds, quality: Quality) -> bool:
        """Widen the working region, if leaving it makes up much of the gap."""
        assert self.region is not None
        times = self.result.state.get("widenings", 0)
        if times >= _MOST_WIDENINGS or straying(model, rows) < _MUCH_STRAYING * quality.gap:
            return False
        margins = np.outer(np.ptp(self.region, axis=1), [-_WIDENING, _WIDENING])
        self._cover(within_domain(self.job.problem, self.region + margins))
        self.result = replace(self.result, state=self.result.state | {"widenings": times + 1})
        return True


def _growth(quality: Quality, tolerance: float, dimension: int, affordable: float) -> float:
    """Return the factor on the cells: one of the equal steps to the size that should suffice."""
    if tolerance == math.inf:  # only the initial set matters, and its gap foretells little
        total, longest = min(affordable, _GREATEST_GROWTH**2), _GROWTH_FOR_A_VERDICT
    else:
        excess = max(quality.gap, quality.undecided) / max(tolerance, 1e-9)
        least = _GROWTH_FOR_A_VERDICT if quality.verdict_open else 2
        total = min(max((_OVERSHOOT * excess) ** (dimension / mesh.ORDER), least), affordable)
        longest = min(_GREATEST_GROWTH, 4.0**dimension)
    return total ** (1 / math.ceil(math.log(total) / math.log(longest)))


def _too_many_cells(job: Job) -> InputError:
    return InputError(
        f"cells: {job.settings.cells} an axis need more than the memory limit of "
        f"{job.settings.memory / 2**30:.3g} GiB; raise it, ask for fewer, "
        "or leave the grid to the method"
    )
