"""The functions of one value: what they give at points, and two lines around them on an interval.

A new function is a code, a row of `AT_POINTS`, a branch of `_survey`, and a test.
"""

import math
from collections.abc import Callable

import numpy as np

from smc_engine.arrays import EPSILON, Array
from smc_engine.kernels import apart, inner
from smc_engine.network import ACTIVATIONS

# CLIP holds a value between its two parameters, and POWER raises it to the first.
CLIP, ABS, POWER, EXP, LOG, SIN, COS, TAN, ATAN, TANH = range(10)
SIGMOID, ELU, SOFTPLUS, SILU, GELU, GELU_TANH = range(10, 16)
# ROUND takes a half to the even neighbour.
FLOOR, ROUND, ASIN, ACOS, ATANH, ACOSH, ASINH, SINH, COSH = range(16, 25)
MAY_BE_UNDEFINED = (POWER, LOG, TAN, ASIN, ACOS, ATANH, ACOSH)

DEFINED, PARTLY_DEFINED, UNDEFINED = 0, 1, 2

# A value from the C library is good to a few units in the last place. Where its argument is
# rounded first, as in the far tail of a GELU, it can lose three more digits.
_RELATIVE = 1e-12
TINY = 1e-300  # covers what underflows
_WORTH_CUTTING = 0.05  # of the range: an interval whose lines are farther apart is cut up
_CUTS = 8
NARROW = 0.75  # a half-width up to which `parabola` is better than cutting
_NODE = math.sqrt(3) / 2  # Chebyshev's
_LARGEST_PHASE = 1e9  # beyond it we do not trust our search for the peaks of a sine


def _power(x: Array, exponent: float, _: float) -> Array:
    return np.where(np.isnan(x) | ((x == 0) & (exponent < 0)), np.nan, x**exponent)


def _plain(function: Callable[[Array], Array]) -> Callable[[Array, float, float], Array]:
    return lambda x, *_: function(x)


ACTIVATION_CODES = {
    "tanh": TANH,
    "sigmoid": SIGMOID,
    "elu": ELU,
    "softplus": SOFTPLUS,
    "silu": SILU,
    "gelu": GELU,
    "gelu_tanh": GELU_TANH,
}
AT_POINTS: dict[int, Callable[[Array, float, float], Array]] = {
    CLIP: lambda x, low, high: np.minimum(np.maximum(x, low), high),
    ABS: _plain(np.abs),
    POWER: _power,
    EXP: _plain(np.exp),
    LOG: lambda x, *_: np.log(np.where(x > 0, x, np.nan)),
    SIN: _plain(np.sin),
    COS: _plain(np.cos),
    TAN: _plain(np.tan),
    ATAN: _plain(np.arctan),
    FLOOR: _plain(np.floor),
    ROUND: _plain(np.rint),
    ASIN: _plain(np.arcsin),
    ACOS: _plain(np.arccos),
    ATANH: lambda x, *_: np.arctanh(np.where(np.abs(x) < 1, x, np.nan)),
    ACOSH: _plain(np.arccosh),
    ASINH: _plain(np.arcsinh),
    SINH: _plain(np.sinh),
    COSH: _plain(np.cosh),
    **{code: _plain(ACTIVATIONS[name]) for name, code in ACTIVATION_CODES.items()},
}

Survey = tuple[float, float, float, float, float, float]
"""On [a, b]: f(a), f(b), the least and the greatest f, and the least and the greatest f''."""


@inner
def _holds_phase(a: float, b: float, phase: float, period: float) -> bool:
    """Say whether [a, b] may hold phase + k period, for a whole k."""
    size = max(abs(a), abs(b))
    margin = 1e-14 * (1 + size)
    return size > _LARGEST_PHASE or (
        np.ceil((a - phase) / period - margin) <= (b - phase) / period + margin
    )


