"""Followed sets hold every run, and no certificate gets a false bound out of them."""

import math
from dataclasses import replace

import numpy as np
import pytest
from scipy.stats import chi2, norm

import nnverify as nv
from nnverify.certificates.sets import Manner, SetsCertificate
from nnverify.checker import Checker
from nnverify.checker.sets.follower import Prover, ball_tail
from nnverify.checker.sets.kernel import LOWER, SET_STEPS, STEPS
from tests.support.damaged_grids import SEEDS, damaged
from tests.support.formulas import mixed_network
from tests.support.known_loops import QUADRATURE_ERROR, known_loop
from tests.support.problems import idle, random_walk
from tests.support.random_loops import false_bounds, random_case
from tests.support.stable_loops import random_manner, stable_loop

box = nv.Shape.box


def hulls_of(problem, manner, start):
    """Return the box around the sets of each step that was reached, from step 1."""
    hulls = np.tile([np.inf, -np.inf], (manner.steps + 1, problem.dimension, 1))
    outcome = Prover(problem, problem.horizon, manner).follow(start[None], hulls=hulls)[0]
    return hulls[1 : 1 + int(outcome[STEPS])]


def holds(hull, states):
    return ((hull[:, 0] - 1e-9 <= states) & (states <= hull[:, 1] + 1e-9)).all()


@pytest.mark.parametrize("seed", SEEDS)
def test_the_sets_hold_runs_with_extreme_draws_and_a_fault_that_samples_miss(seed):
    rng, loop = np.random.default_rng(seed), stable_loop(seed, noise=0.003 * (seed % 5 < 2))
    problem, n = loop.problem, loop.problem.dimension
    manner = replace(random_manner(problem, rng), boxes_draws=True)
    states = np.clip(rng.uniform(-0.3, 0.3, (400, n)), -0.1, 0.1)
    states[:20] = states[:20] if loop.fault is None else loop.fault
    hulls, habits = hulls_of(problem, manner, problem.initial.bounds), rng.random((400, 1))
    assert len(hulls) > 3
    for hull in hulls:
        noise = np.sqrt(problem.covariance().diagonal()) * rng.normal(size=states.shape)
        states = loop.step(states, np.where(rng.random((400, 1)) < habits, 0.1, -0.1)) + noise
        assert holds(hull, states)


@pytest.mark.parametrize("seed", SEEDS)
def test_no_manner_gives_a_false_bound_on_a_loop_with_every_kind_of_node_and_shape(seed):
    case, rng = random_case(seed), np.random.default_rng(seed)
    problem, manner = case.problem, random_manner(case.problem, rng)
    starts = [region.bounds for region in problem.initial_sets]
    tree = np.array([0, -1, problem.dimension - 1, -1, -1]), np.zeros(5, int), (manner,)
    result = Checker(problem, problem.horizon).result(SetsCertificate(s, *tree) for s in starts)
    assert len(result.bounds) == len(starts)
    assert not list(false_bounds(case, result, seed, runs=400))


def drift(wall, horizon=1, **more):
    """x' = x + 1 + w on a line, with a wall."""
    given = {"c": [1.0], "noise": nv.Noise(std=0.5), "domain": box([[-math.inf, wall]])}
    return random_walk(1, **given | more, horizon=horizon, initial=box([[-1, 0]]))


def bounds_of(problem, start, **choices):
    plain = {"steps": problem.horizon, "weights": np.ones(problem.dimension), "generators": 12}
    manner = Manner(**plain | {"radius": 12.0, "refutes": True} | choices)
    result = Checker(problem, problem.horizon).result(
        [SetsCertificate.whole(np.array(start, float), manner)]
    )
    return np.ravel(result.interval([np.mean(start, axis=1)])) if result.bounds else None


@pytest.mark.parametrize("wall", [0.5, 1.2, 3.0, 5.0])
def test_one_gaussian_step_is_bounded_by_its_tail_from_the_nearest_and_the_farthest_start(wall):
    lower, upper = bounds_of(drift(wall), [[-1, 0]])
    assert norm.sf(wall, 0, 0.5) * (1 - 1e-6) <= lower <= norm.sf(wall, 0, 0.5)
    assert norm.sf(wall, 1, 0.5) <= upper <= norm.sf(wall, 1, 0.5) * (1 + 1e-6)


