"""Many polytopes in flat arrays, to test against a box at once, to save, and to send to workers."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from nnverify.geometry.polytope import Polytope, with_bounds
from smc_engine.arrays import EPSILON, Array


@dataclass(frozen=True, eq=False)
class PolytopeList:
    """Polytope i has the rows from `starts[i]` up to `starts[i + 1]`, and at least one."""

    normals: Array  # (rows, n)
    offsets: Array  # (rows,)
    starts: NDArray[np.int64]  # (N + 1,)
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


def is_slanted(normals: Array) -> NDArray[np.bool_]:
    return np.count_nonzero(normals, axis=1) > 1


def widened(polytope: Polytope, box: Array) -> Polytope:
    """Move the slanted rows outward, by far more than rounding them can have cost near `box`."""
    size = np.abs(polytope.A) @ np.abs(box).max(axis=1) + np.abs(polytope.b)
    return Polytope(polytope.A, polytope.b + np.where(is_slanted(polytope.A), 1e-12 * size, 0.0))
