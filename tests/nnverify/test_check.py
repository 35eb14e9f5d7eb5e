"""`check_property` against Z3, onnxruntime, and cases worked by hand."""

import csv
import re
from fractions import Fraction

import numpy as np
import pytest
from gmpy2 import mpq

from nnverify.check import check_property, spreading
from nnverify.check.descent import descend
from nnverify.check.exact import satisfies
from nnverify.check.relaxation import Query, relax
from nnverify.formats.vnnlib import read_property
from nnverify.parallel import Workers
from smc_engine.errors import InputError
from smc_engine.network import Network
from smc_engine.outcome import Outcome, Status
from smc_engine.theories.relu.region import Rows
from tests.support.onnx_graphs import Graph, runtime, save_dense

IDENTITY = ([[[1], [-1]], [[1, -1]]], [[0, 0], [0]])
RELU = ([[[1]], [[1]]], [[0], [0]])


def property_text(inputs, outputs, assertions):
    names = [f"X_{i}" for i in range(inputs)] + [f"Y_{j}" for j in range(outputs)]
    declarations = "".join(f"(declare-const {name} Real)\n" for name in names)
    return declarations + "".join(f"(assert {assertion})\n" for assertion in assertions)


@pytest.fixture
def search_alone(monkeypatch):
    monkeypatch.setattr("nnverify.check.descend", lambda *_: None)


@pytest.fixture
def check(tmp_path):
    def check(layers, *assertions, **options):
        text = property_text(len(layers[0][0][0]), len(layers[1][-1]), assertions)
        (tmp_path / "p.vnnlib").write_text(text)
        network = save_dense(tmp_path / "n.onnx", *layers)
        return check_property(network, tmp_path / "p.vnnlib", **options)

    return check


def printed(answer, letter):
    return [Fraction(value) for value in re.findall(rf"\({letter}_\d+ (\S+?)\)", answer.text())]


WORKED = [
    (IDENTITY, ["(<= 1.5 X_0 0.5)"], "unsat"),
    (IDENTITY, ["(= (- X_0 X_0) 0)", "(= X_0 5)"], "sat"),
    (IDENTITY, ["(= X_0 0.1)", "(>= Y_0 0.1)"], "sat"),
    (IDENTITY, ["(= X_0 0.1)", "(> Y_0 0.1)"], "unsat"),
    (([[[1e6]]], [[0]]), ["(<= 0 X_0 5e-6)", "(>= Y_0 4)"], "sat"),
    (([[[1e-10]], [[1e10]]], [[0], [0]]), ["(<= -1 X_0 1)", "(>= Y_0 0.99)"], "sat"),
    (([[[1e-10]], [[1e10]]], [[0], [0]]), ["(<= -1 X_0 1)", "(>= Y_0 1.01)"], "unsat"),
    (IDENTITY, ["(<= -0.5 X_0 0.5)", "(or (>= Y_0 1) (<= Y_0 -1))"], "unsat"),
    (IDENTITY, ["(or (<= 0 X_0 1) (<= 2 X_0 3))", "(<= 1.2 Y_0 1.8)"], "unsat"),
    (IDENTITY, ["(or (<= 0 X_0 1) (<= 2 X_0 3))", "(>= Y_0 2.5)"], "sat"),
    (IDENTITY, ["(<= -2 X_0 2)", "(or (>= Y_0 1) (<= Y_0 -1))", "(<= -0.5 X_0 0.5)"], "unsat"),
    (IDENTITY, ["(<= 0 X_0 0.1)", "(>= Y_0 0.1)"], "sat"),
    (IDENTITY, ["(<= 0 X_0 0.1)", "(> Y_0 0.1)"], "unsat"),
    (IDENTITY, ["(<= 0 X_0 0.1)", "(>= Y_0 0.100000000000000000001)"], "unsat"),
    (IDENTITY, ["(< 0 X_0 1)", "(= (* 3 Y_0) 1)"], "sat"),
    (IDENTITY, ["(<= 0 X_0 1)", "false"], "unsat"),
    (RELU, ["(<= -1 X_0 1)", "(< Y_0 0)"], "unsat"),
    (RELU, ["(<= -1 X_0 1)", "(<= Y_0 0)"], "sat"),
    (RELU, ["(<= -9 X_0 1e-3)", "(> Y_0 0)"], "sat"),
    (RELU, ["(<= -1 X_0 1)", "(> (- Y_0 X_0) 0.5)"], "sat"),
]


