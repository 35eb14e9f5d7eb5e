"""Each function's lines and range, against 200-bit arithmetic."""

import math

import gmpy2
import numpy as np
import pytest
from gmpy2 import mpfr

from nnverify.graph import functions as f
from nnverify.graph.builder import Builder


def sigmoid(x):
    return 1 / (1 + gmpy2.exp(-x))


def power(p):
    return lambda x: mpfr("nan") if x == 0 and p < 0 else x ** mpfr(p)


def gelu_tanh(x):
    return x * sigmoid(gmpy2.sqrt(8 / gmpy2.const_pi()) * (x + mpfr(0.044715) * x**3))


ROWS = {
    "clip": (f.CLIP, (-0.5, 1.25), lambda x: min(max(x, -0.5), 1.25)),
    "relu": (f.CLIP, (0.0, math.inf), lambda x: max(x, 0)),
    "abs": (f.ABS, (), abs),
    "exp": (f.EXP, (), gmpy2.exp),
    "log": (f.LOG, (), lambda x: gmpy2.log(x) if x > 0 else mpfr("nan")),
    "sin": (f.SIN, (), gmpy2.sin),
    "cos": (f.COS, (), gmpy2.cos),
    "tan": (f.TAN, (), gmpy2.tan),
    "atan": (f.ATAN, (), gmpy2.atan),
    "tanh": (f.TANH, (), gmpy2.tanh),
    "floor": (f.FLOOR, (), gmpy2.floor),
    "round": (f.ROUND, (), gmpy2.rint),
    "asin": (f.ASIN, (), gmpy2.asin),
    "acos": (f.ACOS, (), gmpy2.acos),
    "atanh": (f.ATANH, (), lambda x: gmpy2.atanh(x) if abs(x) < 1 else mpfr("nan")),
    "acosh": (f.ACOSH, (), gmpy2.acosh),
    "asinh": (f.ASINH, (), gmpy2.asinh),
    "sinh": (f.SINH, (), gmpy2.sinh),
    "cosh": (f.COSH, (), gmpy2.cosh),
    "sigmoid": (f.SIGMOID, (), sigmoid),
    "elu": (f.ELU, (), lambda x: x if x > 0 else gmpy2.expm1(x)),
    "softplus": (f.SOFTPLUS, (), lambda x: gmpy2.log1p(gmpy2.exp(x))),
    "silu": (f.SILU, (), lambda x: x * sigmoid(x)),
    "gelu": (f.GELU, (), lambda x: x * gmpy2.erfc(-x / gmpy2.sqrt(2)) / 2),
    "gelu_tanh": (f.GELU_TANH, (), gelu_tanh),
    **{f"power {p}": (f.POWER, (p,), power(p)) for p in (2.0, 3.0, 6.0, -1.0, -2.0, -3.0)},
    **{f"power {p}": (f.POWER, (p,), power(p)) for p in (0.5, 1.5, 2.5, -0.5, 0.1)},
}
# Kinks, peaks, poles, points of inflection and the edges of domains.
SPECIAL = [0, -0.5, 1.25, 0.6585, -0.6585, 1.317, -1.27846, -0.7518, 0.57735, 1.4142, 30, -30, 710]
SPECIAL += [-1, 1, 0.5, 2.5, 0.7071, -0.7071]
SPECIAL += [k * math.pi / 2 for k in (-3, -2, -1, 1, 2, 3, 2001)]


def graph_of(name):
    builder, (code, parameters, _) = Builder(1), ROWS[name]
    return builder.graph([builder.function(code, builder.inputs[0], *parameters)])


def test_every_function_has_a_row():
    assert {code for code, _, _ in ROWS.values()} == set(f.AT_POINTS)


@pytest.mark.parametrize("name", ROWS)
def test_enclosures_hold_at_high_precision(name):
    rng, count = np.random.default_rng(len(name)), 300
    anchors = np.where(rng.random(count) < 0.7, rng.choice(SPECIAL, count), rng.normal(0, 3, count))
    sides = 10.0 ** rng.uniform(-7, 1, count) * rng.random((2, count)) ** 2
    sides[rng.random((2, count)) < 0.15] = 0.0
    lows, highs = anchors - sides[0], anchors + sides[1]
    found = graph_of(name).enclose(lows[:, None], highs[:, None])
    assert found.boxes.tolist() == list(range(count))
    with gmpy2.context(precision=200):
        for i, (a, b) in enumerate(zip(map(mpfr, lows), map(mpfr, highs), strict=True)):
            for x in (mpfr(anchors[i]), *(a + (b - a) * k / 12 for k in range(13))):
                truth = ROWS[name][2](x)
                if gmpy2.is_nan(mpfr(truth)):
                    assert found.undefined[i]
                    continue
                place = (2 * x - a - b) / (b - a) if b > a else 0
                line = mpfr(found.centres[i, 0]) + mpfr(found.slopes[i, 0, 0]) * place
                assert found.undefined[i] != f.UNDEFINED
                assert mpfr(found.lows[i, 0]) <= truth <= mpfr(found.highs[i, 0]), (a, b)
                assert abs(truth - line) <= mpfr(found.errors[i, 0]), (a, b)


@pytest.mark.parametrize("name", ROWS)
def test_the_error_is_of_second_order_and_points_agree(name):
    graph, x = graph_of(name), np.array([[1.8 if name == "acosh" else 0.8]])
    assert graph.enclose(x - 1e-3, x + 1e-3).errors[0, 0] < 2e-5
    assert graph(x)[0, 0] == pytest.approx(float(ROWS[name][2](mpfr(x[0, 0]))), rel=1e-13)


@pytest.mark.parametrize("name", ["log", "acosh", "asinh", "power 0.1"])
def test_a_bend_that_underflows_still_counts(name):
    found = graph_of(name).enclose(np.array([[1e200]]), np.array([[3e200]]))
    assert abs(ROWS[name][2](mpfr(2e200)) - found.centres[0, 0]) <= found.errors[0, 0]


@pytest.mark.parametrize("name", ROWS)
def test_unbounded_intervals(name):
    lows, highs = np.array([[-np.inf, -np.inf, 2.0], [np.inf, -1.0, np.inf]])[:, :, None]
    graph = graph_of(name)
    found = graph.enclose(lows, highs)
    assert not np.isnan([found.centres, found.errors, found.lows, found.highs]).any()
    for i in range(3):
        x = np.clip(np.sinh(np.linspace(-6, 6, 101)), lows[i], highs[i])[:, None]
        values = graph(x)[~np.isnan(graph(x))]
        assert (found.lows[i] <= values).all() and (values <= found.highs[i]).all()
