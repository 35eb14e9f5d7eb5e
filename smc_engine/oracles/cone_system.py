"""Constraints in conic form: the rows of M x + h, cone by cone, lie in their cones."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from smc_engine.arrays import Array
from smc_engine.oracles.cone_solver import Matrix

Mask = NDArray[np.bool_]
Indices = NDArray[np.intp]

# The kinds of cone, in the order in which solvers want them. See `Cones` for their meaning.
ZERO, LINEAR, SECOND_ORDER, EXPONENTIAL = range(4)


@dataclass(frozen=True, eq=False)
class ConeSystem:
    """`M` (k, n) in CSR and `h` (k,). Each row has its cone's kind, and its place in that cone."""

    M: Matrix
    h: Array
    kinds: Indices
    places: Indices

    @staticmethod
    def of(kind: int, M: Matrix, h: Array, columns: Indices | None = None) -> ConeSystem:
        """Equations, inequalities or one cone. `columns` names the variable of each column."""
        M = sparse.csr_array(M)
        M.eliminate_zeros()
        if columns is not None:
            shape = (len(h), columns.max() + 1)
            M = sparse.csr_array((M.data, columns[M.indices], M.indptr), shape)
        return ConeSystem(M, h, np.full(len(h), kind), np.arange(len(h)) * (kind > LINEAR))

    @staticmethod
    def stack(systems: Sequence[ConeSystem], width: int = 0) -> ConeSystem:
        """All rows of one or more systems, over at least `width` variables."""
        data, indices, lengths, h, kinds, places = map(
            np.concatenate,
            zip(
                *((s.M.data, s.M.indices, s.lengths, s.h, s.kinds, s.places) for s in systems),
                strict=True,
            ),
        )
        shape = (len(h), max(width, *(system.M.shape[1] for system in systems)))
        M = sparse.csr_array((data, indices, np.append(0, np.cumsum(lengths))), shape)
        return ConeSystem(M, h, kinds, places)

    def select(self, rows: Mask | Indices) -> ConeSystem:
        """Some of the rows, which must make up whole cones."""
        return ConeSystem(self.M[rows], self.h[rows], self.kinds[rows], self.places[rows])

    @cached_property
    def lengths(self) -> Indices:
        """(k,): the number of coefficients in each row."""
        return np.diff(self.M.indptr)

    @cached_property
    def heads(self) -> Indices:
        """The first row of each cone."""
        return np.flatnonzero(self.places == 0)

    @cached_property
    def sizes(self) -> Indices:
        """The number of rows of each cone."""
        return np.diff(self.heads, append=len(self.h))

    def cone_maximum(self, values: Array) -> Array:
        """(k,) -> (k,): for each row, the largest value in its cone."""
        return np.repeat(np.maximum.reduceat(values, self.heads), self.sizes)

    @cached_property
    def scales(self) -> Array:
        """(k,): the largest coefficient of each row's cone, or 1 where it has none."""
        largest = np.zeros(len(self.h))
        np.maximum.at(largest, np.repeat(np.arange(len(self.h)), self.lengths), np.abs(self.M.data))
        largest = self.cone_maximum(largest)
        return np.where(largest > 0, largest, 1.0)

    def violations(self, point: Array) -> Array:
        """(k,): by how much `point` misses each row's cone; negative inside."""
        values = self.M @ point + self.h
        missed = np.where(self.kinds == ZERO, np.abs(values), -values)
        if self.kinds.max(initial=ZERO) > LINEAR:
            heads, kinds = self.heads, self.kinds[self.heads]
            norms = np.sqrt(np.add.reduceat(np.where(self.places > 0, values**2, 0.0), heads))
            by_cone = missed[heads] + np.where(kinds == SECOND_ORDER, norms, 0.0)
            starts = heads[kinds == EXPONENTIAL]
            by_cone[kinds == EXPONENTIAL] = _exponential_miss(
                *(values[starts + i] for i in range(3))
            )
            missed = np.repeat(by_cone, self.sizes)
        return missed


def _exponential_miss(a: Array, b: Array, c: Array) -> Array:
    """The least of the moves along a, along c, and to the face b = 0, that reach the cone."""
    with np.errstate(all="ignore"):
        along = np.fmin(b * np.exp(a / b) - c, a - b * np.log(c / b))
    return np.fmin(np.where(b > 0, along, np.inf), np.maximum.reduce([a, np.abs(b), -c]))
