"""Failure is proven from one start, and the lower bound stays under the truth."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.stats import norm

import nnverify as nv
from nnverify.methods import sets
from nnverify.methods.sets.worst import worst_run
from nnverify.model.simulation import advance
from tests.support.problems import idle

box = nv.Shape.box


def drifting(n=6, **changes):
    """The first state is the sum of the others and of four draws, N(sum, 0.2²), at step 4."""
    total = " + ".join(f"x{i}" for i in range(1, n))
    arguments = {
        "next": [f"x0 + ({total}) / 4", *(f"x{i}" for i in range(1, n))],
        "noise": nv.Noise(std=[0.1] + [0] * (n - 1)),
        "controller": idle(n, 1),
        "obstacles": [box([[n, 100]], axes=[0]).during(4, 4)],
        "initial": box([[0, 0]] + [[0, 1]] * (n - 1)),
        "horizon": 4,
        "threshold": 1e-7,
    }
    return nv.Problem(**arguments | changes)


def needle(**changes):
    """Only starts within 0.01 of one inner point fail."""
    distance = " + ".join(f"(x{i} - 0.{i + 2}1)**2" for i in range(4))
    arguments = {
        "next": ["x0", "x1", "x2", "x3", f"1 / (1 + 1000 * ({distance}))"],
        "controller": idle(5, 1),
        "obstacles": [box([[0.91, 2]], axes=[4])],
        "initial": box([[0, 1]] * 4 + [[0, 0]]),
        "horizon": 1,
        "threshold": 0.5,
    }
    return nv.Problem(**arguments | changes)


def verified(problem, method):
    return nv.verify(problem, method, until="verdict", workers=1)


def test_the_worst_run_starts_at_the_corner_and_has_the_least_noise_that_fails():
    worst = worst_run(drifting(), 4)
    assert worst.start.tolist() == [0, 1, 1, 1, 1, 1]
    states = worst.start[None]
    for step, normals in enumerate(worst.normals):
        states = advance(drifting(), states, normals[None], step)
    assert states[0, 0] >= 6
    assert np.linalg.norm(worst.normals) == pytest.approx(5, rel=0.02)
    assert worst_run(drifting(noise=None), 4) is None


@pytest.mark.parametrize("threshold", [0, 0.9 * norm.sf(5)])
def test_a_rare_failure_is_bounded_from_below(threshold, tmp_path):
    result = verified(drifting(threshold=threshold), "sets")
    assert threshold < result.initial_bounds().lower <= norm.sf(5)
    result.save(tmp_path)
    assert nv.audit(tmp_path).verdict == "fails"


def test_a_threshold_just_over_the_truth_is_not_refuted():
    result = verified(drifting(threshold=1.01 * norm.sf(5)), "witness")
    assert 0 < result.initial_bounds().lower <= norm.sf(5)


def test_a_proof_needs_no_search(monkeypatch):
    monkeypatch.setattr(sets, "glance", None)
    monkeypatch.setattr("nnverify.methods.sets.worst.rough_estimate", None)
    assert verified(drifting(threshold=1e-3), "auto").verdict == "holds"


@pytest.mark.parametrize("reach", [0, 0.01], ids=["no noise", "bounded noise"])
def test_a_needle_that_no_sample_hits_gets_a_witness(reach):
    problem = needle()
    if reach:
        moved = [*problem.next[:4], problem.next[4] + " + w"]
        problem = replace(problem, next=moved, random={"w": {"uniform": [-reach, reach]}})
    result = verified(problem, "witness")
    assert result.initial_bounds() == (1, 1)
    assert np.linalg.norm(result.worst_state[:4] - [0.21, 0.31, 0.41, 0.51]) < 0.01


def test_arriving_late_from_one_corner_is_a_failure():
    late = {"kind": "reach-avoid", "obstacles": [], "threshold": 1e-3}
    problem = drifting(goals=[box([[-100, 5.4]], axes=[0]).during(4, 4)], **late)
    assert 1e-3 < verified(problem, "sets").initial_bounds().lower <= norm.sf(2)


def test_a_grid_around_one_start_shows_what_sets_cannot(tmp_path):
    """Two uniform draws sum to over 0.1 with the chance 1/8. The rest is far too wide to grid."""
    problem = nv.Problem(
        next=["x0 + w"],
        random={"w": {"uniform": [-0.1, 0.1]}},
        controller=idle(1, 1),
        obstacles=[box([[0.1, 1]])],
        initial=box([[-1e4, 0]]),
        horizon=2,
        threshold=0.1,
    )
    assert verified(problem, "sets").verdict == "undecided"
    result = verified(problem, "witness")
    assert 0.1 < result.initial_bounds().lower <= 1 / 8
    result.save(tmp_path)
    assert nv.audit(tmp_path).verdict == "fails"
