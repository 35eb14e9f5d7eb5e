import pickle
from dataclasses import replace

import numpy as np
import pytest
from scipy.special import ndtr
from scipy.stats import multivariate_normal

import nnverify as nv
from benchmarks.reference import Reference
from nnverify.methods import paper as method
from nnverify.methods.job import Job, Settings
from nnverify.methods.paper import mass as budget
from nnverify.parallel import Workers
from nnverify.scheduler import improve
from nnverify.step import spread, unsafe_set
from nnverify.step.mass_theory import SourceSearch
from nnverify.step.source import Source
from tests.support.clock import FakeClock
from tests.support.closed_loops import random_closed_loop
from tests.support.problems import random_walk
from tests.support.small_loops import SMALL_LOOPS, assert_simulation_agrees, forgetful, loop

box, polygon = nv.Shape.box, nv.Shape.polygon
DRIFT = loop(1, A=[[0.95]], noise=nv.Noise(std=0.4), threshold=0.01)
LINE = np.linspace(-4, 4, 301)[:, None]


@pytest.fixture(autouse=True)
def coarse_covers(monkeypatch):
    monkeypatch.setattr(unsafe_set, "_MOST_CUTS", 40)


def mass(problem, **settings):
    return nv.verify(problem, "paper", theory="mass", **{"workers": 1} | settings)


def all_horizons(result):
    return np.array([result.upper(LINE, k) for k in range(result.horizon + 1)])


def one_step(**changes):
    """The bound on failing in one step from the mean (0, 0)."""
    problem = random_walk(A=np.zeros((2, 2)), horizon=1, **changes)
    return mass(problem, cells=1, refine=False).upper([[-3.0, -3.5]])[0]


@pytest.mark.parametrize("name", SMALL_LOOPS)
def test_simulation_does_not_contradict_the_bounds(name, monkeypatch):
    monkeypatch.setattr(budget, "_WORK", 0.1e6)
    problem = SMALL_LOOPS[name]
    result = mass(problem, cells={1: 8, 2: 4, 3: 2}[problem.dimension])
    assert_simulation_agrees(result)
    assert result.finished
    assert result.bounds[0].upper[1].min() < 0.5


@pytest.mark.parametrize("seed", (0, 1, 4, 5, 8))
def test_random_problems_agree_with_simulation(seed):
    problem = random_closed_loop(seed)
    assert_simulation_agrees(mass(problem, cells=5 - problem.dimension, refine=False))


@pytest.mark.parametrize("stds", [(1.0, 1.0, 1.0), (0.5, 1.0, 0.8), (0.27,)])
def test_each_horizon_is_just_above_its_closed_form(stds):
    result = mass(forgetful(1.0, stds, threshold=1e-30))
    steps = ndtr(-3 / np.array(stds)) + ndtr(-5 / np.array(stds))
    truth = -np.expm1(np.cumsum(np.log1p(-steps)))
    bounds = np.array([result.upper([[0.0]], k + 1)[0] for k in range(len(stds))])
    assert (truth <= bounds).all()
    assert (bounds <= 1.0001 * truth).all()


def test_far_targets_still_count():
    assert mass(forgetful(0.0, [0.5])).upper([[0.0]])[0] >= 2 * ndtr(-8)


def test_the_noise_of_the_first_step_comes_first():
    noise = [nv.Noise(std=1), nv.Noise(std=0.01)]
    problem, fixed = random_walk(1, A=[[2]], noise=noise, horizon=2), {"cells": 41, "refine": False}
    assert mass(problem, **fixed).upper([[0.0]])[0] >= 2 * ndtr(-2)
    assert mass(replace(problem, noise=noise[::-1]), **fixed).upper([[0.0]])[0] < ndtr(-2)


def test_overlapping_obstacles_count_once():
    union = (ndtr(5) - ndtr(1)) * (ndtr(1) - ndtr(-1))
    obstacles = [box([[low, 5], [-1, 1]]) for low in (1.2, 1, 1.4)]
    assert union <= one_step(obstacles=obstacles) <= union + 4 * ndtr(-4)


