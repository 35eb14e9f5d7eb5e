"""Evaluates the user's own cvxpy objects at the present values of their variables."""

from __future__ import annotations

from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.constraints import Equality, Inequality

from smc_engine.oracles.cone_system import exponential_miss
from smc_engine.theories.convex.canonical import domain_of

TOLERANCE = 1e-6  # What the user is promised.

# cvxpy refuses to evaluate these on a matrix that is not symmetric. Its solvers give them the
# symmetric part, and those that also demand symmetry say so in their domain.
_OF_SYMMETRIC_PART = (cp.log_det, cp.tr_inv, cp.lambda_max, cp.lambda_sum_largest)


def violation(constraint: cp.Constraint) -> float:
    """By how much a constraint is missed, against the smaller of its sides if that exceeds 1."""
    evaluable = _evaluable(constraint)
    with np.errstate(all="ignore"):
        sides = [np.asarray(side.value, dtype=float) for side in evaluable.args]
        if isinstance(constraint, Inequality | Equality):
            left, right = sides
            missed = np.abs(left - right) if isinstance(constraint, Equality) else left - right
            missed = missed / np.maximum(1.0, np.minimum(np.abs(left), np.abs(right)))
        elif isinstance(constraint, cp.ExpCone):  # cvxpy would solve a problem to measure it.
            missed = exponential_miss(*sides)
        else:
            missed = evaluable.violation()
        return _unless_undefined(float(np.max(missed, initial=-np.inf)), constraint)


def value_of(objective: cp.Expression) -> float:
    with np.errstate(all="ignore"):
        return _unless_undefined(float(np.asarray(_evaluable(objective).value).item()), objective)


def _evaluable(item: Any) -> Any:
    """The constraint or expression, in a form that has a value at every point."""
    if not any(issubclass(atom, _OF_SYMMETRIC_PART) for atom in item.atoms()):
        return item
    arguments = [_evaluable(argument) for argument in item.args]
    if isinstance(item, _OF_SYMMETRIC_PART):
        arguments[0] = (arguments[0] + arguments[0].T) / 2
    return item.copy(arguments)


def _leeway(domain: cp.Constraint) -> float:
    """A symmetric matrix, once computed, is so only up to rounding."""
    return TOLERANCE if isinstance(domain, Equality) else 0.0


def _unless_undefined(value: float, item: Any) -> float:
    """Infinity outside the domain, where cvxpy still gives numbers: inv_pos(-1) is -1."""
    waiting = [item]
    while waiting:
        node = waiting.pop()
        if not all(np.all(_evaluable(part).residual <= _leeway(part)) for part in domain_of(node)):
            return np.inf
        waiting += node.args
    return np.inf if np.isnan(value) else value
