"""What the onnx package itself does for us. It is slow to import, so most files never get here."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from nnverify.formats.networks.budget import require_size
from nnverify.formats.networks.onnx_schema import Value, numpy_type, operator_name, proto, type_name
from nnverify.formats.networks.tensor import Tensor
from smc_engine.errors import InputError

Opsets = Mapping[str, int]
Outline = tuple[list[int], str]  # a shape and an element type

# The evaluator has this from the given opset on, which only adds element types to the older ones.
_FIRST_OPSETS = {"DequantizeLinear": 19}
# Before the given opset it lacks these, or its values are not those of onnxruntime.
_REFUSED_BEFORE = {"Upsample": 9, "Resize": 11, "Attention": math.inf}
_MOST_SHAPE_ENTRIES = 1024  # a larger constant tells no shape, and is not copied for inference


def inlined(model: proto.ModelProto) -> proto.ModelProto:
    """The model with each call of one of its own functions replaced by the function's nodes."""
    import onnx.inliner

    own = onnx.ModelProto.FromString(model.SerializeToString())
    return proto.ModelProto.FromString(onnx.inliner.inline_local_functions(own).SerializeToString())


def evaluated(node: proto.NodeProto, inputs: dict[str, Value], opsets: Opsets) -> list[Value]:
    """The results of a node whose inputs are constants, in the arithmetic of their own types."""
    import onnx
    from onnx.reference import ReferenceEvaluator

    name, attributes = operator_name(node), {attribute.name for attribute in node.attribute}
    if opsets[""] < _REFUSED_BEFORE.get(name, 0):
        raise InputError(f"the operator {name} is not supported at opset {opsets['']}")
    if {"broadcast", "axis"} <= attributes:  # before opset 7. The evaluator ignores both
        raise InputError(f"the attribute 'axis' of {name} is not supported")
    model = _model_of(node, inputs, {**opsets, "": max(opsets[""], _FIRST_OPSETS.get(name, 1))})
    for outline in filter(None, _outlines(model)):
        require_size(outline[0])
    try:
        results: Any = ReferenceEvaluator(model).run(
            None, {n: _array(v) for n, v in inputs.items()}
        )
    except NotImplementedError:
        raise InputError(f"the operator {name} is not supported") from None
    if not all(isinstance(result, np.ndarray | np.generic) for result in results):
        raise InputError("results that are no tensors are not supported")
    kinds = [type_name(onnx.helper.np_dtype_to_tensor_dtype(result.dtype)) for result in results]
    return [Value(Tensor.of(result), kind) for result, kind in zip(results, kinds, strict=True)]


def outlined(node: proto.NodeProto, inputs: dict[str, Value], opsets: Opsets) -> list[Value]:
    """Stand-ins with the shapes and types of a node's results, where no more is read of them."""
    values = []
    for outline in _outlines(_model_of(node, inputs, opsets)):
        if outline is None:
            raise InputError("the shape of its result is needed, but the graph does not fix it")
        require_size(outline[0])
        values.append(Value(Tensor(np.broadcast_to(0.0, outline[0])), outline[1], varies=True))
    return values


def _array(value: Value) -> np.ndarray:
    return value.tensor.offset.astype(numpy_type(value.kind))


def _model_of(node: proto.NodeProto, inputs: dict[str, Value], opsets: Opsets) -> Any:
    import onnx
    from onnx import helper

    own = onnx.NodeProto.FromString(node.SerializeToString())
    own.domain = "" if operator_name(node) == node.op_type else node.domain
    declared = [
        helper.make_tensor_value_info(name, getattr(onnx.TensorProto, v.kind), v.tensor.shape)
        for name, v in inputs.items()
    ]
    known = [
        onnx.numpy_helper.from_array(_array(v), name)
        for name, v in inputs.items()
        if not v.varies and v.tensor.size <= _MOST_SHAPE_ENTRIES
    ]
    results = [helper.make_empty_tensor_value_info(name) for name in node.output if name]
    graph = helper.make_graph([own], "node", declared, results, known)
    return helper.make_model(graph, opset_imports=[helper.make_opsetid(*o) for o in opsets.items()])


def _outlines(model: Any) -> list[Outline | None]:
    import onnx

    found: list[Outline | None] = []
    for result in onnx.shape_inference.infer_shapes(model).graph.output:
        kind = result.type.tensor_type
        fixed = kind.HasField("shape") and all(
            axis.HasField("dim_value") for axis in kind.shape.dim
        )
        sizes = [axis.dim_value for axis in kind.shape.dim]
        found.append((sizes, type_name(kind.elem_type)) if fixed else None)
    return found
