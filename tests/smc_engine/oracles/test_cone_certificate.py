import math

import numpy as np
import pytest
from gmpy2 import mpq

from smc_engine.oracles import cone_certificate
from smc_engine.oracles.cone_certificate import proves_infeasible
from smc_engine.oracles.cone_system import (
    EXPONENTIAL,
    LINEAR,
    SECOND_ORDER,
    SEMIDEFINITE,
    ZERO,
    ConeSystem,
)
from smc_engine.oracles.elimination import exact_solution


@pytest.fixture(params=["enclosure first", "rationals only", "sparse"], autouse=True)
def both_ways_of_repair(request, monkeypatch):
    if request.param == "rationals only":
        monkeypatch.setattr(cone_certificate, "_distance_to_solution", lambda *_: None)
    if request.param == "sparse":
        monkeypatch.setattr(cone_certificate, "is_large", lambda _: True)


def system(*parts):
    return ConeSystem.stack([ConeSystem.of(*part) for part in parts])


def test_rough_multipliers_are_repaired():
    parallel = system((LINEAR, [[0.1, -0.7], [-0.2, 1.4]], [-1, 0]))
    assert proves_infeasible(parallel, np.array([2.0001, 0.9999]))
    triangle = system((LINEAR, [[1, 0.1], [0.3, 1]], [0, 0]), (ZERO, [[1.3, 1.1]], [1]))
    assert proves_infeasible(triangle, np.array([1.001, 0.999, -1.0]))


@pytest.mark.parametrize("tilt", [2.0**-52, 1e-14, 1e-12, 1e-9])
def test_rows_that_meet_far_away_are_not_refuted(tilt):
    # x - y >= 1 and x <= (1 + tilt) y hold at y = 1 / tilt.
    rows = (LINEAR, [[1, -1], [-1, 1 + tilt]], [-1, 0])
    assert not proves_infeasible(system(rows), np.ones(2))
    # A bound on y rules that out, by a multiplier as small as the tilt.
    assert proves_infeasible(system(rows, (LINEAR, [[0, -1]], [10])), np.array([1, 1, tilt]))


@pytest.mark.parametrize("gap", [-1e-9, 0.0, 1e-9])
def test_the_edge_of_a_second_order_cone(gap):
    disc = (SECOND_ORDER, [[0, 0], [1, 0], [0, 1]], [5, 0, 0])
    beyond = system(disc, (LINEAR, [[3, 4]], [-25 - gap]))
    for head in (5 - 1e-6, 5 + 1e-11):  # The first lies outside the dual cone.
        expected = gap > 0 and head > 5
        assert proves_infeasible(beyond, np.array([head, -3, -4, 1])) == expected


@pytest.mark.parametrize("gap", [-1e-9, 1e-9])
def test_the_edge_of_an_exponential_cone(gap):
    # exp(x) <= y, x >= 1 and y <= e - gap, refuted by the tangent at 1.
    curve = (EXPONENTIAL, [[1, 0], [0, 0], [0, 1]], [0, 1, 0])
    corner = system(curve, (LINEAR, [[1, 0], [0, -1]], [-1, math.e - gap]))
    for v in (-1e-6, 1e-11):  # The first lies outside the dual cone.
        expected = gap > 0 and v > 0
        assert proves_infeasible(corner, np.array([-math.e, v, 1, math.e, 1])) == expected


@pytest.mark.parametrize("seed", range(40))
def test_no_multipliers_refute_a_system_with_a_solution(seed):
    """The solution lies on every cone's boundary, and the multipliers are all but a proof."""
    rng = np.random.default_rng(seed)
    values = [[0, 0], [0], [5, 3, 4], [0, 1, 1]]
    normals = np.array(
        [1, 2, -1, 5, -3, -4, -1, -1, 1.0]
    )  # In the dual cones, orthogonal to those.
    M = rng.integers(-9, 10, (9, rng.integers(1, 9))).astype(float)
    M[0] -= normals @ M
    h = np.concatenate(values) - M @ rng.integers(-99, 99, M.shape[1])
    kinds, cuts = (LINEAR, ZERO, SECOND_ORDER, EXPONENTIAL), [2, 3, 6]
    touching = system(*zip(kinds, np.split(M, cuts), np.split(h, cuts), strict=True))
    for noise in (0, 1e-16, 1e-12, 1e-6, 1, np.nan, np.inf):
        assert not proves_infeasible(touching, normals / 3 + noise * rng.normal(size=9))


@pytest.mark.parametrize("gap", [-1e-9, 0.0, 1e-9])
def test_the_edge_of_a_semidefinite_cone(gap):
    # [[1, x], [x, 4]] is semidefinite up to x = 2, as the vector (2, -1) shows.
    beyond = system((SEMIDEFINITE, [[0], [1], [0]], [1, 0, 4]), (LINEAR, [[1]], [-2 - gap]))
    for corner in (1 - 1e-6, 1 + 1e-11):  # The first lies outside the dual cone.
        expected = gap > 0 and corner > 1
        assert proves_infeasible(beyond, np.array([4, -4, corner, 4])) == expected


@pytest.mark.parametrize("seed", range(10))
def test_elimination_leaves_no_residual(seed):
    rng = np.random.default_rng(seed)
    M = np.vstack(
        (rng.normal(size=(9, 8)) * (rng.random((9, 8)) < 0.3), np.eye(3, 8), -np.eye(2, 8))
    )
    M[:, 7] = 2 * M[:, 6]
    z = rng.random(len(M))
    exact = exact_solution(system((LINEAR, M, np.ones(len(M)))), z, z)
    assert any(exact)
    assert not any(sum(mpq(m) * y for m, y in zip(column, exact, strict=True)) for column in M.T)
