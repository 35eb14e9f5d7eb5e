"""Slices of the state space, and the choice of those worth showing."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

import numpy as np
import shapely
from contourpy import contour_generator
from numpy.typing import ArrayLike

from nnverify.clock import in_time
from nnverify.geometry.polytope import Polytope
from nnverify.geometry.region import Region, check_axes_exist
from nnverify.geometry.shape import checked_axes
from nnverify.model.initial import initial_set
from nnverify.model.limits import MAX_MAGNITUDE
from nnverify.model.problem import Problem
from nnverify.model.result import Result
from nnverify.model.sensors import Lidar
from nnverify.model.working import safe_sample, shown_box, within_domain, working_box
from nnverify.report.style import axis_name
from smc_engine.arrays import Array, checked_rows

_MOST_PLANES = 4
_CANDIDATES = 4096
_CURVE_POINTS = 161  # an axis, at which a curved shape is evaluated
_SCOUTED_STEPS = 200
_CROWDED = 0.1  # of the domain's width: runs that keep to less are shown close up
_SLACK = 1e-9  # relative: a slice through a corner of a shape should show the shape


@dataclass(frozen=True, eq=False)
class Plane:
    """The states that differ from `through` only on `axes`: two, or the one of a line.

    A line is drawn as a strip, whose height runs from 0 to 1.
    """

    problem: Problem
    axes: tuple[int, ...]
    through: Array
    is_whole: bool = False  # whether it shows all of a domain that is far larger than the runs

    @property
    def is_line(self) -> bool:
        return len(self.axes) == 1

    @cached_property
    def box(self) -> Array:
        """The (2, 2) extent of the picture."""
        return np.vstack([self.view[list(self.axes)], [0.0, 1.0]])[:2]

    @property
    def view(self) -> Array:
        return self.problem.domain.bounds if self.is_whole else view_of(self.problem)

    @property
    def name(self) -> str:
        return (
            ", ".join(axis_name(self.problem, axis) for axis in self.axes)
            + " (whole domain)" * self.is_whole
        )

    @property
    def fixed(self) -> str:
        """The values of the other coordinates, in words."""
        others = [axis for axis in range(len(self.through)) if axis not in self.axes]
        # To a thousandth of the view's width, wherever it lies.
        decimals = 3 - np.floor(np.log10(np.diff(self.view).ravel())).astype(int)
        return ", ".join(
            f"{axis_name(self.problem, axis)} = "
            f"{round(self.through[axis], decimals[axis]) + 0.0:.12g}"
            for axis in others
        )

    def pixel_centres(self, pixels: int) -> Array:
        """States (rows, pixels, n), the top row first. A line has one row."""
        centres = (np.arange(pixels) + 0.5) / pixels
        across, up = self.box[:, :1] + centres * np.diff(self.box)
        states = np.tile(self.through, (1 if self.is_line else pixels, pixels, 1))
        states[..., self.axes[0]] = across
        if not self.is_line:
            states[..., self.axes[1]] = up[::-1, None]
        return states

    def section(self, regions: Sequence[Region]) -> shapely.Geometry:
        """Where the regions meet the picture. This serves drawing only, and is not rounded."""
        return shapely.union_all([self._section(region) for region in in_time(regions)])

    def _section(self, region: Region) -> shapely.Geometry:
        cover = shapely.union_all([self._cut(part) for part in in_time(region.parts)])
        if region.curved is None or not cover.area:
            return cover
        across, up = np.linspace(cover.bounds[:2], cover.bounds[2:], _CURVE_POINTS).T
        states = np.tile(self.through, (len(up), len(across), 1))
        states[..., self.axes] = np.dstack(np.meshgrid(across, up))[..., : len(self.axes)]
        excess = region.curved(states.reshape(-1, len(self.through))).max(axis=1)
        excess = np.nan_to_num(excess, nan=MAX_MAGNITUDE).clip(-MAX_MAGNITUDE, MAX_MAGNITUDE)
        contours = contour_generator(
            across, up, excess.reshape(len(up), -1), fill_type="OuterOffset"
        )
        outlines = zip(*contours.filled(-2 * MAX_MAGNITUDE, 0), strict=True)
        rings = [np.split(points, starts[1:-1]) for points, starts in outlines]
        polygons = [shapely.Polygon(outer, holes).buffer(0) for outer, *holes in rings]
        return cover & shapely.union_all(polygons)

    def _cut(self, part: Polytope) -> shapely.Geometry:
        (left, right), (bottom, top) = self.box
        corners = np.array([[left, bottom], [right, bottom], [right, top], [left, top]])
        normals = np.zeros((len(part.b), 2))
        normals[:, : len(self.axes)] = part.A[:, self.axes]
        limits = part.b - np.delete(part.A, self.axes, axis=1) @ np.delete(self.through, self.axes)
        slack = _SLACK * (np.abs(normals) @ np.diff(self.box).ravel() + 1e-3 * np.abs(part.b))
        for normal, limit in zip(normals, limits + slack, strict=True):
            corners = _clipped(corners, corners @ normal - limit)
        return shapely.MultiPoint(corners).convex_hull


def _clipped(corners: Array, excess: Array) -> Array:
    """The corners of a convex polygon, in order, once those of positive excess are cut off."""
    following, next_excess = np.roll(corners, -1, axis=0), np.roll(excess, -1)
    crosses = (excess > 0) != (next_excess > 0)
    share = np.divide(excess, excess - next_excess, out=np.zeros_like(excess), where=crosses)
    points = np.stack([corners, corners + share[:, None] * (following - corners)], axis=1)
    return points[np.stack([excess <= 0, crosses], axis=1)]


@lru_cache(maxsize=1)
def view_of(problem: Problem) -> Array:
    """The box (n, 2) to draw: the domain's, or around the runs if that is open or far larger."""
    box, initial = shown_box(problem).copy(), initial_set(problem)
    if initial is not None and np.isfinite(problem.domain.bounds).all():
        near = working_box(problem, min(problem.horizon, _SCOUTED_STEPS))
        near = within_domain(problem, near + np.diff(near) * [-0.5, 0.5])
        shares = (np.diff(near) / np.diff(box)).ravel()
        crowded = (shares > 0) & (shares < _CROWDED)
        box[crowded] = near[crowded]
    flat = box[:, 0] >= box[:, 1]  # an initial set beyond the edge of an open domain
    box[flat] += np.maximum(np.abs(box[flat]), 1) * [-0.5, 0.5]
    return box


