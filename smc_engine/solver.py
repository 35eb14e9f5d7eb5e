"""The user's face of the engine: add formulas, then solve, enumerate or minimise."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from numbers import Real

import cvxpy as cp
import numpy as np

from smc_engine.answer import Answer
from smc_engine.cores import minimal_core
from smc_engine.errors import InputError
from smc_engine.float_errors import default_float_errors
from smc_engine.formula import Bool, Convex, Operand, all_of, formulas
from smc_engine.guards import public
from smc_engine.optimisation import Descent
from smc_engine.oracles.choice import named_oracle
from smc_engine.outcome import Outcome, Statistics, Status, deadline_after
from smc_engine.plugin import Theory
from smc_engine.theories.convex.canonical import describe
from smc_engine.theories.linear.solver import compile_kernels
from smc_engine.translation import Translation

_MOST_FAILED_REPLAYS = 20  # If the cause lies in every branch, trying them all would not end.


class Solver:
    """Decides Boolean combinations of convex constraints. What it learns carries over.

    `conflicts` is the kind of conflict clause: "support", "iis", "prefix" or "trivial". `oracle`
    solves the linear programs of networks: "dense" or "ecos".
    """

    def __init__(self, *, conflicts: str = "support", oracle: str = "dense") -> None:
        named_oracle(oracle)
        self._translation = Translation(conflicts, oracle)
        self._search, self._theory = self._translation.search, self._translation.theory
        self._named: dict[str, int] = {}
        self._outer_names: list[dict[str, int]] = []

    @public
    def add(self, *operands: Operand, name: str | None = None) -> None:
        """Require formulas and cvxpy constraints, or lists of them. A `name` can be in a core."""
        try:
            if name is None:
                self._translation.require(list(formulas(operands)))
            elif str(name) in self._named:
                raise InputError("this name is taken")
            else:
                self._named[str(name)] = self._translation.literal(all_of(*operands))
        except InputError as error:
            raise InputError(str(error) if name is None else f"{name}: {error}") from None

    @public
    def add_theory(self, theory: Theory) -> None:
        """Require every model to be accepted by `theory`."""
        if not isinstance(theory, Theory):
            raise InputError(f"theory: expected an instance of Theory, not {describe(theory)}")
        self._translation.plug_in(theory)

    def push(self) -> None:
        """Open a scope: `pop` takes back the formulas and theories that are added from now on."""
        self._outer_names.append(dict(self._named))
        self._translation.push()

    def pop(self) -> None:
        """Close the last scope. What was learned about the rest carries over."""
        if not self._outer_names:
            raise InputError("pop: there is no push to undo")
        self._named = self._outer_names.pop()
        self._translation.pop()

    @public
    def solve(self, *, assuming: Operand = (), time_limit: float | None = None) -> Answer:
        """Look for a model in which the formulas of `assuming` hold too, for this call only."""
        deadline = _start_clock(time_limit)
        with self._passing(assuming) as names:
            return self._answer(self._solve(list(names), deadline), names)

    @public
    def models(
        self,
        over: Iterable[Bool] | None = None,
        *,
        assuming: Operand = (),
        time_limit: float | None = None,
    ) -> Iterator[Answer]:
        """One model for each assignment to the Bools `over`, or to all Bools, that has one.

        If the list may be incomplete, its last answer is unknown. Later calls are not affected.
        """
        deadline, names = _start_clock(time_limit), self._assumptions(assuming)
        booleans = list(self._translation.booleans if over is None else formulas([over]))
        if not all(isinstance(boolean, Bool) for boolean in booleans):
            raise InputError("over: expected a list of Bools")
        return self._enumerate(list(map(self._translation.literal, booleans)), names, deadline)

    @public
    def minimize(
        self,
        objective: cp.Expression,
        *,
        precision: float = 1e-5,
        assuming: Operand = (),
        time_limit: float | None = None,
    ) -> Answer:
        """The model with the least convex `objective`, and a proven lower bound.

        They end within `precision` of each other, relative to the objective if that exceeds 1.
        """
        _check_objective(objective, "convex")
        if not (isinstance(precision, Real) and 0 < precision < math.inf):
            raise InputError(f"precision: expected a positive number, not {precision!r}")
        deadline = _start_clock(time_limit)
        with self._passing(assuming) as names:
            descent = Descent(
                self._translation, objective, lambda more: self._solve([*names, *more], deadline)
            )
            outcome = descent.run(precision)
            if outcome.status is not Status.SAT:
                return self._answer(outcome, names)
            self._theory.replay(outcome.model, outcome.literals)  # Plug-ins see the winner last.
            answer = self._answer(outcome, names)
            return replace(answer, objective=descent.value, lower_bound=descent.lower)

    @public
    def maximize(
        self,
        objective: cp.Expression,
        *,
        precision: float = 1e-5,
        assuming: Operand = (),
        time_limit: float | None = None,
    ) -> Answer:
        """As `minimize`, for the greatest concave `objective`, with a proven upper bound."""
        _check_objective(objective, "concave")
        best = self.minimize(
            -objective, precision=precision, assuming=assuming, time_limit=time_limit
        )
        if best.objective is None or best.lower_bound is None:
            return best
        return replace(
            best,
            reason=best.reason.replace("no lower bound", "no upper bound"),
            objective=-best.objective,
            lower_bound=None,
            upper_bound=-best.lower_bound,
        )

    def _assumptions(self, assuming: Operand) -> dict[int, str]:
        """The literals that a query assumes, with the names that a core gives them."""
        names = {literal: name for name, literal in self._named.items()}
        return names | {self._translation.literal(f): str(f) for f in formulas([assuming])}

    @contextmanager
    def _passing(self, assuming: Operand) -> Iterator[dict[int, str]]:
        """As `_assumptions`, but bare constraints are then removed: they slow later queries."""
        translation, names = self._translation, self._assumptions(())
        passing = []
        try:
            for formula in formulas([assuming]):
                if isinstance(formula, Convex):
                    passing.append(literal := translation.passing_atom(formula.constraint))
                else:
                    literal = translation.literal(formula)
                names[literal] = str(formula)
            yield names
        finally:
            translation.retire(passing)

    def _solve(self, assumptions: Sequence[int], deadline: float) -> Outcome:
        """A model that fails its replay closes its branch for this call, which bars an unsat."""
        theory, search, statistics, doubt = self._theory, self._search, Statistics(), ""
        given = [*self._translation.scopes, *assumptions]
        for _ in range(_MOST_FAILED_REPLAYS):
            theory.begin(deadline, afresh=bool(doubt))
            outcome = search.solve(given, deadline)
            statistics += outcome.statistics
            if outcome.status is not Status.SAT and doubt:
                break
            if outcome.status is not Status.SAT or not (
                doubt := theory.replay(outcome.model, outcome.literals)
            ):
                return replace(outcome, statistics=statistics)
            given.append(search.new_variable())
            search.add_clause([-given[-1], *(-a for a in theory.atoms if a in outcome.literals)])
        return Outcome(Status.UNKNOWN, statistics, reason=outcome.reason or doubt)

    @default_float_errors
    def _enumerate(
        self, variables: list[int], names: dict[int, str], deadline: float
    ) -> Iterator[Answer]:
        unseen = self._search.new_variable()  # The blocking clauses bind only while it is assumed.
        while True:
            assumptions = [*self._named.values(), *names, unseen]  # Names may be added meanwhile.
            outcome = self._solve(list(dict.fromkeys(assumptions)), deadline)
            if outcome.status is not Status.UNSAT:
                yield self._answer(outcome, names)
            if outcome.status is not Status.SAT:
                return
            flipped = (-v if v in outcome.literals else v for v in variables)
            self._search.add_clause([-unseen, *flipped])

    def _answer(self, outcome: Outcome, names: dict[int, str]) -> Answer:
        """Also leaves the model, or None, in each variable's `value`, as cvxpy does."""
        store = self._theory.store
        answer = Answer(outcome.status, outcome.reason, statistics=outcome.statistics)
        if outcome.status is Status.SAT:
            store.publish(outcome.model)
            reals = {key: np.array(variable.value) for key, variable in store.variables.items()}
            booleans = self._translation.truth_values(outcome.literals)
            return replace(answer, _booleans=booleans, _reals=reals)
        scopes = self._translation.scopes
        core: Sequence[int] = [literal for literal in outcome.core if literal not in scopes]
        if all(literal in names for literal in core):  # Else the objective's domain is in it.
            core = minimal_core(self._search, core, self._theory.deadline, scopes)
        for variable in store.variables.values():
            variable.save_value(None)
        return replace(answer, core=tuple(name for key, name in names.items() if key in core))


def _start_clock(time_limit: float | None) -> float:
    """The deadline for a limit in seconds, counted from when the linear kernels are ready."""
    if deadline_after(time_limit) < math.inf:
        compile_kernels()
    return deadline_after(time_limit)


def _check_objective(objective: cp.Expression, curvature: str) -> None:
    if not isinstance(objective, cp.Expression) or objective.size != 1:
        raise InputError(f"objective: expected a scalar expression, not {describe(objective)}")
    if not (objective.is_convex() if curvature == "convex" else objective.is_concave()):
        raise InputError(f"objective: {describe(objective)} is not {curvature} by the DCP rules")
