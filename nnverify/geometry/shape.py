"""Shapes as users give them: a box, a simple polygon, half-spaces, or inequalities."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from nnverify.geometry.polytope import Polytope, checked_intervals
from smc_engine.arrays import Array, checked_array, checked_count
from smc_engine.errors import InputError


@dataclass(frozen=True, eq=False)
class Shape:
    """A closed set of states. Build one with `box`, `polygon`, `halfspaces` or `where`.

    `axes` names the state coordinates that it constrains: those of the polygon first, if there is
    one, then those of the box or the half-spaces. Coordinates that it leaves out are free.
    """

    ring: Array | None = None  # (V, 2), counter-clockwise
    intervals: Array | None = None  # (axes, 2)
    rows: Polytope | None = None
    axes: tuple[int, ...] | None = None
    inequalities: tuple[str, ...] = ()  # between formulas of the state; all must hold as well
    steps: tuple[int, float] | None = None  # the first and the last at which it counts

    @classmethod
    def box(cls, bounds: ArrayLike, axes: Sequence[int] | None = None) -> "Shape":
        """One [low, high] for each of `axes`, or for every axis of the state."""
        intervals = ordered_intervals(bounds, "box")
        return cls(intervals=intervals, axes=checked_axes(axes, [len(intervals)]))

    @classmethod
    def polygon(
        cls, vertices: ArrayLike, axes: Sequence[int] | None = (0, 1), box: ArrayLike | None = None
    ) -> "Shape":
        """A simple polygon of either orientation. `box` bounds the remaining axes in order."""
        intervals = None if box is None else ordered_intervals(box, "box")
        lengths = [2] if intervals is None else [2, 2 + len(intervals)]
        named = checked_axes((0, 1) if axes is None else axes, lengths)
        return cls(ring=_checked_ring(vertices), intervals=intervals, axes=named)

    @classmethod
    def halfspaces(cls, A: ArrayLike, b: ArrayLike, axes: Sequence[int] | None = None) -> "Shape":
        """The states with A x <= b, where x lists `axes`, or the whole state."""
        rows = Polytope(A, b)
        return cls(rows=rows, axes=checked_axes(axes, [rows.dimension]))

    @classmethod
    def where(cls, inequalities: str | Sequence[str], within: "Shape | None" = None) -> "Shape":
        """The states, perhaps `within` a shape, that satisfy such as "hypot(x, y) <= 1"."""
        texts = [inequalities] if isinstance(inequalities, str) else inequalities
        if not (isinstance(texts, Sequence) and texts and all(isinstance(t, str) for t in texts)):
            raise InputError('where: expected an inequality such as "x**2 <= 1", or a list of them')
        shape = within or cls()
        return replace(shape, inequalities=(*shape.inequalities, *texts))

    def during(self, first: int, last: float = math.inf) -> "Shape":
        """This obstacle or goal, counting only at the states x_first to x_last."""
        start = checked_count(first, "steps", 0)
        end = (
            last
            if isinstance(last, float) and last == math.inf
            else checked_count(last, "steps", 0)
        )
        if start > end:
            raise InputError(f"steps: the first, {start}, comes after the last, {end}")
        return replace(self, steps=(start, end))


def ordered_intervals(value: ArrayLike, field: str) -> Array:
    intervals = checked_intervals(value, field)
    for index, (low, high) in enumerate(intervals):
        if low > high:
            raise InputError(f"{field}[{index}]: the low end {low:g} exceeds the high end {high:g}")
    return intervals


def checked_axes(axes: Sequence[int] | None, lengths: list[int]) -> tuple[int, ...] | None:
    """Return `axes` as distinct indices, as many as one of `lengths`."""
    if axes is None:
        return None
    if not isinstance(axes, Sequence | np.ndarray):
        raise InputError("axes: expected a list of state coordinates, such as [0, 1]")
    indices = tuple(checked_count(axis, "axes", 0) for axis in axes)
    if len(indices) not in lengths:
        raise InputError(f"axes: names {len(indices)} axes, but {lengths[0]} are needed")
    if len(set(indices)) < len(indices):
        raise InputError(f"axes: {list(indices)} names an axis twice")
    return indices


def _checked_ring(vertices: ArrayLike) -> Array:
    import shapely

    points = checked_array(vertices, "polygon", 2)
    if points.shape[1] != 2:
        raise InputError("polygon: each vertex must be a pair [x, y]")
    # A repeated vertex, such as a last one that closes the ring, changes nothing.
    points = points[(points != np.roll(points, -1, axis=0)).any(axis=1)]
    if len(points) < 3:
        raise InputError(f"polygon: needs at least 3 distinct vertices, got {len(points)}")
    outline = shapely.Polygon(points)
    if not outline.is_valid:
        place = shapely.is_valid_reason(outline).partition("[")[2].rstrip("]").replace(" ", ", ")
        raise InputError(
            f"polygon: it crosses or touches itself (a self-intersection at ({place})); "
            "list the vertices of a simple polygon in order around it"
        )
    return checked_array(points if outline.exterior.is_ccw else points[::-1], "polygon", 2)
