"""The answer to one SNN-SMC instance."""

from collections.abc import Iterable
from dataclasses import dataclass, field

from smc_engine.arrays import Array
from smc_engine.outcome import Outcome, Statistics, Status


@dataclass(frozen=True, eq=False)
class Answer:
    """Sat with a witness `state` (n,), unsat, or unknown with a `reason`."""

    status: Status
    state: Array | None = None
    reason: str = ""
    statistics: Statistics = field(default_factory=Statistics)


def first_witness(outcomes: Iterable[Outcome]) -> Answer:
    """The answer for a source, from the outcomes on its parts. It stops at the first sat."""
    statistics, status, reason = Statistics(), Status.UNSAT, ""
    for outcome in outcomes:
        statistics += outcome.statistics
        if outcome.status is Status.SAT:
            return Answer(Status.SAT, outcome.model, statistics=statistics)
        if outcome.status is Status.UNKNOWN:
            status, reason = Status.UNKNOWN, outcome.reason
    return Answer(status, None, reason, statistics)
