"""Gaussian masses of intervals, accurate relative to their size however small that is."""

import numpy as np
from scipy.special import ndtr, ndtri

from smc_engine.arrays import Array

# Within 16 standard deviations of the mean, no mass is off by a larger share than MASS_ERROR, and
# no moment by a larger share of the mass than MOMENT_ERROR.
MASS_ERROR = 1e-11
MOMENT_ERROR = 4e-9

# Below this product of an interval's half-width and its distance from the mean plus 2, the two
# tails nearly cancel, while the density is so close to a polynomial that quadrature is exact.
_NARROW = 0.15
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(4)


def interval_moments(low: Array, high: Array, mean: Array, std: float) -> tuple[Array, Array]:
    """Return the integrals of 1 and of u under N(mean, std²) over the finite [low, high].

    u runs from -1 at `low` to 1 at `high`. The arrays broadcast together, and `std` is positive.
    """
    below, above, radius = np.broadcast_arrays(
        (low - mean) / std, (high - mean) / std, (high - low) / (2 * std)
    )
    centre = (below + above) / 2
    mass, moment = np.empty(centre.shape), np.empty(centre.shape)
    narrow = radius * (np.abs(centre) + 2) <= _NARROW
    densities = _density(centre[narrow] + np.outer(_NODES, radius[narrow])) * radius[narrow]
    mass[narrow], moment[narrow] = _WEIGHTS @ densities, (_WEIGHTS * _NODES) @ densities
    wide = ~narrow
    below, above, radius, centre = below[wide], above[wide], radius[wide], centre[wide]
    side = np.where(centre > 0, -1.0, 1.0)  # mirrored into the lower tail, which is the nearer
    mass[wide] = np.abs(ndtr(side * above) - ndtr(side * below))
    moment[wide] = (_density(below) - _density(above) - centre * mass[wide]) / radius
    return mass, moment


def mass_outside(low: Array | float, high: Array | float, mean: Array, std: float) -> Array:
    """Return the mass of N(mean, std²) beyond the two ends of [low, high]."""
    return ndtr((low - mean) / std) + ndtr((mean - high) / std)


def deviations_leaving(tail: float) -> float:
    """Return the standard deviations beyond which, on both sides together, lies about `tail`."""
    return float(-ndtri(tail / 2))


def _density(z: Array) -> Array:
    return np.exp(-0.5 * z * z) / np.sqrt(2 * np.pi)
