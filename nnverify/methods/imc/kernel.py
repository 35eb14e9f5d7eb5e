"""The compiled step of the interval Markov chain: the extreme expectation of each row."""

import numpy as np

from nnverify.methods.imc.rows import Rows
from nnverify.model.grid import Indices
from smc_engine.arrays import EPSILON, Array
from smc_engine.kernels import entry_point, kernel


@entry_point
def extreme_expectations(rows: Rows, shape: Indices, lower: Array, upper: Array) -> Array:
    """Return (C, 2): each row's least expectation of `lower` and its greatest of `upper`.

    Both give a value to each cell of a grid of `shape`, in C order.
    """
    result = np.empty((len(rows.firsts), 2))
    for row in range(len(result)):
        targets, least, most = edges_of(rows, shape, row)
        values = np.empty(len(least))
        # The last two edges are the escape, which fails, and the cut-off tail, which may not.
        for edge in range(len(targets)):
            values[edge] = -lower[targets[edge]]
        values[-2], values[-1] = -1.0, 0.0
        result[row, 0] = max(0.0, -greatest_expectation(least, most, values))
        for edge in range(len(targets)):
            values[edge] = upper[targets[edge]]
        values[-2], values[-1] = 1.0, 0.0
        result[row, 1] = min(1.0, greatest_expectation(least, most, values))
    return result


@entry_point
def edges_of(rows: Rows, shape: Indices, row: int) -> tuple[Indices, Array, Array]:
    """Return a row's target cells (T,), rising, and the least and greatest masses (T + 2,).

    The two extra edges are the escape and the tail.
    """
    count = 1
    for d in range(len(shape)):
        count *= rows.lengths[row, d]
    targets, least, most = np.empty(count, np.int64), np.empty(count + 2), np.empty(count + 2)
    targets[0], least[0], most[0], filled = 0, 1.0, 1.0, 1
    for d in range(len(shape)):
        first, length, start = rows.firsts[row, d], rows.lengths[row, d], rows.starts[row, d]
        for old in range(filled - 1, -1, -1):  # backwards, so that it can grow in place
            base, low, high = targets[old] * shape[d] + first, least[old], most[old]
            for j in range(length):
                targets[old * length + j] = base + j
                least[old * length + j] = low * rows.masses[start + j, 0]
                most[old * length + j] = high * rows.masses[start + j, 1]
        filled *= length
    least[-2], most[-2] = rows.escape[row, 0], rows.escape[row, 1]
    least[-1], most[-1] = 0.0, rows.tail
    return targets, least, most


@entry_point
def greatest_expectation(least: Array, most: Array, values: Array) -> float:
    """Bound from above the expectation of `values` under masses between `least` and `most`.

    The greedy rule gives `most` above some level of value and `least` below it. We evaluate its
    dual, which bounds the expectation at any level, so rounding cannot spoil the search for one.
    At level 0 the dual has no cancellation, which keeps tiny expectations accurate.
    """
    level = _greedy_level(least, most, values)
    return min(_dual_bound(least, most, values, level), _dual_bound(least, most, values, 0.0))


@kernel
def _dual_bound(least: Array, most: Array, values: Array, level: float) -> float:
    gain = loss = 0.0
    for edge in range(len(values)):
        gain += most[edge] * max(values[edge] - level, 0.0)
        loss += least[edge] * max(level - values[edge], 0.0)
    rounding = (len(values) + 4) * EPSILON * (abs(level) + gain + loss)
    return level + gain - loss + rounding


@entry_point
def _greedy_level(least: Array, most: Array, values: Array) -> float:
    """Return the value at which the mass beyond `least` runs out, by weighted quickselect."""
    candidates, room, left = values.copy(), most - least, 1.0 - least.sum()
    count = len(values)
    while True:
        pivot = candidates[count // 2]
        above = equal = 0.0
        for edge in range(count):
            above += room[edge] if candidates[edge] > pivot else 0.0
            equal += room[edge] if candidates[edge] == pivot else 0.0
        if above <= left <= above + equal:
            return pivot
        side = 1.0 if above > left else -1.0
        if side < 0:
            left -= above + equal
        kept = 0
        for edge in range(count):
            candidate = candidates[edge]
            candidates[kept], room[kept] = candidate, room[edge]
            kept += side * (candidate - pivot) > 0
        if kept == 0:
            return pivot
        count = kept
