"""Moves multipliers z onto an exact solution of M'z = 0, by sparse elimination in rationals."""

from __future__ import annotations

import heapq
from collections import defaultdict

import numpy as np
from gmpy2 import mpq

from smc_engine.arrays import Array
from smc_engine.oracles.cone_system import ConeSystem

Equation = dict[int, mpq]  # Row of M -> coefficient.

_MOST_WORK = 3e8  # In bits of products: about a second. Fill-in could otherwise take hours.
_AMPLE = 1e-6  # A pivot's room, against its equation's terms. Their residual is far smaller.


def exact_solution(system: ConeSystem, z: Array, room: Array) -> list[mpq] | None:
    """Entries that are no pivot stay as given. `room` says how far each entry may well move.

    A column with both its bounds among the rows needs no pivot: one of them takes up its residual.
    """
    equations: dict[int, Equation] = defaultdict(dict)
    entries = system.rows.tolist(), system.columns.tolist(), system.values.tolist()
    for i, j, value in zip(*entries, strict=True):
        equations[j][i] = mpq(value)
    rows, columns, lows, highs = system.bounds()
    raising, lowering = (
        dict(zip(columns[own].tolist(), rows[own].tolist(), strict=True))
        for own in (lows > -np.inf, highs < np.inf)
    )
    bounded = {j: equations.pop(j) for j in raising.keys() & lowering.keys()}
    terms = np.bincount(system.columns, np.abs(system.values * z[system.rows]))
    solved = eliminate(equations, room.tolist(), (_AMPLE * terms).tolist())
    if solved is None:
        return None
    exact = substituted(solved, list(map(mpq, z)))
    for j, equation in bounded.items():
        residual = _value(equation, exact)
        i = lowering[j] if residual > 0 else raising[j]
        exact[i] -= residual / equation[i]
    return exact


def substituted(solved: list[tuple[int, Equation]], values: list[mpq]) -> list[mpq]:
    """`values`, with those of the pivots worked out from the rest."""
    for pivot, others in reversed(solved):
        values[pivot] = _value(others, values)
    return values


def _value(equation: Equation, z: list[mpq]) -> mpq:
    return sum((coefficient * z[i] for i, coefficient in equation.items()), mpq(0))


def eliminate(
    equations: dict[int, Equation], room: list[float], ample: list[float]
) -> list[tuple[int, Equation]] | None:
    """Each pivot as a sum of later entries. First come those that are left in one equation.

    An entry with negative room is a constant. An equation that is left with no other is ignored.
    """
    uses = defaultdict(set)
    for j, equation in equations.items():
        for i in equation:
            uses[i].add(j)
    lone = [i for i, where in uses.items() if len(where) == 1]
    shortest = sorted((len(equation), j) for j, equation in equations.items())
    solved, work = [], 0
    while equations and work < _MOST_WORK:
        if lone:
            j = next(iter(uses[pivot := lone.pop()]), -1)
            if len(uses[pivot]) != 1 or abs(equations[j][pivot]) * room[pivot] <= ample[j]:
                continue
        else:
            j = heapq.heappop(shortest)[1]
            if not equations.get(j):
                equations.pop(j, None)
                continue
            pivot = max((abs(value) * room[i], i) for i, value in equations[j].items())[1]
        equation = equations.pop(j)
        for i in equation:
            uses[i].remove(j)
        if room[pivot] < 0:
            continue
        scale = -1 / equation.pop(pivot)
        others = {i: scale * coefficient for i, coefficient in equation.items()}
        solved.append((pivot, others))
        for k in uses.pop(pivot):
            factor = equations[k].pop(pivot)
            work += len(others) * (100 + factor.denominator.bit_length())
            for i, coefficient in others.items():
                if total := equations[k].pop(i, 0) + factor * coefficient:
                    equations[k][i] = total
                    uses[i].add(k)
                else:
                    uses[i].discard(k)
        lone += [i for i in others if len(uses[i]) == 1]
    return None if equations else solved
