"""The compiled linear theory against HiGHS, exact arithmetic and Z3."""

from fractions import Fraction

import cvxpy as cp
import numpy as np
import pytest

import smc_engine as smc
from benchmarks import engine_models, formulas
from benchmarks.hybrid import solve_script, solve_with_engine
from benchmarks.peers.hybrid import solve_with_highs
from smc_engine.smtlib import query
from smc_engine.smtlib.script import run_script
from smc_engine.theories.convex.chain import Chain, Stage
from smc_engine.theories.linear import solver as linear
from smc_engine.theory import Conflict, Implied
from tests.support.mixed_problems import linear_minimum, random_network


def solver_for(table, always):
    """Row i, [a, b], says a.x <= b. It holds always if it is among the first, else under i + 1."""
    solver = linear.LinearSolver()
    for i, (*row, limit) in enumerate(table.tolist()):
        form = tuple((j, factor) for j, factor in enumerate(row) if factor)
        solver.rows.require(0 if i < always else i + 1, form, -np.inf, limit)
    return solver


@pytest.mark.parametrize("seed", range(6))
def test_every_point_conflict_and_implication_on_a_random_walk(seed):
    rng, n, seen = np.random.default_rng(seed), 3 + seed, set()
    box = np.column_stack(([*np.eye(n), *-np.eye(n)], np.full(2 * n, 3)))
    table = np.vstack((box, rng.normal(size=(40, n + 1)) * (rng.random((40, n + 1)) < 2.2 / n)))
    table[2 * n :, -1] -= 0.3
    literals, true, solver = list(range(2 * n + 1, len(table) + 1)), [], solver_for(table, 2 * n)
    solver.choices = [[literal] for literal in literals]
    solver.prepare(n, literals)

    def refuted(some):
        return linear_minimum(np.zeros(n), [*box, *table[np.array(some, int) - 1]]) == np.inf

    for _ in range(25):
        true += rng.choice([x for x in literals if x not in true], 2, replace=False).tolist()
        found = solver.check(true)
        if isinstance(found, Conflict):
            assert set(found.literals) <= set(true) and refuted(found.literals)
            del true[rng.integers(len(true)) :]
        else:
            rows = table[np.array(true) - 1]
            assert found is True and (rows[:, :-1] @ solver.point <= rows[:, -1] + 1e-9).all()
            solver.measure(solver.point)
            if isinstance(found := solver.advise(), Implied):
                denial, reasons = max(found.consequences, key=lambda each: len(each[1]))
                assert set(reasons) <= set(true) and refuted([*reasons, -denial])
        seen.add(type(found))
    assert seen >= {Conflict, Implied}


@pytest.mark.parametrize("seed", range(30))
def test_rounding_never_refutes_rows_that_share_a_point(seed):
    """The rows leave next to no room round the point, and their limits are only just rounded up."""
    rng = np.random.default_rng(seed)
    point = rng.normal(size=4) * 10.0 ** rng.integers(-3, 9, 4)
    A = np.vstack((np.eye(4) * 3, rng.normal(size=(5, 4)) * 10.0 ** rng.integers(-3, 3, (5, 4))))
    A = np.vstack((A, -A))
    exact = [sum(Fraction(a) * Fraction(x) for a, x in zip(row, point, strict=True)) for row in A]
    limits = [float(b) if float(b) >= b else np.nextafter(float(b), np.inf) for b in exact]
    solver, literals = solver_for(np.column_stack((A, limits)), 0), list(range(1, len(A) + 1))
    solver.prepare(4, literals)
    for count in range(4, len(A) + 1):
        assert not isinstance(solver.check(rng.permutation(literals)[:count]), Conflict)


def test_a_simplex_method_that_lies_changes_no_answer(monkeypatch):
    rng, x = np.random.default_rng(0), cp.Variable(3)

    def lie(forms, trail, basis, steps, fresh):
        basis.row[:] = rng.normal(size=3)
        return int(rng.choice([-1, *np.flatnonzero(trail.tops[0])]))

    monkeypatch.setattr(linear, "repair", lie)
    solver = smc.Solver()
    solver.add(cp.abs(x) <= 9, x[0] + x[1] >= 1, x[1] + x[2] >= 1, x[0] + x[2] >= 1)
    for limit in np.linspace(1, 2, 10):
        status = solver.solve(assuming=cp.sum(x) <= limit).status
        assert status == ("sat" if limit > 1.5 else "unsat")


