"""The answer to one SNN-SMC instance."""

from dataclasses import dataclass, field

from smc_engine.arrays import Array
from smc_engine.outcome import Statistics, Status


@dataclass(frozen=True, eq=False)
class Answer:
    """Sat with a witness `state` (n,), unsat, or unknown with a `reason`."""

    status: Status
    state: Array | None = None
    reason: str = ""
    statistics: Statistics = field(default_factory=Statistics)
