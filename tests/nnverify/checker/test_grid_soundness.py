"""The coupled bounds against closed forms, quadrature and simulation."""

import json
from dataclasses import replace

import numpy as np
import pytest
from scipy.special import ndtr
from scipy.stats import binom, norm

import nnverify as nv
from nnverify.checker.grid import backup, envelopes, lattice, sweep
from tests.support.closed_loops import (
    assert_agrees_with_simulation,
    free_states,
    random_closed_loop,
    random_controller,
)
from tests.support.problems import random_walk


def brackets(result, states, truth, steps=None):
    lower, upper = result.lower(states, steps), result.upper(states, steps)
    return bool(np.all((lower <= truth * (1 + 1e-12)) & (truth * (1 - 1e-12) <= upper)))


def line(low, high, count=2001):
    return np.linspace(low, high, count)[:, None]


def mass(low, high, mean, std):
    side = np.where(mean > (low + high) / 2, 1, -1)
    return np.abs(ndtr(side * (high - mean) / std) - ndtr(side * (low - mean) / std))


@pytest.mark.parametrize("seed", range(28))
def test_random_problems_agree_with_simulation(seed):
    problem = random_closed_loop(seed)
    result = nv.verify(problem, cells=[150, 50, 14, 7][seed % 4], workers=1)
    assert_agrees_with_simulation(result, free_states(problem, 16), runs=1_500)


@pytest.mark.parametrize("seed", [0, 1, 2, 4, 5, 9, 13, 17, 21, 25])
def test_refined_grids_agree_with_simulation(seed):
    problem = random_closed_loop(seed)
    result = nv.verify(problem, memory_limit=0.015, workers=1)
    assert_agrees_with_simulation(result, free_states(problem, 16, seed=1), runs=1_500)


@pytest.mark.parametrize("seed", [0, 1, 4, 5, 8, 9, 12, 13, 16, 17, 20, 21, 24, 25])
def test_coarse_grids_never_contradict_a_fine_one(seed):
    # The fine bounds pin down the truth far better than simulation can, in the tails above all.
    problem = random_closed_loop(seed)
    states = free_states(problem, 5_000)
    lower, upper = nv.verify(problem, cells=[1500, 130][seed % 4], workers=1).interval(states)
    for cells in (3, 17, 40):
        low, high = nv.verify(problem, cells=cells, workers=1).interval(states)
        assert np.all((low <= upper) & (lower <= high))


@pytest.mark.parametrize(("n", "cells"), [(1, 7), (1, 300), (2, 9), (2, 70), (3, 20), (4, 9)])
@pytest.mark.parametrize("std", [1e-4, 0.03, 0.4, 30.0])
def test_one_step_against_its_closed_form(n, cells, std):
    random = np.random.default_rng(n + cells)
    stds = std * random.uniform(0.5, 2, n)
    problem = random_walk(
        n,
        controller=random_controller(random, n, n),
        noise=nv.Noise(std=stds),
        obstacles=[nv.Shape.box([[0.3, 1.4]] * n)],
        horizon=1,
    )
    states = free_states(problem, 20_000)
    means = problem.mean(states)
    escapes = ndtr((-4 - means) / stds) + ndtr((means - 4) / stds)
    with np.errstate(divide="ignore"):
        truth = -np.expm1(np.log1p(-escapes).sum(axis=1)) + mass(0.3, 1.4, means, stds).prod(axis=1)
    assert brackets(nv.verify(problem, cells=cells, workers=1), states, truth)


@pytest.mark.parametrize("kind", ["safety", "reach-avoid"])
@pytest.mark.parametrize("stds", [[0.3] * 6, [0.1, 0.9, 0.2, 0.6], [0.2] * 9 + [0.5] * 19])
def test_every_horizon_against_quadrature(kind, stds):
    problem = random_walk(
        1,
        A=[[0.9]],
        controller=random_controller(np.random.default_rng(3), 1, 1),
        noise=[nv.Noise(std=std) for std in stds],
        obstacles=[nv.Shape.box([[2, 2.5]])],
        goals=[nv.Shape.box([[-2, -1.5]])],
        horizon=len(stds),
        kind=kind,
    )
    nodes, weights = np.polynomial.legendre.leggauss(6)
    points = (np.arange(-3.95, 4, 0.1)[:, None] + 0.05 * nodes).reshape(-1, 1)
    unsafe, goal, means = problem.is_unsafe(points), problem.is_goal(points), problem.mean(points)
    kernels = {s: norm.pdf(points.T, means, s) * np.tile(0.05 * weights, 80) for s in set(stds)}
    result = nv.verify(problem, cells=400, workers=1)
    for steps in range(1, len(stds) + 1):
        truth = np.where(unsafe, 1.0, np.where(goal, 0.0, kind == "reach-avoid"))
        for std in reversed(stds[:steps]):
            onward = kernels[std] @ truth + 1 - mass(-4, 4, means[:, 0], std)
            truth = np.where(unsafe, 1.0, np.where(goal, 0.0, onward))
        lower, upper = result.lower(points, steps), result.upper(points, steps)
        assert np.all((lower <= truth + 1e-6) & (truth - 1e-6 <= upper))
    assert np.mean(upper - lower) < 0.01


