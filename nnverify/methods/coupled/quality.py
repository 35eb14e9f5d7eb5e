"""How far a result is from what `tolerance` asks."""

from typing import NamedTuple

from nnverify.model.result import Result
from nnverify.model.working import safe_sample


class Quality(NamedTuple):
    """Both measures are at the full horizon, over states spread evenly on the safe set."""

    gap: float  # the mean of upper - lower
    undecided: float  # of the states that are not proven unsafe, the share not proven safe
    verdict_open: bool

    def meets(self, tolerance: float) -> bool:
        return max(self.gap, self.undecided) <= tolerance and not self.verdict_open

    def no_worse_than(self, other: "Quality") -> bool:
        return all(mine <= theirs for mine, theirs in zip(self, other, strict=True))


def quality_of(result: Result) -> Quality:
    states, threshold = safe_sample(result.problem), result.problem.threshold
    lower, upper = result.interval(states)
    hopeful = lower <= threshold
    return Quality(
        gap=float((upper - lower).sum() / max(len(states), 1)),
        undecided=float((upper[hopeful] > threshold).sum() / max(hopeful.sum(), 1)),
        verdict_open=result.verdict == "undecided",
    )
