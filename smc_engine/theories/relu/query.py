"""Reachability queries on one network: is there an input whose outputs meet some rows?"""

from __future__ import annotations

import math
from collections.abc import Sequence

from smc_engine.arrays import Array
from smc_engine.network import Network
from smc_engine.outcome import Outcome
from smc_engine.search import Search
from smc_engine.theories.relu.region import Region, Rows
from smc_engine.theories.relu.theory import ReluTheory

__all__ = ["Rows", "decide", "find_input"]


def find_input(
    network: Network,
    A: Array,
    b: Array,
    disjuncts: Sequence[Rows],
    *,
    deadline: float = math.inf,
    oracle: str = "dense",
    conflicts: str = "support",
) -> Outcome:
    """Look for an x with A x <= b that meets all rows of some disjunct. The model is x."""
    return decide(Region(network, A, b, oracle), disjuncts, deadline, conflicts)


def decide(region: Region, disjuncts: Sequence[Rows], deadline: float, conflicts: str) -> Outcome:
    """Run the lazy loop on a region that may serve other queries too."""
    search = Search(conflicts, restarts=False)
    theory = ReluTheory(region, search.new_variable)
    search.attach(theory)
    if len(disjuncts) == 1:
        theory.require(disjuncts[0])
        return search.solve(deadline=deadline)
    guards = [search.new_variable() for _ in disjuncts]
    for rows, guard in zip(disjuncts, guards, strict=True):
        theory.require(rows, guard)
    search.add_clause(guards)
    return search.solve(deadline=deadline)
