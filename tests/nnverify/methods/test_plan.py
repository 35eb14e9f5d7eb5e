"""Which parts the default method runs, and what it advises."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.stats import norm

import nnverify as nv
from nnverify.api import checked_settings
from nnverify.methods import plan
from nnverify.methods.coupled import budget
from nnverify.methods.job import Job
from nnverify.parallel import Workers


def regulator(n, **changes):
    problem = nv.Problem(
        A=np.eye(n),
        B=np.eye(n),
        controller=nv.Network([-np.eye(n)], [np.zeros(n)]),
        noise=nv.Noise(std=0.1),
        domain=nv.Shape.box([[-1000, 0.5]] + [[-1000, 1000]] * (n - 1)),
        initial=nv.Shape.box([[-0.1, 0.1]] * n),
        horizon=3,
        threshold=1e-4,
    )
    return replace(problem, **changes)


@pytest.mark.parametrize(("n", "method"), [(1, "coupled"), (7, "barrier")])
def test_a_verdict_comes_from_the_part_that_suits_the_dimension(n, method, tmp_path):
    result = nv.verify(regulator(n), until="verdict", workers=1)
    assert (result.verdict, result.method, result.finished) == ("holds", method, True)
    assert result.initial_bounds().upper >= 1 - norm.cdf(5) ** 3
    result.save(tmp_path)
    assert nv.load_result(tmp_path).initial_bounds() == result.initial_bounds()


def test_the_advice_names_nothing_that_was_tried(monkeypatch):
    monkeypatch.setattr(budget, "_WORK", (1e6,))
    likely = regulator(7, noise=nv.Noise(std=1), threshold=0.5)
    assert 'method="auto"' in nv.verify(likely, "coupled", memory_limit=0.01).advice
    advice = nv.verify(likely, memory_limit=0.01).advice
    assert advice and "method=" not in advice


@pytest.mark.parametrize("until", ["tolerance", "verdict"])
@pytest.mark.parametrize(("std", "grid_goes_on"), [(0.35, True), (0.02, False)])
def test_in_five_dimensions_a_grid_keeps_its_turn_if_the_noise_is_wide(
    std, grid_goes_on, until, monkeypatch
):
    taken = []

    def says_nothing(name, job, **options):
        while True:
            taken.append(name)
            yield job.result(())

    monkeypatch.setattr(plan, "_method", says_nothing)
    problem = regulator(
        5,
        noise=nv.Noise(std=std),
        domain=nv.Shape.box([[-3, 3]] * 5),
        initial=nv.Shape.box([[-2, 2]] * 5),
    )
    settings = checked_settings(problem, until=until, time_limit=3600)
    with Workers(1) as workers:
        results = plan.run(Job(problem, settings, workers))
        next(results), next(results)
    assert taken[1] == ("coupled" if grid_goes_on else "barrier")
