"""Which cells take the next step of value iteration under an unbounded horizon.

Every iterate is a bound there, at each cell by itself, so leaving cells out costs only tightness.
"""

import numpy as np

from nnverify.checker.grid.abstraction import Abstraction
from nnverify.checker.grid.backup import Side
from nnverify.checker.grid.invariants import cell_ranges, marked_within
from smc_engine.arrays import Array

LEAST_NEGLIGIBLE = 1e-34  # below it, the floor under every average is no longer negligible


class Worklist:
    """The `active` cells of one side are those whose successors have moved since they stepped."""

    def __init__(self, model: Abstraction, side: Side) -> None:
        grid, certificate = model.grid, model.certificate
        self.side, self._shape, self._rate = side, grid.shape, certificate.rate
        self.negligible = max(certificate.negligible, LEAST_NEGLIGIBLE)
        self._cells = np.flatnonzero(model.imaged)
        margins = np.outer(model.frame.std(0), [-certificate.felt, certificate.felt])
        self._ranges = cell_ranges(grid, model.images.cell_boxes(grid.size)[self._cells] + margins)
        self.steps = self.moved = 0  # so far, and the number of cells that the last one moved
        self.odds = self._odds(slice(None))  # of each cell, when it last moved
        self.active = model.imaged.copy()

    def update(self) -> None:
        """Look at the step just taken, and choose the cells of the next."""
        self.steps += 1
        cells = np.flatnonzero(self.active)
        odds, moved = self._odds(cells), np.zeros(len(self.active), dtype=bool)
        # Only a new low counts, for the planes can go round in a cycle for ever.
        moved[cells] = self.odds[cells] - odds > self._rate / self.steps
        self.odds[moved], self.moved = odds[moved[cells]], int(moved.sum())
        self.active[self._cells] = marked_within(moved.reshape(self._shape), self._ranges) > 0

    def _odds(self, cells: np.ndarray | slice) -> Array:
        """Return the logarithm of Q / (1 - Q) at the cells' centres, but for what is negligible."""
        t = np.minimum(self.side.planes[1, cells, 0].astype(np.float64), 0.0)
        odds = np.log((np.exp(t) + self.negligible) / (self.negligible - np.expm1(t)))
        return np.where(self.side.flipped[1, cells], -odds, odds)
