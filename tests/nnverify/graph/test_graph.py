"""Whole graphs: values against numpy, and enclosures against sampled values."""

import copy
import re

import numpy as np
import pytest

from nnverify.graph.builder import Builder
from nnverify.graph.formula import MAX_DEPTH, MAX_LENGTH, parse
from nnverify.graph.scope import Scope, check_cycles, check_names
from smc_engine.errors import InputError
from smc_engine.network import Network
from tests.support.formulas import evaluated, mixed_network, random_formula


def graph_of(*texts, **lets):
    builder, formulas = Builder(2), [parse(text, "next") for text in texts]
    named = {name: parse(text, f"let.{name}") for name, text in lets.items()}
    check_names([*formulas, *named.values()], ["x", "y", *named])
    check_cycles(named)
    scope = Scope(builder, named)
    scope.bind(dict(zip("xy", builder.inputs, strict=True)), "")
    return builder.graph([scope.value(formula) for formula in formulas])


def network_graph(network):
    builder = Builder(network.inputs)
    return builder.graph(builder.scores(network, builder.inputs))


def enclosed(graph, *box):
    return graph.enclose(*np.array(box, dtype=float).T[:, None])


def assert_encloses(graph, truth, rng, lows, highs, **maps):
    found = graph.enclose(lows, highs, **maps)
    for _ in range(24):
        places = np.clip(rng.uniform(-1.3, 1.3, lows.shape), -1, 1)
        values = truth(np.clip((lows + highs) / 2 + places * (highs - lows) / 2, lows, highs))
        own, rounding = values[found.boxes], 1e-12 * (1 + np.abs(values[found.boxes]))
        lines = found.centres + np.einsum("pij,pj->pi", found.slopes, places[found.boxes])
        holds = np.abs(own - lines) <= found.errors + rounding
        holds &= (found.lows - rounding <= own) & (own <= found.highs + rounding)
        fits = np.where(
            np.isfinite(own).all(axis=1), holds.all(axis=1) & (found.undefined < 2), found.undefined
        )
        assert (np.bincount(found.boxes, fits, len(lows)) > 0).all()


def random_boxes(rng, count, axes):
    middles = rng.normal(0, 1, (count, axes))
    halves = 10 ** rng.uniform(-3, 0.3, (count, 1)) * rng.random((count, axes))
    return middles - halves, middles + halves


@pytest.mark.parametrize("seed", range(150))
def test_random_formulas(seed):
    rng = np.random.default_rng(seed)
    texts = [random_formula(rng, ["x", "y"], int(rng.integers(1, 4)), seed % 2) for _ in range(2)]
    graph = graph_of(*texts)

    def truth(points):
        values = np.column_stack([evaluated(t, x=points[:, 0], y=points[:, 1]) for t in texts])
        return np.where(np.isfinite(values).all(axis=1, keepdims=True), values, np.nan)

    points = rng.normal(0, 1, (50, 2))
    np.testing.assert_allclose(graph(points), truth(points), rtol=1e-7, atol=1e-9)
    assert_encloses(graph, truth, rng, *random_boxes(rng, 100, 2))


@pytest.mark.parametrize("seed", range(60))
def test_random_networks_between_linear_maps(seed):
    rng = np.random.default_rng(seed)
    network = mixed_network(rng, 3, 2, width=9)
    basis, origin, after = rng.normal(size=(3, 2)), rng.normal(size=3), rng.normal(size=(3, 2))
    lows, highs = random_boxes(rng, 150, 2)
    if seed % 2:  # neighbours, which share their affine piece
        lows = np.column_stack([np.linspace(-1, 1, 150), np.zeros(150)])
        highs = lows + 0.0135

    def truth(points):
        return network(origin + points @ basis.T) @ after.T

    graph = network_graph(network)
    assert_encloses(graph, truth, rng, lows, highs, basis=basis, origin=origin, after=after)


def test_more_branches_and_errors_than_there_is_room_for():
    signs = " + ".join(f"sign(x - {k / 50}) * y" for k in range(12))
    waves = " + ".join(f"sin({1 + k / 100} * x + y)" for k in range(200))
    graph, rng = graph_of(signs, waves), np.random.default_rng(0)
    assert_encloses(graph, graph, rng, *random_boxes(rng, 300, 2))


def test_a_linear_law_written_with_relus_is_exact():
    network = Network([[[2.0, -1.0], [-2.0, 1.0]], [[3.0, -3.0]]], [[0.0, 0.0], [0.5]])
    found = enclosed(network_graph(network), [-1, 1], [-2, 2])
    assert found.slopes.tolist() == [[[6.0, -6.0]]] and found.errors.max() < 1e-10


