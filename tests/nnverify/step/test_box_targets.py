import numpy as np
import pytest
from scipy.optimize import linprog, minimize
from scipy.stats import norm

from nnverify.geometry.hull import Hull
from nnverify.numerics.log_mass import log_mass
from nnverify.step.box_targets import BoxTargets, greatest_masses, rounded_up, tangent_at


def random_case(seed):
    """A hull round the origin, and boxes in a sheared frame."""
    random, n = np.random.default_rng(seed), 1 + seed % 3
    hull = Hull(np.tile([-1.0, 1.0], (n, 1)), np.empty((0, 1 + n)))
    hull = hull.cut(random.normal(size=(4, n)), random.uniform(0.1, 0.6, 4))
    boxes = random.uniform(-3, 2, (8, n, 1)) + random.uniform(0.1, 2, (8, n, 1)) * [0, 1]
    transform = np.eye(n) + np.tril(random.normal(size=(n, n)), -1) / 2
    return hull, BoxTargets(transform, random.uniform(0.5, 1.5, n), boxes, 30.0, -np.inf)


def logs(targets, box, means):
    low, high = (box.T[:, None] - np.atleast_2d(means) @ targets.transform.T) / targets.std
    return np.log(
        np.where(low > 0, norm.sf(low) - norm.sf(high), norm.cdf(high) - norm.cdf(low))
    ).sum(1)


@pytest.mark.parametrize("seed", range(6))
def test_ranges_match_highs(seed):
    hull, targets = random_case(seed)
    for row, (low, high) in zip(targets.transform, hull.ranges(targets.transform), strict=True):
        ends = [
            linprog(s * row, hull.cuts[:, 1:], -hull.cuts[:, 0], bounds=hull.box) for s in (1, -1)
        ]
        assert (low, high) == pytest.approx((ends[0].fun, -ends[1].fun))
    ((low, high),) = hull.cut(np.ones((1, len(row))), np.array([-9.0])).ranges(row[None])
    assert low > high


@pytest.mark.parametrize("seed", range(6))
def test_each_bound_is_just_above_the_greatest_mass_on_the_hull(seed):
    hull, targets = random_case(seed)
    origin = np.zeros(len(hull.box))
    inside = {"type": "ineq", "fun": lambda m: -hull.cuts @ np.append(1, m)}
    masses = greatest_masses(hull, targets, origin[None])
    rough = greatest_masses(hull, targets._replace(slight=0.0), origin[None])
    for k, box in enumerate(targets.boxes):
        best = -minimize(
            lambda m, box=box: -logs(targets, box, m)[0],
            origin,
            bounds=hull.box,
            constraints=inside,
        ).fun
        assert best - 1e-5 <= masses.upper[k] <= best + 0.1
        assert best - 1e-5 <= rough.upper[k]
        assert masses.witnessed[k] == pytest.approx(logs(targets, box, origin)[0])


def test_a_tangent_touches_the_log_mass_and_lies_above_it():
    hull, targets = random_case(2)
    hull = Hull(hull.box, hull.cuts[:0])
    means = np.random.default_rng(0).uniform(-1, 1, (200, 3))
    value, tangent = tangent_at(hull, targets.only([0]), means[0])
    gaps = tangent[0] + means @ tangent[1:] - logs(targets, targets.boxes[0], means)
    assert value == pytest.approx(logs(targets, targets.boxes[0], means[0])[0])
    assert 0 < gaps.min() == gaps[0] < 1e-9


def test_without_noise_only_the_boxes_that_the_hull_meets_get_mass():
    triangle = Hull(np.array([[0.0, 1], [0, 1]]), np.array([[-1.0, 1, 1]]))
    boxes = np.array([[[0.5, 2], [0.5, 2]], [[0.6, 2], [0.6, 2]], [[2.0, 3], [0, 1]]])
    masses = greatest_masses(
        triangle, BoxTargets(np.eye(2), np.zeros(2), boxes, 0.0, -1.0), boxes[0]
    )
    assert masses.near.tolist() == [0, 1]
    assert rounded_up(masses.upper).tolist() == [1.0, 0.0]


@pytest.mark.parametrize("z", [29.9, 30.1, 45.0, 1e4])
def test_the_far_tail_keeps_its_digits(z):
    gradient = np.empty(1)
    value, error = log_mass(np.array([[z, np.inf]]), np.ones(1), np.zeros(1), gradient)
    assert abs(value - norm.logsf(z)) <= error
    assert gradient[0] == pytest.approx(np.exp(norm.logpdf(z) - norm.logsf(z)))
