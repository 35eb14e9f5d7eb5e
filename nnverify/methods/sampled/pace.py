"""How much sampling a bound still needs, how much is allowed, and how long that takes."""

import math
from collections.abc import Iterator
from contextlib import contextmanager

from nnverify import clock
from nnverify.methods.job import Job, Stop
from nnverify.model.wording import duration_text, lower_text, upper_text

# Work is counted, not timed, so that a run stops at the same sample on any number of workers.
WORK_A_ROUND = 3e10  # a second or two
_FOR_A_VERDICT = 8e12  # some five minutes
_FOR_A_FIRST_BOUND = 5e10  # where the verdict is out of reach
_USUAL_PACE = 2e10  # work a second
_MIXING = 3.0  # about what a bound that holds at all times costs in the logarithm of its doubt

UNBOUNDED = Stop("a sampled bound needs a bounded initial set", "give one")
_SPENT = Stop("sampling took its limit of work", "give a time limit", "work")
_DECIDED = Stop("the sampled bounds decide the verdict", "give a time limit", "work")
_MET = Stop("the bounds meet the tolerance", "give a smaller tolerance")


def samples_for(rate: float, limit: float, doubt: float) -> float:
    """Return about how many samples at `rate` rule out the rate `limit`, which lies above it."""
    if not 0 <= rate < limit < 1:
        return math.inf
    divergence = (1 - rate) * (math.log1p(-rate) - math.log1p(-limit))
    divergence += rate * math.log(rate / limit) if rate else 0.0
    return (_MIXING - math.log(doubt)) / divergence if divergence > 0 else math.inf


class Pace:
    def __init__(self, job: Job) -> None:
        self.job, self.spent = job, job.resume.state.get("spent", 0.0) if job.resume else 0.0
        self._work, self._seconds, self._limit = _USUAL_PACE / 10, 0.1, _FOR_A_FIRST_BOUND

    def state(self) -> dict[str, float]:
        return {"spent": self.spent}

    @contextmanager
    def spending(self, work: float) -> Iterator[None]:
        started = clock.now()
        yield
        self.spent, self._work = self.spent + work, self._work + work
        self._seconds += clock.now() - started

    def seconds(self, work: float) -> float:
        return work * self._seconds / self._work

    def left(self) -> float:
        """Return the work that may still be spent."""
        timed = self.job.seconds_left() / self.seconds(1.0)
        return timed if self.job.patient else self._limit - self.spent

    def stop(self, is_in_reach: bool, has_bound: bool) -> Stop | None:
        """Say why no more samples should be taken, if that is so."""
        job, tolerance = self.job, self.job.settings.tolerance
        if tolerance is not None and not is_in_reach:
            lower, upper = job.so_far().initial_bounds() or (0.0, 0.0)
            if upper - lower <= tolerance:
                return _MET
        goes_far = is_in_reach or tolerance is not None
        self._limit = _FOR_A_VERDICT if goes_far else _FOR_A_FIRST_BOUND
        if job.patient or not has_bound or self.spent < self._limit:
            return None
        return _SPENT if job.seeks_verdict() else _DECIDED

    def report(self, outlook: float) -> None:
        lower, upper = self.job.so_far().initial_bounds() or (0.0, 1.0)
        text = f"Sampling: between {lower_text(lower)} and {upper_text(upper)}"
        text += f" with confidence {self.job.settings.confidence}"
        more = f", about {duration_text(outlook)} to a verdict" if outlook < math.inf else ""
        self.job.progress(text + more, 0, 0)
