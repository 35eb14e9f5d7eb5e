"""Large numbers, large systems and odd expressions, each with an answer known in closed form."""

import cvxpy as cp
import numpy as np
import pytest

import smc_engine as smc
from smc_engine.oracles import cone_certificate
from smc_engine.theories.convex.store import Store

x, y, v = cp.Variable(name="x"), cp.Variable(name="y"), cp.Variable(2, name="v")


def solver_of(*formulas):
    solver = smc.Solver()
    solver.add(*formulas)
    return solver


# Each is satisfiable if d < r, and not if d > r.
LARGE = {
    "square": lambda r, d: [cp.square(x) <= r * r, x >= d],
    "squares": lambda r, d: [cp.square(x) + cp.square(y) <= r * r, x >= d],
    "parabola": lambda r, d: [cp.square(x) <= y, y <= r * r, x >= d],
    "discs": lambda r, d: [cp.sum_squares(v) <= r * r, cp.sum_squares(v - d * 2**0.5) <= r * r],
    "ellipse": lambda r, d: [cp.quad_form(v, np.diag([1, 2.0])) <= r * r, v[0] >= d],
    "cube": lambda r, d: [cp.power(x, 3) <= r**3, x >= d],
    "root": lambda r, d: [cp.sqrt(x) >= d, x <= r * r],
}


@pytest.mark.parametrize("radius", [1e4, 1e6])
@pytest.mark.parametrize("case", LARGE)
def test_large_quadratics(case, radius):
    statuses = [solver_of(LARGE[case](radius, k * radius)).solve().status for k in (0.9, 1.1)]
    assert statuses == ["sat", "unsat"]


def test_a_large_branch_is_passed_over():
    answer = solver_of(x >= 1.1e4, smc.any_of(cp.square(x) <= 1e8, y >= 1e9)).solve()
    assert answer[y] >= 1e9 * (1 - 1e-6)


def test_a_branch_whose_point_fails_its_replay_does_not_end_the_search(monkeypatch):
    honest = Store.replay

    def fussy(store, point, true):
        return honest(store, point, true) or ("missed" if x.value < 5 else "")

    monkeypatch.setattr(Store, "replay", fussy)
    assert solver_of(smc.any_of(x <= 1, x >= 9)).solve()[x] >= 9
    answer = solver_of(smc.any_of(x <= 1, x == 2)).solve()
    assert (answer.status, answer.reason) == ("unknown", "missed")


@pytest.mark.parametrize(
    ("formula", "objective", "least"),
    [
        (x >= 1000, cp.square(x), 1e6),
        (cp.sum(v) >= 1e6, cp.sum_squares(v), 5e11),
        (x >= -5e12, x, -5e12),
        (smc.any_of(x >= -5e15, x >= 3), x, -5e15),
    ],
)
def test_large_minima(formula, objective, least):
    answer = solver_of(formula).minimize(objective)
    assert (answer.reason, answer.objective) == ("", pytest.approx(least, rel=1e-5))
    assert least - 2e-5 * abs(least) <= answer.lower_bound <= least


@pytest.mark.parametrize("bounded", [False, True])
def test_a_long_linear_program_needs_no_dense_algebra(monkeypatch, bounded):
    monkeypatch.delattr(cone_certificate, "_right_inverse")
    rng = np.random.default_rng(0)
    A, B = np.linalg.qr(rng.normal(size=(12, 12)))[0], rng.normal(size=(12, 3)) / 10
    reach = sum(np.abs(np.linalg.matrix_power(A, t)[0] @ B).sum() for t in range(160))
    X, U = cp.Variable((161, 12), bounds=[-99, 99] if bounded else None), cp.Variable((160, 3))
    solver = solver_of(X[0] == 0, X[1:] == X[:-1] @ A.T + U @ B.T, cp.abs(U) <= 1)
    assert solver.solve(assuming=X[160, 0] >= 1.01 * reach).status == "unsat"
    assert solver.solve(assuming=X[160, 0] >= 0.99 * reach).status == "sat"