def test_enclosing_leaves_a_copied_network_as_it_is():
    network = copy.deepcopy(Network([[[1.0], [-1.0]], [[-0.5, 0.5]]], [[0.0, 0.0], [0.0]]))
    graph = network_graph(network)
    enclosed(graph, [-1, 1])
    assert graph(np.array([[2.0]])) == -1


def test_clipping_never_pokes_out():
    found = enclosed(
        graph_of("clip(3 * sin(x) * y, -1, 1)", "-clip(y, -2, 2) / 2"), [0, 2], [-3, 3]
    )
    assert found.lows.tolist() == [[-1, -1]] and found.highs.tolist() == [[1, 1]]


@pytest.mark.parametrize(
    ("text", "undefined"),
    [
        ("where(x >= 0, sqrt(x), 0)", 0),
        ("where(x - y < 0, 0, sqrt(x - y))", 0),
        ("where(0 >= x, sqrt(-x), 0)", 0),
        ("sqrt(0.3 * x**2 + y * y)", 0),
        ("0 * sqrt(x)", 1),
        ("log(x) - log(x)", 1),
        ("sqrt(x - 5)", 2),
    ],
)
def test_only_the_chosen_branch_need_be_defined(text, undefined):
    graph = graph_of(text)
    assert enclosed(graph, [-1, 1], [-1, 1]).undefined.max() == undefined
    assert np.isnan(graph(np.array([[-0.5, 0.0]]))[0, 0]) == bool(undefined)


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("1 + x^2 * 2", 19),
        ("-x**2", -9),
        ("2**-1 * x", 1.5),
        ("2^3^2", 512),
        ("x - y - 1", 0),
        ("x / y / 2", 0.75),
        ("- -x + .5e1", 8),
        ("where(x < 3, 1, 0) + where(x <= 3, 2, 0) + where(1 <= y < x, 4, 0)", 6),
        ("max(x, y, 7) + sign(x - 3) + cos(pi)", 6),
        ("\u00a0x\t*\n y ", 6),
    ],
)
def test_precedence_and_spacing(text, value):
    assert graph_of(text)(np.array([[3.0, 2.0]]))[0, 0] == value


def test_a_long_chain_of_names():
    lets = {f"a{k}": f"a{k + 1} + 1" for k in range(3000)} | {"a3000": "x", "lambda": 2}
    assert graph_of("a0 * lambda", **lets)(np.array([[1.0, 0.0]]))[0, 0] == 6002


@pytest.mark.parametrize(
    ("text", "lets", "message"),
    [
        ("x + sped", {"speed": 1}, "next: column 5: unknown name 'sped'; did you mean 'speed'?"),
        ("arctan(x)", {}, "column 1: unknown function 'arctan'; did you mean 'atan'?"),
        ("clip(x, 1)", {}, "column 1: clip takes 3 arguments, but has 2"),
        ("a", {"a": "1 + b", "b": "a"}, "is defined by itself, in the cycle"),
        ("interp(x, 1, 0, y, 2)", {}, "column 1: write interp"),
        ("x % 0", {}, "column 3: this divides by zero"),
        ("x / (1 - 1)", {}, "column 3: this divides by zero"),
        ("2 x", {}, "column 3: expected an operator or the end, but found 'x'"),
        ("(x + 1", {}, "column 7: expected the ) for the ( in column 1"),
        ("", {}, "column 1: expected a number, a name or (, but the formula ends"),
        ("x − 1", {}, "(minus sign); write a plain -"),
        ("x <= 1", {}, "an inequality is no number"),
        ("where(x, 1, 2)", {}, "must be an inequality"),
        ("__import__('os').getcwd()", {}, "column 12"),
        ("1e999", {}, "too large"),
        ("1e200 * 1e200 * x", {}, "too large"),
        ("(" * 500 + "x" + ")" * 500, {}, f"limit of {MAX_DEPTH}"),
        ("-" * 500 + "x", {}, f"limit of {MAX_DEPTH}"),
        ("x" + " + x" * MAX_LENGTH, {}, f"limit of {MAX_LENGTH:,}"),
    ],
    ids=lambda value: str(value)[:20],
)
def test_a_bad_formula_gets_its_column_and_cause(text, lets, message):
    with pytest.raises(InputError, match=re.escape(message)):
        graph_of(text, **lets)
