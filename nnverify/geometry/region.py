"""A shape placed in a state space: exact membership, and convex parts of it and of its outside."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike, NDArray

from nnverify import clock
from nnverify.geometry import curved, planar
from nnverify.geometry.exact import Row, flipped
from nnverify.geometry.polytope import Polytope, exact_rows, with_bounds
from nnverify.geometry.shape import Shape
from smc_engine.arrays import Array, checked_rows
from smc_engine.errors import InputError

_ROUNDING = 1e-13  # of a row and of its use, as a share of the sizes of its terms
_FEW = 8  # regions, which are quicker to test against every point
_EMPTY = "A: no state satisfies A x <= b"


class Region:
    """`shape` in a space of `dimension` axes: a polygon, if it has one, cut by half-spaces.

    The union of `parts` is the set, and that of `complement` the closure of its outside. Their
    rows are exact, but for those from a polygon's slanted edges, which are rounded to nearest.
    `exact_parts` and `exact_complement` hold the same parts unrounded.

    Inequalities that are not linear cut the set further, to where all outputs of the graph `curved`
    are at most 0. Then `parts` only cover it, and `complement` is only some of its outside.
    """

    def __init__(self, shape: Shape, dimension: int, names: curved.Names | None = None) -> None:
        clock.check()
        self.shape, self.steps = shape, shape.steps
        self.dimension = dimension
        axes = _placed_axes(shape, dimension)
        self.polygon_axes = () if shape.ring is None else axes[:2]
        self.halfspaces = _placed_halfspaces(shape, axes[len(self.polygon_axes) :], dimension)
        self.curved = None
        self._rough_boxes: dict[bytes, Array] = {}
        if shape.inequalities:
            unnamed = curved.Names([f"x{axis}" for axis in range(dimension)], {})
            rows, self.curved = curved.lower_inequalities(shape.inequalities, names or unnamed)
            self.halfspaces = _cut(self.halfspaces, rows[:, :-1], rows[:, -1])
        if (self.halfspaces.bounds[:, 0] > self.halfspaces.bounds[:, 1]).any():
            cause = "where: no state satisfies it" if shape.inequalities else _EMPTY
            raise InputError(f"{cause}, so the shape is empty")

    def box_in(self) -> None:
        """Cut the half-spaces down to a box around the curved part. Call it before any other."""
        if self.curved is not None:
            box = Polytope.box(curved.bounding_box(self.curved, self._bounds_with(self.shape.ring)))
            self.halfspaces = _cut(self.halfspaces, box.A, box.b)

    def counts_at(self, step: float) -> bool:
        return self.steps is None or self.steps[0] <= step <= self.steps[1]

    @cached_property
    def bounds(self) -> Array:
        """The (n, 2) bounding box, rounded outward; infinite on a free axis."""
        return self._bounds_with(self.shape.ring)

    def bounds_within(self, window: Array) -> Array:
        """Return a box around the set's states in `window` (n, 2). It knows of a curved part."""
        if self.curved is None:
            return self.bounds
        if (key := window.tobytes()) not in self._rough_boxes:
            box = np.clip(self.bounds, window[:, :1], window[:, 1:])
            self._rough_boxes[key] = curved.rough_box(self.curved, box)
        return self._rough_boxes[key]

    @property
    def constrained_axes(self) -> set[int]:
        used = self.halfspaces.A.any(axis=0)
        if self.curved is not None:
            used |= self.curved.structure.bent | self.curved.structure.gains.any(axis=0)
        return {*self.polygon_axes, *np.flatnonzero(used).tolist()}

    def contains(self, states: ArrayLike) -> NDArray[np.bool_]:
        """Decide exactly which of `states` (N, n) lie in the set, boundary included.

        A curved inequality alone is evaluated in floating point. Where undefined, it is false.
        """
        points = checked_rows(states, "states", self.dimension)
        inside = self.halfspaces.contains(points)
        if self.shape.ring is not None:
            import shapely

            # GEOS decides on which side of an edge a point lies by robust predicates.
            polygon = shapely.Polygon(self.shape.ring)
            shapely.prepare(polygon)
            inside &= shapely.intersects_xy(polygon, points[:, list(self.polygon_axes)])
        if self.curved is not None:
            inside &= (self.curved(points) <= 0).all(axis=1)
        return inside

    def classify(
        self, lows: Array, highs: Array, basis: Array | None = None, origin: Array | None = None
    ) -> tuple[NDArray[np.bool_], NDArray[np.bool_]]:
        """Return which boxes may meet the set, and which surely lie in it. See `Graph.enclose`."""
        meets, leaves = np.zeros((2, len(lows)), dtype=bool)
        for found, parts in ((meets, self.parts), (leaves, self.complement)):
            for part in parts:
                found |= boxes_meeting(part, lows, highs, basis, origin)
        if self.curved is None:
            return meets, ~leaves
        may_meet, within = curved.classify(self.curved, lows, highs, basis, origin)
        return meets & may_meet, ~leaves & within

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


