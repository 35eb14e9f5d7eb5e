"""The theory behind `Solver`: one point that convex atoms, networks and plug-ins all accept."""

from __future__ import annotations

import math
from collections.abc import Collection, Sequence
from time import perf_counter
from typing import TYPE_CHECKING

import numpy as np

from smc_engine import plugin
from smc_engine.arrays import Array
from smc_engine.errors import InputError
from smc_engine.formula import Formula
from smc_engine.outcome import TIME_LIMIT
from smc_engine.theories.convex.replay import violation
from smc_engine.theories.convex.store import SLACK, Block, Store
from smc_engine.theory import Conflict, Hint, Model, Theory, Unknown, Verdict

if TYPE_CHECKING:
    from smc_engine.theories.convex.link import Link

_MOST_CUTS = 500  # From plug-ins, in one check.
_SHALLOWEST_CUT = 1e-7  # The oracle could return the same point after a shallower one.
_MOST_PROPOSALS = 200  # From the ReLU theory; after that the search splits on phases itself.


class ConvexTheory(Theory):
    """A true atom switches on blocks of the store, a network, or an atom of a plug-in.

    The last point is kept for as long as it serves, so most checks need no solve.
    """

    variables: list[int]
    interruptible = True

    def __init__(self, conflicts: str) -> None:
        self.variables = []
        self.store = Store()
        self.deadline = math.inf
        self.wants_compromise = False  # Start the next solve near as many atoms as can be.
        self._conflicts = conflicts
        self._atoms: dict[int, Block | None] = {}
        self._phases: list[int] = []
        self._links: list[Link] = []
        self._plugins: list[tuple[plugin.Theory, dict[Formula, int]]] = []
        self._point = np.zeros(0)
        self._beyond_proposals: set[frozenset[int]] = set()

    def add_atom(self, variable: int, meaning: Block | None = None) -> None:
        """An atom for a convex constraint; with no block, for a network or a plug-in.

        An atom that exists may be given a stricter meaning.
        """
        if variable not in self._atoms:
            self.variables.append(variable)
        elif former := self._atoms[variable]:
            self.store.remove(former)
        self._atoms[variable] = meaning
        if meaning:
            meaning.guard = (variable,)
            self.store.add(meaning)

    def remove_atom(self, variable: int) -> None:
        """Forget an atom that is false for good."""
        if block := self._atoms.pop(variable):
            self.store.remove(block)

    def add_link(self, link: Link) -> None:
        self.add_atom(link.guard)
        self._links.append(link)

    def add_phase(self, variable: int) -> int:
        self._phases.append(variable)
        self.variables.append(variable)
        return variable

    def add_plugin(self, theory: plugin.Theory, atoms: dict[Formula, int]) -> None:
        self._plugins.append((theory, atoms))

    def begin(self, deadline: float) -> None:
        """Prepare for a solve."""
        self.deadline = deadline
        self._beyond_proposals.clear()
        if self.wants_compromise and perf_counter() < deadline:
            wanted = [block for block in self._atoms.values() if block and len(block.system.h)]
            self._point = self.store.compromise(wanted) if wanted else self._point
            self.wants_compromise = False

    @property
    def has_plugins(self) -> bool:
        return bool(self._plugins)

    def check(self, literals: Sequence[int]) -> Verdict:
        guide = self._point  # The subsets of a conflict should not lead the search astray.
        verdict = self._settle(literals)
        self._point = guide
        return Unknown("some phases are undecided") if isinstance(verdict, Hint) else verdict

    def check_partial(self, literals: Sequence[int]) -> Verdict | Hint:
        verdict = self._settle(literals)
        if isinstance(verdict, Model):
            return Model(verdict.value, self._agreeable(verdict.value))
        return verdict

    def replay(self, point: Array, true: Collection[int]) -> str:
        """Put `point` to the user's own constraints and theories. Gives any complaint."""
        complaint = self.store.replay(point, self.store.active(true))
        if complaint:
            return complaint
        for link in self._active_links(true):
            if not link.replays():
                return f"the point found misses {link.source} by more than the tolerance"
        for theory, atoms in self._plugins:
            if plugin.consult(theory, _active_atoms(atoms, true)) is not True:
                return f"the theory {type(theory).__name__} rejects the point found"
        return ""

    def piece(self, point: Array, true: Collection[int]) -> list[int]:
        """Literals for a convex set of models round `point`: the atoms, and its own phases."""
        literals = [atom for atom in self._atoms if atom in true]
        for link in self._active_links(true):
            literals += link.neurons().phases_at(point[link.inputs])
        return literals

    def _agreeable(self, point: Array) -> list[int]:
        """The literals that `point` would survive, in the order in which to try them.

        Denying the most violated atoms first leaves each clause with its nearest one.
        """
        atoms, numbers = np.array(list(self._atoms), int), self.store.numbers(self._atoms.values())
        # Of an atom without a block we know only that the point survives its being false.
        distances = np.where(numbers > 0, self.store.violations(point)[numbers], np.inf)
        denials = -atoms[np.argsort(-distances, kind="stable")]
        phases = np.array(self._phases, int)
        return np.concatenate((denials, atoms[distances <= SLACK], phases, -phases)).tolist()

    def _settle(self, literals: Sequence[int]) -> Verdict | Hint:
        """Find points until the plug-ins accept one, adding each cut that they give."""
        true = frozenset(literals)
        for _ in range(_MOST_CUTS):
            if perf_counter() >= self.deadline:
                return Unknown(TIME_LIMIT)
            verdict = self._find_point(true)
            objection = self._objection(true) if isinstance(verdict, Model) else None
            if not isinstance(objection, Block):
                return objection or verdict
            self.store.add(objection)
        return Unknown(f"a plug-in theory accepted no point after {_MOST_CUTS} cuts")

    def _objection(self, true: frozenset[int]) -> Block | Conflict | Unknown | None:
        for theory, atoms in self._plugins:
            self.store.columns.assign(theory.variables, self._point)
            ruling = plugin.consult(theory, _active_atoms(atoms, true))
            if isinstance(ruling, plugin.Conflict):
                named = [atom for atom in atoms if atom in ruling.atoms]
                if self._conflicts == "support":  # A plug-in has no certificate to read it off.
                    named = plugin.irreducible(theory, named)
                return Conflict([atoms[atom] for atom in named])
            if isinstance(ruling, plugin.Cut):
                try:
                    block = self.store.convert(ruling.constraint)
                except InputError as error:
                    raise plugin.fault(theory, f"gave a cut that is refused: {error}") from None
                if violation(ruling.constraint) < _SHALLOWEST_CUT:
                    return Unknown(f"the cuts of {type(theory).__name__} became too shallow")
                block.guard = tuple(atoms[atom] for atom in ruling.atoms)
                return block
            if isinstance(ruling, Unknown):
                return ruling
        return None

    def _find_point(self, true: frozenset[int]) -> Verdict | Hint:
        """A model is also left in `_point`."""
        if self._adopt(self._point, true):
            return Model(self._point)
        links = self._active_links(true)
        if links:
            atoms = true.intersection(self._atoms)
            if atoms not in self._beyond_proposals:
                for link in links:
                    if verdict := self._from_proposals(link, atoms):
                        return verdict
                self._beyond_proposals.add(atoms)
            for link in links:
                link.neurons()
        verdict = self.store.decide(self.store.active(true))
        if isinstance(verdict, Model):
            self._point = point = verdict.value
            decided = set(map(abs, true))
            for link in links:
                if not link.agrees(point) and (phase := link.neurons().branch(point, decided)):
                    return Hint(phase)
        return verdict

    def _from_proposals(self, link: Link, atoms: frozenset[int]) -> Verdict | None:
        """Let the ReLU theory propose inputs, and try each, then its whole affine piece."""
        for _ in range(_MOST_PROPOSALS):
            proposal = link.propose(atoms, self.deadline, self._conflicts)
            if not isinstance(proposal, Model):
                return proposal
            point = link.placed(self._point, proposal.value)
            if self._adopt(point, atoms):
                return Model(self._point)
            link.relax()
            piece = self.store.active([*atoms, *link.neurons().phases_at(proposal.value)])
            verdict = self.store.decide(piece)
            if isinstance(verdict, Model):
                return Model(self._point) if self._adopt(verdict.value, atoms) else None
            if not link.separate(atoms, point):
                break
        return None

    def _adopt(self, point: Array, true: frozenset[int]) -> bool:
        """Keep `point` if it meets the active constraints and networks, whatever the phases."""
        store = self.store
        point = store.padded(point)
        fits = store.violations(point)[store.active(true)].max() <= SLACK
        if fits and all(link.agrees(point) for link in self._active_links(true)):
            self._point = point
            return True
        return False

    def _active_links(self, true: Collection[int]) -> list[Link]:
        return [link for link in self._links if link.guard in true]


def _active_atoms(atoms: dict[Formula, int], true: Collection[int]) -> frozenset[Formula]:
    return frozenset(atom for atom, variable in atoms.items() if variable in true)
