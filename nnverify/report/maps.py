"""Maps of a slice: coloured by a bound, or by what is proven at the threshold."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import ListedColormap, LogNorm, Normalize
from matplotlib.patches import Patch
from numpy.typing import ArrayLike

from nnverify.model.result import Result
from nnverify.model.wording import steps_text
from nnverify.report import style
from nnverify.report.planes import Plane, plane_of
from nnverify.report.scale import LEVELS, Scale
from nnverify.report.scene import draw_scene
from smc_engine.arrays import Array
from smc_engine.errors import InputError

PIXELS = 240
_REGIONS = {"proven safe": "#a9d6f2", "undecided": "#fbf3c4", "proven unsafe": style.VERMILION}


def plot_bounds(
    result: Result,
    ax: Axes | None = None,
    *,
    bound: str = "upper",
    horizon: int | None = None,
    axes: Sequence[int] | None = None,
    through: ArrayLike | None = None,
) -> Axes:
    """Colour the map by the "upper" or "lower" bound, on a logarithmic scale.

    With more than two dimensions it is the slice along the two `axes` through the state `through`.
    """
    if bound not in ("upper", "lower"):
        raise InputError(f'bound: expected "upper" or "lower", got {bound!r}')
    plane = plane_of(result, axes, through)
    lower, upper = sample(result, plane, horizon)
    ax = style.axes_or_new(ax)
    levels = shades(plane, upper if bound == "upper" else lower)
    _draw_image(ax, plane, levels, Scale(result.problem.threshold).colours)
    style.legend_below(ax, draw_bound_scene(ax, plane))
    add_colour_bar(plane, ax=ax)
    ax.set_title(title(f"{bound.capitalize()} bound", result, plane, horizon))
    return ax


def plot_regions(
    result: Result,
    ax: Axes | None = None,
    *,
    horizon: int | None = None,
    axes: Sequence[int] | None = None,
    through: ArrayLike | None = None,
) -> Axes:
    """Show where the threshold is proven to be met, proven to be exceeded, or neither."""
    plane = plane_of(result, axes, through)
    bounds = sample(result, plane, horizon)
    ax = style.axes_or_new(ax)
    draw_regions(ax, result, plane, horizon, bounds)
    return ax


def sample(
    result: Result, plane: Plane, horizon: int | None, pixels: int = PIXELS
) -> tuple[Array, Array]:
    """The proven lower and upper bounds (rows, pixels) at the centres of the pixels."""
    states = plane.pixel_centres(pixels).reshape(-1, result.problem.dimension)
    lower, upper = result.proven.interval(states, horizon)
    return lower.reshape(-1, pixels), upper.reshape(-1, pixels)


def shades(plane: Plane, bounds: Array) -> Array:
    """Each pixel's level on the colour scale.

    A line becomes a graph: each column is filled up to its bound, and NaN above.
    """
    levels = Scale(plane.problem.threshold).levels(bounds)
    if not plane.is_line:
        return levels
    heights = np.linspace(LEVELS - 1, 0, bounds.shape[1])[:, None]
    return np.where(heights <= levels, levels, np.nan)


def draw_bound_scene(ax: Axes, plane: Plane) -> list[Artist]:
    """The scene over a picture of `shades`, with the scale of the graph if it is one."""
    handles = draw_scene(ax, plane)
    if plane.is_line:
        ax.set_yticks([0, 1], [style.power_of_ten(Scale(plane.problem.threshold).floor), "1"])
    return handles


def add_colour_bar(plane: Plane, *, ax: Axes, cax: Axes | None = None) -> None:
    scale = Scale(plane.problem.threshold)
    colours = ScalarMappable(LogNorm(scale.floor, 1), scale.colours)
    bar = ax.figure.colorbar(colours, ax=ax, cax=cax, extend="min")
    bar.set_label("probability of failure")
    style.mark_decades(bar.ax.yaxis, scale.floor, 1)


def draw_regions(
    ax: Axes, result: Result, plane: Plane, horizon: int | None, bounds: tuple[Array, Array]
) -> None:
    threshold, (lower, upper) = plane.problem.threshold, bounds
    levels = np.where(upper <= threshold, 0.0, np.where(lower > threshold, 2.0, 1.0))
    _draw_image(ax, plane, levels, ListedColormap(list(_REGIONS.values())))
    keys = [Patch(facecolor=c, edgecolor=style.GREY, label=name) for name, c in _REGIONS.items()]
    style.legend_below(ax, [*keys, *draw_scene(ax, plane)])
    ax.set_title(title(f"Threshold {threshold:g}", result, plane, horizon))


def _draw_image(ax: Axes, plane: Plane, levels: Array, colours: ListedColormap) -> None:
    (left, right), (bottom, top) = plane.box
    extent = (left, right, bottom, top)
    norm = Normalize(-0.5, colours.N - 0.5)
    ax.imshow(levels, colours, norm, extent=extent, origin="upper", interpolation="nearest")


def title(subject: str, result: Result, plane: Plane, horizon: int | None) -> str:
    heading = f"{subject}, {steps_text(result.horizon if horizon is None else horizon)}"
    return f"{heading}\nat {plane.fixed}" if 0 < len(plane.fixed) < 50 else heading
