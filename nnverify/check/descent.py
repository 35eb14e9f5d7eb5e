"""Looks for a counterexample by gradient descent. Finding none proves nothing."""

from __future__ import annotations

import math

import numpy as np
from numpy.typing import NDArray

from nnverify.check.relaxation import Query
from smc_engine.arrays import Array
from smc_engine.network import Network
from smc_engine.outcome import watch_clock

Phases = list[NDArray[np.bool_]]  # for each hidden layer, (points, neurons)

_STEPS = 16
_MOST_STARTS = 128
_SAMPLES_PER_START = 96
_CORNER_EVERY = 8  # few enough to leave the inside of the box well covered
_WORK = 5e8  # multiplications in all: some tens of milliseconds. One start may take more
_MOST_ENTRIES = 2**22  # in the table of alternatives, which is dense


def descend(network: Network, query: Query, deadline: float = math.inf) -> Array | None:
    """A point that seems to solve the query, reached from the best of some random points."""
    low, high = query.box.T
    height = len(query.b) + max((len(rows.r) for rows in query.alternatives), default=0)
    entries = len(query.alternatives) * height * (1 + network.inputs + network.outputs)
    cost = entries + sum(weight.size for weight in network.weights)
    starts = int(np.clip(_WORK / (cost * (2 * _STEPS + _SAMPLES_PER_START)), 1, _MOST_STARTS))
    if not 0 < entries <= _MOST_ENTRIES:
        return None
    table = _table(query, network.outputs)
    # Some samples land on the faces and corners of the box, where extremes tend to lie.
    shares = np.random.default_rng(0).uniform(-0.1, 1.1, (starts * _SAMPLES_PER_START, len(low)))
    shares[::_CORNER_EVERY] = shares[::_CORNER_EVERY].round()
    points = np.clip(low * (1 - shares) + high * shares, low, high)
    best, least = None, 0.0
    with np.errstate(all="ignore"):
        points = points[np.argsort(_excess(network, table, points)[0])[:starts]]
        for stride in np.geomspace(0.1, 0.002, _STEPS):
            watch_clock(deadline)
            excess, rows, active = _excess(network, table, points)
            if excess.min() <= least:
                best, least = points[excess.argmin()], excess.min()
            slopes = np.sign(_gradients(network, rows, active))
            points = np.clip(points - stride * (high - low) * slopes, low, high)
    return best


def _table(query: Query, outputs: int) -> Array:
    """(alternatives, rows, 1 + inputs + outputs): each as table @ (1, x, y) <= 0.

    Each takes in the slanted rows of the domain, and repeats rows to fill up its share.
    """
    slanted = np.column_stack([-query.b, query.A, np.zeros((len(query.b), outputs))])
    tables = [np.vstack([rows.table(), slanted]) for rows in query.alternatives]
    height = max(map(len, tables))
    return np.array([np.resize(table, (height, table.shape[1])) for table in tables])


def _excess(network: Network, table: Array, points: Array) -> tuple[Array, Array, Phases]:
    """For each point: by how much it misses its best alternative, in which row, and its phases."""
    values, active = points, []
    for weight, bias in zip(network.weights[:-1], network.biases[:-1], strict=True):
        values = np.maximum(values @ weight.T + bias, 0.0)
        active.append(values > 0)
    outputs = values @ network.weights[-1].T + network.biases[-1]
    misses = np.tensordot(np.column_stack([np.ones(len(points)), points, outputs]), table, (1, 2))
    alternative = misses.max(axis=2).argmin(axis=1)
    misses = misses[np.arange(len(points)), alternative]
    return misses.max(axis=1), table[alternative, misses.argmax(axis=1)], active


def _gradients(network: Network, rows: Array, active: Phases) -> Array:
    gradients = rows[:, 1 + network.inputs :]
    for weight, phases in zip(network.weights[:0:-1], active[::-1], strict=True):
        gradients = (gradients @ weight) * phases
    return gradients @ network.weights[0] + rows[:, 1 : 1 + network.inputs]
