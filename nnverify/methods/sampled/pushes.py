"""The least noise that takes a run into each hazard at each step, by linearising again and again.

This is the search for design points of structural reliability (Hasofer and Lind; Rackwitz and
Fiessler), made for many hazards and steps at once.
"""

import numpy as np
from numpy.typing import NDArray

from nnverify import clock
from nnverify.estimation.margins import Margins
from nnverify.model.problem import Problem
from nnverify.model.simulation import advance, normals_a_step
from smc_engine.arrays import Array

Integers = NDArray[np.int64]

_MOST_PUSHES = 96
_MOST_NUMBERS = 2**23  # in the slopes of all runs
_RIVALS = 1.5  # deviations: a hazard and step so much rarer than the likeliest are left out
_ROUNDS, _STRIDE = 8, 0.8
_LONGEST = 40.0  # deviations
_NUDGE = 1e-5


def pushes_from(problem: Problem, start: Array, steps: int) -> Array:
    """Return standard normals (P, steps, n + r) under which the run from `start` just fails."""
    margins, n, width = Margins(problem), problem.dimension, normals_a_step(problem)
    most = min(_MOST_PUSHES, _MOST_NUMBERS // (steps * (n + margins.count) * (n + width)))
    pushes = np.zeros((min(most, 1), steps, width))
    if not margins.hazards or not most:
        return pushes[:0]
    states, by_state, by_noise = _linearised(problem, start, pushes)
    # To first order, each side of a hazard is so many of its deviations away at each step.
    spread, (slack, normals) = np.zeros((n, n)), _sides(margins, states[1:, 0])
    for k in range(steps):
        spread = by_state[k, 0] @ spread @ by_state[k, 0].T + by_noise[k, 0] @ by_noise[k, 0].T
        slack[:, k] /= np.sqrt(((normals[:, k] @ spread) * normals[:, k]).sum(axis=1)) + 1e-300
    depths = margins.depths(slack[:, :, None], np.arange(1, steps + 1))[: margins.hazards, :, 0]
    order = np.argsort(-depths, axis=None)
    order = order[depths.flat[order] > max(min(depths.max(), 0.0) - _RIVALS, -_LONGEST)]
    pieces, lasts = np.unravel_index(order[:: len(order) // most + 1], depths.shape)
    pushes = np.zeros((len(pieces), steps, width))
    for _ in clock.in_time(range(_ROUNDS if len(pieces) else 0)):
        pushes += _STRIDE * (_nearest(problem, margins, start, pushes, pieces, lasts) - pushes)
        pushes *= np.minimum(_LONGEST / (np.linalg.norm(pushes, axis=(1, 2)) + 1e-300), 1)[
            :, None, None
        ]
    return pushes


def _nearest(
    problem: Problem,
    margins: Margins,
    start: Array,
    pushes: Array,
    pieces: Integers,
    lasts: Integers,
) -> Array:
    """Return the least normals that reach each piece at its step, if the loop were linear."""
    states, by_state, by_noise = _linearised(problem, start, pushes)
    each, (slack, normals) = (
        np.arange(len(pushes)),
        _sides(margins, states[lasts + 1, np.arange(len(pushes))]),
    )
    sides = margins.tightest(slack, pieces)
    gradients, weights = np.zeros(pushes.shape), np.zeros(states.shape[1:])
    for k in reversed(range(pushes.shape[1])):
        weights[lasts == k] = normals[sides, each][lasts == k]
        gradients[:, k] = (weights[:, None] @ by_noise[k])[:, 0]
        weights = (weights[:, None] @ by_state[k])[:, 0]
    wanted = np.maximum((gradients * pushes).sum(axis=(1, 2)) - slack[sides, each], 0.0)
    return np.nan_to_num(
        gradients * (wanted / (gradients**2).sum(axis=(1, 2)))[:, None, None], posinf=0, neginf=0
    )


def _nudged(points: Array) -> tuple[Array, Array]:
    """Return each of the `points` (N, d) and its neighbours (N, 1 + d, d), and their distances."""
    nudges = _NUDGE * (np.abs(points) + 0.01)
    return points[:, None] + np.eye(1 + points.shape[1], points.shape[1], -1) * nudges[
        :, None
    ], nudges


def _sides(margins: Margins, states: Array) -> tuple[Array, Array]:
    """Return each side's slack (sides, N) at `states` (N, n), and its gradient (sides, N, n)."""
    points, nudges = _nudged(states)
    slack = margins.sides(points)
    return slack[:, :, 0], np.nan_to_num((slack[:, :, 1:] - slack[:, :, :1]) / nudges)


def _linearised(problem: Problem, start: Array, pushes: Array) -> tuple[Array, Array, Array]:
    """Return the runs (steps + 1, P, n), and each step's slopes in the state and in its normals."""
    n, states, slopes = len(start), [np.tile(start, (len(pushes), 1))], []
    for k in clock.in_time(range(pushes.shape[1])):
        points, nudges = _nudged(np.hstack([states[-1], pushes[:, k]]))
        flat = points.reshape(-1, points.shape[2])
        moved = advance(problem, flat[:, :n], flat[:, n:], k).reshape(len(pushes), -1, n)
        slopes.append(np.nan_to_num((moved[:, 1:] - moved[:, :1]) / nudges[..., None]))
        states.append(np.where(np.abs(moved[:, 0]) < 1e50, moved[:, 0], states[-1]))
    both = np.array(slopes).transpose(0, 1, 3, 2)
    return np.array(states), both[..., :n], both[..., n:]
