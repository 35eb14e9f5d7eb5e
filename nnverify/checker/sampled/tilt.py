"""The sampled lower bound: importance sampling from one state, made into a binomial count.

A run's weight w is its true density over that with which it was drawn. A run that surely fails is
kept with the chance min(1, w / cap). So runs are kept at a rate of at most P / cap.
"""

import math
from dataclasses import replace
from functools import partial

import numpy as np
from scipy.special import logsumexp

from nnverify.certificates.sampled import TiltCertificate
from nnverify.checker import Checker, require
from nnverify.checker.sampled.noise import followed_under
from nnverify.checker.sampled.samples import LOWER_END, Counts, Tally, counted, design_of, doubt_of
from nnverify.checker.sets.kernel import LOWER
from nnverify.model.box_bounds import BoxBounds
from nnverify.model.problem import Problem
from nnverify.model.simulation import normals_a_step
from nnverify.numerics.binomial import least_rate
from smc_engine.arrays import Array

_LONGEST_PUSH = 100.0  # deviations. With it, 1e-6 covers the rounding of a weight's logarithm
_LEAST_CAP = 1e-280  # far below, weights and bounds would lose their digits


def check(checker: Checker, certificate: TiltCertificate) -> BoxBounds:
    problem, attempt, cap = checker.problem, certificate.attempt, certificate.cap
    stated = certificate.state, certificate.pushes, certificate.shares
    state, pushes, shares = (np.asarray(a, float) for a in stated)
    certificate = replace(certificate, state=state, pushes=pushes, shares=shares)
    require(state.shape == (problem.dimension,), "the state is not one of the problem's")
    require(
        pushes.ndim == 3 and pushes.shape[2] == normals_a_step(problem), "the pushes do not fit"
    )
    require(np.linalg.norm(pushes, axis=(1, 2)) <= _LONGEST_PUSH, "a push is too long")
    require(shares.shape == pushes.shape[:1], "the shares are not one for each push")
    require((shares >= 1e-6) & (abs(shares.sum() - 1) < 1e-12), "the shares are no law")
    require(_LEAST_CAP <= cap < math.inf, "the cap is out of range")

    def bound(tally: Tally) -> float:
        assert checker.confidence is not None
        rate = least_rate(tally.counts[0], tally.samples, doubt_of(checker.confidence, attempt))
        return min(cap * rate * (1 - 1e-6), 1.0)

    tally = counted(
        checker,
        LOWER_END,
        attempt,
        design_of(state, pushes, shares, cap),
        certificate.samples,
        partial(_judge, problem, checker.horizon, certificate),
        lambda tally: bound(tally) > problem.threshold,
    )
    assert checker.confidence is not None
    point, ends = np.column_stack([state, state]), np.array([[bound(tally), 1.0]])
    stored = tally.stored(LOWER_END, attempt)
    return BoxBounds(point, np.array([-1]), ends, checker.horizon, checker.confidence, stored)


def pushed(
    pushes: Array, shares: Array, random: np.random.Generator, count: int
) -> tuple[Array, Array]:
    """Draw normals (count, steps, n + draws) from the mixture, and return their weights too."""
    picks = random.choice(len(shares), count, p=shares)
    normals, rows = (
        random.standard_normal((count, *pushes.shape[1:])) + pushes[picks],
        pushes.reshape(len(pushes), -1),
    )
    ratios = normals.reshape(count, -1) @ rows.T - (rows**2).sum(axis=1) / 2
    return normals, np.exp(np.minimum(-logsumexp(ratios + np.log(shares), axis=1), 700))


def _judge(
    problem: Problem,
    horizon: int,
    certificate: TiltCertificate,
    random: np.random.Generator,
    count: int,
) -> Counts:
    normals, weights = pushed(certificate.pushes, certificate.shares, random, count)
    normals = normals[random.random(count) * certificate.cap < weights]
    points = np.tile(certificate.state[:, None], (len(normals), 1, 2))
    outcomes = followed_under(problem, horizon, certificate.manner, 0.0, points, normals)
    return np.array([np.count_nonzero(outcomes[:, LOWER] == 1)])
