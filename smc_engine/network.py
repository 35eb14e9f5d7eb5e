"""A feed-forward ReLU network."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from smc_engine.arrays import Array, checked_array, checked_rows
from smc_engine.errors import InputError


@dataclass(frozen=True, eq=False, init=False, repr=False)
class Network:
    """Affine layers with a ReLU after each but the last.

    `weights[l]` has shape (outputs, inputs) and `biases[l]` shape (outputs,).
    """

    weights: tuple[Array, ...]
    biases: tuple[Array, ...]

    def __init__(self, weights: Iterable[ArrayLike], biases: Iterable[ArrayLike]) -> None:
        matrices = tuple(checked_array(w, f"weights[{i}]", 2) for i, w in enumerate(weights))
        vectors = tuple(checked_array(b, f"biases[{i}]", 1) for i, b in enumerate(biases))
        _check_layers(matrices, vectors)
        object.__setattr__(self, "weights", matrices)
        object.__setattr__(self, "biases", vectors)

    @property
    def inputs(self) -> int:
        return self.weights[0].shape[1]

    @property
    def outputs(self) -> int:
        return self.weights[-1].shape[0]

    def __call__(self, inputs: ArrayLike) -> Array:
        """Evaluate (N, inputs) -> (N, outputs), or (inputs,) -> (outputs,)."""
        values = checked_rows(inputs, "inputs", self.inputs)
        for weight, bias in zip(self.weights[:-1], self.biases[:-1], strict=True):
            values = np.maximum(values @ weight.T + bias, 0.0)
        values = values @ self.weights[-1].T + self.biases[-1]
        return values[0] if np.shape(inputs) == (self.inputs,) else values

    def __repr__(self) -> str:
        widths = [self.inputs, *(len(bias) for bias in self.biases)]
        return f"<Network {' -> '.join(map(str, widths))}>"


def after_affine(network: Network, matrix: Array, offset: Array) -> Network:
    """Return x -> network(matrix x + offset), with the map folded into the first layer."""
    first = network.weights[0]
    return Network(
        (first @ matrix, *network.weights[1:]),
        (first @ offset + network.biases[0], *network.biases[1:]),
    )


def clipped(network: Network, limits: Array) -> Network:
    """Return `network` with output i held within `limits[i]`, by one more ReLU layer.

    `limits` has shape (outputs, 2) and may hold infinities. With p the allowed value nearest 0,
    clip(u) = p + relu(u - p) - relu(u - high) - relu(p - u) + relu(low - u). Pivoting on p keeps a
    huge limit from cancelling the digits of u, and an infinite limit just drops its term. Where
    both limits are modest, the shorter low + relu(u - low) - relu(u - high) saves two neurons.
    """
    rows: list[tuple[int, float, float, float]] = []  # output, sign of u, knot, sign of the term
    pivots = np.clip(0.0, limits[:, 0], limits[:, 1])
    for output, (low, high) in enumerate(limits):
        if abs(low) <= _MODEST_LIMIT:
            pivots[output] = low
        pivot = pivots[output]
        rows += [(output, 1.0, pivot, 1.0), (output, 1.0, high, -1.0)]
        if low < pivot:
            rows += [(output, -1.0, pivot, -1.0), (output, -1.0, low, 1.0)]
    table = np.array([row for row in rows if np.isfinite(row[2])])
    outputs, (signs, knots, terms) = table[:, 0].astype(int), table[:, 1:].T
    combine = np.zeros((network.outputs, len(table)))
    combine[outputs, np.arange(len(table))] = terms
    return Network(
        (*network.weights[:-1], signs[:, None] * network.weights[-1][outputs], combine),
        (*network.biases[:-1], signs * (network.biases[-1][outputs] - knots), pivots),
    )


_MODEST_LIMIT = 1e3


def _check_layers(weights: tuple[Array, ...], biases: tuple[Array, ...]) -> None:
    if not weights or len(weights) != len(biases):
        raise InputError(
            f"network: needs one bias for each of its layers, and at least one layer; "
            f"got {len(weights)} weights and {len(biases)} biases"
        )
    for layer, (weight, bias) in enumerate(zip(weights, biases, strict=True)):
        if weight.size == 0:
            raise InputError(f"weights[{layer}]: the layer is empty")
        if len(bias) != len(weight):
            raise InputError(f"biases[{layer}]: {len(bias)} entries for {len(weight)} neurons")
        if layer and weight.shape[1] != len(weights[layer - 1]):
            raise InputError(
                f"weights[{layer}]: takes {weight.shape[1]} inputs, "
                f"but the layer before it gives {len(weights[layer - 1])}"
            )
