"""The Gaussian mass of a box, and the convex theory "this mass is at least q"."""

from __future__ import annotations

import math
from collections.abc import Set
from dataclasses import dataclass

import cvxpy as cp
import numpy as np

from nnverify.numerics.log_mass import ROUNDING, log_mass
from smc_engine import Cut, Theory, Unknown
from smc_engine.arrays import Array

# A mean is accepted if its log mass falls short by the first; or by the second, where rounding
# leaves no room for a cut.
_CLOSE, _CLOSE_ENOUGH = 1e-9, 1e-6


@dataclass(frozen=True)
class Tangent:
    """The log mass at a mean, off by at most `error`, and its gradient (n,).

    An entry of the gradient is off by at most `error` times its own magnitude plus 1 / std.
    """

    value: float
    gradient: Array
    error: float


@dataclass(frozen=True)
class BoxMass:
    """The mass that N(m, diag(std²)) gives a box: all (n,), with low < high and std > 0."""

    low: Array
    high: Array
    std: Array

    def tangent(self, mean: Array) -> Tangent:
        box, gradient = np.column_stack((self.low, self.high)), np.empty(len(self.std))
        value, error = log_mass(box, self.std, np.array(mean, np.float64), gradient)
        return Tangent(value, gradient, error)

    def peak(self) -> float:
        """The greatest mass of any mean, rounded up."""
        halves = (self.high - self.low) / (2 * math.sqrt(2) * self.std)
        return min(1.0, math.prod(map(math.erf, halves)) * (1 + len(halves) * ROUNDING) + 1e-320)


class GaussianMass(Theory):
    """The affine expression `mean` (n,) gives the box a mass of at least q > 0.

    The mass is log-concave in the mean, so a tangent of its logarithm cuts off no solution.
    `reach` (n,) bounds |mean|, and `blur` (n,) how far the true mean is from the expression.
    """

    def __init__(self, mass: BoxMass, mean: cp.Expression, q: float, reach: Array, blur: Array):
        self.variables = mean.variables()
        self._mass, self._mean, self._level = mass, mean, math.log(q)
        self._reach, self._blur = reach, blur

    def check(self, active: Set[object]) -> bool | Cut | Unknown:
        mean = np.asarray(self._mean.value)
        tangent = self._mass.tangent(mean)
        gap, steepness = self._level - tangent.value, np.abs(tangent.gradient)
        # The cut is moved outward by all that rounding could have moved it inward.
        margin = steepness @ self._blur + ROUNDING * abs(self._level)
        margin += tangent.error * (1 + 2 * (steepness + 1 / self._mass.std) @ self._reach)
        separable = gap > 2 * margin
        if gap + tangent.error <= (_CLOSE if separable else _CLOSE_ENOUGH):
            return True
        if not separable:
            return Unknown("rounding hides whether the mass reaches q")
        # Divided by the gap, so that the point misses the cut by about 1 however near it is.
        return Cut((tangent.gradient / gap) @ (self._mean - mean) >= 1 - margin / gap)
