"""The functions of `keras.ops` that only move entries. Parameters are as in `keras_ops.py`."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from nnverify.formats.networks import layers
from nnverify.formats.networks.budget import require_size
from nnverify.formats.networks.keras_calls import operand
from nnverify.formats.networks.tensor import Tensor, shuffled
from smc_engine.errors import InputError

Operation = Callable[..., Tensor | list[Tensor]]


def plain(item: Any, role: str) -> Any:
    if isinstance(item, list | tuple):
        return type(item)(plain(each, role) for each in item)
    return item.constant(role) if isinstance(item, Tensor) else item


def _joining(function: Callable[..., np.ndarray], xs: Sequence[Any], **options: Any) -> Tensor:
    return shuffled([operand(x) for x in xs], lambda *arrays: function(arrays, **options))


def _axes(axis: Any) -> Any:
    return tuple(axis) if isinstance(axis, list) else axis


def _get_item(x: Tensor, key: Any) -> Tensor:
    # JSON has no tuples, and Keras itself reads a list here as one.
    index = plain(tuple(key) if isinstance(key, list) else key, "the index")
    return x.rearranged(lambda array: array[index])


def _slice(inputs: Tensor, start_indices: Sequence[int], shape: Sequence[int | None]) -> Tensor:
    ends = zip(plain(start_indices, "the start"), shape, inputs.shape, strict=True)
    key = []
    for start, size, whole in ends:
        stop = whole if size in (None, -1) else start + size
        if not 0 <= start <= stop <= whole:
            raise InputError("the slice passes an end, and back ends disagree on the result")
        key.append(slice(start, stop))
    return _get_item(inputs, key)


def _pieces(x: Tensor, function: Callable[[np.ndarray], Sequence[np.ndarray]]) -> list[Tensor]:
    return [x.taken(np.asarray(i)) for i in function(np.arange(x.size).reshape(x.shape))]


def _repeat(x: Tensor, repeats: Any, axis: int | None = None) -> Tensor:
    require_size((x.size, np.max(repeats)))
    return x.rearranged(lambda array: np.repeat(array, repeats, axis))


def _take(x: Tensor, indices: Any, axis: int | None = None) -> Tensor:
    return operand(x).rearranged(lambda array: np.take(array, plain(indices, "an index"), axis))


def _pad(x: Tensor, pad_width: Any, mode: str = "constant", constant_values: Any = 0.0) -> Tensor:
    widths = np.broadcast_to(pad_width, (len(x.shape), 2)).tolist()
    return layers.padded(x, widths, mode, operand(constant_values))


def _take_along_axis(x: Tensor, indices: Any, axis: int | None = None) -> Tensor:
    places = np.asarray(plain(indices, "an index"))
    return x.rearranged(lambda array: np.take_along_axis(array, places, axis))


def diagonal(x: Tensor, offset: int = 0, axis1: int = 0, axis2: int = 1) -> Tensor:
    return x.rearranged(lambda array: array.diagonal(offset, axis1, axis2))


def _splitting(function: Callable[..., Sequence[np.ndarray]]) -> Operation:
    return lambda x, indices_or_sections, **axis: _pieces(
        x, lambda array: function(array, indices_or_sections, **axis)
    )


OPERATIONS: dict[str, Operation] = {
    "GetItem": _get_item,
    "Slice": _slice,
    "Take": _take,
    "Reshape": lambda x, newshape: x.reshaped(newshape),
    "Ravel": lambda x: x.reshaped((-1,)),
    "Transpose": lambda x, axes=None: x.transposed(axes),
    "Swapaxes": lambda x, axis1, axis2: x.rearranged(lambda a: a.swapaxes(axis1, axis2)),
    "Moveaxis": lambda x, source, destination: x.rearranged(
        lambda array: np.moveaxis(array, source, destination)
    ),
    "Squeeze": lambda x, axis=None: x.reshaped(x.offset.squeeze(_axes(axis)).shape),
    "ExpandDims": lambda x, axis: x.reshaped(np.expand_dims(x.offset, axis).shape),
    "BroadcastTo": lambda x, shape: x.broadcast(shape),
    "Flip": lambda x, axis=None: x.rearranged(lambda array: np.flip(array, axis)),
    "Roll": lambda x, shift, axis=None: x.rearranged(lambda array: np.roll(array, shift, axis)),
    "Tile": layers.tiled,
    "Repeat": _repeat,
    "Pad": _pad,
    "Concatenate": lambda xs, axis=0: _joining(np.concatenate, xs, axis=axis),
    "Append": lambda x1, x2, axis=None: _joining(np.concatenate, [x1, x2], axis=axis),
    "Stack": lambda x, axis=0: _joining(np.stack, x, axis=axis),
    "Hstack": lambda xs: _joining(np.hstack, xs),
    "Vstack": lambda xs: _joining(np.vstack, xs),
    "Dstack": lambda xs: _joining(np.dstack, xs),
    "ColumnStack": lambda xs: _joining(np.column_stack, xs),
    "Split": _splitting(np.split),
    "ArraySplit": _splitting(np.array_split),
    "Hsplit": _splitting(np.hsplit),
    "Vsplit": _splitting(np.vsplit),
    "Dsplit": _splitting(np.dsplit),
    "Unstack": lambda x, num=None, axis=0: _pieces(x, lambda a: list(np.moveaxis(a, axis, 0))),
    "TakeAlongAxis": _take_along_axis,
    "Fliplr": lambda x: x.rearranged(np.fliplr),
    "Flipud": lambda x: x.rearranged(np.flipud),
    "Rot90": lambda array, k=1, axes=(0, 1): array.rearranged(lambda a: np.rot90(a, k, axes)),
    "Diagonal": diagonal,
    "Tril": lambda x, k=0: shuffled([x], lambda array: np.tril(array, k)),
    "Triu": lambda x, k=0: shuffled([x], lambda array: np.triu(array, k)),
}
