"""The rules for sampled bounds: the balls, the count, the doubt, and what they reject."""

import math
from dataclasses import replace

import numpy as np
import pytest
from scipy.stats import norm

import nnverify as nv
from nnverify.checker.sampled import balls as balls_rule
from nnverify.checker.sampled.noise import enclosed_draws, followed_under
from nnverify.checker.sampled.samples import BLOCK, counted, stream_of
from nnverify.checker.sampled.tilt import pushed
from nnverify.checker.sets.kernel import LOWER, UPPER
from nnverify.model.laws import checked_law
from nnverify.model.simulation import advance, normals_a_step
from nnverify.parallel import Workers
from smc_engine.outcome import OutOfTime
from tests.support.damaged_grids import SEEDS, damaged, separable_loop
from tests.support.formulas import mixed_network
from tests.support.problems import random_walk
from tests.support.random_loops import random_case
from tests.support.sampled_loops import LAWS, balls, checker_for, drawn, manner_for, tilt, walk
from tests.support.stable_loops import random_manner

box = nv.Shape.box


def interval(problem, *certificates, **means):
    """Return None if one of them is rejected."""
    result = checker_for(problem, **means).result(certificates)
    return result.initial_bounds() if len(result.bounds) == len(certificates) else None


def fates(problem, states, normals):
    """Say which runs have failed, and which have not yet succeeded, by simulation."""
    failed, going = np.zeros(len(states), bool), np.ones(len(states), bool)
    for step in range(normals.shape[1]):
        states = states.copy()
        states[going] = advance(problem, states[going], normals[going, step], step)
        failed |= going & ~np.isfinite(states).all(axis=1)
        states[failed] = 0.0
        failed |= going & problem.property.is_unsafe(states, step + 1)
        going &= ~failed & ~problem.property.is_goal(states, step + 1)
    if normals.shape[1] == problem.horizon:
        failed, going = failed | (going & (problem.kind == "reach-avoid")), going & False
    return failed, failed | going


def check_balls(problem, manner, start, rng):
    """Try the rim of each ball that is called clear or sure to fail. Return how many were so."""
    shape, tries = (min(manner.steps, problem.horizon), normals_a_step(problem)), 200
    radius, normals = rng.choice([0.0, 0.3, 1.0, 2.5]), rng.normal(size=(12, *shape))
    boxes = np.tile(start, (len(normals), 1, 1))
    outcomes = followed_under(problem, problem.horizon, manner, radius, boxes, normals)
    is_clear, is_sure = (outcomes[:, UPPER] == 0), (outcomes[:, LOWER] == 1)
    moves = rng.normal(size=(len(normals) * tries, *shape)) ** rng.choice([1, 3, 7])
    moves *= radius / np.linalg.norm(moves, axis=(1, 2), keepdims=True)
    places = np.clip(rng.uniform(-1, 2, (len(moves), len(start))), 0, 1)
    states = np.clip(start[:, 0] + places * np.ptp(start, axis=1), *start.T)
    with np.errstate(all="ignore"):
        failed, may_fail = fates(problem, states, normals.repeat(tries, axis=0) + moves)
    assert not may_fail[is_clear.repeat(tries)].any()
    assert failed[is_sure.repeat(tries)].all()
    return int((is_clear | is_sure).sum())


def test_no_run_in_a_clear_ball_fails_on_loops_with_every_kind_of_node_and_shape():
    decided = 0
    for seed in SEEDS:
        problem, rng = random_case(seed).problem, np.random.default_rng(seed)
        manner = random_manner(problem, rng)
        decided += check_balls(problem, manner, problem.initial_sets[0].bounds, rng)
    assert decided > 3 * len(SEEDS)


