"""Checks an LP oracle's multipliers, so that the oracle itself need not be trusted.

For any multipliers y >= 0 and any x in the polytope, cost(x) >= cost(x) + y @ cuts(x), and the
right-hand side is an affine function whose minimum over the box is read off its coefficients.
Bad multipliers give a weak bound, never a wrong one. With a zero cost, a positive bound is a
Farkas certificate that the polytope is empty.
"""

import numpy as np

from smc_engine.arrays import EPSILON, Array
from smc_engine.kernels import kernel
from smc_engine.oracles.program import Program

# Covers every underflow, as long as no variable exceeds LARGEST.
TINY = 1e-200
LARGEST = 1e100


@kernel
def dual_bound(program: Program, cost: Array, weight: float, count: int) -> float:
    """A lower bound of weight * cost over the polytope, from the first `count` multipliers.

    `weight` is 1, or 0 to test a claim of infeasibility. A term passes through at most
    count + d + 2 roundings, so the computed sum is off by less than that many EPSILON times
    the sum of the terms' magnitudes.

    The bound holds for every x within `program.sizes` that meets the cuts with a positive
    multiplier, and the sides of the box that are left in `program.sides`.
    """
    box, cuts, dimension = program.box, program.cuts, len(program.point)
    total = magnitude = 0.0
    rounding = (count + dimension + 4) * EPSILON
    for j in range(1 + dimension):
        coefficient = weight * cost[j]
        size = abs(coefficient)
        for i in range(count):
            if program.multipliers[i] > 0.0:
                term = program.multipliers[i] * cuts[i, j]
                coefficient += term
                size += abs(term)
        if j == 0:
            total, magnitude = coefficient, size
            continue
        reach = max(-box[0, j - 1], box[1, j - 1], program.sizes[j - 1])
        magnitude += size * reach
        if abs(coefficient) <= rounding * size:  # it cancels, so neither side is needed
            program.sides[j - 1] = -1
            total -= abs(coefficient) * reach
        else:
            program.sides[j - 1] = side = int(coefficient < 0.0)
            total += coefficient * box[side, j - 1]
    bound = total - (rounding * magnitude + TINY)
    return bound if magnitude < np.inf else -np.inf  # a NaN fails the comparison too
