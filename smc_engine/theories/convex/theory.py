"""The theory behind `Solver`: one point that convex atoms, networks and plug-ins all accept."""

from __future__ import annotations

import math
import time
from collections.abc import Collection, Sequence
from typing import TYPE_CHECKING

import numpy as np

from smc_engine import plugin
from smc_engine.arrays import Array
from smc_engine.outcome import TIME_LIMIT
from smc_engine.theories.convex.block import Block
from smc_engine.theories.convex.linear_part import LinearPart
from smc_engine.theories.convex.plugins import Plugged
from smc_engine.theories.convex.replay import TOLERANCE
from smc_engine.theories.convex.store import SLACK, Store
from smc_engine.theory import Conflict, Finding, Hint, Implied, Model, Theory, Unknown, Verdict

if TYPE_CHECKING:
    from smc_engine.theories.convex.exchange import Exchange
    from smc_engine.theories.convex.link import Link

_MOST_CUTS = 500  # Rounds of cuts from plug-ins, in one check.
_MOST_PROPOSALS = 200  # From the ReLU theory; after that the search splits on phases itself.


class ConvexTheory(Theory):
    """A true atom switches on a block of the store, a network, or an atom of a plug-in.

    The linear theory sees every check first, and settles it if there are only linear rows.
    Otherwise the last point is kept for as long as it serves, so most checks need no solve.
    """

    variables: list[int]
    interruptible = True

    def __init__(self, conflicts: str) -> None:
        self.variables = []
        self.store = Store()
        self.linear = LinearPart()
        self.deadline = math.inf
        self.wants_compromise = False  # Start the next solve near as many atoms as can be.
        self.atoms: dict[int, Block | None] = {}
        self.links: list[Link] = []
        self.plugins: list[Plugged] = []
        self._conflicts = conflicts
        self._phases: list[int] = []
        self._point = np.zeros(0)
        self._beyond_proposals: set[frozenset[int]] = set()
        self._exchanges: dict[object, Exchange] = {}
        self._prepared: object = None  # What the linear theory was last laid out for.

    def add_atom(self, variable: int, meaning: Block | None = None) -> None:
        """An atom for a convex constraint; with no block, for a network or a plug-in.

        An atom that exists may be given a stricter meaning.
        """
        if variable in self.atoms:
            self.remove_atoms([variable])
        else:
            self.variables.append(variable)
        self.atoms[variable] = meaning
        if meaning:
            meaning.guard = (variable,)
            self.store.add(meaning)

    def remove_atoms(self, variables: Collection[int]) -> None:
        """Forget atoms that are false for good, with all that they switch on."""
        gone = set(variables)
        for variable in gone:
            del self.atoms[variable]
            self.linear.rows.forget(variable)
        blocks = [block for block in self.store.blocks if not gone.isdisjoint(block.guard)]
        blocks += [block for link in self.links if link.guard in gone for block in link.blocks]
        self.store.remove(blocks)
        self.links = [link for link in self.links if link.guard not in gone]
        self.plugins = [each for each in self.plugins if gone.isdisjoint(each.guard)]
        self._prepared = None

    def add_phase(self, variable: int) -> int:
        self._phases.append(variable)
        self.variables.append(variable)
        return variable

    def begin(self, deadline: float, *, afresh: bool = False) -> None:
        """Prepare for a solve, perhaps without the last point."""
        if afresh:
            self._point = np.zeros(0)
        self.deadline = self.linear.deadline = self.store.deadline = deadline
        self._beyond_proposals.clear()
        store, linear = self.store, self.linear
        layout = len(self.variables), store.columns.width, len(linear.choices)
        if store.news or layout != self._prepared:
            self._prepared = None
            self._exchanges = {k: e for k, e in self._exchanges.items() if k in self.links}
            for block in store.news:
                linear.take(block)
            store.news.clear()
            linear.prepare(store.columns.width, self.variables)
            self._linear_only = linear.rows.complete and not (self.links or self.plugins)
            self._linear_only &= all(b.cones is None and len(b.guard) < 2 for b in store.blocks)
            self._numbered = np.fromiter(self.atoms, np.intp, len(self.atoms))
            self._prepared = layout
        if self.wants_compromise and time.perf_counter() < deadline:
            if wanted := [block for block in self.atoms.values() if block and block.size]:
                self._point = store.compromise(wanted)
                linear.start_at(self._point)
            self.wants_compromise = False

    def check(self, literals: Sequence[int]) -> Verdict:
        guide = self._point  # The subsets of a conflict should not lead the search astray.
        verdict, _ = self._settle(literals)
        self._point = guide
        return Unknown("some phases are undecided") if isinstance(verdict, Hint) else verdict

    def check_partial(self, literals: Sequence[int]) -> Finding:
        verdict, measured = self._settle(literals)
        if not isinstance(verdict, Model):
            return verdict
        point, true = verdict.value, frozenset(literals if self.plugins else ())
        if denials := [denial for each in self._plugged(true) for denial in each.denials(true)]:
            return Implied(denials)
        if not measured:
            self.linear.measure(point)
        return self.linear.advise() or Model(point, self._agreeable(point, measured))

    def replay(self, point: Array, true: Collection[int]) -> str:
        """Put `point` to the user's own constraints and theories. Gives any complaint."""
        if complaint := self.store.replay(point, true):
            return complaint
        for link in self._active_links(true):
            if not link.replays():
                return f"the point found misses {link.source} by more than the tolerance"
        for each in self._plugged(true):
            if plugin.consult(each.theory, each.active(true)) is not True:
                return f"the theory {type(each.theory).__name__} rejects the point found"
        return ""

    def piece(self, point: Array, true: Collection[int]) -> list[int]:
        """Literals for a convex set of models round `point`: the atoms, and its own phases."""
        literals = [atom for atom in self.atoms if atom in true]
        for link in self._active_links(true):
            literals += link.neurons().phases_at(point[link.inputs])
        return literals

    def _agreeable(self, point: Array, linear: bool) -> list[int]:
        """The literals that `point` would survive, in the order in which to try them.

        Denying the most violated atoms first leaves each clause with its nearest one.
        """
        atoms, phases = self._numbered, np.array(self._phases, int)
        if linear:
            distances = self.linear.distances[2 * atoms]
        else:  # Of an atom without a block we know only that the point survives its being false.
            numbers = self.store.numbers(self.atoms.values())
            distances = np.where(numbers > 0, self.store.violations(point)[numbers], np.inf)
        denials = -atoms[np.argsort(-distances, kind="stable")]
        return np.concatenate((denials, atoms[distances <= SLACK], phases, -phases)).tolist()

    def _settle(self, literals: Sequence[int]) -> tuple[Verdict | Hint, bool]:
        """The verdict, and whether the linear theory found its point and has measured it."""
        linear = self.linear
        found = linear.decide(literals)
        if isinstance(found, Conflict):
            return found, False
        point = linear.point[: self.store.columns.width].copy()
        if found and self._linear_only:
            linear.measure(point)
            if linear.worst_miss() <= TOLERANCE / 10:
                return Model(point), True
        true = frozenset(literals)
        # A vertex would make a poor start for cuts, which close in faster from deep inside.
        if found and not (self.links or self.plugins or self._adopt(self._point, true)):
            self._adopt(point, true)
        return self._cut(true), False

    def _cut(self, true: frozenset[int]) -> Verdict | Hint:
        """Find points until the plug-ins accept one, adding the cuts that they give."""
        shrink = self._conflicts == "support"  # A plug-in has no certificate to read it off.
        for _ in range(_MOST_CUTS):
            if time.perf_counter() >= self.deadline:
                return Unknown(TIME_LIMIT)
            verdict = self._find_point(true)
            asked = self._plugged(true) if isinstance(verdict, Model) else []
            rulings = (
                each.objection(self.store, self._point, true, shrink=shrink) for each in asked
            )
            objection = next(filter(None, rulings), verdict)
            if not isinstance(objection, list):
                return objection
            for block in objection:
                self.store.add(block)
        return Unknown(f"a plug-in theory accepted no point after {_MOST_CUTS} cuts")

    def _find_point(self, true: frozenset[int]) -> Verdict | Hint:
        """A model is also left in `_point`."""
        if self._adopt(self._point, true):
            return Model(self._point)
        links = self._active_links(true)
        if links:
            from smc_engine.theories.convex.exchange import exchanges  # Loads the ReLU kernels.

            atoms = true.intersection(self.atoms)
            if atoms not in self._beyond_proposals:
                for exchange in exchanges(self.store, links, atoms, self._exchanges):
                    if verdict := self._from_proposals(exchange, atoms):
                        return verdict
                    if time.perf_counter() >= self.deadline:
                        return Unknown(TIME_LIMIT)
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

    def _from_proposals(self, exchange: Exchange, atoms: frozenset[int]) -> Verdict | None:
        """Let the ReLU theory propose inputs, and try each, then its whole affine piece."""
        for _ in range(_MOST_PROPOSALS):
            proposal = exchange.propose(atoms, self.deadline, self._conflicts)
            if not isinstance(proposal, Model):
                return proposal
            point = exchange.placed(self._point, proposal.value)
            if self._adopt(point, atoms):
                return Model(self._point)
            if exchange.widen(atoms, point):
                continue
            exchange.relax()
            phases = exchange.phases_at(point)
            verdict = self.store.decide(self.store.active([*atoms, *phases]))
            if isinstance(verdict, Model):
                return Model(self._point) if self._adopt(verdict.value, atoms) else None
            if not exchange.separate(atoms, point):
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
        return [link for link in self.links if link.guard in true]

    def _plugged(self, true: Collection[int]) -> list[Plugged]:
        return [each for each in self.plugins if all(map(true.__contains__, each.guard))]
