"""Renders the report's pictures.

matplotlib draws each figure once. The slider's frames are bare pixels, which the page lays under
a copy of the map with its colours left out.
"""

from __future__ import annotations

import io
import time
import warnings
from dataclasses import dataclass
from typing import cast

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from PIL import Image

from nnverify import clock
from nnverify.estimation import Estimate
from nnverify.model.result import Result
from nnverify.report import maps, style
from nnverify.report.curves import plot_horizon, plot_trajectories, shown_horizons, shown_steps
from nnverify.report.hulls import hulls_of
from nnverify.report.planes import Plane, chosen_planes, focus
from nnverify.report.scale import LEVELS, Scale
from nnverify.report.timeline import Timeline, draw_keys, draw_state, timeline
from smc_engine.arrays import Array

Window = tuple[float, float, float, float]  # left, top, width and height, as shares of a picture

_DPI = 150
_SLICE_PIXELS = 160  # where there are several slices to fill
_PROBE_PIXELS, _LOOKUP_SECONDS = 40, 2.0
_HURRIED_SECONDS = 0.2  # for the look-ups, once the time limit has passed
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
    windows: list[Window]  # where each bound's colours go
    frames: list[tuple[bytes, bytes]]  # upper and lower, for each of the horizons shown
    regions: bytes


@dataclass(frozen=True)
class Figures:
    slices: list[Slice]
    horizon: bytes
    trajectories: bytes
    timeline: Timeline
    states: list[bytes]  # one for each of its axes
    all_states: bytes  # the same on one sheet, with a legend


def render(result: Result, estimate: Estimate | None) -> Figures:
    """Draw everything, the same whatever style the user has set."""
    with matplotlib.rc_context(), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # the page spells the name out too
        matplotlib.rcdefaults()
        matplotlib.rcParams.update(_LOOK)  # type: ignore[arg-type]
        clock.check()
        planes = chosen_planes(result)
        start, failing = (
            (focus(result), None) if estimate is None else (estimate.state, estimate.run)
        )
        steps = shown_steps(result)
        line = timeline(result.problem, start, steps, failing, hulls_of(result, start, steps))
        tiles = _tiles(result, line)
        return Figures(
            [_slice(result, plane, len(planes)) for plane in planes],
            _png(_drawn(plot_horizon(result, _panel((8.6, 4.0), top=0.1)))),
            _png(_drawn(plot_trajectories(result, _panel()))),
            line,
            [_png(tile) for tile in tiles[:-1]],
            _png(_sheet(tiles)),
        )


def _tiles(result: Result, line: Timeline) -> list[Image.Image]:
    """A picture of each state against time, and last the legend."""
    size = (3.3, 2.3) if len(line.axes) > 2 else (4.9, 2.9)
    panels = [_panel(size, top=0.32, bottom=0.48) for _ in range(len(line.axes) + 1)]
    for index, ax in enumerate(panels[:-1]):
        draw_state(ax, result.problem, line, index)
    draw_keys(panels[-1], line)
    return [_drawn(ax).convert("RGB") for ax in panels]


