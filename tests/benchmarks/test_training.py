import numpy as np
import pytest

from benchmarks.training import train, write_onnx

# Far from the origin and with a constant column, as a LiDAR's readings are.
STATES = np.random.default_rng(0).uniform(-1, 1, (2000, 2))
READINGS = np.column_stack([50 + 20 * STATES, np.zeros(len(STATES))])
CONTROLS = np.clip(-2 * STATES, -1, 1)


@pytest.mark.parametrize("activation", ["relu", "tanh"])
def test_the_network_imitates_the_expert_on_raw_readings(activation):
    network = train(READINGS, CONTROLS, (16, 16), steps=3000, activation=activation)
    assert np.abs(network(READINGS) - CONTROLS).mean() < 0.02


def test_the_seed_decides_the_weights():
    first, again, other = (train(READINGS, CONTROLS, (8,), steps=20, seed=s) for s in (1, 1, 2))
    assert np.array_equal(first.weights[0], again.weights[0])
    assert not np.array_equal(first.weights[0], other.weights[0])


@pytest.mark.parametrize("activation", ["relu", "tanh"])
def test_onnxruntime_computes_the_same_controls(tmp_path, activation):
    onnxruntime = pytest.importorskip("onnxruntime")
    network = train(READINGS, CONTROLS, (8, 8), steps=50, activation=activation)
    write_onnx(network, tmp_path / "controller.onnx")
    session = onnxruntime.InferenceSession(tmp_path / "controller.onnx")
    (controls,) = session.run(None, {"reading": READINGS.astype(np.float32)})
    assert np.allclose(controls, network(READINGS), atol=1e-4)
