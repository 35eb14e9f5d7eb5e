"""One `check-sat`: the assertions in scope, decided by a search of their own."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property

from gmpy2 import mpq

from smc_engine.circuit import FALSE, TRUE, Encoding
from smc_engine.cores import minimal_core
from smc_engine.outcome import TIME_LIMIT, Outcome, OutOfTime, Status
from smc_engine.search import Search
from smc_engine.smtlib.arithmetic import Arithmetic, constant
from smc_engine.smtlib.operators import Value
from smc_engine.smtlib.theory import RationalTheory


class Query:
    """Decides `required` and `assumed` together. Only the assumed can be in a core."""

    def __init__(
        self, circuit: Arithmetic, required: Sequence[int], assumed: Sequence[int], deadline: float
    ) -> None:
        self._deadline = deadline
        self._search = Search("support")  # A row of the tableau is irreducible already.
        self._encoding = Encoding(circuit, self._search)
        try:
            self.outcome = self._decide(circuit, required, assumed)
        except OutOfTime:
            self.outcome = Outcome(Status.UNKNOWN, reason=TIME_LIMIT)

    def _decide(
        self, circuit: Arithmetic, required: Sequence[int], assumed: Sequence[int]
    ) -> Outcome:
        encoding = self._encoding
        for literal in required:
            encoding.require(literal)
        self._assumed = {encoding.encode(literal): literal for literal in assumed}
        theory = self._theory(circuit)
        for clause in theory.orderings():
            self._search.add_clause(clause)
        self._search.attach(theory)
        return self._search.solve(list(self._assumed), self._deadline)

    def _theory(self, circuit: Arithmetic) -> RationalTheory:
        encoding, bounds = self._encoding, {}
        undefined = dict(circuit.definitions)
        for leaf in encoding.leaves:  # The list grows with each definition.
            if bound := circuit.bounds.get(abs(leaf)):
                bounds[encoding.literal(abs(leaf))] = bound
                for real, _ in bound.form:
                    if real in undefined:
                        encoding.require(undefined.pop(real))
        return RationalTheory(bounds, set(map(encoding.literal, encoding.leaves)), self._deadline)

    def value(self, declared: Value) -> Value:
        """The constant that the model gives to a declared symbol."""
        if isinstance(declared, int):
            return TRUE if self._encoding.literal(declared) in self.outcome.literals else FALSE
        return constant(self.outcome.model.get(declared.form[0][0], mpq(0)))

    @cached_property
    def core(self) -> set[int]:
        core = minimal_core(self._search, self.outcome.core, self._deadline)
        return {self._assumed[literal] for literal in core}