def test_the_unsafe_set_gets_its_mass_from_one_mean():
    # The means sweep from wall to wall, and none is near both.
    result = mass(random_walk(1, A=[[0.5]], horizon=1), cells=1, refine=False)
    assert ndtr(-2) <= result.upper([[0.0]])[0] <= 1.1 * ndtr(-2)


def test_a_slanted_obstacle_is_covered_closely(monkeypatch):
    monkeypatch.setattr(unsafe_set, "_MOST_CUTS", 200)
    square = np.array([[1, -0.5], [2, -0.5], [2, 0.5], [1, 0.5]]) @ [[0.8, 0.6], [-0.6, 0.8]]
    truth = (ndtr(2) - ndtr(1)) * (ndtr(0.5) - ndtr(-0.5))
    assert truth <= one_step(obstacles=[polygon(square)]) <= 1.25 * truth


def test_correlated_noise_is_taken_in_its_own_frame(monkeypatch):
    monkeypatch.setattr(unsafe_set, "_MOST_CUTS", 200)
    covariance = [[0.5, 0.4], [0.4, 0.5]]
    bounds = [
        one_step(noise=nv.Noise(covariance=covariance), obstacles=[box([[0.5, 2], side])])
        for side in ([0.5, 2], [-2, -0.5])
    ]
    law = multivariate_normal(cov=covariance)
    along, across = (
        law.cdf([2, 2], lower_limit=[0.5, 0.5]),
        law.cdf([2, -0.5], lower_limit=[0.5, -2]),
    )
    assert along <= bounds[0] <= 1.3 * along
    assert across <= bounds[1] <= along / 30


def test_noises_that_share_no_frame_are_served():
    covariances = [[0.3, 0.2], [0.2, 0.3]], [[0.1, 0], [0, 0.5]], [[0.4, -0.1], [-0.1, 0.2]]
    noise = [nv.Noise(covariance=covariance) for covariance in covariances]
    result = mass(loop(noise=noise, obstacles=[box([[2.2, 5]], axes=[0])]), cells=6, refine=False)
    assert_simulation_agrees(result)
    assert result.upper([[-1.0, 0.0]])[0] < 0.5


def test_the_maze_is_certified_and_few_edges_are_searched(maze, cases, monkeypatch):
    searches, edges, solve = [], [], SourceSearch.solve
    monkeypatch.setattr(SourceSearch, "solve", lambda *a: searches.append(1) or solve(*a))
    monkeypatch.setattr(budget, "_work_of", lambda *a: edges.append(a[-1]) or 0)
    reference, result = Reference.of(maze, cases / "maze-32.toml"), mass(maze, tolerance=0.45)
    reference.check(result)
    assert result.verdict == "holds"
    assert reference.certified(result.upper(reference.states)) >= 0.7
    assert len(searches) < sum(edges) / 10


def test_a_lower_tolerance_gives_tighter_bounds_that_are_within_it():
    problem = replace(DRIFT, threshold=1.0)
    ends, truth = np.linspace(-4, 4, len(LINE) + 1), np.zeros(len(LINE))
    states = (ends[1:, None] + ends[:-1, None]) / 2
    kernel = np.diff(ndtr((ends - problem.mean(states)) / 0.4))
    for _ in range(problem.horizon):
        truth = 1 - kernel @ (1 - truth)
    loose, tight = (mass(problem, tolerance=t).upper(states) - truth for t in (0.05, 0.005))
    assert (tight >= 0).all()
    assert tight.mean() < 0.007 < loose.mean() < 0.05


def test_normalisation_only_tightens():
    naive, normalised = (mass(DRIFT, refine=False, normalize=on) for on in (False, True))
    gains = all_horizons(naive) - all_horizons(normalised)
    assert gains.min() >= 0 < gains.max()


