"""When the coupled method stops, and that it gets there the same way every time."""

import itertools
import re
import tracemalloc
from dataclasses import replace

import numpy as np
import pytest
from scipy.special import expit, logit, ndtr

import nnverify as nv
from nnverify import clock
from nnverify.methods.coupled import budget
from nnverify.methods.coupled.mesh import ORDER
from nnverify.methods.coupled.outlook import seconds_to_verdict
from nnverify.methods.job import TIME, Job, Settings
from nnverify.model.working import safe_sample
from nnverify.scheduler import improve
from tests.support.clock import FakeClock
from tests.support.closed_loops import free_states, random_closed_loop
from tests.support.problems import random_walk

WALK = random_walk(
    A=0.9 * np.eye(2), noise=nv.Noise(std=0.5), obstacles=[nv.Shape.box([[1, 2]] * 2)]
)


def same_bounds(first, second):
    pairs = zip(first.bounds, second.bounds, strict=True)
    return all(
        np.array_equal(array, theirs.to_arrays()[name])
        for mine, theirs in pairs
        for name, array in mine.to_arrays().items()
    )


def test_the_tolerance_bounds_the_mean_gap_and_the_undecided_share():
    cells = []
    for tolerance in (0.3, 0.01, 0.003):
        result = nv.verify(WALK, tolerance=tolerance, workers=1)
        lower, upper = result.interval(safe_sample(WALK))
        shares = result.shares
        assert (result.stopped, result.finished) == (budget.MET.reason, True)
        assert np.mean(upper - lower) <= tolerance
        assert shares.undecided <= tolerance * (shares.safe + shares.undecided)
        cells.append(result.cells)
    assert cells[0] < cells[1] < cells[2]


@pytest.mark.parametrize(("factor", "verdict"), [(1.1, "holds"), (0.9, "fails")])
def test_refinement_goes_on_until_a_close_verdict_on_a_rare_event_is_decided(factor, verdict):
    worst = ndtr((0.9 * 2.5 - 4) / 0.2)
    initial = nv.Shape.box([[2.4, 2.5], [0, 1]])
    problem = replace(WALK, noise=nv.Noise(std=0.2), obstacles=(), initial=initial, horizon=1)
    result = nv.verify(replace(problem, threshold=factor * worst), tolerance=1, workers=1)
    assert result.verdict == verdict
    assert result.initial_bounds().lower <= worst <= result.initial_bounds().upper


@pytest.mark.parametrize("truth", [0.0099, 0.0101])
def test_the_outlook_is_the_time_of_the_grid_at_which_the_trend_crosses_the_threshold(truth):
    def grid(cells):  # in the plane, at a millisecond a cell
        error = 100 * cells ** (-ORDER / 2)
        return [cells, cells / 1000, *expit(logit(truth) + np.array([-error, 2 * error]))]

    enough = next(c for c in itertools.count(1000, 1000) if not grid(c)[2] <= 0.01 < grid(c)[3])
    outlook = seconds_to_verdict([grid(1000), grid(4000)], 0.01, 2)
    assert outlook == pytest.approx(1.5 * enough / 1000, rel=0.01)


@pytest.mark.parametrize("bounds", [(0.0, 1.0), (0.001, 0.5)])
def test_bounds_that_stand_still_give_no_outlook(bounds):
    assert seconds_to_verdict([[100, 1, *bounds], [400, 4, *bounds]], 0.01, 2) is None


def test_a_grid_that_runs_out_of_work_says_how_much_more_time_may_decide(monkeypatch):
    problem = replace(WALK, obstacles=(), initial=nv.Shape.box([[2, 2.5], [0, 1]]))
    problem = replace(problem, threshold=0.004064)  # some 0.1% above the truth
    monkeypatch.setattr(budget, "_WORK", (3e7,))
    result = nv.verify(problem, "coupled", until="verdict", workers=1)
    assert result.verdict == "undecided"
    assert re.fullmatch(r"give a time limit: about \d+ s more may decide it", result.advice)


def test_lines_go_to_the_walls_and_to_the_axis_that_matters():
    problem = random_walk(
        A=np.diag([1, 0]),
        noise=nv.Noise(std=0.1),
        obstacles=[nv.Shape.box([[0.123, 0.456]], axes=[0])],
    )
    across, along = nv.verify(problem, tolerance=0.003, workers=1).bounds[0].grid.edges
    assert {0.123, 0.456} <= set(across)
    assert len(across) > 2 * len(along)
    assert np.sum(np.abs(across - 0.3) < 0.75) > 2 * np.sum(np.abs(across + 2) < 0.75)


