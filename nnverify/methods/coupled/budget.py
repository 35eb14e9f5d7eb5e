"""What a run may still spend, and the reasons for which it stops."""

import math
from typing import NamedTuple

from nnverify.methods.coupled.abstraction import WORK_A_MULTIPLICATION, Abstraction, bytes_per_cell
from nnverify.methods.coupled.quality import Quality
from nnverify.methods.job import Job
from nnverify.model.problem import FOREVER
from nnverify.model.result import Result

# Work is counted, not timed, so that a run stops at the same point on every machine.
_WORK = (4e9, 6e9, 12e9, 20e9)  # by dimension; the last holds beyond
_WORK_FOR_A_TOLERANCE = 10  # times as much
_OVERDRAFT = 2  # a grid whose images are known is swept even if it costs so many times too much
_TIME_TO_PLAN_FOR = 0.7  # of what is left, since a sweep that is cut short is lost
_FIRST_SHARE = 1 / 16  # of the work and the memory: most is left for finer grids
_FIRST_IMAGES = 8  # times the work: their estimate is high, and coarser ones would say little

_FIRST_SETTLING = 40  # steps that an unbounded horizon is expected to take, until that is measured
_SURPRISE = 3  # a grid may take so many times the steps of the last. Coarse cells settle slowly
_LONGEST_SETTLING = 1e12  # work, where nothing else limits it
_USUAL_PACE = 1e-9  # seconds for a unit of work
_WORK_FOR_A_VERDICT = 3  # times as much, while it is open on a working region
_WORK_WITH_DRAWS = 18e9  # at least, since each cell is cut into noise cells
_BANDS = 0.3  # work grows faster than the cells, as the bands of the noise hold more of them


class Stop(NamedTuple):
    reason: str
    advice: str
    finished: bool = True


MET = Stop("the bounds meet the tolerance", "give a smaller tolerance")
DECIDED = Stop("the verdict is decided", "go on past the verdict, with until=tolerance")
DOOMED = Stop(
    "failure is certain: noise on every axis takes each run out of a bounded domain in the end",
    "",
)
FIXED = Stop("the fixed grid is done", "ask for more cells, or leave the grid to the method")
TIME = Stop("the time limit was reached", "raise the time limit", finished=False)
PLANNED_TIME = TIME._replace(reason="a finer grid would exceed the time limit")
MEMORY = Stop("a finer grid would exceed the memory limit", "raise the memory limit")
MACHINE = Stop("the machine ran out of memory", "free some memory", finished=False)
WORK = Stop(
    "a finer grid would exceed the budget of work",
    "give a time limit, which takes the place of that budget",
)


class Budget(NamedTuple):
    """What is left of `job` once it has reached `result`."""

    job: Job
    result: Result
    quality: Quality | None

    @property
    def settling(self) -> float:
        """The steps that an unbounded horizon is expected to take."""
        forever = self.job.settings.horizon == FOREVER
        return max(self.result.state.get("settling", 0), _FIRST_SETTLING * forever)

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
        if settings.time_limit is not None or settings.cells is not None:
            return math.inf
        total = _WORK[: self.job.problem.dimension][-1]
        if self.job.problem.system.laws:
            total = max(total, _WORK_WITH_DRAWS)
        if settings.horizon != FOREVER:
            total *= min(max(math.sqrt(settings.horizon / 10), 1.0), 4.0)
        if "region" in self.result.state and self.quality and self.quality.verdict_open:
            total *= _WORK_FOR_A_VERDICT
        total *= 1 if settings.tolerance is None else _WORK_FOR_A_TOLERANCE
        return max(total - self.result.state["work"], 0.0)

    def most_steps(self, model: Abstraction) -> float:
        """Return the steps that an unbounded horizon may take: many, if this grid is the last."""
        left = min(self.work, max(self.job.seconds_left(), 0.0) / _USUAL_PACE, _LONGEST_SETTLING)
        affordable, planned = (left - model.image_work) / model.step_work, _SURPRISE * self.settling
        is_last = self.job.settings.cells is not None or affordable < _SURPRISE * planned
        return max(affordable, self.settling) if is_last else planned

    def first_cells(self, steps: float, pace: float) -> float:
        """Return the most cells for a first sweep of so many `steps`, at `pace` (see `growth`)."""
        problem, in_time = self.job.problem, max(self.job.seconds_left(), 0.0) / pace
        a_sweep = 500 * problem.dimension * steps  # this and the next for one cell
        an_image = WORK_A_MULTIPLICATION * problem.system.graph.cost(problem.dimension)
        return min(
            _FIRST_SHARE * self.cells,
            _FIRST_SHARE * min(self.work, in_time) / a_sweep,
            min(_FIRST_IMAGES * self.work, in_time) / an_image,
        )

    def refusal(self, model: Abstraction) -> Stop | None:
        """Say why `model` cannot be swept, if it cannot."""
        if model.memory > self.memory:
            return MEMORY
        return WORK if model.sweep_work(self.settling) > _OVERDRAFT * self.work else None

    def growth(self, model: Abstraction, pace: float) -> tuple[float, Stop]:
        """Return the greatest factor on the cells of `model`, and the limit that sets it.

        `pace` is in seconds for a unit of work.
        """
        n, patches = model.grid.dimension, len(model.images.cells)
        # Noise cells shrink with the state's. Where there are few, they are only about to.
        cut = min(len(model.draws.laws), n) * min(math.log(max(patches / model.grid.size, 2), 8), 1)
        power, work = (
            1 / (1 + (_BANDS + cut) / n),
            model.image_work + model.sweep_work(self.settling),
        )
        seconds = _TIME_TO_PLAN_FOR * max(self.job.seconds_left(), 0.0)
        return min(
            ((0.9 * self.memory / model.memory) ** (1 / (1 + cut / n)), MEMORY),
            ((self.work / work) ** power, WORK),
            ((seconds / (pace * work)) ** power, PLANNED_TIME),
        )
