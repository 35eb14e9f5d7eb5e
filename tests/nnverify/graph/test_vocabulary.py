"""Functions that are built of several nodes, against 200-bit arithmetic."""

import gmpy2
import numpy as np
import pytest
from gmpy2 import floor, mpfr

import nnverify as nv
from nnverify.graph.builder import Builder
from nnverify.graph.formula import parse
from nnverify.graph.functions import UNDEFINED
from nnverify.graph.scope import Scope

NAN = mpfr("nan")
TRUTHS = {
    "x ** y": lambda x, y: NAN if x == 0 and y < 0 else x**y,
    "2 ** x + (-2) ** floor(y)": lambda x, y: 2**x + (-2) ** floor(y),
    "0 ** x": lambda x, y: NAN if x < 0 else mpfr(x == 0),
    "x % 0.75 - y % -2": lambda x, y: x - 0.75 * floor(x / 0.75) - y - 2 * floor(y / -2),
    "x % y": lambda x, y: x - y * floor(x / y) if y else NAN,
    "-x // 2 * y + 1 // 0.1": lambda x, y: floor(-x / 2) * y + 9,
    "ceil(x) + 10 * trunc(y)": lambda x, y: gmpy2.ceil(x) + 10 * gmpy2.trunc(y),
    "interp(x, -1, 2, 0, y, 2, 1)": lambda x, y: (
        2 + (y - 2) * (max(x, -1) + 1) if x < 0 else y + (1 - y) * min(x, 2) / 2
    ),
    "log2(x) + log10(x)": lambda x, y: gmpy2.log2(x) + gmpy2.log10(x) if x > 0 else NAN,
    "radians(x) + degrees(y)": lambda x, y: gmpy2.radians(x) + gmpy2.degrees(y),
    "0 * asin(x) + y": lambda x, y: y if abs(x) <= 1 else NAN,
}


def graph_of(text):
    builder = Builder(2)
    scope = Scope(builder, {})
    scope.bind(dict(zip("xy", builder.inputs, strict=True)), "")
    return builder.graph([scope.value(parse(text, "f"))])


@pytest.mark.parametrize("text", TRUTHS)
def test_values_and_enclosures_hold_at_high_precision(text):
    rng, shape = np.random.default_rng(1), (300, 2)
    points = np.where(
        rng.random(shape) < 0.5, rng.integers(-4, 5, shape) / 2, rng.normal(0, 2, shape)
    )
    below, above = 10.0 ** rng.uniform(-5, 0.5, (2, *shape)) * (rng.random((2, *shape)) < 0.8)
    lows, highs, graph = points - below, points + above, graph_of(text)
    found, values = graph.enclose(lows, highs), graph(points)[:, 0]
    places = (2 * points - lows - highs) / np.maximum(highs - lows, 1e-300)
    for i, point in enumerate(points):
        with gmpy2.context(precision=200):
            truth = float(TRUTHS[text](*map(mpfr, point)))
        mine = found.boxes == i
        assert values[i] == pytest.approx(truth, abs=1e-12, rel=1e-12, nan_ok=True), point
        if np.isnan(truth):
            assert found.undefined[mine].any()
            continue
        holds = abs(found.centres + found.slopes @ places[i] - truth) <= found.errors + 1e-14
        holds &= (found.lows <= truth) & (truth <= found.highs)
        assert (holds[:, 0] & mine & (found.undefined != UNDEFINED)).any(), point


def test_a_wrapped_angle_is_exact_between_jumps_and_never_leaves_its_range():
    lows = np.array([[4.0, 0], [3.0, 0]])
    found = graph_of("(x + pi) % (2 * pi) - pi").enclose(lows, lows + 0.5)
    assert found.errors[0, 0] < 1e-12
    assert (found.lows[1, 0], found.highs[1, 0]) == (-np.pi, np.pi)


def test_a_problem_may_name_its_own_values_as_functions():
    problem = nv.Problem(
        states=["floor"],
        let={"cross": "2 * floor", "round": 0.25},
        next=["floor(cross) + floor + round"],
        controller=nv.Network([[[1.0]]], [[0.0]]),
        domain=nv.Shape.box([[-2, 2]]),
        horizon=1,
        threshold=0.1,
    )
    assert problem.mean([[0.75]]) == 2.0