def test_an_indicator_is_refused():
    with pytest.raises(smc.InputError, match="cvxpy cannot write"):
        solver_of(cp.transforms.indicator([x >= 1]) <= 1)
    with pytest.raises(smc.InputError):
        solver_of(x >= 0).minimize(cp.transforms.indicator([x >= 1]) + x)


def test_a_deep_expression_gives_an_answer_or_an_input_error():
    deep = x
    for _ in range(1500):
        deep = 1 - deep
    solver = solver_of(deep == 3)
    answer = solver.solve(time_limit=10**400)
    assert answer[x] == 3
    for mistake in (answer.__getitem__, solver.minimize, lambda e: solver.add(cp.exp(y) == e)):
        with pytest.raises(smc.InputError, match="nested too deeply"):
            mistake(deep)


def shifted(size, abscissa):
    """A random matrix whose rightmost eigenvalue has this real part."""
    A = np.random.default_rng(size).normal(size=(size, size))
    return A + (abscissa - np.linalg.eigvals(A).real.max()) * np.eye(size)


@pytest.mark.parametrize("size", [2, 5])
def test_a_lyapunov_inequality_holds_just_for_the_stable_mode(size):
    P, unit = cp.Variable((size, size), symmetric=True), np.eye(size)
    modes = {smc.Bool("stable"): shifted(size, -0.2), smc.Bool("unstable"): shifted(size, 0.2)}
    solver = solver_of(P >> unit, P << 1000 * unit, smc.any_of(list(modes)))
    solver.add(smc.implies(on, A.T @ P + P @ A << -0.01 * unit) for on, A in modes.items())
    (answer,), (stable, unstable) = solver.models(), modes
    assert (answer[stable], answer[unstable]) == (True, False)
    assert np.linalg.eigvalsh(modes[stable].T @ answer[P] + answer[P] @ modes[stable])[-1] < 0


def test_a_certificate_of_low_rank():
    P, A = cp.Variable((3, 3), symmetric=True), np.diag([0.2, -1, -2])
    assert solver_of(P >> np.eye(3), A @ P + P @ A << -np.eye(3)).solve().status == "unsat"


def test_eigenvalues_are_enclosed():
    M, Q = shifted(4, 0) + shifted(4, 0).T, cp.Variable((4, 4), PSD=True)
    top = np.linalg.eigvalsh(M)[-1]
    best = solver_of(cp.trace(Q) == 1).maximize(cp.trace(M @ Q))
    assert top - 1e-4 <= best.objective <= top + 1e-5 and top <= best.upper_bound <= top + 1e-4
    least = solver_of(x >= 0).minimize(cp.lambda_max(M + x * np.eye(4)))
    assert top - 1e-4 <= least.lower_bound <= top


@pytest.mark.parametrize(
    "convex",
    [
        lambda M: -cp.log(cp.log_det(M)),
        lambda M: -cp.lambda_min(M),
        lambda M: cp.lambda_sum_largest(M, 2),
        cp.lambda_max,
        cp.tr_inv,
    ],
)
def test_a_matrix_that_is_not_declared_symmetric_means_what_it_does_to_cvxpy(convex):
    M = cp.Variable((2, 2))
    box, skew = [M[0, 1] >= 0.3, cp.abs(M) <= 5], M[1, 0] <= -1
    for given in (box, [*box, skew]):
        peer = cp.Problem(cp.Minimize(convex(M)), given)
        # `peer.solve` would also evaluate its point, and refuse that.
        data, chain, inverse = peer.get_problem_data(cp.CLARABEL, solver_opts={})
        least = chain.invert(chain.solve_via_data(peer, data), inverse).opt_val
        if least == np.inf:
            assert solver_of(*given, convex(M) <= 100).solve().status == "unsat"
            either = smc.any_of(convex(M) <= 100, M[0, 0] >= 1)
            assert solver_of(*given, either).solve().status == "sat"
            continue
        assert solver_of(*given).minimize(convex(M)).objective == pytest.approx(least, abs=1e-3)
        for gap, status in ((0.1, "sat"), (-0.1, "unsat")):
            either = smc.any_of(convex(M) <= least + gap, M[0, 0] >= 6)
            assert solver_of(*given, either).solve().status == status
