"""Keras files in the layouts of Keras 2 and 3, against the layers written out in numpy."""

import io
import json
import zipfile
from pathlib import Path

import h5py
import numpy as np
import pytest

from nnverify.formats.networks import load_network
from nnverify.formats.problem_file import load_problem
from smc_engine.errors import InputError

RNG = np.random.default_rng(1)
X = RNG.normal(size=(30, 3)) * 2
FIRST = [RNG.normal(size=(3, 3)), RNG.normal(size=3)]
SECOND = [RNG.normal(size=(3, 3)), RNG.normal(size=3)]
NORM = [*RNG.normal(size=(3, 3)), RNG.uniform(1, 2, 3)]
HIDDEN = X @ FIRST[0] + FIRST[1]


def layer(kind, name, inbound=None, **config):
    return {"class_name": kind, "config": {"name": name, **config}, "inbound_nodes": inbound or []}


def dense(name, activation="linear", **rest):
    return layer("Dense", name, units=3, activation=activation, **rest)


def sequential(*layers):
    start = layer("InputLayer", "input", batch_shape=[None, 3])
    return layer("Sequential", "model", layers=[start, *layers])


def save_h5(path, model, weights, whole=True):
    with h5py.File(path, "w") as file:
        group = file.create_group("model_weights") if whole else file
        group.attrs["layer_names"] = list(weights)
        for name, arrays in weights.items():
            names = [f"{name}/{letter}:0" for letter, _ in zip("zyxw", arrays, strict=False)]
            group.create_group(name).attrs["weight_names"] = names
            for key, array in zip(names, arrays, strict=True):
                group[name][key] = array
        if whole:
            file.attrs["model_config"] = json.dumps(model)
    return path


def save_keras(path, model, weights, separator="/"):
    buffer = io.BytesIO()
    with h5py.File(buffer, "w") as file:
        for name, arrays in weights.items():
            for index, array in enumerate(arrays):
                file[f"layers{separator}{name}/vars/{index}"] = array
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("config.json", json.dumps(model))
        archive.writestr("model.weights.h5", buffer.getvalue())
    return path


AFTER_DENSE = [
    (layer("Activation", "a", activation="relu"), [], np.maximum(HIDDEN, 0)),
    (layer("Activation", "a", activation="relu6"), [], np.clip(HIDDEN, 0, 6)),
    (layer("Activation", "a", activation="leaky_relu"), [], np.maximum(HIDDEN, 0.2 * HIDDEN)),
    (layer("LeakyReLU", "a", alpha=0.3), [], np.maximum(HIDDEN, 0.3 * HIDDEN)),
    (
        layer("ReLU", "a", max_value=1.5, negative_slope=0.1, threshold=0.0),
        [],
        np.where(HIDDEN > 0, np.minimum(HIDDEN, 1.5), 0.1 * HIDDEN),
    ),
    (layer("PReLU", "a"), NORM[:1], np.where(HIDDEN > 0, HIDDEN, NORM[0] * HIDDEN)),
    (layer("Dropout", "a", rate=0.5), [], HIDDEN),
    (layer("Rescaling", "a", scale=2.0, offset=-1.0), [], 2 * HIDDEN - 1),
    (layer("Normalization", "a", axis=[-1]), [*NORM[2:], 9], (HIDDEN - NORM[2]) / NORM[3] ** 0.5),
    (dense("a", use_bias=False), SECOND[:1], HIDDEN @ SECOND[0]),
    (
        layer("BatchNormalization", "a", axis=[1], epsilon=0.001),
        NORM,
        NORM[0] * (HIDDEN - NORM[2]) / np.sqrt(NORM[3] + 0.001) + NORM[1],
    ),
    (
        layer("BatchNormalization", "a", axis=-1, epsilon=0.001, scale=False),
        NORM[1:],
        (HIDDEN - NORM[2]) / np.sqrt(NORM[3] + 0.001) + NORM[1],
    ),
]


@pytest.mark.parametrize(("last", "arrays", "expected"), AFTER_DENSE)
def test_layers(tmp_path, last, arrays, expected):
    path = save_h5(tmp_path / "m.h5", sequential(dense("d"), last), {"d": FIRST, "a": arrays})
    np.testing.assert_allclose(load_network(path)(X), expected, atol=1e-12)


def test_a_convolution_with_channels_last(tmp_path):
    kernel = RNG.normal(size=(2, 1, 2))
    options = {"filters": 2, "strides": [1], "dilation_rate": [1], "use_bias": False}
    model = sequential(
        layer("Reshape", "r", target_shape=[3, 1]),
        layer("Conv1D", "c", padding="same", **options),
        layer("Flatten", "f"),
    )
    expected = (
        X[:, :, None] * kernel[0] + np.pad(X[:, 1:], [(0, 0), (0, 1)])[:, :, None] * kernel[1]
    )
    network = load_network(save_h5(tmp_path / "m.h5", model, {"c": [kernel]}))
    np.testing.assert_allclose(network(X), expected.reshape(-1, 6), atol=1e-12)