def _sheet(tiles: list[Image.Image], columns: int = 3) -> Image.Image:
    (width, height), rows = tiles[0].size, -(-len(tiles) // columns)
    sheet = Image.new("RGB", (width * min(columns, len(tiles)), height * rows), "white")
    for index, tile in enumerate(tiles):
        sheet.paste(tile, (index % columns * width, index // columns * height))
    return sheet


def _resolutions(result: Result, plane: Plane, slices: int) -> list[int]:
    """Pixels an axis for each horizon shown: fewer if the bounds are slow to look up."""
    most, frames = maps.PIXELS if slices == 1 else _SLICE_PIXELS, len(shown_horizons(result))
    if plane.is_line:
        return [most] * frames
    started = time.thread_time()
    maps.sample(result, plane, None, _PROBE_PIXELS)
    each = max(time.thread_time() - started, 1e-6) / _PROBE_PIXELS**2
    seconds = np.clip(clock.seconds_left() / 2, _HURRIED_SECONDS, _LOOKUP_SECONDS)
    affordable = seconds / (slices * each)
    early, last = (int(np.clip((affordable / k) ** 0.5, _PROBE_PIXELS, most)) for k in (frames, 2))
    return [early] * (frames - 1) + [last]


def _slice(result: Result, plane: Plane, slices: int) -> Slice:
    frames = []
    sizes = _resolutions(result, plane, slices)
    for horizon, pixels in clock.in_time(zip(shown_horizons(result), sizes, strict=True)):
        lower, upper = maps.sample(result, plane, horizon, pixels)
        frames.append((_frame(plane, upper), _frame(plane, lower)))
    regions, panels = _panel(), _map_panels(plane)
    maps.draw_regions(regions, result, plane, None, (lower, upper))
    overlay = _drawn(panels[0])
    boxes = [ax.get_position() for ax in panels]
    windows = [(box.x0, 1 - box.y1, box.width, box.height) for box in boxes]
    # The file needs the caption that on the page the slider gives.
    caption = _captioned(
        panels[0], maps.title(f"Threshold {result.problem.threshold:g}", result, plane, None)
    )
    picture = _underlaid(caption, frames[-1], windows)
    return Slice(plane, _png(picture), _png(overlay), windows, frames, _png(_drawn(regions)))


def _map_panels(plane: Plane) -> list[Axes]:
    """A transparent figure with a scene for each bound, and the colour bar."""
    figure = Figure((9.6, 4.7), _DPI, facecolor="none")
    panels = [
        figure.add_axes((left, 0.16, 0.38, 0.775), facecolor="none") for left in (0.075, 0.51)
    ]
    for ax, title in zip(panels, ("Upper bound", "Lower bound"), strict=True):
        handles = maps.draw_bound_scene(ax, plane)
        ax.set_title(title)
    panels[1].set_ylabel("")
    style.legend_below(panels[0], handles)
    maps.add_colour_bar(plane, ax=panels[1], cax=figure.add_axes((0.912, 0.16, 0.016, 0.775)))
    return panels


def _captioned(ax: Axes, caption: str) -> Image.Image:
    """Add a caption to a figure that is drawn already, without drawing the rest again."""
    ax.draw_artist(ax.figure.text(0.7, 0.04, caption, ha="center", va="center"))
    return _pixels(ax)


def _underlaid(
    overlay: Image.Image, frames: tuple[bytes, bytes], windows: list[Window]
) -> Image.Image:
    picture = Image.new("RGBA", overlay.size, "white")
    for frame, window in zip(frames, windows, strict=True):
        left, top, *size = np.rint(np.multiply(window, overlay.size * 2)).astype(int).tolist()
        colours = Image.open(io.BytesIO(frame)).resize(size, Image.Resampling.NEAREST)
        picture.paste(colours, (left, top))
    return Image.alpha_composite(picture, overlay).convert("RGB")


def _panel(size: tuple[float, float] = (4.9, 5.5), top: float = 0.42, bottom: float = 1.0) -> Axes:
    """Axes with fixed margins in inches, which cost less than a layout engine."""
    figure, (width, height) = Figure(size, _DPI), size
    figure.subplots_adjust(0.7 / width, bottom / height, 1 - 0.2 / width, 1 - top / height)
    return figure.add_subplot()


def _drawn(ax: Axes) -> Image.Image:
    clock.check()
    FigureCanvasAgg(cast(Figure, ax.figure)).draw()
    return _pixels(ax)


def _pixels(ax: Axes) -> Image.Image:
    return Image.fromarray(np.array(cast(FigureCanvasAgg, ax.figure.canvas).buffer_rgba()))


def _frame(plane: Plane, bounds: Array) -> bytes:
    """The map's colours as a palette image, whose last entry is the white above a graph."""
    image = Image.fromarray(np.nan_to_num(maps.shades(plane, bounds), nan=LEVELS).astype(np.uint8))
    colours = Scale(plane.problem.threshold).colours(np.arange(LEVELS), bytes=True)
    image.putpalette(colours[:, :3].tobytes() + b"\xff\xff\xff")
    return _png(image)


def _png(image: Image.Image) -> bytes:
    buffer = io.BytesIO()
    image.save(buffer, "png", compress_level=2)
    return buffer.getvalue()
