"""Turns a solver's multipliers into a proof that a cone system has no solution.

Multipliers z in the dual cones with M'z = 0 and h.z < 0 are such a proof. A solver meets the
equation only nearly, and where a variable is unbounded the smallest residual voids the proof. So
we show that an exact solution of M'z = 0 lies close by, and that it passes the other two tests.
"""

from __future__ import annotations

from collections.abc import Sequence

import gmpy2
import numpy as np
from gmpy2 import mpq
from scipy import sparse
from scipy.sparse.linalg import splu

from smc_engine.arrays import EPSILON, Array
from smc_engine.oracles.cone_system import (
    EXPONENTIAL,
    LINEAR,
    SECOND_ORDER,
    SEMIDEFINITE,
    ZERO,
    ConeSystem,
    triangle,
)
from smc_engine.oracles.elimination import exact_solution

_UNDERFLOW = 1e-300  # More than all the underflows of one sum.
_SURELY_OUTSIDE = 1e-9  # Relative to the largest multiplier. Repair moves far less than this.
_MOST_DENSE_WORK = 2e7  # Rows times columns squared, which is what a dense inverse costs.


def is_large(system: ConeSystem) -> bool:
    return len(system.h) * len(np.unique(system.columns)) ** 2 > _MOST_DENSE_WORK


def proves_infeasible(system: ConeSystem, multipliers: Array) -> bool:
    """Whether the multipliers (k,) can be repaired into a proof. They need not be trusted."""
    with np.errstate(all="ignore"):
        # How far each multiplier may move: those of equations are free of sign.
        room = system.cone_maximum(np.abs(multipliers))
        room[system.kinds == ZERO] = (
            np.max(room * system.scales) / system.scales[system.kinds == ZERO]
        )
        if not np.isfinite(room[system.rows] * system.values).all():
            return False
        repair = _sparse_repair if is_large(system) else _dense_repair
        z, radius = repair(system, multipliers, room)
        if not _promising(system, z):
            return False
    if radius is not None and _is_proof(system, list(map(mpq, z)), list(map(mpq, radius))):
        return True
    exact = exact_solution(system, z, room)
    return exact is not None and _is_proof(system, exact, [mpq(0)] * len(z))


def _dense_repair(system: ConeSystem, z: Array, room: Array) -> tuple[Array, Array | None]:
    """Multipliers with a smaller residual, and perhaps a box round them that holds exact ones."""
    M = system.dense(np.unique(system.columns))
    inverse = _right_inverse(M, room)
    for _ in range(2):
        z = z - inverse @ (M.T @ z)
    return z, _distance_to_solution(M, inverse, z)


def _sparse_repair(system: ConeSystem, z: Array, room: Array) -> tuple[Array, None]:
    """The same least correction, by the normal equations. It gives no box."""
    columns = np.unique(system.columns, return_inverse=True)[1]
    M = sparse.csc_array((system.values, (system.rows, columns)), (len(z), columns.max() + 1))
    weighted = sparse.diags_array(room / room.max()) @ M
    units = 1 / np.maximum(np.sqrt((weighted * weighted).sum(axis=0)), _UNDERFLOW)
    weighted = weighted @ sparse.diags_array(units)
    normal = weighted.T @ weighted + 100 * EPSILON * sparse.eye_array(len(units))
    try:
        factors = splu(normal.tocsc(), permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0.0)
    except RuntimeError:  # Singular after all.
        return z, None
    for _ in range(3):
        z = z - room / room.max() * (weighted @ factors.solve(units * (M.T @ z)))
    return z, None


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
    if kind == SEMIDEFINITE:
        return _is_semidefinite(z, radius)
    return True  # The multiplier of an equation is free.


def _is_semidefinite(z: Sequence[mpq], radius: Sequence[mpq]) -> bool:
    """Whether the matrix Z with z . (the triangle of X) = trace(Z X) is, all over the box.

    Taking the rows' sums of radii off the diagonal leaves a matrix that each Z exceeds by a
    diagonally dominant one. That matrix is then put through Gaussian elimination.
    """
    rows, columns = (each.tolist() for each in triangle(len(z)))
    n = rows[-1] + 1
    Z = [[mpq(0)] * n for _ in range(n)]
    for i, j, value, spread in zip(rows, columns, z, radius, strict=True):
        Z[i][j] += value / 2
        Z[j][i] += value / 2
        Z[i][i] -= spread / 2
        Z[j][j] -= spread / 2
    while Z:
        *top, pivot = Z.pop()
        if pivot < 0 or (pivot == 0 and any(top)):
            return False
        shares = [entry / pivot if entry else entry for entry in top]
        Z = [
            [a - s * b for a, b in zip(row, top, strict=False)]
            for row, s in zip(Z, shares, strict=True)
        ]
    return True
