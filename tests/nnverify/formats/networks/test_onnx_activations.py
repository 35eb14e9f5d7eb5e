"""Activations and heads as exporters spell them out, and look-alikes that must be refused."""

import numpy as np
import pytest

from nnverify.formats.networks import load_network
from smc_engine.errors import InputError
from tests.support.onnx_graphs import Graph, runtime

RNG = np.random.default_rng(4)
SQUARE, POINTS = RNG.normal(size=(3, 3)), 3 * RNG.normal(size=(30, 3)).astype(np.float32)


def gelu_tanh(g, z, cubic=0.044715):
    inner = g("Mul", g("Add", z, g("Mul", g("Pow", z, 3.0), cubic)), np.sqrt(2 / np.pi))
    return g("Mul", g("Mul", 0.5, z), g("Add", g("Tanh", inner), 1.0))


def gelu(g, z):
    return g("Mul", g("Mul", z, g("Add", g("Erf", g("Div", z, 2**0.5)), 1.0)), 0.5)


def softmax(g, z):
    powers = g("Exp", z)
    return g("Div", powers, g("ReduceSum", powers, [1]))


def as_float(g, index):
    return g("Cast", index, to=1)


# Each has what the network should then hold.
SPELLED = {
    "Gelu": (lambda g, z: g("Gelu", z), "gelu"),
    "Gelu by tanh": (lambda g, z: g("Gelu", z, approximate="tanh"), "gelu_tanh"),
    "erf": (gelu, "gelu"),
    "cubic": (gelu_tanh, "gelu_tanh"),
    "Swish": (lambda g, z: g("Swish", z, alpha=1.5), "silu"),
    "gate": (lambda g, z: g("Mul", g("Sigmoid", g("Mul", z, 1.702)), z), "silu"),
    "log of sigmoid": (lambda g, z: g("Log", g("Sigmoid", g("Mul", z, 0.1))), "softplus"),
    "guard": (lambda g, z: g("Where", g("Greater", z, 20.0), z, g("Softplus", z)), "softplus"),
    "kink": (lambda g, z: g("Where", g("Less", z, 0.0), g("Mul", z, 0.1), z), "relu"),
    "floor": (lambda g, z: g("Where", g("GreaterOrEqual", z, 1.0), z, 1.0), "relu"),
    "mask": (lambda g, z: g("Mul", z, as_float(g, g("LessOrEqual", z, 0.0))), "relu"),
    "Softmax": (lambda g, z: g("Softmax", z), "softmax"),
    "quotient": (softmax, "softmax"),
    "least": (lambda g, z: as_float(g, g("ArgMin", z, axis=1)), "argmax"),
    "likeliest": (lambda g, z: as_float(g, g("ArgMax", g("LogSoftmax", z), axis=-1)), "argmax"),
    "mode": (
        lambda g, z: as_float(
            g, g("ArgMax", g("Softmax", g("Sub", z, g("ReduceLogSumExp", z, [1]))), axis=1)
        ),
        "argmax",
    ),
}
LOOK_ALIKES = {
    "another value's gate": lambda g, z: g("Mul", "x", g("Sigmoid", z)),
    "a shifted gate": lambda g, z: g("Mul", z, g("Sigmoid", g("Add", z, 1e-6))),
    "another cubic": lambda g, z: gelu_tanh(g, z, 0.0447),
    "a bare erf": lambda g, z: g("Erf", z),
    "a step": lambda g, z: as_float(g, g("Greater", z, 0.0)),
    "a jump": lambda g, z: g("Where", g("Greater", z, 1.0), z, 0.0),
    "an early guard": lambda g, z: g("Where", g("Greater", z, 5.0), z, g("Softplus", z)),
    "an inner softmax": lambda g, z: g("MatMul", g("Softmax", z), SQUARE),
    "part of a softmax": lambda g, z: g("Gather", g("Softmax", z), [0], axis=1),
    "a softmax of one": lambda g, z: g("Softmax", z, axis=0),
    "a log softmax": lambda g, z: g("LogSoftmax", z),
    "a scaled index": lambda g, z: g("Mul", as_float(g, g("ArgMax", z, axis=1)), 2.0),
    "a table of actions": lambda g, z: g("Gather", [-1.0, 0.0, 1.0], g("ArgMax", z, axis=1)),
}


def graph_of(function):
    g = Graph([1, 3], opset=24)
    return g, function(g, g("Gemm", "x", SQUARE, [0.5, -1.0, 0.0]))


def spelled(name):
    return graph_of(SPELLED[name][0])


@pytest.mark.parametrize("name", SPELLED)
def test_spelled_out_forms_agree_with_onnxruntime(tmp_path, name):
    g, y = spelled(name)
    path = g.save(tmp_path / "n.onnx", y)
    network = load_network(path)
    np.testing.assert_allclose(network(POINTS), runtime(path)(POINTS), atol=2e-5)
    held = {network.head, *(kind for layer in network.activations for kind in layer)}
    assert held - {None} == {SPELLED[name][1]}


@pytest.mark.parametrize("name", LOOK_ALIKES)
def test_look_alikes_are_refused_at_their_node(tmp_path, name):
    g, y = graph_of(LOOK_ALIKES[name])
    with pytest.raises(InputError, match=r"n\.onnx: node \d+ \(\w+\): (?!not a valid)"):
        load_network(g.save(tmp_path / "n.onnx", y))
