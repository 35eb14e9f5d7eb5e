"""Bounds on the rate of an event that hold at every number of samples at once.

Of n samples, let k show an event of rate p. Its likelihood ratio against the rate u p, averaged
over u in (0, 1), is a martingale that starts at 1. By Ville's inequality it ever reaches 1/δ with a
chance of at most δ. It rises with p and falls with k, so the rates at which it has not form an
interval from 0, and a count that is too high only widens that. This is Robbins's method of mixtures
(1970).
"""

import math

from scipy.special import betainc, betaln, ndtr, ndtri

_ROUNDING = 1e-9  # of a logarithm's terms, and of a probability


def _log_martingale(count: float, samples: float, rate: float) -> float:
    """Return it rounded down, for a `rate` of at least count / samples."""
    a, b = count + 1, samples - count + 1
    mass = math.log(max(betainc(a, b, rate), 1e-300))
    terms = betaln(a, b), mass, -a * math.log(rate), -(b - 1) * math.log1p(-rate)
    return sum(terms) - _ROUNDING * (1 + sum(map(abs, terms)))


def greatest_rate(count: float, samples: float, doubt: float) -> float:
    """Return a rate that the true one exceeds, at any time, with a chance of at most `doubt`."""
    low, high = max(count / max(samples, 1), 1e-30), 1.0
    while high > low * (1 + _ROUNDING):
        middle = math.sqrt(low * high)
        if _log_martingale(count, samples, middle) >= -math.log(doubt):
            high = middle
        else:
            low = middle
    return high


def least_rate(count: float, samples: float, doubt: float) -> float:
    """The same from below. A count that is too low only lowers it."""
    return max(1 - greatest_rate(samples - count, samples, doubt) - 1e-15, 0.0)


def eroded(measure: float, radius: float) -> float:
    """Bound the Gaussian measure of a set, given that of all within `radius` of it.

    This is the isoperimetric inequality of Sudakov and Tsirelson, and of Borell.
    """
    if not radius or measure >= 1:
        return measure
    return min(float(ndtr(ndtri(measure) - radius)) * (1 + _ROUNDING) + 1e-300, measure)
