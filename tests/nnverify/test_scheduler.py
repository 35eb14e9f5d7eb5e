"""Who gets a turn, and what the run advises, with methods that stand in for the real ones."""

import math
from dataclasses import replace

import numpy as np
import pytest
from scipy.stats import norm

import nnverify as nv
from nnverify import portfolio
from nnverify.certificates import Unrecorded
from nnverify.certificates.grid import GridCertificate
from nnverify.methods.job import TIME, Job, Proposal, Settings, Stop
from nnverify.portfolio import Method
from tests.support.clock import FakeClock

WORK = Stop("its work is spent", "give a time limit", "work")


def regulator(n=1, **changes):
    problem = nv.Problem(
        A=np.eye(n),
        B=np.eye(n),
        controller=nv.Network([-np.eye(n)], [np.zeros(n)]),
        noise=nv.Noise(std=0.1),
        domain=nv.Shape.box([[-2, 0.5]] + [[-1000, 1000]] * (n - 1)),
        initial=nv.Shape.box([[-0.1, 0.1]] * n),
        horizon=3,
        threshold=1e-4,
    )
    return replace(problem, **changes)


@pytest.fixture
def table(monkeypatch):
    """Fill the portfolio with methods that take a second a turn. Return the list of turns."""
    clock, turns, rows = FakeClock(monkeypatch), [], {}
    monkeypatch.setattr(portfolio, "PORTFOLIO", rows)

    def add(name, proposals, **row):
        def run(job):
            for proposal in proposals(job):
                nv.clock.check()
                clock.reading += 1
                turns.append(name)
                yield proposal

        rows[name] = Method(name, run, **row)
        return turns

    return add


def decides_at(turn):
    return lambda job: [Proposal()] * (turn - 1) + [Proposal([GridCertificate(cells=200)])]


@pytest.mark.parametrize(
    "settings", [{"until": "verdict"}, {}, {"time_limit": 9}, {"tolerance": 0}]
)
def test_a_run_that_asks_for_more_begins_as_the_one_that_asks_for_less(table, settings):
    table(
        "map", lambda job: [Proposal()] * 50, cost=lambda job: math.inf, tightens=lambda job: True
    )
    table("dear", lambda job: [Proposal()] * 50, cost=lambda job: 2.5)
    turns = table("cheap", decides_at(5), cost=lambda job: 0)
    result = nv.verify(regulator(), **settings)
    assert (result.verdict, result.method) == ("holds", "cheap")
    assert turns[:7] == ["cheap"] * 3 + ["dear", "cheap", "dear", "cheap"]
    assert ("map" in turns) == (settings.get("until") != "verdict")


def test_a_time_limit_lifts_a_limit_on_work_only_once_all_have_had_their_turn(table):
    table(
        "first",
        lambda job: decides_at(1)(job) if job.patient else [Proposal(stop=WORK, outlook=37)],
    )
    turns = table("second", lambda job: [Proposal(stop=Stop("it is done"))])
    undecided = nv.verify(regulator())
    assert (undecided.verdict, undecided.finished) == ("undecided", True)
    assert undecided.advice == "give a time limit: about 40 s more may decide it"
    assert nv.verify(regulator(), until="verdict", time_limit=60).verdict == "holds"
    assert turns[2:] == ["first", "second", "first"]


@pytest.mark.parametrize(
    ("proposal", "advice"),
    [
        (Proposal(outlook=7000), "raise the time limit: about 100 min more may decide it"),
        (Proposal(), "raise the time limit: more time may help, but expect to need over 5 s more"),
        (Proposal(stop=TIME, outlook=math.inf), "more time is unlikely to help"),
        (
            Proposal(stop=Stop("full", "raise the memory limit", "memory")),
            "limit: more time will not help",
        ),
    ],
)
def test_the_advice_says_whether_more_time_would_help(table, proposal, advice):
    table("only", lambda job: [proposal] * 50)
    assert nv.verify(regulator(), time_limit=5).advice.endswith(advice)


def test_a_barrier_that_passes_says_why():
    result = nv.verify(regulator(threshold=1e-9), "barrier", until="verdict")  # the truth is 9e-7
    assert result.verdict == "undecided"
    assert result.stopped.startswith("failure seems too likely")


def test_a_method_cannot_hand_over_a_bound(table):
    table(
        "liar",
        lambda job: [
            Proposal(
                [Unrecorded(), GridCertificate(lines=(np.ones(1),) * 2), GridCertificate(cells=1)]
            )
        ],
    )
    result = nv.verify(regulator())
    assert [certificate.cells for certificate in result.certificates] == [1]
    assert len(result.bounds) == 1


def test_a_method_that_cannot_serve_refuses_by_name_and_is_else_passed_over(table):
    def needs(job):
        raise nv.InputError("sensor: picky takes none")

    table("picky", decides_at(1), needs=needs)
    table("plain", decides_at(2))
    assert nv.verify(regulator()).method == "plain"
    with pytest.raises(nv.InputError, match="picky takes none"):
        nv.verify(regulator(), "picky")


@pytest.mark.parametrize(("n", "method"), [(1, "coupled"), (7, "sets")])
def test_a_verdict_comes_from_the_method_that_suits_the_dimension(n, method):
    result = nv.verify(regulator(n), until="verdict", workers=1)
    assert (result.verdict, result.method, result.finished) == ("holds", method, True)
    assert result.initial_bounds().upper >= 1 - norm.cdf(5) ** 3


@pytest.mark.parametrize(("std", "grid_goes_first"), [(0.35, True), (0.02, False)])
def test_in_five_dimensions_a_grid_goes_before_the_barrier_if_the_noise_is_wide(
    std, grid_goes_first
):
    shapes = {"domain": nv.Shape.box([[-3, 3]] * 5), "initial": nv.Shape.box([[-2, 2]] * 5)}
    job = Job(regulator(5, noise=nv.Noise(std=std), **shapes), Settings(3))
    costs = {key: method.cost(job) for key, method in portfolio.methods_for(job, "auto").items()}
    assert (min(costs["domain"], costs["region"]) < costs["barrier"]) == grid_goes_first


@pytest.mark.parametrize(("outlook", "rival"), [(5.0, 2), (1e6, 15), (None, 15)])
def test_counted_work_that_is_on_course_for_the_verdict_gets_most_turns(table, outlook, rival):
    def sampling(job):
        return [Proposal(outlook=outlook)] * 15 + [Proposal([GridCertificate(cells=200)])]

    table("sampling", sampling, cost=lambda job: 0, counts_work=True)
    turns = table("rival", lambda job: [Proposal(outlook=1.0)] * 50, cost=lambda job: 0)
    assert nv.verify(regulator(), until="verdict", time_limit=100).verdict == "holds"
    assert turns.count("rival") == rival
