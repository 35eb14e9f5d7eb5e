"""What following sets decides, and that it does so alike however it is run."""

import math
from dataclasses import replace

import numpy as np
import pytest

import nnverify as nv
from nnverify.methods.job import Job, Settings
from nnverify.scheduler import improve
from tests.support.problems import idle

box = nv.Shape.box


def both_sides(gain=1.0):
    """A drone flies at a pillar, and swerves to whichever side it is on."""
    return nv.Problem(
        states=["x", "y", "z", "vx", "vy", "vz"],
        next=[
            "x + 0.1 * vx",
            "y + 0.1 * vy",
            "z + 0.1 * vz",
            "vx + 0.3 * u0 + w",
            "vy + 0.3 * u1 + w",
            "vz + 0.3 * u2 - 0.02 * vz * vx",
        ],
        reads=["vx - 1", f"y - where(y + vy >= 0, {gain}, -{gain})", "vy", "z + vz"],
        random={"w": {"uniform": [-0.01, 0.01]}},
        controller=nv.Network(
            [np.eye(4), [[-1, 0, 0, 0], [0, -1, -1.2, 0], [0, 0, 0, -1]]],
            [np.zeros(4), np.zeros(3)],
            ["tanh"],
        ),
        obstacles=[box([[2.5, 3.5], [-0.5, 0.5], [-1, 1]], axes=[0, 1, 2])],
        initial=box([[-0.2, 0.2], [-0.3, 0.3], [-0.2, 0.2], [0.9, 1.1], [-0.1, 0.1], [-0.1, 0.1]]),
        horizon=60,
        threshold=1e-6,
    )


def parking():
    """A cart on a table with rims must come to rest in a corner, past a hole."""
    gains = np.array([[-1.5, 0, -1.8, 0], [0, -0.8, 0, -1.4]])
    return nv.Problem(
        states=["x", "y", "vx", "vy"],
        next=[
            "clip(x + 0.2 * vx, 0, 3)",
            "clip(y + 0.2 * vy, 0, 3)",
            "clip(vx + 0.2 * u0 + a, -1, 1)",
            "clip(vy + 0.2 * u1 + b, -1, 1)",
        ],
        random={"a": {"uniform": [-0.01, 0.01]}, "b": {"triangular": [-0.02, 0, 0.01]}},
        controller=nv.Network([gains, np.eye(2)], [[0.15, 0.08], np.zeros(2)], ["tanh"]),
        domain=box([[0, 3], [0, 3], [-1, 1], [-1, 1]]),
        obstacles=[box([[1.7, 2.5], [0.2, 0.8]], axes=[0, 1])],
        goals=[box([[0, 0.3], [0, 0.3], [-0.1, 0.1], [-0.1, 0.1]])],
        initial=box([[2.6, 3], [2.6, 3], [-0.2, 0.2], [-0.2, 0.2]]),
        kind="reach-avoid",
        horizon=80,
        threshold=1e-9,
    )


@pytest.mark.parametrize("problem", [both_sides(), parking()], ids=["both sides", "parking"])
def test_a_proof_is_the_same_on_two_workers_and_an_audit_confirms_it(problem, tmp_path):
    result = nv.verify(problem, until="verdict", workers=1)
    assert (result.verdict, result.method) == ("holds", "sets")
    again = nv.verify(problem, until="verdict", workers=2)
    assert (again.initial_bounds(), again.cells) == (result.initial_bounds(), result.cells)
    result.save(tmp_path)
    assert nv.audit(tmp_path).initial_bounds() == result.initial_bounds()


def test_a_certain_failure_gets_a_witness_that_simulation_bears_out():
    problem = both_sides(gain=0.3)
    result = nv.verify(problem, until="verdict", workers=1)
    assert (result.verdict, result.initial_bounds()) == ("fails", (1, 1))
    assert nv.simulate(problem, result.worst_state, 200).failures == 200


def test_a_goal_that_is_only_likely_is_bounded_from_above():
    """The sum of 12 uniform draws has the Irwin-Hall law, whose far tail is t¹² / 12!."""
    problem = nv.Problem(
        next=["x0 + w"],
        random={"w": {"uniform": [0, 1]}},
        controller=idle(1, 1),
        goals=[box([[2, 100]]).during(12, 12)],
        initial=box([[1, 1.5]]),
        kind="reach-avoid",
        horizon=12,
        threshold=1e-4,
    )
    assert 1 / math.factorial(12) <= nv.verify(problem, "sets").initial_bounds().upper <= 1e-4
    assert nv.verify(replace(problem, threshold=1e-10), "sets").verdict == "undecided"


def test_a_run_resumes_from_its_tree(tmp_path):
    problem = nv.Problem(
        next=["sin(x0)**2 + cos(x0)**2"],  # 1, which only narrow parts show
        controller=idle(1, 1),
        obstacles=[box([[1.01, 2]]).during(1)],
        initial=box([[0, 6]]),
        horizon=2,
        threshold=0.5,
    )
    job = Job(problem, Settings(problem.horizon, "sets", until="verdict"))
    *steps, unbroken = improve(job)
    assert len(steps) > 2
    steps[len(steps) // 2].save(tmp_path)
    *later, resumed = improve(job, nv.load_result(tmp_path))
    assert resumed.verdict == unbroken.verdict == "holds"
    assert len(later) < len(steps)
