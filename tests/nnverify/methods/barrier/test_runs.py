"""The barrier as a method: its verdicts, its ways to stop, and its saved results."""

import dataclasses
import math

import numpy as np
import pytest

import nnverify as nv
from nnverify.checker.barrier import inequality
from nnverify.checker.barrier.inequality import Subdivision
from nnverify.methods.barrier import cover, invariant, search
from nnverify.methods.job import Job, Settings
from nnverify.parallel import Workers
from nnverify.scheduler import improve
from smc_engine.outcome import OutOfTime
from tests.support.known_loops import known_loop

box = nv.Shape.box


def job_for(problem, **means):
    return Job(problem, Settings(problem.horizon, "barrier", until="verdict"), **means)


def decided(problem, resume=None, **means):
    return list(improve(job_for(problem, **means), resume))[-1]


def passing(**changes):
    """A car that drives along x, and is pushed to the nearer lane, y = -1 or y = 1."""
    arguments = {
        "states": ["x", "y"],
        "controls": ["u"],
        "next": ["x + 0.25", "0.5 * y + 0.5 * u"],
        "controller": nv.Network([[[0.0, 5.0]]], [[0.0]]),
        "limits": [[-1, 1]],
        "noise": nv.Noise(std=0.02),
        "obstacles": [nv.Shape.where("hypot(x - 1.5, y) <= 0.4")],
        "initial": [box([[0, 0.1], [0.4, 0.6]]), box([[0, 0.1], [-0.6, -0.4]])],
        "horizon": 10,
        "threshold": 1e-6,
    }
    return nv.Problem(**arguments | changes)


def test_runs_may_pass_an_obstacle_on_both_sides():
    result = decided(passing())
    assert result.verdict == "holds"
    # From the middle the car does hit the obstacle now and then.
    assert result.upper([[0.9, 0.0]])[0] == 1


@pytest.mark.parametrize("horizon", [14, math.inf])
def test_reach_avoid_holds_once_the_goal_is_reached(horizon):
    result = decided(
        passing(goals=[box([[2.2, 2.9]], axes=[0])], kind="reach-avoid", horizon=horizon)
    )
    assert result.verdict == "holds"
    assert result.initial_bounds(8).upper == 1  # most runs take nine steps


def test_a_time_window_counts_only_its_steps():
    wall = box([[1.0, 9]], axes=[0])
    assert decided(passing(obstacles=[wall.during(0, 2)])).verdict == "holds"
    assert decided(passing(obstacles=[wall.during(0, 5)])).initial_bounds().upper == 1


@pytest.mark.parametrize(
    ("changes", "reason"),
    [
        ({"initial": None, "domain": box([[-9, 9]] * 2)}, "needs an initial set"),
        ({"horizon": math.inf}, "without a goal"),
        ({"obstacles": [box([[1, 2]], axes=[0])]}, "fail too often"),
        ({"goals": [box([[-9, -8]] * 2)], "kind": "reach-avoid"}, "reach no goal"),
    ],
)
def test_where_it_cannot_help_it_says_so(changes, reason):
    result = decided(passing(**changes))
    assert (result.bounds, result.finished) == ((), True)
    assert reason in result.stopped
    assert result.advice


def test_a_stopped_run_saves_reopens_and_resumes(tmp_path, monkeypatch):
    monkeypatch.setattr(search, "_A_SECOND", 0)
    problem, states, truth = known_loop(1)
    whole, job = decided(problem), job_for(problem)

    def stop_after_some_chains(text, done, total):
        if total and done > 0.5:
            raise OutOfTime

    job.progress = stop_after_some_chains
    stopped = list(improve(job))[-1]
    assert (stopped.finished, stopped.verdict) == (False, "undecided")
    stopped.save(tmp_path)
    resumed = decided(problem, resume=nv.load_result(tmp_path))
    assert 0 < resumed.cells < whole.cells
    resumed.save(tmp_path)
    reopened = nv.load_result(tmp_path)
    assert reopened.verdict == "holds"
    assert (reopened.upper(states) == resumed.upper(states)).all()
    assert (truth(problem.horizon) <= reopened.upper(states)).all()


