"""The terms that have been proven for one box, and the certificate that they add up to."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple, Self

import numpy as np

from nnverify.methods.barrier.course import joined
from nnverify.methods.barrier.quadratic import Degenerate, Quadratic
from nnverify.methods.barrier.question import Question
from nnverify.model.barrier_bounds import Certificate, Terms


class Part(NamedTuple):
    """Terms that bound the chance of the (hazard, step) `pairs`, and of an undefined step.

    Term t covers the undefined steps before `lasts[t]`.
    """

    pairs: list[tuple[int, int]]
    terms: Terms
    lasts: list[int]


@dataclass
class Progress:
    """The parts of a cover so far. The first is the tube's, if it has `sections`."""

    parts: list[Part] = field(default_factory=list)
    sections: list[Quadratic] = field(default_factory=list)  # from step 0
    end: int | None = None  # the step from which the tube shows that no run goes on

    def stored(self) -> dict[str, Any]:
        """Return it as JSON, which keeps floats exactly."""
        return {
            "parts": [
                [p.pairs, [column.tolist() for column in p.terms], p.lasts] for p in self.parts
            ],
            "sections": [
                [a.tolist() for a in (q.centre, q.rows, q.offsets)] for q in self.sections
            ],
            "end": self.end,
        }

    @classmethod
    def restored(cls, stored: dict[str, Any]) -> Self:
        parts = [
            Part([(index, k) for index, k in pairs], Terms._make(map(np.array, terms)), lasts)
            for pairs, terms, lasts in stored["parts"]
        ]
        return cls(parts, [Quadratic(*map(np.array, q)) for q in stored["sections"]], stored["end"])

    def certificate(self, question: Question) -> Certificate:
        """Sum the parts, once they cover everything."""
        if self.open(question):
            raise Degenerate
        terms = joined([part.terms for part in self.parts])
        # At every horizon, some term that counts must reach as far, to cover undefined steps.
        lasts, firsts, reached = (
            np.concatenate([p.lasts for p in self.parts]),
            terms.firsts.copy(),
            0,
        )
        for t in np.lexsort((firsts, lasts)):
            if lasts[t] > reached:
                firsts[t], reached = min(firsts[t], reached + 1), lasts[t]
        since = question.last if self.end is None else self.end
        since = max(since, 1) if question.course.problem.property.terminal == 1 else 1
        labels = [
            ("all remote hazards", 1, k)
            if index == 0 and self.sections
            else (question.hazards[part.pairs[0][0]].name, k, k)
            for index, part in enumerate(self.parts)
            for k in part.lasts
        ]
        return Certificate(question.course.states, since, terms._replace(firsts=firsts), labels)

    def open(self, question: Question) -> dict[int, list[int]]:
        """Return the steps of each hazard that no term covers yet."""
        done = {pair for part in self.parts for pair in part.pairs}
        windows = {
            index: [k for k in steps if (index, k) not in done]
            for index, steps in enumerate(question.steps(self.end))
        }
        return {index: window for index, window in windows.items() if window}
