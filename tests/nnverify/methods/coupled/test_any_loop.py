"""Bounds on loops of every kind, against enumeration, simulation, quadrature and closed forms."""

import math
import os
from dataclasses import replace

import numpy as np
import pytest
from scipy import integrate, stats

import nnverify as nv
from nnverify.methods import sets
from nnverify.methods.coupled import budget, refinement, run
from nnverify.methods.job import Job, Settings
from nnverify.model import working
from tests.support.random_loops import false_bounds, random_case

IDLE = nv.Network([[[0.0]]], [[0.0]])
SEEDS = range(*map(int, os.environ.get("NNVERIFY_LOOPS", "0:18").split(":")))
LAWS = {
    "normal": ({"normal": [0.1, 0.3]}, stats.norm(0.1, 0.3)),
    "uniform": ({"uniform": [-0.5, 0.7]}, stats.uniform(-0.5, 1.2)),
    "triangular": ({"triangular": [-0.6, 0.3, 0.6]}, stats.triang(0.75, -0.6, 1.2)),
}


def walk(formula, law=None, **more):
    given = {"domain": nv.Shape.box([[-1, 1]]), "horizon": 2, "threshold": 0.05} | more
    random = {"w": law} if law else None
    return nv.Problem(states=["x"], next=[formula], random=random, controller=IDLE, **given)


@pytest.fixture
def little_work(monkeypatch):
    monkeypatch.setattr(budget, "_WORK", (2e7,))
    monkeypatch.setattr(budget, "_WORK_WITH_DRAWS", 3e7)
    monkeypatch.setattr(budget, "_FIRST_SHARE", 1)
    monkeypatch.setattr(budget, "_LONGEST_SETTLING", 1e8)
    monkeypatch.setattr(refinement, "_FIRST_CELLS", (100, 500, 800))
    monkeypatch.setattr(sets, "_FEW_AXES_WORK", 4e7)
    monkeypatch.setattr(working, "_LONGEST_RUN", 30)
    monkeypatch.setattr(working, "_SAFE_SAMPLE", 2**10)


@pytest.mark.parametrize("seed", SEEDS)
def test_no_bound_is_false_on_a_random_loop(seed, little_work):
    case = random_case(seed)
    result = nv.verify(case.problem, "coupled", workers=1)
    assert not list(false_bounds(case, result, seed))


@pytest.mark.parametrize("name", LAWS)
def test_two_steps_under_each_law_against_quadrature(name):
    table, law = LAWS[name]

    def once(x):  # x' = 0.8 x + (1 + x / 2) w
        return law.cdf((-1 - 0.8 * x) / (1 + x / 2)) + law.sf((1 - 0.8 * x) / (1 + x / 2))

    result = nv.verify(walk("0.8 * x + (1 + x / 2) * w", table), cells=400, workers=1)
    ys = np.linspace(-1, 1, 400_001)
    for x in (-0.95, -0.4, 0.1, 0.55, 0.9):
        density = law.pdf((ys - 0.8 * x) / (1 + x / 2)) / (1 + x / 2)
        truth = once(x) + integrate.trapezoid(density * once(ys), ys)
        (lower,), (upper,) = result.interval([[x]])
        assert lower - 1e-5 <= truth <= upper + 1e-5 and upper - lower < 0.03


def test_a_variable_that_appears_twice_is_one_draw():
    problem = walk("x + sin(w) - sin(w) + w * w - w**2", {"uniform": [-3, 3]})
    assert nv.verify(problem, cells=50).upper([[0.9]])[0] < 1e-30


def test_an_undefined_step_is_a_failure():
    result = nv.verify(walk("sqrt(x + w) / 2", {"uniform": [0, 0.5]}, horizon=1), cells=200)
    lower, upper = result.interval([[-0.8], [-0.2], [0.3]])
    assert np.all((lower <= [1, 0.4, 0]) & (upper >= [1, 0.4, 0]) & (upper - lower < 0.06))


def test_gamblers_ruin_for_ever():
    coin = {"values": [-0.25, 0.25], "probabilities": [0.4, 0.6]}
    problem = walk("x + w", coin, goals=[nv.Shape.box([[0.75, 1]])], horizon=math.inf)
    ratio, ahead = 0.4 / 0.6, np.arange(1, 8)
    ruin = (ratio**ahead - ratio**8) / (1 - ratio**8)
    for kind in ("safety", "reach-avoid"):
        result = nv.verify(replace(problem, kind=kind), cells=2001)
        lower, upper = result.interval((-1.14 + ahead / 4)[:, None])
        assert np.all((lower <= ruin) & (ruin <= upper) & (upper - lower < 0.01))


def test_a_set_that_bounded_noise_cannot_leave_gives_exactly_zero():
    for formula, law in (("x / 2 + w", "uniform"), ("clip(x + w, -1, 1)", "normal")):
        problem = walk(formula, {law: [-0.3, 0.3]}, horizon=math.inf, threshold=0)
        assert nv.verify(problem, cells=40).upper([[-1], [0.2], [1]]).tolist() == [0, 0, 0]
        assert nv.verify(problem, cells=40, horizon=5).shares.safe == 1


