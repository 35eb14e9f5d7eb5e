import os
from dataclasses import replace

import numpy as np
import pytest
from scipy.special import ndtr

import nnverify as nv
from nnverify.certificates.partition import Partition
from nnverify.checker import Checker
from tests.support.problems import random_walk
from tests.support.small_loops import loop

LOOPS = int(os.environ.get("NNVERIFY_LOOPS", "12"))
NAN, INF = np.nan, np.inf

PLANE = loop(horizon=2)
FACETS = Partition("facets", (2, 2), 1e-7, 0.02, (1.0, 2.0), rounds=(np.array([[1, 1, 0.5, -1]]),))
MASS = Partition("mass", (2, 2), 1e-7, rounds=(np.array([[3, 0], [0, 1]]),))
STATES = np.random.default_rng(0).uniform(-4, 4, (300, 2))


def cut(certificate, *rows):
    return certificate.refined(np.array(rows, dtype=float))


@pytest.mark.parametrize(
    ("certificate", "cells"),
    [
        (FACETS, 5),
        (replace(FACETS, margins=(), normalize=False, precision=1.0), 5),
        (cut(FACETS, [4, 0, -1, -1], [0, 1, 1e-200, -2]), 7),
        (cut(FACETS, [0, 1, 0, 100]), 5),  # It misses the cell, which stays whole.
        (MASS, 6),
        (cut(MASS, [5, 0], [5, 0]), 7),
        (replace(MASS, counts=(1, 3), rounds=(), far=1e-40), 3),
    ],
)
def test_accepted_partitions_cover_the_safe_states(certificate, cells):
    stored = Partition.from_arrays(certificate.to_arrays())
    assert stored.refines(certificate)
    assert certificate.refines(stored)
    bounds = Checker(PLANE, 2).bounds(stored)
    assert len(bounds.cells) == cells
    assert np.array_equal(np.unique(bounds.cells.containing(STATES)[0]), np.arange(len(STATES)))
    assert bounds.upper[1].max() < 0.5


@pytest.mark.parametrize(
    ("certificate", "cause"),
    [
        (replace(FACETS, counts=(2,)), "other axes"),
        (replace(FACETS, counts=(2, 0)), "no cells"),
        (replace(FACETS, counts=(10**6, 10**6)), "cells in all"),
        (replace(MASS, counts=(10**6, 10**6)), "does not fit"),
        (replace(MASS, far=0.0), "far mass"),
        (replace(MASS, far=0.5), "far mass"),
        (replace(MASS, far=NAN), "far mass"),
        (replace(FACETS, margins=(2.0, 1.0)), "do not rise"),
        (replace(FACETS, margins=(-1.0,)), "do not rise"),
        (replace(FACETS, margins=tuple(range(1, 300))), "too many margins"),
        (replace(MASS, margins=(1.0,)), "only the facet theory"),
        (cut(FACETS, [5, 1, 0, 0]), "no cell"),
        (cut(FACETS, [-1, 1, 0, 0]), "no cell"),
        (cut(FACETS, [0.5, 1, 0, 0]), "no cell"),
        (cut(FACETS, [0, 1e-200, 0, -1e-200]), "not a plane"),
        (cut(FACETS, [0, 1, NAN, -2]), "not a plane"),
        (cut(FACETS, [0, 1, 0, INF]), "not a plane"),
        (cut(MASS, [6, 0]), "no node"),
        (cut(MASS, [0, 2]), "no axis"),
    ],
)
def test_near_misses_are_rejected(certificate, cause):
    checker = Checker(PLANE, 2)
    assert checker.bounds(certificate) is None
    assert cause in checker.rejections[0]


@pytest.mark.parametrize(
    ("problem", "cause"),
    [
        (loop(obstacles=[nv.Shape.box([[0, 1]] * 2).during(1, 1)]), "time window"),
        (loop(obstacles=[nv.Shape.where("x0**2 + x1**2 <= 1")]), "curved"),
        (loop(goals=[nv.Shape.box([[-5, 5]] * 2)]), "in a goal"),
    ],
)
@pytest.mark.parametrize("certificate", [FACETS, MASS])
def test_a_problem_that_the_method_cannot_take_is_rejected(certificate, problem, cause):
    checker = Checker(problem, 2)
    assert checker.bounds(certificate) is None
    assert cause in checker.rejections[0]


