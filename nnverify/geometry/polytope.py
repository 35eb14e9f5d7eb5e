"""Convex polytopes."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike, NDArray

from nnverify.geometry.exact import Row, bounding_box, exact_row, satisfies
from smc_engine.arrays import EPSILON, Array, checked_array, checked_rows
from smc_engine.errors import InputError
from smc_engine.float_errors import default_float_errors

_TINY = float(np.finfo(np.float64).tiny)
_FLAT = 1e-10  # vertices thinner than this, against their extent, span fewer dimensions


@dataclass(frozen=True, eq=False, init=False)
class Polytope:
    """The closed set {x : A x <= b}, with A (rows, n). It may be empty or unbounded."""

    A: Array
    b: Array

    def __init__(self, A: ArrayLike, b: ArrayLike) -> None:
        normals, offsets = checked_array(A, "A", 2), checked_array(b, "b", 1)
        if normals.shape[1] == 0:
            raise InputError("A: its rows are empty")
        if len(normals) != len(offsets):
            raise InputError(f"b: has {len(offsets)} entries, but A has {len(normals)} rows")
        object.__setattr__(self, "A", normals)
        object.__setattr__(self, "b", offsets)

    @classmethod
    def box(cls, bounds: ArrayLike) -> "Polytope":
        """The box with one [low, high] an axis. An infinite end leaves that side open."""
        ends = checked_intervals(bounds, "box")
        axes = np.eye(len(ends))
        normals, offsets = np.vstack([axes, 0.0 - axes]), np.append(ends[:, 1], 0.0 - ends[:, 0])
        finite = np.isfinite(offsets)
        return with_bounds(cls(normals[finite], offsets[finite]), ends)

    @classmethod
    @default_float_errors
    def from_vertices(cls, vertices: ArrayLike) -> "Polytope":
        """The convex hull of `vertices` (V, n), rounded outward. It may be flat, or one point."""
        points = checked_array(vertices, "vertices", 2)
        if points.size == 0:
            raise InputError("vertices: needs at least one vertex")
        normals = _hull_normals(points)
        # Each offset is taken from the vertices and rounded up, so the hull is inside the result
        # however the normals were rounded. A product with a unit axis is exact.
        error = (points.shape[1] + 1) * EPSILON * (np.abs(normals) @ np.abs(points).T).max(axis=1)
        slanted = np.count_nonzero(normals, axis=1) > 1
        offsets = (normals @ points.T).max(axis=1) + np.where(slanted, error, 0.0)
        return with_bounds(cls(normals, offsets), np.column_stack([points.min(0), points.max(0)]))

    @property
    def dimension(self) -> int:
        return self.A.shape[1]

    @cached_property
    def bounds(self) -> Array:
        """The (n, 2) bounding box, rounded outward. If the set is empty, a low exceeds its high."""
        box = bounding_box(exact_rows(self), self.dimension)
        return checked_array(box or [(1.0, 0.0)] * self.dimension, "bounds", 2, infinite=True)

    @default_float_errors
    def contains(self, points: ArrayLike) -> NDArray[np.bool_]:
        """Decide exactly which of `points` (N, n) lie in the set, boundary included."""
        states = checked_rows(points, "points", self.dimension)
        inside = np.ones(len(states), dtype=bool)
        doubtful = np.zeros(len(states), dtype=bool)
        for normal, offset in zip(self.A, self.b, strict=True):
            with np.errstate(over="ignore", invalid="ignore"):
                excess = states @ normal - offset
                if np.count_nonzero(normal) == 1 and np.abs(normal).max() == 1:
                    inside &= excess <= 0  # the sign of one subtraction is exact
                    continue
                size = np.abs(states) @ np.abs(normal) + abs(offset)
                sure = np.abs(excess) > (self.dimension + 2) * EPSILON * size + _TINY
            inside &= ~(sure & (excess > 0))
            doubtful |= ~sure
        if (undecided := np.flatnonzero(inside & doubtful)).size:
            rows = exact_rows(self)
            inside[undecided] = [satisfies(rows, state) for state in states[undecided].tolist()]
        return inside


def exact_rows(polytope: Polytope) -> list[Row]:
    return [exact_row(row) for row in np.column_stack([polytope.A, polytope.b]).tolist()]


def with_bounds(polytope: Polytope, bounds: Array) -> Polytope:
    """Tell a new polytope its bounding box, which spares the linear programs."""
    vars(polytope)["bounds"] = checked_array(bounds, "bounds", 2, infinite=True)
    return polytope


def checked_intervals(value: ArrayLike, field: str) -> Array:
    """Return `value` as (n, 2) pairs, of which a low may be -inf and a high inf."""
    ends = checked_array(value, field, None, infinite=True)
    if ends.ndim != 2 or ends.shape[1] != 2 or len(ends) == 0:
        raise InputError(
            f"{field}: expected a list of [low, high] pairs, such as [[0, 1], [-2, 2]]"
        )
    if (ends[:, 0] == np.inf).any() or (ends[:, 1] == -np.inf).any():
        raise InputError(f"{field}: a low cannot be inf, nor a high -inf")
    return ends


def _hull_normals(points: Array) -> Array:
    """Return outward normals (rows, n) of the hull of `points`, with largest entries of size 1."""
    extent = np.ptp(points, axis=0)
    varying = extent > 0
    fixed = np.eye(points.shape[1])[~varying]
    normals = np.vstack([fixed, -fixed])
    if varying.any():
        unit = _unit_hull_normals((points - points[0])[:, varying] / extent[varying])
        spread = np.zeros((len(unit), points.shape[1]))
        spread[:, varying] = np.where(np.abs(unit) < 4 * EPSILON, 0.0, unit) / extent[varying]
        normals = np.vstack([normals, spread])
    return normals / np.abs(normals).max(axis=1, keepdims=True) + 0.0


def _unit_hull_normals(points: Array) -> Array:
    """As `_hull_normals`, for points of extent 1 on every axis, the first at the origin."""
    from scipy.spatial import ConvexHull

    _, sizes, directions = np.linalg.svd(points, full_matrices=len(points) < points.shape[1])
    rank = int(np.count_nonzero(sizes > _FLAT))
    if rank == 1:
        return np.vstack([directions, -directions])
    along = np.eye(rank) if rank == points.shape[1] else directions[:rank]
    facets = ConvexHull(points @ along.T).equations[:, :-1] @ along
    # Qhull cuts each facet into simplices, which repeat its normal.
    _, first = np.unique(facets.round(12) + 0.0, axis=0, return_index=True)
    return np.vstack([facets[np.sort(first)], directions[rank:], -directions[rank:]])
