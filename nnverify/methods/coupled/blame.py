"""Traces the gap that matters forward, to the intervals of each axis that cause it.

Nothing here bears on soundness: it only chooses the next grid.
"""

import numpy as np

from nnverify.methods.coupled.abstraction import Abstraction
from nnverify.methods.coupled.averaging import spread
from nnverify.methods.coupled.lattice import lay_lattice
from nnverify.methods.coupled.quality import Quality
from nnverify.methods.coupled.sweep import Side, blocks_of, on_threads, sides_of
from nnverify.methods.coupled.targets import fill_targets
from nnverify.model.grid import along
from nnverify.model.grid_bounds import GridBounds
from smc_engine.arrays import Array

_INSPECTIONS = 4  # horizons at which the cells' losses are measured
_MOST_STEPS = 64  # by then the runs have spread to where they stay
_TINY = 1e-300


def blame(
    model: Abstraction, bounds: GridBounds, quality: Quality, tolerance: float
) -> list[Array]:
    """Return, for each axis, how much of the gap each of its intervals is to blame for."""
    horizon, sides = model.job.settings.horizon, sides_of(bounds, model.classes)
    visits = _visits(model, _stakes(model, bounds, quality, tolerance))
    tasks = [(model, side, horizon - time, weights) for time, weights in visits for side in sides]
    losses = on_threads(model.job, _losses, tasks)
    return [np.sum(axis, axis=0) for axis in zip(*losses, strict=True)]


def _stakes(model: Abstraction, bounds: GridBounds, quality: Quality, tolerance: float) -> Array:
    """Return what a unit of gap at the full horizon costs in each cell, flattened."""
    grid, problem = model.grid, model.job.problem
    cells, corner = np.arange(grid.size), np.ones((grid.size, grid.dimension))
    horizon, live = model.job.settings.horizon, model.classes.live.ravel()
    upper = bounds.upper.values(
        horizon, cells, bounds.upper.peaks(horizon, cells, -corner, corner), 1
    )
    lower = bounds.lower.values(
        horizon, cells, bounds.lower.peaks(horizon, cells, corner, -corner), -1
    )
    volumes = np.ones(grid.shape)
    for d, edges in enumerate(grid.edges):
        volumes *= along(np.diff(edges) / np.ptp(edges), d, grid.dimension)
    volumes, ranges = volumes.ravel() * live, np.maximum(upper - lower, _TINY)
    undecided = (lower <= problem.threshold) & (upper > problem.threshold)
    # A gap g leaves a share g / range of a cell that straddles the threshold undecided.
    stakes = (
        _normalised(volumes)
        + undecided * _normalised(volumes * (lower <= problem.threshold)) / ranges
    )
    if problem.initial is not None:
        initial = np.zeros(grid.size, dtype=bool)
        for part in problem.initial.parts:
            initial[grid.cells_meeting(part, np.ones(grid.dimension, dtype=bool))] = True
        initial &= live
        # Only a cell that may hold the worst state counts.
        initial &= upper >= lower[initial].max(initial=0.0)
        urgency = max(quality.gap, quality.undecided)
        if quality.verdict_open:
            initial &= undecided
            urgency *= 3 * max(1.0, tolerance / max(urgency, _TINY)) ** 2
        else:
            urgency *= 0.3
        stakes += min(urgency, 1e6) * _normalised(initial * upper) / np.maximum(ranges, 1e-100)
    return _normalised(stakes)


def _normalised(weights: Array) -> Array:
    return weights / max(weights.sum(), _TINY)


def _visits(model: Abstraction, weights: Array) -> list[tuple[int, Array]]:
    """Follow runs that start by `weights`. Return a few times, each with the visits around it."""
    grid, images, horizon = model.grid, model.images, model.job.settings.horizon
    std = np.sqrt(np.mean(model.frame.deviations**2, axis=0))
    lattice = lay_lattice(grid, std, model.hull, max(grid.size, 2**12), tail=1.0)
    blocks = blocks_of(model.job, lattice)
    centres = images.centres.T
    nearest = [
        np.searchsorted((a.nodes[1:] + a.nodes[:-1]) / 2, c)
        for a, c in zip(lattice.axes, centres, strict=True)
    ]
    nodes = np.ravel_multi_index(nearest, lattice.shape)
    ends = np.array([axis.nodes[[0, -1]] for axis in lattice.axes])
    stays = ((centres >= ends[:, :1]) & (centres <= ends[:, 1:])).all(axis=0)
    shares = stays / np.bincount(images.cells, minlength=grid.size)[images.cells]
    steps = min(horizon, _MOST_STEPS)
    starts = np.unique(np.geomspace(1, steps + 1, _INSPECTIONS + 1).round().astype(int) - 1)
    visits = []
    for start, stop in zip(starts[:-1], starts[1:], strict=True):
        total = np.zeros(grid.size)
        for _ in range(start, stop):
            total += weights
            [weights] = on_threads(
                model.job,
                spread,
                [
                    (
                        np.bincount(nodes, weights[images.cells] * shares, lattice.size),
                        blocks,
                        grid.shape,
                    )
                ],
            )
        visits.append(((start + stop) // 2, total))
    # The last arrivals stand for all later ones.
    visits[-1][1][:] += weights * (1 + horizon - steps)
    return visits


def _losses(model: Abstraction, side: Side, steps: int, visits: Array) -> list[Array]:
    """Weigh by `visits` what the affine bounds lose along each axis: their jumps and their bends."""
    grid, n = model.grid, model.grid.dimension
    above, below = np.empty((2, 1 + n, grid.size))
    fill_targets(
        side.planes[steps], side.flipped[steps], side.roles, 0.0, 0, grid.size, above, below
    )
    # Near 1, only the bound on 1 - Q keeps the digits that tell cells apart.
    large = (above[0] > 0.5).reshape(grid.shape)
    value, *slopes = np.where(large.ravel(), -below, above).reshape(1 + n, *grid.shape)
    visits, live = visits.reshape(grid.shape), model.classes.live
    losses = []
    for d, slope in enumerate(slopes):
        left, right = (
            tuple(s if j == d else slice(None) for j in range(n))
            for s in (slice(-1), slice(1, None))
        )
        widths = along(np.diff(grid.edges[d]), d, n)
        gradient = slope / widths
        step = value[left] + slope[left] - value[right] + slope[right]
        jump = np.abs(step + (large[left].astype(float) - large[right]))
        jump += (
            np.abs(gradient[left] - gradient[right]) * np.minimum(widths[left], widths[right]) / 2
        )
        jump *= live[left] & live[right]
        others = tuple(j for j in range(n) if j != d)
        loss = np.zeros(grid.shape[d])
        loss[:-1] += (jump * visits[left]).sum(axis=others)
        loss[1:] += (jump * visits[right]).sum(axis=others)
        losses.append(loss)
    return losses
