"""The layers that several formats share, written in affine maps and ReLUs without approximation."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import ArrayLike

from nnverify.formats.networks.tensor import Tensor, require_size
from smc_engine.errors import InputError
from smc_engine.network import Network, clipped


def dense(x: Tensor, weight: np.ndarray, bias: np.ndarray | None) -> Tensor:
    """Apply `weight` (out, in) and `bias` (out,) along the last axis."""
    if weight.ndim != 2 or weight.shape[1:] != x.shape[-1:]:
        raise InputError(
            f"weights of shape {list(weight.shape)} (outputs, inputs) do not fit the "
            f"{x.shape[-1]} values that reach them"
        )
    product = x @ Tensor.of(weight.T)
    if bias is None:
        return product
    if bias.shape != weight.shape[:1]:
        raise InputError(f"{bias.size} biases do not fit {len(weight)} neurons")
    return product + Tensor.of(bias)


def leaky_relu(x: Tensor, slope: Tensor) -> Tensor:
    """x where it is positive, and slope times x elsewhere."""
    return x.relu() - Tensor(slope.constant("the slope")) * (-x).relu()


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
    require_size((4 * x.size, x.size))
    limits = np.stack([np.broadcast_to(limit, x.shape).ravel() for limit in (low, high)], axis=1)
    network = clipped(Network([np.eye(x.size)], [np.zeros(x.size)]), limits)
    hidden = dense(x.reshaped((-1,)), network.weights[0], network.biases[0]).relu()
    return dense(hidden, network.weights[1], network.biases[1]).reshaped(x.shape)


def maximum(a: Tensor, b: Tensor) -> Tensor:
    """The larger of two tensors, entry by entry."""
    if not a.terms and not b.terms:
        return Tensor.of(np.maximum(a.broadcast(b.shape).offset, b.offset))
    if not b.terms:
        return clip(a, b.offset, np.inf)
    return (a - b).relu() + b if a.terms else maximum(b, a)


def batch_normalization(
    x: Tensor, statistics: Sequence[np.ndarray], epsilon: float, axis: int
) -> Tensor:
    """Inference with the stored (scale, shift, mean, variance), which start at `axis` of x."""
    trailing = len(x.shape) - axis % len(x.shape)
    scale, shift, mean, variance = (
        np.reshape(array, array.shape + (1,) * (trailing - array.ndim)).astype(np.float64)
        for array in statistics
    )
    if not (variance + epsilon > 0).all():
        raise InputError("a stored variance is not positive")
    gain = scale / np.sqrt(variance + epsilon)
    return (x - Tensor.of(mean)) * Tensor.of(gain) + Tensor.of(shift)


def same_padding(
    sizes: Sequence[int], kernel: Sequence[int], strides: Sequence[int], dilations: Sequence[int]
) -> list[tuple[int, int]]:
    """Zeros (before, after) on each axis for ceil(size / stride) results; an odd one goes after."""
    totals = [
        max(0, (-(-size // stride) - 1) * stride + (width - 1) * dilation + 1 - size)
        for size, width, stride, dilation in zip(sizes, kernel, strides, dilations, strict=True)
    ]
    return [(total // 2, total - total // 2) for total in totals]


def convolution(
    x: Tensor,
    kernel: np.ndarray,
    strides: Sequence[int],
    dilations: Sequence[int],
    padding: Sequence[tuple[int, int]],
    groups: int,
) -> Tensor:
    """Correlate x (batch, channels, *space) with `kernel` (filters, channels / groups, *window)."""
    if kernel.ndim != len(x.shape) or kernel.ndim < 3 or kernel.shape[1] * groups != x.shape[1]:
        raise InputError(
            f"a kernel of shape {list(kernel.shape)} does not fit an input of shape {list(x.shape)}"
        )
    if min(*strides, *dilations) < 1:
        raise InputError("strides and dilations must be positive")
    padded = [size + sum(pad) for size, pad in zip(x.shape[2:], padding, strict=True)]
    space = [
        (size - (width - 1) * dilation - 1) // stride + 1
        for size, width, stride, dilation in zip(
            padded, kernel.shape[2:], strides, dilations, strict=True
        )
    ]
    if min(space) < 1:
        raise InputError("the kernel is larger than its input")
    grouped = kernel.reshape(groups, -1, *kernel.shape[1:])

    def correlate(stack: np.ndarray) -> np.ndarray:
        require_size((*stack.shape[:3], *padded))
        images = np.pad(stack, [(0, 0)] * 3 + list(padding))
        total = np.zeros((len(stack), x.shape[0], *grouped.shape[:2], math.prod(space)))
        for tap in np.ndindex(kernel.shape[2:]):
            window = [
                slice(at * dilation, at * dilation + (count - 1) * stride + 1, stride)
                for at, dilation, count, stride in zip(tap, dilations, space, strides, strict=True)
            ]
            patches = images[(slice(None),) * 3 + tuple(window)].reshape(
                *total.shape[:3], kernel.shape[1], -1
            )
            total += grouped[(..., *tap)] @ patches
        return total.reshape(len(stack), x.shape[0], len(kernel), *space)

    return x.mapped(correlate, x.shape[0] * len(kernel) * math.prod(space))


_ACTIVATIONS: dict[str, Callable[[Tensor], Tensor]] = {
    "linear": lambda x: x,
    "identity": lambda x: x,
    "purelin": lambda x: x,
    "relu": Tensor.relu,
    "poslin": Tensor.relu,
    "relu6": lambda x: clip(x, 0, 6),
    "satlin": lambda x: clip(x, 0, 1),
    "satlins": lambda x: clip(x, -1, 1),
    "hard_tanh": lambda x: clip(x, -1, 1),
}


def activation(x: Tensor, name: str) -> Tensor:
    """Apply an activation without parameters, named as in Keras or MATLAB."""
    function = _ACTIVATIONS.get(name.strip().lower())
    if function is None:
        raise InputError(
            f"the activation {name.strip()!r} is not supported: only piecewise linear ones are "
            f"({', '.join(_ACTIVATIONS)})"
        )
    return function(x)
