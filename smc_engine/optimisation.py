"""Minimisation by ever lower bounds on the objective, each one a satisfiability query."""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Sequence
from dataclasses import replace

import cvxpy as cp
import numpy as np

from smc_engine.arrays import Array
from smc_engine.oracles.cone_oracle import optimum
from smc_engine.oracles.cone_solver import Claim
from smc_engine.oracles.cone_system import ConeSystem
from smc_engine.outcome import TIME_LIMIT, Outcome, Status
from smc_engine.theories.convex.replay import value_of
from smc_engine.translation import Translation

# How far to step back from a piece's optimum towards a known model, until it replays.
_RETREATS = (0.0, 1e-9, 1e-7, 1e-5, 1e-3, 0.1, 0.5)
_FAR = 1e12
_UNBOUNDED = "the objective seems to have no lower bound"


class Descent:
    """Holds the best model so far, with its `value`, and a proven `lower` bound."""

    def __init__(
        self,
        translation: Translation,
        objective: cp.Expression,
        solve: Callable[[Sequence[int]], Outcome],
    ) -> None:
        """`solve` decides the user's query under some more assumptions, and replays a model."""
        self._translation, self._theory = translation, translation.theory
        self._objective, self._solve = objective, solve
        self._store = store = translation.theory.store
        self._level = cp.Variable()
        self._epigraph = store.convert(objective <= self._level).system
        store.declare(objective.variables())
        self._guard, self._bound = 0, math.inf  # The bound under test, and what switches it on.
        self.value, self.lower = math.inf, -math.inf

    def run(self, precision: float) -> Outcome:
        """The best model, whose reason is empty if the bounds came within `precision`."""
        self._best = self._solve([])
        self._statistics = self._best.statistics
        try:
            if self._best.status is Status.SAT and self._value(self._best) == math.inf:
                self._best = self._under(math.inf)
                self._statistics += self._best.statistics
            if self._best.status is not Status.SAT:
                return self._best
            self._lower_from_relaxation()
            reason = self._descend(precision)
        finally:
            self._retire_guard()
        self.lower = min(self.lower, self.value)
        return replace(self._best, statistics=self._statistics, reason=reason)

    def _descend(self, precision: float) -> str:
        """Probe just below the best value, and stride out only where polishing does not work."""
        stride, reason = 1.0, ""
        claim = self._improve(self._best)
        while self.lower < (enough := self.value - precision * max(1.0, abs(self.value))):
            runaway = self.value < -_FAR and claim is not Claim.OPTIMAL
            if self.lower == -math.inf and (claim is Claim.UNBOUNDED or runaway):
                return _UNBOUNDED
            if time.perf_counter() >= self._theory.deadline:
                return TIME_LIMIT
            midpoint = min(enough, (self.lower + self.value) / 2)
            probe = max(self.value - stride * (self.value - enough), midpoint)
            outcome = self._under(probe)
            self._statistics += outcome.statistics
            if outcome.status is Status.SAT and self._value(outcome) < (probe + self.value) / 2:
                claim = self._improve(outcome)
                stride = 1.0 if claim is Claim.OPTIMAL else 4 * stride
                continue
            if outcome.status is Status.UNSAT:
                self.lower = probe
            else:
                reason = outcome.reason or "the precision is finer than the oracle's"
                precision *= 10
                if precision > 1:
                    break
        return reason

    def _under(self, bound: float) -> Outcome:
        """Solve with objective <= bound. What was learned under a looser bound is kept."""
        if bound >= self._bound:  # What was learned under a stricter one no longer holds.
            self._retire_guard()
        self._bound = bound
        # With no bound yet, the atom still confines the model to the objective's domain.
        constraint = self._objective <= (bound if bound < math.inf else self._level)
        if self._guard:
            self._theory.add_atom(self._guard, self._store.convert(constraint))
        else:
            self._guard = self._translation.passing_atom(constraint)
        return self._solve([self._guard])

    def _retire_guard(self) -> None:
        if self._guard:
            self._translation.retire([self._guard])
            self._guard = 0

    def _cost(self) -> Array:
        return np.eye(1, self._store.columns.width, self._store.columns.of(self._level)[0])[0]

    def _lower_from_relaxation(self) -> None:
        """A bound from the constraints that always hold, in case the time runs out."""
        if proven := self._store.lower_bound(self._store.active(()), self._cost(), self._epigraph):
            self.lower = proven[0]
        if self._objective.is_nonneg():
            self.lower = max(self.lower, 0.0)

    def _value(self, outcome: Outcome) -> float:
        self._store.publish(outcome.model)
        return value_of(self._objective)

    def _improve(self, outcome: Outcome) -> Claim:
        """Take the model, and move it to the optimum of its convex piece. Says how that went."""
        store, true = self._store, outcome.literals - {self._guard}
        literals = self._theory.piece(store.padded(outcome.model), true)
        start = store.padded(outcome.model)  # A network's neurons may just have got columns.
        self._best, self.value = replace(outcome, literals=true), self._value(outcome)
        piece = store.rows(store.active(literals)).system
        claim, best = optimum(ConeSystem.stack([piece, self._epigraph]), self._cost())
        if claim is Claim.UNBOUNDED:  # Plug-ins may yet cut the ray off.
            return Claim.FAILED if self._theory.plugins else claim
        for retreat in _RETREATS:
            candidate = replace(self._best, model=piece.clipped(best + retreat * (start - best)))
            value = self._value(candidate)
            if value <= self.value and not self._theory.replay(candidate.model, true):
                self._best, self.value = candidate, value
                return claim if retreat < 1e-4 else Claim.FAILED
        return Claim.FAILED
