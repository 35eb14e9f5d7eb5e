"""Shrinks the set of assumptions behind an unsat."""

from __future__ import annotations

from collections.abc import Sequence

from smc_engine.conflicts import iis
from smc_engine.outcome import Status
from smc_engine.search import Search


def minimal_core(
    search: Search, core: Sequence[int], deadline: float, given: Sequence[int] = ()
) -> Sequence[int]:
    """Drop assumptions while the rest stay unsat. A spent deadline leaves a valid, larger core.

    The literals `given` are assumed throughout.
    """

    def refute(assumptions: Sequence[int]) -> Sequence[int] | None:
        outcome = search.solve([*given, *assumptions], deadline)
        return outcome.core if outcome.status is Status.UNSAT else None

    return iis(core, core, refute)
