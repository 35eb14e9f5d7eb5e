"""Sums the planes of a cell's noise cells into one plane, and takes means over the draws in one.

In form 0 a plane t stands for exp(t), and the sum is bounded from above. Its logarithm is convex in
the place, so a plane that lies above it at the cell's corners does so everywhere. In form 1 it
stands for exp(-t), and the sum is bounded from below, by the tangent at the cell's centre.
"""

import math

import numpy as np

from smc_engine.arrays import Array
from smc_engine.kernels import inlined

_ROUNDING = 6e-7  # of the masses of up to 32 variables, and of the sums, in the logarithm
_SINGLE = 1.2e-7  # covers rounding to single precision
_LEAST = 1e-300


@inlined
def log_mean_exp(rate: float, room: float, variance: float) -> float:
    """Bound log E exp(rate v), for a v of mean 0 that is at most `room` and has that `variance`."""
    most = rate * room
    if most < 0.5:  # Bernstein's inequality
        return min(most, rate * rate * variance / (2 - most / 1.5))
    # Bennett's: the worst law has two values, one of which is `room`.
    square = room * room
    return most + math.log(
        (variance + square * math.exp(-most - rate * variance / room)) / (variance + square)
    )


@inlined
def begin_mixture(corners: Array, slopes: Array, mass: float) -> None:
    """Start a sum with `mass`, on which nothing is known."""
    for corner in range(corners.shape[1]):
        corners[0, corner] = mass + _LEAST
    for d in range(len(slopes)):
        slopes[d] = 0.0


@inlined
def mix_in(
    corners: Array, slopes: Array, form: int, mass: float, offset: float, own: Array
) -> None:
    """Add `mass` times what the plane with `offset` and the slopes `own` stands for."""
    if form == 1:
        weight = mass * math.exp(-offset)
        corners[0, 0] += weight
        for d in range(len(slopes)):
            slopes[d] += weight * own[d]
        return
    count, reach = 1, 0.0
    for d in range(len(own)):
        reach += abs(own[d])
    if reach == 0.0:
        weight = mass * math.exp(min(offset, 0.0))
        for corner in range(corners.shape[1]):
            corners[0, corner] += weight
        return
    corners[1, 0] = mass * math.exp(offset)
    for d in range(len(own)):
        factor = math.exp(own[d])
        if count == corners.shape[1]:
            for corner in range(count):
                corners[1, corner] *= max(factor, 1 / factor)
            continue
        for corner in range(count):
            corners[1, count + corner] = corners[1, corner] * factor
            corners[1, corner] /= factor
        count *= 2
    for corner in range(count):
        corners[0, corner] += corners[1, corner]


@inlined
def mixed_plane(corners: Array, slopes: Array, form: int) -> tuple[float, float]:
    """Write the sum's `slopes`. Return its offset and the sum of their sizes."""
    count, reach = corners.shape[1], 0.0
    if form == 1:
        for d in range(len(slopes)):
            slopes[d] /= corners[0, 0]
            reach += abs(slopes[d])
        offset = -math.log(corners[0, 0])
        return offset + _ROUNDING + _SINGLE * (abs(offset) + reach), reach
    flat = offset = -np.inf
    for corner in range(count):
        height = corners[1, corner] = math.log(corners[0, corner])
        flat = max(flat, height)
        for d in range(len(slopes)):
            if 1 << d < count:
                slopes[d] += (height if corner >> d & 1 else -height) / count
    for corner in range(count):
        height = corners[1, corner]
        for d in range(len(slopes)):
            height -= slopes[d] if corner >> d & 1 else -slopes[d]
        offset = max(offset, height)
    for d in range(len(slopes)):
        reach += abs(slopes[d])
    if not offset + reach * reach / (2 + reach) < flat:
        offset, reach = flat, 0.0
        for d in range(len(slopes)):
            slopes[d] = 0.0
    return offset + _ROUNDING + _SINGLE * (abs(offset) + reach), reach
