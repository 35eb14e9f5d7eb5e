"""The same cone system in better units. Every factor is a power of two, so nothing is rounded.

cvxpy writes u² <= p q as the cone |(p - q, 2 u)| <= p + q. Where p is 1 and q is 1e10, those sums
drown p. Dividing q and multiplying p by one number, a *boost*, gives the same set and cures that.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from smc_engine.arrays import Array
from smc_engine.oracles.cone_system import SECOND_ORDER, ConeSystem, Indices

_SWEEPS = 30
_WIDEST_SHIFT = 100  # Powers of two.
_DROWNING = 100.0  # Below this, the larger of p and q leaves the smaller enough digits.


def balanced(system: ConeSystem, width: int) -> tuple[ConeSystem, Array]:
    """The system in x / units, with the units (width,) and boosts that make terms most alike."""
    cones, columns, values, sides = _terms(system, width)
    logs, count = np.log2(np.abs(values)), len(system.h)
    units, boosts = np.zeros(width + 1), np.zeros(count)
    for _ in range(_SWEEPS):
        sized = logs + units[columns] + sides * boosts[cones]
        levels = _means(cones, sized, count)
        boosts -= _means(cones[sides != 0], (sides * (sized - levels[cones]))[sides != 0], count)
        units = _means(columns, levels[cones] - logs - sides * boosts[cones], width + 1)
    return _rescaled(system, width, units[:width] - units[width], boosts)


def around(system: ConeSystem, point: Array) -> tuple[ConeSystem, Array]:
    """As `balanced`, with the units and boosts that suit the neighbourhood of `point`."""
    units = np.log2(np.maximum(np.abs(point), 1.0))
    return _rescaled(system, len(point), units, _boosts_at(system, point))


def boosted(system: ConeSystem, point: Array) -> ConeSystem:
    """The system in its own units, in which the miss of `point` does not drown."""
    if system.polyhedral or np.abs(point).max(initial=0.0) < _DROWNING:
        return system
    return _rescaled(system, len(point), np.zeros(len(point)), _boosts_at(system, point))[0]


@np.errstate(all="ignore")
def _boosts_at(system: ConeSystem, point: Array) -> Array:
    cones, columns, values, sides = _terms(system, len(point))
    heads = system.places[np.append(system.rows, np.flatnonzero(system.h))] == 0
    terms = values * np.append(point, 1.0)[columns] * heads
    p, q = (np.abs(np.bincount(cones, terms * (sides == s), len(system.h))) for s in (1, -1))
    larger = np.maximum(p, q)
    boosts = np.log2(np.maximum(q, 1 / larger) / np.maximum(p, 1 / larger)) / 2
    return np.where((larger > _DROWNING) & np.isfinite(boosts), boosts, 0.0)


def _terms(system: ConeSystem, width: int) -> tuple[Indices, Indices, Array, Indices]:
    """The cone, column, value and side of each entry, and then of each constant, in column `width`.

    The side is 1 in p and -1 in q, for cones whose first two rows are p + q and p - q with no
    column in both p and q. Elsewhere it is 0.
    """
    constants = np.flatnonzero(system.h)
    rows = np.append(system.rows, constants)
    columns = np.append(system.columns, np.full(len(constants), width))
    values, places = np.append(system.values, system.h[constants]), system.places[rows]
    cones, sides = rows - places, np.zeros(len(rows), np.intp)
    top = np.flatnonzero((system.kinds[rows] == SECOND_ORDER) & (places < 2))
    pairs = np.unique(cones[top] * (width + 1) + columns[top], return_inverse=True)[1]
    first, second = (np.bincount(pairs, values[top] * (places[top] == i))[pairs] for i in (0, 1))
    mixed = np.bincount(cones[top], np.abs(first) != np.abs(second), len(system.h)) > 0
    sides[top] = np.where(mixed[cones[top]], 0, np.where(first == second, 1, -1))
    return cones, columns, values, sides


@np.errstate(over="ignore", under="ignore")
def _rescaled(
    system: ConeSystem, width: int, units: Array, boosts: Array
) -> tuple[ConeSystem, Array]:
    """`units` and `boosts` are exponents. The system stays as it is if a number would not fit."""
    cones, columns, values, sides = _terms(system, width)
    own, lift = (
        np.rint(e).clip(-_WIDEST_SHIFT, _WIDEST_SHIFT).astype(int) for e in (units, boosts)
    )
    shifts = np.append(own, 0)[columns] + sides * lift[cones]
    scaled = np.ldexp(values, shifts)
    if not np.array_equal(np.ldexp(scaled, -shifts), values):
        return system, np.ones(width)
    h = system.h.copy()
    h[h != 0] = scaled[len(system.values) :]
    return replace(system, values=scaled[: len(system.values)], h=h), np.ldexp(1.0, own)


def _means(groups: Indices, values: Array, count: int) -> Array:
    return np.bincount(groups, values, count) / np.maximum(np.bincount(groups, None, count), 1)