@inner
def _power_range(a: float, b: float, exponent: float) -> tuple[float, float]:
    """[a, b] lies where the power is real. A pole may lie in it."""
    fa, fb, odd = a**exponent, b**exponent, exponent % 2 == 1
    if not a <= 0.0 <= b or exponent == 0.0 or (odd and exponent > 0.0):
        return min(fa, fb), max(fa, fb)
    if exponent > 0.0:
        return 0.0, max(fa, fb)
    if odd:
        return (fb if a == 0.0 < b else -np.inf), (fa if a < 0.0 == b else np.inf)
    return min(fa, fb), np.inf


@inner
def _sigmoid(x: float) -> float:
    small = math.exp(-abs(x))
    return (1.0 if x >= 0.0 else small) / (1.0 + small)


@inner
def _gated(code: int, x: float) -> float:
    if x == -np.inf:
        return 0.0
    if code == GELU:
        return x * 0.5 * math.erfc(-x / math.sqrt(2.0))
    return x * _sigmoid(x if code == SILU else math.sqrt(8 / math.pi) * (x + 0.044715 * x * x * x))


@inner
def _s_shaped(
    a: float, b: float, bend_a: float, bend_b: float, place: float, peak: float
) -> tuple[float, float]:
    """The range of an odd f'' that is `peak` at -`place`, and monotone between its extremes."""
    least = -peak if a <= place <= b else min(bend_a, bend_b)
    most = peak if a <= -place <= b else max(bend_a, bend_b)
    # 1 - tanh² cancels, and `place` is rounded, so the ends get an absolute margin.
    return least - 1e-12, most + 1e-12


@inner
def _survey_inverse_or_hyperbolic(code: int, a: float, b: float) -> Survey:
    if code == SINH:
        fa, fb = np.sinh(a), np.sinh(b)
        return fa, fb, fa, fb, fa, fb
    if code == COSH:
        fa, fb = np.cosh(a), np.cosh(b)
        low = 1.0 if a <= 0.0 <= b else min(fa, fb)
        return fa, fb, low, max(fa, fb), low, max(fa, fb)
    if code == ASINH:
        fa, fb = np.arcsinh(a), np.arcsinh(b)
        ends = -a / (1 + a * a) ** 1.5, -b / (1 + b * b) ** 1.5
        least, most = _s_shaped(a, b, ends[0], ends[1], 0.7071067811865476, 0.385)
        return fa, fb, fa, fb, least, most
    gap_a, gap_b = abs((1 - a) * (1 + a)), abs((1 - b) * (1 + b))  # |1 - x²|, with no cancelling
    if code == ACOSH:
        fa, fb = np.arccosh(a), np.arccosh(b)
        return fa, fb, fa, fb, -a / np.sqrt(gap_a) / gap_a, 0.0
    if code == ATANH:
        fa, fb = np.arctanh(a), np.arctanh(b)
        return fa, fb, fa, fb, 2 * a / (gap_a * gap_a), 2 * b / (gap_b * gap_b)
    if code == ASIN:
        fa, fb = np.arcsin(a), np.arcsin(b)
        return fa, fb, fa, fb, a / gap_a**1.5, b / gap_b**1.5
    fa, fb = np.arccos(a), np.arccos(b)
    return fa, fb, fb, fa, -b / gap_b**1.5, -a / gap_a**1.5


