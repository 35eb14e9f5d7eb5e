"""Questions about a cone system. A point is checked and a refutation is proven, or not given."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from smc_engine.arrays import Array
from smc_engine.oracles.cone_certificate import proves_infeasible
from smc_engine.oracles.cone_solver import Claim, ConeAnswer, Cones, solve_cone, solve_with_clarabel
from smc_engine.oracles.cone_system import (
    EXPONENTIAL,
    LINEAR,
    SECOND_ORDER,
    ConeSystem,
    Indices,
    Mask,
)

_GOOD, _ACCEPTABLE = 1e-8, 1e-5  # Violations: to stop looking, and to offer a point for replay.
_SCALING_SWEEPS = 20
_REMOTE = 1e7  # A row this far from the origin, in its own units, may stand for no bound at all.
_NEGLIGIBLE = 1e-7  # A multiplier this small, against the largest, is taken for a zero.

ConeSolver = Callable[..., ConeAnswer]


class Decision(NamedTuple):
    """A `point` (n,) of the system, or the `support` (k,) of a refutation, or neither."""

    point: Array | None = None
    support: Mask | None = None


class Optimum(NamedTuple):
    claim: Claim
    point: Array
    multipliers: Array


def decide(system: ConeSystem, width: int, free: Mask) -> Decision:
    """Look for a point (width,) deep inside. A refutation uses few rows beyond the `free` ones."""
    if len(system.h) == 0:
        return Decision(np.zeros(width))
    if (support := _crossed_bounds(system, width)) is not None:
        return Decision(support=support)
    if (decision := _without_remote_rows(system, width, free)) is not None:
        return decision
    nearest, least = None, _ACCEPTABLE
    for point, z in _attempts(system, width):
        # A refutation comes first, so that even a very narrow gap is seen if it can be.
        if system.h @ z < 0 and (support := _refutation(system, width, z, free)) is not None:
            return Decision(support=support)
        point = system.clipped(point)
        missed = _violation(system, point)
        if missed <= _GOOD:
            return Decision(point)
        if missed <= least:
            nearest, least = point, missed
    return Decision(nearest)


def _without_remote_rows(system: ConeSystem, width: int, free: Mask) -> Decision | None:
    """The decision if rows such as x <= 1e20 play no part in it. They drown a solver's digits."""
    near = (system.kinds != LINEAR) | (system.h <= _REMOTE * system.scales)
    if near.all():
        return None
    point, support = decide(system.select(near), width, free[near])
    if support is not None:
        near[near] = support
        return Decision(support=near)
    if point is not None and (system.violations(point)[~near] <= 0).all():
        return Decision(point)
    return None


def _attempts(system: ConeSystem, width: int) -> Iterator[tuple[Array, Array]]:
    """Points and multipliers, from ever more laborious ways to put the question."""
    yield _deepest(system, width)
    yield minimise(system, np.zeros(width))[1:]
    units = _units(system, width)
    scaled = replace(system, values=system.values * units[system.columns])
    for solver in (solve_cone, solve_with_clarabel):
        for point, z in (
            _deepest(scaled, width, solver),
            minimise(scaled, np.zeros(width), solver)[1:],
        ):
            yield point * units, z


def _units(system: ConeSystem, width: int) -> Array:
    """(width,): the sizes of the variables at which the terms of each row are most alike."""
    constants = np.flatnonzero(system.h)
    cones = (np.cumsum(system.places == 0) - 1)[np.append(system.rows, constants)]
    columns = np.append(system.columns, np.full(len(constants), width))  # Constants come last.
    logs = np.log(np.abs(np.append(system.values, system.h[constants])))
    units = np.zeros(width + 1)
    for _ in range(_SCALING_SWEEPS):
        levels = _means(cones, logs + units[columns], len(system.h))
        units = _means(columns, levels[cones] - logs, width + 1)
    return np.exp(units[:width] - units[width])


def _means(groups: Indices, values: Array, count: int) -> Array:
    return np.bincount(groups, values, count) / np.maximum(np.bincount(groups, None, count), 1)


def minimise(system: ConeSystem, cost: Array, solver: ConeSolver = solve_cone) -> Optimum:
    """The solver's unchecked word on the least cost.x.

    It is given scaled rows in its own order, and no variable that occurs nowhere.
    """
    used = np.union1d(system.columns, np.flatnonzero(cost))
    order = np.argsort(system.kinds, kind="stable")
    rank = np.argsort(order)
    equations, linear, _, exponential = map(int, np.bincount(system.kinds, minlength=4))
    second_order = system.sizes[system.kinds[system.heads] == SECOND_ORDER]
    cones = Cones(linear, tuple(map(int, second_order)), exponential // 3)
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
    """Try again with only b >= 0 and c >= 0 left of each exponential cone (a, b, c) whose first
    multiplier is negligible. That one may have to be exactly 0, which repair would miss."""
    small = np.abs(z) < 10 * _NEGLIGIBLE * system.cone_maximum(np.abs(z))
    first = np.arange(len(z)) - system.places
    flat = (system.kinds == EXPONENTIAL) & small[first]
    kinds, places = np.where(flat, LINEAR, system.kinds), np.where(flat, 0, system.places)
    kept = ~(flat & small)  # Row a is among those dropped: it has no sign.
    relaxed = replace(system, kinds=kinds, places=places).select(kept)
    return bool(flat.any()) and proves_infeasible(relaxed, z[kept])


def _support(system: ConeSystem, z: Array, cutoff: float) -> Mask:
    sizes = system.cone_maximum(np.abs(z)) * system.scales
    return sizes > cutoff * sizes.max()


def _distinct(growing: list[Mask]) -> Iterator[Mask]:
    count = 0
    for rows in growing:
        if rows.sum() > count:
            count = rows.sum()
            yield rows.copy()
