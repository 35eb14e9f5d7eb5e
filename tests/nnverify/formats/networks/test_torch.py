"""Stand-ins with the attributes of torch's modules, since torch is no dependency."""

import math
from types import SimpleNamespace

import numpy as np
import pytest

from nnverify.formats.networks import load_network
from smc_engine.errors import InputError

RNG = np.random.default_rng(2)
X = RNG.normal(size=(20, 2))


class Parameter:
    def __init__(self, values, dtype="torch.float64"):
        self.values, self.dtype = np.asarray(values), dtype

    def detach(self):
        return SimpleNamespace(cpu=lambda: SimpleNamespace(numpy=lambda: self.values))


def module(name, *children, home="torch.nn.modules.stand_in", bases=(), **attributes):
    kind = type(name, bases, {"__module__": home, "__iter__": lambda _: iter(children)})
    instance = kind()
    vars(instance).update({"training": False, "_forward_hooks": {}} | attributes)
    return instance


def linear(dtype="torch.float64", **attributes):
    weight, bias = Parameter(RNG.normal(size=(2, 2)), dtype), Parameter(RNG.normal(size=2), dtype)
    return module("Linear", in_features=2, weight=weight, bias=bias, **attributes)


def test_nested_and_repeated_layers():
    layer, relu = linear(), module("ReLU")
    inner = module("Sequential", layer, module("LeakyReLU", negative_slope=0.1), module("Dropout"))
    last = module("Hardtanh", min_val=0.1, max_val=0.8)
    network = load_network(module("Sequential", module("Flatten"), inner, layer, relu, last))
    hidden = X @ layer.weight.values.T + layer.bias.values
    hidden = np.maximum(hidden, 0.1 * hidden) @ layer.weight.values.T + layer.bias.values
    np.testing.assert_allclose(network(X), np.clip(hidden, 0.1, 0.8), atol=1e-12)


SMOOTH = [
    (module("Tanh"), math.tanh),
    (module("Sigmoid"), lambda z: 1 / (1 + math.exp(-z))),
    (module("SiLU"), lambda z: z / (1 + math.exp(-z))),
    (module("ELU", alpha=0.5), lambda z: z if z > 0 else 0.5 * math.expm1(z)),
    (module("CELU", alpha=2.0), lambda z: z if z > 0 else 2 * math.expm1(z / 2)),
    (module("Softplus", beta=2.0, threshold=20), lambda z: math.log1p(math.exp(2 * z)) / 2),
    (module("GELU", approximate="none"), lambda z: z * (1 + math.erf(z / 2**0.5)) / 2),
    (
        module("GELU", approximate="tanh"),
        lambda z: z * (1 + math.tanh((2 / math.pi) ** 0.5 * (z + 0.044715 * z**3))) / 2,
    ),
]


@pytest.mark.parametrize(("activation", "formula"), SMOOTH)
def test_smooth_activations_and_a_softmax(activation, formula):
    layer = linear()
    network = load_network(module("Sequential", layer, activation, module("Softmax", dim=-1)))
    powers = np.exp(np.vectorize(formula)(X @ layer.weight.values.T + layer.bias.values))
    np.testing.assert_allclose(network(X), powers / powers.sum(axis=1, keepdims=True))


def test_batch_norm_uses_its_running_statistics():
    statistics = {"running_mean": Parameter([1.0, 2.0]), "running_var": Parameter([3.0, 8.0])}
    norm = module("BatchNorm1d", num_features=2, weight=None, bias=None, eps=1.0, **statistics)
    np.testing.assert_allclose(load_network(norm)(X), (X - [1, 2]) / [2, 3])


@pytest.mark.parametrize(
    ("layer", "message"),
    [
        (module("Mish"), r"network\[1\] \(Mish\)"),
        (module("Softplus", beta=1, threshold=2), "makes it jump"),
        (module("Softmax", dim=0), "all values of a sample"),
        (module("Dropout", training=True), r"training mode; call \.eval"),
        (module("ReLU", home="mine", bases=(type(module("ReLU")),)), "not one of torch's own"),
        (module("Linear", home="torch.nn.utils.parametrize"), "not one of torch's own"),
        (module("ReLU", forward=abs), "not one of torch's own"),
        (linear(_forward_hooks={0: abs}), "hook"),
        (linear(_forward_pre_hooks={0: abs}), "hook"),
        (linear("torch.float16"), "float16"),
    ],
)
def test_refusals(layer, message):
    with pytest.raises(InputError, match=message):
        load_network(module("Sequential", linear(), layer))


def test_other_objects_are_refused():
    with pytest.raises(InputError, match=r"a path or a torch\.nn\.Sequential, not dict"):
        load_network({})
