import ctypes
import gc
import math
import signal
import threading
import time
import weakref
from concurrent.futures import ThreadPoolExecutor

import cvxpy as cp
import numpy as np
import pytest

import smc_engine as smc
from smc_engine.optimisation import Descent
from smc_engine.oracles import cone_oracle, cone_solver
from tests.support.mixed_problems import random_network

x, y, z = (cp.Variable(name=name) for name in "xyz")
v, X = cp.Variable(3, name="v"), cp.Variable((2, 3), name="X")
GRID = np.array([[3.0, 0, 0], [4, 0, 1]])
ABS = smc.Network([[[1], [-1]], [[1, 1]]], [[0, 0], [0]])
SKEWED_ABS = smc.Network([[[1e-10], [-1e-10]], [[1e10, 1e10]]], [[0, 0], [0]])


def solver_of(*formulas, **options):
    solver = smc.Solver(**options)
    solver.add(*formulas)
    return solver


def status(*formulas, **options):
    return solver_of(*formulas, **options).solve().status


@pytest.fixture(params=["default", "clarabel"])
def either_back_end(request, monkeypatch):
    if request.param == "clarabel":
        monkeypatch.setattr(cone_solver, "_back_end", lambda: cone_solver.solve_with_clarabel)


# Constraints, then one that is just compatible with them, and one that just is not.
THRESHOLDS = {
    "crossed bounds": ([x >= 1.5], x <= 1.5, x <= 0.5),
    "a variable twice": ([x == 5], x - x == 0, x - x == 1),
    "a tiny box": ([x >= 0, x <= 5e-6, y == 1e6 * x], y >= 4, y >= 6),
    "tiny then huge": ([y == 1e-10 * x, z == 1e10 * y, x <= 2], z >= 1, z >= 3),
    "far away": ([x >= 1e12, y >= x + 1], y <= 2e12, y <= 1e12),
    "a narrow gap": ([x + y <= 0], x + y >= 0, x + y >= 1e-7),
    "dependent equations": ([x + y == 1], 2 * x + 2 * y == 2, x + y == 2),
    "rounding": ([x + 0.1 * y <= 0, cp.abs(y) <= 99, z == 3 * x + 0.3 * y], z >= 0, z >= 1),
    "constants": ([], cp.Constant(1) <= 2, cp.Constant(1) <= 0),
    "infinite bounds": ([v <= np.array([1, np.inf, 2])], v[1] >= 9, v[2] >= 9),
    "attributes": ([z == cp.Variable(nonneg=True) + cp.Variable(bounds=[1, 2])], z <= 1, z <= 0.9),
    "domain of a quotient": ([cp.inv_pos(x + 1) <= 1], x <= 0.1, x <= -2),
    "domain of a power": ([cp.power(x - 1, 3) <= 1], x <= 1.1, x <= 0.5),
    "parabola": ([y >= cp.square(x)], y <= 0.01, y <= -0.01),
    "large ball": ([cp.sum_squares(v) <= 1e8], v[0] >= 9000, v[0] >= 11000),
    "tangent": ([cp.norm(v) <= 1], v[0] >= 1, v[0] >= 1.00001),
    "unbounded cone": ([y >= cp.norm(v)], y <= v[0] + 1, y <= v[0] - 1),
    "exponential": ([y >= cp.exp(x)], y <= x + 1.01, y <= x + 0.99),
    "tails": ([cp.log_sum_exp(v) <= 0, cp.exp(x) <= v[0] + y], y <= 0.1, y <= -0.1),
    "explicit cone": ([cp.ExpCone(x, cp.Constant(1), y), x >= 1], y <= 2.72, y <= 2.71),
    "entropy": ([cp.sum(v) == 1], cp.sum(cp.entr(v)) >= 1.09, cp.sum(cp.entr(v)) >= 1.11),
    "geometric mean": ([cp.geo_mean(v) >= 1], cp.sum(v) <= 3.1, cp.sum(v) <= 2.9),
    "cumulative sum": ([v >= 1], cp.cumsum(v) <= 3.5, cp.cumsum(v) <= 2.5),
    "columns": ([X == GRID], cp.norm(X, axis=0) <= [5.1, 0.1, 1.1], cp.norm(X, axis=0) <= 4.9),
    "rows": ([X == GRID], cp.norm(X, axis=1) <= [3.1, 4.2], cp.norm(X, axis=1) <= [3.1, 4.1]),
    "disjunction": ([smc.any_of(y >= 1, y <= -1), y >= -0.5], y <= 1, y <= 0.5),
}  # fmt: skip


