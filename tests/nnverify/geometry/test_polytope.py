from fractions import Fraction

import numpy as np
import pytest
from scipy.optimize import linprog

import nnverify as nv


def in_hull(vertices, point):
    equalities = np.vstack([vertices.T, np.ones(len(vertices))])
    return linprog(np.zeros(len(vertices)), A_eq=equalities, b_eq=[*point, 1]).status == 0


@pytest.mark.parametrize("dimension", [1, 2, 3, 4])
def test_a_hull_holds_its_vertices_and_nothing_more(dimension):
    random = np.random.default_rng(dimension)
    vertices = random.normal(size=(12, dimension))
    hull = nv.Polytope.from_vertices(vertices)
    points = 0.8 * random.normal(size=(40, dimension))
    assert hull.contains(vertices).all()
    assert hull.contains(points).tolist() == [in_hull(vertices, point) for point in points]
    assert nv.Polytope(hull.A, hull.b).bounds == pytest.approx(hull.bounds)


@pytest.mark.parametrize(
    "vertices",
    [
        [[1, 2]],
        [[1, 2], [1, 2]],
        [[0, 0], [1, 3], [2, 6]],
        [[0, 5], [2, 5]],
        [[1, 0, 0], [0, 1, 0], [0, 0, 1]],
        [[0, 0], [1e9, 0], [0, 1e-9]],
    ],
)
def test_flat_and_badly_scaled_hulls(vertices):
    vertices = np.array(vertices, dtype=float)
    hull = nv.Polytope.from_vertices(vertices)
    assert hull.contains(vertices).all()
    assert not hull.contains(vertices.mean(axis=0) + 1e-6 * np.eye(hull.dimension)[-1]).any()
    assert nv.Polytope(hull.A, hull.b).bounds == pytest.approx(hull.bounds, rel=1e-9, abs=1e-12)


def test_a_cube_has_six_exact_facets():
    corners = [[x, y, z] for x in (0.1, 0.7) for y in (0, 3) for z in (-1, 1)]
    hull = nv.Polytope.from_vertices(corners)
    assert sorted(hull.b) == [-0.1, 0, 0.7, 1, 1, 3]


def test_membership_is_exact_where_floats_cannot_tell():
    random = np.random.default_rng(0)
    x = random.uniform(0, 3, 300)
    points = np.column_stack([x, (0.3 - 0.1 * x) / 0.7])
    a, b, c = map(Fraction, (0.1, 0.7, 0.3))
    truth = [a * Fraction(x) + b * Fraction(y) <= c for x, y in points]
    assert nv.Polytope([[0.1, 0.7]], [0.3]).contains(points).tolist() == truth
    assert (points @ [0.1, 0.7] <= 0.3).tolist() != truth


def test_an_empty_polytope_has_crossed_bounds():
    for empty in (nv.Polytope.box([[1.5, 0.5]]), nv.Polytope([[1], [-1]], [0.5, -1.5])):
        assert empty.bounds[0, 0] > empty.bounds[0, 1]
        assert not empty.contains([[1]]).any()


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: nv.Polytope([[1, 0]], [1, 2]), "b: has 2 entries"),
        (lambda: nv.Polytope([[1, 0], [1]], [1, 2]), "A: expected a matrix"),
        (lambda: nv.Polytope([["1"]], [1]), "A: expected a matrix"),
        (lambda: nv.Polytope([[np.nan]], [1]), "A: contains NaN"),
        (lambda: nv.Polytope.box([0, 1]), "box: expected a list of"),
        (lambda: nv.Polytope.from_vertices([[]]), "vertices: needs"),
    ],
)
def test_bad_arguments_are_named(build, message):
    with pytest.raises(nv.InputError, match=message):
        build()