@inner
def _survey(code: int, exponent: float, a: float, b: float) -> Survey:
    """Survey a smooth function on a part of its domain, but for a relative rounding."""
    if code >= ASIN:
        return _survey_inverse_or_hyperbolic(code, a, b)
    if code == TANH:
        fa, fb = math.tanh(a), math.tanh(b)
        ends = -2 * fa * (1 - fa * fa), -2 * fb * (1 - fb * fb)
        least, most = _s_shaped(a, b, ends[0], ends[1], 0.6584789484624084, 0.7699)
        return fa, fb, fa, fb, least, most
    if code == SIGMOID:
        fa, fb = _sigmoid(a), _sigmoid(b)
        ends = fa * (1 - fa) * (1 - 2 * fa), fb * (1 - fb) * (1 - 2 * fb)
        least, most = _s_shaped(a, b, ends[0], ends[1], 1.3169578969248168, 0.09623)
        return fa, fb, fa, fb, least, most
    if code == ATAN:
        fa, fb = math.atan(a), math.atan(b)
        ends = -2 * math.sin(fa) * math.cos(fa) ** 3, -2 * math.sin(fb) * math.cos(fb) ** 3
        least, most = _s_shaped(a, b, ends[0], ends[1], 0.5773502691896258, 0.6496)
        return fa, fb, fa, fb, least, most
    if code == POWER:
        low, high = _power_range(a, b, exponent)
        factor = exponent * (exponent - 1)
        least, most = _power_range(a, b, exponent - 2)
        least, most = min(factor * least, factor * most), max(factor * least, factor * most)
        return a**exponent, b**exponent, low, high, least, most
    if code == EXP:
        fa, fb = math.exp(a), math.exp(b)
        return fa, fb, fa, fb, fa, fb
    if code == LOG:
        fa, fb = np.log(a), np.log(b)
        return fa, fb, fa, fb, -1 / (a * a), 0.0
    if code in (SIN, COS):
        top = math.pi / 2 if code == SIN else 0.0
        fa, fb = (np.sin(a), np.sin(b)) if code == SIN else (np.cos(a), np.cos(b))
        low = -1.0 if _holds_phase(a, b, top + math.pi, 2 * math.pi) else min(fa, fb)
        high = 1.0 if _holds_phase(a, b, top, 2 * math.pi) else max(fa, fb)
        return fa, fb, low, high, -high, -low
    if code == TAN:
        if _holds_phase(a, b, math.pi / 2, math.pi):
            return 0.0, 0.0, -np.inf, np.inf, -np.inf, np.inf
        fa, fb = math.tan(a), math.tan(b)
        return fa, fb, fa, fb, 2 * fa * (1 + fa * fa), 2 * fb * (1 + fb * fb)
    if code == ELU:
        fa, fb = (a if a > 0.0 else math.expm1(a)), (b if b > 0.0 else math.expm1(b))
        return fa, fb, fa, fb, 0.0, (math.exp(min(b, 0.0)) if a < 0.0 else 0.0)
    distance = min(max(a, -b, 0.0), 700.0)  # from 0
    if code == SOFTPLUS:
        fa = max(a, 0.0) + math.log1p(math.exp(-abs(a)))
        fb = max(b, 0.0) + math.log1p(math.exp(-abs(b)))
        return fa, fb, fa, fb, 0.0, min(0.25, math.exp(-distance))
    # The gated ones fall to one minimum, between -1.28 and -0.75, and then rise.
    fa, fb, decay = _gated(code, a), _gated(code, b), (distance + 2) * math.exp(-distance)
    dip, peak = (-0.27847, 0.5) if code == SILU else (-0.17005, 0.8)
    first, last = (-1.2785, -1.2784) if code == SILU else (-0.753, -0.751)
    low = dip if a <= last and b >= first else min(fa, fb)
    return fa, fb, low, max(fa, fb), -min(0.12, decay), min(peak, decay)


@inner
def _widened(code: int, exponent: float, low: float, high: float) -> tuple[float, float]:
    """Round a range outward, but not past the ends that the function never passes."""
    if not low <= high:
        return -np.inf, np.inf
    floor, ceiling = -np.inf, np.inf
    if code in (SIN, COS, TANH):
        floor, ceiling = -1.0, 1.0
    elif code in (EXP, SIGMOID, SOFTPLUS, ACOS, ACOSH) or (code == POWER and exponent % 2 != 1):
        floor = 0.0
    elif code == COSH:
        floor = 1.0
    low, high = min(low, 1e308), max(high, -1e308)  # an overflow is only large
    return (
        max(low - _RELATIVE * abs(low) - TINY, floor),
        min(high + _RELATIVE * abs(high) + TINY, ceiling),
    )


