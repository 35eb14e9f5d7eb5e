"""Our reading of cvxpy's trees against cvxpy's own evaluation of them."""

import cvxpy as cp
import numpy as np
import pytest
from scipy import sparse

import smc_engine as smc
from smc_engine.theories.convex.replay import violation
from smc_engine.theories.convex.store import Store

rng = np.random.default_rng(0)
s, v, X, T = cp.Variable(), cp.Variable(3), cp.Variable((2, 3)), cp.Variable((2, 3, 2))
S = cp.Variable((3, 3), symmetric=True)
a, A, B = rng.normal(size=3), rng.normal(size=(4, 2)), rng.normal(size=(3, 5))

READ = [
    s, -s + 2, v / 4, v / a, 3 * X - v, X + s, cp.multiply(a, X), cp.multiply(s, a), v - v,
    X[1, 2], X[-1], X[:, ::-2], X[None, 0], X[[1, 0, 1], [0, 2, 2]], v[a > 0], T[..., 1], T[1, 2],
    a @ v, v @ a, A @ X, X @ B, X @ a, v @ B, A[0] @ X, A @ (X + 1) @ B, sparse.csr_array(A) @ X,
    (cp.Constant(A) * 2) @ X, X @ (cp.Constant(B) + 1), X.T, cp.transpose(T, (1, 2, 0)), S - S.T[0],
    cp.reshape(X, (3, 2), order="F"), cp.reshape(X, (3, 2), order="C"), cp.vec(X, order="F"),
    cp.sum(X), cp.sum(X, axis=0), cp.sum(X, axis=1, keepdims=True), cp.sum(T, axis=-2),
    cp.hstack([v, s, 1]), cp.hstack([X, X]), cp.vstack([X, v]), cp.concatenate([T, T], axis=1),
    cp.broadcast_to(v, (2, 3)), cp.diff(v), X[:, :1] + v, cp.mean(v),
]  # fmt: skip
LEFT_TO_CVXPY = [cp.trace(S), cp.diag(v), cp.kron(A, X), cp.upper_tri(S), cp.convolve(a, v)]


def at_a_random_point(constraint):
    store = Store()
    block = store.add(store.convert(constraint))
    point = rng.normal(size=store.columns.width)
    store.publish(point)
    return block, point


@pytest.mark.parametrize("number", range(len(READ + LEFT_TO_CVXPY)))
def test_rows_have_the_values_of_the_expression(number):
    expression = (READ + LEFT_TO_CVXPY)[number]
    block, point = at_a_random_point(expression <= 1)
    assert block.plain == (number < len(READ))
    expected = np.ravel(expression.value - 1, "C" if block.plain else "F")
    assert block.system.violations(point) == pytest.approx(expected)


@pytest.mark.parametrize(
    "constraint",
    [
        cp.abs(X - 1) <= s + 3, cp.abs(v) <= a + 2, cp.norm(v, "inf") <= 1, cp.norm(v - a) <= 2,
        cp.norm(v) <= s + 2, cp.sum_squares(A @ X) <= 20, cp.square(v + 0.1) <= 2 + a / 9,
    ],
)  # fmt: skip
def test_a_ball_is_the_set_that_cvxpy_means(constraint):
    inside = []
    for _ in range(30):
        block, point = at_a_random_point(constraint)
        inside.append(violation(constraint) <= 0)
        assert not block.lifted and (block.system.violations(point).max() <= 0) == inside[-1]
        sums = [sum(f * point[column] for column, f in form) + h for form, h, _ in block.rows]
        assert min(sums, default=0) >= 0 or not inside[-1]
    assert len(set(inside)) == 2


def test_equal_atoms_are_one():
    solver = smc.Solver()
    solver.add(smc.any_of(v[0] <= 1, v[1] >= 2), smc.any_of(v[0] + 1 <= 2, v[2] >= 2))
    assert len(solver._theory.atoms) == 3
