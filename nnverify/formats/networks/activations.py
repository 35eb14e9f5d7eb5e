"""The activations of all formats, written exactly in those that a Network has."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from nnverify.formats.networks import heads
from nnverify.formats.networks.tensor import Operand, Tensor
from smc_engine.errors import InputError
from smc_engine.network import ACTIVATIONS, clipping_layer

SELU_ALPHA, SELU_SCALE = 1.6732632423543772, 1.0507009873554805


def leaky_relu(x: Tensor, slope: Operand) -> Tensor:
    """x where it is positive, and slope times x elsewhere."""
    factor = slope.constant("the slope") if isinstance(slope, Tensor) else slope
    return x.relu() - (-x).relu() * factor


def absolute(x: Tensor) -> Tensor:
    return leaky_relu(x, -1.0)


def clip(x: Tensor, low: ArrayLike, high: ArrayLike) -> Tensor:
    """min(max(x, low), high), for limits that may be infinite and may differ by entry."""
    high = np.asarray(high, dtype=np.float64)
    low = np.minimum(np.asarray(low, dtype=np.float64), high)
    if np.isnan(low).any() or np.isposinf(low).any() or np.isneginf(high).any():
        raise InputError("a limit is NaN, or infinite on the wrong side")
    x = x.broadcast(np.shape(low))
    if not x.terms:
        return Tensor.of(np.clip(x.offset, low, high))
    if np.isinf(low).all() and np.isinf(high).all():
        return x
    limits = np.stack([np.broadcast_to(limit, x.shape).ravel() for limit in (low, high)], axis=1)
    entries, signs, knots, terms, pivots = clipping_layer(limits)
    hidden = ((x.taken(entries) - knots) * signs).relu() * terms
    # An entry's neurons are neighbours: add the first of each, then the second, and so on.
    first, counts = np.searchsorted(entries, np.arange(x.size)), np.bincount(entries, None, x.size)
    result = Tensor(pivots)
    for k in range(counts.max()):
        result += hidden.taken(np.where(k < counts, first + k, 0)) * (k < counts)
    return result.reshaped(x.shape)


def hard_sigmoid(x: Tensor, slope: float, middle: float = 0.5) -> Tensor:
    return clip(x * slope + middle, 0, 1)


def soft_shrink(x: Tensor, threshold: float) -> Tensor:
    return (x - threshold).relu() - (-x - threshold).relu()


def elu(x: Tensor, alpha: float = 1.0) -> Tensor:
    """x where it is positive, and alpha (exp(x) - 1) elsewhere."""
    return x.through("elu") * alpha + x.relu() * (1.0 - alpha)


def selu(x: Tensor, alpha: float = SELU_ALPHA, scale: float = SELU_SCALE) -> Tensor:
    return elu(x, alpha) * scale


def celu(x: Tensor, alpha: float = 1.0) -> Tensor:
    if not alpha > 0:
        raise InputError(f"alpha is {alpha}, but must be positive")
    return (x / alpha).through("elu") * alpha


def softplus(x: Tensor, beta: float = 1.0) -> Tensor:
    return (x * beta).through("softplus") / beta


def swish(x: Tensor, beta: float) -> Tensor:
    """x sigmoid(beta x)."""
    return (x * beta).through("silu") / beta


def gelu(x: Tensor, approximate: str = "none") -> Tensor:
    if approximate not in ("none", "tanh"):
        raise InputError(f"the approximation {approximate!r} is not supported")
    return x.through("gelu" if approximate == "none" else "gelu_tanh")


# Other frameworks' words for one function, in lower case.
_SYNONYMS = {
    "identity": "linear",
    "purelin": "linear",
    "poslin": "relu",
    "tansig": "tanh",
    "logsig": "sigmoid",
    "logistic": "sigmoid",
    "swish": "silu",
    "satlins": "hard_tanh",
    "hardtanh": "hard_tanh",
}
_COMPOSED: dict[str, Callable[[Tensor], Tensor]] = {
    "linear": lambda x: x,
    "relu6": lambda x: clip(x, 0, 6),
    "satlin": lambda x: clip(x, 0, 1),
    "hard_tanh": lambda x: clip(x, -1, 1),
    "sparse_sigmoid": lambda x: hard_sigmoid(x, 0.5),
    "selu": selu,
    "celu": celu,
    "log_sigmoid": lambda x: -softplus(-x),
    "tanh_shrink": lambda x: x - x.through("tanh"),
    "softmax": lambda x: heads.softmax(x, -1),
    "log_softmax": lambda x: heads.log_softmax(x, -1),
    "argmax": lambda x: heads.argmax(x, -1, keepdims=True),
}


def named(x: Tensor, name: str) -> Tensor:
    """Apply an activation without parameters, named as in Keras or MATLAB."""
    key = _SYNONYMS.get(name.strip().lower(), name.strip().lower())
    if key in ACTIVATIONS:
        return x.through(key)
    if key not in _COMPOSED:
        raise InputError(
            f"the activation {name.strip()!r} is not supported; "
            f"the activations are {', '.join([*ACTIVATIONS, *_COMPOSED])}"
        )
    return _COMPOSED[key](x)