@pytest.fixture
def every_result(monkeypatch):
    """A job, and each of its results with the number of sources that had been built by then."""
    monkeypatch.setattr(method, "_SECONDS_BETWEEN_PROPOSALS", 0.0)
    monkeypatch.setattr(method, "_WORK_A_PREVIEW", 0)
    monkeypatch.setattr(spread, "_QUICK_BUNDLE", 3)
    sources, build = [], Source.__init__
    monkeypatch.setattr(Source, "__init__", lambda *a: sources.append(1) or build(*a))
    job = Job(DRIFT, Settings(3, "paper", theory="mass", tolerance=0.2))
    return job, [(result, len(sources)) for result in improve(job)], sources


def test_results_only_get_better(every_result):
    bounds = np.array([all_horizons(result) for result, _ in every_result[1]])
    assert (np.diff(bounds, axis=0) <= 0).all()
    assert len(np.unique(bounds.sum(axis=(1, 2)))) > 3


def test_a_resumed_run_repeats_no_query_and_ends_the_same(every_result, tmp_path):
    job, results, sources = every_result
    last, total = results[-1]
    for result, done in [*results[:-1:4], results[-3]]:
        result.save(tmp_path)
        sources.clear()
        *_, resumed = improve(job, nv.load_result(tmp_path))
        assert len(sources) == total - done
        assert np.array_equal(all_horizons(resumed), all_horizons(last))


def test_cells_may_be_answered_elsewhere_and_in_any_order(every_result, monkeypatch):
    def elsewhere(_, function, tasks):
        return [pickle.loads(pickle.dumps(function))(task) for task in tasks[::-1]]

    job, results, _ = every_result
    monkeypatch.setattr(Workers, "map", elsewhere)
    *_, last = improve(job)
    assert np.array_equal(all_horizons(last), all_horizons(results[-1][0]))


def test_saved_work_of_another_job_is_not_used(every_result):
    job, results, sources = every_result
    other = replace(job, settings=replace(job.settings, cells=5, refine=False))
    sources.clear()
    *_, resumed = improve(other, results[-3][0])
    assert resumed.cells == len(sources) == 5


@pytest.mark.parametrize("count", [0, 2, 9])
def test_the_time_limit_leaves_a_valid_result_to_go_on_from(every_result, count, monkeypatch):
    job, results, sources = every_result
    hurried = replace(job, settings=replace(job.settings, time_limit=1000.0))
    sources.clear()
    run = improve(hurried)
    for _ in range(count):
        next(run)
    FakeClock(monkeypatch).reading = hurried.deadline
    *_, last = run
    assert not last.finished
    assert "time limit" in last.stopped
    assert (all_horizons(last) >= all_horizons(results[-1][0])).all()
    list(improve(job, last))
    assert len(sources) == results[-1][1]


def test_a_time_limit_takes_the_run_past_its_limit_on_work(monkeypatch):
    unlimited = mass(DRIFT, tolerance=0.2)
    monkeypatch.setattr(budget, "_WORK", 0)
    assert mass(DRIFT, tolerance=0.2).cells < unlimited.cells
    patient = mass(DRIFT, tolerance=0.2, time_limit=1000)
    assert np.array_equal(all_horizons(patient), all_horizons(unlimited))


def test_the_memory_limit_ends_refinement_and_refuses_a_grid():
    assert "memory" in mass(DRIFT, tolerance=0, memory_limit=2e-4).stopped
    with pytest.raises(nv.InputError, match=r"cells: .*memory limit"):
        mass(random_walk(8), cells=10)


def test_a_domain_that_is_all_goal_needs_no_cells():
    result = mass(loop(goals=[box([[-5, 5]] * 2)]), cells=2)
    assert result.finished
    assert not result.upper([[1.0, 2.0]]).any()


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_a_network_that_overflows_gives_loose_bounds():
    steep = nv.Network([1e14 * np.array([[1, -1], [-1, 0.5]])] * 30, [np.ones(2)] * 30)
    problem = random_walk(controller=steep, limits=[[-1, 1]] * 2, horizon=2)
    assert mass(problem, cells=2).upper([[3.9, 0]], 1)[0] >= ndtr(0.9)
