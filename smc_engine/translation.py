"""Turns the user's formulas and theories into clauses of a search and atoms of its theory."""

from __future__ import annotations

from collections.abc import Collection, Hashable, Sequence
from typing import Any

import cvxpy as cp

from smc_engine import plugin
from smc_engine.circuit import Circuit, Encoding
from smc_engine.errors import InputError
from smc_engine.formula import AtLeast, Bool, Convex, Formula, Maps, Not
from smc_engine.search import Search
from smc_engine.theories.convex.block import Block
from smc_engine.theories.convex.plugins import Plugged
from smc_engine.theories.convex.theory import ConvexTheory


class Translation:
    """A search with its theory, and the literal that each formula has in it.

    What is required within a scope holds only while that scope's literal, in `scopes`, is assumed.
    """

    def __init__(self, conflicts: str, oracle: str) -> None:
        self.search = Search(conflicts)
        self.theory = ConvexTheory(conflicts)
        self.search.attach(self.theory)
        self.booleans: dict[Bool, int] = {}
        self.scopes: list[int] = []
        self._oracle = oracle
        self._circuit = Circuit()
        self._encoding = Encoding(self._circuit, self.search)
        self._gates: dict[Formula, int] = {}
        self._shared: dict[Hashable, int] = {}  # The atom of each set of linear rows.
        self._marks: list[list[int]] = []  # For each scope, the sizes of `_records` before it.

    def literal(self, formula: Formula) -> int:
        """A literal that implies `formula`. Making one constrains nothing."""
        gates, waiting = self._gates, [formula]  # No recursion: `f = f | g` in a loop nests deeply.
        while waiting:
            current = waiting[-1]
            if missing := [f for f in _operands(current) if f not in gates]:
                waiting += reversed(missing)
            elif waiting.pop() not in gates:
                gates[current] = self._gate(current)
        return self._encoding.encode(gates[formula])

    def require(self, formulas: Sequence[Formula]) -> None:
        """Make all of the formulas hold, or raise an InputError and none of them."""
        store, blocks, clauses, choices = self.theory.store, [], [], []
        waiting, seen = list(reversed(formulas)), set()
        while waiting:
            if (formula := waiting.pop()) in seen:
                continue
            seen.add(formula)
            if isinstance(formula, Convex) and not self.scopes:
                blocks.append(store.convert(formula.constraint))
            elif isinstance(formula, AtLeast) and formula.count == len(formula.operands):
                waiting += reversed(formula.operands)
            elif isinstance(formula, AtLeast) and formula.count == 1:
                clauses.append(options := list(map(self._option, formula.operands)))
                atoms = self.theory.atoms
                if options and all(
                    (b := atoms.get(o)) and not (b.cones or b.lifted) for o in options
                ):
                    choices.append(options)
            else:
                clauses.append([self.literal(formula)])
        for block in blocks:
            store.add(block)
        for clause in clauses:
            self.search.add_clause([*clause, -self.scopes[-1]] if self.scopes else clause)
        self.theory.linear.choices += choices

    def passing_atom(self, constraint: cp.Constraint) -> int:
        """A literal that implies `constraint`, and that no formula shares."""
        block, literal = self.theory.store.convert(constraint), self.search.new_variable()
        self.theory.add_atom(literal, block)
        return literal

    def retire(self, literals: Collection[int]) -> None:
        """Deny atoms for good, so that later checks need not look at their constraints."""
        for literal in literals:
            self.search.add_clause([-literal])
        if literals:
            self.theory.remove_atoms(literals)

    def push(self) -> None:
        self._marks.append(list(map(len, self._records())))
        self.scopes.append(self.search.new_variable())
        self.theory.add_atom(self.scopes[-1])

    def pop(self) -> None:
        """Forget what was made since `push`. Clauses learned without it stay in force."""
        self.scopes.pop()
        atoms, choices, *sizes = self._marks.pop()
        self.retire(list(self.theory.atoms)[atoms:])
        del self.theory.linear.choices[choices:]
        for record, size in zip(self._records()[2:], sizes, strict=True):
            while len(record) > size:
                record.popitem()

    def _records(self) -> list[Any]:
        theory = self.theory
        return [theory.atoms, theory.linear.choices, self.booleans, self._gates, self._shared]

    def plug_in(self, theory: plugin.Theory) -> None:
        name = type(theory).__name__
        if not all(isinstance(f, Formula) and f.constraint is None for f in theory.atoms):
            raise InputError(f"{name}.atoms: expected a list of Bools and negated Bools")
        listed = isinstance(theory.variables, Sequence)
        if not (listed and all(isinstance(v, cp.Variable) for v in theory.variables)):
            raise InputError(f"{name}.variables: expected a list of cvxpy Variables")
        self.theory.store.declare(theory.variables)
        # A variable for each atom, so that the theory's atoms are all positive.
        atoms = {atom: self.search.new_variable() for atom in theory.atoms}
        outside = [-scope for scope in self.scopes[-1:]]
        for atom, literal in atoms.items():
            self.search.add_clause([-literal, self.literal(atom)])
            self.search.add_clause([literal, self.literal(~atom), *outside])
            self.theory.add_atom(literal)
        self.theory.plugins.append(Plugged(theory, atoms, tuple(self.scopes[-1:])))

    def truth_values(self, true: Collection[int]) -> dict[Bool, bool]:
        return {boolean: variable in true for boolean, variable in self.booleans.items()}

    def _option(self, formula: Formula) -> int:
        """As `literal`, but quick for the commonest case."""
        if type(formula) is Convex and formula not in self._gates:
            return self._atom(self.theory.store.convert(formula.constraint))
        return self.literal(formula)

    def _atom(self, block: Block) -> int:
        key = block.rows if block.plain else block
        if (variable := self._shared.get(key)) is None:
            self._shared[key] = variable = self.search.new_variable()
            self.theory.add_atom(variable, block)
        else:
            self.theory.store.declare(block.variables)
        return variable

    def _gate(self, formula: Formula) -> int:
        if isinstance(formula, Not):
            return -self._gates[formula.operand]
        if parts := _constraints(formula):  # Its linear parts are one atom.
            blocks = [self.theory.store.convert(part) for part in parts]
            linear, rest = [b for b in blocks if not b.cones], [b for b in blocks if b.cones]
            atoms = map(self._atom, [Block.joined(linear), *rest] if linear else rest)
            return self._circuit.all_of(map(self._encoding.leaf, atoms))
        if isinstance(formula, AtLeast):
            self.theory.wants_compromise |= 1 < formula.count < len(formula.operands)
            return self._circuit.at_least(formula.count, [self._gates[f] for f in formula.operands])
        variable = self.search.new_variable()
        if isinstance(formula, Bool):
            self.booleans[formula] = variable
        else:
            assert isinstance(formula, Maps)
            self._link(formula, variable)
        return self._encoding.leaf(variable)

    def _link(self, formula: Maps, guard: int) -> None:
        from smc_engine.theories.convex.link import Link  # Loads the ReLU kernels.

        theory, search = self.theory, self.search

        def new_phase() -> int:
            return theory.add_phase(search.new_variable())

        theory.links.append(Link(theory.store, formula, guard, new_phase, self._oracle))
        theory.add_atom(guard)


def _constraints(formula: Formula) -> list[cp.Constraint]:
    """The constraints whose conjunction the formula is, if it is one."""
    whole = isinstance(formula, AtLeast) and formula.count == len(formula.operands)
    parts = formula.operands if whole else [formula]  # type: ignore[attr-defined]
    return [part.constraint for part in parts] if all(type(p) is Convex for p in parts) else []


def _operands(formula: Formula) -> Sequence[Formula]:
    if isinstance(formula, Not):
        return [formula.operand]
    return formula.operands if isinstance(formula, AtLeast) and not _constraints(formula) else []
