"""Counts work against the budget, watches the clock, and spreads boxes over workers."""

from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager, suppress
from functools import partial

import numpy as np

from nnverify.methods.job import Job
from smc_engine.arrays import Array

# Work is counted in multiplications, of which a core does a few thousand million a second.
_A_CALL = 1_500_000  # what Python spends on a round of the proof, or on a batch of points
_A_BOX = 4000  # the bound on a box, beside its enclosure
_A_TASK = 5_000_000  # the least that is worth handing to a worker
_A_ROUND = 400_000_000  # the most between two looks at the clock

Bounder = Callable[[Array, Array], tuple[Array, Array, int]]


class OutOfWork(Exception):
    """The budget is spent. It never reaches the user."""


class Meter:
    """The counts do not depend on the machine or on the workers, so neither does the result."""

    def __init__(self, job: Job, budget: float, spent: float = 0.0) -> None:
        self.job, self.budget, self.spent = job, budget, spent
        self.boxes = 0
        self.starved = False  # whether a proof has run out of boxes
        self.misled = False  # whether one has met a great excess that the fit knew nothing of
        self._prices: dict[Hashable, float] = {}  # of a box of each kind, when last seen

    def charge(self, work: float = 0.0, calls: float = 1) -> None:
        self.spent += work + calls * _A_CALL
        self.job.check_time()
        if self.spent > self.budget:
            raise OutOfWork

    @contextmanager
    def at_most(self, work: float) -> Iterator[None]:
        """Leave the block, which must not yield, once it has spent so much or the budget."""
        budget, self.budget = self.budget, min(self.budget, self.spent + work)
        try:
            with suppress(OutOfWork):
                yield
        finally:
            self.budget = budget

    def price(self, kind: Hashable) -> float:
        return self._prices.get(kind, _A_BOX)

    def batch(self, kind: Hashable, most: int) -> int:
        """Return how many boxes of this kind to take in one round."""
        return int(np.clip(_A_ROUND / self.price(kind), 2, most))

    def spread(
        self, bound: Bounder, lows: Array, highs: Array, kind: Hashable
    ) -> tuple[Array, Array]:
        """Return the arrays of `bound(lows, highs)`, computed in shares."""
        shares = int(np.clip(len(lows) * self.price(kind) / _A_TASK, 1, min(len(lows), 8)))
        if shares == 1:
            parts = [bound(lows, highs)]
        else:
            tasks = zip(np.array_split(lows, shares), np.array_split(highs, shares), strict=True)
            parts = list(self.job.workers.map(partial(_apply, bound), tasks, releases_gil=True))
        answers, peaks, works = zip(*parts, strict=True)
        work = sum(works) + _A_BOX * len(lows)
        if sum(works):
            self._prices[kind] = work / len(lows)
        self.boxes += len(lows)
        self.charge(work)
        return np.concatenate(answers), np.concatenate(peaks)


def _apply(bound: Bounder, task: tuple[Array, Array]) -> tuple[Array, Array, int]:
    with np.errstate(all="ignore"):
        return bound(*task)
