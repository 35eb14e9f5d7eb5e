"""Decides whether a first axis of fixed size is a batch. Exporters fix it at their example's size.

It is one if each node treats the rows as it treats a single one: it has the same constants, and
its result is the rows' results side by side along one axis, each made of its own row alone. No
values are compared, so a ReLU that happens to be off hides nothing.
"""

from __future__ import annotations

import numpy as np

from nnverify.formats.networks.budget import require_size
from nnverify.formats.networks.onnx_graph import NodeRun, OnnxGraph
from nnverify.formats.networks.tensor import Tensor
from smc_engine.errors import InputError


def starts_with_batch(graph: OnnxGraph, shape: list[int]) -> bool:
    """NaN marks what a row reaches. Any two rows differ in some bit of their numbers."""
    rows = np.arange(shape[0])
    markings = [
        (rows >> bit) % 2 == on for bit in range((shape[0] - 1).bit_length()) for on in (0, 1)
    ]
    try:
        require_size(shape)
        alone = list(graph.steps(Tensor(np.zeros((1, *shape[1:])))))
        for marked in markings:
            x = np.zeros(shape)
            x[marked] = np.nan
            steps = zip(graph.steps(Tensor(x)), alone, strict=True)
            if not all(_agree(step, single, marked) for step, single in steps):
                return False
    except (InputError, ValueError):
        return False
    return True


def _agree(step: NodeRun, single: NodeRun, marked: np.ndarray) -> bool:
    if step.place != single.place:
        return False
    # A shape may count the rows; what it does to them shows in the result.
    read = 1 if step.operator in ("Reshape", "Expand") else len(step.inputs)
    constants = [
        (many.tensor.offset, one.tensor.offset)
        for many, one in zip(step.inputs[:read], single.inputs, strict=False)
        if not many.varies
    ]
    return all(_repeats(many, one, len(marked)) for many, one in constants) and all(
        _keeps_apart(many.tensor.offset, one.tensor.shape, marked)
        for many, one in zip(step.results, single.results, strict=True)
    )


def _batch_axis(many: tuple[int, ...], one: tuple[int, ...], rows: int) -> int | None:
    grown = ((*one[:axis], rows * size, *one[axis + 1 :]) for axis, size in enumerate(one))
    return next((axis for axis, shape in enumerate(grown) if shape == many), None)


def _repeats(many: np.ndarray, one: np.ndarray, rows: int) -> bool:
    """Whether a constant is the same for all rows. Indices must not change at all."""
    axis = _batch_axis(many.shape, one.shape, rows) if one.dtype.kind in "fb" else None
    return many is one or np.array_equal(
        many, one if axis is None else np.concatenate([one] * rows, axis)
    )


def _keeps_apart(many: np.ndarray, one: tuple[int, ...], marked: np.ndarray) -> bool:
    axis = _batch_axis(many.shape, one, len(marked))
    return (
        axis is not None and not np.isnan(many.compress(np.repeat(~marked, one[axis]), axis)).any()
    )
