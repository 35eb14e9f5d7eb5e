"""The compiled step of the interval Markov chain: the extreme expectation of each row."""

import numpy as np

from nnverify.checker.imc.rows import Rows
from nnverify.model.grid import Indices
from nnverify.numerics.expectation import greatest_expectation
from smc_engine.arrays import Array
from smc_engine.kernels import entry_point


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