def in_any(regions: Sequence[Region], points: Array, step: int, window: Array) -> NDArray[np.bool_]:
    """Decide which `points` (N, n) lie in one of the regions that count at `step`.

    Those outside the box `window` (n, 2) may be missed.
    """
    inside = np.zeros(len(points), dtype=bool)
    counting = [region for region in regions if region.counts_at(step)]
    if len(counting) <= _FEW:
        return np.logical_or.reduce([inside, *(region.contains(points) for region in counting)])
    # Sorted along the axis on which the regions are narrowest, few points come near each.
    boxes = np.array([region.bounds_within(window) for region in counting])
    spans = np.ptp(points, axis=0) if len(points) else 0.0
    axis = int(
        (np.minimum(np.ptp(boxes, axis=2), spans) / np.where(spans, spans, 1)).sum(0).argmin()
    )
    order = np.argsort(points[:, axis])
    ordered = points[order].T.copy()
    firsts = np.searchsorted(ordered[axis], boxes[:, axis, 0], "left")
    stops = np.searchsorted(ordered[axis], boxes[:, axis, 1], "right")
    for index in clock.in_time(np.flatnonzero(stops > firsts).tolist()):
        near, box = ordered[:, firsts[index] : stops[index]], boxes[index]
        places = np.flatnonzero(((box[:, :1] <= near) & (near <= box[:, 1:])).all(axis=0))
        if places.size:
            inside[order[firsts[index] + places]] |= counting[index].contains(near[:, places].T)
    return inside


@np.errstate(invalid="ignore", over="ignore")
def boxes_meeting(
    polytope: Polytope,
    lows: Array,
    highs: Array,
    basis: Array | None = None,
    origin: Array | None = None,
) -> NDArray[np.bool_]:
    """Mark all boxes of y in which origin + basis @ y may lie in `polytope`, and perhaps more."""
    basis = np.eye(polytope.dimension) if basis is None else basis
    origin = np.zeros(polytope.dimension) if origin is None else origin
    around, meets = Polytope.box(polytope.bounds), np.ones(len(lows), dtype=bool)
    reach = np.maximum(np.abs(lows), np.abs(highs))
    for row, offset in zip([*polytope.A, *around.A], [*polytope.b, *around.b], strict=True):
        normal, size = row @ basis, np.abs(row) @ np.abs(basis)
        used = size > 0
        ends = np.where(normal[used] > 0, lows[:, used], highs[:, used])
        # Unless its terms cancel, a coefficient has a sure sign, and only one end counts.
        sizes = np.where(np.abs(normal[used]) < size[used] / 2, reach[:, used], np.abs(ends))
        margin = _ROUNDING * (sizes @ size[used] + np.abs(row) @ np.abs(origin) + abs(offset))
        meets &= ~(ends @ normal[used] + row @ origin > offset + margin)
    return meets


def _cut(polytope: Polytope, A: Array, b: Array) -> Polytope:
    needed = A.any(axis=1) | (b < 0)  # 0 <= b has no outside
    return Polytope(np.vstack([polytope.A, A[needed]]), np.append(polytope.b, b[needed]))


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
        everywhere = Polytope(np.empty((0, dimension)), [])
        return _cut(everywhere, spread(shape.rows.A, axes, dimension), shape.rows.b)
    bounds = np.tile([-np.inf, np.inf], (dimension, 1))
    if shape.intervals is not None:
        bounds[list(axes)] = shape.intervals
    return Polytope.box(bounds)
