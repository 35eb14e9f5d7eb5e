"""Chooses the lines of a grid: on the walls, and densest where the error indicators are large."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np
from numpy.typing import ArrayLike

from nnverify.clock import in_time
from nnverify.model.grid import Grid
from nnverify.model.problem import Problem
from nnverify.step.frame import Frame
from smc_engine.arrays import Array

ORDER = 1.5  # the gap falls about as this power of the cells' width: 2 if smooth, 1 at a jump
GROWTH_FOR_A_VERDICT = 4.0  # the next grid may well decide it, so a long stride is wasted

_STEERED_SHARE = 0.8  # of the lines; the others stay as they were, lest the indicators mislead
_BINS = 48  # on an axis, in which the visits of simulated runs are counted
_SLIVER = 1e-5  # of the widest interval: a narrower one is not split
# Of an axis's length, and of its largest coordinate: too thin to matter, and wider than rounding.
_GUARD, _LEAST_GUARD = 1e-9, 1e-12


def wall_lines(problem: Problem, frame: Frame) -> list[Array]:
    """Return, for each axis, where grid lines keep axis-parallel walls from cutting cells."""
    regions = (problem.domain, *problem.obstacles, *problem.goals)
    parts = [part for region in in_time(regions) for part in region.parts]
    normals = np.vstack([part.A for part in parts]) @ np.linalg.inv(frame.transform)
    offsets = np.concatenate([part.b for part in parts])
    weights = np.abs(normals) * np.ptp(frame.extent, axis=1)
    lines = []
    for d, (low, high) in enumerate(frame.extent):
        parallel = weights[:, d] > (1 - 1e-12) * weights.sum(axis=1)
        walls = np.append(offsets[parallel] / normals[parallel, d], [low, high])
        inexact = np.append(np.abs(normals[parallel, d]) != 1, [False, False])
        # Where touching a wall counts as meeting it, a sliver of a cell takes that loss.
        guarded = inexact | frame.noiseless[d] | (frame.slack[d] > 0)
        guard = 2 * frame.slack[d] + max(_GUARD * (high - low), _LEAST_GUARD * max(-low, high))
        found = np.concatenate([walls[~guarded], walls[guarded] - guard, walls[guarded] + guard])
        lines.append(np.unique(found[(low < found) & (found < high)]))
    return lines


def grid_along(frame: Frame, lines: Sequence[Array], cells: float, states: ArrayLike = ()) -> Grid:
    """Return a grid of about so many `cells`, even but where `states` (N, n) gather.

    Runs linger where they are slow, and there a cell that is wider than a step seems to hold them
    for ever. But a wide cell anywhere near their way spreads them, so half the lines stay even.
    """
    count, edges = max(int(cells ** (1 / len(lines)) + 1e-9), 1), []
    points = frame.transform @ np.reshape(states, (-1, len(lines))).T
    for ends, walls, places in zip(frame.extent, lines, points, strict=True):
        visits, bins = np.histogram(places, np.unique(np.linspace(ends[0], ends[1], _BINS + 1)))
        needs = np.sqrt(_widened(_widened(visits.astype(float))))
        shares = needs / max(needs.sum(), 1) + 1 / _BINS
        edges.append(_place(bins, shares / shares.sum(), walls, count))
    return frame.grid(lines=edges)


def next_grid(
    grid: Grid, lines: Sequence[Array], errors: Sequence[Array], trust: float, growth: float
) -> Grid:
    """Return a grid of about `growth` times the cells that should make the `errors` least.

    Splitting an interval in k divides its error by k^ORDER, so at best k is proportional to the
    error's power 1 / (ORDER + 1). With a `trust` of 0 and not 1, the errors are ignored.
    """
    scale = max(*(losses.max() for losses in errors), 1e-300)
    needs = [_widened(losses / scale + 1e-30) ** (1 / (ORDER + 1)) for losses in errors]
    totals = np.array([need.sum() for need in needs]) ** (trust * (ORDER + 1) / ORDER)
    counts = grid.shape * _shared_growth(np.log(totals / grid.shape), growth)
    edges, steered = [], _STEERED_SHARE * trust
    for old, need, walls, count in zip(grid.edges, needs, lines, counts, strict=True):
        shares = steered * need / need.sum() + (1 - steered) / len(need)
        shares *= np.diff(old) > _SLIVER * np.diff(old).max()
        edges.append(_place(old, shares / shares.sum(), walls, round(count)))
    return Grid(grid.transform, grid.slack, tuple(edges))


def _widened(losses: Array) -> Array:
    """What causes a loss moves a little when the grid changes: let the neighbours share in it."""
    return np.maximum(losses, np.convolve(losses, [0.25, 0.5, 0.25])[1:-1])


def _shared_growth(wishes: Array, growth: float) -> Array:
    """Return a factor for each axis, of product `growth`, with logarithms close to `wishes` + c."""
    total = np.log(growth)
    # Every axis grows somewhat, since the indicators of a coarse grid can miss one.
    least = 0.25 * total / len(wishes)
    low, high = -wishes.max() - total, total - wishes.min()
    for _ in range(60):
        shift = (low + high) / 2
        low, high = (
            (low, shift) if np.maximum(wishes + shift, least).sum() > total else (shift, high)
        )
    return np.exp(np.maximum(wishes + low, least))


def _place(edges: Array, shares: Array, walls: Array, count: int) -> Array:
    """Return about `count` intervals, spread by `shares` over those of `edges`, cut at `walls`."""
    if len(walls) > count:
        walls = walls[np.linspace(0, len(walls) - 1, count // 2).round().astype(int)]
    levels = np.append(0.0, np.cumsum(shares)) * max(count - len(walls) / 2, 1)
    fixed = np.concatenate([edges[:1], walls, edges[-1:]])
    marks = np.interp(fixed, edges, levels)
    between = [
        np.linspace(low, high, max(round(high - low), 1), endpoint=False)[1:]
        for low, high in pairwise(marks)
    ]
    inner = np.interp(np.concatenate(between), levels, edges)
    return np.unique(np.concatenate([fixed, inner]))
