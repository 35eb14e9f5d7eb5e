import math

import numpy as np
import pytest

from smc_engine.errors import InputError
from smc_engine.network import Network, after_affine, clipped, require_piecewise_linear

IDENTITY = Network([[[1.0]]], [[0.0]])


def test_relus_follow_every_layer_but_the_last():
    negated_size = Network([[[1], [-1]], [[-1, -1]]], [[0, 0], [0]])
    assert negated_size([[2], [-3]]).tolist() == [[-2], [-3]]
    assert negated_size([2]).tolist() == [-2]
    assert after_affine(negated_size, np.array([[1.0, 2]]), np.array([1.0]))([1, -4]) == [-6]


@pytest.mark.parametrize(
    "limits",
    [(-1, 2), (3, 5), (-5, -3), (2, 2), (-np.inf, 1), (-np.inf, -1), (1, np.inf), (-1e30, 1e30)],
)
def test_clipping_matches_numpy(limits):
    inputs = np.linspace(-7, 7, 57)[:, None]
    assert (clipped(IDENTITY, np.array([limits], float))(inputs) == inputs.clip(*limits)).all()


@pytest.mark.parametrize(
    ("weights", "biases", "message"),
    [
        ([], [], "at least one layer"),
        ([[[1, 2]]], [[0, 0]], r"biases\[0\]: 2 entries"),
        ([[[1]], [[1, 2]]], [[0], [0]], r"weights\[1\]: takes 2 inputs"),
        ([[[np.inf]]], [[0]], r"weights\[0\]: contains an infinite"),
    ],
)
def test_a_wrong_network_is_refused(weights, biases, message):
    with pytest.raises(InputError, match=message):
        Network(weights, biases)


DEFINITIONS = {
    "relu": lambda z: max(z, 0),
    "tanh": math.tanh,
    "sigmoid": lambda z: 1 / (1 + math.exp(-z)),
    "elu": lambda z: z if z > 0 else math.exp(z) - 1,
    "softplus": lambda z: math.log(1 + math.exp(z)),
    "silu": lambda z: z / (1 + math.exp(-z)),
    "gelu": lambda z: z / 2 * (1 + math.erf(z / math.sqrt(2))),
    "gelu_tanh": lambda z: z / 2 * (1 + math.tanh((2 / math.pi) ** 0.5 * (z + 0.044715 * z**3))),
}
EVERY_KIND = Network([np.ones((8, 1)), np.eye(8)], [np.zeros(8)] * 2, [list(DEFINITIONS)])


def test_each_neuron_has_its_own_activation():
    for z in np.linspace(-30, 30, 121):
        expected = [function(z) for function in DEFINITIONS.values()]
        assert EVERY_KIND([z]) == pytest.approx(expected, abs=1e-14, rel=1e-14)
    with np.errstate(over="raise", invalid="raise"):
        assert EVERY_KIND([-1e200]).tolist() == [0, -1, 0, -1, 0, 0, 0, 0]


def test_heads_apply_to_the_last_layer():
    layers = [np.eye(2)], [np.zeros(2)]
    assert Network(*layers, head="softmax")([1000, 1000 + math.log(3)]) == pytest.approx(
        [0.25, 0.75]
    )
    choice = Network(*layers, head="argmax")
    assert (choice.outputs, choice([[1, 2], [2, 1]]).tolist()) == (1, [[1], [0]])
    assert after_affine(choice, -np.eye(2), np.zeros(2))([1, 2]).tolist() == [0]
    with pytest.raises(InputError, match="ends in argmax"):
        clipped(choice, np.array([[0.0, 1.0]]))
    with pytest.raises(InputError, match=r"this needs .* ends in argmax"):
        require_piecewise_linear(choice, "this")


def test_activations_outlive_clipping_and_folding():
    held = clipped(
        after_affine(EVERY_KIND, np.array([[2.0]]), np.ones(1)), np.tile([0, 0.5], (8, 1))
    )
    assert held([-0.3]) == pytest.approx(EVERY_KIND([0.4]).clip(0, 0.5))


def test_a_smooth_layer_is_named():
    layers = [[[1]]] * 3, [[0]] * 3
    require_piecewise_linear(Network(*layers), "this")
    with pytest.raises(InputError, match="hidden layer 2 has tanh"):
        require_piecewise_linear(Network(*layers, ["relu", "tanh"]), "this")


@pytest.mark.parametrize(
    ("extra", "message"),
    [
        ({"activations": []}, "one entry a hidden layer"),
        ({"activations": ["sine"]}, r"activations\[0\]: 'sine' is not one of"),
        ({"activations": [["tanh", "tanh"]]}, "2 names for 1 neurons"),
        ({"head": "max"}, "head: expected"),
    ],
)
def test_a_wrong_activation_or_head_is_refused(extra, message):
    with pytest.raises(InputError, match=message):
        Network([[[1]]] * 2, [[0]] * 2, **extra)
