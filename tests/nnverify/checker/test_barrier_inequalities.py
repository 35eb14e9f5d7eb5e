"""Each inequality that the proof rests on, against quadrature or dense samples."""

import itertools
from dataclasses import replace

import numpy as np
import pytest
from scipy import stats
from scipy.special import logsumexp

import nnverify as nv
from nnverify.certificates.barrier import Frame, Quadratic
from nnverify.checker import Checker, Rejected
from nnverify.checker.barrier.dynamics import Dynamics
from nnverify.checker.barrier.inequality import Inequality, excess_of
from nnverify.checker.barrier.kernel import BOUND, bound_patches
from nnverify.checker.barrier.quadratic import (
    SubGaussian,
    expectation,
    hull_of,
    negative_box,
    rounding,
    seen_from,
)
from nnverify.methods.barrier.budget import WorkBudget
from nnverify.methods.barrier.maps import LoopMap
from nnverify.methods.barrier.proof import Candidate, Prover
from nnverify.methods.barrier.tube import unit_ball
from nnverify.model.laws import checked_law
from tests.support.known_loops import known_loop


def quadratic(rng, size, level=-6.0, steepness=1.0):
    rows = np.vstack([rng.normal(size=size), steepness * rng.normal(size=(size, size))])
    return Quadratic(rng.normal(size=size) / 4, rows, np.append(level, rng.normal(size=size)))


def test_the_expectation_is_that_of_quadrature():
    rng, (nodes, weights) = np.random.default_rng(0), np.polynomial.hermite_e.hermegauss(60)
    grid = np.array(list(itertools.product(nodes, repeat=2)))
    logs = np.log(np.outer(weights, weights).ravel() / (2 * np.pi))
    for _ in range(20):
        q, root, point = quadratic(rng, 3), 0.12 * rng.normal(size=(3, 2)), rng.normal(size=(1, 3))
        exact = logsumexp(q(point + grid @ root.T) + logs)
        assert 0 <= expectation(q, SubGaussian(root @ root.T))(point)[0] - exact < 1e-4
    with pytest.raises(Rejected):
        expectation(quadratic(rng, 3, steepness=100), SubGaussian(np.eye(3)))


@pytest.mark.parametrize("mode", [None, 0.0, 0.2, 0.5, 0.5001, 1.0, "dice", "rare", "coin"])
def test_a_variance_proxy_bounds_the_moment_generating_function(mode):
    values = (np.arange(20_000) + 0.5) / 20_000
    if isinstance(mode, str):
        weights = {"dice": [0.2, 0.5, 0.3], "rare": [0.9, 0.0999, 1e-4], "coin": [0.5, 0, 0.5]}[
            mode
        ]
        values, weights = np.array([0, 0.1, 1]), np.array(weights)
        table = {"values": values, "probabilities": weights}
    elif mode is None:
        table, weights = {"uniform": [0, 1]}, np.ones(len(values))
    else:
        table, weights = {"triangular": [0, mode, 1]}, stats.triang.pdf(values, mode)
    weights, slopes = weights / weights.sum(), np.outer([-1, 1], np.geomspace(0.1, 300, 40)).ravel()
    logs = logsumexp(np.outer(slopes, values - weights @ values), b=weights, axis=1)
    best = (2 * logs / slopes**2).max()
    assert best * (1 - 1e-6) <= checked_law(table, "w").proxy <= 2.1 * best


