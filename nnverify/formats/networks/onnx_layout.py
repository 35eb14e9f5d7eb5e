"""The ONNX operators that only move entries. Parameters are as in `onnx_operators.py`."""

from __future__ import annotations

import math
import operator
from collections.abc import Callable, Sequence

import numpy as np

from nnverify.formats.networks import layers
from nnverify.formats.networks.budget import require_size
from nnverify.formats.networks.tensor import Tensor, concatenate, shuffled
from smc_engine.errors import InputError

Integers = Tensor | Sequence[int]
Operator = Callable[..., Tensor | list[Tensor]]


def integers(values: Integers, role: str) -> list[int]:
    array = values.constant(role) if isinstance(values, Tensor) else values
    return [operator.index(value) for value in np.ravel(array)]


def flatten(x: Tensor, /, *, axis: int = 1) -> Tensor:
    return x.reshaped((math.prod(x.shape[:axis]), math.prod(x.shape[axis:])))


def _reshape(x: Tensor, /, shape: Integers, *, allowzero: int = 0) -> Tensor:
    sizes = integers(shape, "the shape")
    return x.reshaped([size if size or allowzero else x.shape[i] for i, size in enumerate(sizes)])


def _transpose(x: Tensor, /, *, perm: Sequence[int] | None = None) -> Tensor:
    return x.transposed(perm)


def _squeeze(x: Tensor, /, axes: Integers = ()) -> Tensor:
    return x.reshaped(x.offset.squeeze(tuple(integers(axes, "the axes")) or None).shape)


def _unsqueeze(x: Tensor, /, axes: Integers) -> Tensor:
    return x.reshaped(np.expand_dims(x.offset, integers(axes, "the axes")).shape)


def _gather(x: Tensor, indices: Tensor, /, *, axis: int = 0) -> Tensor:
    if indices.terms or indices.offset.dtype.kind == "f":
        return _look_up(x, indices)
    chosen = indices.offset
    require_size((x.size // x.shape[axis], chosen.size))
    return x.rearranged(lambda array: np.take(array, chosen, axis))


def _slice(
    x: Tensor,
    /,
    starts: Integers,
    ends: Integers,
    axes: Integers | None = None,
    steps: Integers | None = None,
) -> Tensor:
    first, last = integers(starts, "the start"), integers(ends, "the end")
    along = range(len(first)) if axes is None else integers(axes, "the axes")
    strides = [1] * len(first) if steps is None else integers(steps, "the step")
    index = [slice(None)] * len(x.shape)
    for axis, start, end, step in zip(along, first, last, strides, strict=True):
        # Going backwards from before the start, ONNX keeps the first entry and Python none.
        index[axis] = slice(max(start, -x.shape[axis]), end, step)
    return x.rearranged(lambda array: array[tuple(index)])


def _split(
    x: Tensor, /, split: Integers = (), *, axis: int = 0, num_outputs: int = 0, results: int
) -> list[Tensor]:
    sizes = integers(split, "the split") or [-(-x.shape[axis] // results)] * results
    ends = np.cumsum(sizes).tolist()
    return [_slice(x, [end - size], [end], [axis]) for size, end in zip(sizes, ends, strict=True)]


def _look_up(table: Tensor, index: Tensor) -> Tensor:
    """A classifier's labels, picked by an ArgMax."""
    if not np.array_equal(table.constant("the table"), np.arange(table.size)):
        raise InputError(
            "the indices depend on the network's input, and the table is not 0, 1, 2, ...; let "
            "`output` pick the ArgMax, and list the table under `controller.actions`"
        )
    return index


def _extract(x: Tensor, indices: Tensor, /) -> Tensor:
    picked = _gather(x, indices.reshaped((-1,)), axis=-1)
    return picked.reshaped((1, -1)) if len(x.shape) == 1 else picked


def _element_places(indices: Tensor, axis: int) -> tuple[np.ndarray, ...]:
    places = list(np.indices(indices.shape))
    places[axis] = indices.constant("the indices")
    return tuple(places)


def _row_places(indices: Tensor) -> tuple[np.ndarray, ...]:
    return tuple(np.moveaxis(indices.constant("the indices"), -1, 0))


def _gather_elements(x: Tensor, indices: Tensor, /, *, axis: int = 0) -> Tensor:
    return x.rearranged(lambda array: array[_element_places(indices, axis)])


def _gather_nd(x: Tensor, indices: Tensor, /, *, batch_dims: int = 0) -> Tensor:
    if batch_dims:
        raise InputError("batch_dims other than 0 is not supported")
    require_size((*indices.shape[:-1], *x.shape[indices.shape[-1] :]))
    return x.rearranged(lambda array: array[_row_places(indices)])


def _assigned(x: Tensor, places: tuple[np.ndarray, ...], updates: Tensor, reduction: str) -> Tensor:
    if reduction != "none":
        raise InputError(f"reduction = {reduction!r} is not supported")

    def assign(array: np.ndarray, new: np.ndarray) -> np.ndarray:
        array[places] = new
        if not np.array_equal(array[places], new):
            raise InputError("it writes to one entry twice, and runtimes disagree on the result")
        return array

    return shuffled([x, updates], assign)


def _scatter_elements(
    x: Tensor, indices: Tensor, updates: Tensor, /, *, axis: int = 0, reduction: str = "none"
) -> Tensor:
    return _assigned(x, _element_places(indices, axis), updates, reduction)


def _scatter_nd(
    x: Tensor, indices: Tensor, updates: Tensor, /, *, reduction: str = "none"
) -> Tensor:
    return _assigned(x, _row_places(indices), updates, reduction)


def _pad(
    x: Tensor,
    /,
    pads: Integers,
    value: Tensor | float | None = None,
    axes: Integers | None = None,
    *,
    mode: str = "constant",
) -> Tensor:
    along = list(range(len(x.shape))) if axes is None else integers(axes, "the axes")
    widths = np.zeros((len(x.shape), 2), int)
    widths[along] = np.reshape(integers(pads, "the padding"), (2, len(along))).T
    filling = value if isinstance(value, Tensor) else Tensor.of(value or 0.0)
    return layers.padded(x, widths.tolist(), mode, filling)


OPERATORS: dict[str, Operator] = {
    "Concat": lambda *parts, axis=1: concatenate(parts, axis),
    "Expand": lambda x, shape, /: x.broadcast(integers(shape, "the shape")),
    "Flatten": flatten,
    "Gather": _gather,
    "GatherElements": _gather_elements,
    "GatherND": _gather_nd,
    "Identity": lambda x, /: x,
    "Pad": _pad,
    "Reshape": _reshape,
    "ScatterElements": _scatter_elements,
    "ScatterND": _scatter_nd,
    "Slice": _slice,
    "Split": _split,
    "Squeeze": _squeeze,
    "Tile": lambda x, repeats, /: layers.tiled(x, integers(repeats, "the repeats")),
    "Transpose": _transpose,
    "Unsqueeze": _unsqueeze,
    "ai.onnx.ml.ArrayFeatureExtractor": _extract,
}
