"""ONNX files as exporters write them, and those that must be refused."""

import itertools
import subprocess
import sys

import numpy as np
import onnx
import pytest
from onnx import TensorProto

from nnverify.formats.networks import load_network
from smc_engine.errors import InputError
from tests.support.onnx_graphs import Graph, runtime, save_dense

RNG = np.random.default_rng(0)
SQUARE, POINTS = RNG.normal(size=(3, 3)), RNG.normal(size=(20, 3)).astype(np.float32)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "net.onnx"


def assert_as_onnxruntime(path):
    np.testing.assert_allclose(load_network(path)(POINTS), runtime(path)(POINTS), atol=1e-5)


def test_dense_layers_keep_their_weights_bit_for_bit(path):
    weights = [RNG.normal(size=shape).astype(np.float32) for shape in [(4, 3), (2, 4)]]
    biases = [RNG.normal(size=size).astype(np.float32) for size in (4, 2)]
    network = load_network(save_dense(path, weights, biases))
    for read, written in zip(network.weights + network.biases, weights + biases, strict=True):
        np.testing.assert_array_equal(read, written)


@pytest.mark.parametrize("shape", [[3, 1], [3, "batch"]])
@pytest.mark.parametrize("trans_b", [0, 1])
def test_gemm_with_a_square_matrix_and_every_attribute(path, shape, trans_b):
    g = Graph(shape)
    y = g("Gemm", "x", SQUARE, [1.0, 2, 3], transA=1, transB=trans_b, alpha=0.5, beta=-2.0)
    assert_as_onnxruntime(g.save(path, y))


@pytest.mark.parametrize("shape", [[3], [3, 1]])
def test_the_weight_as_the_first_operand(path, shape):
    g = Graph(shape)
    assert_as_onnxruntime(g.save(path, g("MatMul", SQUARE, "x")))


@pytest.mark.parametrize("shape", [[3], [1, 3], ["N", 3], [None, 3]])
def test_batch_axes_and_initialisers_listed_as_inputs(path, shape):
    g = Graph(shape)
    assert_as_onnxruntime(g.save(path, g("Relu", g("MatMul", "x", SQUARE)), list_weights=True))


def test_a_batch_of_fixed_size_is_read_as_one_sample(path):
    g = Graph([5, 3])
    g.save(path, g("Relu", g("MatMul", "x", SQUARE)))
    np.testing.assert_allclose(
        load_network(path)(POINTS), runtime(path)(POINTS).reshape(-1, 3), 1e-4
    )


def test_a_first_axis_whose_rows_mix_is_no_batch(path):
    g = Graph([5, 3])
    assert load_network(g.save(path, g("Add", "x", g("Gather", "x", [0], axis=0)))).inputs == 15


@pytest.mark.parametrize("mixing", ["far from 0", "in one row", "by the count"])
def test_rows_that_mix_where_samples_would_not_show_it_are_no_batch(path, mixing):
    g = Graph([5, 3])
    extra = {
        "far from 0": lambda: g("Relu", g("Sub", g("ReduceMax", "x", axes=[0]), 1e6)),
        "in one row": lambda: g("Pad", g("Slice", "x", [4], [5]), [3, 0, 1, 0]),
        "by the count": lambda: g("Mul", g("Cast", g("Size", "x"), to=1), 1e-9),
    }[mixing]()
    assert load_network(g.save(path, g("Add", "x", extra))).inputs == 15


def test_weights_cast_like_a_half_are_rounded(path):
    g = Graph([1, 3])
    half = g("CastLike", [2049.0, 0.1, 1.0], g("Cast", [0.0], to=TensorProto.FLOAT16))
    network = load_network(g.save(path, g("Mul", "x", g("CastLike", half, "x"))))
    assert network([1, 1, 1]).tolist() == [2048, float(np.float16(0.1)), 1]


def test_constants_are_folded_and_what_feeds_only_a_shape_is_dropped(path):
    g = Graph(["N", 3])
    scale = g("Exp", g("Cos", g("Cast", g("Range", 0, 3, 1), to=1)))
    assert_as_onnxruntime(
        g.save(path, g("Mul", "x", g("Expand", scale, g("Shape", g("Sin", "x")))))
    )


