"""Chains within a pen, against known probabilities. NNVERIFY_BARRIER_LOOPS=500 runs all."""

import math
import os

import numpy as np
import pytest
from scipy.special import ndtr

import nnverify as nv
from nnverify.methods.barrier import pen, search
from nnverify.methods.barrier.course import Course
from nnverify.methods.barrier.cover import Cover
from nnverify.methods.barrier.joint import Joint, sampled
from nnverify.methods.barrier.meter import Meter
from nnverify.methods.barrier.proof import Proof
from nnverify.methods.barrier.question import question_for
from nnverify.methods.barrier.step import Step
from nnverify.methods.job import Job, Settings
from nnverify.model.sampling import spread_over
from nnverify.scheduler import improve
from tests.support.known_loops import bounds_the_truth, faulty_loop, known_loop, verified

box = nv.Shape.box
LOOPS = int(os.environ.get("NNVERIFY_BARRIER_LOOPS", 6))
STEPS, DRIFT, STD, WALL = 200, 0.01, 0.005, 2.6


@pytest.fixture(autouse=True)
def pens_alone(monkeypatch):
    monkeypatch.setattr(Cover, "needs_chains", True)
    monkeypatch.setattr(Cover, "forecast", lambda *_: math.inf)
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
    """From states near the wall too, which are outside the pen."""
    states = np.column_stack([np.zeros(60), np.linspace(-1, WALL - 0.01, 60)])
    return all(
        (result.upper(states, k) >= ndtr((states[:, 1] + k * DRIFT - WALL) / STD / k**0.5)).all()
        for k in (1, 5, 50, STEPS)
    )


@pytest.mark.parametrize("seed", range(LOOPS))
def test_the_bound_is_never_below_the_truth(seed):
    problem, states, truth = known_loop(seed)
    assert bounds_the_truth(verified(problem, truth), states, truth)


def test_the_last_link_serves_a_long_horizon():
    result = list(results(creeping()))[-1]
    assert result.verdict == "holds"
    assert bounds_the_creep(result)


def test_the_repeated_link_must_pay_its_excess(monkeypatch):
    monkeypatch.setattr(pen._Links, "_repeat", lambda _, q, floor: (floor, 0.0))
    assert not bounds_the_creep(list(results(creeping()))[-1])


def test_a_state_outside_the_pen_gets_no_bound():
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
    )
    result = list(results(problem))[-1]
    assert result.verdict == "holds"
    assert bounds_the_creep(result)


def test_without_branch_and_bound_a_thin_fault_is_missed(monkeypatch):
    problem, states, truth = faulty_loop(np.random.default_rng(11))
    assert bounds_the_truth(list(results(problem))[-1], states, truth)
    monkeypatch.setattr(pen, "prove", lambda *_, **__: Proof(0.0, -1.0, states[:0]))
    assert not bounds_the_truth(list(results(problem))[-1], states, truth)


def test_a_resumed_run_keeps_the_chains_that_are_proven(monkeypatch):
    problem, proven = creeping(horizon=20), []
    all_of_them = list(results(problem))
    terms = pen._Links.terms
    monkeypatch.setattr(pen._Links, "terms", lambda *both: proven.append(1) or terms(*both))
    resumed = list(results(problem, resume=all_of_them[1]))[-1]
    assert resumed.initial_bounds() == all_of_them[-1].initial_bounds()
    assert len(proven) == 2  # of the four sides


def test_the_fit_has_the_derivatives_of_its_objective():
    problem = creeping(domain=box([[-0.3, 0.3], [-0.2, 0.6]]), obstacles=[], horizon=9)
    meter = Meter(Job(problem, Settings(9, "barrier")), math.inf)
    course = Course(problem, Step.of(problem), problem.initial_sets[0].bounds, 9, meter)
    samples = sampled(course, spread_over(course.step.box, 200))
    hazard = question_for(course, arriving=False).hazards[0]
    joint = Joint(course, hazard, np.array([30.0]), range(1, 10), 2, 10.0, samples)
    joint.improve(0)
    at = joint._parameters * np.random.default_rng(0).uniform(0.97, 1.03, len(joint._parameters))
    _, gradient, hessian = joint._objective(at, True)
    for index, move in enumerate(1e-5 * np.eye(len(at))):
        above, below = joint._objective(at + move, True), joint._objective(at - move, True)
        assert (above[0] - below[0]) / 2e-5 == pytest.approx(gradient[index], abs=1e-2, rel=1e-2)
        assert (above[1] - below[1]) / 2e-5 == pytest.approx(hessian[index], abs=0.05, rel=0.02)
