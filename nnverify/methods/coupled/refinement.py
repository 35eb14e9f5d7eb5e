"""Sweeps ever finer grids until the bounds are good enough or a budget is spent."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from nnverify import clock
from nnverify.certificates.grid import GridCertificate
from nnverify.checker import Rejected, TooLarge
from nnverify.checker.grid.abstraction import Abstraction
from nnverify.checker.grid.lattice import BAND
from nnverify.checker.grid.sweep import Sweep, is_doomed, sweep_of
from nnverify.methods.coupled import budget, mesh
from nnverify.methods.coupled.budget import Budget, Cost
from nnverify.methods.coupled.indicators import error_indicators, exit_probability, mean_gap
from nnverify.methods.coupled.outlook import seconds_to_verdict
from nnverify.methods.coupled.quality import Quality, quality_of
from nnverify.methods.coupled.settling import settle
from nnverify.methods.job import Job, Proposal, Stop
from nnverify.model.grid import Grid
from nnverify.model.grid_bounds import GridBounds
from nnverify.model.problem import FOREVER
from nnverify.model.result import Result
from nnverify.model.working import typical_runs, within_domain, working_box
from nnverify.numerics.gaussian import deviations_leaving
from nnverify.step.frame import noise_frame
from smc_engine.arrays import Array
from smc_engine.errors import InputError

DEFAULT_TOLERANCE = 0.01

_FIRST_CELLS = (200, 2_500, 8_000, 15_000)  # by dimension; the last holds beyond
_LEAST_GROWTH, _GREATEST_GROWTH = 1.5, 16.0
_REAL_GROWTH = 1.1  # a grid with fewer cells than this times the last is not worth a sweep
_OVERSHOOT = 1.15  # on the predicted need: a grid that just misses the tolerance costs another
_HOPELESS = 0.9  # a mean gap at which the bounds say next to nothing
_MUCH_LEAVING = 0.5  # of the gap: if more is from leaving the working region, that is widened
_WIDENING, _MOST_WIDENINGS = 0.3, 4  # of its width, on each open side

_NEGLIGIBLE = 1e-4  # of the threshold
_FOR_THE_TAILS, _FAR_OFF = 0.2, 10  # times the threshold
_NODES_ON_A_LINE = 2**10  # in one dimension, where the bands of the noise are long
_EFFORT = 750  # bands widen as cells shrink. Where the user sets the cells, cost must follow them
_EXACT_HORIZONS = 12
# With time windows every horizon needs its own sweep. Beyond so many cells times steps, only the
# full horizon gets one.
_ALL_HORIZONS_UP_TO = 1e6


def run(job: Job, near: bool = False) -> Iterator[Proposal]:
    """Yield the certificates after each grid, and then once more with the reason for stopping.

    The grids cover the domain, or if `near`, a working region around the runs from the initial set.
    """
    if is_doomed(job.problem, job.settings.horizon):
        yield Proposal([GridCertificate()], cells=1, stop=budget.DOOMED)
        return
    refinement, stop = _Refinement(job, near), None
    while stop is None:
        try:
            with threadpool_limits(1, "blas"):  # as in the checker
                stop = refinement.advance()
        except (TooLarge, MemoryError) as error:
            stop = budget.MEMORY if isinstance(error, TooLarge) else budget.MACHINE
        except Rejected as error:
            stop = Stop(f"no grid can be swept: {error}")
        if stop is budget.MEMORY and job.settings.cells is not None:
            raise _too_many_cells(job)
        result, state = refinement.result, dict(refinement.state)
        problem, trend = job.problem, state.get("trend", ())
        outlook = seconds_to_verdict(trend, problem.threshold, problem.dimension)
        yield Proposal(result.certificates, state, refinement.cells, stop, outlook)


class _Refinement:
    """The newest grid comes first in `result`. A resumed run needs nothing but that and `state`."""

    def __init__(self, job: Job, near: bool) -> None:
        last = job.resume if job.resume and job.resume.certificates else Proposal()
        self.job, self.result, self.cells = job, job.checker.result(last.certificates), last.cells
        self.state: dict[str, Any] = {"work": 0.0, **last.state}
        tolerance, region = job.settings.tolerance, self.state.get("region")
        self.tolerance = DEFAULT_TOLERANCE if tolerance is None else tolerance
        if near and region is None:
            region = working_box(job.problem, job.settings.horizon)
        self._cover(None if region is None else np.array(region))
        self.quality = quality_of(self.result, region is not None) if self.result.bounds else None
        self.sweep: Sweep | None = None

    def _cover(self, region: Array | None) -> None:
        self.region = region
        self.frame = noise_frame(self.job.problem, self.job.settings.horizon, region)
        self.lines = mesh.wall_lines(self.job.problem, self.frame)

    def advance(self) -> Stop | None:
        """Have one more grid swept, or say why not."""
        is_open = self.region is not None and bool(self.quality and self.quality.verdict_open)
        left = Budget(self.job, self.result, self.state, is_open)
        grid = self._next_grid(left, self.quality) if self.quality else self._first_grid(left)
        if isinstance(grid, Stop):
            return grid
        started, self.sweep = clock.now(), None  # frees the old model's arrays first
        certificate = self._certificate(grid)
        sweep = sweep_of(self.job.checker, certificate)
        if refusal := left.refusal(cost := Cost(sweep)):
            return refusal
        steps, settling = settle(sweep, cost, left.most_steps(cost))
        if not (newest := self.job.checker.result([replace(certificate, steps=steps)])).bounds:
            raise Rejected(self.job.checker.rejections[-1])
        work = cost.images + cost.sweep(settling)
        pace = (clock.now() - started) / work
        # The first grid's time may include compiling.
        self.state["pace"] = pace if self.quality else min(pace, budget.SLOW_PACE)
        self.state |= {"work": self.state["work"] + work, "settling": settling}
        self.state |= {} if self.region is None else {"region": self.region.tolist()}
        self.sweep, self.cells = sweep, grid.size
        self._adopt(newest)
        if initial := self.result.initial_bounds():
            latest = [grid.size, self.state["pace"] * work, *initial]
            self.state["trend"] = [*self.state.get("trend", ())[-1:], latest]
        return None

    def _certificate(self, grid: Grid) -> GridCertificate:
        problem, is_fixed = self.job.problem, self.job.settings.cells is not None
        horizons = _own_horizons(self.job.settings.horizon)
        is_dear = problem.changes and grid.size * sum(horizons) > _ALL_HORIZONS_UP_TO
        return GridCertificate(
            lines=tuple(edges[1:-1] for edges in grid.edges),
            region=self.region,
            horizons=() if is_dear and not is_fixed else horizons,
            negligible=_NEGLIGIBLE * min(problem.threshold, 0.1),
            cut_off=self._cut_off(),
            nodes=GridCertificate.nodes if grid.dimension > 1 else _NODES_ON_A_LINE,
            effort=_EFFORT if is_fixed else math.inf,
            steps=(0, 0),
        )

    def _cut_off(self) -> float:
        """While the verdict is far off, let the tails of small noise take some of the threshold.

        Such noise counts as bounded. Else a wall would seem near where runs all but never reach it.
        """
        problem, horizon = self.job.problem, self.job.settings.horizon
        initial = (
            self.result.initial_bounds() if self.quality and self.job.seeks_verdict() else None
        )
        if initial is None or initial.upper <= _FAR_OFF * problem.threshold or horizon == FOREVER:
            return 0.0
        tail = _FOR_THE_TAILS * problem.threshold / (horizon * problem.dimension)
        return float(np.clip(deviations_leaving(tail), 3.0, BAND))

    def _adopt(self, newest: Result) -> None:
        """Take the new grid. The older stay beside it if they are better by any measure."""
        older, near = self.result, self.region is not None
        pairs = zip(older.certificates, older.bounds, strict=True)
        shorter = [c for c, b in pairs if b.only is None and newest.bounds[0].only is not None]
        for kept in (shorter, older.certificates):
            self.result = self.job.checker.result([*newest.certificates, *kept])
            quality = quality_of(self.result, near)
            if not self.quality or quality.no_worse_than(self.quality):
                break
        self.quality = quality

    def _first_grid(self, left: Budget) -> Grid | Stop:
        problem, settings, n = self.job.problem, self.job.settings, self.job.problem.dimension
        if settings.cells is not None:
            fits = settings.cells**n <= left.cells
            return self.frame.grid(settings.cells) if fits else budget.MEMORY
        steps = max(problem.changes, default=0) if left.settling else settings.horizon
        if len(self.frame.deviations) > 1:
            steps = sum(_own_horizons(settings.horizon))
        affordable = left.first_cells(steps + left.settling)
        grid = mesh.grid_along(self.frame, self.lines, min(_FIRST_CELLS[:n][-1], affordable))
        return grid if grid.size <= left.cells else budget.MEMORY

    def _next_grid(self, left: Budget, quality: Quality) -> Grid | Stop:
        settings, for_verdict = self.job.settings, self.job.seeks_verdict()
        if settings.cells is not None:
            return budget.FIXED
        if self.region is None and not for_verdict:
            quality = quality._replace(verdict_open=False)
        if quality.meets(self.tolerance):
            return budget.MET
        sweep, rows = self._last_sweep()
        model, grid = sweep.model, sweep.model.grid
        affordable, limit = left.growth(Cost(sweep))
        # Bounds that say nothing are not mended by cells that are not even half as wide.
        hopeless = quality.gap > _HOPELESS and limit is not budget.PLANNED_TIME and not model.near
        if affordable < (2.0**grid.dimension if hopeless else _LEAST_GROWTH):
            return limit
        # A grid of the domain also serves the map, which lines for the verdict alone would spoil.
        tolerance = math.inf if model.near else self.tolerance
        if model.near and self._widened(model, rows, quality):
            return mesh.grid_along(self.frame, self.lines, grid.size * _LEAST_GROWTH)
        growth = _growth(quality, tolerance, grid.dimension, affordable)
        if quality.gap > _HOPELESS and self.job.patient and not model.near:
            growth = min(affordable, 2 * _GREATEST_GROWTH)  # a grid between would steer nothing
        # Bounded noise may never reach a wall. Then the gap has no slope for the indicators.
        no_failure = model.near and (self.result.initial_bounds() or [0])[0] == 0
        if no_failure and not self.frame.deviations.any():
            states = typical_runs(self.job.problem, settings.horizon).states
            return mesh.grid_along(self.frame, self.lines, growth * grid.size, states)
        errors = error_indicators(model, rows, quality, tolerance)
        # They are traced along the bounds, so they are only as good as those.
        trust = 1 - (mean_gap(model, rows) if model.near else quality.gap) ** 2
        while growth <= affordable:
            finer = mesh.next_grid(grid, self.lines, errors, trust, growth)
            if finer.size > left.cells:
                return budget.MEMORY
            if finer.size > _REAL_GROWTH * grid.size:
                return finer
            growth *= _LEAST_GROWTH  # with few cells an axis, the growth was rounded away
        return limit

    def _last_sweep(self) -> tuple[Sweep, GridBounds]:
        """Return the newest grid's sweep and all its rows, made again if the run was resumed."""
        bounds = self.result.bounds[0]
        assert isinstance(bounds, GridBounds)
        has_rows = bounds.only in (None, FOREVER)
        if self.sweep is None:
            self.sweep = sweep_of(self.job.checker, self._certificate(bounds.grid))
            if not has_rows:
                self.sweep.bounds((0, 0))
        return self.sweep, bounds if has_rows else self.sweep.rows

    def _widened(self, model: Abstraction, rows: GridBounds, quality: Quality) -> bool:
        """Widen the working region, if leaving it makes up much of the gap."""
        assert self.region is not None
        times = self.state.get("widenings", 0)
        if times >= _MOST_WIDENINGS or exit_probability(model, rows) < _MUCH_LEAVING * quality.gap:
            return False
        margins = np.outer(np.ptp(self.region, axis=1), [-_WIDENING, _WIDENING])
        self._cover(within_domain(self.job.problem, self.region + margins))
        self.state["widenings"] = times + 1
        return True


