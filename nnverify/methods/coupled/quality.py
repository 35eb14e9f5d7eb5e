"""How far a result is from what `tolerance` asks."""

from typing import NamedTuple

from nnverify.model.result import Result
from nnverify.model.working import safe_sample


class Quality(NamedTuple):
    """All at the full horizon. On a working region only the initial set counts for `gap`."""

    gap: float  # the mean of upper - lower, over states spread evenly on the safe set
    undecided: float  # of the states that are not proven unsafe, the share not proven safe
    verdict_open: bool

    def meets(self, tolerance: float) -> bool:
        return max(self.gap, self.undecided) <= tolerance and not self.verdict_open

    def no_worse_than(self, other: "Quality") -> bool:
        return all(mine <= theirs for mine, theirs in zip(self, other, strict=True))


def quality_of(result: Result, near: bool = False) -> Quality:
    threshold, is_open = result.problem.threshold, result.verdict == "undecided"
    if near and (initial := result.initial_bounds()):
        return Quality(initial.upper - initial.lower, 0.0, is_open)
    lower, upper = result.interval(safe_sample(result.problem))
    hopeful = lower <= threshold
    return Quality(
        gap=float((upper - lower).sum() / max(len(upper), 1)),
        undecided=float((upper[hopeful] > threshold).sum() / max(hopeful.sum(), 1)),
        verdict_open=is_open,
    )
