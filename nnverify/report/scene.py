"""Draws the problem's shapes on a slice: the domain, obstacles, goals and the initial set."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import shapely
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.patches import PathPatch
from matplotlib.path import Path
from matplotlib.patheffects import withStroke
from matplotlib.ticker import MaxNLocator

from nnverify.geometry.region import Region
from nnverify.report.planes import Plane
from nnverify.report.style import GREEN, GREY, INK, PALE, axis_name

_LONGEST_TO_SCALE = 3  # a longer map is stretched to fit
_SPECK = 0.01  # of the picture's width and height: a smaller shape gets a marker


def draw_scene(ax: Axes, plane: Plane) -> list[Artist]:
    """Frame the axes and draw the shapes over whatever is there. Returns the legend's handles."""
    problem = plane.problem
    _frame(ax, plane)
    outside = shapely.box(*plane.box.T.ravel()) - plane.section([problem.domain])
    _draw(ax, plane, outside, "", facecolor=PALE, edgecolor=INK, linewidth=0.8)
    halo = [withStroke(linewidth=3.2, foreground="white")]
    outline = {"facecolor": "none", "linewidth": 1.6, "path_effects": halo}
    goal, obstacle = {**outline, "edgecolor": GREEN}, {"edgecolor": INK, "linewidth": 0.8}
    layers: list[tuple[str, Any, dict[str, Any]]] = [
        ("goal", _fixed(problem.goals), {**goal, "linestyle": (0, (3, 1.5))}),
        ("timed goal", _timed(problem.goals), {**goal, "linestyle": (0, (1, 1.5))}),
        ("obstacle", _fixed(problem.obstacles), {**obstacle, "facecolor": GREY}),
        # States in it have bounds of their own, which must show through.
        ("timed obstacle", _timed(problem.obstacles), {**obstacle, "fill": False, "hatch": "//"}),
        ("initial set", problem.initial_sets, {**outline, "edgecolor": INK}),
    ]
    drawn = (_draw(ax, plane, plane.section(sets), label, **look) for label, sets, look in layers)
    return [handle for handle in drawn if handle is not None]


def _fixed(regions: Sequence[Region]) -> list[Region]:
    return [region for region in regions if region.steps is None]


def _timed(regions: Sequence[Region]) -> list[Region]:
    return [region for region in regions if region.steps is not None]


def _frame(ax: Axes, plane: Plane) -> None:
    width, height = np.diff(plane.box).ravel()
    to_scale = not plane.is_line and max(width / height, height / width) <= _LONGEST_TO_SCALE
    ax.set(xlim=plane.box[0], ylim=plane.box[1], aspect="equal" if to_scale else "auto")
    for axis, index in zip((ax.xaxis, ax.yaxis), plane.axes, strict=False):
        axis.set_label_text(axis_name(plane.problem, index))
        axis.set_major_locator(MaxNLocator(6, steps=[1, 2, 5, 10]))
    if plane.is_line:
        ax.set_yticks([])


def _draw(
    ax: Axes, plane: Plane, geometry: shapely.Geometry, label: str, **look: Any
) -> Artist | None:
    polygons = [part for part in shapely.get_parts(geometry) if isinstance(part, shapely.Polygon)]
    if not polygons:
        return None
    # Holes must run against their outlines to be left unfilled.
    rings = shapely.get_rings(shapely.normalize(polygons))
    path = Path.make_compound_path(*(Path(np.array(ring.coords), closed=True) for ring in rings))
    for polygon in polygons:
        low, high = np.reshape(polygon.bounds, (2, 2))
        if label and (high - low < _SPECK * np.diff(plane.box).ravel()).all():
            ax.plot(*(low + high)[:, None] / 2, "o", color=look["edgecolor"], mec="white", zorder=4)
    return ax.add_artist(PathPatch(path, label=label, zorder=3, **look))
