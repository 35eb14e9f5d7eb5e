"""Turns a solver's multipliers into a proof that a cone system has no solution.

Multipliers z in the dual cones with M'z = 0 and h.z < 0 are such a proof. A solver meets the
equation only nearly, and where a variable is unbounded the smallest residual voids the proof. So
we show that an exact solution of M'z = 0 lies close by, and that it passes the other two tests.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence

import gmpy2
import numpy as np
from gmpy2 import mpq

from smc_engine.arrays import EPSILON, Array
from smc_engine.oracles.cone_system import EXPONENTIAL, LINEAR, SECOND_ORDER, ZERO, ConeSystem

_UNDERFLOW = 1e-300  # More than all the underflows of one sum.
_SURELY_OUTSIDE = 1e-9  # Relative to the largest multiplier. Repair moves far less than this.


def proves_infeasible(system: ConeSystem, multipliers: Array) -> bool:
    """Whether the multipliers (k,) can be repaired into a proof. They need not be trusted."""
    M = system.dense(np.unique(system.columns))
    with np.errstate(all="ignore"):
        # How far each multiplier may move: those of equations are free of sign.
        room = system.cone_maximum(np.abs(multipliers))
        room[system.kinds == ZERO] = (
            np.max(room * system.scales) / system.scales[system.kinds == ZERO]
        )
        if not np.isfinite(room[:, None] * M).all():
            return False
        inverse = _right_inverse(M, room)
        z = multipliers
        for _ in range(2):
            z = z - inverse @ (M.T @ z)
        if not _promising(system, z):
            return False
        radius = _distance_to_solution(M, inverse, z)
    if radius is not None and _is_proof(system, list(map(mpq, z)), list(map(mpq, radius))):
        return True
    return _is_proof(system, _exact_solution(M, z, room), [mpq(0)] * len(z))


def _right_inverse(M: Array, room: Array) -> Array:
    """(k, n): maps a residual of M'z = 0 to the least correction, measured against `room`."""
    weighted = room[:, None] * M
    units = np.maximum(np.abs(weighted).max(axis=0), _UNDERFLOW)
    return room[:, None] * np.linalg.pinv((weighted / units).T, rcond=1e-11) / units


def _promising(system: ConeSystem, z: Array) -> bool:
    """A quick test that spares the exact work on hopeless multipliers."""
    scaled = z * system.scales
    least = scaled[system.kinds == LINEAR].min(initial=0.0)
    return bool(
        np.isfinite(scaled).all()
        and system.h @ z < 0
        and least >= -_SURELY_OUTSIDE * np.abs(scaled).max()
    )


def _distance_to_solution(M: Array, inverse: Array, z: Array) -> Array | None:
    """(k,): a box round z that holds an exact solution of M'z = 0, if M has full column rank.

    With P the inverse and |I - M'P| <= 1/2 in the maximum norm, z - P (M'P)^-1 M'z is one, and
    |(M'P)^-1| <= 2. A sum of k products is off by less than `gamma` times that of their
    magnitudes. The limit 1/4 and the factor 4 leave room for the rounding of these very bounds.
    """
    k, n = M.shape
    gamma = (k + 2) * EPSILON
    defect = np.abs(np.eye(n) - M.T @ inverse) + gamma * (np.abs(M.T) @ np.abs(inverse))
    if not defect.sum(axis=1).max(initial=0.0) <= 0.25:
        return None
    residual = np.max(np.abs(M.T @ z) + gamma * (np.abs(M.T) @ np.abs(z)), initial=0.0)
    radius = 4 * (residual + _UNDERFLOW) * np.abs(inverse).sum(axis=1) + _UNDERFLOW
    return radius if np.isfinite(radius).all() else None


def _exact_solution(M: Array, z: Array, room: Array) -> list[mpq]:
    """Solve M'z = 0 in rationals by sparse elimination. Entries that are no pivot stay as given."""
    equations = {
        j: {int(i): mpq(column[i]) for i in np.flatnonzero(column)} for j, column in enumerate(M.T)
    }
    uses = defaultdict(set)
    for j, equation in equations.items():
        for i in equation:
            uses[i].add(j)
    weights, solved = list(map(mpq, room)), []
    while equations:
        equation = equations.pop(min(equations, key=lambda j: len(equations[j])))
        if not equation:
            continue
        _, pivot = max((abs(coefficient) * weights[i], i) for i, coefficient in equation.items())
        scale = -1 / equation.pop(pivot)
        terms = {i: scale * coefficient for i, coefficient in equation.items()}
        solved.append((pivot, terms))
        for j in uses.pop(pivot) & equations.keys():
            factor = equations[j].pop(pivot, 0)
            for i, coefficient in terms.items():
                if total := equations[j].pop(i, 0) + factor * coefficient:
                    equations[j][i] = total
                    uses[i].add(j)
    exact = list(map(mpq, z))
    for pivot, terms in reversed(solved):
        exact[pivot] = sum((coefficient * exact[i] for i, coefficient in terms.items()), mpq(0))
    return exact


def _is_proof(system: ConeSystem, z: list[mpq], radius: list[mpq]) -> bool:
    """Whether every point within `radius` of z lies in the dual cones and has h.z < 0."""
    terms = zip(map(mpq, system.h), z, radius, strict=True)
    return sum(h * value + abs(h) * spread for h, value, spread in terms) < 0 and all(
        _in_dual_cone(system.kinds[head], z[head : head + size], radius[head : head + size])
        for head, size in zip(system.heads, system.sizes, strict=True)
    )


def _in_dual_cone(kind: int, z: Sequence[mpq], radius: Sequence[mpq]) -> bool:
    if kind in (LINEAR, SECOND_ORDER):  # Both are their own duals.
        least = z[0] - radius[0]
        rest = zip(z[1:], radius[1:], strict=True)
        return least >= 0 and least**2 >= sum((abs(value) + spread) ** 2 for value, spread in rest)
    if kind == EXPONENTIAL:
        # The dual holds (-p, v, w) with p >= 0 and p exp(-v / p - 1) <= w, or with p = 0 <= v, w.
        low, high = -z[0] - radius[0], -z[0] + radius[0]
        v, w = z[1] - radius[1], z[2] - radius[2]
        if low <= 0:
            return low == high == 0 and v >= 0 and w >= 0
        with gmpy2.context(precision=80, round=gmpy2.RoundUp):  # Each step is increasing.
            growth = gmpy2.exp(gmpy2.mpfr(max(-v / low, -v / high) - 1))
        return bool(growth <= w / high)
    return True  # The multiplier of an equation is free.
