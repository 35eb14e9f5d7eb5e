"""The layers that several formats share, written in affine maps and ReLUs without approximation."""

from __future__ import annotations

import math
import re
import string
from collections.abc import Callable, Sequence

import numpy as np

from nnverify.formats.networks.activations import clip
from nnverify.formats.networks.budget import require_size
from nnverify.formats.networks.tensor import Tensor, concatenate, shuffled
from smc_engine.errors import InputError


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


def maximum(a: Tensor, b: Tensor) -> Tensor:
    """The larger of two tensors, entry by entry."""
    if not a.terms and not b.terms:
        return Tensor.of(np.maximum(a.broadcast(b.shape).offset, b.offset))
    if not b.terms:
        return clip(a, b.offset, np.inf)
    return (a - b).relu() + b if a.terms else maximum(b, a)


def minimum(a: Tensor, b: Tensor) -> Tensor:
    return -maximum(-a, -b)


def selected(condition: np.ndarray, yes: Tensor, no: Tensor) -> Tensor:
    """`yes` where a constant condition holds, and `no` elsewhere."""
    require_size(np.broadcast_shapes(condition.shape, yes.shape, no.shape))
    return shuffled([yes, no], lambda *both: np.where(condition, both[0], both[1]))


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


def _sum(x: Tensor) -> Tensor:
    return x.mapped(lambda stack: stack.sum(axis=-1), math.prod(x.shape[:-1]))


def _largest(x: Tensor) -> Tensor:
    """A tournament, so that n values take log2(n) layers."""

    def part(start: int, stop: int | None) -> Tensor:
        return x.rearranged(lambda array: array[..., start:stop])

    while (half := x.shape[-1] // 2) > 0:
        x = concatenate([maximum(part(0, half), part(half, 2 * half)), part(2 * half, None)], -1)
    return x.reshaped(x.shape[:-1])


# Each removes the last axis.
_REDUCTIONS: dict[str, Callable[[Tensor], Tensor]] = {
    "sum": _sum,
    "mean": lambda x: _sum(x) / x.shape[-1],
    "max": _largest,
    "min": lambda x: -_largest(-x),
}


def reduced(x: Tensor, kind: str, axes: Sequence[int] | int | None, keepdims: bool) -> Tensor:
    """The sum, mean, max or min along some axes, or with None along all."""
    along = tuple(range(len(x.shape)) if axes is None else np.ravel(axes).tolist())
    shape = x.offset.sum(along, keepdims=keepdims).shape
    last = range(-len(along), 0)
    rows = x.rearranged(lambda a: np.moveaxis(a, along, last).reshape(math.prod(shape), -1))
    return _REDUCTIONS[kind](rows).reshaped(shape)


def running_sum(x: Tensor, axis: int) -> Tensor:
    along = range(len(x.shape))[axis] + 1
    return x.mapped(lambda stack: stack.cumsum(along), x.size)


def padded(x: Tensor, widths: Sequence[Sequence[int]], mode: str, value: Tensor) -> Tensor:
    """Add (before, after) entries on each axis, as `np.pad` does. A negative width removes some."""
    if mode not in ("constant", "edge", "reflect", "symmetric", "wrap"):
        raise InputError(f"the padding mode {mode!r} is not supported")
    axes = list(zip(x.shape, widths, strict=True))
    require_size([size + max(before, 0) + max(after, 0) for size, (before, after) in axes])
    kept = tuple(
        slice(max(-before, 0), max(size + min(after, 0), 0)) for size, (before, after) in axes
    )

    def pad(array: np.ndarray, filling: np.ndarray) -> np.ndarray:
        options = {"constant_values": filling.item()} if mode == "constant" else {}
        return np.pad(array[kept], np.maximum(widths, 0), mode, **options)  # type: ignore[call-overload]

    return shuffled([x, value], pad)


def tiled(x: Tensor, repeats: Sequence[int] | int) -> Tensor:
    require_size((x.size, *np.ravel(repeats)))
    return x.rearranged(lambda array: np.tile(array, repeats))


def einsum(equation: str, operands: Sequence[Tensor]) -> Tensor:
    """Einstein's summation, in which one operand at most depends on the input."""
    inputs, arrow, result = equation.replace(" ", "").partition("->")
    if not arrow:
        once = [letter for letter in re.findall("[A-Za-z]", inputs) if inputs.count(letter) == 1]
        result = "..." * ("..." in inputs) + "".join(sorted(once))
    at = max(range(len(operands)), key=lambda position: bool(operands[position].terms))
    arrays = [x.offset if i == at else x.constant("each factor") for i, x in enumerate(operands)]
    subscripts = inputs.split(",")
    sizes = {
        letter: size
        for text, array in zip(subscripts, arrays, strict=True)
        for before, _, after in [text.partition("...")]
        for letters, shape in ((before, array.shape), (after[::-1], array.shape[::-1]))
        for letter, size in zip(letters, shape, strict=False)
        if size > 1
    }
    require_size([sizes.get(letter, 1) for letter in result])
    size = np.einsum(f"{inputs}->{result}", *arrays, optimize=True).size
    spare = next(letter for letter in string.ascii_letters if letter not in equation)
    subscripts[at] = spare + subscripts[at]

    def contract(stack: np.ndarray) -> np.ndarray:
        given = [*arrays[:at], stack, *arrays[at + 1 :]]
        return np.einsum(f"{','.join(subscripts)}->{spare}{result}", *given, optimize=True)

    return operands[at].mapped(contract, size)
