"""The chain stops at its limit in every phase. The clock here is moved by work, not by time."""

from dataclasses import replace
from importlib import import_module

import numpy as np
import pytest

import nnverify as nv
from nnverify.checker.imc import chain, classes
from nnverify.geometry import partition
from nnverify.geometry.region import Region
from nnverify.methods.imc import sizing
from nnverify.methods.job import Job, Settings
from nnverify.model import simulation
from nnverify.model.grid import Grid
from nnverify.model.grid_bounds import GridBounds
from nnverify.scheduler import improve
from tests.support.clock import FakeClock
from tests.support.commands import nnverify
from tests.support.problems import random_walk, scattered_boxes

HOUR = 3600.0


def run(problem, monkeypatch, slow, hours, cells=None, method="imc"):
    """Run for so many `hours`, each call of a `slow` function taking one. Count those calls."""
    clock = FakeClock(monkeypatch)
    job = Job(problem, Settings(problem.horizon, method, cells=cells, time_limit=hours * HOUR))
    calls = []
    for owner, name in slow:

        def takes_an_hour(*arguments, function=getattr(owner, name)):  # noqa: B008
            calls.append(function)
            clock.reading += HOUR
            return function(*arguments)

        monkeypatch.setattr(owner, name, takes_an_hour)
    *_, result = improve(job)
    assert (result.finished, result.stopped) == (False, "the time limit was reached")
    return result, len(calls)


def test_the_search_for_a_grid_leaves_time_for_bounds(monkeypatch):
    problem = random_walk(obstacles=scattered_boxes(2), horizon=20)
    slow = [(sizing, "classify"), (classes, "classify"), (chain.Chain, "step")]
    result, calls = run(problem, monkeypatch, slow, hours=4.9)
    assert calls == 5
    assert result.upper([[0, 0]], 2) < 1


def test_sorting_the_cells_by_many_obstacles_is_cut_short(monkeypatch):
    problem = random_walk(obstacles=scattered_boxes(15))
    assert run(problem, monkeypatch, [(Grid, "overlap")], hours=5, cells=4)[1] == 5


@pytest.mark.parametrize("method", ["imc", "coupled", "paper"])
def test_a_lidars_partition_is_cut_short_under_every_method(monkeypatch, method):
    problem = random_walk(obstacles=scattered_boxes(3), sensor=nv.Lidar(rays=4))
    assert run(problem, monkeypatch, [(partition.Cell, "insert")], 5, 4, method)[1] == 5


def test_the_runs_that_choose_a_working_region_are_cut_short(monkeypatch):
    problem = replace(random_walk(horizon=50), domain=None, initial=nv.Shape.box([[0, 0.1]] * 2))
    assert run(problem, monkeypatch, [(simulation, "advance")], 5, 4, "coupled")[1] == 5


def test_the_commands_limit_covers_the_partition_that_loading_lays(cases, monkeypatch):
    monkeypatch.delattr(partition, "_readings")
    monkeypatch.setattr(import_module("nnverify.cli.verify"), "_ESTIMATE_GRACE", 0.0)
    answer = nnverify("verify", cases / "maze-32.toml", "--time-limit", 0)
    assert (answer.status, answer.out.splitlines()[0]) == (0, "Verdict: undecided")
    assert "the time limit was reached" in answer.out


def test_a_long_horizon_costs_only_the_steps_that_were_taken(monkeypatch):
    laid_out = []

    def from_values(grid, lower, upper, function=GridBounds.from_values):
        laid_out.append(len(lower))
        return function(grid, lower, upper)

    short = nv.verify(random_walk(horizon=7), "imc", cells=6, workers=1)
    monkeypatch.setattr(GridBounds, "from_values", from_values)
    result, _ = run(random_walk(horizon=100_000), monkeypatch, [(chain.Chain, "step")], 8, cells=6)
    assert sum(laid_out) == 8  # the horizons 0 to 7
    for steps in range(8):
        assert np.array_equal(result.interval([[1, 2]], steps), short.interval([[1, 2]], steps))
    for steps in (8, 100_000):
        assert np.array_equal(result.interval([[1, 2]], steps), [[0], [1]])


@pytest.mark.parametrize("goals", [[], [nv.Shape.box([[-5, 5]] * 2)]], ids=["rows", "no rows"])
def test_the_steps_stop_at_the_limit(monkeypatch, goals):
    problem = random_walk(horizon=1000, goals=goals)
    assert run(problem, monkeypatch, [(chain.Chain, "step")], hours=3, cells=2)[1] == 3


def test_the_coupled_method_looks_at_the_clock_between_obstacles(monkeypatch):
    problem = random_walk(obstacles=scattered_boxes(15))
    assert run(problem, monkeypatch, [(Grid, "overlap")], hours=5, method="coupled")[1] == 5


def test_many_obstacles_are_each_asked_about_few_states(monkeypatch):
    problem, asked = random_walk(obstacles=scattered_boxes(15)), []
    states = np.random.default_rng(0).uniform(-4, 4, (2_000, 2))
    states = np.vstack([states, *(obstacle.bounds.T for obstacle in problem.obstacles)])
    expected = np.any([obstacle.contains(states) for obstacle in problem.obstacles], axis=0)

    def contains(region, points, contains=Region.contains):
        asked.append(len(points))
        return contains(region, points)

    monkeypatch.setattr(Region, "contains", contains)
    assert np.array_equal(problem.is_unsafe(states), expected | ~problem.domain.contains(states))
    assert sum(asked) < 4 * len(states)