@pytest.mark.parametrize("oracle", ["dense", "ecos"])
@pytest.mark.parametrize(("layers", "assertions", "status"), WORKED)
def test_cases_worked_by_hand(check, search_alone, layers, assertions, status, oracle):
    answer = check(layers, *assertions, oracle=oracle)
    assert answer.status == status
    assert (answer.counterexample is not None) == (status == "sat")


def test_the_text_is_that_of_vnn_comp(check):
    assert check(RELU, "(= X_0 -0.1)").text() == "sat\n((X_0 -0.1)\n (Y_0 0.0))"
    assert check(RELU, "(= X_0 1)", "(< Y_0 0)").text() == "unsat"


def random_instance(seed):
    rng = np.random.default_rng(seed)
    # Halves make ties and boundary cases common.
    weights = [rng.integers(-3, 4, shape) / 2 for shape in [(3, 2), (3, 3), (2, 3)]]
    biases = [rng.integers(-2, 3, len(weight)) / 2 for weight in weights]

    def number(value):
        return f"(- {-value})" if value < 0 else f"{value}"

    def atom(names):
        terms = " ".join(f"(* {number(rng.integers(-3, 4) / 10)} {name})" for name in names)
        return f"({rng.choice(['<', '<=', '>='])} (+ {terms}) {number(rng.integers(-4, 5) / 10)})"

    x, y = ["X_0", "X_1"], ["Y_0", "Y_1"]
    choice = f"(or (and {atom(y)} {atom(x + y)}) (and {atom(x)} {atom(y)}))"
    return (weights, biases), ["(<= (- 1) X_0 1)", "(< 0 X_1 0.7)", choice, atom(y), atom(x)]


def z3_solver(z3, layers, assertions):
    solver = z3.Solver()
    solver.from_string(property_text(2, 2, assertions))
    values = z3.Reals("X_0 X_1")
    for layer, (weight, bias) in enumerate(zip(*layers, strict=True)):
        values = [z3.If(v > 0, v, 0) for v in values] if layer else values
        values = list(weight.astype(object) @ np.array(values) + bias.astype(object))
    solver.add([y == value for y, value in zip(z3.Reals("Y_0 Y_1"), values, strict=True)])
    return solver


def test_random_properties_agree_with_z3_and_counterexamples_are_exact(check):
    z3 = pytest.importorskip("z3")
    seen = []
    for seed in range(80):
        layers, assertions = random_instance(seed)
        answer, solver = check(layers, *assertions), z3_solver(z3, layers, assertions)
        assert answer.status == str(solver.check()), seed
        seen.append(answer.status)
        if answer.counterexample:
            inputs = zip(z3.Reals("X_0 X_1"), answer.counterexample.inputs, strict=True)
            assert solver.check([x == z3.RealVal(str(value)) for x, value in inputs]) == z3.sat
    assert min(seen.count("sat"), seen.count("unsat")) > 15


def test_rounding_loses_no_solution(tmp_path):
    text = property_text(1, 1, ["(<= 0.1 X_0 0.3)", "(<= (- X_0 (* 0.1 Y_0)) -99.7)"])
    (tmp_path / "p.vnnlib").write_text(text)
    (case,) = read_property(tmp_path / "p.vnnlib").cases
    for bias in (1000.0, -1000.0):
        query = relax(case, Network([[[0.0]]], [[bias]]))
        (rows,) = query.alternatives
        assert mpq(query.box[0, 0]) <= mpq("0.1") and mpq(query.box[0, 1]) >= mpq("0.3")
        x = mpq(bias) / 10 - mpq("99.7")  # exactly on the boundary
        assert mpq(rows.P[0, 0]) * x + mpq(rows.Q[0, 0]) * mpq(bias) <= mpq(rows.r[0])


@pytest.mark.parametrize("domain", ["(<= 0 X_0 3)", "(= X_0 3)"])
def test_a_weight_rounded_in_reading_gives_no_false_unsat(tmp_path, domain):
    graph = Graph([1, 1])
    network = graph.save(tmp_path / "n.onnx", graph("Div", "x", 3.0))
    for least, allowed in [(1, ("sat", "unknown")), (1.001, ("unsat",))]:
        (tmp_path / "p.vnnlib").write_text(property_text(1, 1, [domain, f"(>= Y_0 {least})"]))
        assert check_property(network, tmp_path / "p.vnnlib").status in allowed


