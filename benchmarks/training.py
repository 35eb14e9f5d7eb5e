"""Train small controllers to imitate an expert law, reproducibly, with numpy alone."""

from collections.abc import Callable, Iterator, Sequence
from itertools import pairwise
from pathlib import Path

import numpy as np

from nnverify.model.problem import Problem
from smc_engine.arrays import Array
from smc_engine.network import ACTIVATIONS, Network

_BATCH = 128
_LEARNING_RATE = 1e-2
_MOMENTUM, _SQUARES_DECAY = 0.9, 0.999
# Each activation's derivative, from its value.
_SLOPES: dict[str, Callable[[Array], Array]] = {"relu": np.sign, "tanh": lambda y: 1 - y**2}


def train(
    readings: Array,
    controls: Array,
    hidden: Sequence[int],
    *,
    steps: int = 3000,
    seed: int = 0,
    activation: str = "relu",
) -> Network:
    """Fit a network with the given hidden widths to an expert, by Adam on the squared error.

    `readings` is (N, inputs) and `controls`, the expert's answers to them, is (N, outputs).
    `activation` is "relu" or "tanh".
    The inputs are standardised for training, and that map is folded into the first layer.
    """
    rng = np.random.default_rng(seed)
    centre, spread = readings.mean(axis=0), readings.std(axis=0)
    # A LiDAR ray along an axis has a component that is rounding noise: do not magnify it.
    spread = np.where(spread > 1e-9 * spread.max(), spread, 1.0)
    inputs = (readings - centre) / spread

    sizes = [readings.shape[1], *hidden, controls.shape[1]]
    weights = [rng.normal(0, np.sqrt(2 / n), (m, n)) for n, m in pairwise(sizes)]
    biases = [np.zeros(m) for m in sizes[1:]]
    optimiser = _Adam([*weights, *biases])
    for rate in _cosine_schedule(_LEARNING_RATE * min(1.0, 32 / max(hidden)), steps):
        batch = rng.integers(len(inputs), size=_BATCH)
        gradients = _gradients(weights, biases, activation, inputs[batch], controls[batch])
        optimiser.step(gradients, rate)

    weights[0] = weights[0] / spread
    biases[0] = biases[0] - weights[0] @ centre
    return Network(weights, biases, [activation] * len(hidden))


def readings_at(problem: Problem, states: Array) -> Array:
    """Return what the problem's sensor reads, (N, inputs), at the safe `states` (N, n)."""
    readings = np.empty((len(states), problem.controller.inputs))
    for face in problem.faces:
        inside = face.region.contains(states)
        readings[inside] = states[inside] @ face.gain.T + face.offset
    return readings


def write_onnx(network: Network, path: Path) -> None:
    """Write the network as Gemm, Relu and Tanh nodes, with its weights rounded to float32."""
    import onnx
    from onnx import TensorProto, helper, numpy_helper

    nodes, tensors, current = [], [], "reading"
    for layer, (weight, bias) in enumerate(zip(network.weights, network.biases, strict=True)):
        if layer > 0:
            [activation] = set(network.activations[layer - 1])
            nodes.append(helper.make_node(activation.capitalize(), [current], [f"hidden{layer}"]))
            current = f"hidden{layer}"
        names = [f"weight{layer}", f"bias{layer}"]
        for name, array in zip(names, (weight, bias), strict=True):
            tensors.append(numpy_helper.from_array(array.astype(np.float32), name))
        nodes.append(helper.make_node("Gemm", [current, *names], [f"affine{layer}"], transB=1))
        current = f"affine{layer}"
    reading = helper.make_tensor_value_info("reading", TensorProto.FLOAT, ["N", network.inputs])
    control = helper.make_tensor_value_info(current, TensorProto.FLOAT, ["N", network.outputs])
    graph = helper.make_graph(nodes, "controller", [reading], [control], tensors)
    model = helper.make_model(graph, opset_imports=[helper.make_opsetid("", 13)], ir_version=8)
    onnx.save(model, path)


def _cosine_schedule(peak: float, steps: int) -> Iterator[float]:
    for step in range(steps):
        yield peak * (1 + np.cos(np.pi * step / steps)) / 2


def _gradients(
    weights: list[Array], biases: list[Array], kind: str, inputs: Array, targets: Array
) -> list[Array]:
    """Backpropagate half the mean squared error: the weights' gradients, then the biases'."""
    activations = [inputs]
    for weight, bias in zip(weights[:-1], biases[:-1], strict=True):
        activations.append(ACTIVATIONS[kind](activations[-1] @ weight.T + bias))
    error = (activations[-1] @ weights[-1].T + biases[-1] - targets) / len(inputs)
    of_weights, of_biases = [], []
    for weight, activation in zip(reversed(weights), reversed(activations), strict=True):
        of_weights.append(error.T @ activation)
        of_biases.append(error.sum(axis=0))
        error = (error @ weight) * _SLOPES[kind](activation)
    return [*reversed(of_weights), *reversed(of_biases)]


class _Adam:
    """Kingma and Ba's optimiser. It updates the arrays that it is given in place."""

    def __init__(self, parameters: list[Array]) -> None:
        self._parameters = parameters
        self._means = [np.zeros_like(parameter) for parameter in parameters]
        self._squares = [np.zeros_like(parameter) for parameter in parameters]
        self._steps = 0

    def step(self, gradients: list[Array], rate: float) -> None:
        self._steps += 1
        rate *= np.sqrt(1 - _SQUARES_DECAY**self._steps) / (1 - _MOMENTUM**self._steps)
        for parameter, mean, square, gradient in zip(
            self._parameters, self._means, self._squares, gradients, strict=True
        ):
            mean += (1 - _MOMENTUM) * (gradient - mean)
            square += (1 - _SQUARES_DECAY) * (gradient**2 - square)
            parameter -= rate * mean / (np.sqrt(square) + 1e-8)
