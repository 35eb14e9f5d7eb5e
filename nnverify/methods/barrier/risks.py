"""What a barrier for one box has to cover, and a guess of how likely each part of it is."""

import math
from collections.abc import Sequence
from functools import cache, partial

import numpy as np
from scipy.special import logsumexp

from nnverify.certificates.barrier import Barrier
from nnverify.checker.barrier.hazards import Obligations, short_of
from nnverify.methods.barrier.linearisation import NoFit, Reach, depth
from nnverify.methods.barrier.maps import Constraints
from nnverify.methods.barrier.reference import Reference

_DEEP_ENOUGH = 12.0  # standard deviations inside a goal: waiting longer gains nothing
_DEEPEST = 36.0  # keeps the guesses within the range of floats


class Risks:
    """The hazards of `blank`, a barrier with no parts yet, along the reference trajectory."""

    def __init__(self, reference: Reference, blank: Barrier) -> None:
        self.reference, self.blank = reference, blank
        self.obligations = Obligations(reference.problem, blank.last, blank.goal, blank.invariant)
        self.hazards = [Constraints(hazard) for hazard in self.obligations.hazards]
        self._depth = cache(partial(_depth, reference))

    def of(self, index: int, window: Sequence[int]) -> float:
        """Guess the logarithm of the best sum of terms for one hazard."""
        depths = np.array([self._depth(self.hazards[index], k) for k in window])
        return float(logsumexp(-(np.maximum(depths, 0.0) ** 2) / 2))

    def total(self) -> float:
        """That of the unsafe sets. Missing the goal at one step may be likely and yet harmless."""
        windows = self.obligations.open((), self.blank.last)
        return float(logsumexp([-math.inf, *(self.of(*each) for each in windows.items())]))


def arrival(reference: Reference) -> Barrier:
    """Choose an early step, and a part of a goal that runs are then well inside."""
    options, depths = [], []
    for k in range(1, reference.steps + 1):
        for index, goal in enumerate(reference.problem.goals):
            for number, part in enumerate(goal.parts if goal.counts_at(k) else ()):
                faces = map(Constraints, short_of(goal, part, len(reference.box), k))
                depths.append(min([_DEEP_ENOUGH, *(_depth(reference, face, k) for face in faces)]))
                options.append(Barrier(reference.states, k, (index, number)))
    if not options:
        raise NoFit
    return options[int(np.argmax(np.array(depths) >= max(depths) - 0.05 * abs(max(depths))))]


def _depth(reference: Reference, hazard: Constraints, step: int) -> float:
    reference.budget.charge(calls=0.1)
    if step >= len(reference.views):
        return 0.0
    frame, _, path, noise = reference.views[step]
    line = hazard.near(frame)
    return min(
        depth(Reach(path.then(line), line.gain @ noise @ line.gain.T), reference.box), _DEEPEST
    )
