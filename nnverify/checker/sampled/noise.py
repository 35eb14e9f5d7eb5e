"""Follows boxes under given standard normals, and under all within a distance of them."""

import numpy as np

from nnverify.certificates.sets import Manner
from nnverify.checker import require
from nnverify.checker.sets import kept
from nnverify.checker.sets.follower import Follower, noise_factors
from nnverify.model.laws import Law, Normal
from nnverify.model.problem import Problem
from smc_engine.arrays import Array

_CELLS = 32  # into which the ball's reach is cut, for a law that is not normal
_SLIP = 1e-9  # in a standard normal: covers the rounding of each law's map from it
_MOST_RADIUS = 32


def enclosed_draws(law: Law, normals: Array, radius: float) -> Array:
    """Return rows (..., 5) as in `sets.step`, for the draws at `normals` + `radius` v.

    Every draw is in the ball. Its map never falls, so on each cell it lies between its ends.
    """
    rows = np.empty((*normals.shape, 5))
    if isinstance(law, Normal):
        middles = law.from_normal(normals)
        rows[..., 0], rows[..., 1], rows[..., 3:] = middles, radius * law.std, law.support
        rows[..., 2] = 1e-15 * (abs(law.mean) + law.std * (np.abs(normals) + radius))
        return rows
    places = np.linspace(-1, 1, _CELLS + 1 if radius else 2)
    values = law.from_normal(normals[..., None] + (radius + _SLIP) * places)
    slip = 0.0 if law.discrete else law.slip
    slopes = (values[..., -1:] - values[..., :1]) / 2 * (radius > 1e3 * _SLIP and not law.discrete)
    low = (values[..., :-1] - slopes * places[1:]).min(axis=-1)
    high = (values[..., 1:] - slopes * places[:-1]).max(axis=-1)
    rows[..., 0], rows[..., 1] = low / 2 + high / 2, slopes[..., 0]
    rows[..., 2] = (high - low) / 2 + law.slip + slopes[..., 0] * 4 * _SLIP / (radius + _SLIP)
    rows[..., 3] = np.maximum(values[..., 0] - slip, law.support[0])
    rows[..., 4] = np.minimum(values[..., -1] + slip, law.support[1])
    return rows


def followed_under(
    problem: Problem,
    horizon: int,
    manner: Manner,
    radius: float,
    boxes: Array,
    normals: Array,
    blames: bool = False,
) -> Array:
    """Return the kernel's outcome for each of the `boxes` (B, n, 2), under its own `normals`.

    Those are (B, steps, n + draws), as in `simulation.advance`. The upper bound is 0 if no run can
    fail under any normals within `radius` of them, and the lower is 1 if all do.
    """
    n, laws, steps = problem.dimension, problem.system.laws, min(manner.steps, horizon)
    require(0 <= radius <= _MOST_RADIUS and steps <= normals.shape[1], "the ball is out of range")
    ball = (n + len(laws)) * (radius > 0)
    follower = kept(
        problem, (horizon, manner.key, ball), lambda: Follower(problem, horizon, manner, ball)
    )
    factors, errors = kept(problem, steps, lambda: noise_factors(problem, steps))
    own = normals[:, :steps, :n]
    shifts = np.empty((len(boxes), steps, 2, n))
    shifts[:, :, 0] = (factors @ own[..., None])[..., 0] if len(factors) > 1 else own @ factors[0].T
    shifts[:, :, 1] = 2 * errors * (np.abs(own).sum(axis=2, keepdims=True) + radius)
    draws = np.empty((len(boxes), steps, len(laws), 5))
    for j, law in enumerate(laws):
        draws[:, :, j] = enclosed_draws(law, normals[:, :steps, n + j], radius)
    rules = follower.rules._replace(enough=0.0, blames=blames)
    return follower.follow(rules, boxes, (draws, shifts, radius * factors))
