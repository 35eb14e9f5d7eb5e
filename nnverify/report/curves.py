"""Plots that set the bounds beside simulation: by horizon, and as sample trajectories."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.ticker import MaxNLocator
from numpy.typing import ArrayLike

from nnverify.clock import in_time
from nnverify.model.problem import FOREVER
from nnverify.model.result import Interval, Result
from nnverify.model.simulation import (
    CONFIDENCE,
    Simulation,
    failures_by_step,
    simulated_steps,
    trajectories,
)
from nnverify.model.wording import confidence_text, steps_text
from nnverify.report import style
from nnverify.report.planes import plane_of, state_or_focus
from nnverify.report.scale import Scale
from nnverify.report.scene import draw_scene
from smc_engine.arrays import Array, checked_count

MOST_SIMULATED_STEPS = 2_000
_MOST_HORIZONS = 21
_SIMULATION_BUDGET = 100_000  # runs times steps


def shown_horizons(result: Result) -> list[int]:
    """Every horizon from 0, or an even selection; only the last if the result has no other."""
    is_alone = result.bounds and all(bounds.only is not None for bounds in result.bounds)
    return [result.horizon] if is_alone or result.horizon == FOREVER else _up_to(result.horizon)


def _up_to(steps: int) -> list[int]:
    return np.unique(np.linspace(0, steps, _MOST_HORIZONS).round()).astype(int).tolist()


def shown_steps(result: Result) -> int:
    """The step at which the report's simulations end."""
    return min(simulated_steps(result.problem, result.horizon), MOST_SIMULATED_STEPS)


def bounds_at(result: Result, state: Array, horizon: int) -> Interval:
    lower, upper = result.interval([state], horizon)
    return Interval(float(lower[0]), float(upper[0]))


def plot_horizon(
    result: Result,
    ax: Axes | None = None,
    *,
    state: ArrayLike | None = None,
    runs: int | None = None,
    seed: int = 0,
) -> Axes:
    """Plot both bounds at `state` against the horizon, beside runs simulated from it.

    By default it is the worst initial state, and the upper bound is that of the whole initial set.
    """
    start, horizons = state_or_focus(result, state, "state"), shown_horizons(result)
    is_of_set = state is None and result.worst_state is not None
    lower, upper = curves = _curves(result, start, horizons, is_of_set)
    proven = _curves(result.proven, start, horizons, is_of_set) if result.confidence < 1 else curves
    below, above = (
        f"{end} bound" + f" (sampled, {confidence_text(result)})" * bool(differs)
        for end, differs in zip(("lower", "upper"), (curves != proven).any(axis=1), strict=True)
    )
    simulations = _simulate(result, start, runs, seed)
    threshold = result.problem.threshold
    ax = style.axes_or_new(ax)
    floor = _scale_probabilities(ax, threshold, upper, [lower[-1], 1 / simulations[0].runs])
    # Zero has no place on the scale: such values run out below the frame.
    lower, upper = np.maximum(lower, floor / 100), np.maximum(upper, floor / 100)
    places, simulated, suffix = np.array(horizons), np.array(horizons), ""
    if horizons[0] > 0:  # bounds for one horizon stand to the right of the simulation
        simulated = np.array(_up_to(_settled(simulations, result.horizon)))
        places = np.array([1.05, 1.2]) * max(simulated[-1], 1)
        lower, upper, suffix = lower.repeat(2), upper.repeat(2), f", {steps_text(horizons[0])}"
    ax.fill_between(places, lower, upper, color=style.SKY, alpha=0.2, linewidth=0)
    handles: list[Artist] = [
        *ax.plot(places, upper, "v-", color=style.VERMILION, ms=4, label=above + suffix),
        *ax.plot(places, lower, "^-", color=style.BLUE, ms=4, label=below + suffix),
        _draw_simulation(ax, simulated[simulated < len(simulations)], simulations, floor),
        ax.axhline(threshold, color=style.INK, ls="--", lw=1, label=f"threshold {threshold:g}"),
    ]
    ax.set_xlabel("horizon (steps)")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    if suffix:
        ticks = [round(tick) for tick in ax.get_xticks() if 0 <= tick <= simulated[-1]]
        end = "∞" if result.horizon == FOREVER else str(result.horizon)
        ax.set_xticks([*ticks, places.mean()], [*map(str, ticks), end])
    style.legend_below(ax, handles, columns=2)
    return ax


