"""The greatest Gaussian mass that a mean in a hull gives each of many boxes.

The log mass is concave in the mean, so each of its tangents lies above it. A linear program bounds
a tangent on the hull, and the best of a few tangents counts.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from nnverify.geometry.hull import Hull, least
from nnverify.numerics.log_mass import ROUNDING, log_mass
from smc_engine.arrays import EPSILON, Array
from smc_engine.kernels import entry_point, inner, kernel
from smc_engine.oracles.program import Program, new_program

_MOST_TANGENTS = 5  # after the first; each costs a linear program
_CLOSE = 0.005  # in log mass: nearer than this to the hull's best, no tangent is worth its cost
_CORE = 3.0  # standard deviations inside a box, a mean gets all but the whole of its greatest mass


class BoxTargets(NamedTuple):
    """`boxes` (N, n, 2) in y = transform @ x, where the noise is independent, of `std` (n,).

    A box that is more than `radius` standard deviations from every mean is far. One that cannot
    get a log mass over `slight` is bounded from the hull's bounding box alone.
    """

    transform: Array
    std: Array
    boxes: Array
    radius: float
    slight: float

    def only(self, indices: NDArray[np.int64]) -> "BoxTargets":
        return self._replace(boxes=self.boxes[indices])


class Masses(NamedTuple):
    """Log masses of the boxes `near` (k,). The others are far, or can get no mass."""

    near: NDArray[np.int64]
    upper: Array  # (k,): no mean in the hull gives more
    witnessed: Array  # (k,): about the most that one of the witnesses gives
    witnesses: NDArray[np.int64]  # (k,): which one that is
    slopes: Array  # (k, n): in x, of the tangent that gave `upper`


def greatest_masses(hull: Hull, targets: BoxTargets, witnesses: Array) -> Masses:
    """Bound the mass of every box, over all means in the hull. `witnesses` (W, n) are means."""
    span = hull.ranges(targets.transform)
    seen = witnesses @ targets.transform.T
    return Masses(*_greatest_masses(hull.box.T.copy(), hull.cuts, span, seen, *targets))


def rounded_up(logs: Array) -> Array:
    """Return the masses of log masses, rounded up, so that they are 0 at minus infinity only."""
    return np.where(logs > -np.inf, np.minimum(np.exp(logs) * (1 + ROUNDING) + 1e-320, 1.0), 0.0)


def tangent_at(hull: Hull, target: BoxTargets, mean: Array) -> tuple[float, Array]:
    """Return the one box's log mass at `mean`, and a tangent (1 + n,) above it on the hull.

    Axes without noise are left out of both.
    """
    transform, std, (box,), _, _ = target
    span, reach = hull.ranges(transform), np.abs(hull.box).max(axis=1)
    gradient, cost = np.empty(len(std)), np.empty(1 + len(std))
    value = _tangent(box, transform, std, span, reach, transform @ mean, gradient, cost)
    return value, -cost


@entry_point
def _greatest_masses(
    box: Array,
    cuts: Array,
    span: Array,
    witnesses: Array,
    transform: Array,
    std: Array,
    boxes: Array,
    radius: float,
    slight: float,
) -> tuple[NDArray[np.int64], Array, Array, NDArray[np.int64], Array]:
    n, near, count = len(std), np.empty(len(boxes), np.int64), 0
    for index in range(len(boxes)):
        near[count] = index
        count += _is_near(boxes, index, span, std, radius)
    upper, witnessed, slopes = np.empty(count), np.empty(count), np.empty((count, n))
    program, nearest = new_program(box, cuts, 2 * n), np.empty(count, np.int64)
    reach, point, gradient, cost = np.empty(n), np.empty(n), np.empty(n), np.empty(1 + n)
    for j in range(n):
        reach[j] = max(-box[0, j], box[1, j])
    for k in range(count):
        target = boxes[near[k]]
        nearest[k], witnessed[k] = _nearest(target, std, witnesses), -math.inf
        if nearest[k] >= 0:
            witnessed[k] = log_mass(target, std, witnesses[nearest[k]], gradient)[0]
        for axis in range(n):  # The best mean in the span is the nearest to the target's centre.
            centre = (target[axis, 0] + target[axis, 1]) / 2
            point[axis] = min(max(centre, span[axis, 0]), span[axis, 1])
        _confine(program, len(cuts), target, transform, std)
        upper[k] = 0.0
        for j in range(n):
            slopes[k, j] = 0.0
        for turn in range(1 + _MOST_TANGENTS):
            value = _tangent(target, transform, std, span, reach, point, gradient, cost)
            if turn == 0 and value < slight:
                upper[k] = _on_span(target, std, span, point, gradient)
                break
            bound = -least(program, cost)
            if bound < upper[k]:
                upper[k] = bound
                for j in range(n):
                    slopes[k, j] = -cost[1 + j]
            if upper[k] <= (max(value, witnessed[k]) if turn else witnessed[k]) + _CLOSE:
                break
            _advance(point, gradient, program.point, transform, std, turn == 0)
    return near[:count].copy(), upper, witnessed, nearest, slopes


@inner
def _is_near(boxes: Array, index: int, span: Array, std: Array, radius: float) -> bool:
    square = 0.0
    for axis in range(len(std)):
        gap = max(boxes[index, axis, 0] - span[axis, 1], span[axis, 0] - boxes[index, axis, 1])
        if gap > radius * std[axis]:
            return False
        if gap > 0.0:
            square += (gap / std[axis]) ** 2
    return square <= radius * radius


@inner
def _confine(program: Program, first: int, target: Array, transform: Array, std: Array) -> None:
    """On an axis without noise, only the means within the target give it any mass."""
    count = first
    for axis in range(len(std)):
        for side in range(2 if std[axis] == 0.0 else 0):
            sign = 2.0 * side - 1.0
            program.cuts[count, 0] = -sign * target[axis, side]
            for j in range(len(std)):
                program.cuts[count, 1 + j] = sign * transform[axis, j]
            count += 1
    program.length[0] = count


@inner
def _on_span(target: Array, std: Array, span: Array, point: Array, gradient: Array) -> float:
    """An upper bound of the log mass on the whole span, by the tangent at `point`."""
    value, error = log_mass(target, std, point, gradient)
    bound = value + error
    for axis in range(len(std)):
        if std[axis] > 0.0:
            below, above = point[axis] - span[axis, 0], span[axis, 1] - point[axis]
            bound += max(-gradient[axis] * below, gradient[axis] * above)
            bound += 2 * error * (abs(gradient[axis]) + 1 / std[axis]) * max(below, above)
    return bound if bound < 0.0 else 0.0  # a NaN fails the comparison too


@kernel
def _tangent(
    target: Array,
    transform: Array,
    std: Array,
    span: Array,
    reach: Array,
    point: Array,
    gradient: Array,
    cost: Array,
) -> float:
    """Return the log mass at `point`, and write to `cost` minus its tangent there, in x.

    The tangent is raised by all that rounding could have lowered it, wherever |x| <= `reach` and
    y is in `span`. One that has lost its digits gives way to the constant 0, a mass of 1.
    """
    n = len(std)
    value, error = log_mass(target, std, point, gradient)
    height, margin = value, 2 * error
    for j in range(n):
        cost[1 + j] = 0.0
    for axis in range(n):
        if std[axis] > 0.0:
            slope, size = gradient[axis], abs(point[axis])
            for j in range(n):
                cost[1 + j] -= slope * transform[axis, j]
                size += abs(transform[axis, j]) * reach[j]
            height -= slope * point[axis]
            distance = max(abs(span[axis, 0] - point[axis]), abs(span[axis, 1] - point[axis]))
            margin += 2 * error * (abs(slope) + 1 / std[axis]) * distance
            margin += (2 * n + 4) * EPSILON * abs(slope) * size
    cost[0] = -(height + margin)
    if not abs(cost[0]) < math.inf:
        for j in range(1 + n):
            cost[j] = 0.0
    return value


@inner
def _advance(
    point: Array, gradient: Array, vertex: Array, transform: Array, std: Array, fully: bool
) -> None:
    """Move `point` towards a vertex, as far as a curvature of 1 / std² allows: Frank and Wolfe."""
    rise = curvature = 0.0
    for axis in range(len(std)):
        step = -point[axis]
        for j in range(len(std)):
            step += transform[axis, j] * vertex[j]
        if std[axis] > 0.0:
            rise += gradient[axis] * step
            curvature += (step / std[axis]) ** 2
        gradient[axis] = step
    share = 1.0 if fully or rise >= curvature else max(rise, 0.0) / curvature
    for axis in range(len(std)):
        point[axis] += share * gradient[axis]


@inner
def _nearest(target: Array, std: Array, witnesses: Array) -> int:
    """The witness that is nearest to the target's core, or -1 if none gives it any mass."""
    best, nearest = -1, math.inf
    for k in range(len(witnesses)):
        square = 0.0
        for axis in range(len(std)):
            radius = (target[axis, 1] - target[axis, 0]) / 2
            offset = abs(witnesses[k, axis] - target[axis, 0] - radius)
            if std[axis] > 0.0:
                square += (max(offset - max(radius - _CORE * std[axis], 0.0), 0.0) / std[axis]) ** 2
            elif offset > radius:
                square = math.inf
        if square < nearest:
            best, nearest = k, square
    return best
