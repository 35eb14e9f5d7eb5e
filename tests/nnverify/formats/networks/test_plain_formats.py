""".nnet, .mat and .npz files, and what all formats have in common."""

import json
import pickle

import numpy as np
import pytest
import scipy.io

from nnverify.formats.networks import load_network
from smc_engine.errors import InputError
from tests.support.onnx_graphs import save_dense
from tests.support.saving import WAYS_TO_SAVE

RNG = np.random.default_rng(3)
W = [RNG.normal(size=(3, 2)), RNG.normal(size=(1, 3))]
B = [RNG.normal(size=3), RNG.normal(size=1)]
X = RNG.normal(size=(40, 2)) * 3


def reference(x):
    return np.maximum(x @ W[0].T + B[0], 0) @ W[1].T + B[1]


def nnet_text(scaling="0\n0\n0\n0"):
    rows = [row for w, b in zip(W, B, strict=True) for row in (*w.tolist(), *b[:, None].tolist())]
    body = "".join(",".join(map(repr, row)) + ",\n" for row in rows)
    return f"// Größe: 2 – 3 – 1\n2,2,1,3,\n2,3,1,\n0,\n{scaling}\n{body}"


def test_files_of_real_exporters(shared):
    for name, case in json.loads((shared / "networks/expected.json").read_text()).items():
        outputs = load_network(shared / "networks" / name)(case["inputs"])
        np.testing.assert_allclose(outputs, case["outputs"], atol=1e-4, err_msg=name)


@pytest.mark.parametrize("way", WAYS_TO_SAVE)
def test_nnet_with_lone_zeros_however_it_is_saved(tmp_path, way):
    (tmp_path / "n.NNET").write_bytes(WAYS_TO_SAVE[way](nnet_text()))
    np.testing.assert_allclose(load_network(tmp_path / "n.NNET")(X), reference(X))


def test_nnet_clips_and_scales(tmp_path):
    (tmp_path / "n.nnet").write_text(nnet_text("-1,-inf,\n2,0,\n0.5,-1,7,\n2,4,10,"), "utf-8")
    expected = reference((np.clip(X, [-1, -np.inf], [2, 0]) - [0.5, -1]) / [2, 4]) * 10 + 7
    np.testing.assert_allclose(load_network(tmp_path / "n.nnet")(X), expected)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (nnet_text() + "1.0\n", "line 17: .*goes on"),
        (nnet_text().rsplit("\n", 2)[0], "ends after line 15, before a bias of layer 2"),
        (nnet_text().replace(".", ","), "line 9: expected 2 values for a row of weights"),
        (nnet_text().replace("2,3,1,", "2,3,2,"), "line 3: the layer sizes"),
        (nnet_text().replace("2,3,1,", "2,3e12,1,"), "too large"),
        (nnet_text("0\n0\n1,2,nan\n0"), "line 7: 'nan'"),
        (nnet_text("0\n0\n5\n0"), "line 7: expected 3 values or a lone 0"),
        (nnet_text("0\n0\n0\n1,0,1"), "line 8: a range is zero"),
        (nnet_text("1,1\n0,2\n0\n0"), "line 6: .*below its minimum"),
    ],
    ids=range(9),
)
def test_nnet_faults_name_the_line(tmp_path, text, message):
    (tmp_path / "n.nnet").write_text(text, "utf-8")
    with pytest.raises(InputError, match=message):
        load_network(tmp_path / "n.nnet")


def cells(items):
    array = np.empty(len(items), dtype=object)
    for index, item in enumerate(items):
        array[index] = item
    return array


@pytest.mark.parametrize(
    ("variables", "last"),
    [
        ({"W": cells(W), "b": cells(B)}, lambda y: y),
        ({"W": cells(W), "b": cells(B), "act_fcns": ["relu", "linear"]}, lambda y: y),
        ({"W": cells(W), "b": cells(B), "act_fcns": cells(["poslin"] * 2)}, lambda y: y.clip(0)),
        (
            {
                "net": {
                    "weights": cells(W),
                    "bias": cells(B),
                    "activation_fcns": ["relu", "satlins"],
                }
            },
            lambda y: y.clip(-1, 1),
        ),
    ],
)
def test_mat(tmp_path, variables, last):
    scipy.io.savemat(tmp_path / "n.mat", variables)
    np.testing.assert_allclose(load_network(tmp_path / "n.mat")(X), last(reference(X)), atol=1e-12)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"act_fcns": ["relu", "radbas"]}, "layer 2: the activation 'radbas'"),
        ({"act_fcns": ["relu"]}, "1 activations"),
        ({"means_for_scaling": [1.0]}, "means_for_scaling"),
        ({"x_mu": [1.0], "x_std": [2.0]}, "x_mu, x_std"),
        ({"layer_fcns": ["tansig", "purelin"]}, "layer_fcns names an activation"),
        ({"funcs": cells(["relu", "relu"])}, "funcs names an activation"),
        ({"net": {"hidden": {"kind": "Tanh"}}}, "hidden names an activation"),
        ({"W": cells(W[::-1])}, "layer 1: 3 biases do not fit 1 neurons"),
        ({"W": cells([W[0] * 1j, W[1]])}, "real numbers"),
    ],
)
def test_mat_refusals(tmp_path, change, message):
    scipy.io.savemat(tmp_path / "n.mat", {"W": cells(W), "b": cells(B)} | change)
    with pytest.raises(InputError, match=message):
        load_network(tmp_path / "n.mat")


