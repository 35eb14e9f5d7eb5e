"""Chains within an invariant, against known probabilities. NNVERIFY_LOOPS=500 runs all."""

import math
import os
from dataclasses import replace

import numpy as np
import pytest
from scipy.special import ndtr

import nnverify as nv
from nnverify.certificates.barrier import Barrier
from nnverify.checker import Checker
from nnverify.checker.barrier import induction
from nnverify.checker.barrier.dynamics import Dynamics
from nnverify.methods.barrier import invariant, search
from nnverify.methods.barrier.budget import WorkBudget
from nnverify.methods.barrier.cover import TubeCover
from nnverify.methods.barrier.joint import Joint, sampled
from nnverify.methods.barrier.maps import LoopMap
from nnverify.methods.barrier.reference import Reference
from nnverify.methods.barrier.risks import Risks
from nnverify.methods.job import Job, Settings
from nnverify.model.sampling import spread_over
from nnverify.scheduler import improve
from tests.support.known_loops import bounds_the_truth, known_loop, verified

box = nv.Shape.box
LOOPS = int(os.environ.get("NNVERIFY_LOOPS", 6))
USEFUL = {0, 3}  # a bound of 1 is never below the truth, so these must get a lower one
STEPS, DRIFT, STD, WALL = 200, 0.01, 0.005, 2.6


@pytest.fixture(autouse=True)
def invariants_alone(monkeypatch):
    monkeypatch.setattr(TubeCover, "needs_chains", True)
    monkeypatch.setattr(TubeCover, "forecast", lambda *_: math.inf)
    monkeypatch.setattr(search.Search, "_split", lambda *_, **__: False)


def creeping(**changes):
    """x is regulated, and y creeps towards a wall: y after k steps is normal."""
    arguments = {
        "states": ["x", "y"],
        "controls": ["u"],
        "next": ["0.6 * x + 0.1 * sin(u)", f"y + {DRIFT}"],
        "controller": nv.Network([[[-1.0, 0.0]]], [[0.0]]),
        "noise": nv.Noise(std=[0.02, STD]),
        "obstacles": [box([[WALL, 9]], axes=[1])],
        "initial": box([[-0.1, 0.1], [0, 0.1]]),
        "horizon": STEPS,
        "threshold": 1e-3,
    }
    return nv.Problem(**arguments | changes)


def results(problem, resume=None, **means):
    return improve(
        Job(problem, Settings(problem.horizon, "barrier", until="verdict"), **means), resume
    )


def bounds_the_creep(result):
    """From states near the wall too, which are outside the invariant."""
    states = np.column_stack([np.zeros(60), np.linspace(-1, WALL - 0.01, 60)])
    return all(
        (result.upper(states, k) >= ndtr((states[:, 1] + k * DRIFT - WALL) / STD / k**0.5)).all()
        for k in (1, 5, result.horizon // 4, result.horizon)
    )


@pytest.mark.parametrize("seed", range(LOOPS))
def test_the_bound_is_never_below_the_truth(seed):
    problem, states, truth = known_loop(seed)
    result = verified(problem, truth)
    assert bounds_the_truth(result, states, truth)
    if seed in USEFUL:
        assert result.initial_bounds().upper < 1e-3
        assert result.certificates[0].barriers[0].invariant is not None


def test_the_last_link_serves_a_long_horizon_and_pays_its_excess(monkeypatch):
    def unproven(*arguments):
        found = chain(*arguments)
        return replace(found, repeat=found.repeat and replace(found.repeat, excess=0.0))

    chain = invariant._Links.chain
    monkeypatch.setattr(invariant._Links, "chain", unproven)
    result = list(results(creeping()))[-1]
    assert result.verdict == "holds" and bounds_the_creep(result)
    monkeypatch.setattr(induction, "excess_of", lambda _, __, proof: proof.excess)
    assert not bounds_the_creep(Checker(result.problem, STEPS).result(result.certificates))


def test_a_state_outside_the_invariant_gets_no_bound():
    """There the controller throws x over a wall, which no inequality has looked at."""
    kick = nv.Network([[[1.0, 0.0]], [[50.0]]], [[-3.0], [0.0]])
    problem = creeping(
        next=["0.1 * tanh(x) + u", "0.5 * y"],
        controller=kick,
        obstacles=[box([[-99, -5]], axes=[0]), nv.Shape.where("x**2 >= 100")],
        horizon=4,
    )
    result = list(results(problem))[-1]
    assert result.verdict == "holds"
    assert result.upper([[4.0, 0.0]])[0] == 1


def test_a_normal_draw_that_is_carried_has_sides_too():
    problem = creeping(
        reads=["x + jitter", "y"],
        random={"jitter": {"normal": [0, 0.05]}},
        horizon=20,
    )
    result = list(results(problem))[-1]
    assert result.verdict == "holds"
    assert bounds_the_creep(result)


def test_a_resumed_run_keeps_the_chains_that_are_proven(monkeypatch):
    problem, proven = creeping(horizon=20), []
    monkeypatch.setattr(search, "_A_SECOND", 0)
    all_of_them, chain = list(results(problem)), invariant._Links.chain
    monkeypatch.setattr(invariant._Links, "chain", lambda *given: proven.append(1) or chain(*given))
    resumed = list(results(problem, resume=all_of_them[1]))[-1]
    assert resumed.initial_bounds() == all_of_them[-1].initial_bounds()
    assert len(proven) == 2  # of the four sides


def test_the_fit_has_the_derivatives_of_its_objective():
    problem = creeping(domain=box([[-0.3, 0.3], [-0.2, 0.6]]), obstacles=[], horizon=9)
    budget, step = WorkBudget(Checker(problem, 9), math.inf), LoopMap.of(Dynamics.of(problem))
    reference = Reference(problem, step, problem.initial_sets[0].bounds, 9, budget)
    samples = sampled(reference, spread_over(step.box, 200))
    hazard = Risks(reference, Barrier(reference.states, 9)).hazards[0]
    joint = Joint(reference, hazard, np.array([30.0]), range(1, 10), 2, 10.0, samples)
    joint.improve(0)
    at = joint._parameters * np.random.default_rng(0).uniform(0.97, 1.03, len(joint._parameters))
    _, gradient, hessian = joint._objective(at, True)
    for index, move in enumerate(1e-5 * np.eye(len(at))):
        above, below = joint._objective(at + move, True), joint._objective(at - move, True)
        assert (above[0] - below[0]) / 2e-5 == pytest.approx(gradient[index], abs=1e-2, rel=1e-2)
        assert (above[1] - below[1]) / 2e-5 == pytest.approx(hessian[index], abs=0.05, rel=0.02)
