"""Plants as people write them: each steps as numpy does, or is refused for its cause."""

import itertools
import random
import time
from functools import cache, partial
from types import SimpleNamespace

import numpy as np
import pytest
import scipy.linalg
import scipy.special
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy import float32, zeros
from numpy.random import default_rng

import nnverify as nv
from tests.nnverify.graph import plants

CONTROLLER = nv.Network([[[0.5, -0.3]]], [[0.1]])
A = np.array([[0.9, 0.2], [-0.1, 0.8]])
STATES = np.random.default_rng(0).uniform(-1, 1, (20, 2))
GUST = {"gust": {"uniform": [1, 3]}}


def problem_of(plant, **more):
    question = {"domain": nv.Shape.box([[-1, 1]] * 2), "horizon": 2, "threshold": 0.1} | more
    return nv.Problem(states=2, controller=CONTROLLER, next=plant, **question)


def assert_same(plant, tolerance=1e-6):
    found = problem_of(plant).mean(STATES)
    expected = [np.ravel(plant(state.copy(), CONTROLLER(state))) for state in STATES]
    np.testing.assert_allclose(found, expected, atol=tolerance, rtol=tolerance)


def plant_of(source):
    """Statements, of which the last is the value."""
    *statements, value = source.split("; ")
    space = dict(globals(), zeros=zeros, float32=float32, scipy=scipy, default_rng=default_rng)
    exec("def plant(x, u):\n " + "\n ".join([*statements, f"return {value}"]), space)
    return space["plant"]


@cache
def cached_gain():
    return 2 * np.eye(2)


