"""Runs one ONNX node, and keeps track of the element type of its results."""

from __future__ import annotations

import inspect
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from nnverify.formats.networks import heads, onnx_layout, onnx_library
from nnverify.formats.networks import onnx_schema as schema
from nnverify.formats.networks.onnx_operators import OPERATORS
from nnverify.formats.networks.onnx_schema import REAL_TYPES, Value, operator_name, proto
from nnverify.formats.networks.tensor import Tensor
from smc_engine.errors import InputError
from smc_engine.network import CHOICES

# The inputs of which an operator reads only the shape or the type.
_UNREAD = {"Shape": 0, "Size": 0, "CastLike": 1, "EyeLike": 0}
_RANDOM = ("Random", "Multinomial", "Bernoulli")  # how their names begin
_INDEX_TYPES = ("INT64", "INT32")
_ARITHMETIC = ("Add", "Sub", "Mul", "Div", "Neg")
# onnx's evaluator gives these their newest meaning at every opset, or differs from onnxruntime.
_MISREAD = ("Softmax", "LogSoftmax", "Hardmax", "BatchNormalization", "PRelu", "AveragePool")
# On constants, the others give what that evaluator would, and spare its import. It would also draw
# a Dropout's mask.
_OURS_ON_CONSTANTS = {
    *_MISREAD,
    *_ARITHMETIC,
    *("Constant", "ConstantOfShape", "Shape", "Size", "Dropout", "Identity", "Concat", "Expand"),
    *("Flatten", "Gather", "Reshape", "Slice", "Split", "Squeeze", "Transpose", "Unsqueeze"),
}
_RESULT_TYPES = {
    **dict.fromkeys(("ArgMax", "ArgMin", "Shape", "Size"), "INT64"),
    **dict.fromkeys(("Greater", "GreaterOrEqual", "Less", "LessOrEqual"), "BOOL"),
}


def value_inputs(node: proto.NodeProto) -> list[str]:
    """The names of the inputs whose entries the node reads."""
    unread = _UNREAD.get(operator_name(node))
    return [name for position, name in enumerate(node.input) if name and position != unread]


@dataclass(frozen=True)
class Runner:
    """`opsets` maps domains to versions, with "" for the standard one."""

    opsets: onnx_library.Opsets
    folder: Path

    def results(
        self, node: proto.NodeProto, inputs: dict[str, Value], read: bool
    ) -> dict[str, Value]:
        """The node's results by name. Unless their entries are `read`, stand-ins may do."""
        name = operator_name(node)
        varies = name.startswith(_RANDOM) or any(inputs[n].varies for n in value_inputs(node))
        if any(attribute.HasField("g") for attribute in node.attribute):
            raise InputError(f"the operator {name} is not supported")
        if varies and not read:
            results = onnx_library.outlined(node, inputs, self.opsets)
        elif name in ("Cast", "CastLike"):
            results = [self._cast(node, inputs)]
        elif varies or name in _OURS_ON_CONSTANTS:
            results = self._computed(node, inputs, varies)
        else:
            results = onnx_library.evaluated(node, inputs, self.opsets)
        return dict(zip(filter(None, node.output), results, strict=False))

    def _cast(self, node: proto.NodeProto, inputs: dict[str, Value]) -> Value:
        x, kind, varies = inputs[node.input[0]]
        attributes = dict(self._attributes(node))
        _require_known(attributes, {"to", "saturate", "round_mode"})
        to = inputs[node.input[1]].kind if node.op_type == "CastLike" else attributes["to"]
        to = to if isinstance(to, str) else schema.type_name(to)  # type: ignore[arg-type]
        if not varies:
            return Value(x if to == kind else _rounded(x, to), to)
        is_index = to in _INDEX_TYPES and any(heads.is_whole(x, head) for head in CHOICES)
        if x.terms and to not in (kind, *REAL_TYPES) and not is_index:
            raise InputError(f"a cast to {to} rounds its values")
        return Value(x, to, varies)

    def _computed(
        self, node: proto.NodeProto, inputs: dict[str, Value], varies: bool
    ) -> list[Value]:
        name = operator_name(node)
        if name not in OPERATORS:
            raise InputError(
                f"the operator {name} is not supported on values that depend on the network's input"
                if not name.startswith(_RANDOM)
                else f"the operator {name} draws random numbers; export a deterministic network"
            )
        function = OPERATORS[name]
        parameters = inspect.signature(function).parameters
        attributes = dict(self._attributes(node))
        context = {"opset": self.opsets[""], "results": sum(map(bool, node.output))}
        _require_known(attributes, parameters.keys() - context.keys())
        kind = _result_type(node, inputs, attributes)
        if varies and kind in _INDEX_TYPES and name not in (*onnx_layout.OPERATORS, *_RESULT_TYPES):
            raise InputError(
                "arithmetic on an index is not supported; let `output` pick the ArgMax, and list "
                "what each index stands for under `controller.actions`"
            )
        attributes = {k: v.tensor if isinstance(v, Value) else v for k, v in attributes.items()}
        attributes.update({key: value for key, value in context.items() if key in parameters})
        given = [inputs[each].tensor if each else None for each in node.input]
        while given and given[-1] is None:
            given.pop()
        result = function(*given, **attributes)
        if not varies and name in (*_ARITHMETIC, *_MISREAD) and isinstance(result, Tensor):
            result = _rounded(result, kind)
        return [Value(x, kind, varies) for x in (result if isinstance(result, list) else [result])]

    def _attributes(self, node: proto.NodeProto) -> Iterator[tuple[str, object]]:
        for attribute in node.attribute:
            if attribute.name == "consumed_inputs":  # a hint about memory in the first opsets
                continue
            value = schema.attribute_value(attribute)
            if isinstance(value, proto.TensorProto):
                value = schema.stored_value(value, self.folder)
            yield attribute.name, value


def _require_known(attributes: dict[str, object], known: set[str]) -> None:
    for name in attributes.keys() - known:
        raise InputError(f"the attribute {name!r} is not supported")


def _rounded(constant: Tensor, kind: str) -> Tensor:
    return Tensor.of(constant.offset.astype(schema.numpy_type(kind)))


def _result_type(
    node: proto.NodeProto, inputs: dict[str, Value], attributes: dict[str, object]
) -> str:
    if node.op_type in ("Constant", "ConstantOfShape"):
        if isinstance(value := attributes.get("value"), Value):
            return value.kind
        return "INT64" if attributes.keys() & {"value_int", "value_ints"} else "FLOAT"
    return _RESULT_TYPES.get(node.op_type) or inputs[node.input[node.op_type == "Where"]].kind
