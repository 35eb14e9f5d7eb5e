"""A few simulated runs, which say how far to look and whether there is anything to prove."""

from typing import NamedTuple

import numpy as np

from nnverify.methods.barrier.meter import Meter
from nnverify.model.noise import square_root
from nnverify.model.problem import Problem
from nnverify.model.sampling import spread_over
from smc_engine.arrays import Array

_RUNS = 128


class Sighting(NamedTuple):
    failed: float  # the share of the runs that failed
    going: float  # the share that neither failed nor arrived
    steps: int  # until the last run ended, or as far as was looked


def scout(problem: Problem, box: Array, steps: int, meter: Meter) -> Sighting:
    """Simulate runs from all over `box` (n, 2) for up to `steps`."""
    rng, laws = np.random.default_rng(0), problem.system.laws
    states, failures, k = spread_over(box, _RUNS), 0, 0
    if (inside := np.any([part.contains(states) for part in problem.initial_sets], axis=0)).any():
        states = states[inside]
    runs, root = len(states), square_root(problem.covariance(0))
    for k in range(steps + 1):
        failed = ~np.isfinite(states.sum(axis=1))
        failed[~failed] = problem.is_unsafe(states[~failed], k)
        failures, states = failures + int(failed.sum()), states[~failed]
        if problem.goals:
            states = states[~problem.is_goal(states, k)]
        if k == steps or not len(states):
            break
        draws = rng.normal(size=(len(states), len(laws)))
        for index, law in enumerate(laws):
            draws[:, index] = law.from_normal(draws[:, index])
        if not problem.constant_noise:
            root = square_root(problem.covariance(k))
        states = problem.system.step(states, draws) + rng.normal(size=states.shape) @ root.T
        meter.charge(calls=0.3)
    return Sighting(failures / runs, len(states) / runs, k)
