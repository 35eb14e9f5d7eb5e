"""The worst-first expectation: the greatest that masses known only as intervals allow."""

from smc_engine.arrays import EPSILON, Array
from smc_engine.kernels import entry_point, kernel

_UNDERFLOW = 1e-300


@entry_point
def greatest_expectation(least: Array, most: Array, values: Array) -> float:
    """Bound from above the expectation of `values` under masses between `least` and `most`.

    The greedy rule gives `most` above some level of value and `least` below it. We evaluate its
    dual, which bounds the expectation at any level, so rounding cannot spoil the search for one.
    At level 0 the dual has no cancellation, which keeps tiny expectations accurate.

    If `least` is 0 and no value is negative, the masses may add up to less than 1. The bound is
    then the normalised sum of the paper's Proposition 3, and never above its naive one.
    """
    level = _greedy_level(least, most, values) if len(values) else 0.0
    return min(_dual_bound(least, most, values, level), _dual_bound(least, most, values, 0.0))


@kernel
def _dual_bound(least: Array, most: Array, values: Array, level: float) -> float:
    gain = loss = 0.0
    for edge in range(len(values)):
        gain += most[edge] * max(values[edge] - level, 0.0)
        loss += least[edge] * max(level - values[edge], 0.0)
    rounding = (len(values) + 4) * EPSILON * (abs(level) + gain + loss)
    return level + gain - loss + rounding + _UNDERFLOW  # up


@entry_point
def _greedy_level(least: Array, most: Array, values: Array) -> float:
    """Return the value at which the mass beyond `least` runs out, by weighted quickselect."""
    candidates, room, left = values.copy(), most - least, 1.0 - least.sum()
    count = len(values)
    while True:
        pivot = candidates[count // 2]
        above = equal = 0.0
        for edge in range(count):
            above += room[edge] if candidates[edge] > pivot else 0.0
            equal += room[edge] if candidates[edge] == pivot else 0.0
        if above <= left <= above + equal:
            return pivot
        side = 1.0 if above > left else -1.0
        if side < 0:
            left -= above + equal
        kept = 0
        for edge in range(count):
            candidate = candidates[edge]
            candidates[kept], room[kept] = candidate, room[edge]
            kept += side * (candidate - pivot) > 0
        if kept == 0:
            return pivot
        count = kept