def test_inputs_may_be_bounded_by_slanted_rows_alone_but_must_be_bounded(check):
    layers = ([[[1, 1]]], [[0]])
    triangle = ["(>= X_0 0)", "(>= X_1 0)", "(<= (+ X_0 X_1) 1)"]
    assert check(layers, *triangle, "(> Y_0 0.9)").status == "sat"
    assert check(layers, *triangle, "(> Y_0 1.1)").status == "unsat"
    with pytest.raises(InputError, match=r"p\.vnnlib: X_0 has no upper bound"):
        check(layers, *triangle[:2])


def test_numbers_that_overflow_are_refused_by_name(check):
    with pytest.raises(InputError, match=r"p\.vnnlib: X_0 has no lower bound within 1e\+100"):
        check(RELU, "(<= -1e308 X_0 1)", "(> Y_0 0.5)")
    with pytest.raises(InputError, match=r"p\.vnnlib: .* may overflow"):
        check(([[[1e38]]] * 7, [[0]] * 7), "(<= 0 X_0 1e90)", "(> Y_0 0.5)")


def test_a_property_for_another_network_is_refused(check, tmp_path):
    check(RELU, "(= X_0 0)")
    other = save_dense(tmp_path / "other.onnx", [[[1, 1]]], [[0]])
    with pytest.raises(InputError, match="declares 1 inputs and 1 outputs, but the network has 2"):
        check_property(other, tmp_path / "p.vnnlib")


def test_descent_reaches_a_corner_that_sampling_misses():
    signs = np.resize([1.0, -1.0], 60)
    network = Network([np.diag(signs), np.ones((1, 60))], [np.ones(60), [0.0]])

    def at_least(total):
        rows = Rows(np.zeros((1, 60)), -np.ones((1, 1)), np.array([-total]))
        return Query(np.tile([-1.0, 1.0], (60, 1)), np.zeros((0, 60)), np.zeros(0), (rows,))

    assert network(descend(network, at_least(95.0))) > 95  # seven deviations above the mean
    assert descend(network, at_least(121.0)) is None


def test_descent_is_tried_however_large_the_network(monkeypatch):
    monkeypatch.setattr("nnverify.check.descent._WORK", 0)
    rows = Rows(np.zeros((1, 1)), -np.ones((1, 1)), np.array([-0.5]))
    query = Query(np.array([[-1.0, 1.0]]), np.zeros((0, 1)), np.zeros(0), (rows,))
    assert descend(Network(*RELU), query) >= 0.5


def test_a_spent_time_limit_gives_unknown(check):
    answer = check(RELU, "(<= -1 X_0 1)", "(> Y_0 0.5)", time_limit=0)
    assert (answer.status, answer.reason) == ("unknown", "the time limit ran out")


@pytest.mark.parametrize(("low", "status"), [(0.999, "sat"), (1.001, "unsat")])
def test_a_query_spread_over_workers(check, search_alone, monkeypatch, low, status):
    monkeypatch.setattr(spreading, "ALONE_SECONDS", 0.0)
    with Workers(2) as workers:
        assert check(RELU, "(<= -1 X_0 1)", f"(> Y_0 {low})", workers=workers).status == status


def test_one_open_part_keeps_the_whole_from_unsat(monkeypatch):
    class InProcess:
        count, map = 2, staticmethod(map)

    def solve(query, *_):
        if query.box[0, 0] == 0:
            return Outcome(Status.UNKNOWN, reason="the time limit ran out")
        return Outcome(Status.UNSAT)

    monkeypatch.setattr(Query, "solve", solve)
    whole = Query(np.array([[0.0, 1.0]]), np.zeros((0, 1)), np.zeros(0), ())
    assert spreading.solve(Network(*RELU), whole, "dense", np.inf, InProcess()).status == "unknown"


def test_acas_xu_counterexamples_replay_in_onnxruntime(shared):
    with (shared / "acasxu/expected.csv").open() as file:
        rows = [row for row in csv.DictReader(file) if row["answer"] == "sat"]
    for row in rows:
        network, path = shared / "acasxu" / row["network"], shared / "acasxu" / row["property"]
        answer = check_property(network, path, time_limit=60)
        inputs = printed(answer, "X")
        outputs = runtime(network)([[float(x) for x in inputs]])[0].tolist()
        np.testing.assert_allclose(outputs, np.array(printed(answer, "Y"), float), atol=1e-5)
        (case,) = read_property(path).cases
        for point in (inputs, np.float32(inputs).tolist()):
            assert satisfies(case, [mpq(value) for value in [*point, *outputs]])