def test_columns_picked_as_scikit_learn_does(path):
    g = Graph([None, 3])
    assert_as_onnxruntime(
        g.save(path, g("ArrayFeatureExtractor", "x", [2, 0], domain="ai.onnx.ml"))
    )


def test_far_limits_do_not_round_the_signal_away(path):
    g = Graph([1, 3])
    network = load_network(g.save(path, g("Clip", "x", -1e30, 1e30)))
    np.testing.assert_array_equal(network(POINTS), POINTS)


def test_broadcasting_before_opset_7(path):
    g = Graph([1, 2, 2], opset=6)
    network = load_network(g.save(path, g("Add", "x", [10.0, 20.0], broadcast=1, axis=1)))
    np.testing.assert_array_equal(network([1, 2, 3, 4]), [11, 12, 23, 24])


def test_a_scikit_learn_pipeline(path):
    g, ml = Graph([None, 3]), {"domain": "ai.onnx.ml"}
    scaled = g("Scaler", "x", offset=[1.0, 2.0, 3.0], scale=[0.5, 2.0, -1.0], **ml)
    rows = SQUARE[:2].ravel().tolist()
    y = g("LinearRegressor", scaled, coefficients=rows, intercepts=[1.0, 2.0], targets=2, **ml)
    assert_as_onnxruntime(g.save(path, y))


def test_one_of_several_outputs_is_picked_and_the_others_may_be_unsupported(path):
    g = Graph([1, 3])
    value, action = g("Sin", "x"), g("MatMul", "x", SQUARE)
    g.save(path, value, action)
    with pytest.raises(InputError, match=f"2 outputs.*'{value}', '{action}'"):
        load_network(path)
    with pytest.raises(InputError, match=f"no output 'policy'.*'{action}'"):
        load_network(path, output="policy")
    for choice in (action, 1):
        np.testing.assert_allclose(
            load_network(path, choice)(POINTS), runtime(path, 1)(POINTS), 1e-4
        )


@pytest.mark.parametrize("kind", ["FLOAT", "DOUBLE", "FLOAT16", "INT64", "INT32", "INT8", "BOOL"])
def test_values_listed_in_place_of_raw_bytes(path, kind):
    g, values = Graph([1, 3]), [1, 0, 1] if kind == "BOOL" else [3, -2, 100]
    stored = onnx.helper.make_tensor("listed", getattr(TensorProto, kind), [3], values)
    assert_as_onnxruntime(g.save(path, g("Mul", "x", g("Cast", g("Constant", value=stored), to=1))))


def test_reading_leaves_the_onnx_package_unloaded_and_usable(path):
    script = (
        "import sys, nnverify; nnverify.load_network(sys.argv[1]); assert 'onnx' not in sys.modules"
        "\nimport onnx; onnx.shape_inference.infer_shapes(onnx.load(sys.argv[1]))"
    )
    subprocess.run([sys.executable, "-c", script, save_dense(path, [SQUARE], [ONES])], check=True)


def save_with_external_data(path, location="net.onnx.data"):
    g = Graph([1, 3])
    model = g.model(g("Gemm", "x", SQUARE, [1.0, 2.0, 3.0]))
    onnx.save(model, path, save_as_external_data=True, location="net.onnx.data", size_threshold=0)
    model = onnx.load(path, load_external_data=False)
    for tensor in model.graph.initializer:
        tensor.external_data[0].value = location
    path.write_bytes(model.SerializeToString())
    return path.with_name("net.onnx.data")


def test_external_data_is_loaded_or_named(path):
    data = save_with_external_data(path)
    assert_as_onnxruntime(path)
    data.write_bytes(data.read_bytes()[:-4])
    with pytest.raises(InputError, match=r"net\.onnx\.data is cut short"):
        load_network(path)
    data.unlink()
    with pytest.raises(InputError, match=r"net\.onnx\.data is missing"):
        load_network(path)


@pytest.mark.parametrize("location", ["../net.onnx.data", "..\\net.onnx.data", "link", None])
def test_external_data_must_stay_in_the_folder(tmp_path, location):
    (tmp_path / "model").mkdir()
    outside, path = tmp_path / "net.onnx.data", tmp_path / "model" / "net.onnx"
    save_with_external_data(path, location or str(outside)).rename(outside)
    (path.parent / "link").symlink_to(outside)
    with pytest.raises(InputError, match="outside the model's folder"):
        load_network(path)