@inner
def _around_line(survey: Survey, slope: float, a: float, b: float) -> tuple[float, float]:
    """Bound f(x) - slope x on [a, b]: by the bend of f, or else by its range."""
    fa, fb, low, high, least, most = survey
    at_a, at_b, sag = fa - slope * a, fb - slope * b, (b - a) * (b - a) / 8 * (1 + 1e-9)
    below, above = low - max(slope * a, slope * b), high - min(slope * a, slope * b)
    by_bend = (  # a bend that has underflowed to 0 still counts on a vast interval
        min(at_a, at_b) - (0.0 if most < 0.0 else (most + TINY) * sag),
        max(at_a, at_b) - (0.0 if least > 0.0 else (least - TINY) * sag),
    )
    # A NaN loses both comparisons.
    below = by_bend[0] if by_bend[0] > below else below
    above = by_bend[1] if by_bend[1] < above else above
    margin = _RELATIVE * (max(abs(low), abs(high)) + abs(slope) * (abs(a) + abs(b))) + TINY
    return below - margin, above + margin


@inner
def restricted(code: int, exponent: float, a: float, b: float) -> tuple[float, float, int]:
    """Return the closure of the part of [a, b] where f is defined, and how much that is."""
    if code == LOG or (code == POWER and exponent != np.floor(exponent)):
        open_end = code == LOG or exponent < 0.0
        if b < 0.0 or (b == 0.0 and open_end):
            return 1.0, 1.0, UNDEFINED
        if a < 0.0 or (a == 0.0 and open_end):
            return 0.0, b + 0.0, PARTLY_DEFINED
    elif code == POWER and exponent < 0.0 and a <= 0.0 <= b:
        return (1.0, 1.0, UNDEFINED) if a == b else (a, b, PARTLY_DEFINED)
    elif code == TAN and _holds_phase(a, b, math.pi / 2, math.pi):
        return a, b, PARTLY_DEFINED
    elif code in (ASIN, ACOS, ATANH, ACOSH):
        first, last = (1.0, np.inf) if code == ACOSH else (-1.0, 1.0)
        if b < first or a > last or (code == ATANH and (b == first or a == last)):
            return max(first, 0.0), max(first, 0.0), UNDEFINED
        if a < first or b > last or (code == ATANH and (a == first or b == last)):
            return max(a, first), min(b, last), PARTLY_DEFINED
    return a, b, DEFINED


Relaxation = tuple[float, float, float, float, float]
"""slope, offset, error, low, high: |f(x) - slope x - offset| <= error, and low <= f(x) <= high."""


@inner
def _kinked(code: int, floor: float, ceiling: float, a: float, b: float) -> Relaxation:
    """Relax CLIP or ABS. The range is exact, and so are the lines within one piece."""
    if code == ABS:
        fa, fb, first, second = abs(a), abs(b), min(max(0.0, a), b), a
        low, high, at_first, at_second = abs(first), max(fa, fb), abs(first), fa
        if a >= 0.0 or b <= 0.0:
            return (1.0 if a >= 0.0 else -1.0), 0.0, 0.0, low, high
    else:
        low = fa = min(max(a, floor), ceiling)
        high = fb = min(max(b, floor), ceiling)
        if low == high:
            return 0.0, low, 0.0, low, high
        if floor <= a and b <= ceiling:
            return 1.0, 0.0, 0.0, low, high
        first, second, at_first, at_second = low, high, low, high
    slope = (fb - fa) / (b - a)
    if not b - a < np.inf:
        return 0.0, 0.0, np.inf, low, high
    gaps = fa - slope * a, fb - slope * b, at_first - slope * first, at_second - slope * second
    margin = 1e-15 * (abs(low) + abs(high) + abs(slope) * (abs(a) + abs(b))) + TINY
    return slope, (min(gaps) + max(gaps)) / 2, (max(gaps) - min(gaps)) / 2 + margin, low, high


@inner
def _stepped(code: int, a: float, b: float) -> Relaxation:
    """Relax FLOOR or ROUND, with no rounding. Across a jump the slope is 1, which a remainder
    x - floor(x) cancels."""
    low, high = (np.floor(a), np.floor(b)) if code == FLOOR else (np.rint(a), np.rint(b))
    if not b - a < np.inf:
        return 0.0, 0.0, np.inf, low, high
    if low == high:
        return 0.0, low, 0.0, low, high
    return 1.0, (-0.5 if code == FLOOR else 0.0), 0.5, low, high


