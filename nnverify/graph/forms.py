"""Arithmetic on affine forms, each with a plain interval beside it. All of it rounds outward.

A value is a row of `table`. It lies within RADIUS of CENTRE plus its coefficients times unknowns
in [-1, 1], and also from LOW to HIGH. The first unknowns are the place in the box. Each later one
stands for the error of one relaxation. The table's last row counts the columns in use. It may also
say that the first BALL unknowns lie together in the Euclidean unit ball.
"""

import math

import numpy as np
from numpy.typing import NDArray

from nnverify.graph.functions import TINY, relax, restricted
from smc_engine.arrays import EPSILON, Array
from smc_engine.kernels import apart, inner, summing

# SIZE bounds |CENTRE| + |coefficients| + RADIUS. GAPS says how much of the box is undefined.
LOW, HIGH, RADIUS, SIZE, GAPS, COLUMNS, CENTRE = range(7)
BALL = GAPS  # in the last row

_NEGLIGIBLE = 1e-10  # of a value's size: a smaller error gets no unknown of its own
SUMS = 1024 * EPSILON  # covers a sum over all columns
_UNDERFLOW = 1e-150  # covers a length whose squares underflow


@summing
def total(numbers: Array) -> float:
    """Return the sum of the absolute values."""
    found = 0.0
    for i in range(len(numbers)):
        found += abs(numbers[i])
    return found


@summing
def dot(first: Array, second: Array) -> float:
    found = 0.0
    for i in range(len(first)):
        found += first[i] * second[i]
    return found


@summing
def _total_of_products(first: Array, second: Array) -> float:
    found = 0.0
    for i in range(len(first)):
        found += abs(first[i] * second[i])
    return found


@summing
def length(numbers: Array) -> float:
    return math.sqrt(dot(numbers, numbers)) + _UNDERFLOW if len(numbers) else 0.0


@summing
def reach_of(coefficients: Array, ball: int) -> float:
    """Return the most that the unknowns can add, if the first `ball` of them lie in a ball."""
    return length(coefficients[:ball]) + total(coefficients[ball:])


@inner
def begin(table: Array, out: int, centre: float) -> None:
    """Start the value `out` as the constant `centre`, with no interval yet."""
    columns = int(table[-1, COLUMNS])
    for column in range(CENTRE, columns):
        table[out, column] = 0.0
    table[out, LOW], table[out, HIGH], table[out, GAPS] = -np.inf, np.inf, 0.0
    table[out, CENTRE], table[out, COLUMNS] = centre, columns
    table[out, RADIUS] = 0.0


@inner
def add(table: Array, out: int, weight: float, slot: int, rounding: float) -> None:
    """Add `weight` times the form of `slot`. `rounding` is a share of that term's size."""
    table[out, GAPS] = max(table[out, GAPS], table[slot, GAPS])
    if weight != 0.0:
        target, source = table[out], table[slot]
        for column in range(CENTRE, int(source[COLUMNS])):
            target[column] += weight * source[column]
        error = abs(weight) * (source[RADIUS] + rounding * source[SIZE])
        target[RADIUS] += error + (TINY if source[SIZE] != 0.0 else 0.0)