TWO_LAYERS = np.maximum(HIDDEN, 0) @ SECOND[0] + SECOND[1]


@pytest.mark.parametrize("separator", ["/", "\\"])
def test_keras_3_numbers_its_layers_whatever_their_names(tmp_path, separator):
    model = sequential(dense("dense_1", "relu"), dense("dense"))
    path = save_keras(tmp_path / "m.keras", model, {"dense": FIRST, "dense_1": SECOND}, separator)
    np.testing.assert_allclose(load_network(path)(X), TWO_LAYERS)


def test_weights_need_their_json(tmp_path):
    path = save_h5(tmp_path / "m.h5", None, {"a": FIRST, "b": SECOND}, whole=False)
    with pytest.raises(InputError, match=r"m\.json is missing"):
        load_network(path)
    model = sequential(dense("a", "relu"), dense("b"))
    path.with_suffix(".json").write_text(json.dumps(model), encoding="utf-16")
    np.testing.assert_allclose(load_network(path)(X), TWO_LAYERS)


@pytest.mark.parametrize("name", ["m.h5", "m.weights.h5", "m.h5.gz"])
def test_a_problem_has_the_checksum_of_that_json(tmp_path, name):
    save_h5(tmp_path / name, None, {"a": FIRST}, whole=False)
    (tmp_path / "m.json").write_text(json.dumps(sequential(dense("a"))))
    tables = {
        "dynamics": {"A": np.eye(3).tolist(), "B": np.eye(3).tolist()},
        "noise": {"std": 1},
        "controller": {"file": name},
        "domain": {"box": [[0, 1]] * 3},
        "property": {"horizon": 1, "threshold": 0.1},
    }
    (tmp_path / "p.json").write_text(json.dumps(tables))
    assert list(load_problem(tmp_path / "p.json").sources) == ["p.json", name, "m.json"]


def inbound_2(*names, **options):
    return [[[name, 0, 0, options] for name in names]]


def inbound_3(*names, **options):
    tensors = [{"config": {"shape": [None, 3], "keras_history": [name, 0, 0]}} for name in names]
    return [{"args": [tensors], "kwargs": options}]


def functional(inbound, **options):
    layers = [
        layer("InputLayer", "x", batch_input_shape=[None, 3]),
        dense("hidden", "relu", inbound=inbound("x", **options)),
        dense("value", "tanh", inbound=inbound("hidden")),
        layer("Subtract", "action", inbound("x", "hidden")),
    ]
    outputs = [["value", 0, 0], ["action", 0, 0]]
    return layer(
        "Functional", "m", layers=layers, input_layers=[["x", 0, 0]], output_layers=outputs
    )


@pytest.mark.parametrize("inbound", [inbound_2, inbound_3])
def test_a_functional_model_with_a_skip_and_two_outputs(tmp_path, inbound):
    path = save_h5(tmp_path / "m.h5", functional(inbound), {"hidden": FIRST, "value": SECOND})
    np.testing.assert_allclose(load_network(path, "action")(X), X - np.maximum(HIDDEN, 0))
    with pytest.raises(InputError, match="'value', 'action'"):
        load_network(path)
    save_h5(path, functional(inbound, training=True), {"hidden": FIRST})
    with pytest.raises(InputError, match="training=True"):
        load_network(path, "action")


RESULT = {"class_name": "__keras_tensor__", "config": {"keras_history": ["hidden", 0, 0]}}
ROW = {"class_name": "__tensor__", "config": {"value": [[1.0, 2.0, 3.0]], "dtype": "float32"}}


def operation_file(path, kind, *arguments, **keywords):
    """A Dense layer, and then one operation as Keras 3 writes `x + 1` and the like."""
    config = {"axis": 1} if kind == "Concatenate" else {}
    layers = [
        layer("InputLayer", "x", batch_shape=[None, 3]),
        dense("hidden", inbound=inbound_3("x", training=False, mask=None)),
        layer(kind, "last", [{"args": arguments, "kwargs": keywords}], **config),
    ]
    ends = {"input_layers": ["x", 0, 0], "output_layers": ["last", 0, 0]}
    return save_keras(path, layer("Functional", "m", layers=layers, **ends), {"dense": FIRST})


@pytest.mark.parametrize(
    ("kind", "arguments", "expected"),
    [
        ("Add", [RESULT, 1.0], HIDDEN + 1),
        ("Add", [RESULT, [1, 2, 3]], np.add(HIDDEN, [1, 2, 3])),
        ("Add", [[RESULT, ROW, RESULT]], np.add(2 * HIDDEN, [1, 2, 3])),
        ("Add", [{"class_name": "__tuple__", "config": {"value": [RESULT] * 2}}], 2 * HIDDEN),
        ("Subtract", [1, RESULT], 1 - HIDDEN),
        ("Multiply", [ROW, RESULT], HIDDEN * [1, 2, 3]),
        ("TrueDivide", [RESULT, 3.0], HIDDEN / 3),
        ("Negative", [RESULT], -HIDDEN),
        ("Concatenate", [[ROW, RESULT]], np.hstack([np.tile([1, 2, 3], (len(X), 1)), HIDDEN])),
    ],
)
def test_constant_operands_count(tmp_path, kind, arguments, expected):
    path = operation_file(tmp_path / "m.keras", kind, *arguments)
    np.testing.assert_allclose(load_network(path)(X), expected, atol=1e-12)


