"""Each state against time: the spread of simulated runs, the followed sets, and a failing run."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator

from nnverify.model.limits import MAX_MAGNITUDE
from nnverify.model.problem import Problem
from nnverify.model.simulation import steps_of_runs
from nnverify.report import style
from nnverify.report.hulls import Hulls
from smc_engine.arrays import Array

RUNS, MOST_STATES = 400, 24
_QUANTILES = (0, 0.05, 0.5, 0.95, 1)
_COLUMNS, _ROWS = 120, 200  # of the picture of the shapes
_NEAR = 2.0  # an edge within so many heights of the runs is brought into view
UNSAFE, GOAL, ALL_RUNS, MOST_RUNS = "#c9d0d8", "#c4eadb", "#cfe8f8", "#8cc8ee"
SETS = "#faeccc"  # a fifth of ORANGE, through which the hazards show


@dataclass(frozen=True)
class Timeline:
    axes: list[int]  # the states that are shown
    spread: Array  # (steps + 1, quantiles, n), of the runs that get so far
    failing: Array | None  # (k + 1, n)
    views: Array  # (axes, 2)
    shapes: Array  # (axes, rows, columns): 0 where free, 1 in a goal and 2 where unsafe
    hulls: Hulls | None


def timeline(
    problem: Problem, start: Array, steps: int, failing: Array | None, hulls: Hulls | None = None
) -> Timeline:
    random, rows, going = np.random.default_rng(0), [], np.ones(RUNS, dtype=bool)
    for now in steps_of_runs(problem, np.tile(start, (RUNS, 1)), steps, random):
        ranked = np.sort(now.states[going].clip(-MAX_MAGNITUDE, MAX_MAGNITUDE), axis=0)
        rows.append(ranked[np.rint(np.multiply(_QUANTILES, len(ranked) - 1)).astype(int)])
        if not (going := now.running).any():
            break
    spread = np.array(rows)
    if failing is not None:
        failing = failing[: steps + 1].clip(-MAX_MAGNITUDE, MAX_MAGNITUDE)
    seen = np.vstack([*spread, spread[0] if failing is None else failing])
    length = max(len(spread), 0 if failing is None else len(failing))
    if hulls is not None:  # sets that blow up must not squeeze the runs out of sight
        hulls = hulls._replace(boxes=hulls.boxes[:length])
        reach = _NEAR * np.maximum(np.ptp(seen, axis=0), np.ptp(hulls.boxes[0], axis=1))
        ends = np.array(
            [np.nanmin(hulls.boxes[..., 0], axis=0), np.nanmax(hulls.boxes[..., 1], axis=0)]
        )
        seen = np.vstack([seen, ends.clip(seen.min(axis=0) - reach, seen.max(axis=0) + reach)])
    watched = set().union(*(r.constrained_axes for r in (problem.domain, *problem.obstacles)))
    axes = sorted(sorted(range(len(start)), key=lambda axis: axis not in watched)[:MOST_STATES])
    views = np.array([_view(problem, axis, seen[:, axis]) for axis in axes])
    columns = np.linspace(0, length - 1, min(length, _COLUMNS)).round().astype(int).tolist()
    shapes = [_shapes(problem, spread[min(k, len(spread) - 1), 2], axes, views, k) for k in columns]
    return Timeline(axes, spread, failing, views, np.stack(shapes, axis=2), hulls)


def _view(problem: Problem, axis: int, values: Array) -> tuple[float, float]:
    low, high = values.min(), values.max()
    height = max(high - low, 1e-9 * abs(high)) if high > low else max(abs(high), 1.0)
    walls = [r for r in problem.obstacles if r.constrained_axes == {axis}]
    edges = np.ravel([region.bounds[axis] for region in (problem.domain, *walls)])
    below = edges[(low - _NEAR * height <= edges) & (edges <= low)]
    above = edges[(high <= edges) & (edges <= high + _NEAR * height)]
    low, high = max(below, default=low), min(above, default=high)
    margin = 0.1 * max(high - low, height)
    return low - margin, high + margin


def _shapes(problem: Problem, median: Array, axes: list[int], views: Array, step: int) -> Array:
    """Classify the states (axes, rows) that differ from `median` on one axis."""
    states = np.tile(median, (len(axes), _ROWS, 1))
    heights = views[:, :1] + np.diff(views) * (np.arange(_ROWS) + 0.5) / _ROWS
    states[np.arange(len(axes)), :, axes] = heights
    points = states.reshape(-1, len(median))
    kinds = 2.0 * problem.is_unsafe(points, step) + problem.is_goal(points, step)
    return kinds.reshape(len(axes), _ROWS)


def draw_state(ax: Axes, problem: Problem, line: Timeline, index: int) -> None:
    """Draw the state `line.axes[index]`."""
    axis, steps = line.axes[index], np.arange(len(line.spread))
    least, low, median, high, most = line.spread[:, :, axis].T
    last = max(len(steps), 0 if line.failing is None else len(line.failing)) - 1
    ax.imshow(
        line.shapes[index],
        ListedColormap(["white", GOAL, UNSAFE]),
        vmin=0,
        vmax=2,
        extent=(-0.5, last + 0.5, line.views[index, 0], line.views[index, 1]),
        origin="lower",
        aspect="auto",
        interpolation="nearest",
    )
    if line.hulls is not None:
        height = np.ptp(line.views[index])
        ends = line.hulls.boxes[:, axis].clip(*line.views[index] + [-height, height]).T
        ax.fill_between(np.arange(ends.shape[1]), *ends, color=style.ORANGE, alpha=0.2, linewidth=0)
        ax.plot(ends.T, color=style.ORANGE, lw=0.7)
    ax.fill_between(steps, least, most, color=ALL_RUNS, alpha=0.8, linewidth=0)
    ax.fill_between(steps, low, high, color=MOST_RUNS, linewidth=0)
    ax.plot(steps, median, color=style.BLUE, lw=1.3, marker="o", ms=3, markevery=[0])
    if line.failing is not None:
        ax.plot(line.failing[:, axis], "x-", color=style.VERMILION, lw=1.3, markevery=[-1])
    ax.set(xlim=(-0.5, last + 0.5), ylim=line.views[index], xlabel="step")
    ax.set_title(style.axis_name(problem, axis), loc="center", fontweight="bold")
    ax.xaxis.set_major_locator(MaxNLocator(5, integer=True, min_n_ticks=1, steps=[1, 2, 5, 10]))
    ax.yaxis.set_major_locator(MaxNLocator(4, steps=[1, 2, 5, 10]))


def keys(line: Timeline) -> list[tuple[str, str, bool]]:
    """The legend: each label, its colour, and whether it is a line."""
    found = [("median", style.BLUE, True), ("90% of the runs", MOST_RUNS, False)]
    found.append((f"all {RUNS} runs", ALL_RUNS, False))
    found += [("followed sets", SETS, False)] * (line.hulls is not None)
    found += [("likeliest failing run", style.VERMILION, True)] * (line.failing is not None)
    shapes = [("unsafe", UNSAFE, 2), ("goal", GOAL, 1)]
    return found + [(name, c, False) for name, c, kind in shapes if (line.shapes == kind).any()]


def draw_keys(ax: Axes, line: Timeline) -> None:
    handles: list[Artist] = [
        Line2D([], [], color=colour, label=label) if is_line else Patch(color=colour, label=label)
        for label, colour, is_line in keys(line)
    ]
    ax.set_axis_off()
    ax.legend(handles=handles, loc="center", frameon=False)
