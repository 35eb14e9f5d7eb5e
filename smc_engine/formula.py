"""Formulas: Booleans, cvxpy constraints and networks, joined by connectives and cardinality."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np

from smc_engine.arrays import checked_count
from smc_engine.errors import InputError
from smc_engine.guards import public
from smc_engine.network import Network, require_piecewise_linear
from smc_engine.theories.convex.canonical import describe

Operand = Any  # A Formula, a cvxpy constraint, True or False.
# Iterating over {a: False} would give a, the opposite of what was meant.
_NOT_LISTS = (str, bytes, Mapping, cp.Expression)


class Formula:
    """Combine with `&`, `|` and `~`. Formulas are compared by identity."""

    constraint: Any = None  # One of the constraints inside, if there are any.

    def __and__(self, other: Operand) -> Formula:
        return all_of(self, other)

    def __or__(self, other: Operand) -> Formula:
        return any_of(self, other)

    __rand__, __ror__ = __and__, __or__

    def __invert__(self) -> Formula:
        return Not(self)

    def __bool__(self) -> bool:
        raise InputError("a formula has no truth value of its own: use &, | and ~, or answer[b]")


class Bool(Formula):
    """A Boolean variable. The name is for cores and messages."""

    def __init__(self, name: str) -> None:
        self.name = str(name)
        self._negation = Not(self)

    def __invert__(self) -> Formula:
        return self._negation

    def __repr__(self) -> str:
        return self.name


class Not(Formula):
    def __init__(self, operand: Formula) -> None:
        if operand.constraint is not None:
            raise InputError(
                f"{describe(operand.constraint)} cannot be negated, be a premise or be counted "
                f"from above: its complement is not a closed convex set. Let a Bool imply it, "
                f"and the negated Bool imply the opposite constraint"
            )
        self.operand = operand

    def __invert__(self) -> Formula:
        return self.operand

    def __repr__(self) -> str:
        return f"~{self.operand}"


class AtLeast(Formula):
    """Also "and" and "or", with a count of all and of 1."""

    def __init__(self, count: int, operands: list[Formula]) -> None:
        self.count, self.operands = count, operands
        self.constraint = next((f.constraint for f in operands if f.constraint is not None), None)

    def __repr__(self) -> str:
        return f"(at least {self.count} of {len(self.operands)} formulas)"


class Convex(Formula):
    def __init__(self, constraint: cp.Constraint) -> None:
        self.constraint = constraint

    def __repr__(self) -> str:
        return describe(self.constraint)


@dataclass(eq=False, repr=False)
class Maps(Formula):
    network: Network
    inputs: cp.Expression
    outputs: cp.Expression

    def __post_init__(self) -> None:
        self.constraint = self

    def __repr__(self) -> str:
        return describe(f"{self.outputs} == network({self.inputs})")


def formulas(operands: Iterable[Operand]) -> Iterator[Formula]:
    """The operands as formulas. Lists and other iterables among them are flattened."""
    for operand in operands:
        if isinstance(operand, Formula):
            yield operand
        elif isinstance(operand, cp.Constraint):
            yield Convex(operand)
        elif isinstance(operand, bool | np.bool_):
            yield AtLeast(0 if operand else 1, [])
        elif np.iterable(operand) and not isinstance(operand, _NOT_LISTS):
            yield from formulas(operand)
        else:
            raise InputError(f"expected a formula or a cvxpy constraint, not {describe(operand)}")


def all_of(*operands: Operand) -> Formula:
    """Every operand holds."""
    parts = list(formulas(operands))
    return parts[0] if len(parts) == 1 else AtLeast(len(parts), parts)


def any_of(*operands: Operand) -> Formula:
    """Some operand holds."""
    return at_least(1, *operands)


def implies(premise: Operand, conclusion: Operand) -> Formula:
    """If the premise holds, so does the conclusion. On either side a list means all of it."""
    return any_of(~all_of(premise), all_of(conclusion))


def at_least(count: int, *operands: Operand) -> Formula:
    """`count` or more of the operands hold."""
    return AtLeast(checked_count(count, "count", 0), list(formulas(operands)))


def at_most(count: int, *operands: Operand) -> Formula:
    """No more than `count` of the operands hold."""
    return ~at_least(checked_count(count, "count", 0) + 1, *operands)


def exactly(count: int, *operands: Operand) -> Formula:
    """Just `count` of the operands hold."""
    parts = list(formulas(operands))
    return at_least(count, parts) & at_most(count, parts)


@public
def maps(network: Network, inputs: cp.Expression, outputs: cp.Expression) -> Formula:
    """outputs == network(inputs), for affine scalars or vectors of the network's sizes."""
    if not isinstance(network, Network):
        raise InputError(f"network: expected a Network, not {type(network).__name__}")
    require_piecewise_linear(network, "maps")
    sides = {"inputs": (inputs, network.inputs), "outputs": (outputs, network.outputs)}
    for field, (side, size) in sides.items():
        if not isinstance(side, cp.Expression) or not side.is_affine():
            raise InputError(f"{field}: expected an affine cvxpy expression, not {describe(side)}")
        if side.size != size or side.ndim > 1:
            raise InputError(f"{field}: the network has {size}, but the shape is {side.shape}")
    return Maps(network, inputs, outputs)
