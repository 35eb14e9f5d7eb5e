"""A shape placed in a state space: exact membership, and convex parts of it and of its outside."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike, NDArray

from nnverify.geometry import planar
from nnverify.geometry.exact import Row, flipped
from nnverify.geometry.polytope import Polytope, exact_rows, with_bounds
from nnverify.geometry.shape import Shape
from smc_engine.arrays import Array, checked_rows
from smc_engine.errors import InputError


class Region:
    """`shape` in a space of `dimension` axes: a polygon, if it has one, cut by half-spaces.

    The union of `parts` is the set, and that of `complement` the closure of its outside. Their
    rows are exact, but for those from a polygon's slanted edges, which are rounded to nearest.
    `exact_parts` and `exact_complement` hold the same parts unrounded.
    """

    def __init__(self, shape: Shape, dimension: int) -> None:
        self.shape = shape
        self.dimension = dimension
        axes = _placed_axes(shape, dimension)
        self.polygon_axes = () if shape.ring is None else axes[:2]
        self.halfspaces = _placed_halfspaces(shape, axes[len(self.polygon_axes) :], dimension)
        if (self.halfspaces.bounds[:, 0] > self.halfspaces.bounds[:, 1]).any():
            raise InputError("A: no state satisfies A x <= b, so the shape is empty")

    @cached_property
    def bounds(self) -> Array:
        """The (n, 2) bounding box, rounded outward; infinite on a free axis."""
        return self._bounds_with(self.shape.ring)

    @property
    def constrained_axes(self) -> set[int]:
        return {*self.polygon_axes, *np.flatnonzero(self.halfspaces.A.any(axis=0)).tolist()}

    def contains(self, states: ArrayLike) -> NDArray[np.bool_]:
        """Decide exactly which of `states` (N, n) lie in the set, boundary included."""
        points = checked_rows(states, "states", self.dimension)
        inside = self.halfspaces.contains(points)
        if self.shape.ring is not None:
            import shapely

            # GEOS decides on which side of an edge a point lies by robust predicates.
            polygon = shapely.Polygon(self.shape.ring)
            shapely.prepare(polygon)
            inside &= shapely.intersects_xy(polygon, points[:, list(self.polygon_axes)])
        return inside

    @cached_property
    def parts(self) -> tuple[Polytope, ...]:
        if self.shape.ring is None:
            return (self.halfspaces,)
        parts = []
        for outline in self._decomposition[0]:
            sides = self._rounded([edge.line for edge in outline])
            part = Polytope([*sides.A, *self.halfspaces.A], [*sides.b, *self.halfspaces.b])
            corners = np.array([planar.coordinates(edge.start) for edge in outline])
            # A corner that the decomposition made is rounded: step one float to either side.
            around = np.vstack([np.nextafter(corners, -np.inf), np.nextafter(corners, np.inf)])
            box = np.clip(self._bounds_with(around), self.bounds[:, :1], self.bounds[:, 1:])
            parts.append(with_bounds(part, box))
        return tuple(parts)

    @cached_property
    def complement(self) -> tuple[Polytope, ...]:
        rows = zip(self.halfspaces.A, self.halfspaces.b, strict=True)
        beyond = [Polytope([0.0 - normal], [0.0 - offset]) for normal, offset in rows]
        return (*map(self._rounded, self._decomposition[1]), *beyond)

    @cached_property
    def exact_parts(self) -> list[list[Row]]:
        rest = exact_rows(self.halfspaces)
        return [
            [*(self._placed(edge.line) for edge in outline), *rest]
            for outline in self._decomposition[0]
        ]

    @cached_property
    def exact_complement(self) -> list[list[Row]]:
        around = [[self._placed(line) for line in lines] for lines in self._decomposition[1]]
        return around + [[flipped(row)] for row in exact_rows(self.halfspaces)]

    @cached_property
    def _decomposition(self) -> tuple[list[list[planar.Segment]], list[list[Row]]]:
        if self.shape.ring is None:
            return [[]], []
        return planar.decompose([planar.point_at(*vertex) for vertex in self.shape.ring.tolist()])

    def _bounds_with(self, corners: Array | None) -> Array:
        bounds = self.halfspaces.bounds.copy()
        if corners is not None:
            bounds[list(self.polygon_axes)] = np.column_stack([corners.min(0), corners.max(0)])
        bounds.flags.writeable = False
        return bounds

    def _placed(self, line: Row) -> Row:
        row = [0] * self.dimension + [line[2]]
        row[self.polygon_axes[0]], row[self.polygon_axes[1]] = line[:2]
        return tuple(row)

    def _rounded(self, lines: Sequence[Row]) -> Polytope:
        rows = np.array([planar.rounded_line(line) for line in lines])
        return Polytope(spread(rows[:, :2], self.polygon_axes, self.dimension), rows[:, 2])


def spread(columns: Array, axes: Sequence[int], dimension: int) -> Array:
    """Return a (rows, dimension) matrix with `columns` at `axes` and zeros elsewhere."""
    matrix = np.zeros((len(columns), dimension))
    matrix[:, list(axes)] = columns
    return matrix


def check_axes_exist(axes: Sequence[int], dimension: int) -> None:
    if max(axes) >= dimension:
        raise InputError(
            f"axes: the state has no axis {max(axes)}; its axes are 0 to {dimension - 1}"
        )


def _placed_axes(shape: Shape, dimension: int) -> tuple[int, ...]:
    if shape.axes is None:
        if shape.intervals is not None and len(shape.intervals) != dimension:
            raise InputError(_mismatch("box", f"{len(shape.intervals)} intervals", dimension))
        if shape.rows is not None and shape.rows.dimension != dimension:
            raise InputError(_mismatch("A", f"{shape.rows.dimension} columns", dimension))
        return tuple(range(dimension))
    check_axes_exist(shape.axes, dimension)
    if shape.ring is None or shape.intervals is None or len(shape.axes) > 2:
        return shape.axes
    if len(shape.intervals) != dimension - 2:
        raise InputError(
            f"box: has {len(shape.intervals)} intervals, "
            f"but {dimension - 2} axes remain beside the polygon's"
        )
    return shape.axes + tuple(axis for axis in range(dimension) if axis not in shape.axes)


def _mismatch(field: str, size: str, dimension: int) -> str:
    return (
        f"{field}: has {size}, but the state has {dimension} axes; "
        "to constrain only some, name them with `axes`"
    )


def _placed_halfspaces(shape: Shape, axes: tuple[int, ...], dimension: int) -> Polytope:
    if shape.rows is not None:
        needed = shape.rows.A.any(axis=1) | (shape.rows.b < 0)  # 0 <= b has no outside
        return Polytope(spread(shape.rows.A[needed], axes, dimension), shape.rows.b[needed])
    bounds = np.tile([-np.inf, np.inf], (dimension, 1))
    if shape.intervals is not None:
        bounds[list(axes)] = shape.intervals
    return Polytope.box(bounds)
