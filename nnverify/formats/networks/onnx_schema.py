"""The message classes of ONNX, and the values that they hold."""

from __future__ import annotations

import importlib
import importlib.util
from pathlib import Path, PureWindowsPath
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from nnverify.formats.messages import located, parsing
from nnverify.formats.networks.budget import require_size
from nnverify.formats.networks.tensor import Tensor
from smc_engine.errors import InputError


def _generated_module() -> Any:
    """The onnx package's protobuf classes, without the rest of it.

    `import onnx` also sets up number types for quantised models, which takes longer than
    verifying a small problem. The generated module needs only protobuf.
    """
    package = importlib.util.find_spec("onnx")
    path = Path((package and package.origin) or "onnx").with_name("onnx_ml_pb2.py")
    spec = importlib.util.spec_from_file_location("onnx.onnx_ml_pb2", path)
    if not (spec and spec.loader and path.is_file()):
        return importlib.import_module("onnx")
    module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


if TYPE_CHECKING:
    import onnx as proto
else:
    proto = _generated_module()

STANDARD_DOMAINS = ("", "ai.onnx")
REAL_TYPES = ("FLOAT", "DOUBLE")

# Each element type as numpy has it, and the field that holds values that are not raw bytes.
_TYPES = {
    "FLOAT": ("<f4", "float_data"),
    "DOUBLE": ("<f8", "double_data"),
    "FLOAT16": ("<f2", "int32_data"),
    "INT64": ("<i8", "int64_data"),
    "INT32": ("<i4", "int32_data"),
    "INT16": ("<i2", "int32_data"),
    "INT8": ("i1", "int32_data"),
    "UINT8": ("u1", "int32_data"),
    "UINT16": ("<u2", "int32_data"),
    "UINT32": ("<u4", "uint64_data"),
    "UINT64": ("<u8", "uint64_data"),
    "BOOL": ("?", "int32_data"),
}

# The field that holds an attribute of each type.
_FIELDS = {
    "FLOAT": "f",
    "INT": "i",
    "STRING": "s",
    "TENSOR": "t",
    "FLOATS": "floats",
    "INTS": "ints",
}


def operator_name(node: proto.NodeProto) -> str:
    return node.op_type if node.domain in STANDARD_DOMAINS else f"{node.domain}.{node.op_type}"


def type_name(code: int) -> str:
    names = {number: name for name, number in proto.TensorProto.DataType.items()}
    return names.get(code, f"number {code}")


def numpy_type(name: str) -> np.dtype:
    if name not in _TYPES:
        raise InputError(f"the element type {name} is not supported")
    return np.dtype(_TYPES[name][0])


class Value(NamedTuple):
    """What a name in a graph holds. `kind` is its element type; the tensor's own is wider."""

    tensor: Tensor
    kind: str
    varies: bool = False


def stored_value(tensor: proto.TensorProto, folder: Path) -> Value:
    """A tensor of the model, which may keep its data in a file within `folder`."""
    with located(f"the tensor {tensor.name!r}"), parsing("tensor"):
        require_size(tensor.dims)
        external = tensor.data_location == proto.TensorProto.EXTERNAL
        raw = _external_data(tensor, folder) if external else tensor.raw_data
        return Value(Tensor.of(_tensor_values(tensor, raw)), type_name(tensor.data_type))


def _external_data(tensor: proto.TensorProto, folder: Path) -> bytes:
    entries = {entry.key: entry.value for entry in tensor.external_data}
    location = PureWindowsPath(entries["location"])  # reads both kinds of slash
    path = folder.joinpath(*location.parts)
    if location.anchor or not path.resolve().is_relative_to(folder.resolve()):
        raise InputError(f"its data file {entries['location']!r} is outside the model's folder")
    if not path.is_file():
        raise InputError(f"its data file {path} is missing; keep it beside the model")
    size = int(np.prod(tensor.dims)) * numpy_type(type_name(tensor.data_type)).itemsize
    with path.open("rb") as file:
        file.seek(int(entries.get("offset", 0)))
        data = file.read(size)
    if len(data) != size or int(entries.get("length", size)) != size:
        raise InputError(f"its data file {path} is cut short, or belongs to another model")
    return data


def _tensor_values(tensor: proto.TensorProto, raw: bytes) -> np.ndarray:
    """The tensor's array, from its `raw` bytes if it has any."""
    name = type_name(tensor.data_type)
    kind, listed = numpy_type(name), getattr(tensor, _TYPES[name][1])
    if raw:
        values = np.frombuffer(raw, kind)
    elif name == "FLOAT16":  # listed by their bit patterns
        values = np.array(listed, "<u2").view(kind)
    else:
        values = np.array(listed, kind)
    return values.reshape(tensor.dims)


def attribute_value(attribute: proto.AttributeProto) -> Any:
    """A number, a list of numbers, a string or a TensorProto."""
    kind = proto.AttributeProto.AttributeType.Name(attribute.type)
    if kind == "UNDEFINED":  # the first exporters left the type out, so the field that is set tells
        present = {field.name for field, _ in attribute.ListFields()}
        kind = next((name for name, field in _FIELDS.items() if field in present), kind)
    if kind not in _FIELDS:
        raise InputError(f"the attribute {attribute.name!r}, of type {kind}, is not supported")
    if any(_holds(attribute, field) for name, field in _FIELDS.items() if name != kind):
        raise InputError(f"the attribute {attribute.name!r} holds a value that is no {kind}")
    value = getattr(attribute, _FIELDS[kind])
    return value.decode() if kind == "STRING" else list(value) if kind.endswith("S") else value


def _holds(attribute: proto.AttributeProto, field: str) -> bool:
    """Some writers set every field to its default, and others drop a field that has it."""
    return attribute.HasField("t") if field == "t" else bool(getattr(attribute, field))
