"""Looks for a solution by sampling and projected gradient steps. It can only ever find sat.

A depth-first search may take long to reach a small pocket of solutions that this finds at once.
"""

import numpy as np
from numpy.typing import NDArray

from smc_engine.arrays import Array
from smc_engine.theories.relu.node import Integers
from smc_engine.theories.relu.region import Region

Phases = list[NDArray[np.bool_]]  # (N, width) for each hidden layer

_SAMPLES = 512
_STARTS = 24
_STEPS = np.geomspace(0.25, 0.002, 20)  # as shares of the box's width


def attack(region: Region, table: Array, rng: np.random.Generator) -> Array:
    """(d,): a point that comes as near as one try can to table @ (1, x, y) <= 0.

    It is in the region's box, and in its polytope if any point tried was.
    """
    low, high = region.box.T
    # Drawn from a wider box and clipped, so that faces and corners get their share.
    points = low + (high - low) * rng.uniform(-0.1, 1.1, (_SAMPLES, len(low))).clip(0, 1)
    points = np.concatenate((points.clip(low, high), region.sample(_STARTS)))
    points = points[np.argsort(_misses(region, table, points)[0])[:_STARTS]]
    best, least = points[0], np.inf
    for step in _STEPS:
        misses, rows, active = _misses(region, table, points)
        if misses.min() < least:
            best, least = points[misses.argmin()], misses.min()
        slopes = _gradients(region, table[rows], active)
        points = np.clip(points - step * (high - low) * np.sign(slopes), low, high)
    return best


def _misses(region: Region, table: Array, points: Array) -> tuple[Array, Integers, Phases]:
    """For each point: its worst row's value, that row's index, and each layer's phases."""
    values, active = region.network_inputs(points), []
    *hidden, (weight, bias) = zip(region.network.weights, region.network.biases, strict=True)
    for hidden_weight, hidden_bias in hidden:
        values = np.maximum(values @ hidden_weight.T + hidden_bias, 0.0)
        active.append(values > 0)
    rows = table[:, 0] + np.hstack((points, values @ weight.T + bias)) @ table[:, 1:].T
    return np.where(region.contains(points), rows.max(axis=1), np.inf), rows.argmax(axis=1), active


def _gradients(region: Region, rows: Array, active: Phases) -> Array:
    """(N, d): the gradient of each point's row, given the point's phases."""
    base, weights = region.cuts.shape[1], region.network.weights
    slopes = rows[:, base:] @ weights[-1]
    for weight, phases in zip(weights[-2::-1], active[::-1], strict=True):
        slopes = (slopes * phases) @ weight
    return rows[:, 1:base] + (slopes @ region.reading[:, 1:] if len(region.reading) else slopes)
