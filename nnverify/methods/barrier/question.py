"""What a certificate for one box has to cover, and a guess of how likely each part of it is."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import logsumexp

from nnverify.methods.barrier.course import Course
from nnverify.methods.barrier.forecast import depth
from nnverify.methods.barrier.hazards import Hazard, hazards_of, nowhere, short_of
from nnverify.methods.barrier.quadratic import Degenerate

_DEEP_ENOUGH = 12.0  # standard deviations inside a goal: waiting longer gains nothing
_DEEPEST = 36.0  # keeps the guesses within the range of floats


@dataclass(frozen=True, eq=False)
class Question:
    """Either the hazards up to `last` are all covered, or those up to the end of the tube."""

    course: Course
    hazards: list[Hazard]  # the unsafe sets up to the course's end, and then those of step `last`
    unsafe: int  # how many are of the first kind
    last: int
    arriving: bool  # whether a run must be in a goal by `last`

    def steps(self, end: int | None) -> list[Sequence[int]]:
        """Return the steps to cover of each hazard, if no run goes on from step `end`."""
        if end is None:
            return [[k for k in hazard.steps if k <= self.last] for hazard in self.hazards]
        return [[k for k in hazard.steps if k <= end] for hazard in self.hazards[: self.unsafe]]

    def risk(self, index: int, window: Sequence[int]) -> float:
        """Guess the logarithm of the best sum of terms for one hazard."""
        return float(logsumexp([-math.inf, *(self._risks[index][k] for k in window)]))

    @cached_property
    def total_risk(self) -> float:
        """That of the unsafe sets. Missing the goal at one step may be likely and yet harmless."""
        risks = [self.risk(index, steps) for index, steps in enumerate(self.steps(self.last))]
        return float(logsumexp([-math.inf, *risks]))

    @cached_property
    def _risks(self) -> list[dict[int, float]]:
        return [
            {k: -(max(_depth(self.course, hazard, k), 0.0) ** 2) / 2 for k in hazard.steps}
            for hazard in self.hazards
        ]


def question_for(course: Course, arriving: bool) -> Question:
    """If `arriving`, a run also fails by not being in a goal at some one step, chosen here."""
    size, last = len(course.box), course.steps
    unsafe = hazards_of(course.problem, size, last)
    if not arriving:
        closing = [] if any(last in hazard.steps for hazard in unsafe) else [nowhere(size, last)]
        return Question(course, unsafe + closing, len(unsafe), last, arriving)
    options = [
        (k, short_of(goal, part, size, k))
        for k in range(1, last + 1)
        for goal in course.problem.goals
        for part in (goal.parts if goal.counts_at(k) else ())
    ]
    if not options:
        raise Degenerate
    depths = [min([_DEEP_ENOUGH, *(_depth(course, h, k) for h in faces)]) for k, faces in options]
    best = max(depths)
    last, faces = options[int(np.argmax(np.array(depths) >= best - 0.05 * abs(best)))]
    return Question(
        course, [*unsafe, *(faces or [nowhere(size, last)])], len(unsafe), last, arriving
    )


def _depth(course: Course, hazard: Hazard, step: int) -> float:
    course.meter.charge(calls=0.1)
    if step >= len(course.outlook):
        return 0.0
    return min(depth(course.reach(hazard, step), course.box), _DEEPEST)