@pytest.mark.parametrize("case", THRESHOLDS)
def test_either_side_of_a_threshold(case, either_back_end):
    common, within, beyond = THRESHOLDS[case]
    assert (status(common, within), status(common, beyond)) == ("sat", "unsat")


@pytest.mark.parametrize("oracle", ["dense", "ecos"])
@pytest.mark.parametrize("inputs", [[x == -1], [x >= -1, x <= 0.5], [cp.square(x) <= 1]], ids=str)
@pytest.mark.parametrize("network", [ABS, SKEWED_ABS], ids=["plain", "skewed"])
def test_networks_on_a_point_a_box_and_a_curved_set(network, inputs, oracle):
    solver = solver_of(smc.maps(network, x, y), inputs, oracle=oracle)
    answer = solver.solve(assuming=y >= 0.99)
    assert answer[y] == pytest.approx(abs(answer[x]))
    assert solver.solve(assuming=y >= 1.01).status == "unsat"


def test_networks_on_unbounded_inputs_in_series_and_by_choice():
    assert status(smc.maps(SKEWED_ABS, x, y), y <= 0.5, x >= 1) == "unsat"
    series = solver_of(smc.maps(ABS, 2 * x + 1, y), smc.maps(ABS, y - 1, z), cp.abs(x) <= 1)
    assert series.minimize(-z).objective == pytest.approx(-2)
    on = smc.Bool("on")
    optional = solver_of(smc.implies(on, smc.maps(ABS, x, y)), y <= -1)
    assert [answer[on] for answer in optional.models()] == [False]


def test_the_maximum_of_a_network_on_a_disc():
    rng, point = np.random.default_rng(0), cp.Variable(2)
    network = random_network(rng, [2, 16, 16, 1])
    answer = solver_of(smc.maps(network, point, y), cp.norm(point) <= 1).minimize(-y)
    radii, angles = np.meshgrid(np.linspace(0, 1, 200), np.linspace(0, 2 * np.pi, 2000))
    best = network(np.column_stack([(radii * f(angles)).ravel() for f in (np.cos, np.sin)])).max()
    assert best <= -answer.lower_bound <= best + 0.02
    assert answer.objective == pytest.approx(answer.lower_bound, rel=2e-5, abs=2e-5)


def test_assumptions_last_one_solve_and_constraints_for_good():
    a, b = smc.Bool("a"), smc.Bool("b")
    solver = solver_of(smc.implies(a, x >= 2), smc.implies(~b, y >= x))
    solver.add(y <= 1, name="ceiling")
    solver.add(z >= 0, name="idle")
    assert solver.solve(assuming=[a, ~b]).core == ("ceiling", "a", "~b")
    assert x.value is None
    first = solver.solve(assuming=a)
    assert (first[a], first[b], first[x]) == (True, True, x.value)
    solver.add(x <= 0)
    assert solver.solve()[a] is False
    assert first[2 * x] == 2 * first[x] >= 4  # An answer keeps its own values.


def test_a_model_takes_the_shape_of_its_variables():
    cube, entries = cp.Variable((2, 3, 2)), np.arange(12.0).reshape(2, 3, 2)
    answer = solver_of(cube == entries, X == GRID).solve()
    assert answer[cube] == pytest.approx(entries, abs=1e-6)
    assert answer[X.T] == pytest.approx(GRID.T, abs=1e-6)


def test_a_formula_built_in_a_loop_needs_no_recursion():
    booleans = [smc.Bool(f"b{i}") for i in range(3000)]
    formula = booleans[0]
    for boolean in booleans[1:]:
        formula = formula | boolean
    assert solver_of(formula, [~b for b in booleans[1:]]).solve()[booleans[0]]