@pytest.mark.parametrize("distance", [2.0, 5.0, 8.0, 11.5])
def test_rare_events_are_bracketed_closely(distance):
    # Every step starts afresh from 0, so the steps fail independently.
    domain = nv.Shape.box([[-distance, distance]] * 2)
    result = nv.verify(random_walk(A=np.zeros((2, 2)), domain=domain, horizon=5), workers=1)
    states = np.array([[0.0, 0.0], [distance, -distance], [0.3, 1.0]])
    for steps in (1, 5):
        truth = -np.expm1(2 * steps * np.log1p(-2 * ndtr(-distance)))
        assert brackets(result, states, truth, steps)
        assert np.all(result.upper(states, steps) < 1.1 * result.lower(states, steps))


def test_the_horizon_is_exact():
    # From 0.5 the states are 1.5, 2.5, 3.5, and then 4.5, which is outside.
    problem = random_walk(1, c=[1], noise=nv.Noise(std=0.01), horizon=5)
    result = nv.verify(problem, workers=1)
    assert result.upper([[0.5]], 3)[0] < 1e-6
    assert result.lower([[0.5]], 4)[0] > 1 - 1e-4


@pytest.mark.parametrize("cells", [None, 8, 32])
def test_without_noise_a_state_that_lands_on_a_wall_is_judged_exactly(cells):
    problem = random_walk(
        c=[1, 0],
        noise=nv.Noise(std=0),
        obstacles=[nv.Shape.box([[1, 1], [0, 4]]), nv.Shape.polygon([[2, -2], [3, -3], [1, -3]])],
        goals=[nv.Shape.box([[-1, -1], [-4, -3]])],
    )
    result = nv.verify(problem, cells=cells, memory_limit=0.02, workers=1)
    states = np.mgrid[-4:4.1:0.5, -4:4.1:0.5].reshape(2, -1).T
    assert_agrees_with_simulation(result, states, runs=1)


def test_states_on_grid_lines_and_walls_get_the_free_side_s_bounds():
    problem = random_walk(domain=nv.Shape.polygon([[0, 0], [4, 0], [4, 4], [8, 4], [8, 8], [0, 8]]))
    result = nv.verify(problem, cells=64, workers=1)
    states = np.array([[4, 0], [4, 2], [4, 4], [8, 4], [6, 4], [8, 8], [0, 0], [2, 2]], dtype=float)
    assert_agrees_with_simulation(result, states, runs=4_000)
    assert np.all(result.upper(states) - result.lower(states) < 0.03)


def test_a_long_horizon_stays_tight():
    problem = random_walk(1, A=[[0.5]], noise=nv.Noise(std=0.9), horizon=400)
    result = nv.verify(problem, cells=200, workers=1)
    assert_agrees_with_simulation(result, np.array([[0.0]]), runs=4_000)
    assert result.upper([[0.0]])[0] < 1.2 * result.lower([[0.0]])[0]


@pytest.mark.parametrize("name", ["maze-32", "maze-192", "corridor", "courtyard", "cart"])
def test_cases_are_certified_and_uncontradicted(cases, name):
    assert certified_share(cases / f"{name}.toml") >= (0.99 if "maze" in name else 0.98)


def test_the_drone_is_uncontradicted(cases):
    assert certified_share(cases / "hover-4d.toml", cells=16) > 0.3


@pytest.mark.parametrize("name", ["ground-robot", "ground-robot-faulty", "double-integrator"])
def test_shared_problems_are_uncontradicted(shared, name):
    assert certified_share(shared / "problems" / f"{name}.toml", memory_limit=0.04) > 0.65


