"""Questions about a cone system. A point is checked and a refutation is proven, or not given."""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from smc_engine.arrays import Array
from smc_engine.oracles.cone_certificate import is_large, proves_infeasible
from smc_engine.oracles.cone_scaling import around, balanced, boosted
from smc_engine.oracles.cone_solver import Claim, ConeAnswer, Cones, solve_cone, solve_with_clarabel
from smc_engine.oracles.cone_system import (
    EXPONENTIAL,
    LINEAR,
    SECOND_ORDER,
    SEMIDEFINITE,
    ConeSystem,
    Mask,
    triangle,
)

_GOOD, _ACCEPTABLE = 1e-8, 1e-5  # Violations: to stop looking, and to offer a point for replay.
_ORDINARY = 1e3  # Beyond, squares outgrow the digits that a solver gives.
_REMOTE = 1e7  # A row this far from the origin, in its own units, may stand for no bound at all.
_NEGLIGIBLE = 1e-7  # A multiplier this small, against the largest, is taken for a zero.

ConeSolver = Callable[..., ConeAnswer]
_SECOND_OPINIONS = (solve_cone, solve_with_clarabel, solve_cone, solve_with_clarabel)


class Decision(NamedTuple):
    """A `point` (n,) of the system, or the `support` (k,) of a refutation, or neither."""

    point: Array | None = None
    support: Mask | None = None


class Optimum(NamedTuple):
    claim: Claim
    point: Array
    multipliers: Array


def decide(system: ConeSystem, width: int, free: Mask, deadline: float = math.inf) -> Decision:
    """Look for a point (width,) deep inside. A refutation uses few rows beyond the `free` ones."""
    if len(system.h) == 0:
        return Decision(np.zeros(width))
    if (support := _crossed_bounds(system, width)) is not None:
        return Decision(support=support)
    if (decision := _without_remote_rows(system, width, free, deadline)) is not None:
        return decision
    nearest, least = None, _ACCEPTABLE
    for view, point, z in _attempts(system, width):
        # A refutation comes first, so that even a very narrow gap is seen if it can be.
        if view.h @ z < 0 and (support := _refutation(view, width, z, free)) is not None:
            return Decision(support=support)
        point = system.clipped(point)
        missed = _violation(system, point)
        if missed <= _GOOD:
            return Decision(point)
        if missed <= least:
            nearest, least = point, missed
        if time.perf_counter() >= deadline:
            break
    return Decision(nearest)


def _without_remote_rows(
    system: ConeSystem, width: int, free: Mask, deadline: float
) -> Decision | None:
    """The decision if rows such as x <= 1e20 play no part in it. They drown a solver's digits."""
    near = (system.kinds != LINEAR) | (system.h <= _REMOTE * system.scales)
    if near.all():
        return None
    point, support = decide(system.select(near), width, free[near], deadline)
    if support is not None:
        near[near] = support
        return Decision(support=near)
    if point is not None and (system.violations(point)[~near] <= 0).all():
        return Decision(point)
    return None


def _attempts(system: ConeSystem, width: int) -> Iterator[tuple[ConeSystem, Array, Array]]:
    """Ever more laborious ways to put the question: the system as put, a point, and multipliers."""
    point, z = _deepest(system, width)
    yield system, point, z
    yield system, *minimise(system, np.zeros(width))[1:]
    view, units = balanced(system, width)
    for solver in _SECOND_OPINIONS:
        point, z = _deepest(view, width, solver)
        yield view, point * units, z
        _, other, z = minimise(view, np.zeros(width), solver)
        yield view, other * units, z
        if solver is solve_with_clarabel:
            view, units = around(system, point * units)


def optimum(system: ConeSystem, cost: Array) -> tuple[Claim, Array]:
    """As `minimise`, and in other units too unless the answer is a plain optimum."""
    claim, point, _ = minimise(system, cost)
    if claim is Claim.OPTIMAL and np.abs(point).max() < _ORDINARY:
        return claim, point
    found, (view, units) = [(claim, point)], balanced(system, len(cost))
    for solver in _SECOND_OPINIONS:
        claim, point, _ = minimise(view, cost * units / (np.abs(cost * units).max() or 1.0), solver)
        found.append((claim, point := point * units))
        if claim is Claim.OPTIMAL and _violation(system, point) <= _GOOD:
            break
        if claim in (Claim.OPTIMAL, Claim.FAILED):
            view, units = around(system, point)
    solved = [each for each in found if each[0] is Claim.OPTIMAL]
    return min(solved, key=lambda each: _violation(system, each[1])) if solved else found[0]