@pytest.mark.parametrize(
    ("session", "count"), [(formulas.linear_session, 21), (formulas.network_session, 8)]
)
def test_random_sessions_agree_with_z3(session, count):
    pytest.importorskip("z3")
    tally = formulas.compare_sessions(session, count)
    assert (tally["wrong"], tally["unknown"]) == (0, 0)
    assert min(tally["sat"], tally["unsat"]) > count


@pytest.mark.parametrize(
    ("model", "size", "expected"),
    [
        ("planning", (20, 3), "sat"),
        ("planning", (14, 3), "unsat"),
        ("hybrid", (10,), "unsat"),
        ("hybrid", (20,), "sat"),
        ("estimation", (10, 2), "sat"),
        ("estimation", (10, 1), "unsat"),
        ("loop", (3, 0.05, 4), "unsat"),
        ("loop", (3, -0.05, 4), "sat"),
    ],
)
def test_the_benchmark_models_in_all_their_forms(model, size, expected):
    instance = getattr(engine_models, model)(0, *size)
    for solve in (solve_with_engine, solve_script, solve_with_highs):
        run = solve(instance, 1000)
        assert run.status == expected
        assert run.point is None or instance.holds(run.point)


@pytest.mark.parametrize(
    ("assertions", "expected"),
    [
        ("(< x y) (< y z) (<= z x)", "unsat"),
        ("(<= x y) (<= y z) (<= z x)", "sat"),
        ("(<= (+ x (/ y 3)) 0) (>= (+ x (* y 0.33333333333333333333333)) 1)", "sat"),
        ("(<= x (/ 1 3)) (>= x 0.33333333333333333333334)", "unsat"),
        ("(<= x (/ 1 3)) (> x 0.33333333333333333333333)", "sat"),
        ("(>= x 1e400) (<= (+ x (* 1e-400 y)) 0)", "sat"),
        ("(>= x 1e400) (<= (+ x (* 1e400 y)) 0) (>= y 0)", "unsat"),
    ],
)
def test_scripts_stay_exact_on_the_compiled_theory(monkeypatch, assertions, expected):
    monkeypatch.setattr(query, "FEW_BOUNDS", 0)
    reals = "".join(f"(declare-const {name} Real)" for name in "xyz")
    assert list(run_script(f"{reals}(assert (and {assertions}))(check-sat)", "a")) == [expected]


def test_a_chain_is_the_same_function_even_far_beyond_its_shift():
    rng = np.random.default_rng(0)
    first, second = random_network(rng, [2, 4, 3, 1]), random_network(rng, [2, 3, 2])
    stages = [
        Stage(second, np.array([3, 0]), np.array([4, 5])),
        Stage(first, np.arange(2), np.array([2])),
    ]
    chain = Chain.through(stages, {3: (((1, 0.3), (2, -2.0), (3, -1.0), (6, 1.0)), 0.5, True)})
    network = chain.network(np.array([2, 5]), np.zeros(7))
    for a, b, w in rng.normal(size=(20, 3)) * 10.0 ** rng.integers(0, 7, (20, 1)):
        (u,) = first([a, b])
        assert network([a, b, w]) == pytest.approx([u, second([0.3 * b - 2 * u + w + 0.5, a])[1]])
    assert (
        Chain.through(
            stages, {1: (((1, 1.0), (4, 1.0)), 0, True), 3: (((2, 1.0), (3, 1.0)), 0, True)}
        )
        is None
    )


def test_a_loop_of_networks_needs_no_split_on_the_cone_solver():
    solver = smc.Solver()
    solver.add(engine_models.loop(1, 6, 0.05).write().formulas)
    answer = solver.solve()
    assert (answer.status, answer.statistics.theory_checks) == ("unsat", 1)
