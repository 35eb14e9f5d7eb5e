"""Constraints in conic form: the rows of M x + h, cone by cone, lie in their cones."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property
from itertools import chain

import numpy as np
from numpy.typing import ArrayLike, NDArray

from smc_engine.arrays import Array

Mask = NDArray[np.bool_]
Indices = NDArray[np.intp]
# (column, factor) pairs by column, a constant, and whether their sum is 0 rather than at least 0.
Row = tuple[tuple[tuple[int, float], ...], float, bool]

# The kinds of cone, in the order in which solvers want them. See `Cones` for their meaning.
ZERO, LINEAR, SECOND_ORDER, EXPONENTIAL, SEMIDEFINITE = range(5)


@dataclass(frozen=True, eq=False)
class ConeSystem:
    """k rows, each with its constant in `h`, its cone's kind, and its place in that cone.

    M is the list of its non-zero entries, M[rows[i], columns[i]] = values[i]. A search makes
    thousands of small systems, and building scipy's matrices would cost more than solving them.
    """

    rows: Indices
    columns: Indices
    values: Array
    h: Array
    kinds: Indices
    places: Indices

    @staticmethod
    def of(kind: int, M: ArrayLike, h: ArrayLike, columns: Indices | None = None) -> ConeSystem:
        """Equations, inequalities or one cone. `columns` names the variables of the dense M."""
        M, count = np.asarray(M, dtype=float), np.size(h)
        rows, local = np.nonzero(M)
        layout = np.full(count, kind), np.arange(count) * (kind > LINEAR)
        named = local if columns is None else columns[local]
        return ConeSystem(rows, named, M[rows, local], np.asarray(h, dtype=float), *layout)

    @staticmethod
    def of_rows(rows: Sequence[Row]) -> ConeSystem:
        forms, h, equations = zip(*rows, strict=True) if rows else ((), (), ())
        flat = np.fromiter(chain.from_iterable(chain.from_iterable(forms)), float)
        owners = np.repeat(np.arange(len(h)), np.fromiter(map(len, forms), np.intp))
        layout = np.where(np.array(equations, bool), ZERO, LINEAR), np.zeros(len(h), np.intp)
        return ConeSystem(
            owners, flat[::2].astype(np.intp), flat[1::2], np.array(h, float), *layout
        )

    def linear_rows(self) -> tuple[Row, ...]:
        """Its equations and inequalities."""
        part = self.select(self.kinds <= LINEAR)
        forms: list[list[tuple[int, float]]] = [[] for _ in part.h]
        entries = zip(part.columns.tolist(), part.values.tolist(), part.rows.tolist(), strict=True)
        for column, factor, row in sorted(entries):
            forms[row].append((column, factor))
        equations = (part.kinds == ZERO).tolist()
        return tuple(zip(map(tuple, forms), part.h.tolist(), equations, strict=True))

    @staticmethod
    def stack(systems: Sequence[ConeSystem]) -> ConeSystem:
        """All rows of one or more systems."""
        rows, *rest = (
            np.concatenate([getattr(system, field.name) for system in systems])
            for field in fields(ConeSystem)
        )
        starts = np.cumsum([0, *(len(system.h) for system in systems[:-1])])
        return ConeSystem(rows + np.repeat(starts, [len(s.rows) for s in systems]), *rest)

    def select(self, chosen: Mask) -> ConeSystem:
        """Some of the rows, which must make up whole cones."""
        kept = chosen[self.rows]
        entries = (np.cumsum(chosen) - 1)[self.rows[kept]], self.columns[kept], self.values[kept]
        return ConeSystem(*entries, self.h[chosen], self.kinds[chosen], self.places[chosen])

    def inequalities(self) -> ConeSystem:
        """The same set, with each equation as two rows: one in its place, and one at the end."""
        equations = self.select(self.kinds == ZERO)
        both = ConeSystem.stack(
            [self, replace(equations, values=-equations.values, h=-equations.h)]
        )
        return replace(both, kinds=np.maximum(both.kinds, LINEAR))

    def widened(self, shifts: Indices) -> ConeSystem:
        """Each cone grown by a variable: row i by column shifts[i]. Equations stay as they are."""
        first = self.places == 0
        inward = np.where(self.kinds == EXPONENTIAL, 1.0 - 2 * first, first & (self.kinds != ZERO))
        for matrix in self.matrices():
            inward[matrix] = np.equal(*triangle(matrix.stop - matrix.start))
        rows = np.flatnonzero(inward)
        return replace(
            self,
            rows=np.append(self.rows, rows),
            columns=np.append(self.columns, shifts[rows]),
            values=np.append(self.values, (inward * self.scales)[rows]),
        )

    def dense(self, columns: Indices) -> Array:
        """(k, len(columns)): M, which must have no entry outside these columns."""
        order = np.argsort(columns)
        M = np.zeros((len(self.h), len(columns)))
        M[self.rows, order[np.searchsorted(columns[order], self.columns)]] = self.values
        return M

    def bounds(self) -> tuple[Indices, Indices, Array, Array]:
        """The rows that bound a single variable: row, column, low and high of each.

        Rounding is monotone, so a low above a high in floating point is so exactly too.
        """
        lone = (np.bincount(self.rows)[self.rows] == 1) & (self.kinds[self.rows] <= LINEAR)
        rows, values = self.rows[lone], self.values[lone]
        limits, equation = -self.h[rows] / values, self.kinds[rows] == ZERO
        lows = np.where(equation | (values > 0), limits, -np.inf)
        return rows, self.columns[lone], lows, np.where(equation | (values < 0), limits, np.inf)

    def clipped(self, point: Array) -> Array:
        """`point` within the bounds. A solver's -1e-12 for 0 would be outside a root's domain."""
        _, columns, lows, highs = self.bounds()
        point = point.copy()
        np.maximum.at(point, columns, lows)
        np.minimum.at(point, columns, highs)
        return point

    def row_sums(self, terms: ArrayLike) -> Array:
        """(entries,) -> (k,)."""
        return np.bincount(self.rows, terms, len(self.h)).astype(float, copy=False)

    @cached_property
    def heads(self) -> Indices:
        """The first row of each cone."""
        return np.flatnonzero(self.places == 0)

    @cached_property
    def sizes(self) -> Indices:
        """The number of rows of each cone."""
        return np.append(self.heads[1:], len(self.h))[: len(self.heads)] - self.heads

    @cached_property
    def polyhedral(self) -> bool:
        return bool(self.kinds.max(initial=ZERO) <= LINEAR)

    def matrices(self) -> list[slice]:
        """The rows of each semidefinite cone."""
        own = self.kinds[self.heads] == SEMIDEFINITE
        return list(map(slice, self.heads[own], (self.heads + self.sizes)[own]))

    def cone_maximum(self, values: Array) -> Array:
        """(k,) -> (k,): for each row, the largest value in its cone."""
        if self.polyhedral:
            return values
        return np.repeat(np.maximum.reduceat(values, self.heads), self.sizes)

    @cached_property
    def scales(self) -> Array:
        """(k,): the largest coefficient of each row's cone, or 1 where it has none."""
        largest = np.zeros(len(self.h))
        np.maximum.at(largest, self.rows, np.abs(self.values))
        largest = self.cone_maximum(largest)
        return np.where(largest > 0, largest, 1.0)

    @np.errstate(over="ignore", invalid="ignore")
    def violations(self, point: Array) -> Array:
        """(k,): by how much `point` misses each row's cone; negative inside."""
        values = self.row_sums(self.values * point[self.columns]) + self.h
        missed = np.where(self.kinds == ZERO, np.abs(values), -values)
        if self.polyhedral:
            return missed
        heads, kinds = self.heads, self.kinds[self.heads]
        norms = np.sqrt(np.add.reduceat(np.where(self.places > 0, values**2, 0.0), heads))
        by_cone = missed[heads] + np.where(kinds == SECOND_ORDER, norms, 0.0)
        starts = heads[kinds == EXPONENTIAL]
        by_cone[kinds == EXPONENTIAL] = exponential_miss(*(values[starts + i] for i in range(3)))
        by_cone[kinds == SEMIDEFINITE] = [-_least_eigenvalue(values[m]) for m in self.matrices()]
        return np.repeat(by_cone, self.sizes)


def triangle(count: int) -> tuple[Indices, Indices]:
    """The row and column of each of a matrix's `count` entries on and below its diagonal."""
    rows, columns = np.tril_indices(math.isqrt(2 * count))
    return rows, columns


def _least_eigenvalue(entries: Array) -> float:
    matrix = np.zeros((math.isqrt(2 * len(entries)),) * 2)
    matrix[triangle(len(entries))] = entries
    return float(np.linalg.eigvalsh(matrix)[0]) if np.isfinite(entries).all() else -math.inf


def exponential_miss(a: Array, b: Array, c: Array) -> Array:
    """The least of the moves along a, along c, and to the face b = 0, that reach the cone."""
    with np.errstate(all="ignore"):
        along = np.fmin(b * np.exp(a / b) - c, a - b * np.log(c / b))
    return np.fmin(np.where(b > 0, along, np.inf), np.maximum.reduce([a, np.abs(b), -c]))
