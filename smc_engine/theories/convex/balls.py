"""The commonest bounds on norms, written down without the further variables that cvxpy adds."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import cache
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.constraints import Inequality

from smc_engine.oracles.cone_system import SECOND_ORDER, ConeSystem, Row
from smc_engine.theories.convex.affine import CONSTANT, Entry, Reader, Unreadable, row_of
from smc_engine.theories.convex.internals import Pnorm, Power


@cache
def is_norm(kind: type) -> bool:
    return issubclass(kind, cp.abs | cp.norm_inf | Pnorm | Power | cp.quad_over_lin)


def read_ball(reader: Reader, constraint: Any) -> tuple[tuple[Row, ...], ConeSystem | None]:
    """For a norm <= a limit: rows that it implies, and its cone unless they say it all."""
    if type(constraint) is not Inequality:
        raise Unreadable
    norm, limit = constraint.args
    entrywise = isinstance(norm, cp.abs | Power)
    if not (limit.shape == norm.shape or limit.size == 1) or not (entrywise or norm.size == 1):
        raise Unreadable
    entries, radii = reader.entries(norm.args[0]), reader.entries(limit)
    if isinstance(norm, Power) and norm.p_used == 2:
        radii = list(map(_root, radii))
    elif isinstance(norm, cp.quad_over_lin) and reader.entries(norm.args[1]) == [{CONSTANT: 1.0}]:
        radii = [_root(radii[0])]
    elif isinstance(norm, Power | cp.quad_over_lin) or (isinstance(norm, Pnorm) and norm.p != 2):
        raise Unreadable
    if not entries:
        raise Unreadable
    pairs = zip(entries, radii * (len(entries) // len(radii)), strict=True)
    if entrywise or isinstance(norm, cp.norm_inf) or len(entries) == 1:
        return tuple(_side(*pair, sign) for pair in pairs for sign in (1.0, -1.0)), None
    rows = [row_of(dict(entry), True) for entry in (*radii, *entries)]
    places = np.arange(len(rows))
    cone = replace(ConeSystem.of_rows(rows), kinds=np.full(len(rows), SECOND_ORDER), places=places)
    if rows[0][0]:
        return (), cone
    box = (_side(*pair, sign) for pair in pairs for sign in (1.0, -1.0))
    return tuple((form, math.nextafter(h, math.inf), False) for form, h, _ in box), cone


def _root(square: Entry) -> Entry:
    """Rounded up, so that no solution is lost. A negative square stays a negative radius."""
    if square.keys() != {CONSTANT}:
        raise Unreadable
    value = square[CONSTANT]
    return {CONSTANT: math.nextafter(math.sqrt(value), math.inf) if value > 0 else value}


def _side(entry: Entry, radius: Entry, sign: float) -> Row:
    """radius + sign * entry >= 0, with the constant rounded up."""
    gap = dict(radius)
    for column, factor in entry.items():
        gap[column] = gap.get(column, 0.0) + sign * factor
    form, total, _ = row_of(gap, False)
    parts = radius.get(CONSTANT, 0.0), sign * entry.get(CONSTANT, 0.0)
    short = bool(form) and math.fsum([*parts, -total]) > 0
    return form, math.nextafter(total, math.inf) if short else total, False
