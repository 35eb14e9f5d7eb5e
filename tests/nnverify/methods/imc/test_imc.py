from dataclasses import replace

import numpy as np
import pytest
from scipy.special import ndtr

import nnverify as nv
from benchmarks.reference import Reference
from nnverify.checker.imc.kernel import edges_of
from nnverify.checker.imc.rows import interval_rows
from nnverify.methods.imc import iteration, sizing
from nnverify.methods.job import Job, Settings
from nnverify.model.grid import Grid
from nnverify.scheduler import improve
from tests.support.clock import FakeClock
from tests.support.closed_loops import random_closed_loop
from tests.support.problems import random_walk
from tests.support.small_loops import (
    SMALL_LOOPS,
    assert_simulation_agrees,
    forgetful,
    loop,
)

STATES = np.random.default_rng(0).uniform(-4, 4, (300, 2))


def imc(problem, **settings):
    return nv.verify(problem, "imc", **{"workers": 1} | settings)


def test_the_intervals_are_the_ranges_of_the_true_masses():
    edges, std = (np.linspace(0, 5, 6), np.linspace(-2, 2, 9)), np.array([0.4, 0.7])
    images = np.array([[[1.2, 2.7], [-0.1, 0.3]], [[4.5, 5.5], [-3.0, -1.5]]])
    rows = interval_rows(Grid(np.eye(2), np.zeros(2), edges), images, std, 4.0)
    for row, image in enumerate(images):
        targets, least, most = edges_of(rows, np.array([5, 8]), row)
        first, second = (
            np.diff(ndtr((lines - np.linspace(*means, 121)[:, None]) / s))
            for lines, means, s in zip(edges, image, std, strict=True)
        )
        masses = np.einsum("ai,bj->abij", first, second).reshape(-1, 40)
        reached = masses[:, targets]
        assert (least[:-2] <= reached.min(axis=0)).all()
        assert (reached.max(axis=0) <= most[:-2]).all()
        assert least[:-2] == pytest.approx(reached.min(axis=0), rel=1e-3)
        assert most[:-2] == pytest.approx(reached.max(axis=0), rel=1e-3)
        assert least[-2] <= (1 - masses.sum(axis=1)).min()
        assert (1 - reached.sum(axis=1)).max() <= most[-2]
        assert (masses.sum(axis=1) - reached.sum(axis=1)).max() <= most[-1]


@pytest.mark.parametrize("name", SMALL_LOOPS)
def test_simulation_does_not_contradict_the_bounds(name):
    problem = SMALL_LOOPS[name]
    result = imc(problem, cells={1: 200, 2: 45, 3: 11}[problem.dimension])
    assert_simulation_agrees(result)
    states = np.random.default_rng(0).uniform(-4, 4, (300, problem.dimension))
    assert np.diff(result.interval(states), axis=0).mean() < 0.2


@pytest.mark.parametrize("seed", range(12))
def test_random_problems_agree_with_simulation(seed):
    problem = random_closed_loop(seed)
    assert_simulation_agrees(imc(problem, cells=[150, 30, 9, 5][problem.dimension - 1]))


@pytest.mark.parametrize("stds", [(1.0, 1.0, 1.0), (0.5, 1.0, 0.8), (0.27,)])
def test_each_horizon_closely_brackets_its_closed_form(stds):
    result = imc(forgetful(1.0, stds, threshold=1e-30), cells=8)
    steps = ndtr(-3 / np.array(stds)) + ndtr(-5 / np.array(stds))
    for k, truth in enumerate(-np.expm1(np.cumsum(np.log1p(-steps))), 1):
        (lower,), (upper,) = result.interval([[0.3]], k)
        assert 0.999 * truth <= lower <= truth <= upper <= 1.001 * truth


def test_an_obstacle_beyond_the_cut_off_still_counts():
    problem = forgetful(0.0, [0.25], obstacles=[nv.Shape.box([[2.5, 3]])])
    assert imc(problem, cells=64).upper([[0.0]])[0] >= ndtr(-10) - ndtr(-12)


