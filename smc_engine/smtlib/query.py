"""One `check-sat`: the assertions in scope, decided by a search of their own."""

from __future__ import annotations

import time
from collections.abc import Sequence
from functools import cached_property, partial

from gmpy2 import mpq

from smc_engine.circuit import FALSE, TRUE, Encoding
from smc_engine.cores import minimal_core
from smc_engine.outcome import TIME_LIMIT, Outcome, OutOfTime, Status, watch_clock
from smc_engine.search import Search
from smc_engine.smtlib.arithmetic import Arithmetic, Bound, constant
from smc_engine.smtlib.operators import Value
from smc_engine.smtlib.theory import RationalTheory, orderings
from smc_engine.theory import Theory

FEW_BOUNDS = 60  # Rationals alone decide so few sooner than the compiled theory is loaded.


class Query:
    """Decides `required` and `assumed` together. Only the assumed can be in a core.

    `deadline` is put off by the time that it takes to load or compile kernels.
    """

    def __init__(
        self, circuit: Arithmetic, required: Sequence[int], assumed: Sequence[int], deadline: float
    ) -> None:
        self.deadline = deadline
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
        clauses = []  # Those at the top need no gate.
        for literal in circuit.conjuncts(required):
            inputs = circuit.inputs.get(-literal)
            clauses.append([literal] if inputs is None else [-each for each in inputs])
            self._search.add_clause([encoding.encode(each) for each in clauses[-1]])
        self._assumed = {encoding.encode(literal): literal for literal in assumed}
        bounds = self._bounds(circuit)
        for clause in orderings(bounds):
            self._search.add_clause(clause)
        self._search.attach(self._theory(circuit, bounds, clauses))
        return self._search.solve(list(self._assumed), self.deadline)

    def _bounds(self, circuit: Arithmetic) -> dict[int, Bound]:
        encoding, bounds = self._encoding, {}
        undefined = dict(circuit.definitions)
        for leaf in encoding.leaves:  # The list grows with each definition.
            if bound := circuit.bounds.get(abs(leaf)):
                bounds[encoding.literal(abs(leaf))] = bound
                for real, _ in bound.form:
                    if real in undefined:
                        encoding.require(undefined.pop(real))
        return bounds

    def _theory(
        self, circuit: Arithmetic, bounds: dict[int, Bound], clauses: list[list[int]]
    ) -> Theory:
        name = self._encoding.literal
        honoured = set(map(name, self._encoding.leaves))
        if len(bounds) <= FEW_BOUNDS:
            return RationalTheory(bounds, honoured, self.deadline)
        start = time.perf_counter()
        from smc_engine.smtlib.guided import GuidedTheory
        from smc_engine.theories.linear.solver import compile_kernels

        compile_kernels()
        self.deadline += time.perf_counter() - start
        choices = []
        for clause in clauses:
            watch_clock(self.deadline)
            options = {name(each): list(map(name, circuit.conjuncts([each]))) for each in clause}
            if len(clause) > 1 and all(abs(x) in bounds for xs in options.values() for x in xs):
                choices.append(options)
        exact = partial(RationalTheory, bounds, honoured, self.deadline)
        return GuidedTheory(bounds, honoured, choices, exact, self.deadline)

    def value(self, declared: Value) -> Value:
        """The constant that the model gives to a declared symbol."""
        if isinstance(declared, int):
            return TRUE if self._encoding.literal(declared) in self.outcome.literals else FALSE
        return constant(self.outcome.model.get(declared.form[0][0], mpq(0)))

    @cached_property
    def core(self) -> set[int]:
        core = minimal_core(self._search, self.outcome.core, self.deadline)
        return {self._assumed[literal] for literal in core}
