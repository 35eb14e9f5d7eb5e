"""The users' theories of one solver: their rulings as blocks, conflicts and implications."""

from __future__ import annotations

from collections.abc import Collection
from typing import NamedTuple

from smc_engine import plugin
from smc_engine.arrays import Array
from smc_engine.errors import InputError
from smc_engine.formula import Formula
from smc_engine.theories.convex.block import Block
from smc_engine.theories.convex.replay import violation
from smc_engine.theories.convex.store import Store
from smc_engine.theory import Conflict, Unknown

_SHALLOWEST_CUT = 1e-7  # The oracle could return the same point after a shallower one.


class Plugged(NamedTuple):
    """A theory with the variable of each atom. It counts while the literals of `guard` hold."""

    theory: plugin.Theory
    atoms: dict[Formula, int]
    guard: tuple[int, ...]

    def active(self, true: Collection[int]) -> frozenset[Formula]:
        return frozenset(atom for atom, variable in self.atoms.items() if variable in true)

    def literals(self, atoms: Collection[Formula]) -> tuple[int, ...]:
        return (*self.guard, *(self.atoms[atom] for atom in atoms))

    def objection(
        self, store: Store, point: Array, true: Collection[int], *, shrink: bool
    ) -> list[Block] | Conflict | Unknown | None:
        """Cuts that the point violates, or another reason not to accept it."""
        theory = self.theory
        store.columns.assign(theory.variables, point)
        ruling = plugin.consult(theory, self.active(true))
        if isinstance(ruling, plugin.Conflict):
            named = [atom for atom in self.atoms if atom in ruling.atoms]
            return Conflict(self.literals(plugin.irreducible(theory, named) if shrink else named))
        if not isinstance(ruling, list):
            return ruling if isinstance(ruling, Unknown) else None
        blocks = []
        for cut in ruling:
            try:
                blocks.append(store.convert(cut.constraint))
            except InputError as error:
                raise plugin.fault(theory, f"gave a cut that is refused: {error}") from None
            blocks[-1].guard = self.literals(cut.atoms)
        if max(violation(cut.constraint) for cut in ruling) < _SHALLOWEST_CUT:
            return Unknown(f"the cuts of {type(theory).__name__} became too shallow")
        return blocks

    def denials(self, true: Collection[int]) -> list[tuple[int, tuple[int, ...]]]:
        """The open atoms that the theory rules out, each with its reasons."""
        excluded = plugin.exclusions(self.theory, self.active(true))
        return [
            (-self.atoms[atom], self.literals(reasons))
            for atom, reasons in excluded.items()
            if -self.atoms[atom] not in true
        ]
