"""Guesses how far off the verdict is, from how the bounds on the initial set have closed in."""

import math
from collections.abc import Sequence

import numpy as np
from scipy.special import logit

from nnverify.methods.coupled.mesh import GROWTH_FOR_A_VERDICT, ORDER

_ON_THE_WAY = 1.5  # times the last grid's seconds: each grid before it has some third of the next's


def seconds_to_verdict(trend: Sequence[Sequence[float]], threshold: float, n: int) -> float | None:
    """`trend` has the cells, seconds, lower and upper bound of the last two grids, on `n` axes.

    The error of each bound's log-odds is taken to fall as a power of the cells' width, as in
    Richardson's extrapolation. It is None unless a bound then crosses the threshold.
    """
    if len(trend) < 2 or trend[1][0] <= trend[0][0]:
        return None
    (fewer, _, *before), (cells, seconds, *now) = trend
    with np.errstate(all="ignore"):  # a bound of 0 or 1, or one that stands still, says nothing
        errors = (logit(before) - logit(now)) / ((cells / fewer) ** (ORDER / n) - 1)
        shares = (logit(now) - logit(threshold)) / errors  # of each error, that must go
    if not len(shares := shares[(shares > 0) & (shares < 1)]):
        return None
    return _ON_THE_WAY * seconds * max(math.pow(1 - shares.min(), -n / ORDER), GROWTH_FOR_A_VERDICT)