def _own_horizons(horizon: int) -> tuple[int, ...]:
    """Return the horizons that get a sweep of their own, where each needs one."""
    if horizon <= 2 * _EXACT_HORIZONS or horizon == FOREVER:
        return () if horizon == FOREVER else tuple(range(1, horizon + 1))
    later = np.geomspace(_EXACT_HORIZONS, horizon, _EXACT_HORIZONS + 1).round().astype(int)
    return tuple(sorted({*range(1, _EXACT_HORIZONS), *later.tolist()}))


def _growth(quality: Quality, tolerance: float, dimension: int, affordable: float) -> float:
    """Return the factor on the cells: one of the equal steps to the size that should suffice."""
    if tolerance == math.inf:  # only the initial set matters, and its gap foretells little
        total, longest = min(affordable, _GREATEST_GROWTH**2), mesh.GROWTH_FOR_A_VERDICT
    else:
        excess = max(quality.gap, quality.undecided) / max(tolerance, 1e-9)
        least = mesh.GROWTH_FOR_A_VERDICT if quality.verdict_open else 2
        total = min(max((_OVERSHOOT * excess) ** (dimension / mesh.ORDER), least), affordable)
        longest = min(_GREATEST_GROWTH, 4.0**dimension)
    return total ** (1 / math.ceil(math.log(total) / math.log(longest)))


def _too_many_cells(job: Job) -> InputError:
    return InputError(
        f"cells: {job.settings.cells} an axis need more than the memory limit of "
        f"{job.settings.memory / 2**30:.3g} GiB; raise it, ask for fewer, "
        "or leave the grid to the method"
    )
