"""The barrier against known probabilities. NNVERIFY_BARRIER_LOOPS=500 runs the whole set."""

import os

import numpy as np
import pytest

import nnverify as nv
from nnverify.methods.barrier import chain, pen, sections, tube
from nnverify.methods.barrier.proof import Proof
from tests.support.known_loops import bounds_the_truth, faulty_loop, known_loop, verified

LOOPS = int(os.environ.get("NNVERIFY_BARRIER_LOOPS", 10))
USEFUL = {0, 1, 3, 6, 7, 9}  # a bound of 1 is never below the truth, so these must get a lower one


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
    for module in (chain, pen, sections, tube):
        monkeypatch.setattr(module, "prove", lambda *_, **__: Proof(-1e-9, -1.0, states[:0]))
    assert not bounds_the_truth(nv.verify(problem, "barrier", workers=1), states, truth)
