"""One search for all questions about the means of one source: the ReLU theory and the mass theory.

Each question is a guard that the search assumes and then retires. The splits of the network and
the clauses learned stay, and serve the next.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence

import numpy as np

from nnverify.geometry.hull import Hull
from nnverify.step.box_targets import BoxTargets, tangent_at
from nnverify.step.source import Source
from smc_engine.arrays import Array
from smc_engine.outcome import Outcome, Statistics
from smc_engine.search import Search
from smc_engine.theories.relu.theory import ReluTheory
from smc_engine.theory import Hint, Model, Unknown, Verdict

Separator = Callable[[Array], Array | None]
"""Accepts a state, or gives a cut (1 + n,) that its mean misses and no solution's does."""


def tangent_cut(hull: Hull, target: BoxTargets, level: float, mean: Array) -> tuple[float, Array]:
    """Return the one box's log mass at `mean`, and a cut that keeps each mean with that `level`.

    The mass is log-concave in the mean, so it reaches the level only where its tangent does.
    """
    value, tangent = tangent_at(hull, target, mean)
    return value, np.append(math.nextafter(level - tangent[0], -math.inf), -tangent[1:])  # down


class SourceSearch:
    """Answers whether some state of `source` has a mean in a convex set."""

    def __init__(self, source: Source, deadline: float) -> None:
        self._search, self._deadline = Search(source.conflicts, restarts=False), deadline
        self._theory = _CuttingTheory(source, self._search.new_variable)
        self._search.attach(self._theory)
        self.statistics = Statistics()

    def solve(self, cuts: Array, separator: Separator | None = None, most_cuts: int = 0) -> Outcome:
        """Look for a state whose mean m has cuts @ (1, m) <= 0 and which `separator` accepts.

        The answer is unknown once the separator has given `most_cuts`.
        """
        guard = self._search.new_variable()
        self._theory.ask(guard, cuts, separator, most_cuts)
        outcome = self._search.solve([guard], self._deadline)
        self._search.add_clause([-guard])
        self.statistics += outcome.statistics
        return outcome

    def close(self) -> None:
        self._search.close()


class _CuttingTheory(ReluTheory):
    """Shows each model of the network to a convex theory, which may answer with a cut."""

    def __init__(self, source: Source, new_variable: Callable[[], int]) -> None:
        super().__init__(source.region, new_variable)
        self._source = source

    def ask(self, guard: int, cuts: Array, separator: Separator | None, most_cuts: int) -> None:
        self._question, self._separator, self._cuts_left = guard, separator, most_cuts
        self._cut(cuts)

    def check_partial(self, literals: Sequence[int]) -> Verdict | Hint:
        while True:
            verdict = super().check_partial(literals)
            if not (isinstance(verdict, Model) and self._separator and self._question in literals):
                return verdict
            if (cut := self._separator(verdict.value)) is None:
                return verdict
            if not self._cuts_left:
                return Unknown("the tangents graze the image")
            self._cuts_left -= 1
            self._cut(cut[None])

    def _cut(self, cuts: Array) -> None:
        self.require(self._source.rows(cuts[:, 1:], np.negative(cuts[:, 0])), self._question)
