"""Follows the connections of a Sequential or functional Keras model."""

from __future__ import annotations

from typing import Any, Protocol

import numpy as np

from nnverify.formats.messages import located, parsing
from nnverify.formats.networks.keras_calls import Result, arguments, operands, results_in
from nnverify.formats.networks.keras_layers import apply_layer, require_stock_class
from nnverify.formats.networks.keras_ops import apply_operation, is_operation
from nnverify.formats.networks.outputs import choose_output
from nnverify.formats.networks.tensor import Tensor
from smc_engine.errors import InputError

Spec = dict[str, Any]  # a layer or a model as Keras writes it: its class_name and config

_MODELS = ("Sequential", "Functional", "Model")


class Weights(Protocol):
    """The stored weights of one layer or model."""

    def of(self, layers: list[Spec]) -> list[Weights]:
        """The weights of each of a model's layers."""

    def arrays(self) -> list[np.ndarray]:
        """A layer's arrays, in the order of its `get_weights()`."""


def trace_model(
    model: Spec, weights: Weights, output: str | int | None, version: int | None
) -> Tensor:
    """The chosen output of the model, for a batch of one. `version` is Keras's major one."""
    if model["class_name"] not in _MODELS:
        raise InputError(
            f"the model is of the class {model['class_name']}, whose code is not in the file; "
            "export it to ONNX"
        )
    x = Tensor.input((1, *_input_shape(model, weights)))
    run = _Run(model, weights, x, version)
    return run.value(run.chosen(output))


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


class _Run:
    """A model on given inputs. Only the layers that lead to a result that is asked for are run."""

    def __init__(self, model: Spec, weights: Weights, x: Tensor, version: int | None) -> None:
        specs, self._version = _layers_of(model), version
        stored = weights.of(specs)
        if model["class_name"] == "Sequential":
            names = ["", *(spec["config"]["name"] for spec in specs)]
            nodes: list[Any] = [[[[before, 0, 0]]] for before in names[:-1]]
            starts, ends = ["", 0, 0], [names[-1], 0, 0]
        else:
            names = ["", *(spec.get("name") or spec["config"]["name"] for spec in specs)]
            nodes = [spec["inbound_nodes"] for spec in specs]
            starts, ends = model["config"]["input_layers"], model["config"]["output_layers"]
        if len(set(names)) < len(names):
            raise InputError("two layers have the same name")
        self._layers = dict(zip(names[1:], zip(specs, stored, nodes, strict=True), strict=True))
        first = [result for _, result in results_in(starts)]
        if len(first) != 1:
            raise InputError(f"the model must have one input, not {len(first)}")
        self._values = {first[0][:2]: [x]}
        self.outputs = list(results_in(ends))

    def chosen(self, output: str | int | None) -> Result:
        """An output by its key in a dict, its layer's name or its position; or any other layer."""
        names = [key or result.layer for key, result in self.outputs]
        if isinstance(output, str) and output not in names and output in self._layers:
            results = {result for _, result in self.outputs if result.layer == output}
            if len(results) == 1:
                return results.pop()
            if len(self._layers[output][2]) != 1 or len(self._results(output, 0)) != 1:
                raise InputError(f"output: the layer {output!r} has no single result")
            return Result(output, 0, 0)
        if isinstance(output, str) and names.count(output) > 1:
            raise InputError(f"output: several outputs are named {output!r}; pick one by position")
        return self.outputs[choose_output(names, output)][1]

    def value(self, result: Result) -> Tensor:
        return self._results(result.layer, result.call)[result.position]

    def _results(self, name: str, call: int) -> list[Tensor]:
        waiting = [(name, call)]  # not by recursion, as a model may be hundreds of layers deep
        while waiting:
            if waiting[-1] in self._values:
                waiting.pop()
                continue
            sources = [each[:2] for _, each in results_in(self._node(*waiting[-1]))]
            if missing := [source for source in sources if source not in self._values]:
                if missing[0] in waiting:
                    raise InputError(f"the layer {missing[0][0]!r} depends on itself")
                waiting.append(missing[0])
            else:
                self._values[waiting[-1]] = self._called(*waiting[-1])
        return self._values[name, call]

    def _node(self, name: str, call: int) -> Any:
        layer, _, nodes = self._layers[name]
        if layer["class_name"] in _MODELS and len(nodes) > 1:
            raise InputError(f"the nested model {name!r} is called more than once")
        # A nested model's own definition counts as its first call, in some versions.
        return nodes[0] if len(nodes) == 1 else nodes[call]

    def _called(self, name: str, call: int) -> list[Tensor]:
        layer, weights, _ = self._layers[name]
        kind, config = layer["class_name"], layer["config"]
        place = f"layer {name!r} ({kind})"
        with located(place), parsing("layer"):
            require_stock_class(layer)
            if kind in ("TFOpLambda", "SlicingOpLambda", "TensorFlowOpLayer"):
                raise InputError("TensorFlow's operations are not supported; export it to ONNX")
            given, keywords = arguments(self._node(name, call), self.value)
            if is_operation(layer, given):
                results = apply_operation(kind, config, given, keywords)
            elif kind in _MODELS:
                results = self._nested(layer, weights, operands([*given, *keywords.values()]))
            else:
                config = config | {"keras_version": self._version}
                inputs = operands([*given, *keywords.values()])
                results = [apply_layer(kind, config, weights.arrays(), inputs)]
        return [result.made_at(place) for result in results]

    def _nested(self, model: Spec, weights: Weights, inputs: list[Tensor]) -> list[Tensor]:
        if len(inputs) != 1:
            raise InputError("a nested model with several inputs is not supported")
        inner = _Run(model, weights, inputs[0], self._version)
        if len(inner.outputs) > 1 and any(key for key, _ in inner.outputs):
            raise InputError("a nested model that returns a dict is not supported")
        return [inner.value(result) for _, result in inner.outputs]
