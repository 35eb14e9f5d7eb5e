from dataclasses import replace
from functools import cache
from itertools import product

import numpy as np
import pytest
from scipy.special import ndtr

import nnverify as nv
from benchmarks.reference import Reference
from nnverify.methods import paper as method
from nnverify.methods.job import Job, Settings
from nnverify.model.working import safe_sample
from nnverify.scheduler import improve
from nnverify.step.source import Source
from smc_engine.outcome import Outcome, Status
from tests.support.clock import FakeClock
from tests.support.closed_loops import random_closed_loop
from tests.support.problems import random_walk
from tests.support.small_loops import (
    SMALL_LOOPS,
    assert_simulation_agrees,
    forgetful,
    loop,
)

SWITCHES = ("merge", "normalize", "refine")
# The means sweep from wall to wall, so no state is the worst for both.
CORRIDOR = loop(A=[[0.95, 0], [0, 0.5]], noise=nv.Noise(std=0.4))
STATES = np.random.default_rng(0).uniform(-4, 4, (500, 2))


def paper(problem, **settings):
    return nv.verify(problem, "paper", **{"workers": 1} | settings)


def all_horizons(result):
    return np.array([result.upper(STATES, k) for k in range(result.horizon + 1)])


@cache
def switched(merge, normalize, refine):
    problem = replace(CORRIDOR, A=[[0.2, 0.7], [0.7, 0.2]])
    return all_horizons(paper(problem, cells=2, merge=merge, normalize=normalize, refine=refine))


@pytest.mark.parametrize("name", SMALL_LOOPS)
def test_simulation_does_not_contradict_the_bounds(name):
    problem = SMALL_LOOPS[name]
    result = paper(problem, cells={1: 8, 2: 3, 3: 2}[problem.dimension], refine=name != "lidar")
    assert_simulation_agrees(result)
    assert result.finished
    bounds = result.upper(safe_sample(problem)[:500], 1)
    assert bounds[bounds > 0].min() < 0.9


@pytest.mark.parametrize("switch", SWITCHES)
def test_each_switch_tightens_some_bound_and_loosens_none(switch):
    gains = []
    for others in product([False, True], repeat=2):
        rest = dict(zip([name for name in SWITCHES if name != switch], others, strict=True))
        gains.append(switched(**rest, **{switch: False}) - switched(**rest, **{switch: True}))
    assert np.min(gains) >= 0
    assert np.max(gains) > 0.02


@pytest.mark.parametrize("seed", (0, 1, 4, 5, 8))
def test_random_problems_agree_with_simulation(seed):
    problem = random_closed_loop(seed)
    assert_simulation_agrees(
        paper(problem, cells=max(1, 5 - problem.dimension), refine=problem.dimension == 1)
    )


@pytest.mark.parametrize("stds", [(1.0, 1.0, 1.0), (0.5, 1.0, 0.8), (0.27,)])
def test_each_horizon_is_close_above_its_closed_form(stds):
    result = paper(forgetful(1.0, stds, threshold=1e-30), cells=1)
    steps = ndtr(-3 / np.array(stds)) + ndtr(-5 / np.array(stds))
    truth = -np.expm1(np.cumsum(np.log1p(-steps)))
    bounds = np.array([result.upper([[0.0]], k + 1)[0] for k in range(len(stds))])
    assert (truth <= bounds).all()
    assert (bounds <= 1.01 * truth).all()


def test_the_noise_of_the_first_step_comes_first():
    # Only a large first draw, doubled by the second step, can reach the wall.
    noise = [nv.Noise(std=1), nv.Noise(std=0.01)]
    problem = random_walk(1, A=[[2]], noise=noise, horizon=2)
    assert paper(problem, cells=41, refine=False).upper([[0.0]])[0] >= 2 * ndtr(-2)
    assert paper(replace(problem, noise=noise[::-1]), cells=41).upper([[0.0]])[0] < 2 * ndtr(-2)


def test_far_targets_still_count():
    assert paper(forgetful(0.0, [0.5]), cells=1).upper([[0.0]])[0] >= 2 * ndtr(-8)


def test_the_verdict_holds_where_the_noise_is_small():
    result = paper(loop(1, noise=nv.Noise(std=0.2), initial=nv.Shape.box([[-1, 1]])))
    assert result.verdict == "holds"
    assert result.lower([[3.9]])[0] == 0


