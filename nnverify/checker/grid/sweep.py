"""The backward induction on one grid."""

import math
from dataclasses import replace
from functools import cached_property
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray
from threadpoolctl import threadpool_limits

from nnverify.certificates.grid import GridCertificate
from nnverify.checker import Checker, require
from nnverify.checker.grid.abstraction import Abstraction
from nnverify.checker.grid.backup import Backup, Side
from nnverify.checker.grid.cells import CellClasses, classify
from nnverify.checker.grid.targets import AS_ONE, AS_ZERO, BY_PLANE
from nnverify.checker.grid.worklist import LEAST_NEGLIGIBLE, Worklist
from nnverify.model.grid import Grid, Mask
from nnverify.model.grid_bounds import LOG_ZERO, GridBounds, Planes
from nnverify.model.problem import FOREVER, Problem
from nnverify.step.frame import noise_frame


def check(checker: Checker, certificate: GridCertificate) -> GridBounds:
    if is_doomed(checker.problem, checker.horizon):
        n = checker.problem.dimension
        cell = Grid(np.eye(n), np.zeros(n), (np.array([0.0, 1.0]),) * n)  # stands for every state
        return GridBounds.from_values(cell, *np.ones((2, 1, 1))).last_alone(FOREVER)
    # Our own threads share the work, in pieces that do not depend on their number.
    with threadpool_limits(1, "blas"):
        return sweep_of(checker, certificate).bounds(certificate.steps)


def sweep_of(checker: Checker, certificate: GridCertificate) -> "Sweep":
    """Return the certificate's sweep: the newest one, if a search has begun that on its way."""
    require(max(certificate.steps) <= 10**7, "the steps are absurdly many")
    require(certificate.rate > 0 and certificate.felt >= 0, "the cells would never settle")
    arrays = replace(certificate, steps=(0, 0)).to_arrays()
    content = [(name, array.shape, array.tobytes()) for name, array in arrays.items()]
    if checker.lemmas.get("grid", [None])[0] != content:
        checker.lemmas.pop("grid", None)  # frees its arrays first
        checker.lemmas["grid"] = content, Sweep(Abstraction(checker, certificate))
    elif not (sweep := checker.lemmas["grid"][1]).leads_to(certificate.steps):
        checker.lemmas["grid"] = content, Sweep(sweep.model)
    return checker.lemmas["grid"][1]


class Sweep:
    """Bounds on the model's grid, in `rows`: one for each horizon, or for each stage of one."""

    def __init__(self, model: Abstraction) -> None:
        self.model, self._problem, horizon = model, model.checker.problem, model.checker.horizon
        self._last_change = max(self._problem.changes, default=0)
        self._varies = len(model.frame.deviations) > 1 or bool(self._problem.changes)
        # Where steps differ, these horizons are swept. The others are bounded by their neighbours.
        self._horizons = sorted(
            {horizon, *(k for k in model.certificate.horizons if 0 < k < horizon)}
        )
        self._is_alone = horizon == FOREVER or (self._varies and len(self._horizons) == 1)
        self.rows = _first_bounds(model)
        self._phase, self._sides = -1, sides_of(self.rows, model.classes)
        self._backup: Backup | None = None
        self._trapped: Mask | None = None
        self._is_spent = False  # whether a step was cut short, or the rows have left the iteration

    def leads_to(self, steps: tuple[int, int]) -> bool:
        return not self._is_spent and all(w.steps <= steps[i] for i, w in enumerate(self.worklists))

    def schedule(self) -> list[tuple[int, int, int]]:
        """Return each step as (its time, row read, row written).

        Under an unbounded horizon these are the steps before the last change of the shapes.
        """
        horizon = self.model.checker.horizon
        if horizon == FOREVER:
            return [(t, 1, 1) for t in reversed(range(self._last_change))]
        if self._is_alone or not self._varies:
            return [(horizon - k, k - 1, k) for k in range(1, horizon + 1)]
        # Every horizon needs its own sweep, last step first. They go back through time together.
        times = reversed(range(horizon))
        return [(t, 0 if k == t + 1 else k, k) for t in times for k in self._horizons if k > t]

    def bounds(self, steps: tuple[int, int]) -> GridBounds:
        """Sweep to the end. Under an unbounded horizon, the sides first iterate so many `steps`."""
        model, checker = self.model, self.model.checker
        for worklist, count in zip(self.worklists, steps, strict=False):
            while worklist.steps < count and worklist.active.any():
                self.iterate(worklist)
        self._is_spent, schedule = True, self.schedule()
        for done, (time, source, target) in enumerate(schedule, start=1):
            for side in self._sides_at(time + 1):
                self._back(side, time, source, target)
            checker.progress(f"Bounds on {model.grid.size:,} cells", done, len(schedule))
        self._backup, (failure, success) = None, self._sides
        if self._problem.changes:  # what lies in a goal at the start has arrived
            arrived = classify(self._problem, model.grid, model.frame.noiseless, 0).in_goal
            _zero(failure, slice(1, None), arrived.ravel())
        # Horizons that were not swept: failure grows with them under safety, and else shrinks.
        growing, shrinking = self._sides[:: -1 if self._problem.property.terminal else 1]
        for earlier, later in pairwise(
            self._horizons if self._varies and not self._is_alone else ()
        ):
            for side, source in ((growing, later), (shrinking, earlier)):
                side.planes[earlier + 1 : later] = side.planes[source]
                side.flipped[earlier + 1 : later] = side.flipped[source]
        lower, upper = Planes(success.planes, ~success.flipped), self.rows.upper
        self.rows = GridBounds(model.grid, lower, upper, model.frame.open_sides)
        return self.rows.last_alone(checker.horizon) if self._is_alone else self.rows

    @cached_property
    def worklists(self) -> list[Worklist]:
        """The sides that iterate down from Q = 1, to bound it for ever from the last change on."""
        model = self.model
        if model.checker.horizon != FOREVER:
            return []
        failure, success = self._sides_at(self._last_change)
        if never_succeeds(self._problem):  # a cell with no image would keep its 0 at earlier steps
            _zero(success, 1, model.imaged)
            return []
        if model.reach:  # a run that goes on for ever fails under reach-avoid, and else succeeds
            idle = success if self._problem.property.terminal else failure
            free = (idle.roles == BY_PLANE) & model.imaged
            self._trapped = model.reach.invariant(idle.roles == AS_ZERO, free, idle is success)
            _zero(idle, 1, self._trapped)
        return [Worklist(model, side) for side in (failure, success)]

    def iterate(self, worklist: Worklist) -> None:
        """Take one step of value iteration, in place, on the active cells of one side."""
        self._is_spent, side = True, worklist.side
        self._back(side, self._last_change, 1, 1, worklist.active)
        if self._trapped is not None and side.outside != self._problem.property.terminal:
            _zero(side, 1, self._trapped)
        worklist.update()
        self._is_spent = False
        self.model.checker.progress(f"Step {worklist.steps:,} on {len(side.roles):,} cells", 0, 0)

    def _sides_at(self, time: int) -> tuple[Side, Side]:
        """Return the sides with the cells' roles at that time."""
        problem, model = self._problem, self.model
        phase = int(np.searchsorted(problem.changes, time, "right"))
        if phase != self._phase and any(r.steps for r in (*problem.obstacles, *problem.goals)):
            classes = classify(problem, model.grid, model.frame.noiseless, time)
            failure, success = self._sides
            failing, succeeding = _roles_of(classes)
            self._sides = failure._replace(roles=failing), success._replace(roles=succeeding)
        self._phase = phase
        return self._sides

    def _back(
        self, side: Side, time: int, source: int, target: int, active: Mask | None = None
    ) -> None:
        model, reach = self.model, None
        if self._backup is None or not np.array_equal(self._backup.std, model.frame.std(time)):
            self._backup = None  # frees its arrays first
            self._backup = Backup(model, time)
        if model.certificate.negligible < LEAST_NEGLIGIBLE and (reach := model.reach):
            known = (side.planes[source, :, 0] == LOG_ZERO) & ~side.flipped[source]
            zeros = (side.roles == AS_ZERO) | (known & (side.roles == BY_PLANE))
        self._backup.apply(side, source, target, active)
        if reach:
            _zero(side, target, reach.kept_in(zeros, failure_is_zero=side.outside == 0))