@apart
def settle(table: Array, out: int, error: float, low: float, high: float) -> None:
    """Finish `out`, which has one more `error` and lies from `low` to `high`."""
    row = table[out]
    spread = reach_of(row[CENTRE + 1 : int(row[COLUMNS])], int(table[-1, BALL]))
    loose = row[RADIUS] + error
    size = (abs(row[CENTRE]) + spread + loose) * (1 + SUMS)
    low, high = (low if low > -np.inf else -np.inf), (high if high < np.inf else np.inf)  # no NaN
    if size < np.inf:
        reach = (spread + loose) * (1 + SUMS) + 2 * EPSILON * size
        low, high = max(low, row[CENTRE] - reach), min(high, row[CENTRE] + reach)
    if low > high:  # no state of the box takes this branch
        low = high
    if not size < np.inf or loose > (high - low) / 2 + _NEGLIGIBLE * size:
        # The interval alone says more than the form.
        for column in range(CENTRE, int(row[COLUMNS])):
            row[column] = 0.0
        row[RADIUS], error, size = np.inf, 0.0, np.inf
        if high - low < np.inf:
            size = max(abs(low), abs(high)) * (1 + SUMS)
            row[CENTRE], error = low / 2 + high / 2, high / 2 - low / 2
            row[RADIUS] = 2 * EPSILON * size + TINY
    columns = int(table[-1, COLUMNS])
    if error > _NEGLIGIBLE * size and columns < len(row):
        for column in range(int(row[COLUMNS]), columns):
            row[column] = 0.0
        row[columns] = error
        row[COLUMNS] = table[-1, COLUMNS] = columns + 1
    else:
        row[RADIUS] += error
    row[LOW], row[HIGH], row[SIZE] = low, high, size


@inner
def _sum_down(a: float, b: float) -> float:
    """Return a + b, rounded down. Knuth's two-sum tells which way it was rounded."""
    total = a + b
    from_b = total - a
    lost = (a - (total - from_b)) + (b - from_b)
    return total - 2 * EPSILON * abs(total) if lost < 0.0 else total


@apart
def affine(
    table: Array, out: int, slots: NDArray[np.int64], weights: Array, bias: float, exact: bool
) -> None:
    """Write a weighted sum. Its numbers may be rounded, unless it is `exact`.

    The weights of an exact sum are modest powers of two, so its interval loses nothing where
    floats can hold its ends.
    """
    rounding = (len(slots) + 4) * EPSILON
    begin(table, out, bias)
    table[out, RADIUS] = rounding * abs(bias)
    low, minus_high = bias, -bias
    low_size = high_size = 0.0 if exact else rounding * abs(bias)
    for k in range(len(slots)):
        slot, weight = slots[k], weights[k]
        add(table, out, weight, slot, rounding)
        if weight != 0.0:
            first, second = table[slot, LOW], table[slot, HIGH]
            first, second = (first, second) if weight > 0.0 else (second, first)
            least, most = weight * first, weight * second
            low, minus_high = _sum_down(low, least), _sum_down(minus_high, -most)
            if first != 0.0 and not (exact and TINY < abs(least) < 1e300):
                low_size += rounding * abs(least) + TINY
            if second != 0.0 and not (exact and TINY < abs(most) < 1e300):
                high_size += rounding * abs(most) + TINY
    settle(table, out, 0.0, _sum_down(low, -low_size), -_sum_down(minus_high, -high_size))


@apart
def function(table: Array, out: int, slot: int, code: int, first: float, second: float) -> bool:
    """Write a function of one value, and return whether it is affine on the box."""
    a, b, gaps = restricted(code, first, table[slot, LOW], table[slot, HIGH])
    slope, offset, error, low, high = relax(code, first, second, a, b)
    begin(table, out, offset)
    table[out, RADIUS], table[out, GAPS] = 2 * EPSILON * abs(offset), gaps
    add(table, out, slope, slot, 4 * EPSILON)
    settle(table, out, error, low, high)
    return error == 0.0


@inner
def _times(a: float, b: float) -> float:
    return 0.0 if a == 0.0 or b == 0.0 else a * b  # an infinite end is never reached