def test_idling_for_ever_is_safe_but_never_arrives():
    problem = walk("x / 2", goals=[nv.Shape.box([[0.8, 1]])], horizon=math.inf)
    assert nv.verify(problem, cells=40).upper([[0.3]])[0] == 0
    assert nv.verify(replace(problem, kind="reach-avoid"), cells=40).lower([[0.3]])[0] == 1


def test_gaussian_noise_in_a_bounded_domain_fails_in_the_end():
    problem = walk("x / 2", noise=nv.Noise(std=0.01), initial=nv.Shape.box([[0, 0]]))
    result = nv.verify(problem, horizon=math.inf)
    assert (result.verdict, result.initial_bounds(), result.cells) == ("fails", (1, 1), 1)
    assert result.interval([[0]], 5)[0][0] == 0  # for ever says nothing about five steps


def test_a_slow_leak_is_not_taken_for_safety():
    leak = {"values": [0, 5], "probabilities": [1 - 1e-9, 1e-9]}
    result = nv.verify(walk("x / 2 + w", leak, horizon=math.inf), cells=8)
    assert result.upper([[0.1]])[0] == 1


def test_time_windows_against_a_closed_form(monkeypatch):
    wall = nv.Shape.where("x >= 0.5").during(3, 3)
    problem = walk("x", noise=nv.Noise(std=0.1), obstacles=[wall], horizon=5, domain=None,
                   initial=nv.Shape.box([[0.1, 0.2]]))  # fmt: skip
    truth = stats.norm.sf(0.3 / (0.1 * math.sqrt(3)))
    for most in (1e9, 0):  # a sweep for each horizon, or only for the last
        monkeypatch.setattr("nnverify.methods.coupled.refinement._ALL_HORIZONS_UP_TO", most)
        result = nv.verify(problem, "coupled", tolerance=0.002)
        lower, upper = result.initial_bounds()
        assert lower <= truth <= upper < lower + 0.002
        assert result.initial_bounds(2).lower == 0 and result.initial_bounds(4).upper >= truth


def test_a_goal_that_closes_dooms_no_state_that_is_in_time(little_work):
    goal, start = nv.Shape.box([[0.9, 5]]).during(0, 2), nv.Shape.box([[0, 0.05]])
    problem = walk("x / 2 + 0.5", goals=[goal], domain=None, initial=start, horizon=math.inf,
                   kind="reach-avoid")  # fmt: skip
    result = nv.verify(problem, "coupled")
    assert result.verdict == "fails" and not result.lower([[0.65], [0.7], [0.85]]).any()


def test_beyond_the_working_region_nothing_is_claimed():
    problem = walk("0.5 * x", noise=nv.Noise(std=0.1), domain=nv.Shape.box([[-1e6, 0.6]]),
                   initial=nv.Shape.box([[-0.1, 0.1]]), threshold=1e-4)  # fmt: skip
    result = nv.verify(problem, "coupled", until="verdict")
    assert result.verdict == "holds"
    assert [bound[0] for bound in result.interval([[-50]])] == [0, 1]


def test_a_working_region_that_runs_leave_is_widened(monkeypatch):
    monkeypatch.setattr(refinement, "working_box", lambda *_: np.array([[-0.2, 0.2]]))
    problem = walk("0.5 * x", noise=nv.Noise(std=0.1), domain=nv.Shape.box([[-math.inf, 1]]),
                   initial=nv.Shape.box([[-0.1, 0.1]]), threshold=0.01)  # fmt: skip
    job = Job(problem, Settings(2))
    proposals = list(run(job, near=True))
    first, last = (job.checker.result(proposals[i].certificates) for i in (0, -1))
    assert first.initial_bounds().lower < 1e-12 and first.verdict == "undecided"
    assert last.verdict == "holds" and proposals[-1].state["widenings"] > 0


@pytest.mark.parametrize("seed", [4, 7, 10, 16])
def test_any_run_saves_reopens_and_resumes(seed, little_work, tmp_path):
    from nnverify.scheduler import improve

    problem = random_case(seed).problem
    settings = Settings(problem.horizon, "coupled")
    *steps, unbroken = improve(Job(problem, settings))
    states = np.random.default_rng(0).uniform(-2, 2, (200, problem.dimension))
    for index, step in enumerate([*steps[:1], *steps[len(steps) // 2 :][:1]]):
        step.save(tmp_path / str(index))
        earlier = nv.load_result(tmp_path / str(index))
        assert np.array_equal(earlier.interval(states), step.interval(states))
        *_, resumed = improve(Job(earlier.problem, settings), earlier)
        assert np.array_equal(resumed.interval(states), unbroken.interval(states))
