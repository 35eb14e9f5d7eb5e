"""The barrier against known probabilities. NNVERIFY_LOOPS=500 runs the whole set."""

import math
import os

import numpy as np
import pytest

from nnverify.certificates.barrier import Proof
from nnverify.checker.barrier import induction
from nnverify.methods.barrier.cover import TubeCover
from nnverify.methods.barrier.proof import Outcome, Prover
from tests.support.known_loops import bounds_the_truth, faulty_loop, known_loop, verified

LOOPS = int(os.environ.get("NNVERIFY_LOOPS", 10))
USEFUL = {0, 1, 3, 6, 7, 9}  # a bound of 1 is never below the truth, so these must get a lower one


@pytest.mark.parametrize("seed", range(LOOPS))
def test_the_bound_is_never_below_the_truth(seed):
    problem, states, truth = known_loop(seed)
    result = verified(problem, truth)
    assert bounds_the_truth(result, states, truth)
    if seed in USEFUL:
        assert result.initial_bounds().upper <= 0.05


@pytest.mark.parametrize("in_an_invariant", [False, True])
def test_a_search_that_skips_its_proofs_cannot_hide_a_thin_fault(in_an_invariant, monkeypatch):
    def unproven(prover, candidate, hopeless=None):
        return Outcome(Proof(candidate.floor, -1e-9, prover.frame, np.int8([])), -1.0, states[:0])

    problem, states, truth = faulty_loop(np.random.default_rng(11))
    if in_an_invariant:
        monkeypatch.setattr(TubeCover, "needs_chains", True)
        monkeypatch.setattr(TubeCover, "forecast", lambda *_: math.inf)
    assert bounds_the_truth(verified(problem, truth), states, truth)
    monkeypatch.setattr(Prover, "prove", unproven)
    assert bounds_the_truth(verified(problem, truth), states, truth)
    # It is the checker that stands in the way.
    monkeypatch.setattr(induction, "excess_of", lambda _, __, proof: proof.excess)
    assert not bounds_the_truth(verified(problem, truth), states, truth)
