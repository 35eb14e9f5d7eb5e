"""Seeded random graphs over every supported operator, against onnxruntime."""

import math

import numpy as np
import pytest

from nnverify.formats.networks import load_network
from nnverify.formats.networks.onnx_operators import OPERATORS
from tests.nnverify.formats.networks.test_onnx_activations import SPELLED, spelled
from tests.support.onnx_graphs import Graph, runtime

SEEDS = range(300)


class Builder:
    """Grows a graph by one random step at a time. A step returns the new value and its shape."""

    def __init__(self, seed):
        self.rng = rng = np.random.default_rng(seed)
        shape = [3] if rng.random() < 0.1 else [1, *rng.integers(1, 5, rng.integers(1, 4)).tolist()]
        named = shape[0] == 1 and rng.random() < 0.5
        self.graph = Graph(["batch", *shape[1:]] if named else shape, rng.choice([9, 11, 13, 18]))
        self.value, self.shape, self.history = "x", tuple(shape), []
        for _ in range(rng.integers(2, 9)):
            self.history.append((self.value, self.shape))
            step = STEPS[rng.integers(len(STEPS))](self, self.graph, self.value, self.shape)
            self.value, self.shape = (step[0], tuple(step[1])) if step else self.history[-1]
        self.value = self.graph("Identity", self.value)

    def normal(self, *shape):
        return self.rng.normal(size=shape)

    def pick(self, *options):
        return options[self.rng.integers(len(options))]

    def broadcastable(self, shape):
        return [self.pick(1, size) for size in shape[self.rng.integers(len(shape) + 1) :]]

    def with_axes(self, operator, x, axes):
        old = self.graph.opset < 13
        return self.graph(operator, x, axes=axes) if old else self.graph(operator, x, axes)


def gemm(b, g, x, shape):
    axis = int(b.rng.integers(len(shape) + 1))
    x, sizes = g("Flatten", x, axis=axis), (math.prod(shape[:axis]), math.prod(shape[axis:]))
    flip_x, flip_w, first = b.pick(0, 1), b.pick(0, 1), b.pick(True, False)
    rows, columns = sizes[::-1] if flip_x else sizes
    width = b.pick(rows, columns, 3) if max(sizes) < 8 else 2
    result = (rows, width) if first else (width, columns)
    weight = b.normal(columns, width) if first else b.normal(width, rows)
    operands, flips = [x, weight.T if flip_w else weight], [flip_x, flip_w]
    operands, flips = (operands, flips) if first else (operands[::-1], flips[::-1])
    if g.opset < 11 or b.pick(0, 1):
        operands.append(b.normal(*b.broadcastable(result)))
    scales = {"alpha": b.pick(1.0, -0.7), "beta": b.pick(1.0, 2.5)}
    return g("Gemm", *operands, transA=flips[0], transB=flips[1], **scales), result


def matmul(b, g, x, shape):
    stack = b.pick((), (), (2,)) if len(shape) < 3 else ()
    if b.pick(0, 1):
        weight = b.normal(*stack, shape[-1], b.pick(shape[-1], 3))
        weight = weight[:, 0] if len(shape) > 1 and not stack and b.pick(0, 0, 1) else weight
        return g("MatMul", x, weight), (np.zeros(shape) @ weight).shape
    inner = shape[-2:][0]
    weight = b.normal(*stack, b.pick(inner, 3), inner)
    return g("MatMul", weight, x), (weight @ np.zeros(shape)).shape


def arithmetic(b, g, x, shape):
    operator = b.pick("Add", "Sub", "Mul", "Div", "Max", "Min")
    constant = b.normal(*b.broadcastable(shape))
    if operator == "Div":
        return g("Div", x, np.abs(constant) + 0.5), shape
    return g(operator, *b.pick((x, constant), (constant, x))), shape


def activation(b, g, x, shape):
    return b.pick(
        lambda: g("Relu", x),
        lambda: g("LeakyRelu", x),
        lambda: g("LeakyRelu", x, alpha=b.pick(0.2, 1.5, -0.3)),
        lambda: g("PRelu", x, b.normal(*b.broadcastable(shape))),
        lambda: g("Abs", x),
        lambda: g("Neg", x),
    )(), shape


def clip(b, g, x, shape):
    low, high = b.pick(None, -0.5, 0.2, -1e30), b.pick(None, 0.1, 1.0, 1e30)
    if g.opset < 11:
        crossed = (low, high) == (0.2, 0.1)  # onnxruntime takes those only as inputs
        return g("Clip", x, min=low, max=None if crossed else high), shape
    return g("Clip", x, *("" if limit is None else limit for limit in (low, high))), shape


def batch_normalization(b, g, x, shape):
    if len(shape) > 1:
        statistics = [*b.normal(3, shape[1]), b.rng.uniform(0.5, 2, shape[1])]
        return g("BatchNormalization", x, *statistics, epsilon=b.pick(None, 0.1)), shape
    return None