def is_doomed(problem: Problem, horizon: int) -> bool:
    """Say whether every run fails in the end, whatever the controller does."""
    return horizon == FOREVER and not problem.changes and never_succeeds(problem)


def never_succeeds(problem: Problem) -> bool:
    """Say whether a run that outlasts all time windows fails in the end with probability 1.

    With no goal it never arrives, and noise of full rank takes it out of any bounded domain.
    """
    if any(goal.counts_at(math.inf) for goal in problem.goals):
        return False
    if problem.property.terminal:
        return True
    is_bounded = bool(np.isfinite(problem.domain.bounds).all())
    return is_bounded and not noise_frame(problem, FOREVER).noiseless.any()


def sides_of(bounds: GridBounds, classes: CellClasses) -> tuple[Side, Side]:
    """Return the two sides that `bounds` describe: that of failure, then that of success."""
    lower, upper, (failing, succeeding) = bounds.lower, bounds.upper, _roles_of(classes)
    return (
        Side(upper.coefficients, upper.complement, failing, outside=1.0),
        Side(lower.coefficients, ~lower.complement, succeeding, outside=0.0),
    )


def _roles_of(classes: CellClasses) -> tuple[NDArray[np.int8], NDArray[np.int8]]:
    failing = _roles(classes.meets_unsafe, classes.in_goal)
    return failing, _roles(classes.meets_goal, classes.in_unsafe)


def _roles(ones: Mask, zeros: Mask) -> NDArray[np.int8]:
    """A cell that is cut by a set counts as the worse of its two parts."""
    return np.select([zeros, ones], [AS_ZERO, AS_ONE], BY_PLANE).astype(np.int8).ravel()


def _zero(side: Side, rows: int | slice, cells: Mask) -> None:
    side.planes[rows, cells], side.flipped[rows, cells] = 0.0, False
    side.planes[rows, cells, 0] = LOG_ZERO


def _first_bounds(model: Abstraction) -> GridBounds:
    """Return bounds that are exact at horizon 0 and in the goals, and trivial elsewhere."""
    checker, grid = model.checker, model.grid
    shape = 2 if checker.horizon == FOREVER else checker.horizon + 1, grid.size
    lower, upper = (np.zeros((*shape, 1 + grid.dimension), dtype=np.float32) for _ in range(2))
    (lower if checker.problem.property.terminal else upper)[0, :, 0] = LOG_ZERO
    upper[:, model.classes.in_goal.ravel(), 0] = LOG_ZERO
    return GridBounds(
        grid, Planes(lower, np.ones(shape, bool)), Planes(upper, np.zeros(shape, bool))
    )
