"""Gaussian guesses of where runs go and how they fail. They guide, and prove nothing."""

from collections.abc import Callable, Sequence
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.optimize import nnls

from nnverify.certificates.barrier import Frame
from nnverify.checker import Rejected
from smc_engine.arrays import Array

_THINNEST = 1e-6  # a variance, as a share of its axis's: keeps frames well conditioned
_LEAST_POINTS = 64


class NoFit(Rejected):
    """The search has found nothing that is worth offering to the checker."""


class Affine(NamedTuple):
    """A map near a frame: mean + gain @ (x - origin), and the covariance of what that misses."""

    origin: Array
    mean: Array
    gain: Array
    scatter: Array

    def __call__(self, points: Array) -> Array:
        return self.mean + (points - self.origin) @ self.gain.T

    def then(self, later: "Affine") -> "Affine":
        return Affine(self.origin, later(self.mean), later.gain @ self.gain, later.scatter)


class Reach(NamedTuple):
    """A hazard's constraints at some step, as an affine map of the initial state, plus noise."""

    line: Affine
    covariance: Array


@cache
def directions(dimension: int, least: int = _LEAST_POINTS) -> Array:
    """Return at least so many unit vectors, with mean 0 and covariance exactly I / dimension."""
    rng, count = np.random.default_rng(dimension), -(-least // (2 * dimension))
    turns = np.linalg.qr(rng.normal(size=(count, dimension, dimension)))[0].reshape(-1, dimension)
    return np.vstack([turns, -turns])


@cache
def _design(dimension: int) -> Array:
    """Return points with mean 0 and covariance I, at radii spread like a normal sample's."""
    units = directions(dimension)
    squares = np.random.default_rng(0).chisquare(dimension, len(units) // (2 * dimension))
    radii = np.sqrt(dimension * squares / squares.mean())
    return units * np.tile(np.repeat(radii, dimension), 2)[:, None]


def linearised(function: Callable[[Array], Array], frame: Frame) -> Affine:
    """Fit a line to `function` under the normal law that the frame whitens."""
    places = _design(len(frame.origin))
    values = function(frame.points(places))
    if (defined := np.isfinite(values).all(axis=1)).all():
        mean, slopes = values.mean(axis=0), places.T @ (values - values.mean(axis=0)) / len(places)
    elif defined.any():
        places, values = places[defined], values[defined]
        fit = np.linalg.lstsq(np.column_stack([np.ones(len(places)), places]), values)[0]
        mean, slopes = fit[0], fit[1:]
    else:
        raise NoFit
    missed = values - mean - places @ slopes
    gain = slopes.T @ np.linalg.inv(frame.basis)
    return Affine(frame.origin, mean, gain, missed.T @ missed / len(missed))


def whitening(mean: Array, covariance: Array, resolution: Array) -> Frame:
    """Return the frame of a normal law, with no axis finer than its `resolution`."""
    least = _THINNEST * covariance.diagonal() + resolution**2 + (1e-9 * mean) ** 2
    if not np.isfinite(covariance + least).all():
        raise NoFit
    try:
        return Frame(mean, np.linalg.cholesky(covariance + np.diag(least)).astype(float))
    except np.linalg.LinAlgError:
        raise NoFit from None


def slants(reaches: Sequence[Reach], box: Array) -> Array:
    """Return candidates (M, k) for the weights with which to sum a hazard's k constraints."""
    found = [np.eye(len(reaches[0].covariance))]
    for line, covariance in reaches if len(found[0]) > 1 else ():
        spread = covariance + (line.gain * np.ptp(box, axis=1) ** 2 / 40) @ line.gain.T
        found.append(nearest_plane(line(box.mean(axis=1)), spread)[None])
    return np.vstack(found)


def nearest_plane(values: Array, covariance: Array) -> Array:
    """Return the λ >= 0 with least λᵀ covariance λ / 2 - λ·values."""
    scale = np.sqrt(covariance.diagonal()) + 1e-9 * np.abs(values) + 1e-150
    try:
        root = np.linalg.cholesky(covariance / np.outer(scale, scale) + 1e-9 * np.eye(len(scale)))
        return nnls(root.T, np.linalg.solve(root, values / scale))[0] / scale
    except (ValueError, RuntimeError):
        return np.zeros(len(values))


def clearances(reaches: Sequence[Reach], box: Array, weights: Array) -> tuple[Array, Array]:
    """Return the least mean on `box`, and the variance, (M, K), of each weighted sum at each step.

    The chance that the sum is negative is at most exp(t² variance / 2 - t mean), for any t > 0.
    """
    middle, half = box.mean(axis=1), np.ptp(box, axis=1) / 2
    means = np.array([reach.line(middle) for reach in reaches])
    gains = weights @ np.array([reach.line.gain for reach in reaches])
    covariances = np.array([reach.covariance for reach in reaches])
    variances = np.einsum("mi,kij,mj->mk", weights, covariances, weights)
    return weights @ means.T - (np.abs(gains) @ half).T, np.maximum(variances, 0.0)


def depth(reach: Reach, box: Array) -> float:
    """Return the hazard's distance from the runs that start in `box`, in standard deviations."""
    means, variances = clearances([reach], box, slants([reach], box))
    return float(np.nan_to_num(means / np.sqrt(variances), nan=0.0, posinf=1e9, neginf=-1e9).max())
