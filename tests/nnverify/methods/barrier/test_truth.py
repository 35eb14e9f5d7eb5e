"""The barrier against known probabilities. NNVERIFY_BARRIER_LOOPS=500 runs the whole set."""

import math
import os
from dataclasses import replace

import numpy as np
import pytest

import nnverify as nv
from nnverify.methods.barrier import chain, sections, tube
from nnverify.methods.barrier.proof import Proof
from tests.support.known_loops import faulty_loop, known_loop

LOOPS = int(os.environ.get("NNVERIFY_BARRIER_LOOPS", 5))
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


@pytest.mark.parametrize("seed", range(LOOPS))
def test_the_bound_is_never_below_the_truth(seed, record_property):
    problem, states, truth = known_loop(seed)
    # So low a threshold makes the first attempt the tightest.
    threshold = float(np.clip(30 * truth(problem.horizon).max(), 1e-12, 0.01))
    result = nv.verify(replace(problem, threshold=threshold), "barrier", tolerance=1, workers=1)
    assert bounds_the_truth(result, states, truth)
    record_property("bounds", (result.initial_bounds().upper, truth(problem.horizon).max()))
    if seed < 5:  # bounds of 1 would pass the rest
        assert result.initial_bounds().upper < 0.05


@pytest.mark.parametrize("seed", [11])
def test_without_branch_and_bound_a_thin_fault_is_missed(seed, monkeypatch):
    problem, states, truth = faulty_loop(np.random.default_rng(seed))
    assert bounds_the_truth(nv.verify(problem, "barrier", workers=1), states, truth)
    for module in (chain, sections, tube):
        monkeypatch.setattr(module, "prove", lambda *_, **__: Proof(-1e-9, -1.0, states[:0]))
    assert not bounds_the_truth(nv.verify(problem, "barrier", workers=1), states, truth)