@pytest.mark.parametrize("seed", [1, 2, 5])
def test_the_bounds_do_not_depend_on_the_workers(seed):
    problem = random_closed_loop(seed)
    one, three = (nv.verify(problem, memory_limit=0.02, workers=count) for count in (1, 3))
    assert same_bounds(one, three)


def test_a_run_resumed_from_disk_ends_as_an_unbroken_one(tmp_path):
    settings = Settings(WALK.horizon, tolerance=0.01)
    *steps, unbroken = improve(Job(WALK, settings))
    assert len(steps) > 1
    for index, step in enumerate(steps):
        step.save(tmp_path / str(index))
        *_, resumed = improve(Job(WALK, settings), nv.load_result(tmp_path / str(index)))
        assert same_bounds(resumed, unbroken)


def test_a_spent_time_limit_leaves_the_last_whole_grid(monkeypatch):
    first = next(improve(Job(WALK, Settings(WALK.horizon))))
    swept, fake = [], FakeClock(monkeypatch, tick=1e-6)

    def progress(text, done, total):
        if text.startswith("Bounds"):
            swept.append(done)
            fake.reading += 1e9 * (len(swept) > WALK.horizon)  # after one step on the second grid

    *_, last = improve(Job(WALK, Settings(WALK.horizon, time_limit=1e8), progress=progress))
    assert swept == [1, 2, 3, 1]
    assert (last.stopped, last.finished) == (TIME.reason, False)
    assert same_bounds(last, first)


def test_the_first_grid_is_planned_to_fit_the_time_limit(monkeypatch):
    sizes = []
    for seconds in (1e9, 0.05):
        monkeypatch.setattr(clock, "seconds_left", lambda left=seconds: left)
        sizes.append(next(improve(Job(WALK, Settings(WALK.horizon, time_limit=1e9)))).cells)
    assert 0 < sizes[1] < sizes[0] / 4


def test_a_stop_ahead_of_the_time_limit_does_not_claim_that_it_was_reached(monkeypatch):
    monkeypatch.setattr(clock, "seconds_left", lambda: 1e-9)
    result = nv.verify(WALK, time_limit=1e9, workers=1)
    assert result.bounds
    assert (result.stopped, result.finished) == (budget.PLANNED_TIME.reason, False)


@pytest.mark.parametrize("width", [64, 256])
def test_a_network_that_outweighs_the_budget_gets_bounds_at_a_bounded_cost(monkeypatch, width):
    monkeypatch.setattr(budget, "_WORK", (3e7,))
    random, widths = np.random.default_rng(0), [2, width, width, width, 2]
    weights = [random.normal(size=(m, n)) / n**0.5 for n, m in itertools.pairwise(widths)]
    controller = nv.Network(weights, [np.zeros(m) for m in widths[1:]])
    result = nv.verify(replace(WALK, controller=controller, horizon=1), workers=1)
    assert result.bounds
    assert result.state["parts"]["domain"]["state"]["work"] < 30 * 3e7


def test_no_time_at_all_gives_the_trivial_bounds():
    result = nv.verify(WALK, time_limit=0)
    assert [bound[0] for bound in result.interval([[0, 0]])] == [0, 1]


def test_an_unreachable_tolerance_stops_at_the_budget_of_work(monkeypatch):
    monkeypatch.setattr(budget, "_WORK", (2e7,))
    results = list(improve(Job(WALK, Settings(WALK.horizon, tolerance=0))))
    assert results[-1].stopped == budget.WORK.reason
    states = free_states(WALK, 2_000)
    gaps = [np.mean(r.upper(states) - r.lower(states)) for r in results[:-2]]
    assert len(gaps) > 1
    assert all(later < earlier for earlier, later in itertools.pairwise(gaps))


@pytest.mark.parametrize("dimension", [1, 2, 4, 8, 24])
def test_the_memory_limit_is_kept(dimension):
    problem = random_walk(dimension, A=0.5 * np.eye(dimension), noise=nv.Noise(std=0.4))
    nv.verify(WALK, cells=2)  # loads the kernels
    states = len(safe_sample(problem)) * dimension * 8
    tracemalloc.start()
    result = nv.verify(problem, tolerance=0, memory_limit=0.04, workers=1)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert result.stopped == budget.MEMORY.reason
    assert peak < 0.04 * 2**30 + 8 * states  # the tolerance is measured on copies of the sample


def test_a_fixed_grid_that_cannot_fit_is_refused():
    with pytest.raises(nv.InputError, match=r"cells: 100 an axis .* memory limit"):
        nv.verify(random_walk(8), cells=100)


def test_a_problem_with_no_live_cell_is_handled():
    result = nv.verify(random_walk(goals=[nv.Shape.box([[-5, 5]] * 2)]))
    assert result.shares.safe == 1