def conv(b, g, x, shape):
    if len(shape) not in (3, 4):
        return None
    space = np.array(shape[2:])
    groups = b.pick(1, shape[1])
    window, strides = b.rng.integers(1, 4, (2, len(space)))
    if mode := b.pick(None, None, "SAME_UPPER", "SAME_LOWER"):
        strides = np.minimum(strides, window)
        layout, result = {"auto_pad": mode}, -(-space // strides)
    else:
        dilations, pads = b.rng.integers(1, 3, len(space)), b.rng.integers(0, 3, (2, len(space)))
        layout = {"dilations": dilations.tolist(), "pads": pads.ravel().tolist()}
        result = (space + pads.sum(axis=0) - (window - 1) * dilations - 1) // strides + 1
    if result.min() < 1:
        return None
    operands = [b.normal(2 * groups, shape[1] // groups, *window), b.normal(2 * groups)]
    y = g("Conv", x, *operands[: b.pick(1, 2)], group=groups, strides=strides.tolist(), **layout)
    return y, (shape[0], 2 * groups, *result.tolist())


def layout(b, g, x, shape):
    order, axis = b.rng.permutation(len(shape)).tolist(), int(b.rng.integers(len(shape)))
    options = [
        lambda: (g("Transpose", x, perm=order), [shape[i] for i in order]),
        lambda: (g("Transpose", x), shape[::-1]),
        lambda: (g("Reshape", x, [0, -1]), (shape[0], math.prod(shape[1:]))),
        lambda: (b.with_axes("Unsqueeze", x, [axis]), (*shape[:axis], 1, *shape[axis:])),
        lambda: (g("Expand", x, [2, *[1] * len(shape)]), (2, *shape)),
    ]
    if shape[axis] == 1 and len(shape) > 1:
        return b.with_axes("Squeeze", x, [axis]), shape[:axis] + shape[axis + 1 :]
    return b.pick(*options[: 3 if len(shape) > 3 else 5])()


def computed_reshape(b, g, x, shape):
    """What torch writes for x.view(x.size(0), -1)."""
    batch = b.with_axes("Unsqueeze", g("Gather", g("Shape", x), 0, axis=0), [0])
    target = g("Concat", g("Div", g("Mul", batch, [3]), [3]), [-1], axis=0)
    return g("Reshape", x, target), (shape[0], math.prod(shape[1:]))


def selection(b, g, x, shape):
    size = shape[-1]
    if g.opset >= 13 and size > 1 and b.pick(0, 1):
        return g("Split", x, [1, size - 1], axis=-1, results=2)[1], (*shape[:-1], size - 1)
    if g.opset >= 11 and b.pick(0, 1):
        return g("Slice", x, [-1], [-(2**40)], [-1], [-2]), (*shape[:-1], (size + 1) // 2)
    return g("Gather", x, b.rng.integers(size, size=3), axis=len(shape) - 1), (*shape[:-1], 3)


def residual(b, g, x, shape):
    earlier = b.pick(*(value for value, its in b.history if its == shape))
    inner = g("Relu", g("MatMul", x, b.normal(shape[-1], shape[-1])))
    if b.pick(0, 1):
        return g("Concat", inner, earlier, axis=0), (2 * shape[0], *shape[1:])
    return g(b.pick("Add", "Sub", "Sum", "Max", "Min"), inner, earlier), shape


def neutral(b, g, x, shape):
    from onnx import numpy_helper

    two = numpy_helper.from_array(np.float32([2]))
    return b.pick(
        lambda: g("Dropout", x),
        lambda: g("Div", x, g("Cast", g("Size", x), to=1)),
        lambda: g("Cast", g("Cast", x, to=11), to=1),
        lambda: g("Mul", x, g("Constant", value=two)),
        lambda: g("Add", x, g("ConstantOfShape", g("Shape", x), value=two)),
        lambda: g("Add", x, g("CastLike", [3], x)) if g.opset >= 15 else x,
    )(), shape


def smooth(b, g, x, shape):
    return b.pick(
        lambda: g(b.pick("Tanh", "Sigmoid", "Softplus", "Elu", "Selu", "HardSigmoid"), x),
        lambda: g(b.pick("Elu", "Celu" if g.opset >= 12 else "Selu"), x, alpha=0.6),
        lambda: g("HardSigmoid", x, alpha=b.pick(0.7, -0.4), beta=0.1),
    )(), shape


def reduction(b, g, x, shape):
    operator = b.pick("ReduceSum", "ReduceMean", "ReduceMax", "ReduceMin", "ReduceL1")
    axes = b.rng.permutation(len(shape))[: b.pick(1, 2)] - b.pick(0, len(shape)) * (g.opset > 9)
    keep = b.pick(0, 1) if len(axes) < len(shape) else 1
    result = np.zeros(shape).sum(tuple(axes), keepdims=bool(keep)).shape
    if g.opset >= (13 if operator == "ReduceSum" else 18):
        return g(operator, x, axes, keepdims=keep), result
    return g(operator, x, axes=axes.tolist(), keepdims=keep), result


def pool(b, g, x, shape):
    if len(shape) not in (3, 4):
        return None
    space, kind = np.array(shape[2:]), b.pick("MaxPool", "AveragePool")
    if b.pick(0, 0, 1):
        return g(f"Global{kind}", x), (*shape[:2], *[1] * len(space))
    window, strides = b.rng.integers(1, space + 1), b.rng.integers(1, 3, len(space))
    pads, ceil = b.rng.integers(0, window, (2, len(space))), g.opset >= 11 and b.pick(0, 1)
    result = (space + pads.sum(axis=0) - window + ceil * (strides - 1)) // strides + 1
    if ((result - 1) * strides >= space + pads[0]).any():
        return None  # onnx's shape inference counts a window there, and the runtime does not
    options = {"ceil_mode": ceil or None, "pads": pads.ravel().tolist()}
    options["count_include_pad"] = b.pick(0, 1) if kind == "AveragePool" else None
    y = g(kind, x, kernel_shape=window.tolist(), strides=strides.tolist(), **options)
    return y, (*shape[:2], *result.tolist())


def growth(b, g, x, shape):
    if math.prod(shape) > 30:
        return None
    if b.pick(0, 1):
        repeats = b.rng.integers(1, 3, len(shape))
        return g("Tile", x, repeats), (repeats * shape).tolist()
    mode, pads = b.pick("constant", "edge", "reflect"), b.rng.integers(0, 2, (2, len(shape)))
    pads = np.minimum(pads, np.subtract(shape, 1)) if mode == "reflect" else pads
    result = (pads.sum(axis=0) + shape).tolist()
    if g.opset < 11:
        return g("Pad", x, pads=pads.ravel().tolist(), mode=mode, value=0.5), result
    return g("Pad", x, pads.ravel(), *b.pick([], [0.5]), mode=mode), result


def sums(b, g, x, shape):
    if g.opset < 12:
        return g("Mean", x, b.normal(*shape), g("Relu", x)), shape
    if b.pick(0, 1):
        return g("CumSum", x, -1, exclusive=b.pick(0, 1), reverse=b.pick(0, 1)), shape
    weight = b.normal(2, shape[-1])
    if b.pick(0, 1):
        return g("Einsum", weight, x, equation="ji, ...i"), (*shape[:-1], 2)
    return g("Einsum", x, weight, equation="...i,ji->j..."), (2, *shape[:-1])


def indexing(b, g, x, shape):
    if g.opset < 11:
        return g("Where", b.rng.random(shape) < 0.5, x, g("Sqrt", b.rng.random(shape))), shape
    last, part = np.full((*shape[:-1], 1), shape[-1] - 1), (*shape[:-1], 1)
    return (
        b.pick(
            lambda: (g("GatherElements", x, last, axis=-1), part),
            lambda: (g("GatherND", x, [[shape[0] - 1], [0]]), (2, *shape[1:])),
            lambda: (g("ScatterElements", x, last, b.normal(*part), axis=-1), shape),
            lambda: (
                g("ScatterND", b.normal(2, *shape), [[1]], b.with_axes("Unsqueeze", x, [0])),
                (2, *shape),
            ),
        )()
        if len(shape) < 5
        else None
    )


STEPS = [gemm, matmul, arithmetic, activation, activation, clip, batch_normalization, conv, conv]
STEPS += [layout, computed_reshape, selection, residual, neutral]
STEPS += [smooth, smooth, reduction, pool, pool, growth, sums, indexing]


@pytest.mark.parametrize("seeds", np.array_split(SEEDS, 6), ids=lambda seeds: str(seeds[0]))
def test_random_graphs_agree_with_onnxruntime(seeds, tmp_path):
    for seed in seeds:
        builder = Builder(seed)
        path = builder.graph.save(tmp_path / "random.onnx", builder.value)
        network = load_network(path)
        points = builder.normal(6, network.inputs).astype(np.float32)
        expected = runtime(path)(points)
        tolerance = 1e-4 * max(1, np.abs(expected).max())
        np.testing.assert_allclose(network(points), expected, atol=tolerance, err_msg=str(seed))


def test_every_standard_operator_is_in_the_random_graphs_or_a_spelled_out_activation():
    graphs = [Builder(seed).graph for seed in SEEDS] + [spelled(name)[0] for name in SPELLED]
    used = {node.op_type for graph in graphs for node in graph.nodes}
    on_constants_only = {"Hardmax"}  # compared in test_onnx_constants.py
    assert {name for name in OPERATORS if "." not in name} - on_constants_only <= used