ONES = np.ones(3)
REFUSED = {
    r"node 1 \(Softsign 'squash'\)": lambda g: g("Softsign", g("Relu", "x"), name="squash"),
    "com.example.Relu": lambda g: g("Relu", "x", domain="com.example"),
    "cast to INT64": lambda g: g("Cast", "x", to=TensorProto.INT64),
    "cast to FLOAT16": lambda g: g("Cast", "x", to=TensorProto.FLOAT16),
    "Dropout.*training mode": lambda g: g("Dropout", "x", 0.5, True),
    "Normalization.*training": lambda g: g("BatchNormalization", "x", *[ONES] * 4, training_mode=1),
    "attribute 'slope'": lambda g: g("Relu", "x", slope=0.1),
    "Mul.*depends on the network's input": lambda g: g("Mul", "x", "x"),
    "MatMul.*depends on": lambda g: g("MatMul", "x", g("Transpose", "x")),
    "divisor depends": lambda g: g("Div", ONES, "x"),
    "divides by zero": lambda g: g("Div", "x", 0.0),
    "a limit depends": lambda g: g("Clip", "x", "x"),
    r"\[1, 3\] and \[2, 2\] cannot be multiplied": lambda g: g("MatMul", "x", np.eye(2)),
    "NaN or infinite": lambda g: g("Add", "x", [np.nan]),
    "does not depend on the input": lambda g: g("Cast", g("Shape", "x"), to=1),
    r"node 0 \(Reshape\): not a valid node": lambda g: g("Reshape", "x", [7]),
    "'nowhere' is missing": lambda g: g("Add", "x", "nowhere"),
    "too large": lambda g: g("Expand", "x", [10**6, 10**6, 3]),
    "ConstantOfShape.*too large": lambda g: g("Add", "x", g("ConstantOfShape", [10**12, 1])),
    "Conv.*too large": lambda g: g("Conv", g("Unsqueeze", "x", [0]), [[[1.0]]], pads=[10**10, 0]),
}


@pytest.mark.parametrize("message", REFUSED)
def test_refusals_name_the_file_the_node_and_the_cause(path, message):
    g = Graph([1, 3])
    with pytest.raises(InputError, match=f"net.onnx: .*{message}"):
        load_network(g.save(path, REFUSED[message](g)))


@pytest.mark.parametrize(
    ("graph", "message"),
    [
        (Graph([1, 10**9]), "too large"),
        (Graph([10**5, 10**5]), "too large"),
        (Graph(["batch", "features"]), "fixed size"),
        (Graph([1, 3], input_type=TensorProto.FLOAT16), "FLOAT16"),
    ],
)
def test_unusable_inputs(path, graph, message):
    with pytest.raises(InputError, match=message):
        load_network(graph.save(path, graph("Relu", "x")))


@pytest.mark.parametrize("quirk", ["defaults written out", "no type", "wrong type"])
def test_an_attribute_is_read_from_the_field_of_its_type(path, quirk):
    g = Graph([1, 3])
    model = g.model(g("Gemm", "x", SQUARE, transB=1))
    (attribute,) = model.graph.node[0].attribute
    if quirk == "defaults written out":
        attribute.f, attribute.s = 0.0, b""
    elif quirk == "no type":
        attribute.ClearField("type")
    else:
        attribute.type = onnx.AttributeProto.FLOAT
    onnx.save(model, path)
    if quirk == "wrong type":
        with pytest.raises(InputError, match="'transB' holds a value that is no FLOAT"):
            load_network(path)
    else:
        np.testing.assert_allclose(load_network(path)(POINTS), POINTS @ SQUARE.T, atol=1e-5)


@pytest.mark.parametrize("mode", ["SAME_UPPER", "SAME_LOWER"])
def test_automatic_padding_with_long_strides_is_as_onnxruntime_or_refused(path, mode):
    for size, width, stride in itertools.product(range(5, 11), (1, 2), range(2, 7)):
        g, x = Graph([1, 1, size]), np.arange(size)[None]
        g.save(path, g("Conv", "x", np.ones((1, 1, width)), auto_pad=mode, strides=[stride]))
        try:
            np.testing.assert_array_equal(load_network(path)(x), runtime(path)(x))
        except InputError as error:
            assert "runtimes disagree" in str(error) and stride >= width + 3
