"""Reads ONNX models, by running the nodes that the chosen output needs on an affine tensor."""

from __future__ import annotations

from pathlib import Path

from nnverify.formats.messages import parsing
from nnverify.formats.networks import onnx_library
from nnverify.formats.networks import onnx_schema as schema
from nnverify.formats.networks.budget import MAX_FILE_BYTES
from nnverify.formats.networks.onnx_batch import starts_with_batch
from nnverify.formats.networks.onnx_graph import OnnxGraph
from nnverify.formats.networks.onnx_schema import proto
from nnverify.formats.networks.outputs import choose_output
from nnverify.formats.networks.tensor import Tensor
from smc_engine.errors import InputError
from smc_engine.text import read_bytes


def trace(path: Path, output: str | int | None) -> Tensor:
    """The chosen output of the model, for one sample."""
    with parsing("ONNX file"):
        model = proto.ModelProto.FromString(read_bytes(path, MAX_FILE_BYTES))
        if not model.HasField("graph"):
            raise InputError("not a valid ONNX file (it holds no graph)")
        if model.functions:
            model = onnx_library.inlined(model)
        graph = OnnxGraph(model, _output_name(model.graph, output), path.parent)
    shape = _input_shape(graph.input)
    if len(shape) > 1 and shape[0] > 1 and starts_with_batch(graph, shape):
        shape[0] = 1
    return graph.run(Tensor.input(shape))


def _output_name(graph: proto.GraphProto, output: str | int | None) -> str:
    """One of the outputs, or by its name any value that a node computes."""
    if isinstance(output, str) and output and any(output in node.output for node in graph.node):
        return output
    names = [value.name for value in graph.output]
    return names[choose_output(names, output)]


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
