"""Evaluates the user's own cvxpy objects at the present values of their variables."""

from __future__ import annotations

from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.constraints import Equality, Inequality

from smc_engine.oracles.cone_system import exponential_miss
from smc_engine.theories.convex.canonical import domain_of

TOLERANCE = 1e-6  # What the user is promised.


def violation(constraint: cp.Constraint) -> float:
    """By how much a constraint is missed, against the smaller of its sides if that exceeds 1."""
    with np.errstate(all="ignore"):
        sides = [np.asarray(side.value, dtype=float) for side in constraint.args]
        if isinstance(constraint, Inequality | Equality):
            left, right = sides
            missed = np.abs(left - right) if isinstance(constraint, Equality) else left - right
            missed = missed / np.maximum(1.0, np.minimum(np.abs(left), np.abs(right)))
        elif isinstance(constraint, cp.ExpCone):  # cvxpy would solve a problem to measure it.
            missed = exponential_miss(*sides)
        else:
            missed = constraint.violation()
        return _unless_undefined(float(np.max(missed, initial=-np.inf)), constraint)


def value_of(objective: cp.Expression) -> float:
    with np.errstate(all="ignore"):
        return _unless_undefined(float(np.asarray(objective.value).item()), objective)


def _leeway(domain: cp.Constraint) -> float:
    """A symmetric matrix, once computed, is so only up to rounding."""
    return TOLERANCE if isinstance(domain, Equality) else 0.0


def _unless_undefined(value: float, item: Any) -> float:
    """Infinity outside the domain, where cvxpy still gives numbers: inv_pos(-1) is -1."""
    waiting = [item]
    while waiting:
        node = waiting.pop()
        if not all(np.all(part.residual <= _leeway(part)) for part in domain_of(node)):
            return np.inf
        waiting += node.args
    return np.inf if np.isnan(value) else value