@pytest.mark.parametrize(
    ("kind", "arguments", "keywords"),
    [
        ("Multiply", [RESULT, RESULT], {}),
        ("TrueDivide", [1, RESULT], {}),
        ("Dropout", [RESULT, True], {}),
        ("Identity", [RESULT], {"gain": 2}),
    ],
)
def test_no_operand_is_passed_over(tmp_path, kind, arguments, keywords):
    with pytest.raises(InputError, match="layer 'last'"):
        load_network(operation_file(tmp_path / "m.keras", kind, *arguments, **keywords))


@pytest.mark.parametrize(
    ("last", "message"),
    [
        (layer("Activation", "a", activation="mish"), r"'a' \(Activation\).*'mish'"),
        (layer("Lambda", "a"), "Lambda is not supported"),
        (layer("ReLU", "a", threshold=1.0), "threshold"),
        (layer("ReLU", "a", dtype="mixed_float16"), "mixed_float16"),
        (layer("ReLU", "a") | {"module": "my_layers"}, "class of your own"),
        (layer("ReLU", "a") | {"module": None, "registered_name": "ReLU"}, "class of your own"),
        (dense("a"), "needs 2 arrays of weights, but the file has 0"),
    ],
)
def test_refusals(tmp_path, last, message):
    with pytest.raises(InputError, match=message):
        load_network(save_h5(tmp_path / "m.h5", sequential(dense("d"), last), {"d": FIRST}))


@pytest.mark.parametrize("how", ["link", "storage", "size"])
def test_weights_in_other_files_and_absurd_sizes_are_refused(tmp_path, how):
    path = save_h5(tmp_path / "m.h5", sequential(dense("d")), {"d": FIRST})
    other = save_h5(tmp_path / "other.h5", sequential(dense("d")), {"d": FIRST})
    with h5py.File(path, "r+") as file:
        name = "model_weights/d/d/z:0"
        del file[name]
        if how == "link":
            file[name] = h5py.ExternalLink(str(other), name)
        elif how == "storage":
            file.create_dataset(name, (3, 3), "f8", external=[(str(other), 0, 72)])
        else:
            file.create_dataset(name, (10**6, 10**6), "f8", chunks=(10, 10))
    message = {"link": "no weights named", "storage": "another file", "size": "too large"}[how]
    with pytest.raises(InputError, match=message):
        load_network(path)


@pytest.mark.parametrize("name", ["keras-tour.keras", "keras-tour.h5.gz"])
def test_layers_and_operations_as_keras_itself_saves_and_runs_them(name):
    folder = Path(__file__).parents[3] / "reports"
    with np.load(folder / "keras-tour.npz") as run:
        outputs = load_network(folder / name)(run["inputs"])
        np.testing.assert_allclose(outputs, run["outputs"], rtol=1e-5, atol=1e-5)


def test_heads(tmp_path):
    softmax = np.exp(HIDDEN) / np.exp(HIDDEN).sum(axis=1, keepdims=True)
    path = save_h5(tmp_path / "m.h5", sequential(dense("d", "softmax")), {"d": FIRST})
    np.testing.assert_allclose(load_network(path)(X), softmax)
    path = operation_file(tmp_path / "m.keras", "Argmax", RESULT, axis=-1)
    np.testing.assert_array_equal(load_network(path)(X)[:, 0], HIDDEN.argmax(axis=1))
    np.testing.assert_allclose(load_network(path, "hidden")(X), HIDDEN)


@pytest.mark.parametrize(("version", "slope"), [("2.15.0", 0.2), ("3.1.0", 1 / 6), (None, None)])
def test_the_slope_of_hard_sigmoid_follows_the_version(tmp_path, version, slope):
    model = sequential(dense("d", "hard_sigmoid")) | {"keras_version": version}
    path = save_h5(tmp_path / "m.h5", model, {"d": FIRST})
    if version is None:
        with pytest.raises(InputError, match="does not record its version"):
            load_network(path)
    else:
        np.testing.assert_allclose(load_network(path)(X), np.clip(slope * HIDDEN + 0.5, 0, 1))


@pytest.mark.parametrize("shape", [[2, 3, 2], [2, 3, 1], [1, 3, 2], [2, 3, 3]])
def test_a_vector_rescaling_is_read_only_if_it_fits_one_way(tmp_path, shape):
    start = layer("InputLayer", "x", batch_shape=[None, *shape])
    model = layer(
        "Sequential", "m", layers=[start, layer("Rescaling", "r", scale=[2, 5], offset=0)]
    )
    path = save_h5(tmp_path / "m.h5", model, {})
    if shape == [2, 3, 3]:
        assert load_network(path)(np.ones(18)).tolist() == [2] * 9 + [5] * 9
    else:
        with pytest.raises(InputError, match="does not record whether Keras ran with channels_f"):
            load_network(path)
