"""A traced function gives what numpy gives, and saves like any other plant."""

import math

import numpy as np
import pytest

import nnverify as nv

CONTROLLER = nv.Network([[[0.5, -0.3]]], [[0.1]])
MATRIX = np.array([[0.9, 0.2], [-0.1, 0.8]])


def problem_of(**plant):
    question = {"domain": nv.Shape.box([[-2, 2]] * 2), "horizon": 2, "threshold": 0.1}
    return nv.Problem(states=["a", "b"], controller=CONTROLLER, **plant, **question)


def unpacking(x, u):
    a, b = x
    return np.array([a + 0.1 * np.sin(b), b - a**2 / 3 + u[0]])


def in_place(x, u):
    y = x.copy()
    y[1] += u[0]
    y *= 0.5
    return y


def doubling(x, u):
    for _ in range(40):
        x = np.tanh(x + x[::-1] * 0.3)
    return x


PLANTS = [
    unpacking,
    in_place,
    doubling,
    lambda x, u: ((x > 0) + (x > -1)) * np.linalg.norm(x, 2) + (x > 0).astype(int) + (x > 1),
    lambda x, u: MATRIX @ x + np.array([[0.0], [1.0]]) @ u,
    lambda x, u: np.dot(MATRIX, x) - x.sum() * 0.1 + np.mean(x),
    lambda x, u: np.clip(x + u, [-1, -np.inf], 0.5) + x.clip(0, 1),
    lambda x, u: np.where(x > 0.2, np.sqrt(np.abs(x)), -x) * np.sign(u),
    lambda x, u: np.where((x[0] > 0) & ~(x[1] >= 1) | (u < -0.2), x, 2.0),
    lambda x, u: [np.arctan2(x[1], x[0]), np.hypot(*x) + np.linalg.norm(x) + np.max(x)],
    lambda x, u: x.astype(float) * ((x > 0) & (x != 1)).astype(int),
    lambda x, u: np.cos(np.array([x[0], 2 * x[1]])) / (2 + np.exp(-(x**2))),
    lambda x, u: np.concatenate([np.maximum(u, 0), np.minimum(x[:1], u) * (x[1] <= 0)]),
    lambda x, u: np.stack([np.sinh(x[0]), np.arcsin(x[1] / 3)]) + np.zeros_like(x),
    lambda x, u: np.linalg.solve(np.array([[2, np.cos(x[0])], [np.cos(x[0]), 3]]), x),
]


@pytest.mark.parametrize("plant", PLANTS)
def test_a_traced_plant_steps_as_numpy_does(plant):
    states = np.random.default_rng(0).uniform(-2, 2, (40, 2))
    expected = [plant(state, CONTROLLER(state)) for state in states]
    np.testing.assert_allclose(problem_of(next=plant).mean(states), expected, atol=1e-12)


def test_draws_sensors_and_derivatives_are_traced_and_saved(tmp_path):
    problem = problem_of(
        derivative=lambda x, u, w: [x[1], u[0] * w["power"]],
        period=0.5,
        reads=lambda x: 2 * x,
        random={"power": {"uniform": [0.5, 1.5]}},
    )
    push = CONTROLLER([2.0, 1.0])[0]
    np.testing.assert_allclose(problem.mean([[1, 0.5]]), [[1.25 + push / 8, 0.5 + push / 2]])
    nv.verify(problem, cells=4).save(tmp_path)
    assert np.array_equal(nv.load_result(tmp_path).problem.mean([[1, 2]]), problem.mean([[1, 2]]))


@pytest.mark.parametrize(
    ("plant", "message"),
    [
        (lambda x, u: x if x[0] > 0 else -x, r"np\.where"),
        (lambda x, u: [math.sin(x[0]), x[1]], r"np\.sin"),
        (lambda x, u: np.add(x, u, out=MATRIX[0].copy()), r"np\.stack"),
        (lambda x, u: np.nextafter(x, 1), r"np\.nextafter cannot be traced.*tracing.py, line"),
        (lambda x, u: x.astype(np.float16), "float16 cannot be traced"),
        (lambda x, u: ~x.astype(int), "on comparisons only"),
        (lambda x, u: np.interp(x, [0, 1], [0, 1], period=2), "interp is not traced with period="),
        (lambda x, u: np.add(x, 1, where=x > 0), "give out="),
        (lambda x, u: np.nan_to_num(np.sqrt(x + 1.9999999)), "may be NaN"),
        (lambda x, u: x + x[x > 0].sum(), "traced mask"),
        (lambda x, u: x + np.empty(2), "np.empty never set"),
        (lambda x, u: MATRIX[np.argmax(x)], "an index"),
        (lambda x, u: x * np.linalg.norm(np.diag(x), 2, axis=(0, 1)), "order 2 of a matrix"),
        (lambda x, u: np.linalg.eigvalsh(np.diag(x)), r"np\.linalg\.eigvalsh cannot"),
        (lambda x, u: x * ((x.item(0) > 1) + (x.item(1) > 1)), r"after item\(\)"),
        (lambda x, u: (lambda f: f(f))(lambda f: f(f)), "RecursionError"),
        (
            lambda x, u: x * (type(x) is np.ndarray),
            r"At a = .*, b = .*, u0 = .* it gives \[.*\], but",
        ),
        (lambda x, u: np.where(np.sqrt(x) > 1, x, 0), r"its trace gives \[nan, nan\]"),
        (lambda x, u: (x + 1e6).astype(np.float32) - 1e6, "differs from its trace"),
        (lambda x, u: x[:1], "has 1 formulas for 2 states"),
        (lambda x, u: x[5], "could not be traced: IndexError"),
        (lambda x, u: None, "expected finite numbers"),
    ],
)
def test_what_cannot_be_traced_is_named(plant, message):
    with pytest.raises(nv.InputError, match=rf"^dynamics\.next: .*{message}"):
        problem_of(next=plant)