def test_minimize_keeps_to_the_domain_and_leaves_no_trace():
    solver = solver_of(smc.any_of(x <= -1, x >= 2))
    answer = solver.minimize(x - cp.log(x))
    assert answer.lower_bound <= 2 - math.log(2) <= answer.objective + 1e-7
    assert (answer[x], x.value) == pytest.approx((2, 2))
    assert solver.minimize(-cp.log(x), assuming=x <= 0).status == "unsat"
    assert solver.minimize(cp.inv_pos(x) + x).objective == pytest.approx(2.5)
    unbounded = solver.minimize(x)
    assert (unbounded.lower_bound, unbounded.reason) == (
        -np.inf,
        "the objective seems to have no lower bound",
    )


def test_a_minimum_on_the_edge_of_the_domain():
    shares = cp.Variable(3, nonneg=True)
    solver = solver_of(cp.sum(shares) == 1, smc.any_of(shares[0] <= 0, shares[0] >= 0.9))
    assert solver.minimize(-cp.sum(cp.entr(shares))).objective == pytest.approx(-math.log(2))


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda s: s.add(x >= 9, cp.norm(v) >= 1, name="ring"), "ring: .* not convex: .* concave"),
        (lambda s: s.add(x >= 9, cp.square(x) == 1), "not convex: .* affine"),
        (lambda s: s.add(smc.implies(x <= 1, y <= 1)), "x <= 1.0 cannot be negated"),
        (lambda s: s.add(smc.at_most(1, x <= 1, y <= 1)), "cannot be negated"),
        (lambda s: s.add(cp.PowCone3D(x, y, z, 0.3)), "needs a PowCone3D cone"),
        (lambda s: s.add(cp.Variable(name="n", integer=True) <= 1), "n is integer"),
        (lambda s: s.add(x <= cp.Parameter(name="p", value=1)), "parameter p"),
        (lambda s: s.add(x <= np.nan), "NaN"),
        (lambda s: s.solve(assuming={smc.Bool("a"): False}), "expected a formula"),
        (lambda s: s.add(x), "expected a formula"),
        (lambda s: s.add(x >= 9, name="low"), "low: this name is taken"),
        (lambda s: s.add(smc.maps(ABS, v, y)), "inputs: the network has 1"),
        (lambda s: s.add(smc.Bool("a") and smc.Bool("b")), "no truth value"),
        (lambda s: s.minimize(cp.sqrt(x)), "objective: .* not convex"),
        (lambda s: s.minimize(x, precision=0), "precision"),
        (lambda s: s.solve(time_limit=-1), "time_limit"),
        (lambda s: s.models([x <= 1]), "over"),
        (lambda s: s.solve()[y], "y is not"),
        (lambda s: bool(s.solve()), "read its status"),
        (lambda s: smc.Solver(conflicts="all"), "conflicts"),
    ],
)
def test_a_mistake_is_named_and_changes_nothing(mistake, message):
    solver = smc.Solver()
    solver.add(x <= 1, name="low")
    with pytest.raises(smc.InputError, match=message):
        mistake(solver)
    assert solver.solve().status == "sat"


SLIVER = [cp.norm(v - 3) <= 1, cp.sum(v) >= 10.7]  # Satisfiable, and not at the origin.


@pytest.mark.parametrize("fault", ["zeros", "nan", "noise"])
def test_an_oracle_that_lies_never_gives_unsat(monkeypatch, fault):
    rng = np.random.default_rng(0)

    def lie(system, cost, *_):
        z = np.abs(rng.normal(size=len(system.h))) * np.where(system.h < 0, 1, 1e-9)
        z *= {"zeros": 0, "nan": np.nan, "noise": 1}[fault]
        return cone_oracle.Optimum(cone_solver.Claim.INFEASIBLE, np.zeros(len(cost)), z)

    solver = solver_of(SLIVER)
    with monkeypatch.context() as patch:
        patch.setattr(cone_oracle, "minimise", lie)
        assert solver.solve().status == "unknown"
        assert [answer.status for answer in solver.models()] == ["unknown"]
    assert solver.solve().status == "sat"