@pytest.mark.parametrize("certificate", [FACETS, MASS])
def test_cells_that_were_not_asked_about_get_the_bound_one(certificate):
    first = replace(certificate, rounds=())
    some, whole = (Checker(PLANE, 2).bounds(c).upper for c in (replace(first, asked=3), first))
    assert (some >= whole).all()
    assert (some[1:, 3] == 1).all()
    assert some[1, :3].max() < 0.5


@pytest.mark.parametrize(("theory", "settings"), [("facets", {}), ("mass", {"tolerance": 0.2})])
def test_a_new_checker_finds_the_bounds_of_the_run(theory, settings, tmp_path):
    problem = loop(1, A=[[0.95]], noise=nv.Noise(std=0.4), threshold=0.01)
    nv.verify(problem, "paper", theory=theory, workers=1, **settings).save(tmp_path)
    result = nv.load_result(tmp_path)
    (certificate,), (bounds,) = result.certificates, result.bounds
    assert certificate.rounds
    assert np.array_equal(Checker(problem, problem.horizon).bounds(certificate).upper, bounds.upper)


def known_loop(rng, n):
    """Axes that move apart from each other, each under a kink, so that quadrature is exact."""
    keep, push, kink = rng.uniform(0.2, 0.9, n), rng.uniform(-0.5, 0.5, n), rng.uniform(-2, 2, n)
    stds = rng.uniform(0.3, 0.8, (rng.choice([1, 1, 2]), n))[[0, -1]]
    problem = random_walk(
        n,
        A=np.diag(keep),
        controller=nv.Network([np.eye(n), np.diag(push)], [-kink, np.zeros(n)]),
        noise=[nv.Noise(std=std) for std in stds],
        horizon=2,
    )
    states, ends = rng.uniform(-4, 4, (60, n)), np.linspace(-4, 4, 401)
    middles = (ends[1:] + ends[:-1]) / 2

    def means(x, axis):
        return keep[axis] * x + push[axis] * np.maximum(x - kink[axis], 0)

    def leaves(x, axis, step):
        return sum(ndtr((side * means(x, axis) - 4) / stds[step, axis]) for side in (-1, 1))

    first = np.array([leaves(x, axis, 0) for axis, x in enumerate(states.T)])
    second = [
        np.diff(ndtr((ends - means(x, axis)[:, None]) / stds[0, axis])) @ leaves(middles, axis, 1)
        for axis, x in enumerate(states.T)
    ]
    return problem, states, -np.expm1(np.log1p(-np.array([first, first + second])).sum(axis=1))


def random_partition(rng, n):
    counts = tuple(rng.integers(2, 7 if n == 1 else 3, n).tolist())
    if rng.random() < 0.5:
        rounds = tuple(np.column_stack([[0, 1], rng.integers(n, size=2)]) for _ in range(2))
        return Partition("mass", counts, 1e-7, rounds=rounds)
    normals = rng.normal(size=(2, n))
    planes = normals / np.abs(normals).max(axis=1, keepdims=True), rng.uniform(-3, 3, 2)
    cuts = np.column_stack([[0, 1], *planes])
    return Partition("facets", counts, 1e-7, 0.1, (1.0, 2.0), rounds=(cuts,))


def damaged(rng, certificate):
    arrays = {name: array.astype(float) for name, array in certificate.to_arrays().items()}
    name = rng.choice([name for name, array in arrays.items() if array.size])
    array = arrays[name]
    if rng.random() < 0.15:
        arrays[name] = [array.ravel()[1:], np.flip(array), array[..., None]][rng.integers(3)]
    else:
        at = rng.integers(array.size)
        old = array.flat[at]
        array.flat[at] = rng.choice([NAN, INF, 0, 1e18, 1e-300, -old, old + 1, old - 1, old / 2])
    try:
        return Partition.from_arrays(arrays)
    except (ArithmeticError, LookupError, TypeError, ValueError):
        return replace(certificate, asked=1)


@pytest.mark.parametrize("seed", range(LOOPS))
def test_no_foreign_or_damaged_partition_gives_a_false_bound(seed):
    rng, n = np.random.default_rng(seed), 1 + (seed % 3 == 0)
    problem, states, truth = known_loop(rng, n)
    checker, foreign = Checker(problem, 2), random_partition(rng, n)
    assert checker.bounds(foreign).upper[1].min() < 1
    for certificate in (foreign, *(damaged(rng, foreign) for _ in range(3))):
        result = checker.result([certificate])
        for steps in (1, 2):
            assert (result.upper(states, steps) >= 0.99 * truth[steps - 1]).all()