def plane_of(result: Result, axes: Sequence[int] | None, through: ArrayLike | None) -> Plane:
    """The slice that a user asks for, with defaults for what is left out."""
    problem = result.problem
    chosen = checked_axes(axes, [min(problem.dimension, 2)]) or _map_axes(problem)
    check_axes_exist(chosen, problem.dimension)
    state = _anchor(result) if through is None else state_or_focus(result, through, "through")
    return Plane(problem, chosen, state)


def chosen_planes(result: Result) -> list[Plane]:
    """The map's own plane, then the other axes in pairs, then the map's axes against those."""
    first = _map_axes(result.problem)
    rest = [axis for axis in range(result.problem.dimension) if axis not in first]
    pairs = [first, *zip(rest[::2], rest[1::2], strict=False)]
    pairs += zip(first, rest[::-1] * 2 if len(rest) % 2 else rest, strict=False)
    planes = [Plane(result.problem, axes, _anchor(result)) for axes in pairs[:_MOST_PLANES]]
    whole = replace(planes[0], is_whole=True)
    is_cropped = np.isfinite(whole.view).all() and (whole.box != planes[0].box).any()
    return [*planes, whole] if is_cropped else planes


def _anchor(result: Result) -> Array:
    """The focus; or if that is outside the domain, where slices are blank, a safe state near it."""
    state, problem = focus(result), result.problem
    if problem.domain.contains(state)[0] or not len(states := safe_sample(problem)):
        return state
    offsets = (states - state) / np.diff(view_of(problem)).ravel()
    return states[np.linalg.norm(offsets, axis=1).argmin()]


def _map_axes(problem: Problem) -> tuple[int, ...]:
    """The axes of the LiDAR, or of the first planar shape, or else two, an obstacle's first."""
    if isinstance(problem.sensor, Lidar):
        return problem.sensor.axes
    for region in (problem.domain, *problem.obstacles, *problem.goals):
        if len(axes := region.polygon_axes or sorted(region.constrained_axes)) == 2:
            return tuple(axes)
    watched = [axis for region in problem.obstacles for axis in sorted(region.constrained_axes)]
    return tuple(sorted([*dict.fromkeys([*watched, *range(problem.dimension)])][:2]))


def state_or_focus(result: Result, state: ArrayLike | None, field: str) -> Array:
    if state is None:
        return focus(result)
    return checked_rows([state], field, result.problem.dimension)[0]


@lru_cache(maxsize=1)
def focus(result: Result) -> Array:
    """The worst initial state. Without one, a state whose upper bound lies near the threshold.

    That is the riskiest sampled state that is proven safe, or if none is, the least risky.
    """
    if result.worst_state is not None:
        return result.worst_state
    problem = result.problem
    states = safe_sample(problem)[:_CANDIDATES]
    states = states[~problem.is_goal(states)]
    if not len(states):
        return view_of(problem).mean(axis=1)
    upper = result.upper(states)
    proven = upper <= problem.threshold
    return states[np.where(proven, upper, -1).argmax() if proven.any() else upper.argmin()]
