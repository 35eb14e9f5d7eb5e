"""Goal-oriented error indicators: how much each interval of an axis adds to the gap that matters.

Nothing here bears on soundness: it only chooses the next grid.
"""

from collections.abc import Iterator

import numpy as np

from nnverify.checker.grid.abstraction import Abstraction
from nnverify.checker.grid.averaging import spread
from nnverify.checker.grid.backup import Side, blocks_of, on_threads
from nnverify.checker.grid.lattice import BAND, lay_lattice
from nnverify.checker.grid.sweep import sides_of
from nnverify.checker.grid.targets import fill_targets
from nnverify.methods.coupled.quality import Quality
from nnverify.model.grid import along
from nnverify.model.grid_bounds import GridBounds
from nnverify.model.problem import FOREVER
from smc_engine.arrays import Array

_EVERY_STEP = 10  # after so many steps the losses are measured ever more rarely
_TINY = 1e-300
_FOR_EVER = 60  # steps for which runs are followed under an unbounded horizon


def error_indicators(
    model: Abstraction, bounds: GridBounds, quality: Quality, tolerance: float
) -> list[Array]:
    """Return, for each axis, how much of the gap each of its intervals causes.

    With an infinite `tolerance`, only the initial set matters.
    """
    lower, upper = _ranges(model, bounds)
    aims = []
    if max(quality.gap, quality.undecided) > tolerance:
        aims.append(_weights_of_tolerance(model, lower, upper))
    if quality.verdict_open or not aims:
        aims.append(_weights_of_verdict(model, lower, upper))
    sides, last = sides_of(bounds, model.classes), len(bounds.upper.complement) - 1
    total = np.zeros(sum(model.grid.shape))
    for weights in aims:
        losses = np.zeros_like(total)
        for time, visits, _ in _visits(model, _normalised(weights)):
            tasks = [(model, side, max(last - time, 0), visits) for side in sides]
            losses += sum(on_threads(model.checker.workers, _losses, tasks))
        total += _normalised(losses)
    return np.split(total, np.cumsum(model.grid.shape[:-1]))


def mean_gap(model: Abstraction, bounds: GridBounds) -> float:
    """Return the mean gap of the cells that have an image."""
    lower, upper = _ranges(model, bounds)
    return float((upper - lower)[model.imaged].sum() / max(model.imaged.sum(), 1))


def exit_probability(model: Abstraction, bounds: GridBounds) -> float:
    """Estimate how many runs from the worst initial cells leave the grid by an open side."""
    weights = _normalised(_weights_of_verdict(model, *_ranges(model, bounds)))
    return sum(strayed for _, _, strayed in _visits(model, weights))


def _ranges(model: Abstraction, bounds: GridBounds) -> tuple[Array, Array]:
    """Return the least lower and the greatest upper bound on each cell, at the full horizon."""
    grid, horizon = model.grid, -1
    cells, corner = np.arange(grid.size), np.ones((grid.size, grid.dimension))
    lower, upper = (
        planes.values(horizon, cells, side * planes.peaks(horizon, cells, -corner, corner), side)
        for planes, side in ((bounds.lower, -1.0), (bounds.upper, 1.0))
    )
    return lower, upper


def _weights_of_tolerance(model: Abstraction, lower: Array, upper: Array) -> Array:
    """Return what a gap in each cell adds to the mean gap and to the undecided share."""
    grid, threshold = model.grid, model.checker.problem.threshold
    volumes = model.classes.live.astype(float)
    for d, edges in enumerate(grid.edges):
        volumes *= along(np.diff(edges) / np.ptp(edges), d, grid.dimension)
    # A gap g leaves about g / (upper - lower) of a cell that straddles the threshold undecided.
    hopeful = _normalised(volumes.ravel() * (lower <= threshold))
    straddling = hopeful * (upper > threshold) / np.maximum(upper - lower, 1e-50)
    return _normalised(volumes.ravel()) + straddling


