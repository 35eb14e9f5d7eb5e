import gmpy2
import numpy as np
import pytest
from scipy.stats import norm

import nnverify as nv
import smc_engine as smc
from nnverify.numerics.log_mass import log_mass
from tests.support.mixed_problems import random_network

box = nv.Polytope.box
SQUARE = [[-1, 1], [-1, 1]]


def problem_with(controller=None, **noise):
    """x' = x + u + w, with u = 0 unless there is a controller."""
    return nv.Problem(
        A=np.eye(2),
        B=np.eye(2),
        noise=nv.Noise(**noise),
        controller=controller or smc.Network([np.zeros((2, 2))], [np.zeros(2)]),
        domain=nv.Shape.box([[-9, 9], [-9, 9]]),
        horizon=1,
        threshold=0.1,
    )


def probabilities(problem, states, target):
    means, std = problem.mean(states), np.sqrt(problem.covariance(0).diagonal())
    low, high = np.transpose(target)
    return (norm.cdf(high, means, std) - norm.cdf(low, means, std)).prod(axis=1)


def sampled_maximum(problem, source, target):
    """The best of a dense grid, zoomed in on again and again."""
    window = np.array(source, dtype=float)
    for _ in range(5):
        states = np.stack(np.meshgrid(*np.linspace(*window.T, 150).T), axis=-1).reshape(-1, 2)
        states = states[~problem.is_unsafe(states)]
        values = probabilities(problem, states, target)
        around = states[values.argmax()][:, None] + np.ptp(window, axis=1)[:, None] * [-0.1, 0.1]
        window = around.clip(*np.array(source).T[:, :, None])
    return values.max()


def assert_exact(problem, source, target, precision, **options):
    truth = sampled_maximum(problem, source, target)
    query, options = (problem, box(source), box(target)), {"theory": "mass", **options}
    assert truth <= nv.transition_bound(*query, precision, **options) <= truth + 1.1 * precision
    assert nv.solve_transition(*query, truth * 1.01, **options).status == "unsat"
    witness = nv.solve_transition(*query, truth * 0.99, **options).state
    assert box(source).contains(witness)[0]
    assert probabilities(problem, witness[None], target)[0] >= truth * 0.99 * (1 - 1e-6)


@pytest.mark.parametrize("seed", range(6))
def test_the_bound_is_the_greatest_probability(seed):
    rng = np.random.default_rng(seed)
    problem = problem_with(random_network(rng, [2, 6, 4, 2]), std=rng.uniform(0.5, 2, 2))
    centre = problem.mean(rng.normal(size=(1, 2)) * 2)[0]
    target = centre[:, None] + rng.uniform(0.2, 2, (2, 2)) * [-1, 1]
    oracle, conflicts = ["dense", "ecos"][seed % 2], ["iis", "prefix", "trivial"][seed % 3]
    assert_exact(problem, SQUARE, target, 1e-4, oracle=oracle, conflicts=conflicts)


def test_a_source_over_several_faces_of_the_maze(maze):
    source, target = [[8, 13], [9, 15]], [[15, 17], [13, 16]]
    assert_exact(maze, source, target, 1e-3)
    facets = nv.transition_bound(maze, box(source), box(target))
    assert facets > 1.5 * sampled_maximum(maze, source, target)


@pytest.mark.parametrize(
    ("std", "target", "truth"),
    [
        (1, [[12, 13], [-np.inf, np.inf]], norm.sf(11) - norm.sf(12)),
        (1, [[-np.inf, -3], [2, np.inf]], norm.cdf(-2) * norm.cdf(-1)),
        (1e-6, [[1 + 2e-6, 2], [0, 1]], norm.sf(2)),
        ([1, 0], [[2, 3], [1, 1]], norm.sf(1) - norm.sf(2)),
        ([1, 0], [[2, 3], [1.1, 2]], 0.0),
        (0, [[0, 3], [0, 3]], 1.0),
        (1, [[0, 0], [0, 3]], 0.0),
    ],
)
def test_closed_forms(std, target, truth):
    precision = 1e-4 * (truth or 1)
    bound = nv.transition_bound(
        problem_with(std=std), box(SQUARE), box(target), precision, theory="mass"
    )
    assert truth * (1 - 1e-9) <= bound <= truth + precision


def test_the_ends_of_the_range_of_q():
    query = (problem_with(std=1), box(SQUARE), box([[5, 6], [5, 6]]))
    assert [nv.solve_transition(*query, q, theory="mass").status for q in (0, 1)] == [
        "sat",
        "unsat",
    ]


def test_a_spent_time_limit_leaves_a_valid_bound():
    query = (problem_with(std=1), box(SQUARE), box(SQUARE))
    assert nv.solve_transition(*query, 0.4, theory="mass", time_limit=0).status == "unknown"
    assert nv.transition_bound(*query, theory="mass", time_limit=0) >= (1 - 2 * norm.sf(1)) ** 2


def test_what_has_no_closed_form_is_refused():
    triangle = nv.Polytope.from_vertices([[0, 0], [1, 0], [0, 1]])
    with pytest.raises(nv.InputError, match=r"target: .* box"):
        nv.transition_bound(problem_with(std=1), box(SQUARE), triangle, theory="mass")
    correlated = problem_with(covariance=[[1, 0.5], [0.5, 1]])
    with pytest.raises(nv.InputError, match=r"noise: .* uncorrelated"):
        nv.transition_bound(correlated, box(SQUARE), box(SQUARE), theory="mass")


@pytest.mark.parametrize("width", [1e-6, 1e-2, 1.0, 30.0, np.inf])
def test_a_tangent_is_within_its_stated_error(width):
    ends, gradient = np.array([[0.1, 0.1 + width]]), np.empty(1)
    for mean in np.linspace(-27, 27, 109):
        value, error = log_mass(ends, np.array([0.7]), np.array([mean]), gradient)
        with gmpy2.context(precision=2000):
            a, b = ((gmpy2.mpfr(end) - mean) / 0.7 for end in ends[0])
            exact = (gmpy2.erf(b / gmpy2.sqrt(2)) - gmpy2.erf(a / gmpy2.sqrt(2))) / 2
            slope = gmpy2.exp(-a * a / 2) - gmpy2.exp(-b * b / 2)
            slope /= gmpy2.sqrt(2 * gmpy2.const_pi()) * 0.7 * exact
            assert abs(value - gmpy2.log(exact)) <= error
            assert abs(gradient[0] - slope) <= error * (abs(slope) + 1 / 0.7)


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_a_network_that_overflows_proves_nothing():
    steep = nv.Network([1e14 * np.array([[1, -1], [-1, 0.5]])] * 30, [np.zeros(2)] * 30)
    query = (problem_with(steep, std=1), box(SQUARE), box(SQUARE))
    at_the_origin = (1 - 2 * norm.sf(1)) ** 2
    assert nv.solve_transition(*query, 0.99 * at_the_origin, theory="mass").status != "unsat"
    assert nv.transition_bound(*query, theory="mass") >= at_the_origin
