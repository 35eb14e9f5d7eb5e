"""Turns the user's formulas and theories into clauses of a search and atoms of its theory."""

from __future__ import annotations

from collections.abc import Collection, Sequence

import cvxpy as cp

from smc_engine import plugin
from smc_engine.circuit import Circuit, Encoding
from smc_engine.errors import InputError
from smc_engine.formula import AtLeast, Bool, Convex, Formula, Maps, Not
from smc_engine.search import Search
from smc_engine.theories.convex.theory import ConvexTheory


class Translation:
    """A search with its theory, and the literal that each formula has in it."""

    def __init__(self, conflicts: str, oracle: str) -> None:
        self.search = Search(conflicts)
        self.theory = ConvexTheory(conflicts)
        self.search.attach(self.theory)
        self.booleans: dict[Bool, int] = {}
        self._oracle = oracle
        self._circuit = Circuit()
        self._encoding = Encoding(self._circuit, self.search)
        self._gates: dict[Formula, int] = {}

    def literal(self, formula: Formula) -> int:
        """A literal that implies `formula`. Making one constrains nothing."""
        waiting = [formula]  # Not by recursion: `f = f | g` in a loop nests deeply.
        while waiting:
            if missing := [f for f in _operands(waiting[-1]) if f not in self._gates]:
                waiting += reversed(missing)
            elif (current := waiting.pop()) not in self._gates:
                self._gates[current] = self._gate(current)
        return self._encoding.encode(self._gates[formula])

    def require(self, formulas: Sequence[Formula]) -> None:
        """Make all of the formulas hold, or raise an InputError and none of them."""
        store = self.theory.store
        blocks = [store.convert(f.constraint) for f in formulas if isinstance(f, Convex)]
        literals = [self.literal(f) for f in formulas if not isinstance(f, Convex)]
        for block in blocks:
            store.add(block)
        for literal in literals:
            self.search.add_clause([literal])

    def passing_atom(self, constraint: cp.Constraint) -> int:
        """A literal that implies `constraint`, and that no formula shares."""
        block, literal = self.theory.store.convert(constraint), self.search.new_variable()
        self.theory.add_atom(literal, block)
        return literal

    def retire(self, literal: int) -> None:
        """Deny a passing atom for good, so that later checks need not look at its constraint."""
        self.search.add_clause([-literal])
        self.theory.remove_atom(literal)

    def plug_in(self, theory: plugin.Theory) -> None:
        name = type(theory).__name__
        if not all(isinstance(f, Formula) and f.constraint is None for f in theory.atoms):
            raise InputError(f"{name}.atoms: expected a list of Bools and negated Bools")
        listed = isinstance(theory.variables, Sequence)
        if not (listed and all(isinstance(v, cp.Variable) for v in theory.variables)):
            raise InputError(f"{name}.variables: expected a list of cvxpy Variables")
        for variable in theory.variables:
            self.theory.store.declare(variable)
        # A variable for each atom, so that the theory's atoms are all positive.
        atoms = {atom: self.search.new_variable() for atom in theory.atoms}
        for atom, literal in atoms.items():
            self.search.add_clause([-literal, self.literal(atom)])
            self.search.add_clause([literal, self.literal(~atom)])
            self.theory.add_atom(literal)
        self.theory.add_plugin(theory, atoms)

    def truth_values(self, true: Collection[int]) -> dict[Bool, bool]:
        return {boolean: variable in true for boolean, variable in self.booleans.items()}

    def _gate(self, formula: Formula) -> int:
        if isinstance(formula, Not):
            return -self._gates[formula.operand]
        if isinstance(formula, AtLeast):
            self.theory.wants_compromise |= 1 < formula.count < len(formula.operands)
            return self._circuit.at_least(formula.count, [self._gates[f] for f in formula.operands])
        leaf = self._circuit.fresh()
        variable = self._encoding.literal(leaf)
        if isinstance(formula, Bool):
            self.booleans[formula] = variable
        elif isinstance(formula, Maps):
            self._link(formula, variable)
        else:
            self.theory.add_atom(variable, self.theory.store.convert(formula.constraint))
        return leaf

    def _link(self, formula: Maps, guard: int) -> None:
        from smc_engine.theories.convex.link import Link  # Only networks need numba.

        theory, search = self.theory, self.search

        def new_phase() -> int:
            return theory.add_phase(search.new_variable())

        theory.add_link(Link(theory.store, formula, guard, new_phase, self._oracle))


def _operands(formula: Formula) -> Sequence[Formula]:
    if isinstance(formula, Not):
        return [formula.operand]
    return formula.operands if isinstance(formula, AtLeast) else []
