"""The backward recursion on one grid."""

import math
from itertools import count, pairwise

import numpy as np
from numpy.typing import NDArray

from nnverify.methods.coupled.abstraction import Abstraction
from nnverify.methods.coupled.settling import FINEST_THRESHOLD, Front
from nnverify.methods.coupled.step import Side, Step, prepare_step
from nnverify.methods.coupled.targets import AS_ONE, AS_ZERO, BY_PLANE
from nnverify.methods.grid.cells import CellClasses, classify
from nnverify.model.grid import Mask
from nnverify.model.grid_bounds import LOG_ZERO, GridBounds, Planes
from nnverify.model.problem import FOREVER, Problem
from nnverify.step.frame import noise_frame


class Sweep:
    """Bounds on the model's grid, in `rows`: one for each horizon, or for each stage of one."""

    def __init__(self, model: Abstraction) -> None:
        self.model, self.job = model, model.job
        self.settling = 0.0  # what an unbounded horizon has taken, in whole steps
        self.rows = _first_bounds(model)
        self._step: Step | None = None
        self._phase, self._sides = -1, sides_of(self.rows, model.classes)

    def run(self, most_steps: float = math.inf) -> GridBounds:
        """Return the bounds, or raise OutOfTime. An unbounded horizon takes about `most_steps`."""
        model, horizon = self.model, self.job.settings.horizon
        if horizon == FOREVER:
            self._settle(most_steps)
        schedule = model.schedule()
        for done, (time, source, target) in enumerate(schedule, start=1):
            for side in self._sides_at(time + 1):
                self._back(side, time, source, target)
            self.job.progress(f"Bounds on {model.grid.size:,} cells", done, len(schedule))
        self._step, (failure, success) = None, self._sides
        if self.job.problem.changes:  # what lies in a goal at the start has arrived
            arrived = classify(self.job.problem, model.grid, model.frame.noiseless, 0).in_goal
            _zero(failure, slice(1, None), arrived.ravel())
        # Horizons that were not swept: failure grows with them under safety, and else shrinks.
        growing, shrinking = self._sides[:: 1 if self.job.problem.property.terminal == 0 else -1]
        for earlier, later in pairwise(model.horizons):
            for side, source in ((growing, later), (shrinking, earlier)):
                side.planes[earlier + 1 : later] = side.planes[source]
                side.flipped[earlier + 1 : later] = side.flipped[source]
        lower, upper = Planes(success.planes, ~success.flipped), self.rows.upper
        self.rows = GridBounds(model.grid, lower, upper, model.frame.open_sides)
        return self.rows.last_alone(horizon) if model.one_horizon else self.rows

    def _sides_at(self, time: int) -> tuple[Side, Side]:
        """Return the sides with the cells' roles at that time."""
        problem, model = self.job.problem, self.model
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
        std, reach = self.model.frame.std(time), None
        if self._step is None or not np.array_equal(self._step.std, std):
            self._step = None  # frees its arrays first
            self._step = prepare_step(self.model, std)
        if self.job.problem.threshold < FINEST_THRESHOLD and (reach := self.model.reach):
            known = (side.planes[source, :, 0] == LOG_ZERO) & ~side.flipped[source]
            zeros = (side.roles == AS_ZERO) | (known & (side.roles == BY_PLANE))
        self._step.apply(side, source, target, active)
        if reach:
            _zero(side, target, reach.kept_in(zeros, failure_is_zero=side.outside == 0))

    def _settle(self, most_steps: float) -> None:
        """Bound Q for ever, from the last change of the shapes on, by iterating down from 1."""
        problem, model = self.job.problem, self.model
        time = max(problem.changes, default=0)
        failure, success = self._sides_at(time)
        if never_succeeds(problem):  # a cell with no image would keep its 0 at the earlier steps
            return _zero(success, 1, model.imaged)
        # A run that goes on for ever fails under reach-avoid, and succeeds under safety.
        idle, trapped = (failure if problem.property.terminal == 0 else success), None
        if model.reach:
            free = (idle.roles == BY_PLANE) & model.imaged
            trapped = model.reach.trap(idle.roles == AS_ZERO, free, idle is success)
            _zero(idle, 1, trapped)
        fronts, started = (
            [Front(model, side) for side in (failure, success)],
            self.job.seconds_left(),
        )
        for done in count(1):
            for front in fronts:
                self._back(front.side, time, 1, 1, front.active)
                self.settling += model.share_of_a_step(front.active) / 2
            if trapped is not None:
                _zero(idle, 1, trapped)
            self.job.progress(f"Step {done:,} on {model.grid.size:,} cells", 0, 0)
            fronts, left = [front for front in fronts if front.goes_on()], self.job.seconds_left()
            # What is proven so far is kept, if the steps that must follow still fit the time.
            if (
                not fronts
                or self.settling >= most_steps
                or left < (time + 3) * (started - left) / done
            ):
                break
        return None


def never_succeeds(problem: Problem) -> bool:
    """Say whether a run that outlasts all time windows fails in the end with probability 1.

    With no goal it never arrives, and noise of full rank takes it out of any bounded domain.
    """
    if any(goal.counts_at(math.inf) for goal in problem.goals):
        return False
    if problem.property.terminal == 1:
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
    job, grid = model.job, model.grid
    shape = 2 if job.settings.horizon == FOREVER else job.settings.horizon + 1, grid.size
    lower, upper = (np.zeros((*shape, 1 + grid.dimension), dtype=np.float32) for _ in range(2))
    (upper if job.problem.property.terminal == 0 else lower)[0, :, 0] = LOG_ZERO
    upper[:, model.classes.in_goal.ravel(), 0] = LOG_ZERO
    return GridBounds(
        grid, Planes(lower, np.ones(shape, bool)), Planes(upper, np.zeros(shape, bool))
    )
