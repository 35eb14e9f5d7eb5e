"""The rule for a grid: what it accepts, what it rejects, and that no damage makes it lie."""

import math
from dataclasses import replace

import numpy as np
import pytest

import nnverify as nv
from nnverify.certificates.grid import GridCertificate
from nnverify.checker import Checker
from nnverify.checker.grid import backup
from nnverify.checker.grid.sweep import sweep_of
from smc_engine.outcome import OutOfTime
from tests.support.damaged_grids import SEEDS, damaged, gap, separable_loop
from tests.support.problems import idle, random_walk
from tests.support.random_loops import false_bounds, random_case

LOOP = separable_loop(0)  # in the plane
LINES = np.linspace(-4, 4, 41)
RUIN = nv.Problem(
    states=["x"],
    next=["x + w"],
    random={"w": {"values": [-0.25, 0.25], "probabilities": [0.4, 0.6]}},
    controller=idle(1, 1),
    domain=nv.Shape.box([[-1, 1]]),
    goals=[nv.Shape.box([[0.75, 1]])],
    horizon=math.inf,
    threshold=0.05,
)


@pytest.mark.parametrize(
    ("choices", "least", "most"),
    [
        ({"cells": 30}, 0, 0.02),
        ({"lines": (LINES, LINES)}, 0, 0.02),
        ({"lines": (LINES[::-1], np.append(LINES, [np.nan, np.inf, 0.0]))}, 0, 0.02),
        ({"cells": 30, "region": np.array([[-np.inf, 9], [-9, 9]])}, 0, 0.02),
        ({"cells": 30, "horizons": (-1, 0, 1, 99)}, 0, 0.02),
        # These leave out much, and prove little.
        ({"cells": 1}, 0.05, 1),
        ({"lines": (LINES[:10], LINES[:10])}, 0.05, 1),
        ({"cells": 30, "region": np.array([[-0.5, 0.5]] * 2)}, 0.9, 1),
        ({"cells": 30, "effort": 0.0}, 0.02, 1),
    ],
)
def test_an_accepted_certificate_gives_true_bounds(choices, least, most):
    assert least <= gap(LOOP, GridCertificate(**choices)) <= most


@pytest.mark.parametrize(
    "choices",
    [
        {"cells": 10**9},
        {"lines": (LINES,)},
        {"lines": (LINES, np.array([0, 1e-300]))},
        {"lines": (np.linspace(-1, 1, 10**4),) * 2},
        {"region": np.array([[-1.0, 1.0]])},
        {"region": np.array([[1.0, -1.0]] * 2)},
        {"region": np.array([[np.nan, 1.0]] * 2)},
        {"negligible": 0.9},
        {"negligible": -1e-9},
        {"cut_off": 0.1},
        {"cut_off": np.nan},
        {"nodes": 1e12},
        {"steps": (10**9, 0)},
        {"rate": -1.0},
    ],
)
def test_a_near_miss_is_rejected(choices):
    assert gap(LOOP, GridCertificate(**{"cells": 5} | choices)) is None


def test_an_open_domain_needs_a_region():
    problem = random_walk(domain=None, initial=nv.Shape.box([[0, 1]] * 2))
    checker = Checker(problem, 3)
    assert checker.bounds(GridCertificate(cells=5)) is None
    assert checker.bounds(GridCertificate(cells=5, region=np.array([[-9, 9.0]] * 2))).is_partial


@pytest.mark.parametrize("seed", SEEDS)
def test_no_damaged_or_foreign_certificate_gives_a_false_bound(seed):
    rng, loop, case = np.random.default_rng(seed), separable_loop(seed), random_case(seed)

    def drawn(n):
        lines = tuple(rng.uniform(-3, 3, (n, 60 // n**2)))
        region = rng.uniform(1, 5, (n, 2)) * [-1, 1] if rng.random() < 0.6 else None
        return GridCertificate(2, lines, region, (1, 3), 1e-4, 3.0, 200, steps=(6, 4))

    whole = drawn(loop[0].dimension)
    assert gap(loop, whole) is not None
    gap(separable_loop(seed + 1), whole)
    for _ in range(3):
        gap(loop, damaged(whole, rng))
    checker = Checker(case.problem, case.problem.horizon, memory=2**24)
    result = checker.result([whole, damaged(drawn(case.problem.dimension), rng)])
    assert not list(false_bounds(case, result, seed, runs=300))


@pytest.mark.parametrize(
    "problem",
    [RUIN, LOOP[0], replace(LOOP[0], obstacles=[nv.Shape.box([[1, 2]] * 2).during(1, 1)])],
    ids=["for ever", "plain", "time window"],
)
def test_a_saved_certificate_gives_a_fresh_checker_the_runs_own_bounds(problem):
    result = nv.verify(problem, "coupled", tolerance=0.05, workers=1)
    saved = GridCertificate.from_arrays(result.certificates[0].to_arrays())
    again = Checker(problem, problem.horizon).bounds(saved).to_arrays()
    assert all(np.array_equal(a, again[name]) for name, a in result.bounds[0].to_arrays().items())


def test_the_bounds_depend_on_the_certificate_and_not_on_what_was_checked_before(monkeypatch):
    def upper(checker, steps):
        return checker.result([GridCertificate(cells=41, steps=(steps, steps))]).upper([[0.1]])

    def cut_short(*_):
        raise OutOfTime

    used = Checker(RUIN, math.inf)
    sweep = sweep_of(used, GridCertificate(cells=41))
    with monkeypatch.context() as patch, pytest.raises(OutOfTime):
        patch.setattr(backup, "on_threads", cut_short)
        sweep.iterate(sweep.worklists[0])
    found = [upper(used, steps) for steps in (20, 5, 20)]
    assert found == [upper(Checker(RUIN, math.inf), steps) for steps in (20, 5, 20)]
    assert found[0] < found[1] < 1
