"""Which cells are still worth a step under an unbounded horizon.

Every iterate is a bound there, at each cell by itself, so nothing here bears on soundness.
"""

import numpy as np

from nnverify.methods.coupled.abstraction import Abstraction
from nnverify.methods.coupled.certainty import cell_ranges, marked_within
from nnverify.methods.coupled.step import Side
from nnverify.model.grid import Mask
from smc_engine.arrays import Array

FINEST_THRESHOLD = 1e-30  # below it, the floor under every average would decide the verdict

_SETTLED = 0.02  # a cell's log-odds have settled if all steps so far, taken again, would add less
_STRAGGLERS = 1e-3  # the share of cells that may still move, once none of the initial set does
_NEGLIGIBLE = 1e-4  # of the threshold: changes in smaller probabilities do not count
_FELT = 6.0  # standard deviations over which a change is felt
_PATIENCE = 0.25  # of the steps so far: how long only stragglers must have moved


class Front:
    """The cells of one side whose successors have moved since their own last step."""

    def __init__(self, model: Abstraction, side: Side) -> None:
        grid, problem = model.grid, model.job.problem
        self.side, self._shape, self._steps, self._last_stir = side, grid.shape, 0, 0
        self._least = _NEGLIGIBLE * float(np.clip(problem.threshold, FINEST_THRESHOLD, 0.1))
        self._near = model.near
        self._cells = np.flatnonzero(model.imaged)
        boxes = model.images.cell_boxes(grid.size)[self._cells]
        self._ranges = cell_ranges(grid, boxes + np.outer(model.frame.std(0), [-_FELT, _FELT]))
        self._initial = model.initial_cells if problem.initial else np.empty(0, np.int64)
        self._initial = self._initial[model.imaged[self._initial]]
        self._announced = self._odds(slice(None))
        self.active: Mask = model.imaged.copy()

    def goes_on(self) -> bool:
        """Look at the step just taken, and choose the `active` cells of the next."""
        self._steps += 1
        cells = np.flatnonzero(self.active)
        odds, moved = self._odds(cells), np.zeros(len(self.active), dtype=bool)
        # Only a new low counts, for the fitted planes can go round in a cycle for ever.
        moved[cells] = self._announced[cells] - odds > _SETTLED / self._steps
        self._announced[moved] = odds[moved[cells]]
        self.active[self._cells] = marked_within(moved.reshape(self._shape), self._ranges) > 0
        if self._near and (self._announced[self._initial] < np.log(2 * self._least)).all():
            return False
        if moved.sum() > _STRAGGLERS * len(self._cells) or self.active[self._initial].any():
            self._last_stir = self._steps
        return bool(self.active.any()) and self._steps <= (1 + _PATIENCE) * self._last_stir + 10

    def _odds(self, cells: np.ndarray | slice) -> Array:
        """Return the logarithm of Q / (1 - Q) at the cells' centres, but for what is negligible."""
        t = np.minimum(self.side.planes[1, cells, 0].astype(np.float64), 0.0)
        odds = np.log((np.exp(t) + self._least) / (self._least - np.expm1(t)))
        return np.where(self.side.flipped[1, cells], -odds, odds)
