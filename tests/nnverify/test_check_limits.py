"""`nv.check` from Python: solutions with no inside, large inputs, and the time limit."""

import itertools
import subprocess
import sys
import threading
import time
from fractions import Fraction
from pathlib import Path

import numpy as np
import pytest
from gmpy2 import mpq

import nnverify as nv
from nnverify.check import exact, relaxation
from nnverify.check.relaxation import Query
from nnverify.check.screening import screened
from smc_engine.outcome import TIME_LIMIT, OutOfTime
from smc_engine.theories.relu.region import Rows
from tests.nnverify.test_check import RELU, property_text
from tests.support.onnx_graphs import Graph, runtime

REPORTS = Path(__file__).parents[1] / "reports"


@pytest.fixture
def check(tmp_path):
    def check(network, *assertions, **options):
        path = tmp_path / "p.vnnlib"
        path.write_text(property_text(network.inputs, network.outputs, assertions))
        return nv.check(network, path, workers=1, **options)

    return check


@pytest.mark.parametrize("first", ["nv.check", "import nnverify.check.exact"])
def test_the_name_is_the_function_and_the_package_in_either_order(first):
    script = (
        f"import inspect, nnverify as nv; {first}; import nnverify.check.exact\n"
        "assert list(inspect.signature(nv.check).parameters)[:2] == ['network', 'property']\n"
        "assert nv.check.check_property and nv.check.exact"
    )
    subprocess.run([sys.executable, "-c", script], check=True)


def test_bad_arguments_are_refused_by_name(tmp_path):
    graph, claim = Graph([1, 1]), REPORTS / "wide-layers.vnnlib"
    smooth = graph.save(tmp_path / "n.onnx", graph("Tanh", graph("Relu", "x")))
    with pytest.raises(nv.InputError, match=r"n\.onnx: `check` needs .* hidden layer 2 has tanh"):
        nv.check(smooth, claim)
    with pytest.raises(nv.InputError, match="ends in softmax"):
        nv.check(nv.Network(*RELU, head="softmax"), claim)
    with pytest.raises(nv.InputError, match="output: a Network has one"):
        nv.check(nv.Network(*RELU), claim, output="logits")
    with pytest.raises(nv.InputError, match="property: expected the path"):
        nv.check(nv.Network(*RELU), 3)
    with pytest.raises(nv.InputError, match="time_limit: expected"):
        nv.check(nv.Network(*RELU), claim, time_limit="soon")


@pytest.mark.parametrize("descent", [True, False])
def test_solutions_that_are_corners(monkeypatch, descent):
    if not descent:
        monkeypatch.setattr("nnverify.check.descend", lambda *_: None)
    path = REPORTS / "corner-witness.onnx"
    answer = nv.check(path, path.with_suffix(".vnnlib"), workers=1)
    assert answer.status == "sat"
    assert runtime(path)([list(map(float, answer.counterexample.inputs))]).tolist() == [[1, 0]]


def test_a_lone_solution_at_no_simple_point(check, monkeypatch):
    """The sum of |a x - b| over twelve rows is 0 at one point, which has long denominators."""
    monkeypatch.setattr("nnverify.check._EXACT_SECONDS", 0.0)
    rng = np.random.default_rng(0)
    A, b = rng.integers(-9, 10, (12, 12)) + 40 * np.eye(12, dtype=int), rng.integers(-5, 6, 12)
    network = nv.Network([np.vstack([A, -A]), np.ones((1, 24))], [np.hstack([-b, b]), [0]])
    answer = check(network, *(f"(<= -1 X_{i} 1)" for i in range(12)), "(<= Y_0 0)")
    assert answer.status == "sat"
    assert (A.astype(object) @ np.array(answer.counterexample.inputs) == b).all()


