"""Estimates against closed forms."""

import json
import math

import numpy as np
import pytest
from scipy.stats import binom, chi2, norm

import nnverify as nv
from nnverify import estimation
from nnverify.clock import until
from nnverify.estimation.wording import beside_proof
from nnverify.model.initial import initial_set
from tests.support.commands import nnverify
from tests.support.problems import idle, random_walk

box, where = nv.Shape.box, nv.Shape.where


@pytest.fixture(autouse=True)
def small_budget(monkeypatch):
    monkeypatch.setattr(estimation, "_THOROUGH", 0.4)


def loop(*formulas, **changes):
    n = len(formulas)
    arguments = {
        "states": ["x", "y", "z"][:n],
        "controls": ["u"],
        "next": formulas,
        "controller": idle(n, 1),
        "initial": box([[0, 0]] * n),
        "horizon": 4,
        "threshold": 0.01,
    }
    return nv.Problem(**arguments | changes)


UNIT, UNIFORM = nv.Noise(std=1), {"w": {"uniform": [0, 1]}}


def fault(chance):
    return {"w": {"values": [0, 1], "probabilities": [1 - chance, chance]}}


# Each is a problem, its greatest probability of failure, and the start that has it if it is one.
CASES = {
    "a wall at one step": (
        loop("x", noise=UNIT, obstacles=[where("x >= 15").during(4, 4)], initial=box([[-1, 1]])),
        norm.sf(7),
        [1],
    ),
    "two walls in other units": (
        loop("0", "0", noise=nv.Noise(std=[1e-3, 1e3]), domain=box([[-5e-3, 1], [-5e3, 5e3]])),
        12 * norm.sf(5),
        None,
    ),
    "a round domain": (
        loop("0", "0", noise=UNIT, domain=where("x**2 + y**2 <= 36")),
        4 * chi2.sf(36, 2),
        None,
    ),
    "the worse of two initial sets, one slanted": (
        loop(
            "x",
            "y",
            noise=UNIT,
            obstacles=[where("x + y >= 9").during(1, 1)],
            initial=[
                box([[-3, -2], [0, 1]]),
                nv.Shape.polygon([[-1, 0], [1, -1], [0.8, 0.6], [0, 1]]),
            ],
        ),
        norm.sf(7.6 / math.sqrt(2)),
        [0.8, 0.6],
    ),
    "uniform noise": (
        loop("x + w", random=UNIFORM, obstacles=[where("x >= 3.98")]),
        0.02**4 / 24,
        None,
    ),
    "a near wall that bounded noise cannot reach": (
        loop(
            "w",
            "0",
            random=UNIFORM,
            noise=nv.Noise(std=[0, 1]),
            domain=box([[-0.01, 1.01], [-9, 5]]),
        ),
        4 * norm.sf(5),
        None,
    ),
    "a state clipped to the domain's edge": (
        loop("clip(3 * w, 0, 1)", "w", random=UNIFORM, domain=box([[0, 1], [0, 1 - 1e-7]])),
        4e-7,
        None,
    ),
    "many common faults": (
        loop("x + w", random=fault(0.1), obstacles=[where("x >= 7.5")], horizon=10),
        binom.sf(7, 10, 0.1),
        None,
    ),
    "two rare faults": (
        loop("x + w", random=fault(1e-6), obstacles=[where("x >= 1.5")], horizon=10),
        binom.sf(1, 10, 1e-6),
        None,
    ),
    "a rare fault beside normal noise": (
        loop("20 * w", random=fault(1e-8), noise=UNIT, obstacles=[where("x >= 5.6")]),
        4 * (1e-8 + norm.sf(5.6)),
        None,
    ),
    "an undefined step": (
        loop("sqrt(5.5 + w)", random={"w": {"normal": [0, 1]}}),
        4 * norm.sf(5.5),
        None,
    ),
    "a goal reached late": (
        loop("0", noise=UNIT, goals=[where("x >= -2").during(1)], kind="reach-avoid"),
        norm.sf(2) ** 4,
        None,
    ),
    "a crash before the goal, at any time": (
        loop(
            "0",
            noise=UNIT,
            goals=[where("x >= 0.001")],
            obstacles=[where("x <= -5")],
            kind="reach-avoid",
            horizon=math.inf,
        ),
        2 * norm.sf(5),
        None,
    ),
    "changing noise": (
        loop("0", noise=[nv.Noise(std=s) for s in (0, 2, 1, 0)], domain=box([[-99, 10]])),
        norm.sf(5),
        None,
    ),
    "a likely failure": (loop("0", noise=UNIT, domain=box([[-99, 1]])), 1 - norm.cdf(1) ** 4, None),
}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("case", CASES)
def test_closed_forms(case):
    problem, truth, worst = CASES[case]
    found = nv.estimate(problem)
    assert truth / 2.5 < found.probability < truth * 2.5
    low, high = found.interval
    assert truth / 30 < low < found.probability < high < truth * 30
    assert initial_set(problem).contains(found.state[None]).all()
    if worst:
        np.testing.assert_allclose(found.state, worst, atol=0.15)
    np.testing.assert_array_equal(found.run[0], found.state)
    ended = [problem.is_unsafe([state], step)[0] for step, state in enumerate(found.run)]
    assert ended == [False] * (len(ended) - 1) + [found.cause.startswith(("enters", "leaves"))]


