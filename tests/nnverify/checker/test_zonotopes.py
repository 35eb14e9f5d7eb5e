"""A set that is stored, joined or flattened reaches at least as far in every direction."""

import numpy as np
import pytest
from numba import njit

from nnverify.checker.sets import zonotopes
from nnverify.checker.sets.zonotopes import FIRST, bench_for
from nnverify.graph.forms import CENTRE, COLUMNS, HIGH, LOW, RADIUS
from tests.support.damaged_grids import SEEDS


@njit
def store(bench, target, ball, own, known, most):
    zonotopes.store(bench, target, ball, own, known, most)


def support(rows, ball, directions):
    terms = directions @ rows[:, FIRST : int(rows[0, COLUMNS])]
    reach = np.linalg.norm(terms[:, :ball], axis=1) + np.abs(terms[:, ball:]).sum(axis=1)
    return directions @ rows[:, CENTRE] + reach + np.abs(directions) @ rows[:, RADIUS]


def random_set(rng, n, ball):
    """Its generators are nearly parallel, along one axis, repeated or 0, and of all sizes."""
    count, rank = ball + int(rng.integers(n, 9 * n)), rng.integers(1, n + 1)
    terms = rng.normal(size=(n, rank)) @ rng.normal(size=(rank, count))
    terms += rng.choice([0, 1e-12, 1e-3]) * rng.normal(size=terms.shape)
    terms *= (rng.random(terms.shape) < rng.choice([0.3, 2])) * 10 ** rng.uniform(-3, 0, count)
    rows = np.zeros((n, FIRST + count))
    rows[:, FIRST:], rows[:, COLUMNS] = terms[:, rng.integers(count, size=count)], FIRST + count
    rows[:, CENTRE], rows[:, RADIUS] = rng.normal(size=n), rng.choice([0, 1e-12, 0.01], n)
    rows[:, LOW], rows[:, HIGH] = -support(rows, ball, -np.eye(n)), support(rows, ball, np.eye(n))
    return rows


def assert_holds(outer, inner, ball, rng):
    """The directions include those in which the outer set is thinnest."""
    thin = np.linalg.svd(outer[:, FIRST : int(outer[0, COLUMNS])])[0].T
    directions = np.vstack([thin, np.eye(len(thin)), rng.normal(size=(300, len(thin)))])
    for each in (directions, -directions):
        assert (support(outer, ball, each) >= support(inner, ball, each) - 1e-13).all()


@pytest.mark.parametrize("seed", SEEDS)
def test_a_set_is_held_by_what_is_made_of_it(seed):
    rng, n = np.random.default_rng(seed), 1 + seed % 5
    ball, most = int(rng.choice([0, n, n + 2])), int(rng.integers(3 * n, 6 * n))
    first, second, bench = random_set(rng, n, ball), random_set(rng, n, ball), bench_for(n, 130)
    for how in ("copy", "flatten", "join"):
        zonotopes.copy(first, bench.draft)
        if how == "flatten":
            zonotopes.flatten(bench.draft, ball)
        if how == "join":
            zonotopes.join(first, second, bench, ball, n)
        stored = np.full((n, FIRST + ball + most + 40), np.nan)
        store(bench, stored, ball, n, FIRST + ball, most)
        assert np.isnan(stored[:, FIRST + ball + most :]).all()
        for given in (first, second)[: 1 + (how == "join")]:
            assert_holds(stored, given, ball, rng)
            assert (stored[:, LOW] <= given[:, LOW]).all()
            assert (stored[:, HIGH] >= given[:, HIGH]).all()
        if how == "copy":  # a random ball must stay as it is
            assert (stored[:, CENTRE : FIRST + ball] == first[:, CENTRE : FIRST + ball]).all()


@pytest.mark.parametrize("seed", SEEDS)
def test_a_turned_ball_keeps_its_covariance(seed):
    rng, n = np.random.default_rng(seed), 1 + seed % 6
    columns, rank = 2 * n + int(rng.integers(4)), rng.integers(1, n + 1)
    units = rng.choice([0, 1e-30, 1, 1e30], (n, 1))
    ball = units * rng.normal(size=(n, rank)) @ rng.normal(size=(rank, columns))
    covariance, lengths = ball @ ball.T, np.linalg.norm(ball, axis=1)
    zonotopes.triangulate(ball, columns)
    allowed = zonotopes.turning_error(n, columns) * np.outer(lengths, lengths)
    assert not ball[:, n:].any() and (np.abs(ball @ ball.T - covariance) <= allowed).all()