def test_a_mat_file_with_a_damaged_tag_does_not_end_the_process(tmp_path):
    path = tmp_path / "n.mat"
    scipy.io.savemat(path, {"W": cells(W), "b": cells(B)})
    doubles, unknown = (np.array([kind, 8 * W[0].size], "u4").tobytes() for kind in (9, 8))
    path.write_bytes(path.read_bytes().replace(doubles, unknown))
    with pytest.raises(InputError, match="not a valid MAT-file"):
        load_network(path)


@pytest.mark.parametrize(
    "arrays",
    [
        {"W0": W[0], "b0": B[0], "W1": W[1], "b1": B[1]},
        {"W10": W[1], "b10": B[1], "W9": W[0], "b9": B[0]},
        {"0.weight": W[0], "0.bias": B[0], "2.weight": W[1], "2.bias": B[1]},
        {"in.weight": W[0], "in.bias": B[0], "head.weight": W[1], "head.bias": B[1]},
        {"arr_0": W[0].T, "arr_1": B[0], "arr_2": W[1].T, "arr_3": B[1]},
        {"w_1": W[0], "b_1": B[0], "w_2": W[1], "b_2": B[1], "activations": ["relu", "linear"]},
    ],
)
def test_npz(tmp_path, arrays):
    np.savez(tmp_path / "n.npz", **arrays)
    np.testing.assert_allclose(load_network(tmp_path / "n.npz")(X), reference(X))


def test_npz_tells_square_matrices_by_name_or_refuses(tmp_path):
    path, square = tmp_path / "n.npz", W[0][:2]
    for name, expected in [("W", X @ square.T), ("kernel", X @ square)]:
        np.savez(path, **{name: square, "bias": np.zeros(2)})
        np.testing.assert_allclose(load_network(path)(X), expected)
    np.savez(path, square, np.zeros(2))
    with pytest.raises(InputError, match="every matrix is square"):
        load_network(path)
    np.savez(path, W=square, b=np.zeros(2), mean=np.ones(2))
    with pytest.raises(InputError, match="mean: not a weight or a bias"):
        load_network(path)


class Marks:
    """Creates a folder if it is ever unpickled."""

    def __init__(self, folder):
        self.folder = folder

    def __reduce__(self):
        return self.folder.mkdir, ()


def test_nothing_is_unpickled(tmp_path):
    mark = Marks(tmp_path / "unpickled")
    np.savez(tmp_path / "n.npz", W0=cells([mark]), b0=B[0])
    for name in ("n.pt", "bare.npz"):
        (tmp_path / name).write_bytes(pickle.dumps(mark))
    for name, message in [("n.npz", "pickle"), ("n.pt", "pickle"), ("bare.npz", "not a valid")]:
        with pytest.raises(InputError, match=message):
            load_network(tmp_path / name)
    assert not mark.folder.exists()


@pytest.mark.parametrize("suffix", [".onnx", ".h5", ".keras", ".nnet", ".mat", ".npz", ".txt"])
def test_missing_empty_and_foreign_files(tmp_path, suffix):
    path = tmp_path / f"n{suffix}"
    for content in (None, b"", b"<html>Not found</html>\n" * 20, bytes(range(256))):
        if content is not None:
            path.write_bytes(content)
        with pytest.raises(InputError) as error:
            load_network(path)
        assert str(error.value).count(str(path)) == 1


def test_damaged_files_are_read_or_refused_without_another_exception(tmp_path):
    np.savez(tmp_path / "n.npz", W0=W[0], b0=B[0])
    (tmp_path / "n.nnet").write_text(nnet_text(), "utf-8")
    rng, refused = np.random.default_rng(0), 0
    for path in (save_dense(tmp_path / "n.onnx", W, B), tmp_path / "n.npz", tmp_path / "n.nnet"):
        whole = np.frombuffer(path.read_bytes(), np.uint8)
        for _ in range(200):
            damaged = whole.copy()
            damaged[rng.integers(len(whole))] = rng.integers(256)
            path.write_bytes(damaged[: rng.choice([len(whole), rng.integers(len(whole))])])
            try:
                load_network(path)
            except InputError:
                refused += 1
    assert refused > 300


@pytest.mark.parametrize("suffix", [".mat", ".npz"])
@pytest.mark.parametrize(
    ("names", "hidden", "last"),
    [
        (["tansig", "logsig"], np.tanh, lambda z: 1 / (1 + np.exp(-z))),
        (["softplus", "argmax"], lambda z: np.log1p(np.exp(z)), lambda z: z.argmax(1)[:, None]),
        (["Tanh", "softmax"], np.tanh, lambda z: np.exp(z) / np.exp(z).sum(1, keepdims=True)),
    ],
)
def test_smooth_activations_and_heads_by_name(tmp_path, suffix, names, hidden, last):
    path, top = tmp_path / f"n{suffix}", W[0].T
    if suffix == ".mat":
        variables = {"W": cells([W[0], top]), "b": cells([B[0], np.ones(2)]), "act_fcns": names}
        scipy.io.savemat(path, variables)
    else:
        np.savez(path, W0=W[0], b0=B[0], W1=top, b1=np.ones(2), activations=names)
    np.testing.assert_allclose(load_network(path)(X), last(hidden(X @ W[0].T + B[0]) @ top.T + 1))


@pytest.mark.parametrize(
    ("old", "new"), [("2,2,1,3,\n", "2\n"), ("1,\n0,\n", "1,\nThis line extraneous\n")]
)
def test_nnet_as_julia_writes_it(tmp_path, old, new):
    assert old in nnet_text()
    (tmp_path / "n.nnet").write_text(nnet_text().replace(old, new, 1), encoding="utf-8")
    np.testing.assert_allclose(load_network(tmp_path / "n.nnet")(X), reference(X))