def test_an_oracle_that_raises_gives_the_error(monkeypatch):
    monkeypatch.setattr(cone_solver, "_back_end", lambda: 1 / 0)
    with pytest.raises(smc.TheoryError, match="ZeroDivisionError"):
        status(SLIVER)


def test_a_point_that_fails_its_replay_never_gives_sat(monkeypatch):
    monkeypatch.setattr(cone_oracle, "_deepest", lambda s, width: (np.zeros(width), 0 * s.h))
    monkeypatch.setattr(cone_oracle, "_violation", lambda *_: 0.0)
    assert "by more than the tolerance" in solver_of(SLIVER).solve().reason


def test_a_minimum_that_cannot_be_proven_keeps_a_valid_bound(monkeypatch):
    monkeypatch.setattr(cone_oracle, "proves_infeasible", lambda *_: False)
    answer = solver_of(SLIVER).minimize(v[0] - v[1])
    assert (answer.status, answer.lower_bound < answer.objective - 0.1) == ("sat", True)
    assert "certificate" in answer.reason


def test_a_spent_time_limit_gives_unknown():
    solver = solver_of(SLIVER)
    assert solver.solve(time_limit=0).reason == "the time limit ran out"
    assert solver.minimize(cp.sum(v), time_limit=0).status == "unknown"
    assert solver.solve().status == "sat"


def test_ctrl_c_ends_a_long_check_and_leaves_the_solver_usable():
    class Endless(smc.Theory):
        variables, calls = (x,), 0

        def check(self, active):
            self.calls += 1
            if self.calls == 3:
                signal.raise_signal(signal.SIGINT)
            return self.calls > 100 or smc.Cut(x >= x.value + 1)

    solver, theory = smc.Solver(), Endless()
    solver.add_theory(theory)
    with pytest.raises(KeyboardInterrupt):
        solver.solve()
    assert theory.calls == 3
    assert solver.solve().status == "sat"


def test_every_public_name_exists():
    assert all(getattr(smc, name).__name__ == name for name in smc.__all__)


@pytest.mark.parametrize("far", [1e9, 1e20, 1e300])
def test_a_huge_bound_matters_only_where_it_binds(far, either_back_end):
    assert status(x <= far, y >= -far, x + y >= 3, x + y <= 1) == "unsat"
    assert status(x <= far, x + y >= 3, y <= 1) == "sat"
    assert status(x <= 1e9, y <= 0, x + y >= 2e9, z <= far) == "unsat"


def test_a_constraint_without_entries_is_true():
    assert status(v[:0] >= 1, v <= 0) == "sat"


def test_an_infimum_that_is_never_reached():
    answer = solver_of(x >= 1).minimize(cp.inv_pos(x))
    assert 0 == answer.lower_bound < answer.objective <= 1e-5


def test_a_looser_bound_on_the_objective_forgets_what_a_stricter_one_taught():
    solver = solver_of(smc.any_of(x + y >= 2, x + y >= 3), y == 0)
    descent = Descent(solver._translation, x, lambda more: solver._solve(more, math.inf))
    statuses = [descent._under(bound).status for bound in (4, 1, 2.5, 2.5, 1.5)]
    assert statuses == ["sat", "unsat", "sat", "sat", "unsat"]


def test_assumed_constraints_do_not_pile_up():
    solver = solver_of(cp.norm(v) <= 1)
    for level in np.linspace(0.1, 1.9, 6):
        assert solver.solve(assuming=v[0] >= level).status == ("sat" if level < 1 else "unsat")
        assert solver.minimize(v[0], assuming=v[0] >= -level).objective == pytest.approx(
            max(-level, -1), abs=1e-5
        )
    assert len(solver._theory.store.blocks) == len(solver_of(x <= 1)._theory.store.blocks)


def test_a_dropped_solver_is_freed_even_after_an_error():
    class Failing(smc.Theory):
        def check(self, active):
            return 1 / 0

    solver, theory = solver_of(smc.maps(ABS, x, y), x >= 1), Failing()
    assert solver.solve().status == "sat"
    theory.owner = solver
    solver.add_theory(theory)
    with pytest.raises(smc.TheoryError):
        solver.solve()
    alive = weakref.ref(theory)
    del solver, theory
    gc.collect()
    assert alive() is None