def minimise(system: ConeSystem, cost: Array, solver: ConeSolver = solve_cone) -> Optimum:
    """The solver's unchecked word on the least cost.x.

    It is given scaled rows in its own order, and no variable that occurs nowhere.
    """
    used = np.union1d(system.columns, np.flatnonzero(cost))
    order = np.argsort(system.kinds, kind="stable")
    rank = np.argsort(order)
    equations, linear, _, exponential, _ = map(int, np.bincount(system.kinds, minlength=5))
    second_order, semidefinite = (
        tuple(system.sizes[system.kinds[system.heads] == kind].tolist())
        for kind in (SECOND_ORDER, SEMIDEFINITE)
    )
    cones = Cones(linear, second_order, exponential // 3, semidefinite)
    rows, columns = rank[system.rows], np.searchsorted(used, system.columns)
    values, h = system.values / system.scales[system.rows], (system.h / system.scales)[order]

    def negated(first: int, last: int) -> sparse.csc_matrix:
        mine = np.flatnonzero((first <= rows) & (rows < last))
        mine = mine[np.lexsort((rows[mine], columns[mine]))]
        starts = np.searchsorted(columns[mine], np.arange(len(used) + 1))
        shape = (last - first, len(used))
        return sparse.csc_matrix((-values[mine], rows[mine] - first, starts), shape)

    A = negated(0, equations) if equations else None
    answer = solver(cost[used], negated(equations, len(h)), h[equations:], cones, A, h[:equations])
    point = np.zeros(len(cost))
    point[used] = np.where(np.isfinite(answer.x), answer.x, 0.0)
    return Optimum(answer.status, point, np.append(answer.y, answer.z)[rank] / system.scales)


def _deepest(
    system: ConeSystem, width: int, solver: ConeSolver = solve_cone
) -> tuple[Array, Array]:
    """The point and multipliers of the least t >= -1 by which the cones must grow to meet."""
    floor = ConeSystem.of(LINEAR, [[1.0]], [1.0], np.array([width]))
    grown = ConeSystem.stack([system.widened(np.full(len(system.h), width)), floor])
    _, point, z = minimise(grown, np.eye(1, width + 1, width)[0], solver)
    return point[:-1], z[:-1]


def _violation(system: ConeSystem, point: Array) -> float:
    """The worst violation of a row: absolute, unless its coefficients are small or terms large."""
    system = boosted(system, point)
    terms = np.abs(system.h) + system.row_sums(np.abs(system.values * point[system.columns]))
    sizes = np.minimum(system.scales, 1.0) + system.cone_maximum(terms) / 100
    return float((system.violations(point) / sizes).max())


def _crossed_bounds(system: ConeSystem, width: int) -> Mask | None:
    """Two rows that hold one variable above and below at once. They need no solver."""
    rows, columns, lows, highs = system.bounds()
    least = np.full(width, np.inf)
    np.minimum.at(least, columns, highs)
    crossing = np.flatnonzero(lows > least[columns])
    if len(crossing) == 0:
        return None
    low = crossing[0]
    high = np.argmin(np.where(columns == columns[low], highs, np.inf))
    return np.isin(np.arange(len(system.h)), rows[[low, high]])


def _refutation(system: ConeSystem, width: int, z: Array, free: Mask) -> Mask | None:
    """Prove infeasibility from the multipliers of the deepest point, which are few.

    They lie on the boundary of the dual cones, where repair may push them out. Those of a plain
    feasibility problem lie well inside, so that problem is then solved on the same few rows.
    """
    few = _support(system, z, _NEGLIGIBLE)
    if is_large(system):  # Along a long chain of equations, even tiny multipliers are needed.
        few |= free & (system.kinds <= LINEAR)
    part = system.select(few)
    if part.polyhedral and few.any() and proves_infeasible(part, z[few]):
        return few
    binding = _binding(system)
    for rows in _distinct([few & binding, (few | free) & binding, binding]):
        part = system.select(rows)
        support = _proven_support(part, minimise(part, np.zeros(width)).multipliers)
        if support is not None:
            rows[rows] = support
            return rows
    return _proven_support(system, z)


def _binding(system: ConeSystem) -> Mask:
    """The rows left when cones that a variable of their own can always meet are taken away.

    Those belong in no certificate, but a solver's multipliers for them vanish only slowly.
    """
    outlet = system.places == np.where(system.kinds == EXPONENTIAL, 2, 0)
    outlet &= system.kinds != SEMIDEFINITE
    kept = np.ones(len(system.h), bool)
    while True:
        live = kept[system.rows]
        alone = np.bincount(system.columns, live)[system.columns] == 1
        loose = system.cone_maximum(system.row_sums(live & alone) * outlet) > 0
        if not loose.any():
            return kept
        kept &= ~loose


def _proven_support(system: ConeSystem, z: Array) -> Mask | None:
    if np.isfinite(z).all() and system.h @ z < 0:
        for rows in _distinct([_support(system, z, cutoff) for cutoff in (_NEGLIGIBLE, 1e-11, 0)]):
            part = system.select(rows)
            if proves_infeasible(part, z[rows]) or _proven_on_faces(part, z[rows]):
                return rows
    return None


def _proven_on_faces(system: ConeSystem, z: Array) -> bool:
    """Try again without the multipliers that may have to be exactly 0, which repair would miss.

    Of an exponential cone (a, b, c) whose first one is negligible, b >= 0 and c >= 0 are left. Of
    a semidefinite one, the principal submatrix on whose diagonal none is.
    """
    small = np.abs(z) < 10 * _NEGLIGIBLE * system.cone_maximum(np.abs(z))
    first = np.arange(len(z)) - system.places
    flat = (system.kinds == EXPONENTIAL) & small[first]
    kinds, places = np.where(flat, LINEAR, system.kinds), np.where(flat, 0, system.places)
    kept = ~(flat & small)  # Row a is among those dropped: it has no sign.
    for rows in system.matrices():
        i, j = triangle(rows.stop - rows.start)
        large = ~small[rows][i == j]
        kept[rows] = large[i] & large[j]
        places[rows] = np.cumsum(kept[rows]) - 1
    if kept.all() or not kept.any():
        return False
    return proves_infeasible(replace(system, kinds=kinds, places=places).select(kept), z[kept])


def _support(system: ConeSystem, z: Array, cutoff: float) -> Mask:
    sizes = system.cone_maximum(np.abs(z)) * system.scales
    return sizes > cutoff * sizes.max()


def _distinct(growing: list[Mask]) -> Iterator[Mask]:
    count = 0
    for rows in growing:
        if rows.sum() > count:
            count = rows.sum()
            yield rows.copy()