def test_a_domain_that_is_all_goal_needs_no_cells():
    result = paper(loop(goals=[nv.Shape.box([[-5, 5]] * 2)]))
    assert result.finished
    assert not result.upper(STATES).any()


def test_the_maze_meets_its_targets(maze, cases):
    reference = Reference.of(maze, cases / "maze-32.toml")
    result = paper(maze)
    reference.check(result)
    assert result.upper(reference.states, 1).mean() <= 0.14
    assert result.upper(reference.states, 3).mean() <= 0.52


def test_both_oracles_give_the_same_bounds_to_their_precision():
    dense, ecos = (paper(loop(1), cells=3, refine=False, oracle=o) for o in ("dense", "ecos"))
    assert ecos.upper(STATES[:, :1], 1) == pytest.approx(dense.upper(STATES[:, :1], 1), rel=0.5)


def test_unknown_answers_only_loosen(monkeypatch):
    problem = SMALL_LOOPS["slanted and overlapping"]
    known = paper(problem, cells=2, refine=False, merge=False)
    monkeypatch.setattr(Source, "solve", lambda *_: Outcome(Status.UNKNOWN))
    unknown = paper(problem, cells=2, refine=False, merge=False)
    gains = all_horizons(unknown) - all_horizons(known)
    assert gains.min() >= 0 < gains.max()


def test_two_workers_give_the_same_bounds():
    one, two = (all_horizons(paper(CORRIDOR, cells=3, workers=count)) for count in (1, 2))
    assert np.array_equal(one, two)


@pytest.fixture
def every_result(monkeypatch):
    monkeypatch.setattr(method, "_SECONDS_BETWEEN_PROPOSALS", 0.0)
    monkeypatch.setattr(method, "_WORK_A_PREVIEW", 0)
    job = Job(CORRIDOR, Settings(3, "paper", cells=3))
    return job, list(improve(job))


def test_results_only_get_better(every_result):
    bounds = np.array([all_horizons(result) for result in every_result[1]])
    assert (np.diff(bounds, axis=0) <= 1e-12).all()
    assert bounds[4].mean() < bounds[0].mean()


def test_a_resumed_run_repeats_no_work_and_ends_the_same(every_result, tmp_path, monkeypatch):
    job, results = every_result
    sources, build = [], Source.__init__
    monkeypatch.setattr(Source, "__init__", lambda *a: sources.append(1) or build(*a))
    work = []
    for stop in (2, len(results) // 2, -3):
        results[stop].save(tmp_path)
        *_, resumed = improve(job, nv.load_result(tmp_path))
        assert np.array_equal(all_horizons(resumed), all_horizons(results[-1]))
        work.append(len(sources) - sum(work))
    assert work[0] > work[1] > work[2] == 0


def test_saved_work_on_another_partition_is_not_used(every_result):
    job, results = every_result
    other = replace(job, settings=replace(job.settings, cells=2))
    (*_, fresh), (*_, resumed) = improve(other), improve(other, results[-3])
    (own, _), (expected,) = resumed.bounds, fresh.bounds
    assert np.array_equal(own.upper, expected.upper)


@pytest.mark.parametrize("rows", [0, 5, 12])
def test_the_time_limit_leaves_valid_bounds(every_result, rows, monkeypatch):
    job, results = every_result
    job = replace(job, settings=replace(job.settings, time_limit=1000.0))
    run = improve(job)
    for _ in range(rows):
        next(run)
    FakeClock(monkeypatch).reading = job.deadline
    *_, last = run
    assert not last.finished
    assert "time limit" in last.stopped
    assert (all_horizons(last) >= all_horizons(results[-1]) - 1e-12).all()
    assert rows == 0 or last.upper(STATES, 1).min() < 0.5


def test_a_grid_that_cannot_fit_is_refused():
    with pytest.raises(nv.InputError, match=r"cells: .*memory limit"):
        paper(random_walk(8), cells=10)


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("method", ["paper", "imc", "coupled"])
def test_a_network_that_overflows_gives_loose_bounds(method):
    steep = nv.Network([1e14 * np.array([[1, -1], [-1, 0.5]])] * 30, [np.ones(2)] * 30)
    problem = random_walk(controller=steep, limits=[[-1, 1]] * 2, horizon=2)
    result = nv.verify(problem, method, cells=2, workers=1)
    # In real arithmetic the control at (3.9, 0) saturates at (1, -1).
    assert result.upper([[3.9, 0]], 1)[0] >= ndtr(0.9)
