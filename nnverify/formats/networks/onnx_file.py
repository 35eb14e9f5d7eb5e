"""Reads ONNX models, by running the nodes that the chosen output needs on an affine tensor."""

from __future__ import annotations

import inspect
from collections.abc import Iterator
from pathlib import Path, PureWindowsPath

import numpy as np

from nnverify.formats.messages import located, parsing
from nnverify.formats.networks import onnx_schema as schema
from nnverify.formats.networks.onnx_operators import OPERATORS
from nnverify.formats.networks.onnx_schema import proto
from nnverify.formats.networks.outputs import choose_output
from nnverify.formats.networks.tensor import MAX_FILE_BYTES, Tensor, require_size
from smc_engine.errors import InputError
from smc_engine.text import read_bytes

_STANDARD = ("", "ai.onnx")


def trace(path: Path, output: str | int | None) -> Tensor:
    """The chosen output of the model, for one sample."""
    with parsing("ONNX file"):
        model = proto.ModelProto.FromString(read_bytes(path, MAX_FILE_BYTES))
        if not model.HasField("graph"):
            raise InputError("not a valid ONNX file (it holds no graph)")
        graph = _Graph(model, output, path.parent)
    shape = _input_shape(graph.input)
    if len(shape) > 1 and shape[0] > 1 and _starts_with_batch(graph, shape):
        shape[0] = 1
    return graph.run(Tensor.input(shape))


class _Graph:
    """The part of a model that leads to one output."""

    def __init__(self, model: proto.ModelProto, output: str | int | None, folder: Path) -> None:
        graph = model.graph
        names = [value.name for value in graph.output]
        self.output = names[choose_output(names, output)]
        self.folder = folder
        self.opset = max(
            (o.version for o in model.opset_import if o.domain in _STANDARD), default=1
        )
        stored = {tensor.name: tensor for tensor in graph.initializer}
        self.nodes, needed = _nodes_behind(graph, self.output)
        for position, node in self.nodes:
            if _operator_name(node) not in OPERATORS:
                raise InputError(
                    f"{_place(position, node)}: the operator {_operator_name(node)} is not "
                    "supported; a network must be made of affine and piecewise linear operators"
                )
        self.constants = {name: self._read(stored[name]) for name in stored if name in needed}
        # Old exporters list the weights among the inputs too.
        inputs = [value for value in graph.input if value.name in needed - stored.keys()]
        if len(inputs) != 1:
            listing = ", ".join(repr(value.name) for value in inputs) or "none"
            raise InputError(f"the output must depend on exactly one input, not on {listing}")
        self.input = inputs[0]

    def run(self, x: Tensor) -> Tensor:
        values = {**self.constants, self.input.name: x}
        last_use = {name: position for position, node in self.nodes for name in node.input}
        for position, node in self.nodes:
            with located(_place(position, node)), parsing("node"):
                results = self._apply(node, [values[name] if name else None for name in node.input])
            values.update(zip(node.output, results, strict=False))
            for name in node.input:
                if last_use[name] == position:
                    values.pop(name, None)
        if self.output not in values:
            raise InputError(f"no supported node computes the output {self.output!r}")
        return values[self.output]

    def _apply(self, node: proto.NodeProto, inputs: list[Tensor | None]) -> list[Tensor]:
        function = OPERATORS[_operator_name(node)]
        parameters = inspect.signature(function).parameters
        attributes = dict(self._attributes(node))
        context = {"opset": self.opset, "results": sum(map(bool, node.output))}
        for name in attributes:
            if name not in parameters or name in context:
                raise InputError(f"the attribute {name!r} is not supported")
        attributes.update({name: value for name, value in context.items() if name in parameters})
        while inputs and inputs[-1] is None:
            inputs.pop()
        result = function(*inputs, **attributes)
        return result if isinstance(result, list) else [result]

    def _attributes(self, node: proto.NodeProto) -> Iterator[tuple[str, object]]:
        for attribute in node.attribute:
            if attribute.name == "consumed_inputs":  # a hint about memory in the first opsets
                continue
            value = schema.attribute_value(attribute)
            if isinstance(value, proto.TensorProto):
                value = self._read(value)
            yield attribute.name, value

    def _read(self, tensor: proto.TensorProto) -> Tensor:
        with located(f"the tensor {tensor.name!r}"), parsing("tensor"):
            require_size(tensor.dims)
            external = tensor.data_location == proto.TensorProto.EXTERNAL
            raw = _external_data(tensor, self.folder) if external else tensor.raw_data
            return Tensor.of(schema.tensor_values(tensor, raw))


def _operator_name(node: proto.NodeProto) -> str:
    return node.op_type if node.domain in _STANDARD else f"{node.domain}.{node.op_type}"


def _place(position: int, node: proto.NodeProto) -> str:
    name = f" {node.name!r}" if node.name else ""
    return f"node {position} ({node.op_type}{name})"


def _nodes_behind(
    graph: proto.GraphProto, output: str
) -> tuple[list[tuple[int, proto.NodeProto]], set[str]]:
    """The nodes that `output` needs, in order and with their positions, and the values' names."""
    needed, nodes = {output}, []
    for position, node in reversed(list(enumerate(graph.node))):
        if needed.intersection(node.output):
            nodes.append((position, node))
            needed.update(filter(None, node.input))
    return nodes[::-1], needed


def _external_data(tensor: proto.TensorProto, folder: Path) -> bytes:
    entries = {entry.key: entry.value for entry in tensor.external_data}
    location = PureWindowsPath(entries["location"])  # reads both kinds of slash
    path = folder.joinpath(*location.parts)
    if location.anchor or not path.resolve().is_relative_to(folder.resolve()):
        raise InputError(f"its data file {entries['location']!r} is outside the model's folder")
    if not path.is_file():
        raise InputError(f"its data file {path} is missing; keep it beside the model")
    size = (
        int(np.prod(tensor.dims)) * schema.numpy_type(schema.type_name(tensor.data_type)).itemsize
    )
    with path.open("rb") as file:
        file.seek(int(entries.get("offset", 0)))
        data = file.read(size)
    if len(data) != size or int(entries.get("length", size)) != size:
        raise InputError(f"its data file {path} is cut short, or belongs to another model")
    return data


def _input_shape(value: proto.ValueInfoProto) -> list[int]:
    """The input's shape, with 1 for the batch axis: the one whose size is left open."""
    kind = value.type.tensor_type
    if (name := schema.type_name(kind.elem_type)) not in schema.REAL_TYPES:
        raise InputError(
            f"the input {value.name!r} has the type {name}; it must be FLOAT or DOUBLE"
        )
    sizes = [axis.dim_value for axis in kind.shape.dim]
    if not kind.HasField("shape") or sum(size <= 0 for size in sizes) > 1:
        raise InputError(
            f"the input {value.name!r} needs a fixed size on every axis but the batch axis"
        )
    return [max(size, 1) for size in sizes]


def _starts_with_batch(graph: _Graph, shape: list[int]) -> bool:
    """Whether a first axis of fixed size is a batch: each row comes out as it does on its own.

    Exporters fix that size to the one of the example that they were given.
    """
    try:
        require_size(shape)
        rows = np.random.default_rng(0).normal(size=shape)
        together = graph.run(Tensor(rows)).offset
        alone = np.concatenate([graph.run(Tensor(row[None])).offset for row in rows])
    except ValueError:
        return False
    return alone.shape == together.shape and np.allclose(alone, together, rtol=1e-12, atol=1e-12)
