"""Renders the report's pictures.

matplotlib draws each figure once. The slider's frames are bare pixels, which the page lays under
a copy of the map with its colours left out.
"""

from __future__ import annotations

import io
from dataclasses import dataclass

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from PIL import Image

from nnverify.model.result import Result
from nnverify.report import maps, style
from nnverify.report.curves import plot_horizon, plot_trajectories, shown_horizons
from nnverify.report.planes import Plane, chosen_planes
from smc_engine.arrays import Array

_DPI = 150
_SLICE_PIXELS = 160  # where there are several slices to fill
_LOOK = {
    "font.size": 9.5,
    "axes.edgecolor": style.INK,
    "axes.labelcolor": style.INK,
    "axes.linewidth": 0.8,
    "axes.titlesize": 10.5,
    "axes.titley": 1.0,  # a fixed place spares matplotlib a search for one
    "text.color": style.INK,
    "xtick.color": style.INK,
    "ytick.color": style.INK,
}


@dataclass(frozen=True)
class Slice:
    """The pictures of one plane, as PNG files."""

    plane: Plane
    bounds: bytes  # both bounds at the last horizon
    overlay: bytes  # the same, transparent where the colours go
    windows: list[tuple[float, ...]]  # left, top, width and height of each map, as shares
    frames: list[tuple[bytes, bytes]]  # upper and lower, for each of the horizons shown
    regions: bytes


@dataclass(frozen=True)
class Figures:
    slices: list[Slice]
    horizon: bytes
    trajectories: bytes


def render(result: Result) -> Figures:
    """Draw everything, the same whatever style the user has set."""
    with matplotlib.rc_context():
        matplotlib.rcdefaults()
        matplotlib.rcParams.update(_LOOK)  # type: ignore[arg-type]
        planes = chosen_planes(result)
        pixels = maps.PIXELS if len(planes) == 1 else _SLICE_PIXELS
        return Figures(
            [_slice(result, plane, pixels) for plane in planes],
            _png(_drawn(plot_horizon(result, _panel(height=4.0, width=8.6, left=0.1)))),
            _png(_drawn(plot_trajectories(result, _panel()))),
        )


def _slice(result: Result, plane: Plane, pixels: int) -> Slice:
    frames = []
    for horizon in shown_horizons(result):
        lower, upper = maps.sample(result, plane, horizon, pixels)
        frames.append((_frame(plane, upper), _frame(plane, lower)))
    overlay, windows = _overlay(plane)
    picture = Image.new("RGBA", overlay.size, "white")
    for frame, window in zip(frames[-1], windows, strict=True):
        left, top, width, height = np.rint(np.multiply(window, overlay.size * 2)).astype(int).tolist()
        colours = Image.open(io.BytesIO(frame)).resize((width, height), Image.Resampling.NEAREST)
        picture.paste(colours, (left, top))
    picture.alpha_composite(overlay)
    ax = _panel()
    maps.draw_regions(ax, plane, lower, upper)
    return Slice(plane, _png(picture), _png(overlay), windows, frames, _png(_drawn(ax)))


def _overlay(plane: Plane) -> tuple[Image.Image, list[tuple[float, ...]]]:
    figure = Figure((9.6, 4.9), _DPI, facecolor="none")
    panels = [figure.add_axes((left, 0.19, 0.38, 0.745), facecolor="none") for left in (0.065, 0.51)]
    for ax, title in zip(panels, ("Upper bound", "Lower bound"), strict=True):
        handles = maps.draw_bound_scene(ax, plane)
        ax.set_title(title)
    style.legend_below(panels[0], handles)
    maps.add_colour_bar(plane, ax=panels[1], cax=figure.add_axes((0.912, 0.19, 0.016, 0.745)))
    image = _drawn(panels[0])
    boxes = [ax.get_position() for ax in panels]
    return image, [(box.x0, 1 - box.y1, box.width, box.height) for box in boxes]


def _panel(width: float = 4.9, height: float = 5.2, left: float = 0.14) -> Axes:
    """Axes with fixed margins, which cost less than a layout engine. Sizes are in inches."""
    bottom = 1.05 / height
    return Figure((width, height), _DPI).add_axes((left, bottom, 0.96 - left, 0.975 - bottom))


def _drawn(ax: Axes) -> Image.Image:
    assert isinstance(ax.figure, Figure)
    canvas = FigureCanvasAgg(ax.figure)
    canvas.draw()
    return Image.fromarray(np.asarray(canvas.buffer_rgba()))


def _frame(plane: Plane, bounds: Array) -> bytes:
    """The map's colours as a palette image, whose last entry is the white above a graph."""
    shades = maps.shades(plane, bounds)
    image = Image.fromarray(np.where(np.isnan(shades), 255, np.rint(shades * 254)).astype(np.uint8))
    colours = matplotlib.colormaps[style.COLOUR_MAP](np.linspace(0, 1, 255), bytes=True)
    image.putpalette(colours[:, :3].tobytes() + b"\xff\xff\xff")
    return _png(image)


def _png(image: Image.Image) -> bytes:
    buffer = io.BytesIO()
    image.save(buffer, "png", compress_level=3)
    return buffer.getvalue()
