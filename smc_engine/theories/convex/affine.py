"""Reads affine expressions straight from cvxpy's tree, a hundred times faster than cvxpy does."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from functools import lru_cache
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.constraints import Equality, Inequality

from smc_engine.arrays import Array
from smc_engine.oracles.cone_system import Indices, Row
from smc_engine.theories.convex.internals import (
    AddExpression,
    Concatenate,
    DivExpression,
    Hstack,
    MulExpression,
    NegExpression,
    Promote,
    Sum,
    Vstack,
    broadcast_to,
    index,
    multiply,
    reshape,
    special_index,
    transpose,
)

CONSTANT = -1
Entry = dict[int, float]  # Column -> factor, and CONSTANT -> constant. Never changed once made.
Entries = list[Entry]  # In numpy's order.

_MOVERS = {special_index, Promote, broadcast_to, reshape, transpose, Hstack, Vstack, Concatenate}
_MOST_PRODUCTS = 200_000  # In one matrix product. Beyond, cvxpy's compiled code is the faster.


class Unreadable(Exception):
    """The expression is not affine, or is for cvxpy itself to read or to refuse."""


class Reader:
    """`columns_of` gives a variable's columns in Fortran's order, or refuses the variable."""

    def __init__(self, columns_of: Callable[[cp.Variable], Indices]) -> None:
        self._columns_of = columns_of
        self._leaves: dict[int, Entries] = {}
        self._columns: dict[int, Indices] = {}  # By the identities of the variables in `_kept`.
        self._kept: list[cp.Variable] = []
        self._read: dict[int, Entries] = {}  # A subexpression may occur many times.
        self.variables: list[cp.Variable] = []  # Those met since `begin`.

    def begin(self) -> None:
        self._read, self.variables = {}, []

    def rows(self, constraint: Any) -> tuple[Row, ...]:
        """The rows of an equation or inequality between affine expressions."""
        kind = type(constraint)
        if kind is not Inequality and kind is not Equality:
            raise Unreadable
        small, large = constraint.args
        if type(large) is cp.Constant and (row := self._limit(small, large.value, -1.0, kind)):
            return (row,)
        if type(small) is cp.Constant and (row := self._limit(large, small.value, 1.0, kind)):
            return (row,)
        try:
            smaller, larger = self.entries(small), self.entries(large)
        except RecursionError:  # As after `e = a * e + b` in a long loop.
            smaller, larger = self._from_the_leaves(small), self._from_the_leaves(large)
        if len(smaller) != 1 or len(larger) != 1:
            smaller = _spread(smaller, small.shape, constraint.shape)
            larger = _spread(larger, large.shape, constraint.shape)
        rows = []
        for left, right in zip(smaller, larger, strict=True):
            gap = right.copy()
            for column, factor in left.items():
                gap[column] = gap.get(column, 0.0) - factor
            rows.append(row_of(gap, kind is Equality))
        return tuple(rows)

    def _limit(self, side: Any, limit: Any, sign: float, kind: type) -> Row | None:
        """A short cut for the commonest atom: one entry of a variable against one number."""
        if type(side) is not index or type(limit) is not np.ndarray or limit.ndim:
            return None
        variable = side.args[0]
        if (columns := self._columns.get(id(variable))) is None or limit.dtype.kind != "f":
            return None
        column, number = columns[side.get_data()[1]], float(limit)
        if column.ndim or not math.isfinite(number):
            return None
        self.variables.append(variable)
        return ((int(column), sign),), -sign * number, kind is Equality

    def entries(self, node: Any) -> Entries:
        kind = type(node)
        if kind is cp.Constant:
            value = node.value
            if type(value) is np.ndarray and value.ndim == 0 and value.dtype.kind == "f":
                return [{CONSTANT: float(value)}]
            return [{CONSTANT: each} for each in _numbers(node).ravel().tolist()]
        if kind is cp.Variable:
            self.variables.append(node)
            if (key := node.id) not in self._leaves:
                columns = self._columns_of(node).reshape(node.shape, order="F")
                self._kept.append(node)
                self._columns[id(node)] = columns
                self._leaves[key] = [{column: 1.0} for column in columns.ravel().tolist()]
            return self._leaves[key]
        if kind is index:
            whole = node.args[0]
            entries, places = self.entries(whole), _places(whole.shape)[node.get_data()[1]]
            return (
                [entries[i] for i in places.ravel().tolist()] if places.ndim else [entries[places]]
            )
        if id(node) not in self._read:
            self._read[id(node)] = entries = self._compound(node, kind)
            if len(entries) != math.prod(node.shape):
                raise Unreadable
        return self._read[id(node)]

    def _from_the_leaves(self, root: Any) -> Entries:
        waiting, entered = [(root, False)], set()
        while waiting:
            node, ready = waiting.pop()
            if ready:
                self.entries(node)
            elif node.args and id(node) not in entered:
                entered.add(id(node))
                waiting += [(node, True), *((arg, False) for arg in node.args)]
        return self.entries(root)

    def _compound(self, node: Any, kind: type) -> Entries:
        args = node.args
        if kind is AddExpression:
            terms = [_spread(self.entries(arg), arg.shape, node.shape) for arg in args]
            return list(map(_total, zip(*terms, strict=True)))
        if kind is NegExpression:
            return [{c: -f for c, f in entry.items()} for entry in self.entries(args[0])]
        if kind is MulExpression:
            return self._matrix_product(*args)
        if kind is multiply or kind is DivExpression:
            left, right = (_spread(self.entries(arg), arg.shape, node.shape) for arg in args)
            if kind is multiply and not _are_constant(right):
                left, right = right, left
            factors = _constants(right)
            if kind is DivExpression:
                if 0.0 in factors:
                    raise Unreadable
                factors = [1 / factor for factor in factors]
            return [
                _mix([entry], [(0, f)]) if f else {} for entry, f in zip(left, factors, strict=True)
            ]
        if kind is Sum and not isinstance(node.axis, tuple):
            entries, places = self.entries(args[0]), _places(args[0].shape)
            lines = places if node.axis is None else np.moveaxis(places, node.axis, -1)
            groups = lines.reshape(node.size, -1).tolist()
            return [_total([entries[i] for i in group]) for group in groups]
        if kind in _MOVERS:  # What it does to the entries' numbers, it does to the entries.
            pool: Entries = []
            numbered = []
            for arg in args:
                numbered.append(_places(arg.shape) + len(pool))
                pool += self.entries(arg)
            return [pool[int(i)] for i in np.ravel(node.numeric(numbered)).tolist()]
        raise Unreadable

    def _matrix_product(self, left: Any, right: Any) -> Entries:
        if not (1 <= left.ndim <= 2 and 1 <= right.ndim <= 2):
            raise Unreadable
        inner = right.shape[0]
        if left.size * right.size > _MOST_PRODUCTS * inner:
            raise Unreadable
        on_left = type(left) is cp.Constant or (
            type(right) is not cp.Constant and left.is_constant()
        )
        fixed, entries = (left, self.entries(right)) if on_left else (right, self.entries(left))
        if type(fixed) is cp.Constant:
            factors = _numbers(fixed)
        else:
            factors = np.array(_constants(self.entries(fixed)))
        if on_left:
            step = len(entries) // inner
            columns, lines = [entries[j::step] for j in range(step)], factors.reshape(-1, inner)
            return [_mix(column, line) for line in _sparse(lines) for column in columns]
        weights = _sparse(factors.reshape(inner, -1).T)
        starts = range(0, len(entries), inner)
        return [_mix(entries[i : i + inner], line) for i in starts for line in weights]


def row_of(entry: Entry, equation: bool) -> Row:
    """The row that says entry >= 0, or entry == 0. It takes `entry` apart."""
    constant = entry.pop(CONSTANT, 0.0)
    factors = entry.values()
    if not math.isfinite(sum(factors)):
        raise Unreadable
    if not math.isfinite(constant):
        if equation or constant != math.inf:
            raise Unreadable
        return (), 0.0, False
    terms = [term for term in entry.items() if term[1]] if 0.0 in factors else entry.items()
    return tuple(sorted(terms)), constant, equation


@lru_cache(64)
def _places(shape: tuple[int, ...]) -> Indices:
    return np.arange(math.prod(shape)).reshape(shape)


def _spread(entries: Entries, shape: tuple[int, ...], wider: tuple[int, ...]) -> Entries:
    size = math.prod(wider)
    if len(entries) == size:
        return entries
    if len(entries) == 1:
        return entries * size
    return [entries[i] for i in np.broadcast_to(_places(shape), wider).ravel().tolist()]


def _numbers(constant: cp.Constant) -> Any:
    value: Any = constant.value
    if value.dtype.kind not in "fiub" or constant.size > _MOST_PRODUCTS:
        raise Unreadable
    return np.asarray(value.toarray() if hasattr(value, "toarray") else value, float)


def _are_constant(entries: Entries) -> bool:
    return all(len(entry) == (CONSTANT in entry) for entry in entries)


def _constants(entries: Entries) -> list[float]:
    if not _are_constant(entries):
        raise Unreadable
    return [entry.get(CONSTANT, 0.0) for entry in entries]


def _total(entries: Iterable[Entry]) -> Entry:
    total: Entry = {}
    for entry in entries:
        if total.keys().isdisjoint(entry):
            total.update(entry)
        else:
            for column, factor in entry.items():
                total[column] = total.get(column, 0.0) + factor
    return total


def _sparse(lines: Array) -> list[list[tuple[int, float]]]:
    """The places and values of each line's non-zero entries."""
    found: list[list[tuple[int, float]]] = [[] for _ in range(len(lines))]
    rows, places = lines.nonzero()
    terms = zip(places.tolist(), lines[rows, places].tolist(), strict=True)
    for row, term in zip(rows.tolist(), terms, strict=True):
        found[row].append(term)
    return found


def _mix(entries: Entries, weights: list[tuple[int, float]]) -> Entry:
    total: Entry = {}
    for place, weight in weights:
        for column, factor in entries[place].items():
            total[column] = total.get(column, 0.0) + weight * factor
    return total
