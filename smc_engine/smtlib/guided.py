"""Large scripts search with the compiled linear theory, and stay exact.

Its conflicts are proven for the rational bounds, since limits are rounded outward and its error
bounds allow for rounded factors. Its points prove nothing: the last one is made exact and checked.
Whatever it cannot settle, such as the strictness of a bound, goes to the rational simplex method.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence

import numpy as np
from gmpy2 import mpq

from smc_engine.oracles.elimination import eliminate, substituted
from smc_engine.smtlib.arithmetic import Bound, Form
from smc_engine.smtlib.theory import RationalTheory
from smc_engine.theories.linear.advice import MET
from smc_engine.theories.linear.rows import code_of
from smc_engine.theories.linear.solver import LinearSolver, Suspicion
from smc_engine.theory import Conflict, Finding, Model, Theory, Verdict

_GAP = mpq(1, 10**8)  # How far a point on a strict bound is moved inward.
_HUGE = mpq(10**90)
_FIRST_TURN = 2000  # Checks. Then the SAT solver and the point take ever longer turns at leading.


class GuidedTheory(Theory):
    """As `RationalTheory`, of which `exact` makes one.

    Each option of the `choices` is a literal, with the honoured literals that it implies.
    """

    def __init__(
        self,
        bounds: dict[int, Bound],
        honoured: set[int],
        choices: Sequence[dict[int, list[int]]],
        exact: Callable[[], RationalTheory],
        deadline: float,
    ) -> None:
        self._make_exact = exact
        self._exact: RationalTheory | None = None
        self._bounds = {
            literal: bounds[abs(literal)] for literal in honoured if abs(literal) in bounds
        }
        self._columns: dict[int, int] = {}
        self._linear = linear = LinearSolver()
        linear.deadline, linear.choices = deadline, [list(options) for options in choices]
        forms: dict[Form, tuple[tuple[tuple[int, float], ...], int]] = {}
        rows = {}
        for literal, (form, limit, _) in self._bounds.items():
            if (known := forms.get(form)) is None:
                known = forms[form] = self._rounded(form), len(forms)
            ends = (-math.inf, _above(limit)) if literal > 0 else (-_above(-limit), math.inf)
            rows[literal] = (known[0], *ends, known[1])
        self._meanings = meanings = {literal: [literal] for literal in rows}
        for options in choices:
            meanings |= options
        for literal, implied in meanings.items():
            for each in implied:
                linear.rows.require(literal, *rows[each])
        self.variables = sorted({*map(abs, meanings), *bounds})
        self._literals = np.array(list(meanings), np.intp)
        self._codes = np.array(list(map(code_of, meanings)), np.intp)
        linear.prepare(len(self._columns), self.variables)
        self._checks, self._wary = 0, not linear.rows.complete

    def check(self, literals: Sequence[int]) -> Verdict:
        found = self._linear.check(literals)
        if isinstance(found, Conflict):
            return found
        if found is True and (model := self._exact_point(literals)):
            return model
        verdict = self._rational().check(literals)
        self._wary |= found is True and isinstance(verdict, Conflict)
        return verdict

    def check_partial(self, literals: Sequence[int]) -> Finding:
        linear, self._checks = self._linear, self._checks + 1
        found = linear.check(literals)
        if isinstance(found, Conflict):
            return found
        if isinstance(found, Suspicion) and self._proves(found):
            return linear.noted(found.literals)
        if found is not True or self._wary:  # Once floats have missed a conflict, they may again.
            verdict = self._rational().check_partial(literals)
            if verdict or found is not True:
                return verdict
        if (self._checks // _FIRST_TURN).bit_length() % 2:
            return None
        linear.measure(linear.point)
        return linear.advise() or Model(None, self._agreeable(), provisional=True)

    def _rounded(self, form: Form) -> tuple[tuple[int, float], ...]:
        columns = self._columns
        return tuple(
            (columns.setdefault(real, len(columns)), float(f) if abs(f) < _HUGE else math.inf)
            for real, f in form
        )

    def _rational(self) -> RationalTheory:
        self._exact = self._exact or self._make_exact()
        return self._exact

    def _agreeable(self) -> list[int]:
        distances = self._linear.distances
        order = np.argsort(-distances[self._codes], kind="stable")
        literals, codes = self._literals[order], self._codes[order]
        denials, met = -literals[distances[codes ^ 1] <= MET], literals[distances[codes] <= MET]
        return np.append(denials, met).tolist()

    def _proves(self, suspicion: Suspicion) -> bool:
        """Whether the few suspected bounds contradict each other in rationals."""
        implied = {each for literal in suspicion.literals for each in self._meanings[literal]}
        bounds = {abs(literal): self._bounds[literal] for literal in implied}
        few = RationalTheory(bounds, implied, self._linear.deadline)
        return isinstance(few.check_partial(list(implied)), Conflict)

    def _exact_point(self, literals: Sequence[int]) -> Model | None:
        """The point moved onto the bounds that it touches, if it then meets them all exactly."""
        linear, columns = self._linear, self._columns
        true = [(literal, self._bounds[literal]) for literal in literals if literal in self._bounds]
        linear.measure(linear.point)
        touched = {}
        for literal, (form, limit, strict) in true:
            if linear.distances[code_of(literal)] > -MET:
                inward = (_GAP if literal < 0 else -_GAP) * (strict == (literal > 0))
                if inward or form not in touched:
                    touched[form] = limit + inward
        one, equations = len(columns), {}
        for j, (form, value) in enumerate(touched.items()):
            equations[j] = {columns[real]: f for real, f in form} | ({one: -value} if value else {})
        solved = eliminate(equations, [1.0] * one + [-1.0], [0.0] * len(equations))
        if solved is None:
            return None
        start = [mpq(f"{value:.13g}") for value in linear.point[:one].tolist()]
        values = substituted(solved, [*start, mpq(1)])
        for literal, (form, limit, strict) in true:
            value = sum(f * values[columns[real]] for real, f in form)
            if (value < limit if strict else value <= limit) != (literal > 0):
                return None
        return Model({real: values[column] for real, column in columns.items()})


def _above(limit: mpq) -> float:
    """The limit rounded up, so that no solution is lost."""
    if abs(limit) >= _HUGE:
        return math.inf if limit > 0 else -float(_HUGE) / 2
    nearest = float(limit)
    return nearest if nearest >= limit else math.nextafter(nearest, math.inf)
