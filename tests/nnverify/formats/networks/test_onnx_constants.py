"""Constants are folded with the meaning that the file's opset gives them, as in onnxruntime."""

import numpy as np
import pytest

import nnverify as nv
from tests.support.onnx_graphs import Graph, runtime

RNG = np.random.default_rng(0)
BLOCK, CHANNELS = RNG.normal(size=(2, 3, 2)).round(1), RNG.uniform(0.5, 2, (4, 3))
BYTES = RNG.integers(-100, 100, BLOCK.shape).astype(np.int8)
POINTS = RNG.normal(size=(5, 12)).astype(np.float32)
TIED = np.ones((2, 3, 2))

# An operator, its inputs, its attributes, and the opsets at which its meaning or its code changed.
CASES = [
    *(
        (name, [values], axis, (7, 11, 13))
        for name, values in [("Softmax", BLOCK), ("LogSoftmax", BLOCK), ("Hardmax", BLOCK)]
        for axis in ({}, {"axis": 0}, {"axis": 1}, {"axis": 2})
    ),
    ("Softmax", [BLOCK], {"axis": -2}, (11, 13)),
    ("Hardmax", [TIED], {"axis": -2}, (11, 13)),
    ("BatchNormalization", [BLOCK, *CHANNELS], {"epsilon": 0.01}, (7, 9, 14, 15)),
    ("DequantizeLinear", [BYTES, 0.5, np.int8(3)], {}, (10, 13, 19)),
    ("DequantizeLinear", [BYTES, CHANNELS[0]], {"axis": 1}, (13, 19)),
    ("PRelu", [BLOCK, CHANNELS[0, :2]], {}, (7, 9, 16)),
    ("AveragePool", [BLOCK], {"kernel_shape": [2], "pads": [1, 0]}, (7, 11, 19)),
]


@pytest.mark.parametrize(("name", "inputs", "attributes", "opsets"), CASES)
def test_a_folded_operator_is_as_onnxruntime(tmp_path, name, inputs, attributes, opsets):
    for opset in opsets:
        g = Graph([1, 12], opset)
        folded = g("Reshape", g(name, *inputs, **attributes), [1, 12])
        path = g.save(tmp_path / "net.onnx", g("Add", "x", folded))
        np.testing.assert_allclose(nv.load_network(path)(POINTS), runtime(path)(POINTS), atol=1e-5)


@pytest.mark.parametrize(
    ("opset", "name", "inputs", "attributes"),
    [
        (10, "Resize", [BLOCK, [1.0, 1, 1]], {}),
        (7, "Upsample", [BLOCK], {"scales": [1.0, 1.0, 1.0]}),
        (6, "Pow", [TIED, CHANNELS[0, :2]], {"broadcast": 1, "axis": 0}),
    ],
)
def test_what_cannot_be_folded_at_its_opset_is_refused(tmp_path, opset, name, inputs, attributes):
    g = Graph([1, 12], opset)
    folded = g("Reshape", g(name, *inputs, **attributes), [1, 12])
    with pytest.raises(nv.InputError, match=f"{name} is not supported"):
        nv.load_network(g.save(tmp_path / "net.onnx", g("Add", "x", folded)))


@pytest.mark.parametrize("last", [0, 1])
@pytest.mark.parametrize("name", ["ArgMax", "ArgMin"])
def test_a_tie_goes_to_the_index_that_the_file_asks_for(tmp_path, name, last):
    g = Graph([1, 3])
    choice = g(name, g("Relu", "x"), axis=1, select_last_index=last)
    path = g.save(tmp_path / "net.onnx", g("Cast", choice, to=1))
    states = np.array([*np.ndindex(3, 3, 3)]) - 1.0
    network, truth = nv.load_network(path), runtime(path)(states)
    np.testing.assert_array_equal(network(states), truth)
    loop = {"A": np.zeros((3, 3)), "B": np.eye(3, 1), "horizon": 1, "threshold": 0.1}
    loop |= {"controller": network, "domain": nv.Shape.box([[-2, 2]] * 3)}
    np.testing.assert_array_equal(nv.Problem(**loop).mean(states)[:, :1], truth)
    picked = nv.Problem(**loop, actions=[[0], [10], [20]]).mean(states)
    np.testing.assert_array_equal(picked[:, :1], 10 * truth)
