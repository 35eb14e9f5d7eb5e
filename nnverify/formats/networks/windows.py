"""Convolutions and pools: layers that slide a window over (batch, channels, *space)."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from nnverify.formats.networks import layers
from nnverify.formats.networks.budget import require_size
from nnverify.formats.networks.tensor import Tensor
from smc_engine.errors import InputError


def same_padding(
    sizes: Sequence[int], kernel: Sequence[int], strides: Sequence[int], dilations: Sequence[int]
) -> list[tuple[int, int]]:
    """Zeros (before, after) on each axis for ceil(size / stride) results; an odd one goes after."""
    totals = [
        max(0, (-(-size // stride) - 1) * stride + (width - 1) * dilation + 1 - size)
        for size, width, stride, dilation in zip(sizes, kernel, strides, dilations, strict=True)
    ]
    return [(total // 2, total - total // 2) for total in totals]


def _positions(
    sizes: Sequence[int], kernel: Sequence[int], strides: Sequence[int], dilations: Sequence[int]
) -> list[int]:
    """How many windows fit along each axis."""
    if min(*kernel, *strides, *dilations) < 1:
        raise InputError("the kernel's sizes, strides and dilations must be positive")
    counts = [
        (size - (width - 1) * dilation - 1) // stride + 1
        for size, width, stride, dilation in zip(sizes, kernel, strides, dilations, strict=True)
    ]
    if min(counts) < 1:
        raise InputError("the kernel is larger than its input")
    return counts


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
    padded = [size + sum(pad) for size, pad in zip(x.shape[2:], padding, strict=True)]
    space = _positions(padded, kernel.shape[2:], strides, dilations)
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


_PADDING, _OVERHANG = -1, -2  # in place of an entry's position


def pool(
    x: Tensor,
    kind: str,
    kernel: Sequence[int],
    strides: Sequence[int],
    dilations: Sequence[int],
    padding: Sequence[tuple[int, int]],
    *,
    overhang: bool = False,
    count_padding: bool = False,
) -> Tensor:
    """The "max" or "mean" of each window's entries.

    With `overhang`, a last window may pass the end of the padding, if it starts within x. A mean
    takes the padding for zeros if `count_padding`.
    """
    sizes = np.add(x.shape[2:], np.sum(padding, axis=1))
    extra = np.subtract(strides, 1) * overhang
    space = np.array(_positions((sizes + extra).tolist(), kernel, strides, dilations))
    if overhang:
        space -= (space - 1) * strides >= sizes - [after for _, after in padding]
    require_size((*x.shape[:2], *(sizes + extra)))
    require_size((*x.shape[:2], *space, *kernel))
    whole = [(0, 0)] * 2
    index = np.pad(np.arange(x.size).reshape(x.shape), [*whole, *padding], constant_values=_PADDING)
    index = np.pad(index, whole + [(0, more) for more in extra], constant_values=_OVERHANG)
    starts = np.indices(space.tolist()).reshape(len(space), -1, 1)
    taps = np.indices(kernel).reshape(len(space), 1, -1)
    places = (
        s * step + t * gap for s, step, t, gap in zip(starts, strides, taps, dilations, strict=True)
    )
    key: tuple[Any, ...] = (..., *places)
    index = index[key]  # (batch, channels, windows, taps)
    inside = index >= 0
    if not (count_padding or inside.any(axis=-1).all()):
        raise InputError("a window holds nothing but padding")
    # Another entry of the window stands in for padding, and changes no maximum.
    values = x.taken(np.where(inside, index, index.max(axis=-1, keepdims=True).clip(0)))
    if kind == "max":
        result = layers.reduced(values, "max", -1, keepdims=False)
    else:
        counts = (index != _OVERHANG if count_padding else inside).sum(axis=-1)
        result = layers.reduced(values * inside, "sum", -1, keepdims=False) / counts
    return result.reshaped((*x.shape[:2], *space))
