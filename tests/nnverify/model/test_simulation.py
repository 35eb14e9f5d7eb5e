import json

import numpy as np
import pytest
from scipy import stats

import nnverify as nv
from nnverify.model.simulation import Simulation, failures_by_step, trajectories
from tests.support.problems import random_walk


def is_plausible(simulation, probability):
    return stats.binomtest(simulation.failures, simulation.runs, probability).pvalue > 1e-4


def test_one_step_with_correlated_noise_matches_the_closed_form():
    problem = random_walk(
        noise=nv.Noise(covariance=[[0.25, 0.2], [0.2, 0.25]]),
        obstacles=[nv.Shape.halfspaces([[-1, -1]], [-1])],
        horizon=1,
    )
    assert is_plausible(nv.simulate(problem, [0, 0], 40_000), stats.norm.sf(1 / np.sqrt(0.9)))


def test_each_step_has_its_own_noise():
    problem = random_walk(1, noise=[nv.Noise(std=0), nv.Noise(std=4), nv.Noise(std=0)])
    failures = failures_by_step(problem, [0], 20_000)
    assert failures[1] == 0
    assert failures[2] == failures[3]
    assert is_plausible(Simulation(20_000, failures[2]), 2 * stats.norm.sf(1))


@pytest.mark.parametrize(
    ("kind", "goal", "expected"),
    [
        ("safety", [-4, -3], [0, 0, 0, 1, 1]),
        ("safety", [4, 4], [0, 0, 0, 0, 0]),
        ("reach-avoid", [4, 4], [1, 1, 0, 0, 0]),
        ("reach-avoid", [5, 9], [1, 1, 1, 1, 1]),
    ],
)
def test_a_drift_worked_by_hand(kind, goal, expected):
    goals = [nv.Shape.box([goal])]
    problem = random_walk(1, c=[2], noise=nv.Noise(std=0), goals=goals, kind=kind, horizon=4)
    assert failures_by_step(problem, [0], 1).tolist() == expected
    paths, failed = trajectories(problem, [0], 2)
    assert paths[0, :3, 0].tolist() == [0, 2, 4]
    assert failed.tolist() == [bool(expected[-1])] * 2


def test_the_maze_matches_its_reference_runs(maze, cases):
    reference = json.loads((cases / "maze-32.reference.json").read_text())["simulated"]
    for index in np.argsort(reference["failures"])[-4:]:
        ours = nv.simulate(maze, reference["states"][index], 5000)
        assert is_plausible(ours, reference["failures"][index] / reference["runs"])


@pytest.mark.parametrize("failures", [0, 7, 50])
def test_the_interval_is_clopper_pearson(failures):
    expected = stats.binomtest(failures, 50).proportion_ci(0.95)
    assert Simulation(50, failures).interval == pytest.approx(tuple(expected))


def test_a_seed_fixes_the_runs():
    counts = [nv.simulate(random_walk(), [3, 3], 2000, seed).failures for seed in (1, 1, 2)]
    assert counts[0] == counts[1] != counts[2]
