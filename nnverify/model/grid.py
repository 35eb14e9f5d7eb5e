"""A tensor grid in linearly transformed coordinates."""

from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property
from math import prod

import numpy as np
from numpy.typing import NDArray

from nnverify.geometry.polytope import Polytope
from smc_engine.arrays import Array

Mask = NDArray[np.bool_]
Indices = NDArray[np.int64]

# Covers, as a share of the sizes of its terms, the rounding of a slanted row and of its use.
_ROW_ROUNDING = 1e-13


@dataclass(frozen=True, eq=False)
class Grid:
    """Closed box cells in the coordinates y = transform @ x, numbered in C order.

    Whatever is proven of a cell must hold `slack` (n,) beyond it on each axis. That pays for the
    rounding of the transform. It is 0 on an axis that the transform leaves alone.
    """

    transform: Array
    slack: Array
    edges: tuple[Array, ...]

    @property
    def dimension(self) -> int:
        return len(self.edges)

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(len(edges) - 1 for edges in self.edges)

    @property
    def size(self) -> int:
        return prod(self.shape)

    @cached_property
    def inverse(self) -> Array:
        return np.asarray(np.linalg.inv(self.transform), dtype=np.float64)

    @cached_property
    def extent(self) -> Array:
        """The (n, 2) box that the cells fill."""
        return np.array([(edges[0], edges[-1]) for edges in self.edges])

    def corners(self, cells: Indices) -> tuple[Array, Array]:
        """Return the low and the high corners, each (N, n), of the numbered `cells`."""
        pairs = list(zip(self.edges, np.unravel_index(cells, self.shape), strict=True))
        return (
            np.column_stack([edges[index] for edges, index in pairs]),
            np.column_stack([edges[index + 1] for edges, index in pairs]),
        )

    def locate(self, points: Array, below: Mask | None = None) -> Indices:
        """Return the cells nearest to `points` (N, n), which are in the grid's coordinates.

        A point on a grid line gets the cell above it, but on the axes marked in `below` (n,).
        """
        indices = [
            np.searchsorted(edges, column, "left" if below is not None and below[d] else "right")
            for d, (edges, column) in enumerate(zip(self.edges, points.T, strict=True))
        ]
        return np.ravel_multi_index([index - 1 for index in indices], self.shape, mode="clip")

    def overlap(self, polytope: Polytope, closed: Mask) -> tuple[tuple[slice, ...], Mask]:
        """Return a window of cells and a mask on it that marks all that meet `polytope`.

        A few that only come close may be marked too. Sharing a face across axis d counts only if
        `closed[d]`. The mask broadcasts to the window's shape.
        """
        box, slanted = self.box_around(polytope)
        window = tuple(
            _span(edges, low, high, touching)
            for edges, (low, high), touching in zip(self.edges, box, closed, strict=True)
        )
        reach = np.abs(self.inverse) @ np.abs(self.extent).max(axis=1)
        mask = np.ones((1,) * self.dimension, dtype=bool)
        for row, offset in zip(polytope.A[slanted], polytope.b[slanted], strict=True):
            normal = row @ self.inverse
            margin = _ROW_ROUNDING * (np.abs(row) @ reach + abs(offset))
            least = np.zeros((1,) * self.dimension)
            for d in np.flatnonzero(normal).tolist():
                ends = self.edges[d][:-1] if normal[d] > 0 else self.edges[d][1:]
                least = least + along(normal[d] * ends[window[d]], d, self.dimension)
            mask = mask & (least <= offset + margin + np.abs(normal) @ self.slack)
        return window, mask

    def cells_meeting(self, polytope: Polytope, closed: Mask) -> Indices:
        """Return, in order, the numbers of the cells that `overlap` marks."""
        window, mask = self.overlap(polytope, closed)
        found = np.nonzero(np.broadcast_to(mask, [span.stop - span.start for span in window]))
        indices = [index + span.start for index, span in zip(found, window, strict=True)]
        return np.ravel_multi_index(indices, self.shape)

    def box_around(self, polytope: Polytope) -> tuple[Array, Mask]:
        """Return an (n, 2) box that holds `polytope`, and which of its rows the box leaves out."""
        box = np.tile([-np.inf, np.inf], (self.dimension, 1))
        axes = np.abs(polytope.A).argmax(axis=1)
        slanted = (np.count_nonzero(polytope.A, axis=1) != 1) | (self.slack[axes] > 0)
        if slanted.any():
            box = transformed_box(self.transform, polytope.bounds)
            margin = self.slack + _ROW_ROUNDING * np.abs(self.extent).max(axis=1)
            box += np.outer(margin, [-1.0, 1.0])
        for row in np.flatnonzero(~slanted):
            d, factor, offset = axes[row], polytope.A[row, axes[row]], polytope.b[row]
            end = offset / factor
            if abs(factor) != 1 and Fraction(end) * Fraction(factor) != Fraction(offset):
                end = np.nextafter(end, np.copysign(np.inf, factor))  # outward
            if factor > 0:
                box[d, 1] = min(box[d, 1], end)
            else:
                box[d, 0] = max(box[d, 0], end)
        return box, slanted


def transformed_box(transform: Array, box: Array) -> Array:
    """Return the (n, 2) box around the image of `box`, which may be infinite. Rounds to nearest."""
    factors = transform[:, :, None]
    terms = factors * np.where(factors == 0, 0.0, box)
    return np.column_stack([terms.min(axis=2).sum(axis=1), terms.max(axis=2).sum(axis=1)])


def along(values: Array, axis: int, dimension: int) -> Array:
    """Return the vector `values` shaped to broadcast along `axis` of an array on a grid."""
    return values.reshape([-1 if d == axis else 1 for d in range(dimension)])


def _span(edges: Array, low: float, high: float, touching: bool) -> slice:
    """Return the intervals between `edges` that meet [low, high]."""
    start = max(int(np.searchsorted(edges, low, "left" if touching else "right")) - 1, 0)
    stop = min(int(np.searchsorted(edges, high, "right" if touching else "left")), len(edges) - 1)
    return slice(start, max(start, stop))
