"""Linear terms over the rationals, and their comparisons as literals of a circuit."""

from __future__ import annotations

import math
from collections.abc import Iterable
from typing import NamedTuple

from gmpy2 import mpq

from smc_engine.circuit import FALSE, TRUE, Circuit

Form = tuple[tuple[int, mpq], ...]  # (variable, non-zero coefficient), sorted by variable.
ONE = mpq(1)


class Linear(NamedTuple):
    form: Form
    constant: mpq


class Bound(NamedTuple):
    """form < limit if `strict`, else form <= limit. The first coefficient of the form is 1."""

    form: Form
    limit: mpq
    strict: bool


def constant(value: mpq) -> Linear:
    return Linear((), value)


def scaled(factor: mpq, term: Linear) -> Linear:
    form = tuple([(variable, factor * own) for variable, own in term.form]) if factor else ()
    return Linear(form, factor * term.constant)


def combine(parts: Iterable[tuple[mpq, Linear]]) -> Linear:
    """The sum of factor * term."""
    coefficients: dict[int, mpq] = {}
    total = mpq(0)
    for factor, term in parts:
        total += factor * term.constant
        for variable, coefficient in term.form:
            coefficients[variable] = coefficients.get(variable, 0) + factor * coefficient
    return Linear(tuple(sorted(item for item in coefficients.items() if item[1])), total)


class NotAffine(Exception):
    """A parameter has reached a comparison or an `ite`."""


def parameter(index: int) -> Linear:
    """Stands for an argument of a function. Its variable is negative, so first in any form."""
    return Linear(((-1 - index, ONE),), mpq(0))


def _refuse_parameters(*forms: Form) -> None:
    if any(form and form[0][0] < 0 for form in forms):
        raise NotAffine


class Arithmetic(Circuit):
    """A circuit whose leaves may be bounds on linear forms."""

    def __init__(self, deadline: float = math.inf) -> None:
        super().__init__(deadline)
        self.bounds: dict[int, Bound] = {}
        self.definitions: dict[int, int] = {}  # The variable of an `ite` -> what defines it.
        self._literals: dict[Bound, int] = {}
        self._choices: dict[tuple[int, Linear, Linear], Linear] = {}

    @staticmethod
    def real(variable: int) -> Linear:
        return Linear(((variable, ONE),), mpq(0))

    def less(self, left: Linear, right: Linear, *, strict: bool) -> int:
        form, offset = left.form, left.constant - right.constant
        if right.form:
            form = combine([(ONE, left), (-ONE, right)]).form
        if not form:
            return TRUE if offset < 0 or (offset == 0 and not strict) else FALSE
        _refuse_parameters(form)
        lead = form[0][1]
        if lead != 1:
            form = tuple([(variable, coefficient / lead) for variable, coefficient in form])
        # Dividing by a negative lead turns the comparison round: f >= b is the negation of f < b.
        bound = Bound(form, -offset / lead, strict if lead > 0 else not strict)
        literal = self._literals.get(bound)
        if literal is None:
            self._literals[bound] = literal = self.fresh()
            self.bounds[literal] = bound
        return literal if lead > 0 else -literal

    def equal(self, left: Linear, right: Linear) -> int:
        """Two bounds, so that the negation is the choice between < and >."""
        return self.all_of(
            [self.less(left, right, strict=False), self.less(right, left, strict=False)]
        )

    def choose(self, condition: int, then: Linear, otherwise: Linear) -> Linear:
        """A real `ite`: a new variable, equal to one branch or the other."""
        if abs(condition) == TRUE or then == otherwise:
            return then if condition == TRUE else otherwise
        _refuse_parameters(then.form, otherwise.form)
        key = (condition, then, otherwise)
        if key not in self._choices:
            variable = self.fresh()
            self._choices[key] = term = self.real(variable)
            self.definitions[variable] = self.if_then_else(
                condition, self.equal(term, then), self.equal(term, otherwise)
            )
        return self._choices[key]