def test_ecos_never_runs_twice_at_once(monkeypatch):
    """If it did, it would keep Ctrl-C for itself ever after."""
    ecos = pytest.importorskip("ecos")
    honest, running, crowds = ecos.solve, set(), []

    def counting(*arguments, **options):
        running.add(threading.get_ident())
        raw = honest(*arguments, **options)
        time.sleep(0.002)
        crowds.append(len(running))
        running.remove(threading.get_ident())
        return raw

    def least(_):
        return cone_solver.solve_cone([1.0], [[-1.0]], [-2.0], cone_solver.Cones(1)).x[0]

    monkeypatch.setattr(ecos, "solve", counting)
    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(least, range(20))) == pytest.approx([2] * 20)
    assert max(crowds) == 1


def test_a_ctrl_c_that_ecos_catches_at_the_last_moment_is_passed_on(monkeypatch):
    ecos = pytest.importorskip("ecos")
    library, honest = ctypes.CDLL(pytest.importorskip("_ecos").__file__), ecos.solve
    if not hasattr(library, "handle_ctrlc"):
        pytest.skip("this build of ECOS does not export its signal handler")

    def interrupted(*arguments, **options):
        raw = honest(*arguments, **options)
        library.handle_ctrlc(int(signal.SIGINT))
        return raw

    raised, program = [], ([1.0], [[-1.0]], [-2.0], cone_solver.Cones(1))
    monkeypatch.setattr(signal, "raise_signal", raised.append)
    with monkeypatch.context() as patch:
        patch.setattr(ecos, "solve", interrupted)
        cone_solver.solve_cone(*program)
    cone_solver.solve_cone(*program)
    assert raised == [signal.SIGINT]


def test_the_callers_seterr_changes_no_answer_and_is_kept():
    on = smc.Bool("on")
    with np.errstate(all="raise"):
        solver = solver_of(smc.maps(ABS, x, y), cp.square(x) <= 1, smc.implies(on, y >= 1.01))
        for answer in solver.models():
            assert (answer[on], np.geterr()["under"]) == (False, "raise")
        assert solver.minimize(-y).objective == pytest.approx(-1)
        assert status(SLIVER, cp.sum(v) >= 11) == "unsat"


def test_a_smooth_network_is_refused():
    with pytest.raises(smc.InputError, match=r"maps needs .* hidden layer 1 has tanh"):
        smc.maps(smc.Network(ABS.weights, ABS.biases, ["tanh"]), x, y)


def test_pop_takes_back_constraints_names_bools_networks_and_theories():
    class Capped(smc.Theory):
        variables = (x,)

        def check(self, active):
            return bool(x.value <= 2 + 1e-6) or smc.Cut(x <= 2)

    solver, inner = solver_of(x >= 1), smc.Bool("inner")
    solver.push()
    solver.add_theory(Capped())
    solver.add(smc.maps(ABS, x, y), inner | ~inner)
    solver.add(y >= 3, name="high")
    solver.add(z >= 0, name="idle")
    assert solver.solve().core == ("high",)
    solver.push()
    solver.add(False)
    assert (solver.solve().status, solver.solve().core) == ("unsat", ())
    solver.pop()
    solver.pop()
    solver.add(x >= 5, y <= -1, name="high")
    assert [answer.status for answer in solver.models()] == ["sat"]
    with pytest.raises(smc.InputError, match="no push"):
        solver.pop()


def test_maximize():
    solver = solver_of(smc.any_of(x <= 1, smc.all_of(x >= 3, x <= 4)))
    best = solver.maximize(cp.sqrt(x))
    assert best.objective == pytest.approx(2) and 2 <= best.upper_bound <= 2.0001
    assert solver.maximize(-x).reason == "the objective seems to have no upper bound"
    assert solver.maximize(x, assuming=x >= 5).status == "unsat"
    with pytest.raises(smc.InputError, match="not concave"):
        solver.maximize(cp.square(x))
