"""What a method is given, and what it hands back."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

from nnverify import clock
from nnverify.certificates import Certificate
from nnverify.checker import DEFAULT_MEMORY, Checker, Progress
from nnverify.formats.stored_problem import fingerprint
from nnverify.model.bounds import Bounds
from nnverify.model.problem import Problem
from nnverify.model.result import Result
from nnverify.parallel import Workers


@dataclass(frozen=True)
class Settings:
    """The checked arguments of `verify` that bear on the result."""

    horizon: int
    method: str = "auto"
    tolerance: float | None = None  # None leaves it to the method
    time_limit: float | None = None
    memory: int = DEFAULT_MEMORY  # bytes for the method's arrays
    cells: int | None = None  # a fixed grid, so many cells an axis
    oracle: str = "dense"
    merge: bool = True
    normalize: bool = True
    refine: bool = True
    until: str = "tolerance"  # or "verdict": stop as soon as it is decided
    theory: str = "facets"  # of the paper's method; or "mass"
    confidence: float | None = None  # of sampled bounds; None asks for proofs alone
    seed: int | None = None  # of their samples; None takes it from the problem


class Stop(NamedTuple):
    """Why a method ends, and what would tighten its bounds. Only people read the wording."""

    reason: str
    advice: str = ""
    limit: str | None = None  # "time", "work" or "memory", if more of that would take it further


TIME = Stop("the time limit was reached", "raise the time limit", "time")


class Proposal(NamedTuple):
    """All that a method has found so far. Its `run(job)` yields these, the last with a `stop`."""

    certificates: Sequence[Certificate] = ()
    state: Mapping[str, Any] = {}  # JSON, to resume from
    cells: int = 0
    stop: Stop | None = None
    outlook: float | None = None  # further seconds to the verdict: inf for never, None if unknown
    why_never: str = ""  # for people, if the outlook is infinite


@dataclass
class Job:
    """One run. A method gets it only if the horizon is at least 1."""

    problem: Problem
    settings: Settings
    workers: Workers = field(default_factory=Workers)
    progress: Progress = lambda text, done, total: None
    started: float = field(default_factory=clock.now)
    # The scheduler sets the rest for each method.
    resume: Proposal | None = None  # its last, if it has run before
    patient: bool = False  # whether to go on past its own limit on work
    latest: Callable[[], Result] | None = None  # the result of all methods together
    shared: Checker | None = None

    @cached_property
    def checker(self) -> Checker:
        return self.shared or self.new_checker()

    def new_checker(self, stored: Iterable[tuple[Certificate, Bounds]] = ()) -> Checker:
        settings = self.settings
        means = settings.memory, self.workers, self.progress, stored, settings.confidence
        checker = Checker(self.problem, settings.horizon, *means)
        if settings.confidence is not None:  # runs repeat, yet no controller is tuned to one seed
            checker.seed = (
                int(fingerprint(self.problem), 16) if settings.seed is None else settings.seed
            )
        return checker

    def so_far(self) -> Result:
        return self.latest() if self.latest else self.checker.result(())

    def seeks_verdict(self) -> bool:
        """Say whether there is a verdict to be had, and no method has found it yet."""
        return self.so_far().verdict == "undecided"

    @property
    def deadline(self) -> float:
        """The reading of the clock at which to stop. It means nothing in another process."""
        limit = self.settings.time_limit
        return min(math.inf if limit is None else self.started + limit, clock.deadline())

    def seconds_left(self) -> float:
        return self.deadline - clock.now()
