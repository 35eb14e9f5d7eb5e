"""From a traced tensor to a plain chain of dense layers that computes the same function."""

from __future__ import annotations

import numpy as np

from nnverify.formats.networks.budget import require_size
from nnverify.formats.networks.heads import is_whole
from nnverify.formats.networks.tensor import Tensor, Units
from smc_engine.errors import InputError
from smc_engine.network import ACTIVATIONS, HEADS, Network

Matrices = dict[Units, np.ndarray]  # for each vector that a layer reads, (neurons, units.count)
# A block of neurons in a layer: these units, or with the sign -1 their negative part.
Block = tuple[Units, int]

_NEVER_NEGATIVE = ("relu", "sigmoid", "softplus")


def lower(output: Tensor) -> Network:
    """The network that computes `output`, flattened in row-major order.

    Layers are built from the last to the first, so each holds only what the next one reads. A
    value that skips a layer passes through it: h = relu(h) if it is never negative, and
    otherwise h = relu(h) - relu(-h).
    """
    output, head = _without_head(output)
    if not output.terms or output.size == 0:
        raise InputError("the output does not depend on the input")
    rows, bias = {units: output.matrix(units) for units in output.terms}, output.offset.ravel()
    weights, biases, activations = [], [], []
    while True:
        used = _used_columns(rows)
        if (depth := max(units.depth for units in used)) == 0:
            break
        blocks = [(units, sign) for units in used for sign in _signs(units, depth)]
        columns = [_part(rows[units].T, used[units]).T for units, _ in blocks]
        parts = [
            part if sign > 0 else -part for part, (_, sign) in zip(columns, blocks, strict=True)
        ]
        weights.append(parts[0] if len(parts) == 1 else np.hstack(parts))
        biases.append(bias)
        activations.append(
            [u.kind if u.depth == depth else "relu" for u, _ in blocks for _ in used[u]]
        )
        rows, bias = _layer(blocks, used, depth)
    weights.append(rows[next(iter(used))])
    biases.append(bias)
    if not all(np.isfinite(array).all() for array in (*weights, *biases)):
        raise InputError("a weight or a bias is NaN or infinite")
    return Network(weights[::-1], biases[::-1], activations[::-1], head)


def _without_head(output: Tensor) -> tuple[Tensor, str | None]:
    for units in output.terms:
        if units.kind in HEADS and units.argument is not None and is_whole(output, units.kind):
            return units.argument, units.kind
    return output, None


def _signs(units: Units, depth: int) -> tuple[int, ...]:
    if units.kind in HEADS:
        raise InputError(
            f"{units.place}: {units.kind} must be the last step of a network, and give the whole "
            "output; `output` may pick the value before it"
        )
    if units.depth and units.kind not in ACTIVATIONS:
        raise InputError(
            f"{units.place}: its result depends on the network's input through {units.kind}, "
            "which is not supported outside an activation"
        )
    return (1,) if units.depth == depth or units.kind in _NEVER_NEGATIVE else (1, -1)


def _used_columns(rows: Matrices) -> dict[Units, np.ndarray]:
    """The units whose columns are not zero, or else any one, so that no layer is empty."""
    used = {units: np.flatnonzero(matrix.any(axis=0)) for units, matrix in rows.items()}
    used = {units: columns for units, columns in used.items() if len(columns)}
    return used or {min(rows, key=lambda units: units.depth): np.zeros(1, dtype=np.intp)}


def _part(matrix: np.ndarray, chosen: np.ndarray) -> np.ndarray:
    """Some rows, in order; without a copy if they are all."""
    return matrix if len(chosen) == len(matrix) else matrix[chosen]


def _layer(
    blocks: list[Block], used: dict[Units, np.ndarray], depth: int
) -> tuple[Matrices, np.ndarray]:
    """The pre-activations of a layer: a matrix for each vector that it reads, and a bias."""
    width = sum(len(used[units]) for units, _ in blocks)
    rows: Matrices = {}
    bias = np.zeros(width)

    def matrix_for(source: Units) -> np.ndarray:
        if source not in rows:
            require_size((width, source.count + sum(units.count for units in rows)))
            rows[source] = np.zeros((width, source.count))
        return rows[source]

    start = 0
    for units, sign in blocks:
        chosen = used[units]
        neurons = slice(start, start := start + len(chosen))
        if units.argument is None or units.depth < depth:
            matrix_for(units)[np.arange(width)[neurons], chosen] = sign
            continue
        bias[neurons] = units.argument.offset.ravel()[chosen]
        for source in units.argument.terms:
            matrix = _part(units.argument.matrix(source), chosen)
            if len(blocks) == 1:
                rows[source] = matrix
            else:
                matrix_for(source)[neurons] = matrix
    return rows, bias
