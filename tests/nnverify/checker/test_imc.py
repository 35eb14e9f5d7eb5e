"""The rule for an interval Markov chain: what it accepts and rejects, and that it cannot lie."""

from dataclasses import replace

import numpy as np
import pytest

import nnverify as nv
from nnverify.certificates.imc import ChainCertificate
from nnverify.checker import Checker
from tests.support.damaged_grids import SEEDS, damaged, gap, separable_loop
from tests.support.small_loops import SMALL_LOOPS, assert_simulation_agrees

LOOP = separable_loop(0)
WHOLE = ChainCertificate(cells=20, steps=LOOP[0].horizon)


@pytest.mark.parametrize(
    ("changes", "least", "most"),
    [
        ({}, 0, 0.2),
        ({"steps": 10**9, "parts": 3, "rim_mass": np.nan}, 0, 0.2),
        ({"tail": 0.1}, 0.2, 1),
        ({"cells": 1}, 0.2, 1),
        ({"steps": LOOP[0].horizon - 1}, 1, 1),
    ],
)
def test_an_accepted_certificate_gives_true_bounds(changes, least, most):
    assert least <= gap(LOOP, replace(WHOLE, **changes)) <= most


@pytest.mark.parametrize(
    "changes",
    [
        {"cells": 10**6},
        {"steps": -1},
        {"parts": 0},
        {"parts": 10**4},
        {"tail": 0.9},
        {"tail": 0.0},
        {"tail": np.nan},
    ],
)
def test_a_near_miss_is_rejected(changes):
    assert gap(LOOP, replace(WHOLE, **changes)) is None


def test_a_problem_that_no_chain_can_take_is_rejected():
    problem = replace(LOOP[0], obstacles=[nv.Shape.box([[1, 2]] * 2).during(1, 1)])
    assert Checker(problem, problem.horizon).bounds(WHOLE) is None


def test_rims_are_paid_for_however_much_mass_is_allowed_them():
    problem = SMALL_LOOPS["lidar"]
    result = Checker(problem, 3).result([ChainCertificate(8, 3, rim_mass=np.inf)])
    assert result.bounds[0].grid.shape == (24, 24)
    assert_simulation_agrees(result, states=3)


@pytest.mark.parametrize("seed", SEEDS)
def test_no_damaged_or_foreign_certificate_gives_a_false_bound(seed):
    rng, loop = np.random.default_rng(seed), separable_loop(seed)
    whole = ChainCertificate(int(rng.integers(3, 16)), loop[0].horizon, 2, 1e-3, 1e-6)
    assert gap(loop, whole) is not None
    gap(separable_loop(seed + 1), whole)
    for _ in range(3):
        gap(loop, damaged(whole, rng))