def test_the_noise_of_the_first_step_comes_first():
    problem = random_walk(1, A=[[2]], noise=[nv.Noise(std=1), nv.Noise(std=0)], horizon=2)
    (lower,), (upper,) = imc(problem, cells=401).interval([[0.0]])
    assert 0.04 < lower <= 2 * ndtr(-2) <= upper < 0.05


def test_a_state_on_the_border_of_two_faces_gets_the_worse_reading():
    # The ray along x reads 1 above y = 0 and 3 below; the robot then moves up by 1.5 times that.
    room = nv.Shape.polygon([[-4, -4], [4, -4], [4, 0], [2, 0], [2, 4], [-4, 4]])
    controller = nv.Network([[[0, 0], [1.5, 0]]], [[0, 0]])
    changes = {"sensor": nv.Lidar(rays=1), "noise": nv.Noise(std=0.2), "horizon": 1}
    result = imc(random_walk(domain=room, controller=controller, **changes), cells=32)
    lower, upper = result.interval([[1.1, 0.1], [1.1, 0.0], [1.1, -1e-13]])
    assert upper[0] < 0.01
    assert (upper[1:] > 0.9).all()
    assert lower[1] < 0.01


def test_the_maze_meets_its_target(maze, cases):
    reference = Reference.of(maze, cases / "maze-32.toml")
    result = imc(maze, cells=60)
    reference.check(result)
    assert result.upper(reference.states).mean() <= 0.021


def test_two_workers_give_the_same_bounds():
    one, two = (imc(loop(), cells=60, workers=count).interval(STATES) for count in (1, 2))
    assert np.array_equal(one, two)


def test_the_default_grid_follows_the_shapes(monkeypatch):
    monkeypatch.setattr(sizing, "_DEFAULT_WORK", 1e6)
    fitting = imc(loop(obstacles=[nv.Shape.box([[1, 2]] * 2)]))
    assert fitting.finished
    assert fitting.cells in (24**2, 32**2)


def test_a_run_cut_short_keeps_its_horizons_and_resumes_to_the_same_bounds(monkeypatch):
    monkeypatch.setattr(iteration, "_SECONDS_BETWEEN_RESULTS", -1.0)
    problem = SMALL_LOOPS["slanted and overlapping"]
    whole = imc(problem, cells=20)
    job = Job(problem, Settings(3, "imc", cells=20, time_limit=1000.0))
    run = improve(job)
    next(run)
    FakeClock(monkeypatch).reading = job.deadline
    *_, cut = run
    assert not cut.finished
    assert np.array_equal(cut.interval(STATES, 1), whole.interval(STATES, 1))
    assert (cut.upper(STATES, 2) == 1).all()
    *_, resumed = improve(Job(problem, replace(job.settings, time_limit=None)), cut)
    assert np.array_equal(resumed.interval(STATES), whole.interval(STATES))


def test_a_domain_that_is_all_goal_has_no_rows():
    assert not imc(loop(goals=[nv.Shape.box([[-5, 5]] * 2)]), cells=4).upper(STATES).any()


def test_many_dimensions_get_a_coarse_grid(monkeypatch):
    monkeypatch.setattr(sizing, "_DEFAULT_WORK", 1e6)
    assert_simulation_agrees(imc(loop(8)), states=3)


@pytest.mark.parametrize(("dimension", "cells", "cause"), [(8, 50, "memory"), (4, 30, "hours")])
def test_a_grid_that_is_too_large_is_refused(dimension, cells, cause):
    with pytest.raises(nv.InputError, match=f"cells: .*{cause}"):
        imc(random_walk(dimension), cells=cells)


def test_the_bounds_depend_on_the_horizon_asked_and_not_on_the_problems_own():
    problem = random_walk(sensor=nv.Lidar(rays=4), noise=nv.Noise(std=0.3), threshold=1e-3)
    short, long = (
        nv.verify(replace(problem, horizon=own), "imc", horizon=2, cells=8, workers=1)
        for own in (2, 1_000)
    )
    assert short.bounds[0].grid.shape == long.bounds[0].grid.shape == (24, 24)
    assert short.upper([[0.5, 0.5]]) == long.upper([[0.5, 0.5]])
