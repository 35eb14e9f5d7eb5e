"""How the entries of a tensor depend on one vector of units.

Straight after an activation each entry depends on one unit, or a few. That is kept sparse, so the
next layer takes its weights over as they are and never multiplies them by an identity.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from nnverify import clock
from nnverify.formats.networks.budget import require_size

_MOST_TAPS = 8  # each tap costs a pass over the next layer's weights; beyond, BLAS is quicker
_PRODUCT_WORK = 2**31  # multiplications between two looks at the clock: some 0.1 s

StackMap = Callable[[np.ndarray], np.ndarray]


@dataclass(frozen=True)
class Term:
    """The sum over k of `factors[k]` times the unit `taps[k]`, both of shape (k, *shape).

    Without `taps` it is dense: k runs over all `count` units.
    """

    count: int
    factors: np.ndarray
    taps: np.ndarray | None = None

    @staticmethod
    def identity(shape: Sequence[int]) -> Term:
        count = math.prod(shape)
        return Term(count, np.ones((1, *shape)), np.arange(count).reshape(1, *shape))

    def stack(self) -> np.ndarray:
        """The dense form, (count, *shape)."""
        if self.taps is None:
            return self.factors
        shape = self.factors.shape[1:]
        require_size((self.count, math.prod(shape)))
        stack = np.zeros((self.count, math.prod(shape)))
        for taps, factors in zip(self.taps, self.factors, strict=True):
            stack[taps.ravel(), np.arange(taps.size)] += factors.ravel()
        return stack.reshape(self.count, *shape)

    def moved(self, function: StackMap, size: int) -> Term:
        """Apply a map with `size` results that only moves, drops or repeats entries."""
        require_size((len(self.factors), size))
        taps = None if self.taps is None else function(self.taps)
        return Term(self.count, function(self.factors), taps)

    def scaled(self, function: StackMap) -> Term:
        """Apply a map that multiplies each entry by a number."""
        require_size(self.factors.shape)
        return replace(self, factors=function(self.factors))

    def mapped(self, function: StackMap, size: int) -> Term:
        """Apply any linear map with `size` results."""
        require_size((self.count, size))
        return Term(self.count, function(self.stack()))

    def times(self, matrix: np.ndarray) -> Term:
        """Multiply the last axis by `matrix` (entries, results)."""
        shape = (*self.factors.shape[1:-1], matrix.shape[1])
        require_size((self.count, math.prod(shape)))
        if self.taps is None:
            product = _product(self.factors.reshape(-1, len(matrix)), matrix)
        elif self._is_identity() and self.count == len(matrix):
            product = matrix
        else:
            rows = math.prod(shape[:-1])
            product = np.zeros((self.count * rows, matrix.shape[1]))
            for taps, factors in zip(
                self.taps.reshape(-1, rows, len(matrix)),
                self.factors.reshape(-1, rows, len(matrix)),
                strict=True,
            ):
                clock.check()
                for row, entry in np.argwhere(factors):
                    product[taps[row, entry] * rows + row] += factors[row, entry] * matrix[entry]
        return Term(self.count, product.reshape(self.count, *shape))

    def __add__(self, other: Term) -> Term:
        if self.taps is not None and other.taps is not None:
            if np.array_equal(self.taps, other.taps):
                return replace(self, factors=self.factors + other.factors)
            if len(self.taps) + len(other.taps) <= _MOST_TAPS:
                factors = np.concatenate([self.factors, other.factors])
                return Term(self.count, factors, np.concatenate([self.taps, other.taps]))
        return Term(self.count, self.stack() + other.stack())

    def _is_identity(self) -> bool:
        in_order = np.array_equal(np.ravel(np.asarray(self.taps)), np.arange(self.count))
        return in_order and len(self.factors) == 1 and bool((self.factors == 1).all())


def joined(parts: Sequence[Term | None], shapes: Sequence[tuple[int, ...]], axis: int) -> Term:
    """Concatenate terms of these shapes. None stands for a part that does not use the units."""
    present = [part for part in parts if part is not None]
    count, sparse = present[0].count, all(part.taps is not None for part in present)
    height = max(len(part.factors) for part in present) if sparse else count
    require_size((height, sum(map(math.prod, shapes))))

    def join(field: Callable[[Term], np.ndarray | None], kind: type) -> np.ndarray:
        blocks: list[np.ndarray] = [np.zeros((height, *shape), kind) for shape in shapes]
        for block, part in zip(blocks, parts, strict=True):
            if part is not None and (values := field(part)) is not None:
                block[: len(values)] = values
        return np.concatenate(blocks, axis + 1)

    if not sparse:
        return Term(count, join(Term.stack, float))
    return Term(count, join(lambda part: part.factors, float), join(lambda part: part.taps, int))


def _product(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    product = np.empty((len(left), right.shape[1]))
    rows = max(1, _PRODUCT_WORK // max(1, right.size))
    for start in range(0, len(left), rows):
        clock.check()
        product[start : start + rows] = left[start : start + rows] @ right
    return product