def certified_share(path, **settings):
    problem = nv.load_problem(path)
    result = nv.verify(problem, **settings)
    reference = json.loads(path.with_suffix(".reference.json").read_text())
    runs, states, failed = (reference["simulated"][key] for key in ("runs", "states", "failures"))
    assert binom.sf(np.array(failed) - 1, runs, result.upper(states)).min() > 1e-6
    assert binom.cdf(failed, runs, result.lower(states)).min() > 1e-6
    uniform = reference["uniform"]
    certified = np.sum(result.upper(uniform["states"]) <= problem.threshold)
    return certified / np.sum(np.array(uniform["probability"]) <= problem.threshold)


# Each check below passes, and fails once the margin that it guards is taken out.


def holds_between_nodes():
    # The chance to hit a thin obstacle peaks between two nodes.
    domain, obstacle = nv.Shape.box([[-8, 8]]), nv.Shape.box([[0.125, 0.25]])
    problem = random_walk(1, domain=domain, obstacles=[obstacle], horizon=1)
    states = line(-2, 0.12)
    truth = mass(0.125, 0.25, states[:, 0], 1) + 1 - mass(-8, 8, states[:, 0], 1)
    return brackets(nv.verify(problem, cells=128, workers=1), states, truth)


def holds_in_a_valley():
    problem = random_walk(1, A=[[1e-3]], domain=nv.Shape.box([[-8, 8]]), c=[0.25], horizon=1)
    states = line(-8, 8)
    means = problem.mean(states)[:, 0]
    result = nv.verify(problem, cells=200, workers=1)
    return brackets(result, states, ndtr(means - 8) + ndtr(-8 - means))


def holds_beyond_the_band():
    domain, obstacle = nv.Shape.box([[-40, 40]]), nv.Shape.box([[17, 18]])
    problem = random_walk(1, A=[[0]], domain=domain, obstacles=[obstacle], horizon=1)
    return brackets(nv.verify(problem, cells=80, workers=1), [[0.0]], ndtr(-17) - ndtr(-18))


def holds_beyond_the_reach_of_tiny_noise():
    problem = random_walk(noise=nv.Noise(std=1e-2), domain=nv.Shape.box([[0, 5]] * 2), horizon=1)
    states = np.column_stack([line(0, 0.3), np.full(2001, 2.5)])
    return brackets(nv.verify(problem, cells=90, workers=1), states, ndtr(-states[:, 0] / 1e-2))


def holds_with_cut_cells():
    problem = random_walk(1, obstacles=[nv.Shape.box([[1.05, 1.45]])], horizon=1)
    states = line(-4, 1)
    truth = 1 - mass(-4, 4, states[:, 0], 1) + mass(1.05, 1.45, states[:, 0], 1)
    reach = replace(problem, obstacles=(), goals=problem.obstacles, kind="reach-avoid")
    missed = 1 - mass(1.05, 1.45, states[:, 0], 1)
    return brackets(nv.verify(problem, cells=16, workers=1), states, truth) and brackets(
        nv.verify(reach, cells=16, workers=1), states, missed
    )


def without_sag(logs, shape, squared_spacings, *rest, kernel=envelopes.lower_envelope):
    kernel(logs, shape, 0 * squared_spacings, *rest)


def without_cut_cells(ones, zeros, roles=sweep._roles):
    return roles(ones & False, zeros)


@pytest.mark.parametrize(
    ("check", "owner", "margin", "removed"),
    [
        (holds_between_nodes, envelopes, "interpolation_term", lambda axes: 0.0),
        (holds_in_a_valley, envelopes, "lower_envelope", without_sag),
        (holds_beyond_the_band, backup, "FLOOR", 1e-300),
        (holds_beyond_the_reach_of_tiny_noise, lattice.Lattice, "tail", 0.0),
        (holds_with_cut_cells, sweep, "_roles", without_cut_cells),
    ],
    ids=["interpolation", "sag", "band", "tail", "cut cells"],
)
def test_each_margin_is_needed_and_enough(monkeypatch, check, owner, margin, removed):
    monkeypatch.setattr(lattice, "_FINEST", 0.5)  # so that no other margin hides its loss
    assert check()
    monkeypatch.setattr(owner, margin, removed)
    assert not check()
