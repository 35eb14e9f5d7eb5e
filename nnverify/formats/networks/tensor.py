"""Tensors that are affine in a network's input and in the outputs of its ReLUs.

A reader runs its file's operators on such a tensor in place of numbers, so layouts, broadcasting
and branches take care of themselves. `lowering.py` reads the layers off the result.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np

from smc_engine.errors import InputError

MAX_FILE_BYTES = 2**29
MAX_ENTRIES = 2**26  # in one array: half a gigabyte of float64


def require_size(shape: Sequence[int]) -> None:
    """Refuse an array of this shape before anything allocates it."""
    sizes = [int(size) for size in shape]
    if any(size < 0 for size in sizes):
        raise InputError(f"the shape {sizes} has a negative size")
    if math.prod(max(size, 1) for size in sizes) > MAX_ENTRIES:
        raise InputError(
            f"too large: it needs an array of shape {sizes}, and the limit is "
            f"{MAX_ENTRIES:,} entries"
        )


@dataclass(frozen=True, eq=False)
class Units:
    """A vector that tensors depend on: the ReLUs of `argument`, or without one the input."""

    count: int
    depth: int = 0
    argument: Tensor | None = field(default=None, repr=False)


@dataclass(frozen=True, eq=False)
class Tensor:
    """`offset` plus, for all units u and each i, `terms[u][i]` times the value of unit i.

    `offset` has the tensor's shape, and `terms[u]` has the shape (u.count, *shape). A tensor
    with no terms is a constant, and only a constant may hold integers.
    """

    offset: np.ndarray
    terms: dict[Units, np.ndarray] = field(default_factory=dict)

    @staticmethod
    def of(values: object) -> Tensor:
        """A constant. Narrower floats widen to float64 exactly."""
        array = np.asarray(values)
        if array.dtype.kind not in "fiub":
            raise InputError(f"expected real numbers, found values of type {array.dtype}")
        return Tensor(array.astype(np.float64) if array.dtype.kind == "f" else array)

    @staticmethod
    def input(shape: Sequence[int]) -> Tensor:
        """A network's input, whose entries are numbered in row-major order."""
        require_size(shape)
        if math.prod(shape) == 0:
            raise InputError(f"the input, of shape {list(shape)}, is empty")
        return _values_of(Units(math.prod(shape)), tuple(shape))

    @property
    def shape(self) -> tuple[int, ...]:
        return self.offset.shape

    @property
    def size(self) -> int:
        return self.offset.size

    def constant(self, role: str) -> np.ndarray:
        """The value of a tensor that, in this role, must not depend on the input."""
        if self.terms:
            raise InputError(f"{role} depends on the network's input, but must be a constant")
        return self.offset

    def mapped(self, function: Callable[[np.ndarray], np.ndarray], size: int) -> Tensor:
        """Apply a linear map with `size` results, given as a function of a stack (k, *shape)."""
        require_size((max(1, sum(units.count for units in self.terms)), size))
        terms = {units: function(stack) for units, stack in self.terms.items()}
        return Tensor(np.asarray(function(self.offset[None])[0]), terms)

    def rearranged(self, function: Callable[[np.ndarray], np.ndarray]) -> Tensor:
        """Move, drop or repeat entries as `function` does to an array of this shape."""
        index = np.asarray(function(np.arange(self.size).reshape(self.shape)))
        return self.mapped(lambda stack: stack.reshape(len(stack), -1)[:, index], index.size)

    def reshaped(self, shape: Sequence[int]) -> Tensor:
        target = self.offset.reshape(shape).shape
        return self.mapped(lambda stack: stack.reshape(len(stack), *target), self.size)

    def transposed(self, axes: Sequence[int] | None = None) -> Tensor:
        return self.rearranged(lambda array: array.transpose(axes))

    def broadcast(self, shape: Sequence[int]) -> Tensor:
        """Repeat entries as an elementwise operation with a tensor of `shape` would."""
        target = np.broadcast_shapes(self.shape, tuple(shape))
        if target == self.shape:
            return self
        require_size(target)
        return self.rearranged(lambda array: np.broadcast_to(array, target))

    def relu(self) -> Tensor:
        if not self.terms:
            return Tensor(np.asarray(np.maximum(self.offset, 0)))
        depth = 1 + max(units.depth for units in self.terms)
        return _values_of(Units(self.size, depth, self), self.shape)

    def __add__(self, other: Tensor) -> Tensor:
        left, right = self.broadcast(other.shape), other.broadcast(self.shape)
        terms = dict(left.terms)
        for units, stack in right.terms.items():
            terms[units] = terms[units] + stack if units in terms else stack
        return Tensor(np.asarray(left.offset + right.offset), terms)

    def __neg__(self) -> Tensor:
        return self.mapped(np.negative, self.size)

    def __sub__(self, other: Tensor) -> Tensor:
        return self + -other

    def __mul__(self, other: Tensor) -> Tensor:
        varying, fixed = (other, self) if other.terms else (self, other)
        factor = fixed.constant("each factor")
        varying = varying.broadcast(factor.shape)
        return varying.mapped(lambda stack: stack * factor, varying.size)

    def __truediv__(self, other: Tensor) -> Tensor:
        divisor = other.constant("the divisor")
        if not divisor.all():
            raise InputError("it divides by zero")
        dividend = self.broadcast(divisor.shape)
        return dividend.mapped(lambda stack: stack / divisor, dividend.size)

    def __matmul__(self, other: Tensor) -> Tensor:
        """The matrix product with numpy's rules for vectors and stacks of matrices."""
        if not (self.shape and other.shape) or self.shape[-1] != other.shape[-2:][0]:
            raise InputError(
                f"the shapes {list(self.shape)} and {list(other.shape)} cannot be multiplied"
            )
        stacks = np.broadcast_shapes(self.shape[:-2], other.shape[:-2])
        rows, columns = self.shape[-2:-1], other.shape[1:][-1:]
        left = self.reshaped((*self.shape[:-2], *(rows or (1,)), self.shape[-1]))
        right = other.reshaped((*other.shape[:-2], self.shape[-1], *(columns or (1,))))
        shape = (*stacks, *rows, *columns)
        if right.terms:
            matrix, right = left.constant("each factor"), right.broadcast((*stacks, 1, 1))
            return right.mapped(lambda stack: matrix @ stack, math.prod(shape)).reshaped(shape)
        left = left.broadcast((*stacks, 1, 1))
        return left.mapped(lambda stack: _times(stack, right.offset), math.prod(shape)).reshaped(
            shape
        )


def concatenate(parts: Sequence[Tensor], axis: int) -> Tensor:
    """Join tensors along an axis."""
    everything = dict.fromkeys(units for part in parts for units in part.terms)
    require_size((sum(units.count for units in everything), sum(part.size for part in parts)))
    offset = np.concatenate([part.offset for part in parts], axis)
    terms = {
        units: np.concatenate(
            [part.terms.get(units, np.zeros((units.count, *part.shape))) for part in parts],
            axis % offset.ndim + 1,
        )
        for units in everything
    }
    return Tensor(offset, terms)


def _times(stack: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    """`stack @ matrix`, as one large product where possible: numpy would loop over the stack."""
    if matrix.ndim > 2:
        return stack @ matrix
    product = stack.reshape(-1, len(matrix)) @ matrix
    return product.reshape(*stack.shape[:-1], matrix.shape[1])


def _values_of(units: Units, shape: tuple[int, ...]) -> Tensor:
    require_size((units.count, units.count))
    return Tensor(np.zeros(shape), {units: np.eye(units.count).reshape(units.count, *shape)})
