"""What a few simulated runs suggest about how to follow sets. No bound rests on it."""

import math
from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from nnverify import clock
from nnverify.certificates.sets import Manner
from nnverify.graph.tape import AT_LEAST, GREATEST, NETWORK, evaluate, scores_of
from nnverify.model.initial import initial_set
from nnverify.model.problem import FOREVER, Problem
from nnverify.model.sensors import Lidar
from nnverify.model.simulation import draws_of, normals_a_step, steps_of_runs
from smc_engine.arrays import Array

_CORNERS, _INNER = 192, 64  # starts
_LONGEST_SURVEY = 2_000  # steps
_ARRIVAL = 200  # steps after the last time window, under an unbounded horizon
_STATES_KEPT = 2**14
_MOST_TILED_INPUTS = 8  # beyond, no affordable tile is small
_TILED_REACH = 24  # deviations of the network's inputs
_PRECISION = 0.003  # of a score's deviation: an error that is not worth tiles


class Survey(NamedTuple):
    starts: Array  # (N, n): corners of the initial set, and other states of it
    failed: Array  # (N,): the step at which the run from each failed, or inf
    plain: Manner  # with no splits and no tiles
    tiled: Manner | None  # with the tiles' frame, if they may help
    may_branch: bool
    inputs: Array | None  # (N, d): the network's, at the starts and then along the runs, if tiled


@lru_cache(maxsize=2)
def survey_of(problem: Problem, horizon: int) -> Survey:
    initial, n, random = initial_set(problem), problem.dimension, np.random.default_rng(0)
    assert initial is not None
    steps = _ARRIVAL + max(problem.changes, default=0) if horizon == FOREVER else horizon
    inner = initial.states[:: len(initial.states) // _INNER + 1]
    starts = np.vstack([initial.middle, _corners(problem, random), inner])
    visited, failed = [starts], np.full(len(starts), np.inf)
    runs = steps_of_runs(problem, starts, min(steps, _LONGEST_SURVEY), random)
    for step, now in clock.in_time(enumerate(runs)):
        failed[now.failed & (~now.running | (step == horizon)) & (failed == np.inf)] = step
        visited.append(now.states[now.running])
        if not now.running.any():
            break
    states = np.clip(np.vstack(visited), -1e50, 1e50)
    states = np.vstack([starts, states[random.permutation(len(states))[:_STATES_KEPT]]])
    spreads = np.ptp(states, axis=0)
    plain = Manner(steps, np.divide(1, spreads, np.zeros(n), where=spreads > 1e-100), 8 * n + 64)
    codes, has_lidar = problem.system.graph.tape.codes, isinstance(problem.sensor, Lidar)
    may_branch = has_lidar or bool(((codes >= AT_LEAST) & (codes <= GREATEST)).any())
    inputs = None if has_lidar else _inputs(problem, states, random)
    tiled = None if inputs is None else _tiled(problem, plain, inputs)
    return Survey(starts, failed, plain, tiled, may_branch, inputs)


def _corners(problem: Problem, random: np.random.Generator) -> Array:
    found, n = [], problem.dimension
    for region in problem.initial_sets:
        count = math.ceil(_CORNERS / len(problem.initial_sets))
        sides = np.arange(2**n)[:, None] >> np.arange(n) & 1 if 2**n <= count else None
        picked = random.integers(0, 2, (count, n)) if sides is None else sides
        corners = np.unique(region.bounds[np.arange(n), picked], axis=0)
        found.append(corners[region.contains(corners)])
    return np.vstack(found)


def _inputs(problem: Problem, states: Array, random: np.random.Generator) -> Array | None:
    """Return what the network reads at `states`, if tiles can help it."""
    graph, network = problem.system.graph, problem.controller
    tape, calls = graph.tape, np.flatnonzero(graph.tape.codes == NETWORK)
    if not calls.size or len(network.weights) == 1 or network.inputs > _MOST_TILED_INPUTS:
        return None
    draws = draws_of(problem, random.standard_normal((len(states), normals_a_step(problem))))
    slots = tape.slots[tape.starts[calls[0]] : tape.starts[calls[0] + 1]]
    inputs = evaluate(tape, network, graph.size, np.hstack([states, draws]), slots)
    inputs = inputs[(np.abs(inputs) < 1e50).all(axis=1)]
    return inputs if len(inputs) > 1 else None


def principal_axes(inputs: Array) -> tuple[Array, Array, Array, Array]:
    """Return the mean and the deviations, and the eigenvalues and vectors of the correlations."""
    origin = inputs.mean(axis=0)
    units = np.maximum(inputs.std(axis=0), 1e-6 * np.abs(origin) + 1e-50)
    scaled = (inputs - origin) / units
    variances, directions = np.linalg.eigh(scaled.T @ scaled / len(scaled))
    return origin, units, variances, directions.T


def _tiled(problem: Problem, plain: Manner, inputs: Array) -> Manner:
    """Slant the tiles like the network's inputs along the runs."""
    origin, units, variances, directions = principal_axes(inputs)
    basis = np.sqrt(np.maximum(variances, 1e-3))[:, None] * directions * units
    farthest = np.abs((inputs - origin) @ np.linalg.inv(basis)).max()
    basis *= max(_TILED_REACH, 3 * farthest)
    precision = _PRECISION * scores_of(problem.controller, inputs).std(axis=1)
    return replace(plain, precision=precision, origin=origin, basis=basis)