def test_exact_evaluation_agrees_with_fractions():
    rng = np.random.default_rng(1)
    for reach in (0, 5, 300):
        shapes = [(7, 3), (5, 7), (2, 5)]
        weights = [rng.normal(size=s) * 10.0 ** rng.integers(-reach, reach + 1, s) for s in shapes]
        weights[0][0] = [5e-324, 0, -1]
        biases = [rng.normal(size=len(weight)) for weight in weights]
        values = point = [Fraction(1, 3), Fraction(-7, 10**30), Fraction(2**70 - 1)]
        for layer, (weight, bias) in enumerate(zip(weights, biases, strict=True)):
            values = np.maximum(values, 0) if layer else values
            values = np.vectorize(Fraction)(weight) @ values + np.vectorize(Fraction)(bias)
        assert exact.evaluate(nv.Network(weights, biases), list(map(mpq, point))) == list(values)
    full = nv.Network([np.full((1, 4095), 1 - 2.0**-53)], [[0]])  # the largest sums that can arise
    assert exact.evaluate(full, [mpq(2**48 - 1)] * 4095) == [4095 * (2**48 - 1) * mpq(1 - 2.0**-53)]


def test_screening_keeps_what_is_reached_by_the_last_bit_and_drops_what_is_not():
    rng = np.random.default_rng(2)
    for _ in range(100):
        weights = [rng.random((6, 3)), rng.random((1, 6))]  # so the top corner is the maximum
        network = nv.Network(weights, [rng.normal(size=6) * 100, rng.normal(size=1)])
        box = np.sort(rng.normal(size=(3, 2)))
        (top,) = exact.evaluate(network, list(map(mpq, box[:, 1])))
        reached = float(top) if mpq(float(top)) <= top else np.nextafter(float(top), -np.inf)
        rows = [
            Rows(np.zeros((1, 3)), -np.ones((1, 1)), np.array([-reached - d])) for d in (0, 1e-9)
        ]
        query = Query(box, np.zeros((0, 3)), np.zeros(0), tuple(rows))
        (kept,) = screened(query, network, np.inf).alternatives
        assert kept is rows[0]


def test_wide_layers_are_decided():
    path = REPORTS / "wide-layers.onnx"
    assert nv.check(path, path.with_suffix(".vnnlib"), time_limit=0).reason == TIME_LIMIT
    assert nv.check(path, path.with_suffix(".vnnlib"), time_limit=30).status == "unsat"


@pytest.mark.parametrize("shared_box", [True, False])
def test_many_disjuncts_look_at_the_clock_throughout(check, monkeypatch, shared_box):
    """The clock ticks once a look, so wherever the limit falls, the work must end there."""
    count = 40
    own = "" if shared_box else "(<= X_0 {0})"
    parts = " ".join(f"(and {own} (>= Y_0 {i + 2}))".format(i) for i in range(count))
    assertions, network = ["(<= 0 X_0 1)", f"(or {parts})"], nv.Network(*RELU)
    assert check(network, *assertions, time_limit=60).status == "unsat"

    def run(limit):
        ticks = itertools.count()
        with monkeypatch.context() as patch:
            patch.setattr(time, "perf_counter", lambda: next(ticks))
            return check(network, *assertions, time_limit=limit), next(ticks)

    _, total = run(10**6)
    assert total > 8 * count
    for limit in range(1, total - 10, count // 2):
        answer, spent = run(limit)
        assert (answer.status, answer.reason) == ("unknown", TIME_LIMIT)
        assert spent < limit + 10


def test_a_long_compiled_step_is_left_behind(monkeypatch):
    released = threading.Event()

    def stuck(*_, **__):
        released.wait(60)
        raise OutOfTime

    monkeypatch.setattr(relaxation, "_SHORT_STEP", 0)
    rows = Rows(np.zeros((1, 1)), -np.ones((1, 1)), np.array([-0.5]))
    query = Query(np.array([[0.0, 1.0]]), np.zeros((0, 1)), np.zeros(0), (rows,))
    assert query.solve(nv.Network(*RELU), "dense", time.perf_counter() + 1e300).status == "sat"
    monkeypatch.setattr(relaxation, "Region", stuck)
    assert query.solve(nv.Network(*RELU), "dense", time.perf_counter() + 0.05).reason == TIME_LIMIT
    released.set()
