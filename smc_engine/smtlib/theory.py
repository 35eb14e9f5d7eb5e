"""Linear real arithmetic as a theory of the search, exact throughout."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from functools import partial
from itertools import pairwise
from typing import NamedTuple

from gmpy2 import mpq

from smc_engine.outcome import TIME_LIMIT, OutOfTime, watch_clock
from smc_engine.smtlib.arithmetic import Bound, Form, Linear, combine
from smc_engine.smtlib.simplex import LOWER, UPPER, Farkas, Simplex
from smc_engine.theory import Conflict, Model, Theory, TheoryError, Unknown, Verdict


class _Atom(NamedTuple):
    column: int
    side: int
    bound: Bound  # On the lower side it reads form > limit, or form >= limit.


def orderings(bounds: dict[int, Bound]) -> list[list[int]]:
    """Clauses by which each bound implies the next looser one on the same form."""
    chains = defaultdict(list)
    for variable, bound in bounds.items():
        chains[bound.form].append((bound.limit, not bound.strict, variable))
    return [[-a[2], b[2]] for chain in chains.values() for a, b in pairwise(sorted(chain))]


class RationalTheory(Theory):
    """`bounds[v]` is the meaning of variable v. Only the literals in `honoured` constrain.

    A strict bound is searched as a weak one, moved inward by a positive gap, so that a solution
    is a model as it stands. A contradiction counts only if it holds with no gap; otherwise the
    gap shrinks. There are finitely many contradictions, so this ends.
    """

    def __init__(self, bounds: dict[int, Bound], honoured: set[int], deadline: float) -> None:
        self.variables = list(bounds)
        self._watch_clock = partial(watch_clock, deadline)
        self._simplex = Simplex()
        self._reals: dict[int, int] = {}  # A real variable -> its column.
        self._sums: dict[Form, int] = {}
        self._atoms: dict[int, _Atom] = {}
        for variable, bound in bounds.items():
            column = self._column(bound.form)
            if variable in honoured:
                self._atoms[variable] = _Atom(column, UPPER, bound)
            if -variable in honoured:
                negation = bound._replace(strict=not bound.strict)
                self._atoms[-variable] = _Atom(column, LOWER, negation)
        self._gap = mpq(1)
        self._pushed: list[int] = []

    def check(self, literals: Sequence[int]) -> Verdict:
        values = self._simplex.values
        return self.check_partial(literals) or Model(
            {real: values[column] for real, column in self._reals.items()}
        )

    def check_partial(self, literals: Sequence[int]) -> Conflict | Unknown | None:
        honoured = [literal for literal in literals if literal in self._atoms]
        try:
            while farkas := self._assume(honoured) or self._simplex.check(self._watch_clock):
                if self._contradicts(farkas):
                    return Conflict([literal for literal, _ in farkas])
                self._gap *= min(self._gap, mpq(1, 10))
                self._pushed = []
                self._simplex.keep_bounds(0)
        except OutOfTime:
            return Unknown(TIME_LIMIT)
        return None

    def _column(self, form: Form) -> int:
        for real, _ in form:
            if real not in self._reals:
                self._reals[real] = self._simplex.add_variable()
        if len(form) == 1:
            return self._reals[form[0][0]]
        if form not in self._sums:
            self._sums[form] = self._simplex.add_variable((self._reals[v], c) for v, c in form)
        return self._sums[form]

    def _assume(self, literals: list[int]) -> Farkas | None:
        """Make the simplex hold these bounds, keeping the prefix that it holds already."""
        pushed = self._pushed
        if literals[: len(pushed)] != pushed:
            differing = (i for i, literal in enumerate(literals) if literal != pushed[i])
            del pushed[next(differing, len(literals)) :]
            self._simplex.keep_bounds(len(pushed))
        for literal in literals[len(pushed) :]:
            column, side, (_, limit, strict) = self._atoms[literal]
            if strict:
                limit = limit - self._gap if side == UPPER else limit + self._gap
            if crossing := self._simplex.push_bound(column, side, limit, literal):
                return crossing
            pushed.append(literal)
        return None

    def _contradicts(self, farkas: Farkas) -> bool:
        """Check the certificate on the original bounds, without the tableau or the gap."""
        atoms = [(self._atoms[literal], multiplier) for literal, multiplier in farkas]
        form, excess = combine(
            (multiplier if side == UPPER else -multiplier, Linear(bound.form, -bound.limit))
            for (_, side, bound), multiplier in atoms
        )
        if form or any(multiplier <= 0 for _, multiplier in farkas):
            raise TheoryError("the simplex method gave a certificate that fails its check")
        return bool(excess > 0 or (excess == 0 and any(atom.bound.strict for atom, _ in atoms)))
