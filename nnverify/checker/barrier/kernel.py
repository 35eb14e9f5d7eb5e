"""The compiled part of the proof: how far f can exceed max(q, floor) on a box, where q < 0.

Both are of the form v[0] + |v[1:]|² / 2. For q, v is affine in the place u in [-1, 1]^d. For f it
is affine up to an error. For every weight s >= 0 the excess is at most the maximum over the box of
f - s q - max(0, 1 - s) floor, which is convex in s; so any s is sound, and a few are tried.
"""

import numpy as np

from smc_engine.arrays import Array
from smc_engine.kernels import entry_point, inner

BOUND, LEAST, BLUR, SEEN = range(4)  # the columns of the answer
_SWEEPS = 24
_CLOSE = 1e-3  # a gap in the ascent, in nats, that is not worth another sweep


@inner
def _expand(forms: Array, weights: Array, into: Array) -> None:
    """Write forms[0] + Σ weights[i] forms[i]² / 2 as the matrix of (1, u)ᵀ into (1, u) / 2."""
    width = forms.shape[1]
    for j in range(width):
        for k in range(j + 1):
            total = forms[0, j] if k == 0 else 0.0
            for i in range(1, len(forms)):
                total += weights[i] * forms[i, j] * forms[i, k]
            into[j, k] = into[k, j] = total
    into[0, 0] += forms[0, 0]


@inner
def _concavify(matrix: Array, work: Array, lifts: Array) -> float:
    """Find `lifts` >= 0 whose removal from the diagonal leaves the Hessian concave.

    This is Cholesky's method with pivots raised as needed. Return the sum of the pivots and the
    lifts, which bounds the effect of its rounding.
    """
    width, size = len(matrix), 0.0
    for j in range(1, width):
        lifts[j] = -1.0
        for k in range(1, width):
            work[j, k] = -matrix[j, k]
    for _ in range(1, width):
        p = 0
        for j in range(1, width):
            if lifts[j] < 0 and (p == 0 or work[j, j] > work[p, p]):
                p = j
        pivot = max(work[p, p], 0.0)
        for j in range(1, width):
            if lifts[j] < 0 and j != p:
                pivot = max(pivot, abs(work[p, j]))
        lift = pivot - work[p, p]
        lifts[p] = lift if lift >= 0 else np.inf  # NaN must not read as "still to do"
        size += pivot + lifts[p]
        for j in range(1, width):
            if lifts[j] < 0 and pivot > 0:
                ratio = work[p, j] / pivot
                for k in range(1, width):
                    work[j, k] -= ratio * work[p, k]
    return size


@inner
def _maximise(matrix: Array, work: Array, lifts: Array, u: Array, unit: float) -> float:
    """Bound (1, u)ᵀ matrix (1, u) / 2 on the box, and move `u` to near its maximum.

    Adding lifts·(1 - u²) / 2 makes it concave and no smaller. It then lies under its tangent
    plane at any u, so the bound holds however little the ascent achieves.
    """
    width, size = len(matrix), _concavify(matrix, work, lifts)
    value = gap = 0.0
    for _ in range(_SWEEPS):
        for j in range(1, width):
            slope, curve = -matrix[j, j] * u[j], lifts[j] - matrix[j, j]
            for k in range(width):
                slope += matrix[j, k] * u[k]
            u[j] = slope / curve if abs(slope) < curve else (1.0 if slope > 0 else -1.0)
        value, gap = matrix[0, 0] / 2, 0.0
        for j in range(1, width):
            slope = -lifts[j] * u[j]
            for k in range(width):
                slope += matrix[j, k] * u[k]
            value += (u[j] * (slope + matrix[j, 0]) + lifts[j]) / 2
            gap += abs(slope) - slope * u[j]
        if not gap > _CLOSE:
            break
    return value + gap + unit * size


@inner
def _value(matrix: Array, u: Array) -> float:
    total = 0.0
    for j in range(len(u)):
        for k in range(len(u)):
            total += matrix[j, k] * u[j] * u[k]
    return total / 2


@inner
def _lay(values: Array, sizes: Array, low: Array, high: Array, forms: Array, unit: float) -> float:
    """Write q's forms on a box. Return a size that, times `unit`, bounds the rounding of q."""
    total = 0.0
    for i in range(len(values)):
        centre, size, spread = values[i, 0], sizes[i, 0], 0.0
        for j in range(len(low)):
            centre += values[i, 1 + j] * (low[j] / 2 + high[j] / 2)
            forms[i, 1 + j] = values[i, 1 + j] * (high[j] / 2 - low[j] / 2)
            size += sizes[i, 1 + j] * max(abs(low[j]), abs(high[j]))
            spread += abs(forms[i, 1 + j])
        forms[i, 0] = centre
        total += size if i == 0 else size * (abs(centre) + spread + unit * size)
    return total


