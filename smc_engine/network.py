"""A feed-forward network."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray

from smc_engine.arrays import Array, checked_array, checked_rows
from smc_engine.errors import InputError


def _sigmoid(z: Array) -> Array:
    return np.exp(-np.logaddexp(0.0, -z))


def _gelu(z: Array) -> Array:
    from scipy.special import ndtr  # late, since scipy is slow to import

    return z * ndtr(z)


def _gelu_tanh(z: Array) -> Array:
    held = np.clip(z, -100.0, 100.0)  # the factor is 0 or 1 beyond, and the cube cannot overflow
    return z * _sigmoid(np.sqrt(8.0 / np.pi) * (held + 0.044715 * held**3))


ACTIVATIONS: dict[str, Callable[[Array], Array]] = {
    "relu": lambda z: np.maximum(z, 0.0),
    "tanh": np.tanh,
    "sigmoid": _sigmoid,
    "elu": lambda z: np.maximum(z, 0.0) + np.expm1(np.minimum(z, 0.0)),
    "softplus": lambda z: np.logaddexp(0.0, z),
    "silu": lambda z: z * _sigmoid(z),
    "gelu": _gelu,
    "gelu_tanh": _gelu_tanh,
}
CHOICES = ("argmax", "argmax_last")
HEADS = ("softmax", *CHOICES)


@dataclass(frozen=True, eq=False, init=False, repr=False)
class Network:
    """Affine layers with an activation after each but the last, and perhaps a head.

    `weights[l]` has shape (outputs, inputs) and `biases[l]` shape (outputs,). `activations[l]` is
    a name for each neuron of hidden layer l, or one name for them all: "relu" (the default),
    "tanh", "sigmoid", "elu", "softplus", "silu", "gelu" or "gelu_tanh". `head` is applied to the
    last layer's values: "softmax", or "argmax", whose one output is the greatest one's index.
    Of equal values that takes the first, and "argmax_last" the last.
    """

    weights: tuple[Array, ...]
    biases: tuple[Array, ...]
    activations: tuple[tuple[str, ...], ...]
    head: str | None

    def __init__(
        self,
        weights: Iterable[ArrayLike],
        biases: Iterable[ArrayLike],
        activations: Iterable[str | Iterable[str]] | None = None,
        head: str | None = None,
    ) -> None:
        matrices = tuple(checked_array(w, f"weights[{i}]", 2) for i, w in enumerate(weights))
        vectors = tuple(checked_array(b, f"biases[{i}]", 1) for i, b in enumerate(biases))
        _check_layers(matrices, vectors)
        if head is not None and not (isinstance(head, str) and head in HEADS):
            raise InputError(f"head: expected None or one of {', '.join(HEADS)}; got {head!r}")
        widths = [len(bias) for bias in vectors[:-1]]
        object.__setattr__(self, "weights", matrices)
        object.__setattr__(self, "biases", vectors)
        object.__setattr__(self, "activations", _checked_activations(activations, widths))
        object.__setattr__(self, "head", head)

    @property
    def inputs(self) -> int:
        return self.weights[0].shape[1]

    @property
    def outputs(self) -> int:
        return 1 if self.head in CHOICES else self.weights[-1].shape[0]

    def __call__(self, inputs: ArrayLike) -> Array:
        """Evaluate (N, inputs) -> (N, outputs), or (inputs,) -> (outputs,)."""
        values = checked_rows(inputs, "inputs", self.inputs)
        for weight, bias, names in zip(self.weights, self.biases, self.activations, strict=False):
            values = activated(values @ weight.T + bias, names)
        values = values @ self.weights[-1].T + self.biases[-1]
        if self.head == "argmax":
            values = values.argmax(axis=1, keepdims=True).astype(np.float64)
        elif self.head == "argmax_last":
            values = values.shape[1] - 1.0 - values[:, ::-1].argmax(axis=1, keepdims=True)
        elif self.head == "softmax":
            values = np.exp(values - values.max(axis=1, keepdims=True))
            values /= values.sum(axis=1, keepdims=True)
        return values[0] if np.shape(inputs) == (self.inputs,) else values

    def __repr__(self) -> str:
        widths = [self.inputs, *(len(bias) for bias in self.biases)]
        smooth = sorted({name for names in self.activations for name in names} - {"relu"})
        notes = "".join(f", {name}" for name in (*smooth, self.head) if name)
        return f"<Network {' -> '.join(map(str, widths))}{notes}>"


def activated(sums: Array, names: tuple[str, ...]) -> Array:
    """Apply the activation `names[j]` to `sums[..., j]`."""
    kinds = set(names)
    if len(kinds) == 1:
        return ACTIVATIONS[names[0]](sums)
    values = np.empty_like(sums)
    for kind in kinds:
        chosen = [name == kind for name in names]
        values[..., chosen] = ACTIVATIONS[kind](sums[..., chosen])
    return values


def require_piecewise_linear(network: Network, purpose: str) -> None:
    """Raise an InputError that names the first smooth layer, or the head, if there is one.

    `purpose` is the subject of the message, such as "the paper's method".
    """
    needs = f"{purpose} needs a piecewise-linear network"
    for layer, names in enumerate(network.activations, start=1):
        if smooth := sorted(set(names) - {"relu"}):
            raise InputError(f"{needs}, but hidden layer {layer} has {' and '.join(smooth)}")
    if network.head is not None:
        raise InputError(f"{needs}, but the last layer ends in {network.head}")


def after_affine(network: Network, matrix: Array, offset: Array) -> Network:
    """Return x -> network(matrix x + offset), with the map folded into the first layer."""
    first = network.weights[0]
    return Network(
        (first @ matrix, *network.weights[1:]),
        (first @ offset + network.biases[0], *network.biases[1:]),
        network.activations,
        network.head,
    )


def clipped(network: Network, limits: Array) -> Network:
    """Return `network` with output i held within `limits[i]`, by one more ReLU layer.

    `limits` has shape (outputs, 2) and may hold infinities. No layer can follow a head, so a
    network that has one is refused.
    """
    if network.head is not None:
        raise InputError(f"limits: cannot clip a network that ends in {network.head}")
    outputs, signs, knots, terms, pivots = clipping_layer(limits)
    combine = np.zeros((network.outputs, len(outputs)))
    combine[outputs, np.arange(len(outputs))] = terms
    return Network(
        (*network.weights[:-1], signs[:, None] * network.weights[-1][outputs], combine),
        (*network.biases[:-1], signs * (network.biases[-1][outputs] - knots), pivots),
        (*network.activations, "relu"),
    )


def clipping_layer(limits: Array) -> tuple[NDArray[np.intp], Array, Array, Array, Array]:
    """Each neuron's i, sign, knot and term, sorted by i; and the pivots.

    clip(u[i]) is pivots[i] plus, for each of its neurons, term * relu(sign * (u[i] - knot)).
    With p the allowed value nearest 0,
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
    signs, knots, terms = table[:, 1:].T
    return table[:, 0].astype(np.intp), signs, knots, terms, pivots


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


def _checked_activations(
    given: Iterable[str | Iterable[str]] | None, widths: list[int]
) -> tuple[tuple[str, ...], ...]:
    if given is None or isinstance(given, str):
        given = ["relu" if given is None else given] * len(widths)
    layers = list(given) if isinstance(given, Iterable) else None
    if layers is None or len(layers) != len(widths):
        raise InputError(f"activations: expected one entry a hidden layer, so {len(widths)}")
    checked = []
    for layer, (entry, width) in enumerate(zip(layers, widths, strict=True)):
        whole = isinstance(entry, str) or not isinstance(entry, Iterable)
        names = (str(entry),) * width if whole else tuple(map(str, entry))
        if unknown := sorted(set(names) - ACTIVATIONS.keys()):
            raise InputError(
                f"activations[{layer}]: {unknown[0]!r} is not one of {', '.join(ACTIVATIONS)}"
            )
        if len(names) != width:
            raise InputError(f"activations[{layer}]: {len(names)} names for {width} neurons")
        checked.append(names)
    return tuple(checked)
