"""Questions about a cone system. A point is replayed and a refutation is proven, or not given."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import sparse

from smc_engine.arrays import Array
from smc_engine.oracles.cone_certificate import proves_infeasible
from smc_engine.oracles.cone_solver import Claim, Cones, solve_cone
from smc_engine.oracles.cone_system import (
    EXPONENTIAL,
    LINEAR,
    SECOND_ORDER,
    ZERO,
    ConeSystem,
    Mask,
)

_SLACK = 1e-7  # How far the solver's point may miss a row, against the size of its terms.
_NEGLIGIBLE = 1e-7  # A multiplier this small, against the largest, is taken for a zero.


class Decision(NamedTuple):
    """A `point` (n,) of the system, or the `support` (k,) of a refutation, or neither."""

    point: Array | None = None
    support: Mask | None = None


class Optimum(NamedTuple):
    claim: Claim
    point: Array
    multipliers: Array


def decide(system: ConeSystem, free: Mask) -> Decision:
    """Look for a point deep inside the system. A refutation uses few rows beyond the `free`."""
    if len(system.h) == 0:
        return Decision(np.zeros(system.M.shape[1]))
    _, point, z = _solve(system, None, deepest=True)
    # A refutation comes first, so that a gap narrower than the slack is still seen if it can be.
    if system.h @ z < 0 and (support := _refutation(system, z, free)) is not None:
        return Decision(support=support)
    if _satisfies(system, point):
        return Decision(point)
    _, point, z = _solve(system, None)
    if (support := _proven_support(system, z)) is not None:
        return Decision(support=support)
    return Decision(point if _satisfies(system, point) else None)


def minimise(system: ConeSystem, cost: Array) -> Optimum:
    """The solver's unchecked word on the least cost.x."""
    return _solve(system, cost)


def _satisfies(system: ConeSystem, point: Array) -> bool:
    sizes = system.scales + system.cone_maximum(np.abs(system.h) + abs(system.M) @ np.abs(point))
    return bool((system.violations(point) <= _SLACK * sizes).all())


def _refutation(system: ConeSystem, z: Array, free: Mask) -> Mask | None:
    """Prove infeasibility from the multipliers of the deepest point, which are few.

    They lie on the boundary of the dual cones, where repair may push them out. Those of a plain
    feasibility problem lie well inside, so that problem is then solved on the same few rows.
    """
    few = _support(system, z, _NEGLIGIBLE)
    polyhedral = system.kinds[few].max(initial=ZERO) <= LINEAR
    if polyhedral and few.any() and proves_infeasible(system.select(few), z[few]):
        return few
    for rows in _distinct([few, few | free]):
        part = system.select(rows)
        if (support := _proven_support(part, _solve(part, None).multipliers)) is not None:
            rows[rows] = support
            return rows
    return _proven_support(system, z)


def _proven_support(system: ConeSystem, z: Array) -> Mask | None:
    if system.h @ z < 0:
        for rows in _distinct([_support(system, z, cutoff) for cutoff in (_NEGLIGIBLE, 1e-11, 0)]):
            if proves_infeasible(system.select(rows), z[rows]):
                return rows
    return None


def _support(system: ConeSystem, z: Array, cutoff: float) -> Mask:
    sizes = system.cone_maximum(np.abs(z)) * system.scales
    return sizes > cutoff * sizes.max()


def _distinct(growing: list[Mask]) -> Iterator[Mask]:
    count = 0
    for rows in growing:
        if rows.sum() > count:
            count = rows.sum()
            yield rows.copy()


def _solve(system: ConeSystem, cost: Array | None, *, deepest: bool = False) -> Optimum:
    """Call the solver on scaled rows, without the variables that occur nowhere.

    With `deepest`, minimise the t >= -1 by which all cones must be shifted to hold the point.
    """
    count, width = system.M.shape
    cost = np.zeros(width) if cost is None else cost
    used = np.union1d(system.M.indices, np.flatnonzero(cost))
    t = len(used)  # Always there, with its row t >= -1, so that no dimension is zero.
    inward = _inward(system) if deepest else np.zeros(count)
    shifted = np.flatnonzero(inward)
    rows = np.repeat(np.arange(count), system.lengths)
    values = np.concatenate((system.M.data / system.scales[rows], inward[shifted], [1.0]))
    rows = np.concatenate((rows, shifted, [count]))
    columns = np.append(np.searchsorted(used, system.M.indices), np.full(len(shifted) + 1, t))

    kinds = np.append(system.kinds, LINEAR)
    order = np.argsort(kinds, kind="stable")
    rank = np.argsort(order)
    equations, linear, _, exponential = map(int, np.bincount(kinds, minlength=4))
    second_order = system.sizes[system.kinds[system.heads] == SECOND_ORDER]
    cones = Cones(linear, tuple(map(int, second_order)), exponential // 3)
    rows, h = rank[rows], np.append(system.h / system.scales, 1.0)[order]

    def block(first: int, last: int) -> sparse.csc_matrix:
        mine = np.flatnonzero((first <= rows) & (rows < last))
        mine = mine[np.lexsort((rows[mine], columns[mine]))]
        starts = np.searchsorted(columns[mine], np.arange(t + 2))
        return sparse.csc_matrix((-values[mine], rows[mine] - first, starts), (last - first, t + 1))

    c = np.append(cost[used], float(deepest))
    A = block(0, equations) if equations else None
    answer = solve_cone(c, block(equations, count + 1), h[equations:], cones, A, h[:equations])
    point = np.zeros(width)
    point[used] = answer.x[:t]
    z = np.concatenate((answer.y, answer.z))[rank[:count]] / system.scales
    return Optimum(answer.status, np.nan_to_num(point, posinf=0, neginf=0), z)


def _inward(system: ConeSystem) -> Array:
    """(k,): a direction that points into every cone but those of the equations."""
    first = system.places == 0
    return np.where(system.kinds == EXPONENTIAL, 1.0 - 2 * first, first & (system.kinds != ZERO))