def test_nor_does_one_of_a_robot_whose_lidar_readings_jump():
    decided, wall = 0, nv.Shape.polygon([[1, -1], [2, 0.3], [1.2, 1]])
    for seed in SEEDS[: len(SEEDS) // 4]:
        rng = np.random.default_rng(seed)
        start = rng.uniform([0.3, -1.2], [0.8, 1.2])[:, None] + np.array([-0.02, 0.02])
        given = {"B": 0.05 * np.eye(2), "noise": nv.Noise(std=0.1), "initial": box(start)}
        sensor, network = nv.Lidar(angles_deg=[0, rng.uniform(20, 340)]), mixed_network(rng, 4, 2)
        problem = random_walk(2, **given, sensor=sensor, controller=network, obstacles=[wall])
        decided += check_balls(problem, manner_for(problem, most_sets=16), start, rng)
    assert decided > len(SEEDS) // 2


@pytest.mark.parametrize("rank", [1, 2])
@pytest.mark.parametrize("varies", [False, True])
def test_a_ball_is_clear_just_if_it_misses_the_half_space_of_failure(rank, varies):
    """The noise may be singular and differ by step, and a normal draw shares its ball."""
    rng = np.random.default_rng(rank)
    noises = [nv.Noise(covariance=root @ root.T) for root in rng.normal(size=(3, 2, rank))]
    problem = nv.Problem(
        next=["0.8 * x0 - 0.5 * x1 + w", "0.4 * x0 + 0.9 * x1"],
        random={"w": {"normal": [0, 0.7]}},
        noise=noises if varies else noises[0],
        controller=nv.Network([np.zeros((1, 2))], [np.zeros(1)]),
        obstacles=[nv.Shape.halfspaces([[-1, -2]], [-6]).during(3, 3)],
        initial=box([[0, 0], [0, 0]]),
        horizon=3,
        threshold=0.1,
    )
    units, ends = np.eye(9).reshape(9, 3, 3), np.zeros((9, 2))
    for step in range(3):
        ends = advance(problem, ends, units[:, step], step)
    normals, gradient = rng.normal(size=(300, 3, 3)), ends @ [1, 2]
    distances = (6 - normals.reshape(-1, 9) @ gradient) / np.linalg.norm(gradient)
    outcomes = followed_under(problem, 3, manner_for(problem), 1.2, np.zeros((300, 2, 2)), normals)
    is_clear = outcomes[:, UPPER] == 0
    assert 1.2 < distances[is_clear].min() < 1.3
    assert 1.1 < distances[~is_clear].max() < 1.201


@pytest.mark.parametrize("name", LAWS)
@pytest.mark.parametrize("radius", [0.0, 1e-8, 0.2, 3.0, 30.0])
def test_a_draws_enclosure_holds_it_throughout_the_ball(name, radius):
    law, normals = checked_law(LAWS[name][0], name), np.linspace(-9, 9, 101)[:, None]
    middle, slope, spread, least, most = np.moveaxis(enclosed_draws(law, normals, radius), -1, 0)
    places = np.linspace(-1, 1, 301)
    values = law.from_normal(normals + radius * places)
    assert (np.abs(values - middle - slope * places) <= spread).all()
    assert ((least <= values) & (values <= most)).all()


@pytest.mark.parametrize("name", LAWS)
def test_every_law_is_in_the_ball_and_its_rare_failure_is_bounded_from_both_sides(name):
    problem = drawn(name)
    found = interval(problem, balls(problem, 3.0, 256), tilt(problem, 3.7, 5e-4, 256))
    assert 2e-5 < found.lower <= 1e-4 <= found.upper < 1e-3


def test_the_doubts_of_both_ends_and_all_attempts_add_up_to_no_more_than_is_allowed():
    """When all samples agree, the martingale has a closed form, so a bound shows its doubt."""

    def doubt(rate):
        return 17 * rate / ((1 - rate) ** -16 - (1 - rate))

    never, always, total = walk(1e-30), walk(0.5, c=[50.0]), 0.0
    for attempt in range(30):
        upper = interval(never, balls(never, samples=16, attempt=attempt), confidence=0.9).upper
        lower = interval(always, tilt(always, samples=16, attempt=attempt), confidence=0.9).lower
        total += doubt(upper) + doubt(1 - lower)
    assert 0.095 < total <= 0.1


def test_no_two_blocks_share_a_stream_nor_does_one_with_a_pilot():
    firsts = [np.random.default_rng(seed).random() for seed in range(3)]

    def judge(random, count):
        firsts.append(random.random())
        return np.zeros(1, np.int64)

    for seed, end, attempt in np.ndindex(3, 2, 3):
        counted(checker_for(walk(0.1), seed), end, attempt, 0, 3 * BLOCK, judge, bool)
    assert len(set(firsts)) == len(firsts) == 3 + 54


@pytest.mark.parametrize("workers", [1, 2])
def test_the_count_is_of_the_first_samples_even_if_the_clock_stops_each_that_fails(
    workers, monkeypatch
):
    problem, stopped = walk(0.01), set()

    def slow(problem, horizon, manner, radius, boxes, normals):
        if normals.max() > norm.isf(0.01) and normals.max() not in stopped:
            stopped.add(normals.max())
            raise OutOfTime
        return followed_under(problem, horizon, manner, radius, boxes, normals)

    monkeypatch.setattr(balls_rule, "followed_under", slow)
    with Workers(workers) as means:
        checker, bounds = checker_for(problem, workers=means), None
        while bounds is None:
            try:
                bounds = checker.bounds(balls(problem, samples=40 * BLOCK))
            except OutOfTime:
                continue
    normals = np.array([stream_of(0, 0, 0, block).standard_normal(BLOCK) for block in range(40)])
    assert len(stopped) > 2
    assert bounds.tally[3:].tolist() == [normals.size, (normals > norm.isf(0.01)).sum()]


@pytest.mark.parametrize("claimed", [0, 32])
@pytest.mark.parametrize("resumes", [False, True])
def test_an_attempt_serves_one_design_even_after_a_resume(claimed, resumes):
    problem = walk(0.01, steps=2)
    upper, lower = balls(problem, 1.0, claimed), tilt(problem, 1.0, 0.1, claimed)
    checker = checker_for(problem)
    stored = [(each, checker.bounds(each)) for each in (upper, lower)]
    checker = checker_for(problem, stored=stored) if resumes else checker
    for first, changes in [
        (upper, {"radius": 1.1}),
        (upper, {"box": np.array([[-1, 0.1]])}),
        (upper, {"axes": np.array([0])}),
        (upper, {"stages": ((0, manner_for(problem, steps=1)),)}),
        (lower, {"cap": 0.2}),
        (lower, {"state": np.array([-0.5])}),
        (lower, {"pushes": 2 * lower.pushes}),
    ]:
        assert checker.bounds(replace(first, samples=64, **changes)) is None
        assert checker_for(problem).bounds(replace(first, **changes)) is not None
    for first in (upper, lower):
        longer, whole = (
            c.bounds(replace(first, samples=96)) for c in (checker, checker_for(problem))
        )
        assert longer.tally.tolist() == whole.tally.tolist()


@pytest.mark.parametrize("kind", ["safety", "reach-avoid"])
@pytest.mark.parametrize("horizon", [40, math.inf])
def test_a_run_that_is_cut_off_is_neither_clear_nor_failed(kind, horizon):
    """The runs drift to a goal, which they meet at step 10."""
    given = {"c": [1.0], "noise": nv.Noise(std=0.01), "goals": [box([[9.5, 99]])], "kind": kind}
    problem = random_walk(
        1, **given, domain=box([[-9, 99]]), initial=box([[0, 0]]), horizon=horizon
    )
    for steps, is_clear in ((9, False), (10, True)):
        manner = manner_for(problem, steps=steps)
        found = interval(
            problem, balls(problem, 1.0, stages=((0, manner),)), tilt(problem, manner=manner)
        )
        assert found.lower == 0
        assert found.upper < 0.1 if is_clear else found.upper == 1


def test_the_weights_are_the_ratios_of_the_densities():
    pushes, shares = np.array([[[0.0, 0]], [[2, -1]], [[-3, 0.5]]]), np.array([0.1, 0.6, 0.3])
    normals, weights = pushed(pushes, shares, np.random.default_rng(0), 20_000)
    drawn_density = norm.pdf(normals[:, None] - pushes).prod(axis=(2, 3)) @ shares
    assert weights == pytest.approx(norm.pdf(normals).prod(axis=(1, 2)) / drawn_density)
    assert weights @ (normals[:, 0, 0] > 3) / len(weights) == pytest.approx(norm.sf(3), rel=0.1)


@pytest.mark.parametrize(("cap", "least"), [(1e-12, 1e-13), (1e-9, 1e-10), (1e-8, 3e-10), (1, 0)])
def test_no_cap_lifts_a_lower_bound_over_the_truth_and_weights_give_no_upper(cap, least):
    problem = walk(1e-9)
    found = interval(problem, tilt(problem, 6.0, cap, 800))
    assert least <= found.lower <= 1e-9
    assert found.upper == 1


@pytest.mark.parametrize("kind", ["f2", "i1"])
def test_a_push_counts_by_its_values_however_they_are_stored(kind):
    problem = walk(norm.sf(13))
    plain = tilt(problem, 13.0 if kind == "i1" else 13.03125, 1e-37, 1600)
    short = replace(plain, pushes=plain.pushes.astype(kind))
    assert interval(problem, short) == interval(problem, plain)
    assert interval(problem, plain).lower > 0


def test_parts_are_counted_apart_and_the_worst_speaks_for_all():
    """Each run fails from one end or the other, but from either only half the time."""
    wall = {"domain": box([[-1, 1]]), "noise": nv.Noise(std=0.01), "initial": box([[-1, 1]])}
    problem = random_walk(1, **wall, horizon=1)
    stages = ((0, manner_for(problem)), (2, manner_for(problem)))
    assert interval(problem, balls(problem, samples=256)).upper == 1
    parts = balls(problem, samples=256, axes=np.array([0, 0]), stages=stages)
    assert 0.5 < interval(problem, parts).upper < 0.75


PROBLEM = walk(1e-3, steps=2)
PLAIN = manner_for(PROBLEM)


@pytest.mark.parametrize(
    ("changes", "outcome"),
    [
        ({}, "bound"),
        ({"radius": 0.0}, "bound"),
        ({"attempt": 999}, "bound"),
        ({"box": np.array([[-2, 0]], np.int8)}, "bound"),
        ({"axes": np.array([0, 0]), "stages": ((2, PLAIN),)}, "bound"),
        ({"stages": ((0, replace(PLAIN, enough=1.0, radius=9.0)),)}, "bound"),
        ({"samples": 0}, "nothing"),
        ({"radius": 32.0}, "nothing"),
        ({"box": np.array([[-1, -1e-15]])}, "nothing"),
        ({"box": np.array([[-9.0, -8]])}, "nothing"),
        ({"stages": ((0, replace(PLAIN, steps=1)),)}, "nothing"),
        *(({"radius": radius}, "rejected") for radius in (-1e-9, 33.0, math.nan)),
        *(({"attempt": attempt}, "rejected") for attempt in (-1, 0.5, 10**6)),
        *(({"samples": samples}, "rejected") for samples in (-1, 2**31)),
        *(({"box": np.array(b)}, "rejected") for b in ([[0, -1]], [[math.nan, 0]], [-1, 0])),
        *(({"axes": np.array(axes)}, "rejected") for axes in ([-1], [1], [0.5], [0] * 13)),
        *(({"stages": stages}, "rejected") for stages in ((), ((1, PLAIN),), ((-1, PLAIN),))),
        ({"stages": ((0, replace(PLAIN, steps=0)),)}, "rejected"),
    ],
)
def test_certificates_of_balls_and_near_misses(changes, outcome):
    found = interval(PROBLEM, replace(balls(PROBLEM, 1.5), **changes))
    assert outcome == ("rejected" if found is None else "nothing" if found.upper == 1 else "bound")
    assert found is None or (found.lower == 0 and found.upper >= 1e-3)


TWO = np.full((2, 2, 1), 2.2)


@pytest.mark.parametrize(
    ("changes", "outcome"),
    [
        ({}, "bound"),
        ({"pushes": TWO, "shares": np.array([0.25, 0.75])}, "bound"),
        ({"samples": 0}, "nothing"),
        ({"state": np.array([1e-15])}, "nothing"),
        ({"pushes": np.full((1, 2, 1), -2.2)}, "nothing"),
        ({"manner": replace(PLAIN, steps=1)}, "nothing"),
        *(({"cap": cap}, "rejected") for cap in (0.0, -1.0, 1e-320, math.inf, math.nan)),
        *(({"state": np.array(state)}, "rejected") for state in ([0, 0], [math.nan], 0)),
        *(({"pushes": p}, "rejected") for p in (TWO, TWO[0], TWO[:1, :1], TWO[:1] * 50)),
        ({"pushes": np.full((1, 2, 2), 2.2)}, "rejected"),
        ({"pushes": TWO[:1] * math.nan}, "rejected"),
        *(
            ({"pushes": TWO, "shares": np.array(shares)}, "rejected")
            for shares in ([0.5, 0.499999], [0, 1], [-1, 2], [math.nan, 1])
        ),
        ({"attempt": -1}, "rejected"),
    ],
)
def test_certificates_of_tilts_and_near_misses(changes, outcome):
    found = interval(PROBLEM, replace(tilt(PROBLEM, 2.2, 3e-3), **changes))
    assert outcome == ("rejected" if found is None else "bound" if found.lower else "nothing")
    assert found is None or (found.lower <= 1e-3 and found.upper == 1)


def test_without_a_confidence_no_sample_counts():
    for certificate in (balls(PROBLEM), tilt(PROBLEM)):
        assert interval(PROBLEM, certificate, confidence=None) is None


@pytest.mark.parametrize("seed", SEEDS)
def test_no_damaged_or_foreign_certificate_gives_a_false_bound(seed):
    (problem, states, truth), other = separable_loop(seed), separable_loop(seed + 1)[0]
    rng = np.random.default_rng(seed)
    around = np.clip(states[0][:, None] + [-0.1, 0.1], *problem.domain.bounds.T[:, :, None])
    problem = replace(problem, initial=box(around))
    own = [
        balls(problem, rng.uniform(0, 2), axes=np.array([0])),
        tilt(problem, rng.normal(), rng.uniform(0.01, 1), state=states[0]),
    ]
    own[0] = replace(own[0], stages=(*own[0].stages, (1, manner_for(problem))))
    exact = truth(problem.horizon)
    for certificate in (*own, balls(other), tilt(other), *(damaged(c, rng) for c in own * 3)):
        result = checker_for(problem, seed, 1 - 1e-9).result([certificate])
        lower, upper = result.interval(states)
        assert ((lower <= exact + 1e-10) & (exact - 1e-10 <= upper)).all()
        assert result.bounds or certificate not in own