@pytest.mark.parametrize("seed", [1, 2])
def test_a_loop_that_tips_over_to_either_side_is_estimated_from_the_worse(seed, monkeypatch):
    """Past the limits of its control it falls, and it leaves the domain many steps later."""
    monkeypatch.setattr(estimation, "_THOROUGH", 1.3)
    problem = loop(
        "1.2 * x - 0.085 * tanh(5 * x) - 0.002",
        noise=nv.Noise(std=0.028),
        domain=box([[-2, 2]]),
        initial=box([[-0.15, 0.15]]),
        horizon=40,
    )
    edges = np.linspace(-2, 2, 601)
    cells = (edges[1:] + edges[:-1]) / 2
    below = norm.cdf(edges, problem.mean(cells[:, None]), 0.028)
    risk, moves = np.zeros(600), np.diff(below)
    for _ in range(40):
        risk = below[:, 0] + (1 - below[:, -1]) + moves @ risk
    truth, milder = np.interp([-0.15, 0.15], cells, risk)
    assert truth > 5 * milder
    found = nv.estimate(problem, seed)
    assert found.state == [-0.15]
    assert truth / 3 < found.probability < truth * 3


@pytest.mark.parametrize(
    ("chance", "high", "words"),
    [
        (1e-9, 1e-8, "under the proven lower"),
        (0.0, 1e-8, "under the proven lower"),
        (0.9, 1.0, "over the proven upper"),
    ],
)
def test_an_estimate_that_the_bounds_refute_gives_no_figure(chance, high, words):
    problem = loop("0", noise=UNIT, domain=box([[-3, 3]]), threshold=0.05)
    result, truth = nv.verify(problem, cells=8, workers=1), 1 - (1 - 2 * norm.sf(3)) ** 4
    refuted = estimation.Estimate(np.zeros(1), chance, (chance / 10, high), 4)
    (sentence,) = beside_proof(refuted, result)
    assert words in sentence and not any(map(str.isdigit, sentence))
    fitting = estimation.Estimate(np.zeros(1), truth, (truth / 2, truth * 2), 4)
    assert "not a proof" in beside_proof(fitting, result)[0]


def test_the_interval_covers_the_truth():
    problem, truth = CASES["a wall at one step"][0], norm.sf(3)
    intervals = [nv.estimate(problem, seed, state=[9]).interval for seed in range(8)]
    assert sum(low < truth < high for low, high in intervals) >= 7
    assert len(set(intervals)) == 8 and nv.estimate(problem, 3, state=[9]).interval == intervals[3]


def test_the_likeliest_run_goes_straight_for_the_wall():
    found = nv.estimate(CASES["a wall at one step"][0])
    np.testing.assert_allclose(found.run[:, 0], np.linspace(1, 15, 5), atol=0.8)
    assert found.cause == "enters obstacle[0] at step 4"


def test_without_noise_it_finds_the_few_starts_that_fail():
    thin = where("abs(x - 0.7) <= 1e-6").during(1)
    found = nv.estimate(loop("2 * x", obstacles=[thin], initial=box([[0, 1]]), horizon=1))
    assert found.interval == (1, 1) and found.state[0] == pytest.approx(0.35, abs=1e-6)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("changes", "expected"),
    [
        ({}, 0),
        ({"random": UNIFORM, "next": ["w"], "domain": box([[-1, 2]])}, 0),
        ({"noise": UNIT, "domain": box([[-50, 50]])}, 0),
        ({"noise": UNIT, "domain": box([[-1, 1]]), "horizon": 0}, 0),
        ({"noise": UNIT, "goals": [box([[-1, 1]])], "domain": box([[-1, 1]])}, 0),
        ({"noise": UNIT, "domain": box([[-9, 9]]), "initial": box([[0, 10]])}, 1),
        ({"goals": [box([[1, 2]])], "kind": "reach-avoid", "horizon": 5}, 1),
        ({"next": ["1e20 * (x + 1)**9"]}, 1),
    ],
)
def test_certain_outcomes(changes, expected):
    found = nv.estimate(loop("x", **changes))
    assert found.probability == expected and (found.run is None) == (expected == 0)
    assert found.interval[0] <= expected <= found.interval[1]


def test_a_lidar():
    problem = random_walk(sensor=nv.Lidar(rays=4), A=np.zeros((2, 2)), horizon=2)
    assert nv.estimate(problem, state=[0, 0]).probability == pytest.approx(8 * norm.sf(4), rel=0.6)


def test_a_quick_estimate_gives_up_in_time():
    problem = CASES["a round domain"][0]
    assert estimation.quick_estimate(problem, 4, until(0)) is None
    assert estimation.quick_estimate(random_walk(), 4, until(math.inf)) is None


@pytest.mark.parametrize("options", [{}, {"seed": -1}, {"state": [1]}, {"horizon": 1.5}])
def test_wrong_arguments_are_named(options):
    with pytest.raises(nv.InputError, match=next(iter(options), "state")):
        nv.estimate(random_walk(), **options)


def test_the_command(cases):
    arguments = ["estimate", cases / "cart.toml", "--horizon", 1, "--seed", 1]
    problem = nv.load_problem(cases / "cart.toml")
    state = problem.domain.bounds[:, 1]
    arguments += ["--state", ",".join(map(str, state))]
    found = nv.estimate(problem, 1, horizon=1, state=state)
    answer = json.loads(nnverify(*arguments, "--json").out)
    assert (answer["probability"], tuple(answer["interval"])) == (found.probability, found.interval)
    assert nnverify(*arguments).out.startswith("Estimate, not a proof: from (")
