"""The answer to one SNN-SMC instance."""

from collections.abc import Iterable
from dataclasses import dataclass, field

from smc_engine.arrays import Array
from smc_engine.outcome import Outcome, Statistics, Status, any_sat


@dataclass(frozen=True, eq=False)
class Answer:
    """Sat with a witness `state` (n,), unsat, or unknown with a `reason`."""

    status: Status
    state: Array | None = None
    reason: str = ""
    statistics: Statistics = field(default_factory=Statistics)


def first_witness(outcomes: Iterable[Outcome]) -> Answer:
    """The answer for a source, from the outcomes on its parts. It stops at the first sat."""
    whole = any_sat(outcomes)
    return Answer(whole.status, whole.model, whole.reason, whole.statistics)