def _weights_of_verdict(model: Abstraction, lower: Array, upper: Array) -> Array:
    """Weigh the initial cells that keep the verdict open, the worst most."""
    grid, problem = model.grid, model.checker.problem
    initial = np.zeros(grid.size, dtype=bool)
    initial[model.initial_cells] = True
    initial &= model.classes.live.ravel()
    excess = initial * np.maximum(upper - problem.threshold, 0.0)
    return excess if excess.any() else initial * (upper - lower)


def _normalised(weights: Array) -> Array:
    return weights / max(weights.sum(), _TINY)


def _visits(model: Abstraction, weights: Array) -> Iterator[tuple[int, Array, float]]:
    """Follow runs that start by `weights`.

    Yields times, the visits that each stands for, and the runs that have newly strayed.
    """
    grid, images, sides = model.grid, model.images, model.frame.open_sides
    horizon = model.checker.horizon
    horizon = (
        horizon if horizon != FOREVER else _FOR_EVER + max(model.checker.problem.changes, default=0)
    )
    std = np.sqrt(np.mean(model.frame.deviations**2, axis=0))
    lattice = lay_lattice(grid, std, model.hull, max(grid.size, 2**12), (0.0, BAND), sides)
    blocks = blocks_of(model.checker.workers, lattice)
    groups = np.cumsum(images.masses >= 0) - 1
    shares = (images.masses[images.masses >= 0] / np.bincount(groups))[groups]
    shares *= images.undefined == 0
    nodes, strays = np.zeros(len(shares), dtype=np.int64), np.zeros(len(shares))
    for axis, means, runs in zip(lattice.axes, images.centres.T, blocks, strict=True):
        nearest = np.searchsorted((axis.nodes[1:] + axis.nodes[:-1]) / 2, means)
        nodes = nodes * len(axis.nodes) + nearest
        below, above = means < axis.nodes[0], means > axis.nodes[-1]
        astray = np.concatenate([block.astray for block in runs])[nearest]
        gone = (below & axis.open_sides[0]) | (above & axis.open_sides[1])
        strays += shares * np.where(gone, 1.0, astray)
        shares *= ~(below | above)
    time = 0
    while time < horizon:
        stride = min(1 if time < _EVERY_STEP else time // 2, horizon - time)
        yield time, weights * stride, stride * float(weights[images.cells] @ strays)
        # Over a long stride, the runs have mostly spread to where they stay.
        for _ in range(min(stride, _EVERY_STEP)):
            arrivals = np.bincount(nodes, weights[images.cells] * shares, lattice.size)
            weights = spread(np.asarray(arrivals, dtype=float), blocks, grid.shape)
        time += stride
    yield horizon, weights, 0.0


def _losses(model: Abstraction, side: Side, steps: int, visits: Array) -> Array:
    """Weigh by `visits` the jumps and bends of the affine bounds along each axis in turn."""
    grid, n = model.grid, model.grid.dimension
    above, below = np.empty((2, 1 + n, grid.size))
    planes, flipped = side.planes[steps], side.flipped[steps]
    fill_targets(planes, flipped, side.roles, 0.0, 0, grid.size, above, below)
    # Near 1, only the bound on 1 - Q keeps the digits that tell cells apart.
    large = above[0] > 0.5
    values, *slopes = np.where(large, -below, above)
    losses = []
    for d, edges in enumerate(grid.edges):
        value, slope, ones, live, weights = (
            array.reshape(-1, len(edges) - 1, int(np.prod(grid.shape[d + 1 :])))
            for array in (values, slopes[d], large.view(np.int8), model.classes.live, visits)
        )
        widths = np.diff(edges)[:, None]
        jump = np.abs((value + slope)[:, :-1] - (value - slope)[:, 1:] - np.diff(ones, axis=1))
        jump += np.abs(np.diff(slope / widths, axis=1)) * (np.minimum(widths[:-1], widths[1:]) / 2)
        jump *= live[:, :-1] * live[:, 1:]
        loss = np.zeros(len(widths))
        loss[:-1] += np.einsum("ijk,ijk->j", jump, weights[:, :-1])
        loss[1:] += np.einsum("ijk,ijk->j", jump, weights[:, 1:])
        losses.append(loss)
    return np.concatenate(losses)
