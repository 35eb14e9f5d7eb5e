"""From a traced tensor to a plain chain of dense ReLU layers that computes the same function."""

from __future__ import annotations

import numpy as np

from nnverify.formats.networks.tensor import Tensor, Units, require_size
from smc_engine.errors import InputError
from smc_engine.network import Network

# A block of neurons in a layer: these units, or with the sign -1 the negative part of the input.
Block = tuple[Units, int]


def lower(output: Tensor) -> Network:
    """The network that computes `output`, flattened in row-major order.

    Layers are built from the last to the first, so each holds only what the next one reads. A
    value that skips a layer passes through it: h = relu(h) for a ReLU's output, and
    x = relu(x) - relu(-x) for the input.
    """
    if not output.terms or output.size == 0:
        raise InputError("the output does not depend on the input")
    rows = {units: _matrix(output, units) for units in output.terms}
    bias = output.offset.ravel()
    weights, biases = [], []
    for depth in range(max(units.depth for units in rows), 0, -1):
        used = {units: _used_columns(matrix) for units, matrix in rows.items()}
        blocks = [(units, sign) for units in rows for sign in ((1,) if units.depth else (1, -1))]
        weights.append(np.hstack([sign * rows[units][:, used[units]] for units, sign in blocks]))
        biases.append(bias)
        rows, bias = _layer(blocks, used, depth)
    (first,) = rows.values()
    weights.append(first)
    biases.append(bias)
    if not all(np.isfinite(array).all() for array in (*weights, *biases)):
        raise InputError("a weight or a bias is NaN or infinite")
    return Network(tuple(reversed(weights)), tuple(reversed(biases)))


def _matrix(tensor: Tensor, units: Units) -> np.ndarray:
    """The tensor's dependence on these units, of shape (tensor.size, units.count)."""
    return tensor.terms[units].reshape(units.count, -1).T


def _used_columns(matrix: np.ndarray) -> np.ndarray:
    """The columns that are not zero, or the first one so that no layer is empty."""
    columns = np.flatnonzero((matrix != 0).any(axis=0))
    return columns if len(columns) else np.zeros(1, dtype=np.intp)


def _layer(
    blocks: list[Block], used: dict[Units, np.ndarray], depth: int
) -> tuple[dict[Units, np.ndarray], np.ndarray]:
    """The pre-activations of a layer: a matrix for each vector that it reads, and a bias."""
    width = sum(len(used[units]) for units, _ in blocks)
    rows: dict[Units, np.ndarray] = {}
    bias = np.zeros(width)

    def matrix_for(source: Units) -> np.ndarray:
        if source not in rows:
            require_size((width, source.count + sum(units.count for units in rows)))
            rows[source] = np.zeros((width, source.count))
        return rows[source]

    start = 0
    for units, sign in blocks:
        chosen = used[units]
        neurons = start + np.arange(len(chosen))
        start += len(chosen)
        if units.argument is not None and units.depth == depth:
            bias[neurons] = units.argument.offset.ravel()[chosen]
            for source in units.argument.terms:
                matrix_for(source)[neurons] = _matrix(units.argument, source)[chosen]
        else:
            matrix_for(units)[neurons, chosen] = sign
    return rows, bias