def test_the_bounds_of_a_linear_loop_are_the_sum_and_the_greatest_of_its_tails():
    turn = 0.9 * np.array([[0.8, -0.6], [0.6, 0.8]])
    noise = np.array([[0.02, 0.01], [0.01, 0.03]])
    shapes = {"domain": nv.Shape.halfspaces([[1, 2]], [4]), "initial": box([[1, 1], [0, 0]])}
    problem = random_walk(2, A=turn, noise=nv.Noise(covariance=noise), horizon=150, **shapes)
    mean, covariance, tails, row = np.array([1.0, 0]), 0 * noise, [], np.array([1, 2])
    for _ in range(150):
        mean, covariance = turn @ mean, turn @ covariance @ turn.T + noise
        tails.append(norm.sf(4, row @ mean, math.sqrt(row @ covariance @ row)))
    lower, upper = bounds_of(problem, [[1, 1], [0, 0]])
    assert 0.9 * max(tails) <= lower <= max(tails)
    assert sum(tails) <= upper <= 1.1 * sum(tails)


def test_a_small_ball_pays_for_all_that_leaves_it():
    """The sets miss the wall, which lies 4 deviations away, so only the tails are left."""
    lower, upper = bounds_of(drift(3.0), [[0, 0]], radius=3.0)
    assert lower == 0
    assert 2 * chi2.sf(9, 1) <= upper <= 2.01 * chi2.sf(9, 1)
    for freedom in (1, 4, 12):
        assert ball_tail(6, freedom, False) > ball_tail(6, freedom, True) >= chi2.sf(36, freedom)


def test_a_goal_on_the_way_and_a_law_that_is_not_normal_each_spoil_a_lower_bound():
    problem = drift(1.5, horizon=4)
    assert bounds_of(problem, [[0, 0]])[0] > 0.99
    assert bounds_of(replace(problem, goals=[box([[0, 1.5]])]), [[0, 0]])[0] <= 0.19
    coin = {"w": {"values": [-0.5, 0.5], "probabilities": [0.5, 0.5]}}
    given = {"next": ["x0 + w"], "random": coin, "controller": idle(1, 1), "initial": box([[0, 0]])}
    never = nv.Problem(**given, domain=box([[-9, 0.6]]), horizon=1, threshold=0.1)
    assert bounds_of(never, [[0, 0]], boxes_draws=False)[0] == 0


def test_a_slanted_set_passes_the_corner_of_a_box_that_no_face_separates_from_it():
    given = {
        "A": [[1, 0], [-1, 0]],
        "noise": None,
        "domain": None,
        "initial": box([[-1, 1], [0, 0]]),
    }
    for corner, upper in ((0.01, 0), (-0.01, 1)):
        problem = random_walk(
            2, **given, obstacles=[box([[corner, 2], [corner, 2]]).during(1, 1)], horizon=1
        )
        assert bounds_of(problem, [[-1, 1], [0, 0]])[1] == upper


@pytest.mark.parametrize(
    ("formula", "ends"),
    [
        ("clip(3 * x0, -1, 1)", [0, 0]),  # on the wall is inside
        ("clip(1.5 * x0, -1, 1.0000001)", [0, 1]),
        ("sqrt(x0 - 0.6)", [0, 1]),
        ("sqrt(x0 - 2)", [1, 1]),
        ("where(x0 >= 0.999999, 2, 0)", [0, 1]),
        ("where(x0 >= 0.7, 2, -2)", [1, 1]),
        ("where(x0 >= 0.7, x0 - 1.65, x0 + 0.25)", [0, 0]),  # only if each branch cuts the set
    ],
)
def test_walls_undefined_steps_and_branches(formula, ends):
    given = {"controller": idle(1, 1), "domain": box([[-1, 1]]), "initial": box([[0.5, 1]])}
    problem = nv.Problem(next=[formula], **given, horizon=1, threshold=0.1)
    assert bounds_of(problem, [[0.5, 1]], most_sets=4).tolist() == ends


@pytest.mark.parametrize(
    "choices",
    [
        {"radius": 0.0},
        {"radius": math.nan},
        {"radius": 1e9},
        {"steps": 0},
        {"generators": 1},
        {"generators": 10**9},
        {"most_sets": 0},
        {"weights": np.ones(3)},
        {"tiles": 64},
        {"tiles": 64, "precision": np.ones(1), "origin": np.ones(1), "basis": np.zeros((1, 1))},
    ],
    ids=str,
)
def test_a_manner_that_cannot_be_followed_is_rejected(choices):
    assert bounds_of(drift(3.0), [[0, 0]], **choices) is None


