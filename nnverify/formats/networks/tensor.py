"""Tensors that are affine in a network's input and in the outputs of its activations.

A reader runs its file's operators on such a tensor in place of numbers, so layouts, broadcasting
and branches take care of themselves. `lowering.py` reads the layers off the result.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np

from nnverify.formats.networks.budget import require_size
from nnverify.formats.networks.terms import StackMap, Term, joined
from smc_engine.errors import InputError
from smc_engine.network import ACTIVATIONS


@dataclass(eq=False)
class Units:
    """A vector that tensors depend on: the function `kind` of `argument`, or else the input.

    A kind that is no activation of a Network is a head, or a part such as the erf within a GELU.
    If one is left over, the error names `place`, the layer that made it.
    """

    count: int
    depth: int = 0
    argument: Tensor | None = field(default=None, repr=False)
    kind: str = "input"
    place: str = ""


@dataclass(frozen=True, eq=False)
class Tensor:
    """`offset`, which has the tensor's shape, plus a term for each vector of units that it uses.

    A tensor with no terms is a constant, and only a constant may hold integers.
    """

    offset: np.ndarray
    terms: dict[Units, Term] = field(default_factory=dict)

    @staticmethod
    def of(values: object) -> Tensor:
        """A constant. Narrower floats widen to float64 exactly."""
        array = np.asarray(values)
        if array.dtype.kind not in "fiub":
            raise InputError(f"expected real numbers, found values of type {array.dtype}")
        return Tensor(array.astype(np.float64, copy=False) if array.dtype.kind == "f" else array)

    @staticmethod
    def input(shape: Sequence[int]) -> Tensor:
        """A network's input, whose entries are numbered in row-major order."""
        require_size(shape)
        if math.prod(shape) == 0:
            raise InputError(f"the input, of shape {list(shape)}, is empty")
        return Tensor(np.zeros(shape), {Units(math.prod(shape)): Term.identity(shape)})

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

    def matrix(self, units: Units) -> np.ndarray:
        """The dependence on these units, of shape (size, units.count)."""
        return self.terms[units].stack().reshape(units.count, self.size).T

    def made_at(self, place: str) -> Tensor:
        """Note `place` as the origin of those of its units that have none yet."""
        waiting = list(self.terms)
        while waiting:
            if not (units := waiting.pop()).place:
                units.place = place
                waiting += units.argument.terms if units.argument else ()
        return self

    def _changed(self, function: StackMap, change: Callable[[Term], Term]) -> Tensor:
        terms = {units: change(term) for units, term in self.terms.items()}
        return Tensor(np.asarray(function(self.offset[None])[0]), terms)

    def _moved(self, function: StackMap, size: int) -> Tensor:
        return self._changed(function, lambda term: term.moved(function, size))

    def _scaled(self, function: StackMap) -> Tensor:
        return self._changed(function, lambda term: term.scaled(function))

    def mapped(self, function: StackMap, size: int) -> Tensor:
        """Apply a linear map with `size` results, given as a function of a stack (k, *shape)."""
        require_size((size,))
        return self._changed(function, lambda term: term.mapped(function, size))

    def taken(self, index: np.ndarray) -> Tensor:
        """The entries at these row-major positions."""
        return self._moved(lambda stack: stack.reshape(len(stack), -1)[:, index], index.size)

    def rearranged(self, function: Callable[[np.ndarray], np.ndarray]) -> Tensor:
        """Move, drop or repeat entries as `function` does to an array of this shape."""
        index = np.asarray(function(np.arange(self.size).reshape(self.shape)))
        if np.array_equal(index.ravel(), np.arange(self.size)):
            return self.reshaped(index.shape)
        return self.taken(index)

    def reshaped(self, shape: Sequence[int]) -> Tensor:
        target = self.offset.reshape(shape).shape
        return self._moved(lambda stack: stack.reshape(len(stack), *target), self.size)

    def transposed(self, axes: Sequence[int] | None = None) -> Tensor:
        order = np.arange(len(self.shape))[:: -1 if axes is None else 1]
        order = order if axes is None else order[list(axes)]
        return self._moved(lambda stack: stack.transpose(0, *(order + 1)), self.size)

    def broadcast(self, shape: Sequence[int]) -> Tensor:
        """Repeat entries as an elementwise operation with a tensor of `shape` would."""
        target = np.broadcast_shapes(self.shape, tuple(shape))
        if target == self.shape:
            return self
        require_size(target)
        if not self.terms:
            return Tensor(np.broadcast_to(self.offset, target).copy())
        return self.rearranged(lambda array: np.broadcast_to(array, target))

    def through(
        self, kind: str, function: StackMap | None = None, shape: Sequence[int] | None = None
    ) -> Tensor:
        """Apply an activation; or another `function`, named `kind`, whose result has `shape`."""
        if not self.terms:
            return Tensor(np.asarray((function or ACTIVATIONS[kind])(self.offset)))
        shape = self.shape if shape is None else shape
        units = Units(math.prod(shape), 1 + max(each.depth for each in self.terms), self, kind)
        return Tensor(np.zeros(shape), {units: Term.identity(shape)})

    def relu(self) -> Tensor:
        return self.through("relu")

    def __add__(self, other: Operand) -> Tensor:
        other = _tensor(other)
        left, right = self.broadcast(other.shape), other.broadcast(self.shape)
        terms = dict(left.terms)
        for units, term in right.terms.items():
            terms[units] = terms[units] + term if units in terms else term
        return Tensor(np.asarray(left.offset + right.offset), terms)

    def __neg__(self) -> Tensor:
        return self._scaled(np.negative)

    def __sub__(self, other: Operand) -> Tensor:
        return self + -_tensor(other)

    def __mul__(self, other: Operand) -> Tensor:
        other = _tensor(other)
        varying, fixed = (other, self) if other.terms else (self, other)
        factor = fixed.constant("each factor")
        varying = varying.broadcast(factor.shape)
        if varying.terms and (factor == 1).all():
            return varying
        return varying._scaled(lambda stack: stack * factor)

    def __truediv__(self, other: Operand) -> Tensor:
        divisor = _tensor(other).constant("the divisor")
        if not divisor.all():
            raise InputError("it divides by zero")
        return self.broadcast(divisor.shape)._scaled(lambda stack: stack / divisor)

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
        require_size(shape)
        if right.terms:  # A B is the transpose of B' A'
            matrix = left.constant("each factor").swapaxes(-1, -2)
            return right._swapped()._times(matrix, stacks)._swapped().reshaped(shape)
        return left._times(right.offset, stacks).reshaped(shape)

    def _swapped(self) -> Tensor:
        return self._moved(lambda stack: stack.swapaxes(-1, -2), self.size)

    def _times(self, matrix: np.ndarray, stacks: tuple[int, ...]) -> Tensor:
        left = self.broadcast((*stacks, 1, 1))
        if matrix.ndim > 2:
            size = math.prod(left.shape[:-1]) * matrix.shape[-1]
            return left.mapped(lambda stack: stack @ matrix, size)
        return left._changed(lambda stack: stack @ matrix, lambda term: term.times(matrix))


Operand = Tensor | np.ndarray | float


def _tensor(value: Operand) -> Tensor:
    return value if isinstance(value, Tensor) else Tensor.of(value)


def concatenate(parts: Sequence[Tensor], axis: int) -> Tensor:
    """Join tensors along an axis."""
    require_size((sum(part.size for part in parts),))
    offset = np.concatenate([part.offset for part in parts], axis)
    shapes = [part.shape for part in parts]
    terms = {
        units: joined([part.terms.get(units) for part in parts], shapes, axis % offset.ndim)
        for units in dict.fromkeys(units for part in parts for units in part.terms)
    }
    return Tensor(offset, terms)


def shuffled(parts: Sequence[Tensor], function: Callable[..., np.ndarray]) -> Tensor:
    """Apply a function that only moves the entries of some arrays, or fills in zeros."""
    ends = np.cumsum([1] + [part.size for part in parts])
    labels = [np.arange(p.size).reshape(p.shape) + at for p, at in zip(parts, ends, strict=False)]
    everything = concatenate([Tensor.of([0.0]), *(part.reshaped((-1,)) for part in parts)], 0)
    return everything.taken(np.asarray(function(*labels)))
