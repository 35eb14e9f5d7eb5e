"""What a search returns, and the clock that it runs against."""

from __future__ import annotations

import math
import sys
import time
from collections.abc import Iterable
from dataclasses import dataclass, field
from enum import StrEnum
from numbers import Real
from typing import Any

from smc_engine.errors import InputError

TIME_LIMIT = "the time limit ran out"


class OutOfTime(Exception):
    """Leaves long work whose deadline has passed. It never reaches the user."""


class Status(StrEnum):
    """The three answers to a query."""

    SAT = "sat"
    UNSAT = "unsat"
    UNKNOWN = "unknown"


@dataclass(slots=True)
class Statistics:
    """The work behind an answer. `oracle_seconds` is the time spent in theory checks."""

    decisions: int = 0
    theory_checks: int = 0
    conflicts: int = 0
    conflict_literals: int = 0
    oracle_seconds: float = 0.0

    @property
    def mean_clause_length(self) -> float:
        """The mean length of the conflict clauses that the theory gave."""
        return self.conflict_literals / self.conflicts if self.conflicts else 0.0

    def __add__(self, other: Statistics) -> Statistics:
        return Statistics(
            self.decisions + other.decisions,
            self.theory_checks + other.theory_checks,
            self.conflicts + other.conflicts,
            self.conflict_literals + other.conflict_literals,
            self.oracle_seconds + other.oracle_seconds,
        )


@dataclass(frozen=True, slots=True)
class Outcome:
    """Sat with the theory's `model` and the true `literals`, unsat with a `core` of the
    assumptions, or unknown with a `reason`."""

    status: Status
    statistics: Statistics = field(default_factory=Statistics)
    model: Any = None
    literals: frozenset[int] = frozenset()
    core: tuple[int, ...] = ()
    reason: str = ""


def any_sat(parts: Iterable[Outcome]) -> Outcome:
    """Sat if any part is sat, and unsat only if all are. It stops at a sat or a spent limit."""
    statistics, whole = Statistics(), Outcome(Status.UNSAT)
    for part in parts:
        statistics += part.statistics
        if part.status is not Status.UNSAT:
            whole = part
        if part.status is Status.SAT or part.reason == TIME_LIMIT:
            break
    return Outcome(whole.status, statistics, whole.model, whole.literals, whole.core, whole.reason)


def deadline_after(time_limit: float | None) -> float:
    """The reading of `time.perf_counter` at which a limit in seconds, if any, is spent."""
    if time_limit is None:
        return math.inf
    if isinstance(time_limit, bool) or not isinstance(time_limit, Real) or not time_limit >= 0:
        raise InputError(f"time_limit: expected a number of seconds, not {time_limit!r}")
    return math.inf if time_limit > sys.float_info.max else time.perf_counter() + float(time_limit)


def watch_clock(deadline: float) -> None:
    """Raise OutOfTime once the deadline has passed."""
    if time.perf_counter() >= deadline:
        raise OutOfTime