def test_the_kernel_bounds_the_excess_at_every_point():
    rng, gaps = np.random.default_rng(1), []
    for _ in range(300):
        size, floor = int(rng.integers(1, 5)), rng.uniform(-8, 0)
        q, half = quadratic(rng, size), 10 ** rng.uniform(-1.5, 0.5, (1, size))
        forms = rng.normal(size=(1, 1 + size, 1 + size)) * np.append(1, half)
        errors = rng.uniform(0, 0.3, (1, 1 + size)) * (rng.random() < 0.7)
        answer, peaks = np.zeros((1, 4)), np.zeros((1, size))
        own, limits = (
            seen_from(q, Frame(np.zeros(size), np.eye(size))),
            (floor, -np.inf, rounding(size)),
        )
        bound_patches(*own, -half, half, forms, errors, limits, 8, answer, peaks)
        places = np.vstack([peaks, np.clip(rng.uniform(-1.5, 1.5, (2000, size)), -1, 1)])
        values, levels = forms[0, :, 0] + places @ forms[0, :, 1:].T, q(places * half)
        f = values[:, 0] + errors[0, 0] + ((abs(values[:, 1:]) + errors[0, 1:]) ** 2).sum(1) / 2
        gaps.append(
            answer[0, BOUND] - (f - np.maximum(levels, floor))[levels < 0].max(initial=-np.inf)
        )
    assert min(gaps) >= 0
    assert np.median(gaps) < 0.2


def test_boxes_and_hulls_hold_their_ellipsoids():
    rng = np.random.default_rng(2)
    for _ in range(30):
        units, scales = rng.normal(size=(500, 3)), 10 ** rng.uniform(-6, 6, 3)
        units /= np.linalg.norm(units, axis=1, keepdims=True)
        frames = [
            Frame(scales * rng.normal(size=3), scales[:, None] * rng.normal(size=(3, 3)))
            for _ in range(4)
        ]
        sections = [Quadratic.within(frame, -9.0, np.zeros(3), np.eye(3)) for frame in frames[1:]]
        hull, nearest = hull_of(sections, frames[0]), 0.0
        for section in sections:
            points, box = unit_ball(section).points(units), negative_box(section, frames[0])
            places = frames[0].places(points)
            assert ((box[:, 0] <= places) & (places <= box[:, 1])).all()
            assert (np.ptp(box, axis=1) < 1.1 * np.ptp(places, axis=0)).all()
            assert (hull(points) < 0).all()
            nearest = max(nearest, 1 - hull(points).max() / hull.offsets[0])
        assert nearest > 0.25  # of the hull's squared radius


@pytest.mark.parametrize("boxes", [1, 100, 3000])
def test_a_proof_holds_however_early_it_stops(boxes):
    for seed in (0, 2, 3, 4, 8):
        rng, problem = np.random.default_rng(seed), known_loop(seed)[0]
        step, budget = LoopMap.of(Dynamics.of(problem)), WorkBudget(Checker(problem, 1), np.inf)
        size = len(step.box)
        q, f = quadratic(rng, size, steepness=4), quadratic(rng, size, steepness=2)
        candidate, frame = Candidate(step, f, q, -4.0, seed != 2), Frame(q.centre, np.eye(size) / 4)
        with np.errstate(all="ignore"):
            proof, seen, _ = Prover(budget, frame, 0.02, boxes).prove(candidate)
            points = frame.points(rng.uniform(*negative_box(q, frame).T, (20_000, size)))
            truth = max(candidate.excess(points).max(), seen)
        assert proof.excess >= truth > -np.inf
        # Its tree proves the same afresh. With a false claim, any tree gives a true excess.
        inequality = Inequality(step.exact, *candidate[1:6])
        assert excess_of(Checker(problem, 1), inequality, proof) == proof.excess
        for splits in (proof.splits, proof.splits[:-3], rng.permutation(proof.splits)):
            false = replace(proof, excess=truth - 1, splits=splits)
            assert excess_of(Checker(problem, 1), inequality, false) >= truth


def test_an_undefined_step_counts_at_every_horizon():
    problem = nv.Problem(
        states=["x"],
        controls=["u"],
        next=["0 * u + 0.001 * log(0.4 - x)"],
        noise=nv.Noise(std=0.1),
        controller=nv.Network([[[1.0]]], [[0.0]]),
        initial=nv.Shape.box([[0, 0]]),
        horizon=4,
        threshold=0.01,
    )
    result = nv.verify(problem, "barrier", workers=1)
    assert result.upper([[0.5]], 1) == 1
    assert all(stats.norm.sf(4.02) <= result.upper([[0.0]], k)[0] for k in (2, 3, 4))
