"""Turns the log-affine bounds of cells into affine ones, which can be averaged exactly.

Q is the quantity bounded from above: the failure probability, or for its lower bound the success
probability. A cell's plane t says Q <= exp(t), or, if it is `flipped`, Q <= 1 - exp(t).
"""

import math

import numpy as np
from numpy.typing import NDArray

from nnverify.model.grid import Mask
from smc_engine.arrays import Array
from smc_engine.kernels import inlined, inner, kernel

# How a cell counts as the target of a step.
BY_PLANE, AS_ONE, AS_ZERO = 0, 1, 2

# An affine bound varies by no more than this factor over its cell. That limits the cancellation
# between its value and its slopes in an average.
_WIDEST_RATIO = 64.0
_SUBTRACTION = 1e-15  # an absolute margin for 1 - x


@inner
def _affine_ends(offset: float, reach: float, flipped: bool) -> tuple[float, float]:
    """Return, at t = offset ∓ reach, a line above exp(t), or for `flipped` a positive one below."""
    if not flipped:
        return math.exp(offset - reach), math.exp(offset + reach)
    touch = min(0.0, 0.9 - reach)
    height = math.exp(offset + touch)
    return height * (1 - reach - touch), height * (1 + reach - touch)


@inlined
def affine_bounds(
    offset: float, reach: float, flipped: bool, role: int
) -> tuple[float, float, float, float]:
    """Return, at t = offset ∓ reach, a line above Q and then one from 0 to 1 - Q."""
    if role != BY_PLANE:
        q = 1.0 if role == AS_ONE else 0.0
        return q, q, 1 - q, 1 - q
    low, high = _affine_ends(offset, reach, flipped)
    if flipped:
        q_low, q_high, r_low, r_high = 1 - low + _SUBTRACTION, 1 - high + _SUBTRACTION, low, high
    else:
        q_low, q_high, r_low, r_high = low, high, 1 - low - _SUBTRACTION, 1 - high - _SUBTRACTION
    q_low, q_high = max(q_low, q_high / _WIDEST_RATIO), max(q_high, q_low / _WIDEST_RATIO)
    r_most = max(min(r_low, r_high), 0.0) * _WIDEST_RATIO
    return q_low, q_high, max(min(r_low, r_most), 0.0), max(min(r_high, r_most), 0.0)


@kernel
def fill_targets(
    planes: NDArray[np.float32],
    flipped: Mask,
    roles: NDArray[np.int8],
    floor: float,
    first: int,
    stop: int,
    above: Array,
    below: Array,
) -> float:
    """Fill `above` >= Q + floor and `below` <= 1 - Q + floor, for the cells `first` to `stop`.

    Both have shape (1 + n, cells): values at the centres, then slopes in u. Neither is ever less
    than `floor`. Returns the least value of `above`.
    """
    least = np.inf
    for cell in range(first, stop):
        reach = 0.0
        if roles[cell] == BY_PLANE:
            for d in range(1, planes.shape[1]):
                reach += abs(planes[cell, d])
        q_low, q_high, r_low, r_high = affine_bounds(
            np.float64(planes[cell, 0]), reach, flipped[cell], roles[cell]
        )
        above[0, cell], below[0, cell] = (q_low + q_high) / 2 + floor, (r_low + r_high) / 2 + floor
        scale = 0.5 / reach if reach > 0.0 else 0.0
        for d in range(1, planes.shape[1]):
            above[d, cell] = (q_high - q_low) * scale * planes[cell, d]
            below[d, cell] = (r_high - r_low) * scale * planes[cell, d]
        least = min(least, q_low, q_high)
    return least + floor
