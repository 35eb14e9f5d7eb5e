from contextlib import closing

import numpy as np
import pytest
from scipy.stats import norm

import nnverify as nv
from nnverify.step.box_targets import BoxTargets, greatest_masses
from nnverify.step.mass_theory import SourceSearch
from nnverify.step.shared_image import SharedImage
from nnverify.step.source import Source
from smc_engine.outcome import Outcome, Status
from tests.support.closed_loops import random_controller
from tests.support.problems import random_walk

SQUARE = nv.Polytope.box([[-1, 1], [-1, 1]])
STATES = np.stack(np.meshgrid(*[np.linspace(-1, 1, 61)] * 2), axis=-1).reshape(-1, 2)
CORNERS = np.stack(np.meshgrid(*[np.arange(-4.0, 4)] * 2), axis=-1).reshape(-1, 2, 1)
TARGETS = BoxTargets(np.eye(2), np.full(2, 0.5), CORNERS + np.array([0, 1.0]), 30.0, np.log(1e-6))
# m = (2 x, 2 |x|): a V, of which the hull holds the whole triangle.
FOLD = random_walk(
    A=[[2, 0], [0, 0]], controller=nv.Network([[[1, 0], [-1, 0]], [[0, 0], [2, 2]]], [[0, 0]] * 2)
)


def edges(problem):
    """The image of the square, and its bounds on the targets."""
    source = Source(problem, SQUARE, problem.faces[0])
    with closing(SharedImage(source, TARGETS.std)) as image:
        caps = image.settle(TARGETS)
    logs = greatest_masses(image.hull, TARGETS, image.means).upper
    logs[list(caps)] = np.minimum(logs[list(caps)], list(caps.values()))
    return image, np.exp(logs)


def sampled(problem):
    ends = norm.cdf(TARGETS.boxes, problem.mean(STATES)[:, None, :, None], 0.5)
    return np.diff(ends)[..., 0].prod(axis=2).max(axis=0)


@pytest.mark.parametrize("seed", range(5))
def test_the_hull_holds_every_mean_and_no_state_beats_an_edge(seed):
    problem = random_walk(controller=random_controller(np.random.default_rng(seed), 2, 2, 3.0))
    image, bounds = edges(problem)
    means, truth = problem.mean(STATES), sampled(problem)
    assert (image.hull.cuts[:, 0] + means @ image.hull.cuts[:, 1:].T <= 0).all()
    assert (truth <= bounds).all()
    assert bounds.sum() <= 1.3 * truth.sum()


def test_an_affine_step_needs_no_search():
    problem = random_walk(A=[[0.3, 0.2], [-0.1, 0.3]])
    image, bounds = edges(problem)
    truth = sampled(problem)
    assert image.theory_checks == 0
    assert bounds[truth > 1e-5] == pytest.approx(truth[truth > 1e-5], rel=0.02)


def test_the_mass_theory_sees_into_an_image_that_is_not_convex():
    image, bounds = edges(FOLD)
    by_hull = np.exp(greatest_masses(image.hull, TARGETS, image.means).upper)
    assert (sampled(FOLD) <= bounds).all()
    assert (bounds / by_hull).min() < 0.2


def test_an_unknown_proves_nothing(monkeypatch):
    monkeypatch.setattr(SourceSearch, "solve", lambda *_: Outcome(Status.UNKNOWN))
    image, bounds = edges(FOLD)
    assert np.array_equal(bounds, np.exp(greatest_masses(image.hull, TARGETS, image.means).upper))


def test_one_question_does_not_bind_the_next():
    with closing(SourceSearch(Source(FOLD, SQUARE, FOLD.faces[0]), np.inf)) as search:
        left, right, high = [1.5, 1, 0], [1.5, -1, 0], [2.1, 0, -1]
        answers = [search.solve(np.array(cuts)).status for cuts in ([left], [high], [right])]
    assert answers == ["sat", "unsat", "sat"]