def test_a_certificate_says_nothing_beyond_its_steps_its_box_and_its_leaves():
    problem = drift(30.0, horizon=3)
    assert bounds_of(problem, [[-1, 0]])[1] < 1e-20
    assert bounds_of(problem, [[-1, 0]], steps=2)[1] == 1
    whole = SetsCertificate.whole(problem.initial.bounds, Manner(3, np.ones(1), 9, 12.0))
    for changes, verdict in [
        ({}, "holds"),
        ({"box": np.array([[-1, -1e-15]])}, "undecided"),
        ({"box": np.array([[0.0, -1]])}, "undecided"),
        ({"axes": np.array([0, -1, -1]), "choices": np.array([0, 0, 0])}, "holds"),
        ({"axes": np.array([0, -1, -1]), "choices": np.array([0, 0, -1])}, "undecided"),
        ({"axes": np.array([0, -1]), "choices": np.array([0, 0])}, "undecided"),
        ({"axes": np.array([0, 0, -1]), "choices": np.array([0, 0, 0])}, "undecided"),
    ]:
        assert Checker(problem, 3).result([replace(whole, **changes)]).verdict == verdict


@pytest.mark.parametrize("seed", SEEDS)
def test_no_damaged_or_foreign_certificate_gives_a_false_bound(seed):
    (problem, states, truth), rng = known_loop(seed), np.random.default_rng(seed)
    start = np.column_stack([states.min(axis=0), states.max(axis=0)])
    own = SetsCertificate.whole(
        start, replace(random_manner(problem, rng), radius=rng.uniform(2, 7))
    )
    point = SetsCertificate.whole(states[0][:, None].repeat(2, axis=1), own.manners[0])
    other = known_loop(seed + 4)[0]
    foreign = SetsCertificate.whole(other.initial_sets[0].bounds, random_manner(other, rng))
    exact = np.where(problem.property.is_unsafe(states, 0), 1.0, truth(problem.horizon))
    for certificate in (own, point, foreign, *(damaged(c, rng) for c in (own, point) * 3)):
        lower, upper = Checker(problem, problem.horizon).result([certificate]).interval(states)
        assert (upper >= exact * (1 - QUADRATURE_ERROR)).all()
        assert (
            problem.horizon == math.inf or (lower <= exact * (1 + QUADRATURE_ERROR) + 1e-12).all()
        )


@pytest.mark.parametrize(
    "formula", ["where(w - 3 <= 0, 10, w - 3)", "where(w - 3 >= 0, w - 3, 10)"]
)
def test_a_rare_branch_that_ends_in_a_goal_does_not_stand_for_the_others(formula):
    """Its form mostly lies in the obstacle, but only for draws that take the other branch."""
    shapes = {
        "goals": [box([[0, 9]])],
        "obstacles": [box([[-50, 0.1]])],
        "initial": box([[20, 20]]),
    }
    given = {"next": [formula], "random": {"w": {"normal": [0, 1]}}, "controller": idle(1, 1)}
    problem = nv.Problem(**given, **shapes, horizon=1, threshold=0.1)
    lower, upper = bounds_of(problem, [[20, 20]], radius=7.0, most_sets=4)
    assert lower <= norm.sf(3) - norm.sf(3.1) <= upper


def test_a_failure_that_is_all_but_sure_is_not_called_sure():
    assert 0.999 < bounds_of(drift(0.0, c=[20.0]), [[0, 0]])[0] < 1


def test_a_polygon_keeps_a_corner_that_its_rounded_edge_would_cut_off():
    corner, triangle = [[0.1, 0.1], [0.2, 0.2]], nv.Shape.polygon([[0.1, 0.2], [0.2, 0.1], [1, 1]])
    given = {"next": ["x0", "x1"], "controller": idle(2, 1), "obstacles": [triangle.during(1, 1)]}
    problem = nv.Problem(**given, initial=box(corner), horizon=1, threshold=0.1)
    assert bounds_of(problem, corner)[1] == 1


