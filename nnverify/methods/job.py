"""One run of a method: the problem, the settings and the means."""

import math
import time
from collections.abc import Callable, Iterable
from dataclasses import asdict, dataclass, field
from typing import Any

from nnverify.formats.saved import Result
from nnverify.model.bounds import Bounds
from nnverify.model.problem import Problem
from nnverify.parallel import Workers
from smc_engine.outcome import OutOfTime

Progress = Callable[[str, float, float], None]
"""Takes what is being done, how much of it is done, and how much there is (0 if unknown)."""

DEFAULT_MEMORY = 3 * 2**30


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


@dataclass
class Job:
    """A method's `run(job)` yields ever better results; the horizon is then at least 1."""

    problem: Problem
    settings: Settings
    workers: Workers = field(default_factory=Workers)
    progress: Progress = lambda text, done, total: None
    resume: Result | None = None  # where an earlier run of this very job got to
    is_decided: Callable[[], bool] = lambda: False  # whether another method has found the verdict
    started: float = field(default_factory=time.perf_counter)

    @property
    def deadline(self) -> float:
        """The `time.perf_counter` reading at which to stop. It means nothing in another process."""
        limit = self.settings.time_limit
        return math.inf if limit is None else self.started + limit

    def seconds_left(self) -> float:
        return self.deadline - time.perf_counter()

    def check_time(self) -> None:
        """Raise OutOfTime once the deadline has passed."""
        if self.seconds_left() <= 0:
            raise OutOfTime

    def result(
        self,
        bounds: Iterable[Bounds],
        *,
        cells: int = 0,
        finished: bool = False,
        stopped: str = "",
        advice: str = "",
        state: dict[str, Any] | None = None,
    ) -> Result:
        """Wrap valid `bounds`. With none, the result is the trivial one.

        The last result of a run says why it `stopped` ("the time limit was reached") and gives
        `advice` if the bounds could be tighter ("raise the time limit"). It is `finished` unless
        the clock stopped it.
        """
        earlier = self.resume.seconds if self.resume else 0.0
        return Result(
            self.problem,
            "coupled" if self.settings.method == "auto" else self.settings.method,
            self.settings.horizon,
            settings=asdict(self.settings),
            bounds=tuple(bounds),
            cells=int(cells),
            seconds=earlier + time.perf_counter() - self.started,
            finished=finished,
            stopped=stopped,
            advice=advice,
            state=state or {},
        )