def _curves(result: Result, start: Array, horizons: list[int], is_of_set: bool) -> Array:
    """The lower and the upper bounds (2, horizons). The upper may be of the whole initial set."""
    curves = np.transpose([bounds_at(result, start, k) for k in horizons])
    if is_of_set:
        curves[1] = [b.upper for k in in_time(horizons) if (b := result.initial_bounds(k))]
    return curves


def _settled(simulations: list[Simulation], horizon: int) -> int:
    """The last step worth showing: under an unbounded horizon, soon after the last change."""
    last, changes = len(simulations) - 1, np.flatnonzero(np.diff([s.failures for s in simulations]))
    return min(2 * int(changes[-1]) + 4, last) if horizon == FOREVER and changes.size else last


def _simulate(result: Result, start: Array, runs: int | None, seed: int) -> list[Simulation]:
    steps = shown_steps(result)
    if runs is None:
        runs = int(np.clip(round(_SIMULATION_BUDGET / max(steps, 1), -3), 500, 10_000))
    counts = failures_by_step(result.problem, start, runs, seed, steps)
    return [Simulation(runs, failures) for failures in counts.tolist()]


def _scale_probabilities(ax: Axes, threshold: float, upper: Array, others: list[float]) -> float:
    """Give the vertical axis a logarithmic scale, and return its low end.

    Values far below the threshold are left out, but not the last upper bound.
    """
    least = min(value for value in (threshold, *upper, *others) if value > 0)
    floor = max(least / 3, min(1e-4 * Scale(threshold).floor, (upper[-1] or 1) / 1e3), 1e-304)
    ax.set(yscale="log", ylim=(floor, 1.6), ylabel="probability of failure")
    style.mark_decades(ax.yaxis, floor, 1)
    ax.grid(axis="y", color=style.PALE)
    ax.set_axisbelow(True)
    return floor


def _draw_simulation(ax: Axes, horizons: Array, by_step: list[Simulation], floor: float) -> Artist:
    shown = [by_step[k] for k in horizons]
    low, high = np.maximum(np.transpose([each.interval for each in shown]), floor / 100)
    colours = [style.INK if each.failures else style.GREY for each in shown]
    ax.vlines(horizons, low, high, colors=colours, linewidth=0.8)
    label = f"{shown[0].runs:,} runs, {CONFIDENCE:.0%} interval"
    estimates = [each.probability or np.nan for each in shown]
    return ax.plot(horizons, estimates, "o", color=style.INK, mfc="white", ms=4, label=label)[0]


def plot_trajectories(
    result: Result,
    ax: Axes | None = None,
    *,
    state: ArrayLike | None = None,
    runs: int = 40,
    seed: int = 0,
    axes: Sequence[int] | None = None,
) -> Axes:
    """Draw simulated runs from `state`, by default the worst initial state.

    They are projected on the two `axes`, and the shapes are sliced through the state.
    """
    start = state_or_focus(result, state, "state")
    plane, steps = plane_of(result, axes, start), shown_steps(result)
    count, seed = checked_count(runs, "runs", 1), checked_count(seed, "seed", 0)
    states, failed = trajectories(result.problem, start, count, seed, steps)
    if result.horizon == FOREVER:  # leave out the steps after every run has ended
        steps = int(np.flatnonzero(np.diff(states, axis=1).any(axis=(0, 2))).max(initial=0)) + 1
        states = states[:, : steps + 1]
    ax = style.axes_or_new(ax)
    handles, paths = draw_scene(ax, plane), states[..., list(plane.axes)]
    if plane.is_line:  # time runs up the strip
        paths = np.dstack([paths, np.tile(np.linspace(0, 1, steps + 1), (count, 1))])
        ax.set(ylabel="step", yticks=[0, 1], yticklabels=["0", str(steps)])
    groups = [("pass", paths[~failed], style.BLUE), ("fail", paths[failed], style.VERMILION)]
    for outcome, group, colour in groups:
        lines = LineCollection(list(group), colors=colour, linewidths=0.8, alpha=0.5, zorder=4)
        ax.add_collection(lines, autolim=False)
        marker, label = "." if outcome == "pass" else "x", f"{len(group)} of {count} {outcome}"
        handles += ax.plot(*group[:, -1].T, marker, color=colour, ms=5, label=label, zorder=5)
    handles += ax.plot(*paths[0, :1].T, "*", c=style.ORANGE, mec=style.INK, ms=11, zorder=6)
    handles[-1].set_label("start")
    style.legend_below(ax, handles)
    return ax