@pytest.mark.parametrize("kind", ["i8", "f4", ">f8"])
def test_a_box_counts_by_its_values_however_they_are_stored(kind):
    certificate = SetsCertificate.whole(np.array([[2, 2]], kind), Manner(1, np.ones(1), 9, 12.0))
    assert Checker(drift(3.0), 1).result([certificate]).interval([[2]])[1] == pytest.approx(0.5)


def test_no_step_is_followed_beyond_the_last_whose_noise_is_given():
    problem = drift(30.0, horizon=2, noise=[nv.Noise(std=0.1), nv.Noise(std=0.2)])
    certificate = SetsCertificate.whole(np.zeros((1, 2)), Manner(3, np.ones(1), 9, 12.0))
    assert Checker(problem, 2).bounds(certificate) is not None
    assert Checker(problem, 3).bounds(certificate) is None


def test_a_neuron_whose_range_is_too_wide_for_a_float_is_not_taken_for_dead():
    network, start = nv.Network([[[1e300]], [[1e-308]]], [[0], [0]]), [[-1e8, 1e8]]
    given = {"next": ["u0"], "obstacles": [box([[0.5, 2]]).during(1, 1)], "initial": box(start)}
    problem = nv.Problem(**given, controller=network, horizon=1, threshold=0.1)
    assert bounds_of(problem, start)[1] == 1
    assert problem.system.graph.enclose(*np.array(start).T[:, :, None]).highs[0, 0] >= 1


@pytest.mark.parametrize("seed", SEEDS[: len(SEEDS) // 3])
def test_the_sets_hold_the_runs_of_a_robot_whose_lidar_readings_jump(seed):
    rng, wall = np.random.default_rng(seed), nv.Shape.polygon([[1, -1], [2, 0.3], [1.2, 1]])
    start = rng.uniform([-1, -1.2], [0.5, 1.2])[:, None] + np.array([-0.15, 0.15])
    problem = random_walk(
        2,
        B=0.05 * np.eye(2),
        sensor=nv.Lidar(angles_deg=[0, rng.uniform(20, 340)]),
        controller=mixed_network(rng, 4, 2),
        noise=nv.Noise(std=0.005) if seed % 2 else None,
        obstacles=[wall],
        initial=box(start),
        horizon=4,
    )
    manner, states = random_manner(problem, rng), rng.uniform(*start.T, (500, 2))
    hulls = hulls_of(problem, manner, start)
    assert len(hulls)
    for step, hull in enumerate(hulls, 1):
        states = problem.system.step(states, states[:, :0])
        states += 0.005 * (seed % 2) * rng.normal(size=states.shape)
        states = states[~problem.property.is_unsafe(states, step)]
        assert holds(hull, states)


def test_splitting_ends_although_no_half_stays_in_the_pool():
    given = {"next": ["5 + sin(1e12 * x0)"], "controller": idle(1, 1), "domain": box([[-2, 2]])}
    problem = nv.Problem(**given, initial=box([[0, 1]]), horizon=1, threshold=0.1)
    manner = Manner(1, np.ones(1), 9, tolerance=0.01, most_sets=4, refutes=True)
    outcome = Prover(problem, 1, manner).follow(problem.initial.bounds[None])[0]
    assert outcome[LOWER] == 1 and outcome[SET_STEPS] < 200


@pytest.mark.parametrize(("dtype", "width"), [(np.float32, 5e-9), (np.float16, 1e-5)])
def test_a_region_in_short_floats_is_proven_up_to_its_rim(dtype, width):
    """The network is 0 but for a sliver at the region's low end, where it rises to 1."""
    regions = np.array([[[0.1, 0.9]]], dtype)
    low = float(regions[0, 0, 0])
    spike = nv.Network([[[-1.0]], [[1 / width]]], [[low + width], [0.0]])
    start = [[low + width / 4, 0.5]]
    given = {"A": [[0]], "B": [[1]], "controller": spike, "noise": None, "initial": box(start)}
    problem = random_walk(1, **given, domain=box([[-9, 0.7]]), horizon=1)
    frame = {"origin": np.zeros(1), "basis": np.eye(1), "precision": np.zeros(1)}
    planes = {"planes": np.zeros((1, 1, 2)), "targets": np.zeros((1, 1)), "effort": 4}
    assert bounds_of(problem, start, regions=regions, **frame, **planes)[1] == 1
