"""Many polytopes in flat arrays, to test against a box at once, to save, and to send to workers."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from nnverify.geometry.polytope import Polytope, with_bounds
from smc_engine.arrays import EPSILON, Array

Indices = NDArray[np.int64]

_TINY = float(np.finfo(np.float64).tiny)
_PAIRS_AT_ONCE = 2**12  # fewer are quicker to compare outright than to divide further


@dataclass(frozen=True, eq=False)
class PolytopeList:
    """Polytope i has the rows from `starts[i]` up to `starts[i + 1]`, and at least one."""

    normals: Array  # (rows, n)
    offsets: Array  # (rows,)
    starts: Indices  # (N + 1,)
    boxes: Array  # (N, n, 2), the bounding boxes

    @classmethod
    def of(cls, polytopes: Sequence[Polytope]) -> "PolytopeList":
        return cls(
            np.vstack([polytope.A for polytope in polytopes]),
            np.concatenate([polytope.b for polytope in polytopes]),
            np.cumsum([0, *(len(polytope.b) for polytope in polytopes)], dtype=np.int64),
            np.array([polytope.bounds for polytope in polytopes]),
        )

    def __len__(self) -> int:
        return len(self.boxes)

    def __getitem__(self, index: int) -> Polytope:
        rows = slice(self.starts[index], self.starts[index + 1])
        return with_bounds(Polytope(self.normals[rows], self.offsets[rows]), self.boxes[index])

    def containing(self, points: Array) -> tuple[Indices, Indices]:
        """Return all pairs of one of `points` (P, n) and a polytope that holds it, exactly."""
        found = list(_in_boxes(points, self.boxes, np.arange(len(points)), np.arange(len(self))))
        at, polytopes = np.concatenate([np.empty((2, 0), np.int64), *found], axis=1)
        inside, doubtful = np.ones(len(at), dtype=bool), np.zeros(len(at), dtype=bool)
        counts = np.diff(self.starts)[polytopes]
        for k in range(counts.max(initial=0)):
            pairs = np.flatnonzero(inside & (counts > k))
            rows = self.starts[polytopes[pairs]] + k
            with np.errstate(over="ignore", invalid="ignore"):
                terms = self.normals[rows] * points[at[pairs]]
                excess = terms.sum(axis=1) - self.offsets[rows]
                size = np.abs(terms).sum(axis=1) + np.abs(self.offsets[rows])
                sure = np.abs(excess) > (points.shape[1] + 2) * EPSILON * size + _TINY
            inside[pairs] = ~(sure & (excess > 0))
            doubtful[pairs] |= ~sure
        unsure = np.flatnonzero(inside & doubtful)
        for index in np.unique(polytopes[unsure]).tolist():
            pairs = unsure[polytopes[unsure] == index]
            inside[pairs] = self[index].contains(points[at[pairs]])
        return at[inside], polytopes[inside]

    def clearances(self, box: Array, units: Array | float = 1.0) -> Array:
        """Return (N,) how far `box` (n, 2) lies beyond a facet of each polytope, or else 0.

        Each row's distance is rounded down and measured in its entry of `units` (rows,), which
        may be 0. The box may be unbounded.
        """
        nearest = np.where(self.normals > 0, box[:, 0], np.where(self.normals < 0, box[:, 1], 0.0))
        terms = self.normals * nearest
        size = np.abs(terms).sum(axis=1) + np.abs(self.offsets)
        excess = terms.sum(axis=1) - self.offsets - (len(box) + 4) * EPSILON * size
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            return np.maximum.reduceat(np.where(excess > 0, excess / units, 0.0), self.starts[:-1])


def _in_boxes(points: Array, boxes: Array, some: Indices, near: Indices) -> Iterator[Indices]:
    """Yield (2, k) pairs of one of `some` points and one of the `near` boxes that holds it."""
    if not len(some):
        return
    chosen = points[some]
    low, high = chosen.min(axis=0), chosen.max(axis=0)
    near = near[((boxes[near, :, 0] <= high) & (low <= boxes[near, :, 1])).all(axis=1)]
    if len(some) * len(near) <= _PAIRS_AT_ONCE or len(some) == 1:
        within = (boxes[near, :, 0] <= chosen[:, None]) & (chosen[:, None] <= boxes[near, :, 1])
        rows, columns = np.nonzero(within.all(axis=2))
        yield np.array([some[rows], near[columns]])
        return
    # Halve the points on the axis along which they span the most boxes.
    with np.errstate(all="ignore"):
        spans = (high - low) / np.ptp(boxes[near], axis=2).mean(axis=0)
    order = np.argpartition(chosen[:, np.nan_to_num(spans).argmax()], len(some) // 2)
    for half in np.split(some[order], [len(some) // 2]):
        yield from _in_boxes(points, boxes, half, near)


def is_slanted(normals: Array) -> NDArray[np.bool_]:
    return np.count_nonzero(normals, axis=1) > 1


def widened(polytope: Polytope, box: Array) -> Polytope:
    """Move the slanted rows outward, by far more than rounding them can have cost near `box`."""
    size = np.abs(polytope.A) @ np.abs(box).max(axis=1) + np.abs(polytope.b)
    return Polytope(polytope.A, polytope.b + np.where(is_slanted(polytope.A), 1e-12 * size, 0.0))
