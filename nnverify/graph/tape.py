"""The operations of a graph in their order, as arrays, and their values at points."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from nnverify import clock
from nnverify.graph.functions import AT_POINTS
from smc_engine.arrays import Array
from smc_engine.network import Network, activated

Integers = NDArray[np.int64]

# An operation with a lower code is a function of one value.
SUM, EXACT_SUM, PRODUCT, UPPER_ANGLE, NETWORK = range(100, 105)
# A choice gives a number from 0: 0 if its one argument is at least, or at most, 0, and else 1; or
# the place of its greatest argument. SELECT takes such a number, and then the values to pick from.
AT_LEAST, AT_MOST, GREATEST, SELECT = range(105, 109)

MULTIPLICATIONS_AN_OPERATION = 120  # what enclosing one costs, in those of a network
_VALUES_AT_ONCE = 2**21
_OPERATIONS_A_LOOK = 1024
_MATRIX_SPEEDUP = 10  # of a multiplication in a product of matrices, over one in an enclosure


class Tape(NamedTuple):
    """Operation i reads `slots[starts[i] : starts[i + 1]]`, and writes the slot `outs[i]`.

    The network writes one slot for each of its scores, from `outs[i]` on.
    """

    codes: Integers
    outs: Integers
    starts: Integers
    slots: Integers
    weights: Array  # beside `slots`, for the sums
    parameters: Array  # (operations, 2): the bias of a sum, or those of a function


def joined(*tapes: Tape) -> Tape:
    codes, outs, _, slots, weights, parameters = map(np.concatenate, zip(*tapes, strict=True))
    lengths = np.concatenate([[0], *(np.diff(tape.starts) for tape in tapes)])
    return Tape(codes, outs, np.cumsum(lengths), slots, weights, parameters)


def sums(matrix: Array, bias: Array, slots: Integers, first_out: int) -> Tape:
    """Return the tape that writes matrix @ `slots` + bias, from the slot `first_out` on."""
    rows, columns = np.nonzero(matrix)
    exact = ((matrix == 0) | (np.abs(matrix) == 1)).all(axis=1)
    return Tape(
        np.where(exact, EXACT_SUM, SUM),
        first_out + np.arange(len(matrix)),
        np.searchsorted(rows, np.arange(len(matrix) + 1)),
        slots[columns],
        matrix[rows, columns],
        np.column_stack([bias, np.zeros(len(bias))]),
    )


@np.errstate(all="ignore")
def evaluate(
    tape: Tape, network: Network | None, size: int, points: Array, wanted: Integers
) -> Array:
    """Return the `wanted` of `size` slots (N, wanted), given the first slots as `points`."""
    length = max(_VALUES_AT_ONCE // size, 256)
    if network is not None:
        cost = sum(weight.size for weight in network.weights) // _MATRIX_SPEEDUP
        length = min(length, max(clock.WORK_A_LOOK // (cost + 1), 1))
    operations: list[Any] = [
        (code, out, tape.slots[start:stop], tape.weights[start:stop], *parameters)
        for code, out, start, stop, parameters in zip(
            tape.codes.tolist(),
            tape.outs.tolist(),
            tape.starts.tolist(),
            tape.starts[1:].tolist(),
            tape.parameters.tolist(),
            strict=False,
        )
    ]
    results = np.empty((len(points), len(wanted)))
    for first in range(0, len(points), length):
        chunk = points[first : first + length]
        values = np.empty((size, len(chunk)))
        values[: chunk.shape[1]] = chunk.T
        for index, (code, out, slots, weights, one, other) in enumerate(operations):
            if index % _OPERATIONS_A_LOOK == 0 and (index or first):
                clock.check()
            if code < SUM:
                values[out] = AT_POINTS[code](values[slots[0]], one, other)
            elif code <= EXACT_SUM:
                # Unlike a matrix product, this never skips a NaN for its weight of 0.
                values[out] = np.einsum("i,ij->j", weights, values[slots]) + one
            elif code == NETWORK:
                assert network is not None
                scores = scores_of(network, values[slots].T)
                values[out : out + len(scores)] = scores
            else:
                values[out] = _combined(code, values[slots])
        results[first : first + length] = values[wanted].T
    return results


def scores_of(network: Network, inputs: Array) -> Array:
    """Return the last layer's values (outputs, N): all less the first, if there is a head."""
    values = inputs
    for weight, bias, names in zip(
        network.weights, network.biases, network.activations, strict=False
    ):
        values = activated(values @ weight.T + bias, names)
    scores = (values @ network.weights[-1].T + network.biases[-1]).T
    scores[:, np.isnan(inputs).any(axis=1)] = np.nan
    return scores if network.head is None else scores - scores[0]


def _combined(code: int, arguments: Array) -> Array:
    first = arguments[0]
    if code == PRODUCT:
        return first * arguments[1]
    if code == UPPER_ANGLE:
        return np.arctan2(np.abs(first), arguments[1] + 0.0)
    if code == SELECT:
        picked = arguments[1 + np.nan_to_num(first).astype(np.intp), np.arange(len(first))]
        return np.where(np.isnan(first), np.nan, picked)
    if code == GREATEST:
        choice = arguments.argmax(axis=0)
    else:
        choice = first < 0 if code == AT_LEAST else first > 0
    return np.where(np.isnan(arguments).any(axis=0), np.nan, choice)
