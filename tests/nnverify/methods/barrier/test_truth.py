"""The barrier against known probabilities. NNVERIFY_BARRIER_LOOPS=500 runs the whole set."""

import math
import os
from dataclasses import replace

import numpy as np
import pytest

import nnverify as nv
from nnverify.api import improve
from nnverify.methods.barrier import chain, sections, tube
from nnverify.methods.barrier.proof import Proof
from nnverify.methods.job import Job, Settings
from tests.support.known_loops import faulty_loop, known_loop

LOOPS = int(os.environ.get("NNVERIFY_BARRIER_LOOPS", 10))
USEFUL = {0, 1, 3, 6, 7, 9}  # a bound of 1 is never below the truth, so these must get a lower one
QUADRATURE_ERROR = 0.02


def bounds_the_truth(result, states, truth):
    horizon = result.horizon
    for steps in {horizon, 3 if horizon == math.inf else (horizon + 1) // 2}:
        least = truth(steps) * (1 - QUADRATURE_ERROR)
        if (result.upper(states, steps) < least).any():
            return False
        if result.initial_bounds(steps).upper < least.max():
            return False
    return True


def verified(problem, truth):
    """With a threshold not far above the truth, the first bound that is proven is a tight one."""
    threshold = float(np.clip(100 * truth(problem.horizon).max(), 1e-4, 0.05))
    settings = Settings(problem.horizon, "barrier", until="verdict")
    return list(improve(Job(replace(problem, threshold=threshold), settings)))[-1]


@pytest.mark.parametrize("seed", range(LOOPS))
def test_the_bound_is_never_below_the_truth(seed):
    problem, states, truth = known_loop(seed)
    result = verified(problem, truth)
    assert bounds_the_truth(result, states, truth)
    if seed in USEFUL:
        assert result.initial_bounds().upper <= 0.05


@pytest.mark.parametrize("seed", [11])
def test_without_branch_and_bound_a_thin_fault_is_missed(seed, monkeypatch):
    problem, states, truth = faulty_loop(np.random.default_rng(seed))
    assert bounds_the_truth(nv.verify(problem, "barrier", workers=1), states, truth)
    for module in (chain, sections, tube):
        monkeypatch.setattr(module, "prove", lambda *_, **__: Proof(-1e-9, -1.0, states[:0]))
    assert not bounds_the_truth(nv.verify(problem, "barrier", workers=1), states, truth)
