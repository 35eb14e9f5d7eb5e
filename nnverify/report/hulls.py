"""The boxes around a result's followed sets, step by step, to draw. No bound rests on them."""

import sys
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from nnverify import clock
from nnverify.certificates.sets import SetsCertificate
from nnverify.checker import Rejected
from nnverify.model.box_bounds import nodes_of
from nnverify.model.result import Result
from smc_engine.arrays import Array
from smc_engine.outcome import OutOfTime

_SECONDS, _SHARE = 2.0, 0.25  # the most for following them again, and of the time that is left


class Hulls(NamedTuple):
    boxes: Array  # (steps + 1, n, 2); NaN where no set is left
    origin: str  # in words: what was followed


def hulls_of(result: Result, start: Array, steps: int) -> Hulls | None:
    """Follow the part that holds `start`; then all parts, if time allows and none is a witness.

    A picture is not worth compiling for, so the kernel must be loaded already.
    """
    kernel, found = sys.modules.get("nnverify.checker.sets.kernel"), None
    if kernel is None or not getattr(kernel.follow, "signatures", True):
        return None
    seconds = min(_SECONDS, _SHARE * clock.seconds_left())
    with suppress(OutOfTime, Rejected, ValueError), clock.within(seconds):
        found = _followed(result, start, steps)
        if result.verdict != "fails":
            found = _followed(result, None, steps)
    return found


def _followed(result: Result, start: Array | None, steps: int) -> Hulls | None:
    from nnverify.checker.sets.follower import Prover

    hulls, parts = np.tile([np.inf, -np.inf], (steps + 1, result.problem.dimension, 1)), []
    trees = [each for each in result.certificates if isinstance(each, SetsCertificate)]
    for tree in trees:
        boxes, wanted = nodes_of(tree.box, tree.axes), tree.axes < 0
        if start is not None:
            wanted &= ((boxes[..., 0] <= start) & (start <= boxes[..., 1])).all(axis=1)
        for index, manner in clock.in_time(enumerate(tree.manners)):
            own = boxes[wanted & (tree.choices == index)]
            if len(own) and manner.refutes == (result.verdict == "fails"):
                Prover(result.problem, result.horizon, manner).follow(own, hulls=hulls)
                parts.append(own)
    if not parts:
        return None
    boxes = np.concatenate(parts)
    hulls[0] = np.column_stack([boxes[..., 0].min(axis=0), boxes[..., 1].max(axis=0)])
    hulls[hulls[..., 0] > hulls[..., 1]] = np.nan
    if start is None:
        return Hulls(hulls, "the initial set, as far as it was covered")
    is_point = not np.ptp(hulls[0], axis=1).any()
    return Hulls(hulls, "that state" if is_point else "the part of the initial set around it")
