"""Where Q is exactly 0: on cells from which bounded noise reaches only cells where it is 0."""

from itertools import product
from math import prod

import numpy as np
from numpy.typing import NDArray

from nnverify.clock import in_time
from nnverify.model.grid import Grid, Mask
from nnverify.step.images import Images
from smc_engine.arrays import Array


def cell_ranges(grid: Grid, boxes: Array) -> NDArray[np.int32]:
    """Return the first cells and the stops (2, n, N) of blocks that cover `boxes` on the grid."""
    ends = np.empty((2, grid.dimension, len(boxes)), dtype=np.int32)
    for d, edges in enumerate(grid.edges):
        # A state on a grid line is in both of its closed cells, and either one serves.
        first = np.clip(np.searchsorted(edges, boxes[:, d, 0], "right") - 1, 0, len(edges) - 2)
        stop = np.searchsorted(edges, boxes[:, d, 1], "left")
        ends[:, d] = first, np.clip(stop, first + 1, len(edges) - 1)
    return ends


def marked_within(marks: Mask, ends: NDArray[np.int32]) -> NDArray[np.int32]:
    """Count the `marks`, of the grid's shape, in each block, by a table of running sums."""
    sums = np.pad(marks, [(1, 0)] * marks.ndim).astype(np.int32)
    for axis in range(sums.ndim):
        np.cumsum(sums, axis=axis, out=sums)
    offsets = ends * (np.array(sums.strides) // sums.itemsize)[:, None]
    counts = np.zeros(ends.shape[2], dtype=np.int32)
    for corner in product(range(2), repeat=sums.ndim):
        places = sum(offsets[side, d] for d, side in enumerate(corner))
        counts += (-1) ** (sums.ndim - sum(corner)) * sums.take(places)
    return counts


def covered_by(ends: NDArray[np.int32], shape: tuple[int, ...]) -> Mask:
    """Mark the cells that lie in any of the blocks."""
    padded = tuple(count + 1 for count in shape)
    steps = np.zeros(prod(padded), dtype=np.int32)
    for corner in product(range(2), repeat=len(shape)):
        places = np.ravel_multi_index([ends[side, d] for d, side in enumerate(corner)], padded)
        np.add.at(steps, places, np.int32((-1) ** sum(corner)))
    sums = steps.reshape(padded)
    for axis in range(len(shape)):
        np.cumsum(sums, axis=axis, out=sums)
    return sums[(slice(-1),) * len(shape)] > 0


class Reach:
    """The cells that each patch may reach. `images` must cover every value of the draws."""

    def __init__(self, grid: Grid, open_sides: Mask, images: Images) -> None:
        self._shape, self._cells = grid.shape, images.cells
        self._ends = cell_ranges(grid, images.boxes)
        below, above = (
            images.boxes[:, :, 0] < grid.extent[:, 0],
            images.boxes[:, :, 1] > grid.extent[:, 1],
        )
        self._leaves = np.asarray((below | above).any(axis=1))
        strays = (below & open_sides[:, 0]) | (above & open_sides[:, 1])
        gone = (images.boxes[:, :, 1] < grid.extent[:, 0]) | (
            images.boxes[:, :, 0] > grid.extent[:, 1]
        )
        self._lands = ~gone.any(axis=1) & (images.undefined != 2)
        self._strays = strays.any(axis=1) & (images.undefined != 2)

    def kept_in(self, zeros: Mask, failure_is_zero: bool, among: Mask | None = None) -> Mask:
        """Return the cells, `among` those marked, that have patches and step only into `zeros`."""
        patches = (
            np.arange(len(self._cells)) if among is None else np.flatnonzero(among[self._cells])
        )
        others = marked_within(~zeros.reshape(self._shape), self._ends[:, :, patches])
        escapes = (self._strays if failure_is_zero else self._leaves)[patches]
        kept = np.zeros(len(zeros), dtype=bool)
        kept[self._cells[patches]] = True
        kept[self._cells[patches[escapes | ((others > 0) & self._lands[patches])]]] = False
        return kept

    def invariant(self, zeros: Mask, free: Mask, failure_is_zero: bool) -> Mask:
        """Return the largest set of `free` cells that a run leaves only into `zeros`."""
        for _ in in_time(range(len(free) + 1)):
            kept = self.kept_in(zeros | free, failure_is_zero, among=free)
            if np.array_equal(kept, free):
                break
            free = kept
        return free
