"""Reachability queries on one network: is there an input whose outputs meet some rows?"""

from __future__ import annotations

import math
import time
from collections.abc import Sequence
from dataclasses import replace
from functools import cache, cached_property

import numpy as np

from smc_engine.arrays import Array
from smc_engine.certificates import LARGEST
from smc_engine.network import Network
from smc_engine.outcome import Outcome, Statistics, Status, deadline_after
from smc_engine.search import Search
from smc_engine.theories.relu.attack import attack
from smc_engine.theories.relu.branching import FEW_INPUTS
from smc_engine.theories.relu.exploring import NO_SPLITS, explore
from smc_engine.theories.relu.neighbourhoods import restricted
from smc_engine.theories.relu.node import blamed, with_constraints
from smc_engine.theories.relu.region import Region, Rows
from smc_engine.theories.relu.theory import ReluTheory
from smc_engine.theory import Conflict, Hint, Verdict

# Attacks come after this many hints, and then ever more rarely.
_PATIENCE = 48
_BACKING_OFF = 1.4
_MOST_ATTACKS = 16  # disjuncts at a time, to keep each check short
# The opening cannot be interrupted, so it gets about this many multiplications: some 30 ms.
_OPENING_WORK = 2e8

Branch = list[tuple[int, float, float]]  # splits


def decide(region: Region, disjuncts: Sequence[Rows], deadline: float, conflicts: str) -> Outcome:
    """Look for an x in the region that meets all rows of some disjunct. The model is x."""
    if len(disjuncts) == 1:
        return decide_table(region, disjuncts[0].table(), deadline, conflicts)
    return _search(region, disjuncts, deadline, conflicts, [])


def decide_table(region: Region, table: Array, deadline: float, conflicts: str) -> Outcome:
    """Like `decide`, for the one disjunct table @ (1, x, y) <= 0."""
    if conflicts == "support" and time.perf_counter() < deadline:
        opening, refuted = _open(region, table)
    else:
        opening, refuted = Outcome(Status.UNKNOWN), []
    if opening.status is not Status.UNKNOWN:
        return opening
    rows = Rows.of_table(table, len(region.box))
    outcome = _search(region, [rows], deadline, conflicts, refuted)
    return replace(outcome, statistics=opening.statistics + outcome.statistics)


def _open(region: Region, table: Array) -> tuple[Outcome, list[Branch]]:
    """The first few checks, without the SAT solver. Gives the branches refuted, if undecided."""
    if region.empty:
        return Outcome(Status.UNSAT), []
    budget = min(_PATIENCE, int(_OPENING_WORK / len(region.root) ** 1.5))
    if budget < 2 or region.oracle is not None:
        return Outcome(Status.UNKNOWN), []
    start = time.perf_counter()
    top = with_constraints(region.root, table, np.zeros(len(table), np.int64))
    node, _, points, violation, split, path, blames, (checks, conflicts, literals) = explore(
        None, top, NO_SPLITS, 0, budget
    )
    seconds = time.perf_counter() - start
    statistics = Statistics(checks - conflicts, checks, conflicts, literals, seconds)
    if len(node) == 0:
        return Outcome(Status.UNSAT, statistics), []
    statistics.decisions -= 1  # none followed the last check
    if found := region.solution([table], points, violation, affine=split[0] < 0):
        return Outcome(Status.SAT, statistics, found[0]), []
    branch = [(int(index), value, sign) for index, value, sign in path.tolist()]
    return Outcome(Status.UNKNOWN, statistics), [
        blamed([*branch[:depth], (index, value, -sign)], blame)
        for depth, ((index, value, sign), blame) in enumerate(zip(branch, blames, strict=True))
        if blame
    ]


def _search(
    region: Region,
    disjuncts: Sequence[Rows],
    deadline: float,
    conflicts: str,
    refuted: list[Branch],
) -> Outcome:
    search = Search(conflicts, restarts=False)
    theory = _AttackingTheory(region, disjuncts, search)
    search.attach(theory)
    if len(disjuncts) == 1:
        theory.require(disjuncts[0])
    else:
        guards = [search.new_variable() for _ in disjuncts]
        for rows, guard in zip(disjuncts, guards, strict=True):
            theory.require(rows, guard)
        search.add_clause(guards)
    for branch in refuted:
        search.add_clause([-theory.literal(*split) for split in branch])
    try:
        outcome = search.solve(deadline=deadline)
    finally:
        search.close()
    if theory.found is not None:
        return Outcome(Status.SAT, outcome.statistics, theory.found)
    return outcome


def start_clock(time_limit: float | None, oracle: str) -> float:
    """The deadline for a limit in seconds, counted from when the kernels are ready."""
    if deadline_after(time_limit) < math.inf:
        compile_kernels(oracle)
    return deadline_after(time_limit)


@cache
def compile_kernels(oracle: str = "dense") -> None:
    """Compile the kernels, or load them from the cache, by solving a tiny query."""
    hat = Network([[[1.0], [1.0], [1.0]], [[1.0, -2.0, 1.0]]], [[1.0, 0.0, -1.0], [0.0]])
    region = Region(hat, np.array([[1.0], [-1.0]]), np.full(2, 2.0), oracle)
    rows = Rows(np.zeros((1, 1)), -np.ones((1, 1)), np.array([-0.9]))
    region.lower_bounds(rows)
    region.magnitudes()
    restricted(region.root, np.zeros(1, np.int64))
    decide(region, [rows], math.inf, "support")


class _AttackingTheory(ReluTheory):
    """Interrupts a long search for an attack now and then, and ends it if one succeeds.

    It also sees whether the rows contradict each other. The search relaxes each row by itself, and
    would find that out only in every affine piece in turn.
    """

    def __init__(self, region: Region, disjuncts: Sequence[Rows], search: Search) -> None:
        super().__init__(region, search.new_variable)
        self._disjuncts, self._interrupt = disjuncts, search.interrupt
        self._hints = 0
        self._next_attack = _PATIENCE if len(region.box) <= FEW_INPUTS else 1.0
        self.found: Array | None = None

    def check_partial(self, literals: Sequence[int]) -> Verdict | Hint:
        if self._hints >= _PATIENCE and self._hopeless:
            return Conflict(())
        verdict = super().check_partial(literals)
        self._hints += isinstance(verdict, Hint)
        if self._hints >= self._next_attack:
            self._next_attack = _BACKING_OFF * self._hints + _PATIENCE
            self._attack()
        return verdict

    @cached_property
    def _hopeless(self) -> bool:
        return all(map(self._contradictory, self._disjuncts))

    def _contradictory(self, rows: Rows) -> bool:
        """Whether the rows are proven to have no solution, whatever the network's output."""
        sizes = self._region.magnitudes()[1:]
        if len(rows.r) < 2 or not sizes.max() <= LARGEST:
            return False
        idle = Network([np.zeros((1, len(sizes)))], [np.zeros(1)])
        return Region(idle, np.hstack(rows[:2]), rows.r, box=np.outer(sizes, [-1, 1])).empty

    def _attack(self) -> None:
        region, rng = self._region, np.random.default_rng(self._hints)
        for index in rng.permutation(len(self._disjuncts))[:_MOST_ATTACKS]:
            table = self._disjuncts[index].table()
            point = attack(region, table, rng) if len(table) else region.box[:, 0].copy()
            if region.solves([table], point):
                self.found = point
                self._interrupt()
                return
