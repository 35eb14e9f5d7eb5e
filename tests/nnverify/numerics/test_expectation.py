import numpy as np
import pytest
from scipy.optimize import linprog

from nnverify.numerics.expectation import greatest_expectation


@pytest.mark.parametrize("seed", range(30))
def test_the_greedy_rule_solves_its_linear_program(seed):
    random = np.random.default_rng(seed)
    masses = random.dirichlet(np.ones(12))
    least, most = masses * random.random(12), masses * (1 + random.random(12) * (seed % 3))
    values = random.choice([-1, 1]) * random.random(12).round(seed % 3 + 1)  # with ties
    limits = np.column_stack([least, most + 1e-12])
    best = -linprog(-values, A_eq=[np.ones(12)], b_eq=[1], bounds=limits).fun
    assert greatest_expectation(least, most, values) == pytest.approx(best, abs=1e-9)


@pytest.mark.parametrize(("count", "scale"), [(0, 1), (3, 0.1), (40, 1), (40, 1e-30)])
def test_masses_that_need_not_add_up_to_one_are_handed_out_worst_first(count, scale):
    most, values = np.random.default_rng(count).random((2, count)) * [[scale], [1]]
    order = np.argsort(-values)
    handed = np.diff(np.minimum(np.cumsum(most[order]), 1), prepend=0)
    exact = handed @ values[order]
    assert exact <= greatest_expectation(0 * most, most, values) <= exact * (1 + 1e-12) + 1e-299