@inner
def _blurred(forms: Array, errors: Array, u: Array, weights: Array, into: Array) -> float:
    """Write a quadratic above f, errors and all, and tightest at `u`. Return its size.

    (z + e)² <= z² + |e| (z² / t + t) + e², for any t > 0.
    """
    extra = size = errors[0]
    for i in range(len(forms)):
        here, spread = forms[i, 0], 0.0
        for j in range(1, len(u)):
            here, spread = here + forms[i, j] * u[j], spread + abs(forms[i, j])
        reach = abs(forms[i, 0]) + spread
        if i == 0:
            size += reach
        else:
            t = abs(here) + min(spread / 2, 1.0) + errors[i] + 1e-100
            weights[i] = 1 + errors[i] / t
            extra += errors[i] * (t + errors[i]) / 2
            size += weights[i] * reach**2
    _expand(forms, weights, into)
    into[0, 0] += 2 * extra
    return size + extra


@entry_point
def bound_patches(
    values: Array,
    sizes: Array,
    lows: Array,
    highs: Array,
    forms: Array,
    errors: Array,
    limits: tuple[float, float, float],
    tries: int,
    answer: Array,
    peaks: Array,
) -> None:
    """Fill `answer` (P, 4) and `peaks` (P, d), the places u where the excess seems greatest.

    `values` and `sizes` give q, as `seen_from` does. On the box from `lows[p]` to
    `highs[p]`, f has `forms[p]` on (1, u), up to `errors[p]`. `limits` holds the floor, a bound
    that is low enough, and the unit of rounding. With no `tries`, only LEAST is filled.

    BOUND is above the excess, and LEAST under q. The rest guides the search: at the peak, BLUR is
    what the errors add to f, and SEEN the excess without them.
    """
    floor, enough, unit = limits
    width = values.shape[1]
    squares, vectors = (
        np.zeros((4, width, width)),
        np.ones((3, width + forms.shape[1] + len(values))),
    )
    own, above, mixed, work = squares[0], squares[1], squares[2], squares[3]
    u, lifts, weights = vectors[0, :width], vectors[1], vectors[2]
    own_forms = np.zeros((len(values), width))
    for p in range(len(lows)):
        own_size = _lay(values, sizes, lows[p], highs[p], own_forms, unit)
        for j in range(len(weights)):
            weights[j], vectors[0, j] = 1.0, 1.0 if j == 0 else 0.0
        _expand(own_forms, weights, own)
        best = np.inf
        left, right = (-1.0, 0.0, 0.0), (np.inf, 0.0, 0.0)  # weight, bound and its slope
        s, size = 1.0, 0.0
        for attempt in range(max(tries, 1)):
            if tries:
                size = _blurred(forms[p], errors[p], u, weights, above)
            for j in range(width):
                for k in range(width):
                    mixed[j, k] = above[j, k] - s * own[j, k]
            rest = max(1 - s, 0.0) * floor
            bound = _maximise(mixed, work, lifts, u, unit) - rest
            bound += unit * (size + s * own_size + abs(rest))
            if not tries:
                answer[p, LEAST] = -bound
                break
            level = _value(own, u)
            if bound < best or attempt == 0:
                best, plain = bound, 0.0
                for i in range(forms.shape[1]):
                    here = 0.0
                    for j in range(width):
                        here += forms[p, i, j] * u[j]
                    plain += here if i == 0 else here * here / 2
                answer[p, BLUR] = _value(above, u) - plain
                answer[p, SEEN] = plain - max(level, floor) if level <= 0 else -np.inf
                for j in range(1, width):
                    peaks[p, j - 1] = u[j]
            if not bound > enough:
                break
            for j in range(1, width):
                level += own[j, j] * (1 - u[j] ** 2) / 2 if lifts[j] > 0 else 0.0
            if attempt == 0 and level <= 0 and (level >= floor):
                # The weight 1 is best. Once more only if the errors were weighed far from here.
                if answer[p, BLUR] < _CLOSE or tries < 2:
                    break
                continue
            if level > (0.0 if s >= 1 else floor):
                left = (s, bound, (0.0 if s >= 1 else floor) - level)
            elif level < (0.0 if s > 1 else floor):
                right = (s, bound, (0.0 if s > 1 else floor) - level)
            else:
                break
            if right[0] == np.inf:
                s *= 2.0 + attempt
            elif left[0] < 0:
                if s == 0:
                    break
                s = 0.0
            else:
                span = right[0] - left[0]
                meet = (right[1] - left[1] - right[2] * span) / (left[2] - right[2])
                s = left[0] + (min(max(meet, span / 50), span * 0.98) if meet == meet else span / 2)
        answer[p, BOUND] = best