IDIOMS = """
y = zeros(2, dtype=float32); y[:] = x; y += u; y
y = np.empty_like(x); y[0] = x[1]; y[1] = u[0]; y
y = np.empty((2, 1)); y[:, 0] = x; (A @ y).flatten()
M = 2 * np.eye(2); M[0, 1] = x[0]; M @ x
M = np.array([[1.0, 0], [0, 1]]); row = M[0]; row += x; M.T @ x
M = np.zeros(4); M.reshape(2, 2)[1] = x; M[1:3]
y = np.full(2, 0.5); y *= x; y
y = np.zeros_like(A[0]); np.copyto(y, x, where=x > 0); y
y = np.where(x > 0, 1, 0); y[0] = 3.7 * x[1]; y
y = np.zeros_like(x > 0); y[:] = x; y * 2.0
y = np.asarray(x, dtype=float); y[0] = 0.0; x
y = np.array(x); y[0] = 0.0; x + y
M = np.zeros((2, 2)); np.fill_diagonal(M, 2.0); np.add.at(M, (0, 1), 1.0); M @ x
x + np.issubdtype(x.dtype, np.float64) + (x.dtype == np.float64) + isinstance(x[0], np.float64)
a = x[0]; b = a; a += 1; [a, b]
x[[0, 1]] = x[[1, 0]]; x
x[x < 0] *= -0.5; x
m = x > 0; x[m] = np.sqrt(x[m]) + u[0]; x
np.divide(1, x, out=np.zeros(2), where=abs(x) > 0.5)
np.add(x, u, x); x
x.clip(-0.2, 0.2, out=x); x
np.clip(x, min=u) if np.__version__ > "2.1" else np.clip(x, u, None)
np.clip([x[0], u[0]], [-0.1, 0.3], 0.2)
x + np.sum(x, where=x > 0) + np.min(x, where=x > 0, initial=2) + x.sum(initial=1)
x + np.sum(3 * x, dtype=int) + (3 * x).astype(int) + np.int64(4 * u[0])
x + np.mean(x > 0) + sum(x > 0) + np.diff(x > 0) + np.cumsum(x > 0)
x + np.sum([x[0] > 0, x[1] > 0]) + np.count_nonzero(x > 0) + np.add(x > 0, x > -0.5, dtype=int)
x + np.dot(x > 0, x > -0.5) + (x > 0) @ np.ones(2) + np.diff((x > 0) * 1)
x * np.any(x > 0) + (x > 0).all() + ((x > 0) ^ (u > 0)) + np.logical_not(np.round(x))
x * np.isscalar(x[0]) + np.isscalar(u) + isinstance(x, np.ndarray) + hasattr(x[0], "__len__")
np.nan_to_num(x * u) + np.isnan(x) + np.fmax(x, 0) + np.minimum(x, np.inf) + (x < np.inf)
[np.linalg.norm(np.outer(x, x + 1), 1), np.linalg.norm(np.outer(x, x + 1), np.inf)]
[np.linalg.norm(x, 1) + np.linalg.norm(x, np.inf), np.linalg.norm([x[0], u[0]], ord=3)]
np.linalg.norm(A * x, axis=1) + np.linalg.norm(A * x, "fro")
np.linalg.solve([[0, 1], [2 + x[0], x[1]]], x)
np.linalg.solve(np.eye(4)[::-1] * (2 + x[0]), np.tile(x, 2))[:2]
np.linalg.inv(np.diag([2 + x[0], 2, 3]) + 0.1 * x[1])[0, :2] + np.linalg.det(A * x)
np.linalg.matrix_power(A * x, 3) @ x + np.trace(A * x)
scipy.linalg.expm(np.array([[0, 0.1], [-0.1, 0]])) @ x + np.linalg.pinv(np.eye(2) * 2) @ x
cached_gain() @ x
np.cross([x[0], x[1], 1], np.append(x[::-1], u))[:2]
np.einsum("ij,j->i", A, x) + np.kron(x, u) + np.inner(x, x) + A.dot(x) + x.dot(A)
np.block([[A, x[:, None]], [x, 1]])[1:, 1:] @ x
np.r_[x[1], u] + np.hstack((u, x[0])) + np.vstack([x, x]).T[0] + np.roll(x, 1)
np.concatenate(np.split(x, 2)[::-1]) + np.pad(u, (1, 0)) + np.atleast_1d(x[0])
np.select([x < -0.5, x < 0.5], [-x, x**2], default=3)
np.piecewise(x, [x < 0], [lambda v: -2 * v, 0.5])
np.interp(x, np.linspace(-0.5, 0.5, 3), [1, u[0], 2], left=-1, right=5)
np.polyval([1, -2, u[0]], x) + np.polyval(np.array([0.5, 1]), x[0])
np.mod(5 * x, -2) + np.fmod(5 * x, 2) + 5 * x // 2 + divmod(3 * x[0], 1)[1]
np.floor(3 * x) + np.ceil(3 * u) + np.trunc(3 * x) + np.round(x, 1) + round(4 * x[0])
np.arccos(x) + np.arctanh(x / 2) + np.arcsinh(x) + np.arccosh(x + 2) + np.cosh(x)
np.degrees(x) + np.log10(x + 2) + np.exp2(x) + np.cbrt(x) + np.logaddexp(x, u) + np.sinc(x)
np.copysign(0.3, x) + np.heaviside(x, 0.5) + scipy.special.expit(x) + np.isclose(x, 0, atol=0.5)
(-1.0) ** np.floor(3 * x) + np.maximum(x, 0) ** (1 + u)
np.sort(x) + np.median([x[0], x[1], u[0]]) + np.argmax(x) + np.amax(x) + np.amin([x[0], 0])
x.var() + np.std(x, ddof=1) + np.average(x, weights=[1, 3]) + x.prod() + x
np.maximum.accumulate(x) + np.subtract.outer(x, x)[0] + np.maximum.reduce([x, -x])
a, b = x.tolist(); [np.float32(a), np.float64(b) + u.item()]
np.vectorize(lambda v: v * 2)(x) + np.array([np.sin(v) for v in x]) + np.squeeze(u)
s = np.append(x, u); k = lambda s: np.asarray((s[1], s[2], 0.0)); (s + k(s + k(s) / 2))[:2]
th = x[0] + np.clip(u, -2, 2)[0]; np.array([np.cos(th), np.sin(th)], dtype=np.float32)
x.astype(np.float32) + np.finfo(np.float32).eps + np.zeros(np.shape(x), x.dtype)
""".strip().splitlines()


@pytest.mark.parametrize("source", IDIOMS)
def test_an_idiom_steps_as_numpy_does(source):
    assert_same(plant_of(source))


@pytest.mark.parametrize("plant", plants.SAME)
def test_a_reported_plant_steps_as_numpy_does(plant):
    assert_same(plant)
    assert plants.np is np


def test_single_precision_is_refused_where_it_rivals_the_noise():
    far = {"domain": nv.Shape.box([[1e6, 2e6]] * 2)}
    problem_of(plants.single_precision, noise=nv.Noise(std=10), **far)
    with pytest.raises(nv.InputError, match="float32 rounds x0 by about"):
        problem_of(plants.single_precision, noise=nv.Noise(std=0.01), **far)


def test_a_spectral_norm_is_refused():
    with pytest.raises(nv.InputError, match="order 2 of a matrix"):
        problem_of(plants.spectral_norm)


class Environment:
    calls = 0

    def __init__(self):
        self.parts = SimpleNamespace(generators=[default_rng(0)])
        self.noisy, self.last = False, np.zeros(2)

    def quiet(self, x, u):
        return x + (self.parts.generators[0].normal() if self.noisy else 0)

    def seldom(self, x, u):
        return x + (self.parts.generators[0].random() < 1e-4)

    def counting(self, x, u):
        Environment.calls += 1
        return x + (self.calls == 10_000)

    def lagging(self, x, u):
        self.last[:] = 0.5 * self.last + 0.5 * x
        return self.last


