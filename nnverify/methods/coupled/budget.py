"""What a sweep costs, what a run may still spend, and the reasons for which it stops."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from nnverify import clock
from nnverify.checker.grid.abstraction import bytes_per_cell
from nnverify.checker.grid.sweep import Sweep
from nnverify.methods.job import TIME, Job, Stop
from nnverify.model.grid import Mask
from nnverify.model.problem import FOREVER
from nnverify.model.result import Result

# Work is counted, not timed, so that a run stops at the same point on every machine.
_WORK = (4e9, 6e9, 12e9, 20e9)  # by dimension; the last holds beyond
_WORK_A_MULTIPLICATION = 0.25
_WORK_FOR_A_TOLERANCE = 10  # times as much
_OVERDRAFT = 2  # a grid whose images are known is swept even if it costs so many times too much
_TIME_TO_PLAN_FOR = 0.7  # of what is left, since a sweep that is cut short is lost
_FIRST_SHARE = 1 / 16  # of the work and the memory: most is left for finer grids
_FIRST_IMAGES = 8  # times the work: their estimate is high, and coarser ones would say little

_FIRST_SETTLING = 40  # steps that an unbounded horizon is expected to take, until that is measured
_SURPRISE = 3  # a grid may take so many times the steps of the last. Coarse cells settle slowly
_LONGEST_SETTLING = 1e12  # work, where nothing else limits it
_USUAL_PACE = 1e-9  # seconds for a unit of work
SLOW_PACE = 4e-9  # the same on a busy machine
_WORK_FOR_A_VERDICT = 3  # times as much, while it is open on a working region
_WORK_WITH_DRAWS = 18e9  # at least, since each cell is cut into noise cells
_BANDS = 0.3  # work grows faster than the cells, as the bands of the noise hold more of them

MET = Stop("the bounds meet the tolerance", "give a smaller tolerance")
DOOMED = Stop(
    "failure is certain: noise on every axis takes each run out of a bounded domain in the end"
)
FIXED = Stop("the fixed grid is done", "ask for more cells, or leave the grid to the method")
PLANNED_TIME = TIME._replace(reason="a finer grid would exceed the time limit")
MEMORY = Stop("a finer grid would exceed the memory limit", "raise the memory limit", "memory")
MACHINE = Stop("the machine ran out of memory", "free some memory", "memory")
WORK = Stop(
    "a finer grid would exceed the budget of work",
    "give a time limit, which takes the place of that budget",
    "work",
)


class Cost:
    """Estimates for one sweep, in about nanoseconds of one core."""

    def __init__(self, sweep: Sweep) -> None:
        model, n = sweep.model, sweep.model.grid.dimension
        (lattice, covers), cells, size = model.lattice(), model.images.cells, model.grid.size
        self.model, self._steps = model, len(sweep.schedule())
        a_patch = 300 * (n + 2 * len(model.draws.laws))
        self.images = _WORK_A_MULTIPLICATION * model.images.work + a_patch * len(cells)
        a_lattice = 100 * (sum(lattice.entries) + n * len(cells))
        self._lattices = len(model.frame.deviations) * a_lattice
        self._planes = np.bincount(cells, 150 * n + 3 * covers.sizes, size).astype(float)
        averages = _WORK_A_MULTIPLICATION * lattice.multiplications + (25 + 4 * n) * lattice.size
        if not model.frame.deviations.any():  # nothing is averaged
            averages = 50 * size + 20 * lattice.size * (model.checker.horizon != FOREVER)
        self.step = float(3e5 + self._planes.sum() + averages)  # of both sides

    def share_of_a_step(self, active: Mask) -> float:
        """Return the share of `step` that one side costs, if only the `active` cells get planes."""
        return (1 - float(self._planes.sum(where=~active)) / self.step) / 2

    def sweep(self, settling: float) -> float:
        """Return all but the images, if an unbounded horizon takes so many steps to settle."""
        return self._lattices + (self._steps + settling) * self.step


class Budget(NamedTuple):
    """What is left of `job` once it has reached `result` and `state`."""

    job: Job
    result: Result
    state: Mapping[str, Any]
    is_open: bool  # whether it is on a working region, and has not decided the verdict

    @property
    def pace(self) -> float:
        """Seconds for a unit of work."""
        return float(self.state.get("pace", SLOW_PACE))

    @property
    def settling(self) -> float:
        """The steps that an unbounded horizon is expected to take."""
        forever = self.job.settings.horizon == FOREVER
        return max(self.state.get("settling", 0), _FIRST_SETTLING * forever)

    @property
    def memory(self) -> float:
        held = sum(a.nbytes for bounds in self.result.bounds for a in bounds.to_arrays().values())
        return max(self.job.settings.memory - held, 0)

    @property
    def cells(self) -> float:
        return self.memory / bytes_per_cell(self.job.problem.dimension, self.job.settings.horizon)

    @property
    def work(self) -> float:
        settings = self.job.settings
        if self.job.patient or settings.cells is not None:
            return math.inf
        total = _WORK[: self.job.problem.dimension][-1]
        if self.job.problem.system.laws:
            total = max(total, _WORK_WITH_DRAWS)
        if settings.horizon != FOREVER:
            total *= min(max(math.sqrt(settings.horizon / 10), 1.0), 4.0)
        total *= _WORK_FOR_A_VERDICT if self.is_open else 1
        total *= 1 if settings.tolerance is None else _WORK_FOR_A_TOLERANCE
        return max(total - self.state["work"], 0.0)

    def most_steps(self, cost: Cost) -> float:
        """Return the steps that an unbounded horizon may take: many, if this grid is the last."""
        left = min(self.work, clock.seconds_left() / _USUAL_PACE, _LONGEST_SETTLING)
        affordable, planned = (left - cost.images) / cost.step, _SURPRISE * self.settling
        is_last = self.job.settings.cells is not None or affordable < _SURPRISE * planned
        return max(affordable, self.settling) if is_last else planned

    def first_cells(self, steps: float) -> float:
        """Return the most cells for a first sweep of so many `steps`."""
        problem, in_time = self.job.problem, clock.seconds_left() / self.pace
        a_sweep = 500 * problem.dimension * steps  # this and the next for one cell
        an_image = _WORK_A_MULTIPLICATION * problem.system.graph.cost(problem.dimension)
        return min(
            _FIRST_SHARE * self.cells,
            _FIRST_SHARE * min(self.work, in_time) / a_sweep,
            min(_FIRST_IMAGES * self.work, in_time) / an_image,
        )

    def refusal(self, cost: Cost) -> Stop | None:
        """Say why a grid whose images are known cannot be swept, if it cannot."""
        if cost.model.memory > self.memory:
            return MEMORY
        return WORK if cost.sweep(self.settling) > _OVERDRAFT * self.work else None

    def growth(self, cost: Cost) -> tuple[float, Stop]:
        """Return the greatest factor on the cells of a grid, and the limit that sets it."""
        model, work = cost.model, cost.images + cost.sweep(self.settling)
        n, patches = model.grid.dimension, len(model.images.cells)
        # Noise cells shrink with the state's. Where there are few, they are only about to.
        cut = min(len(model.draws.laws), n) * min(math.log(max(patches / model.grid.size, 2), 8), 1)
        power, seconds = 1 / (1 + (_BANDS + cut) / n), _TIME_TO_PLAN_FOR * clock.seconds_left()
        return min(
            ((0.9 * self.memory / model.memory) ** (1 / (1 + cut / n)), MEMORY),
            ((self.work / work) ** power, WORK),
            ((seconds / (self.pace * work)) ** power, PLANNED_TIME),
        )
