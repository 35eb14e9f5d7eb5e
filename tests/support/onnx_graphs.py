"""Builds small ONNX models, and runs them in onnxruntime as the independent reference."""

import numpy as np
import onnx
import pytest
from onnx import TensorProto, helper, numpy_helper


class Graph:
    """Nodes are added by `graph("Add", "x", [1.0, 2.0])`; arrays become initialisers."""

    def __init__(self, shape, opset=17, input_type=TensorProto.FLOAT):
        self.shape, self.opset, self.input_type = list(shape), opset, input_type
        self.nodes, self.stored = [], []

    def __call__(self, operator, *inputs, results=1, **attributes):
        outputs = [f"t{len(self.nodes)}_{i}" for i in range(results)]
        names = [value if isinstance(value, str) else self._store(value) for value in inputs]
        self.nodes.append(helper.make_node(operator, names, outputs, **attributes))
        return outputs[0] if results == 1 else outputs

    def _store(self, value):
        array = np.asarray(value)
        array = array.astype(np.float32) if array.dtype.kind == "f" else array
        self.stored.append(numpy_helper.from_array(array, f"c{len(self.stored)}"))
        return self.stored[-1].name

    def model(self, *outputs, list_weights=False):
        inputs = [helper.make_tensor_value_info("x", self.input_type, self.shape)]
        if list_weights:
            listed = [
                helper.make_tensor_value_info(t.name, t.data_type, t.dims) for t in self.stored
            ]
            inputs = listed + inputs
        results = [helper.make_tensor_value_info(name, TensorProto.FLOAT, None) for name in outputs]
        graph = helper.make_graph(self.nodes, "test", inputs, results, self.stored)
        opsets = [helper.make_opsetid("", self.opset), helper.make_opsetid("ai.onnx.ml", 1)]
        return helper.make_model(graph, opset_imports=opsets, ir_version=9)

    def save(self, path, *outputs, **options):
        onnx.save(self.model(*outputs, **options), path)
        return path


def save_dense(path, weights, biases):
    """Write dense layers (out, in) with ReLUs between them, in float32."""
    graph, value = Graph([1, np.shape(weights[0])[1]]), "x"
    for layer, (weight, bias) in enumerate(zip(weights, biases, strict=True)):
        value = graph("Relu", value) if layer else value
        value = graph("Gemm", value, np.array(weight, float), np.array(bias, float), transB=1)
    return graph.save(path, value)


def runtime(path, output=0):
    """The function (N, inputs) -> (N, outputs) that onnxruntime computes, a sample at a time."""
    ort = pytest.importorskip("onnxruntime")
    options = ort.SessionOptions()
    options.graph_optimization_level = ort.GraphOptimizationLevel.ORT_DISABLE_ALL
    options.intra_op_num_threads, options.log_severity_level = 1, 3
    session = ort.InferenceSession(str(path), options, providers=["CPUExecutionProvider"])
    (given,) = session.get_inputs()
    shape = [size if isinstance(size, int) else 1 for size in given.shape]

    def run(points):
        samples = np.asarray(points, dtype=np.float32).reshape(-1, *shape)
        return np.array([session.run(None, {given.name: x})[output].ravel() for x in samples])

    return run