def with_memory(memory):
    return lambda x, u: (memory.append(1), x)[1]


def with_source(source):
    return lambda x, u: x + (source() == 10_000)


@pytest.mark.parametrize(
    "plant",
    [
        *plants.REFUSED,
        *(getattr(Environment(), name) for name in ("seldom", "counting", "lagging")),
        partial(Environment.seldom, Environment()),
        with_memory([]),
        *map(with_source, (np.random.rand, random.random, random.SystemRandom().random, time.time)),
        *map(with_source, (np.random.RandomState(0).randn, random.Random(0).random)),
        with_source(lambda steps=itertools.count(): next(steps)),  # noqa: B008
        with_source(lambda: np.random.default_rng().random()),
        with_source(lambda: default_rng(0).random()),
        with_source(lambda: np.random.RandomState(1).rand()),
        with_source(lambda: __import__("numpy").random.default_rng().random()),
    ],
)
def test_own_draws_and_state_are_refused_however_seldom_they_matter(plant):
    with pytest.raises(nv.InputError, match=r"^dynamics\.next: .*random="):
        problem_of(plant)


def test_a_generator_that_is_not_used_does_no_harm():
    assert_same(Environment().quiet)


def test_a_plant_behind_a_lidar_is_compared_too():
    lidar = nv.Lidar(angles_deg=[30])
    problem_of(plants.buffer_of_zeros, sensor=lidar)
    with pytest.raises(nv.InputError, match="differs from its trace"):
        problem_of(lambda x, u: x + u * (type(u) is np.ndarray), sensor=lidar)


def test_a_sensor_is_watched_and_compared_too():
    with pytest.raises(nv.InputError, match=r"^sensor\.reads: .*random="):
        problem_of(["x0", "x1"], reads=lambda x: x + np.random.normal())
    with pytest.raises(nv.InputError, match=r"^sensor\.reads: the function differs"):
        problem_of(["x0", "x1"], reads=lambda x: x * (type(x) is np.ndarray))


@pytest.mark.parametrize(
    ("plant", "shift"),
    [
        (lambda x, u, draws=None: x + (draws["gust"] if draws else 0), 2),
        (lambda x, u, dt=0.5, *, draws=(): x + dt * dict(draws).get("gust", 0), 1),
        (lambda x, u, loud=None, w=None: x + (w["gust"] if w else 0) + bool(loud), 2),
        (lambda x, u, loud=None: x + bool(loud), 0),
        (lambda *all: (lambda x, u, w=None: x + (w or {"gust": 0})["gust"])(*all), 2),
        (lambda *all: (lambda x, u: x)(*all), 0),
    ],
)
def test_the_draws_reach_the_parameter_that_is_for_them(plant, shift):
    np.testing.assert_allclose(problem_of(plant, random=GUST).mean(STATES), STATES + shift)


def test_a_difference_is_found_where_only_runs_or_draws_go():
    def on_runs(x, u):
        return np.where((abs(x - 0.5) < 1e-6) & (type(x) is np.ndarray), 0.0, 0.5)

    def on_draws(x, u, w):
        return x + (w["gust"] > 2.8) * (type(x) is np.ndarray)

    for plant in (on_runs, on_draws):
        with pytest.raises(nv.InputError, match="differs from its trace"):
            problem_of(plant, random=GUST)


_FORMS = """({} + 1.0 * {}); ({} * {}); ({} > {}); np.maximum({}, {}); np.where({} <= 0.1, {}, x)
np.tanh(1.0 * {}) - {}; ((1.7 * {} + 0.123) % 0.7 + {}); np.floor(2.3 * {} + 0.123) * {}
(np.sum({}) + {}); (np.mean({}) * {}); np.stack([{}[1], {}[0]]); np.cumsum({} * {})
(({} > 0.1) + ({} < 0.3)); (A @ {} - {}); np.abs({} * 1.5 + 1e-3) ** np.tanh(1.0 * {})
np.clip({} * 1.0, -0.4, {} + 1.0); (3.1 * {} + 0.123).astype(int) * {}; (np.dot({}, {}) * x)"""
_EXPRESSIONS = st.recursive(
    st.sampled_from(["x", "x[::-1]", "(x * u)", "(x > 0)", "np.ones(2)", "np.array([2, -1])"]),
    lambda parts: st.builds(
        lambda form, left, right: f"({form.format(left, right)})",
        st.sampled_from(_FORMS.replace("\n", "; ").split("; ")),
        parts,
        parts,
    ),
    max_leaves=8,
)


@settings(max_examples=50, deadline=None, derandomize=True, database=None)
@given(_EXPRESSIONS, _EXPRESSIONS)
def test_generated_plants_step_as_numpy_does(first, second):
    assert_same(plant_of(f"y = np.zeros(2); y += {first}; y[{second} > 0.2] *= 0.5; y"), 1e-9)