@inner
def parabola(code: int, middle: float, half: float) -> tuple[float, float, float, float]:
    """Return p, k, q, e with |f(middle + t) - p - k t - q t²| <= e for |t| <= half <= 8.

    f is TANH, SIGMOID, SIN or COS. It is interpolated at Chebyshev's nodes, so e is the greatest
    third derivative times half³ / 24.
    """
    scale = 0.5 if code == SIGMOID else 1.0  # sigmoid x = (1 + tanh(x / 2)) / 2
    middle, half = scale * middle, max(scale * half, 1e-5)
    step = _NODE * half
    if code in (SIN, COS):
        sine, cosine = math.sin(middle), math.cos(middle)
        at, rate = (sine, cosine) if code == SIN else (cosine, -sine)
        odd, even = rate * math.sin(step), -2 * at * math.sin(step / 2) ** 2
        third = min(abs(rate) + half, 1.0)
    else:
        grown, factor = math.exp(2 * min(max(middle, -300.0), 300.0)), math.exp(2 * step)
        below, above = 1 - 2 * factor / (grown + factor), 1 - 2 / (grown * factor + 1)
        at = 1 - 2 / (grown + 1)
        odd, even = (above - below) / 2, (above + below) / 2 - at
        # |tanh'''| = 2 (1 - T²) |3 T² - 1| falls from 2, and after its zero stays under 2/3.
        nearest = max(abs(middle) - half, 0.0)
        least = min(nearest, 1.0) - min(nearest, 1.0) ** 3 / 3  # tanh is no smaller
        third = max(2 * (1 - least * least) * (1 - 3 * least * least), 0.6667)
        third = 16 * math.exp(-2 * nearest) if nearest > 1.6 else third
    error, inverse = third * half * half * half * (1 / 23.99) + 2e-14, scale / step
    return 1 - scale + scale * at, scale * odd * inverse, scale * even * inverse**2, scale * error


@apart
def relax(code: int, first: float, second: float, a: float, b: float) -> Relaxation:
    """Relax a function with these two parameters on [a, b], which `restricted` gave."""
    if code <= ABS:
        return _kinked(code, first, second, a, b)
    if code in (FLOOR, ROUND):
        return _stepped(code, a, b)
    survey = _survey(code, first, a, b)
    low, high = _widened(code, first, survey[2], survey[3])
    slope = (survey[1] - survey[0]) / (b - a) if b > a else 0.0
    if not (high - low) + (b - a) + abs(slope) < np.inf:
        return 0.0, 0.0, np.inf, low, high
    below, above = _around_line(survey, slope, a, b)
    # At a point of inflection, the chord's bound is several times too wide.
    middle, half = a / 2 + b / 2, (b - a) / 2 + 4 * EPSILON * max(abs(a), abs(b))
    curved = (0.0, 0.0, np.inf, low, high)
    if code in (TANH, SIGMOID, SIN, COS) and survey[4] < 0.0 < survey[5] and half < 2.0:
        p, k, q, e = parabola(code, middle, half)
        sag = q * half * half / 2
        curved = k, p + sag - k * middle, e + abs(sag) + 1e-14 * (1 + abs(middle)), low, high
    is_worth_cutting = above - below > _WORTH_CUTTING * (high - low) + 1e-9
    if is_worth_cutting and not (curved[2] < np.inf and half <= NARROW):
        below, above, start = np.inf, -np.inf, a
        for cut in range(1, _CUTS + 1):
            end = b if cut == _CUTS else min(a + (b - a) * cut / _CUTS, b)
            part = _around_line(_survey(code, first, start, end), slope, start, end)
            below, above, start = min(below, part[0]), max(above, part[1]), end
    error = (above - below) / 2 + 1e-15 * (abs(below) + abs(above))
    if not error < curved[2]:
        return curved
    return slope, (below + above) / 2, error, low, high
