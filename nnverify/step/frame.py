"""Coordinates in which the noise of every step is independent across the axes."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from nnverify.model.grid import Grid, Mask, transformed_box
from nnverify.model.problem import Problem
from smc_engine.arrays import EPSILON, Array
from smc_engine.errors import InputError

# Variances and covariances here are shares of the largest variance of the axes involved.
_NEGLIGIBLE_VARIANCE = 1e-12
_LARGEST_RESIDUAL = 1e-8
# A standard normal vector of up to 32 entries is longer than this with probability under 1e-44.
_LONGEST_DRAW = 20.0


class NoFrame(InputError):
    """No grid can take the noise."""


@dataclass(frozen=True, eq=False)
class Frame:
    """In y = transform @ x, step t adds independent noise of standard deviations `std(t)`.

    What rounding leaves of a correlation moves a state by less than `slack` (n,), but with
    probability under 1e-44 a step. Axes that were uncorrelated are kept, and have no slack.
    """

    transform: Array
    slack: Array
    extent: Array  # (n, 2), around the domain or the working region
    deviations: Array  # (steps, n), or (1, n) under constant noise
    open_sides: Mask  # (n, 2): those of `extent` beyond which there may be safe states

    def std(self, step: int) -> Array:
        return self.deviations[min(step, len(self.deviations) - 1)]

    @property
    def noiseless(self) -> Mask:
        """The axes (n,) on which some step adds no noise."""
        return np.any(self.deviations == 0, axis=0)

    def grid(self, cells: int = 1, lines: Sequence[Array] = ()) -> Grid:
        """Fill the extent with so many equal `cells` an axis, cut further at `lines`, if given."""
        given = map(np.asarray, lines if len(lines) else self.extent)
        edges = (
            np.union1d(np.linspace(low, high, max(cells, 1) + 1), at[(low < at) & (at < high)])
            for (low, high), at in zip(self.extent, given, strict=True)
        )
        return Grid(self.transform, self.slack, tuple(edges))


def noise_frame(problem: Problem, horizon: int, box: Array | None = None) -> Frame:
    """Return the frame for `horizon` steps, around `box` or the domain, or raise NoFrame."""
    steps = 1 if problem.constant_noise else max(horizon, 1)
    covariances = np.array([problem.covariance(step) for step in range(steps)])
    if (covariances == covariances[0]).all():
        covariances = covariances[:1]
    n, bounds = problem.dimension, problem.domain.bounds if box is None else box
    transform, slack = np.eye(n), np.zeros(n)
    deviations = np.sqrt(covariances.diagonal(axis1=1, axis2=2))
    mixed = np.flatnonzero((covariances * (1 - np.eye(n))).any(axis=(0, 1)))
    if mixed.size:
        scale = deviations[:, mixed].max(axis=0)
        scaled = covariances[:, mixed[:, None], mixed] / np.outer(scale, scale)
        block, variances, residual = _decorrelate(scaled, np.ptp(bounds[mixed], axis=1) / scale)
        transform[np.ix_(mixed, mixed)] = block / scale
        deviations[:, mixed] = np.sqrt(variances)
        # Square roots of covariances that differ by E differ by at most sqrt(|E|), in norm.
        slack[mixed] = _LONGEST_DRAW * np.sqrt(residual)
        round_trip = np.abs(transform) @ np.abs(np.linalg.inv(transform)) @ np.abs(transform)
        slack[mixed] += 64 * n * EPSILON * (round_trip @ np.abs(bounds).max(axis=1))[mixed]
    extent, whole = (transformed_box(transform, ends) for ends in (bounds, problem.domain.bounds))
    open_sides = extent != whole
    extent += np.outer(2 * slack, [-1.0, 1.0])
    flat = extent[:, 0] == extent[:, 1]
    extent[flat] += np.outer(np.maximum(np.abs(extent[flat, 0]), 1.0), [-1e-6, 1e-6])
    return Frame(transform, slack, extent, deviations, open_sides)


def _decorrelate(covariances: Array, lengths: Array) -> tuple[Array, Array, float]:
    """Return T (m, m), the variances (steps, m) under it, and the norm of what they leave out."""
    transform = _shear(covariances.mean(axis=0), lengths)
    variances, residual = _diagonals(transform, covariances)
    if residual > _LARGEST_RESIDUAL:
        # With their mean whitened, matrices that can be made diagonal together commute, and share
        # the eigenvectors of a combination with unrelated weights.
        mean = variances.mean(axis=0)
        noisy = mean > 0
        white = transform[noisy] / np.sqrt(mean[noisy])[:, None]
        weights = np.random.default_rng(0).random(len(covariances))
        combination = white @ np.tensordot(weights, covariances, axes=1) @ white.T
        transform[noisy] = np.linalg.eigh(combination)[1].T @ white
        variances, residual = _diagonals(transform, covariances)
    if residual > _LARGEST_RESIDUAL:
        raise NoFrame(
            "noise: no one set of coordinates makes the noise of every step independent across "
            'the axes, which a grid needs; use method="paper"'
        )
    return transform, variances, residual


def _shear(covariance: Array, lengths: Array) -> Array:
    """Decorrelate by elimination. The domain's short axes go first, so its box grows least."""
    transform = np.eye(len(covariance))
    remaining = list(np.argsort(lengths, kind="stable"))
    while remaining:
        current = transform @ covariance @ transform.T
        largest = current.diagonal()[remaining].max()
        if largest <= _NEGLIGIBLE_VARIANCE:
            break
        pivot = next(axis for axis in remaining if current[axis, axis] >= largest / 10)
        remaining.remove(pivot)
        factors = current[remaining, pivot] / current[pivot, pivot]
        transform[remaining] -= np.outer(factors, transform[pivot])
    return transform


def _diagonals(transform: Array, covariances: Array) -> tuple[Array, float]:
    transformed = transform @ covariances @ transform.T
    variances = transformed.diagonal(axis1=1, axis2=2).copy()
    variances[variances <= _NEGLIGIBLE_VARIANCE] = 0.0
    left_out = np.abs(transformed - variances[:, :, None] * np.eye(len(transform)))
    terms = np.abs(transform) @ np.abs(covariances) @ np.abs(transform).T
    left_out += 4 * (len(transform) + 2) * EPSILON * terms
    return variances, float(left_out.sum(axis=2).max())
