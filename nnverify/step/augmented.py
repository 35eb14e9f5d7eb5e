"""The paper's augmented set: the means from which a target can have probability q."""

import math
from fractions import Fraction
from statistics import NormalDist

import numpy as np

from nnverify.geometry.polytope import Polytope
from nnverify.step.encoding import rescale, standardise
from smc_engine.arrays import EPSILON, Array

# Covers the relative error of a deviation that `rescale` accepts, and of Φ and its inverse.
_RELATIVE_ERROR = 1e-12
_REMOTE = 1e300  # An offset beyond this would overflow in the sums that it enters.


class AugmentedSet:
    """{m : a.m <= b - z sqrt(a'Σa) for each facet (a, b) of the target}, where z = Φ⁻¹(q).

    Facets with noise across them are scaled to unit variance and marked in `noisy`. The others
    do not move with z.
    """

    def __init__(self, target: Polytope, covariance: Array) -> None:
        count = len(target.b)
        self.normals: Array = np.empty(target.A.shape)
        self.offsets: Array = np.empty(count)
        self.noisy, variances = np.empty(count, np.bool_), np.empty(count)
        if rescale(target.A, target.b, covariance, self.normals, self.offsets, variances):
            for i in np.flatnonzero(variances < 0):
                variances[i] = _exact_variance(self.normals[i], covariance)
        if standardise(self.normals, self.offsets, variances, self.noisy) > _REMOTE:
            # Either change enlarges the set.
            kept = self.offsets <= _REMOTE
            self.noisy, self.normals = self.noisy[kept], self.normals[kept]
            self.offsets = np.maximum(self.offsets[kept], -_REMOTE)

    def facets(self, z: float) -> tuple[Array, Array]:
        """(normals, offsets) of the set at a z below infinity, with z rounded down."""
        if z == -math.inf:
            return self.normals[~self.noisy], self.offsets[~self.noisy]
        return self.normals, self.offsets - self.noisy * (z - _RELATIVE_ERROR * abs(z))

    def depths(self, means: Array) -> Array:
        """(N,): for each of the means (N, n), the largest z at which it is in the set."""
        return self.least_room(self.offsets - means @ self.normals.T)

    def least_room(self, room: Array) -> Array:
        """The depth of a mean that lies `room` (..., facets) inside each facet."""
        quiet = np.where(room >= 0, np.inf, -np.inf)
        return np.where(self.noisy, room, quiet).min(axis=-1, initial=np.inf)


def quantile(q: float) -> float:
    """Φ⁻¹(q), infinite at 0 and 1."""
    return NormalDist().inv_cdf(q) if 0 < q < 1 else math.copysign(math.inf, q - 0.5)


def probability(z: float) -> float:
    """Φ(z) rounded up, so that it is 0 at minus infinity only."""
    if z == -math.inf:
        return 0.0
    value = 0.5 * math.erfc(-(z + _RELATIVE_ERROR * abs(z)) / math.sqrt(2))
    return min(1.0, value * (1 + _RELATIVE_ERROR) + 1e-320)


def stds_across(normals: Array, covariance: Array) -> Array:
    """Return sqrt(aᵀΣa) for each row a of `normals`, rounded up."""
    size = ((np.abs(normals) @ np.abs(covariance)) * np.abs(normals)).sum(axis=1)
    error = (2 * len(covariance) + 8) * EPSILON * size
    return np.sqrt(np.maximum(((normals @ covariance) * normals).sum(axis=1), 0.0) + error)


def _exact_variance(normal: Array, covariance: Array) -> float:
    a = list(map(Fraction, normal))
    exact = sum(a[j] * Fraction(s) * a[k] for (j, k), s in np.ndenumerate(covariance))
    return max(float(exact), 0.0)