@apart
def product(table: Array, out: int, left: int, right: int) -> None:
    x, y = table[left], table[right]
    x_spread, y_spread, ball = x[RADIUS], y[RADIUS], CENTRE + 1 + int(table[-1, BALL])
    # On the ball, (a·v) (b·v) lies within |a| |b| / 2 of a·b / 2.
    a, b = length(x[CENTRE + 1 : ball]), length(y[CENTRE + 1 : ball])
    squares, squares_size = dot(x[CENTRE + 1 : ball], y[CENTRE + 1 : ball]), a * b
    x_spread += a + total(x[ball : int(x[COLUMNS])])
    y_spread += b + total(y[ball : int(y[COLUMNS])])
    shared = int(min(x[COLUMNS], y[COLUMNS]))
    squares += dot(x[ball:shared], y[ball:shared])
    squares_size += _total_of_products(x[ball:shared], y[ball:shared])
    # x y = y₀ x + x₀ y - x₀ y₀ + (x - x₀) (y - y₀), and the square of an unknown lies in [0, 1].
    begin(table, out, squares / 2 - x[CENTRE] * y[CENTRE])
    add(table, out, y[CENTRE], left, 0.0)
    add(table, out, x[CENTRE], right, 0.0)
    table[out, RADIUS] += 4 * SUMS * x[SIZE] * y[SIZE] + TINY
    corners = (
        _times(x[LOW], y[LOW]),
        _times(x[LOW], y[HIGH]),
        _times(x[HIGH], y[LOW]),
        _times(x[HIGH], y[HIGH]),
    )
    low, high = min(min(corners), 1e308), max(max(corners), -1e308)
    low, high = low - 2 * EPSILON * abs(low) - TINY, high + 2 * EPSILON * abs(high) + TINY
    if (x[LOW] >= 0.0 and y[LOW] >= 0.0) or (x[HIGH] <= 0.0 and y[HIGH] <= 0.0):
        low = max(low, 0.0)
    settle(table, out, x_spread * y_spread - squares_size / 2, low, high)


@apart
def upper_angle(table: Array, out: int, rise: int, run: int) -> None:
    """Write atan2(rise, run), for those states of the box at which rise >= 0."""
    y_low, y_high = max(table[rise, LOW], 0.0) + 0.0, max(table[rise, HIGH], 0.0) + 0.0
    x_low, x_high = table[run, LOW] + 0.0, table[run, HIGH] + 0.0
    low = math.atan2(y_low if x_high > 0.0 else y_high, x_high) * (1 - 1e-14) - TINY
    high = math.atan2(y_high if x_low >= 0.0 else y_low, x_low) * (1 + 1e-14) + TINY
    nearest = math.hypot(y_low, max(x_low, -x_high, 0.0))
    if nearest == 0.0:
        low = 0.0
    x, y = (x_low + x_high) / 2, (y_low + y_high) / 2
    squared = x * x + y * y
    # The Hessian's norm is 1 / r², and the linear part is 0 at the point where it is taken.
    error = (math.hypot(x_high - x_low, y_high - y_low) / nearest) ** 2 / 8 * (1 + 1e-9) + 1e-14
    usable = error < np.inf and 1e-200 < squared < 1e200
    begin(table, out, math.atan2(y, x))
    add(table, out, x / squared if usable else 0.0, rise, 16 * EPSILON)
    add(table, out, -y / squared if usable else 0.0, run, 16 * EPSILON)
    settle(table, out, error if usable else np.inf, low, high)


@inner
def difference_at_most(table: Array, left: int, right: int) -> float:
    """Return an upper bound on the first value less the second."""
    x, y = table[left], table[right]
    bound = x[CENTRE] - y[CENTRE] + x[RADIUS] + y[RADIUS] + SUMS * (x[SIZE] + y[SIZE])
    ball, squares = CENTRE + 1 + int(table[-1, BALL]), 0.0
    for column in range(CENTRE + 1, ball):
        squares += (x[column] - y[column]) ** 2
    bound += math.sqrt(squares) + _UNDERFLOW * (ball > CENTRE + 1)
    for column in range(ball, int(max(x[COLUMNS], y[COLUMNS]))):
        a = x[column] if column < x[COLUMNS] else 0.0
        bound += abs(a - (y[column] if column < y[COLUMNS] else 0.0))
    plain = -_sum_down(y[LOW], -x[HIGH])
    return bound if bound < plain else plain
