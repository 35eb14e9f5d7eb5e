"""The part of an ONNX model that leads to one value, and how it is run."""

from __future__ import annotations

from collections.abc import Generator, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from nnverify import clock
from nnverify.formats.messages import located, parsing
from nnverify.formats.networks import onnx_schema as schema
from nnverify.formats.networks.onnx_nodes import Runner, value_inputs
from nnverify.formats.networks.onnx_schema import Value, operator_name, proto
from nnverify.formats.networks.tensor import Tensor
from smc_engine.errors import InputError

Values = dict[str, Value]


class NodeRun(NamedTuple):
    """A node that has run on entries which depend on the input."""

    place: str
    operator: str
    inputs: list[Value]
    results: list[Value]


class OnnxGraph:
    """Constants are folded, and of a value that feeds only a shape only the shape is found."""

    def __init__(self, model: proto.ModelProto, output: str, folder: Path) -> None:
        opsets = {"": 1}
        for opset in sorted(model.opset_import, key=lambda each: each.version):
            opsets["" if opset.domain in schema.STANDARD_DOMAINS else opset.domain] = opset.version
        self._runner, self._output = Runner(opsets, folder), output
        self._nodes, needed, self._read = _nodes_behind(model.graph, [output], True)
        self._stored = self._initializers(model.graph, needed)
        # Old exporters list the weights among the inputs too.
        inputs = [
            value for value in model.graph.input if value.name in needed - self._stored.keys()
        ]
        if len(inputs) != 1:
            listing = ", ".join(repr(value.name) for value in inputs) or "none"
            raise InputError(f"the output must depend on exactly one input, not on {listing}")
        self.input = inputs[0]

    def run(self, x: Tensor) -> Tensor:
        """The output for the input x."""
        values = self._start(x)
        for step in self._steps(self._nodes, values, self._read, [self._output]):
            for result in step.results:
                result.tensor.made_at(step.place)
        if self._output not in values:
            raise InputError(f"no supported node computes the output {self._output!r}")
        return values[self._output].tensor

    def steps(self, x: Tensor) -> Iterator[NodeRun]:
        return self._steps(self._nodes, self._start(x), self._read, [self._output])

    def _start(self, x: Tensor) -> Values:
        kind = schema.type_name(self.input.type.tensor_type.elem_type)
        return {**self._stored, self.input.name: Value(x, kind, varies=True)}

    def _initializers(self, graph: proto.GraphProto, needed: set[str]) -> Values:
        stored = (tensor for tensor in graph.initializer if tensor.name in needed)
        return {tensor.name: schema.stored_value(tensor, self._runner.folder) for tensor in stored}

    def _steps(
        self, nodes: dict[str, proto.NodeProto], values: Values, read: set[str], kept: Sequence[str]
    ) -> Iterator[NodeRun]:
        """Run the nodes on `values`, where of all that they use only the `kept` remain."""
        last_use = {name: place for place, node in nodes.items() for name in _uses(node)}
        for place, node in nodes.items():
            clock.check()
            is_read = not read.isdisjoint(node.output)
            with located(place), parsing("node"):
                inputs = {name: values[name] for name in _uses(node)}
                if operator_name(node) == "If":
                    results = yield from self._branch(node, inputs, is_read)
                else:
                    results = self._runner.results(node, inputs, is_read)
                    if is_read and any(result.varies for result in results.values()):
                        given = [inputs[name] for name in value_inputs(node)]
                        yield NodeRun(place, node.op_type, given, list(results.values()))
                for name in set(node.output) & {*last_use, *kept} - results.keys():
                    raise InputError(f"its further result {name!r} is not supported")
            values.update(results)
            for name in inputs:
                if last_use[name] == place and name not in kept:
                    del values[name]

    def _branch(
        self, node: proto.NodeProto, values: Values, is_read: bool
    ) -> Generator[NodeRun, None, Values]:
        condition = values[node.input[0]]
        if condition.varies:
            raise InputError("the condition depends on the network's input, but must be a constant")
        chosen = "then_branch" if condition.tensor.offset.item() else "else_branch"
        (branch,) = (attribute.g for attribute in node.attribute if attribute.name == chosen)
        outputs = [value.name for value in branch.output]
        nodes, needed, read = _nodes_behind(branch, outputs, is_read)
        inner = values | self._initializers(branch, needed)
        yield from self._steps(nodes, inner, read, outputs)
        return {name: inner[own] for name, own in zip(node.output, outputs, strict=True)}


def _captured(node: proto.NodeProto) -> set[str]:
    """The names that the graphs in a node's attributes take from outside."""
    names: set[str] = set()
    for graph in (attribute.g for attribute in node.attribute if attribute.HasField("g")):
        own = {value.name for value in (*graph.input, *graph.initializer)}
        own.update(name for inner in graph.node for name in inner.output)
        names |= {value.name for value in graph.output}.union(*map(_uses, graph.node)) - own
    return names


def _uses(node: proto.NodeProto) -> set[str]:
    return set(filter(None, node.input)) | _captured(node)


def _nodes_behind(
    graph: proto.GraphProto, outputs: Sequence[str], is_read: bool
) -> tuple[dict[str, proto.NodeProto], set[str], set[str]]:
    """The nodes that the outputs need, by place; the values that they need; and those values of
    which more than the shape counts."""
    needed, read, nodes = set(outputs), set(outputs if is_read else ()), []
    for position, node in reversed(list(enumerate(graph.node))):
        if not needed.isdisjoint(node.output):
            name = f" {node.name!r}" if node.name else ""
            nodes.append((f"node {position} ({node.op_type}{name})", node))
            needed |= _uses(node)
            if not read.isdisjoint(node.output):
                read.update(value_inputs(node), _captured(node))
    return dict(nodes[::-1]), needed, read
