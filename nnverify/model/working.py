"""Which states matter: the domain, or a box around where runs from the initial set go.

Simulation only chooses the box. No bound rests on it.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from nnverify.clock import in_time
from nnverify.model.initial import initial_set
from nnverify.model.limits import MAX_MAGNITUDE
from nnverify.model.problem import Problem
from nnverify.model.sampling import spread_over
from nnverify.model.simulation import steps_of_runs
from smc_engine.arrays import Array

_SAFE_SAMPLE, _ROUGH_SAMPLE = 2**16, 2**11
_MOST_ROUNDS = 32

_STARTS, _RUNS_A_START = 32, 32
_LONGEST_RUN = 2_000  # steps; by then runs have spread to where they stay, if they ever do
_STEPS_KEPT = 100  # of later steps, ever fewer states are kept
_EXIT_SHARE = 0.01  # of the threshold, for all the ways out of the box together
_MARGIN = 0.08  # of the box's width, for what coarse cells add to the spread of the runs
_ROUNDING = 1e-12  # of a coordinate: a state that varies by less is constant


class TypicalRuns(NamedTuple):
    """Where runs from the initial set go."""

    box: Array  # (n, 2), within the domain's: they seldom leave it
    states: Array  # (N, n): some that they are still running at


def working_box(problem: Problem, horizon: int) -> Array:
    return typical_runs(problem, horizon).box


@lru_cache(maxsize=8)
def typical_runs(problem: Problem, horizon: int) -> TypicalRuns:
    initial, n = initial_set(problem), problem.dimension
    assert initial is not None
    random, steps = np.random.default_rng(0), min(horizon, _LONGEST_RUN)
    spread = initial.states[:: max(len(initial.states) // _STARTS, 1)]
    starts = np.vstack([initial.middle, _extremes(initial.states, random), spread])
    ways = 2 * n * max(steps, 1) / (_EXIT_SHARE * max(min(problem.threshold, 0.1), 1e-30))
    deviations = math.sqrt(2 * math.log(ways))
    low, high = initial.box.T.copy()
    going = np.ones((len(starts), _RUNS_A_START, 1), dtype=bool)
    visited: list[Array] = []
    for now in in_time(steps_of_runs(problem, starts.repeat(_RUNS_A_START, axis=0), steps, random)):
        # A run's last state counts too, so that the box takes in the goal or the wall.
        states = np.clip(now.states, -MAX_MAGNITUDE, MAX_MAGNITUDE).reshape(len(starts), -1, n)
        counts = np.maximum(going.sum(axis=1, keepdims=True), 1)
        means = (states * going).sum(axis=1, keepdims=True) / counts
        std = np.sqrt(((states - means) ** 2 * going).sum(axis=1, keepdims=True) / counts)
        for ends in (states, means - deviations * std, means + deviations * std):
            reached = np.broadcast_to(ends, states.shape)[going[:, :, 0]]
            low, high = np.minimum(low, reached.min(axis=0)), np.maximum(high, reached.max(axis=0))
        going = now.running.reshape(going.shape)
        visited.append(
            now.states[now.running][:: 1 + steps // _STEPS_KEPT * (len(visited) > _STEPS_KEPT)]
        )
        if not going.any():
            break
    widths = np.where(
        high - low > _ROUNDING * np.abs(high), high - low, np.maximum(np.abs(high), 1.0)
    )
    box = np.column_stack([low, high]) + np.outer(widths, [-_MARGIN, _MARGIN])
    return TypicalRuns(within_domain(problem, box), np.vstack(visited))


def within_domain(problem: Problem, box: Array) -> Array:
    bounds = np.clip(problem.domain.bounds, -MAX_MAGNITUDE, MAX_MAGNITUDE)
    return np.clip(box, bounds[:, :1], bounds[:, 1:])


def _extremes(states: Array, random: np.random.Generator) -> Array:
    """Return the `states` that lie farthest out in some random directions."""
    if not len(states):
        return states
    scaled = states / np.maximum(np.ptp(states, axis=0), 1 / MAX_MAGNITUDE)
    directions = random.standard_normal((states.shape[1], _STARTS))
    return states[np.unique((scaled @ directions).argmax(axis=0))]


def shown_box(problem: Problem) -> Array:
    """Return the box (n, 2) that shares and plots are about: the domain's, if it is bounded."""
    bounds = problem.domain.bounds
    return bounds if np.isfinite(bounds).all() else working_box(problem, problem.horizon)


@lru_cache(maxsize=2)
def safe_sample(problem: Problem) -> Array:
    """Return states (N, n) spread over the safe set: 65,536 or more, unless it is very thin."""
    return _safe_states(problem, _SAFE_SAMPLE)


@lru_cache(maxsize=2)
def rough_safe_sample(problem: Problem) -> Array:
    return _safe_states(problem, _ROUGH_SAMPLE)


def _safe_states(problem: Problem, count: int) -> Array:
    found: list[Array] = []
    while len(found) < _MOST_ROUNDS and sum(map(len, found)) < count:
        states = spread_over(shown_box(problem), count, len(found) * count)
        found.append(states[~problem.is_unsafe(states)])
    return np.concatenate(found)
