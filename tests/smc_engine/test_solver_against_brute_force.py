import cvxpy as cp
import numpy as np
import pytest

import smc_engine as smc
from tests.support.mixed_problems import (
    Mixed,
    convex_minimum,
    linear_minimum,
    pieces,
    random_convex,
    random_network,
)

KINDS = ["trivial", "prefix", "iis", "support"]


def linear_problem(seed, **options):
    """Small integer coefficients and no bounds: parallel and touching rows are common."""
    rng, x = np.random.default_rng(seed), cp.Variable(2)

    def make():
        row = rng.integers(-2, 3, size=3).astype(float)
        return row[:2] @ x <= row[2], row

    return Mixed.random(rng, make, **options), x


def convex_problem(seed, **options):
    rng, x = np.random.default_rng(seed), cp.Variable(3)
    return Mixed.random(rng, lambda: [random_convex(rng, x)] * 2, count=3, **options), x


def network_problem(seed, bounded, **options):
    """Rows on (inputs, output, a further variable), and their least value by brute force."""
    rng, v = np.random.default_rng(seed), cp.Variable(4)
    network = random_network(rng, [2, 2, 2, 1])

    def make():
        row = rng.normal(size=5) * [1, 1, 2, rng.random() < 0.4, 1]
        return row[:4] @ v <= row[4], row

    problem = Mixed.random(rng, make, count=3, **options)
    problem.solver.add(smc.maps(network, v[:2], v[2]), cp.abs(v[3]) <= 1)
    limits = np.array([2, 2, np.inf, 1]) if bounded else np.array([np.inf, np.inf, np.inf, 1])
    problem.solver.add(v <= limits, v >= -limits)
    box = [
        row
        for row in np.column_stack(([*np.eye(4), *-np.eye(4)], [*limits] * 2))
        if row[4] < np.inf
    ]
    regions = [
        ([*box, *np.column_stack((A, np.zeros((len(b), 2)), b))], np.array([[*-W[0], 1, 0, c[0]]]))
        for A, b, W, c in pieces(network)
        if linear_minimum(np.zeros(2), np.column_stack((A, b))) == 0
    ]

    def minimum(cost, rows):
        return min(linear_minimum(cost, [*rows, *own], graph) for own, graph in regions)

    return problem, v, minimum


@pytest.mark.parametrize("conflicts", KINDS)
@pytest.mark.parametrize("seed", range(8))
def test_models_of_linear_problems(seed, conflicts):
    problem, _ = linear_problem(seed, conflicts=conflicts)
    expected = [values for values, rows in problem.cases() if linear_minimum([0, 0], rows) == 0]
    assert problem.enumerated() == expected
    assert problem.enumerated() == expected  # The first enumeration left nothing behind.


@pytest.mark.parametrize("seed", [*range(14), 132, 200])  # The last two need a face of a cone.
def test_models_of_convex_problems(seed):
    problem, _ = convex_problem(seed, conflicts=KINDS[seed % 4])
    expected = [values for values, parts in problem.cases() if convex_minimum(0, parts) == 0]
    assert problem.enumerated() == expected


@pytest.mark.parametrize("oracle", ["dense", "ecos"])
@pytest.mark.parametrize("seed", range(8))
def test_models_of_problems_with_a_network(seed, oracle):
    problem, _, minimum = network_problem(seed, seed % 3, conflicts=KINDS[seed % 4], oracle=oracle)
    expected = [values for values, rows in problem.cases() if minimum(np.zeros(4), rows) == 0]
    assert problem.enumerated() == expected


def assert_minimum(answer, truth):
    if truth == np.inf:
        assert answer.status == "unsat"
    elif truth == -np.inf:
        assert (answer.status, answer.lower_bound) == ("sat", -np.inf)
    else:
        size = max(1, abs(truth))
        assert (answer.status, answer.reason) == ("sat", "")
        assert answer.lower_bound <= truth + 1e-7 * size
        assert truth - 1e-6 * size <= answer.objective <= answer.lower_bound + 1.01e-5 * size


@pytest.mark.parametrize("seed", range(12))
def test_minimum_of_linear_problems(seed):
    problem, x = linear_problem(seed)
    truth = min((linear_minimum([1, 2], rows) for _, rows in problem.cases()), default=np.inf)
    assert_minimum(problem.solver.minimize(x[0] + 2 * x[1]), truth)


@pytest.mark.parametrize("seed", [*range(10), 143, 209])
def test_minimum_of_convex_problems(seed):
    problem, x = convex_problem(seed)
    objective = [cp.sum_squares(x - 1), cp.norm(x, 1), cp.sum(cp.exp(x)) + cp.norm(x)][seed % 3]
    truth = min((convex_minimum(objective, parts) for _, parts in problem.cases()), default=np.inf)
    assert_minimum(problem.solver.minimize(objective), truth)


@pytest.mark.parametrize("seed", range(6))
def test_minimum_of_problems_with_a_network(seed):
    problem, v, minimum = network_problem(seed, bounded=True)
    cost = np.array([0.1, 0, 1, seed % 2])
    truth = min((minimum(cost, rows) for _, rows in problem.cases()), default=np.inf)
    assert_minimum(problem.solver.minimize(cost @ v), truth)


@pytest.mark.parametrize("seed", range(10))
def test_a_core_is_unsat_and_irreducible(seed):
    rng, x, solver = (
        np.random.default_rng(seed),
        cp.Variable(3),
        smc.Solver(conflicts=KINDS[seed % 4]),
    )
    rows = {f"row {i}": np.append(rng.normal(size=3), -1) for i in range(20)}
    for name, row in rows.items():
        solver.add(row[:3] @ x <= row[3], name=name)
    answer = solver.solve()
    assert answer.status == "unsat"
    assert linear_minimum([0] * 3, [rows[name] for name in answer.core]) == np.inf
    for dropped in answer.core:
        assert linear_minimum([0] * 3, [rows[name] for name in answer.core if name != dropped]) == 0
