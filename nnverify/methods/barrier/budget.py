"""Counts the search's work against a limit. The counts depend on neither machine nor workers."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress

from nnverify import clock
from nnverify.checker import Checker
from nnverify.checker.barrier.inequality import A_BOX

# Work is counted in multiplications, of which a core does a few thousand million a second.
_A_CALL = 1_500_000  # what Python spends on a round of a proof, or on a batch of points
_POINTS_A_BOX = 20  # evaluations that cost as much as one enclosure


class OutOfWork(Exception):
    """The budget is spent. It never reaches the user."""


class WorkBudget:
    def __init__(self, checker: Checker, limit: float, spent: float = 0.0) -> None:
        self.checker, self.limit, self.spent = checker, limit, spent
        self.boxes = 0
        self.lacked_boxes = False  # whether a proof has run out of them
        self.fit_was_far_off = False  # whether one has met a great excess that the fit had missed
        self._prices: dict[type, float] = {}  # of a box of each kind of map, when last seen

    def price(self, m: object) -> float:
        return self._prices.get(type(m), A_BOX)

    def charge(self, work: float = 0.0, calls: float = 1) -> None:
        self.spent += work + calls * _A_CALL
        clock.check()
        if self.spent > self.limit:
            raise OutOfWork

    def charge_points(self, m: object, count: int, calls: float = 1) -> None:
        self.charge(count * self.price(m) / _POINTS_A_BOX, calls)

    def charge_boxes(self, m: object, count: int, enclosing: float) -> None:
        if enclosing:
            self._prices[type(m)] = enclosing / count + A_BOX
        self.boxes += count
        self.charge(enclosing + A_BOX * count)

    @contextmanager
    def at_most(self, work: float) -> Iterator[None]:
        """Leave the block, which must not yield, once it has spent so much or the budget."""
        limit, self.limit = self.limit, min(self.limit, self.spent + work)
        try:
            with suppress(OutOfWork):
                yield
        finally:
            self.limit = limit