def test_a_resumed_run_does_not_check_its_barriers_again(tmp_path, monkeypatch):
    first = next(result for result in improve(job_for(passing())) if result.certificates)
    assert first.verdict == "undecided"  # of the two initial boxes, one has its barrier
    first.save(tmp_path)
    monkeypatch.setattr(Subdivision, "follow", lambda *_: pytest.fail("a proof was gone over"))
    resumed = decided(passing(), resume=nv.load_result(tmp_path))
    assert resumed.verdict == "holds"
    assert len(resumed.certificates[0].barriers) == 2


def test_a_time_limit_lifts_the_limit_on_work(monkeypatch):
    monkeypatch.setattr(search, "_MOST_WORK", (1e7,))
    assert "limit on work" in decided(passing()).stopped
    assert nv.verify(passing(), "barrier", until="verdict", time_limit=1e4).verdict == "holds"


def test_the_workers_do_not_change_the_bound(monkeypatch):
    monkeypatch.setattr(inequality, "_A_SHARE", 1e5)
    problem = dataclasses.replace(passing(), horizon=3, obstacles=[box([[1.2, 9]], axes=[1])])
    alone = decided(problem).initial_bounds()
    assert alone.upper < 1e-6
    with Workers(2) as threads:
        assert decided(problem, workers=threads).initial_bounds() == alone
    distributed = pytest.importorskip("dask.distributed")
    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "processes": False}
    with (
        distributed.Client(n_workers=1, protocol="tcp", **local) as client,
        Workers(client) as cluster,
    ):
        assert decided(problem, workers=cluster).initial_bounds() == alone


def test_the_bound_on_a_box_is_above_that_at_its_states():
    result, rng = decided(passing()), np.random.default_rng(0)
    for _ in range(20):
        ends = np.sort(rng.uniform([0, -0.7], [0.15, 0.7], (2, 2)), axis=0).T
        states = rng.uniform(*ends.T, (200, 2))
        assert result.bounds[0].peak(ends, 10)[0] >= result.upper(states).max()


def regulated(**changes):
    arguments = {
        "states": ["x", "y"],
        "controls": ["u"],
        "next": ["0.6 * x + 0.1 * sin(u)", "0.6 * y"],
        "controller": nv.Network([[[-1.0, 0.0]]], [[0.0]]),
        "noise": nv.Noise(std=0.05),
        "obstacles": [box([[0.3, 9]], axes=[0])],
        "initial": box([[-0.1, 0.1]] * 2),
        "horizon": 6,
        "threshold": 0.01,
    }
    return nv.Problem(**arguments | changes)


@pytest.mark.parametrize("phase", ["forecast", "prove"])
def test_an_invariant_that_takes_all_the_work_leaves_the_tube_its_chance(phase, monkeypatch):
    def endless(self, *_):
        tried.append(self)
        while True:
            self.risks.reference.budget.charge(1e8)

    tried = []
    monkeypatch.setattr(search, "_FIRST_LOOK", 0)
    monkeypatch.setattr(invariant.InvariantCover, phase, endless)
    assert decided(regulated()).verdict == "holds"
    assert len(tried) == 1


def test_a_step_that_is_huge_in_a_corner_of_the_invariant_is_no_crash(monkeypatch):
    monkeypatch.setattr(search, "_FIRST_LOOK", 0)
    huge = ["0.6 * x + 0.1 * sin(u) + exp(3000 * (x + y - 0.95))", "0.6 * y"]
    monkeypatch.setattr(cover.TubeCover, "needs_chains", True)
    wide = {"obstacles": [box([[0.6, 9]], axes=[0])], "initial": box([[-0.3, 0.3]] * 2)}
    assert decided(regulated(next=huge, **wide)).verdict == "holds"
