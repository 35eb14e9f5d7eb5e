"""The worst start and its likeliest failing run, found by simulation. No bound rests on it."""

from typing import NamedTuple

from nnverify.estimation import rough_estimate
from nnverify.model.problem import Problem
from smc_engine.arrays import Array


class WorstRun(NamedTuple):
    start: Array  # (n,), in the initial set
    normals: Array  # (steps, n + r), as `advance` takes them, and 0 once the run has failed
    probability: float  # of failing from `start`: a rough estimate


def worst_run(problem: Problem, horizon: int) -> WorstRun | None:
    """Return the likeliest failing run found, if any. The search is made once, in about 1 s."""
    found = rough_estimate(problem, horizon)
    if found is None or found.normals is None:
        return None
    return WorstRun(found.state, found.normals, found.probability)
