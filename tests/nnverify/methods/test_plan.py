"""Which parts the default method runs, and what it advises."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.stats import norm

import nnverify as nv
from nnverify.methods.coupled import budget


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
