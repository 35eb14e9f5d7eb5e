"""Follows the connections of a Sequential or functional Keras model."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, Protocol

import numpy as np

from nnverify.formats.messages import located, parsing
from nnverify.formats.networks.keras_layers import apply_layer, stored_numbers
from nnverify.formats.networks.outputs import choose_output
from nnverify.formats.networks.tensor import Tensor
from smc_engine.errors import InputError

Spec = dict[str, Any]  # a layer or a model as Keras writes it: its class_name and config
Call = tuple[str, int]  # a layer's name, and which of its calls

_MODELS = ("Sequential", "Functional", "Model")


class Weights(Protocol):
    """The stored weights of one layer or model."""

    def of(self, layers: list[Spec]) -> list[Weights]:
        """The weights of each of a model's layers."""

    def arrays(self) -> list[np.ndarray]:
        """A layer's arrays, in the order of its `get_weights()`."""


def trace_model(model: Spec, weights: Weights, output: str | int | None) -> Tensor:
    """The chosen output of the model, for a batch of one."""
    if model["class_name"] not in _MODELS:
        raise InputError(
            f"the model is of the class {model['class_name']}, whose code is not in the file; "
            "export it to ONNX"
        )
    return _run_model(model, weights, Tensor.input((1, *_input_shape(model, weights))), output)


def _layers_of(model: Spec) -> list[Spec]:
    config = model["config"]
    return config if isinstance(config, list) else config["layers"]  # a bare list until 2.2


def _input_shape(model: Spec, weights: Weights) -> list[int]:
    layers = _layers_of(model)
    first = layers[0]["config"]
    own = model["config"] if isinstance(model["config"], dict) else {}
    shape = first.get("batch_shape") or first.get("batch_input_shape")
    shape = (
        shape or own.get("build_input_shape") or model.get("build_config", {}).get("input_shape")
    )
    if shape is None and layers[0]["class_name"] == "Dense":
        shape = [None, len(weights.of(layers)[0].arrays()[0])]
    if shape is None or None in shape[1:]:
        raise InputError("the model's input needs a fixed size on every axis but the batch axis")
    return shape[1:]


def _run_model(model: Spec, weights: Weights, x: Tensor, output: str | int | None) -> Tensor:
    specs = _layers_of(model)
    layers = list(zip(specs, weights.of(specs), strict=True))
    if model["class_name"] != "Sequential":
        return _run_functional(model["config"], layers, x, output)
    choose_output([specs[-1]["config"]["name"]], output)
    for layer, stored in layers:
        x = _run_layer(layer, stored, [x])
    return x


def _run_functional(
    config: Spec, layers: list[tuple[Spec, Weights]], x: Tensor, output: str | int | None
) -> Tensor:
    inputs, outputs = list(_calls(config["input_layers"])), list(_calls(config["output_layers"]))
    if len(inputs) != 1:
        raise InputError(f"the model must have one input, not {len(inputs)}")
    by_name = {layer["config"]["name"]: (layer, stored) for layer, stored in layers}
    values = {inputs[0]: x}

    def value(call: Call) -> Tensor:
        if call not in values:
            layer, stored = by_name[call[0]]
            # Keras 2 counts a nested model's own definition as its first call, in some versions.
            nodes = layer["inbound_nodes"]
            node = nodes[0] if len(nodes) == 1 else nodes[call[1]]
            if layer["class_name"] in _MODELS and len(nodes) > 1:
                raise InputError(f"the nested model {call[0]!r} is called more than once")
            if _forces_training(node):
                raise InputError(f"the layer {call[0]!r} is called with training=True")
            given = [each if isinstance(each, Tensor) else value(each) for each in _operands(node)]
            values[call] = _run_layer(layer, stored, given)
        return values[call]

    return value(outputs[choose_output([name for name, _ in outputs], output)])


def _calls(tree: object) -> Iterator[Call]:
    """Every [layer, call, result, ...] in a nest of lists and tables, in order."""
    if isinstance(tree, list) and len(tree) >= 3 and isinstance(tree[0], str):
        yield tree[0], tree[1]
    elif isinstance(tree, list | dict):
        for branch in tree.values() if isinstance(tree, dict) else tree:
            yield from _calls(branch)


def _operands(node: Any) -> Iterator[Call | Tensor]:
    """What a layer is called on, in order. Keras 3 writes constants here too: the 1 of `x + 1`."""
    if not isinstance(node, dict):
        return _calls(node)
    keywords = [value for key, value in node["kwargs"].items() if key not in ("training", "mask")]
    return _arguments([node["args"], keywords])


def _arguments(tree: Any) -> Iterator[Call | Tensor]:
    if isinstance(tree, dict) and "keras_history" in tree:
        yield from _calls(tree)
    elif isinstance(tree, dict) and any(_calls(tree)):
        yield from _arguments([value for key, value in tree.items() if key != "class_name"])
    elif any(_calls(tree)):
        for branch in tree:
            yield from _arguments(branch)
    elif tree != []:
        yield Tensor(stored_numbers(tree))


def _forces_training(tree: object) -> bool:
    if isinstance(tree, dict):
        return bool(tree.get("training")) or _forces_training(list(tree.values()))
    return isinstance(tree, list) and any(map(_forces_training, tree))


def _run_layer(layer: Spec, weights: Weights, inputs: list[Tensor]) -> Tensor:
    kind = layer["class_name"]
    with located(f"layer {layer['config']['name']!r} ({kind})"), parsing("layer"):
        # Keras 3 gives a user's class its own module, or none and a registered name.
        home = layer.get("module") or ("" if layer.get("registered_name") else "keras")
        if not home.startswith(("keras", "tf_keras", "tensorflow")):
            raise InputError("it is of a class of your own, whose code is not in the file")
        if kind in _MODELS:
            (x,) = inputs
            return _run_model(layer, weights, x, None)
        return apply_layer(kind, layer["config"], weights.arrays(), inputs)
