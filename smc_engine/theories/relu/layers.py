"""A network in the flat form that compiled code reads: its evaluation, and its first node.

A `reading` (inputs, 1 + d) maps (1, x) to the network's input. With no rows, the input is x.
"""

from weakref import WeakKeyDictionary

import numpy as np

from smc_engine.arrays import EPSILON, Array
from smc_engine.kernels import entry_point, inner
from smc_engine.network import Network, require_piecewise_linear
from smc_engine.oracles.program import can_bind
from smc_engine.theories.relu.node import NEURON, OUTPUT, Integers, Node, new_node, open_count

# The relative error allowed for in the coefficients of a reading, which were rounded.
_READING_ERROR = 2.0**-46

_FLATTENED: WeakKeyDictionary[Network, tuple[Array, Integers]] = WeakKeyDictionary()


def flattened(network: Network) -> tuple[Array, Integers]:
    """The parameters, as each neuron's bias and then its weights; and the layers' widths."""
    if network not in _FLATTENED:
        require_piecewise_linear(network, "the ReLU theory")
        layers = zip(network.biases, network.weights, strict=True)
        _FLATTENED[network] = (
            np.concatenate([np.column_stack(layer).ravel() for layer in layers]),
            np.array([network.inputs, *map(len, network.biases)], np.int64),
        )
    return _FLATTENED[network]


@entry_point
def evaluate(parameters: Array, widths: Integers, reading: Array, point: Array) -> Array:
    """(1, x, y) at one point, layer by layer, on the weights as they were given."""
    base, total = 1 + len(point), 0
    for width in widths:
        total += width
    values, result = np.empty(total), np.empty(base + widths[-1])
    result[0] = 1.0
    for j in range(len(point)):
        result[1 + j] = point[j]
    for i in range(widths[0]):
        values[i] = _dot(reading[i], 0, result, 0, base) if len(reading) else point[i]
    at = start = 0
    for layer in range(1, len(widths)):
        width = widths[layer - 1]
        for i in range(widths[layer]):
            value = parameters[at] + _dot(parameters, at + 1, values, start, width)
            if layer == len(widths) - 1:
                result[base + i] = value
            values[start + width + i] = 0.0 if value < 0.0 else value
            at += 1 + width
        start += width
    return result


@entry_point
def holds(table: Array, values: Array, leeway: Array) -> bool:
    """Whether table @ values <= 0, if the values may be off by `leeway`, which may be empty."""
    for i in range(len(table)):
        excess = _dot(table[i], 0, values, 0, table.shape[1])
        for j in range(min(len(leeway), table.shape[1])):
            excess -= abs(table[i, j]) * leeway[j]
        if not excess <= 0.0:
            return False
    return True


@entry_point
def snapped(point: Array, box: Array, share: float) -> Array:
    """The point, moved onto each side of the box (d, 2) that is within this share of its width."""
    moved = np.empty(len(point))
    for j in range(len(point)):
        moved[j] = point[j]
        for side in range(2):
            if abs(point[j] - box[j, side]) <= share * (box[j, 1] - box[j, 0]):
                moved[j] = box[j, side]
    return moved


@inner
def _dot(left: Array, i: int, right: Array, k: int, count: int) -> float:
    total = 0.0
    for j in range(count):
        total += left[i + j] * right[k + j]
    return total


@entry_point
def first_node(
    parameters: Array, widths: Integers, reading: Array, box: Array, cuts: Array
) -> Array:
    """The whole network, with every neuron open, on the box (2, d) and the cuts."""
    base, count, binding = cuts.shape[1], 0, 0
    for layer in range(1, len(widths)):
        count += widths[layer]
    neurons, sizes = count - widths[-1], np.empty(base)
    sizes[0] = 1.0
    for j in range(base - 1):
        sizes[1 + j] = max(abs(box[0, j]), abs(box[1, j]))
    for i in range(len(cuts)):
        binding += can_bind(cuts[i], box)
    node = new_node(2 * EPSILON * (base + count + 8), sizes, binding, count, base + neurons)
    for j in range(base - 1):
        node.box[0, j], node.box[1, j] = box[0, j], box[1, j]
    for i in range(len(cuts)):
        if can_bind(cuts[i], box):
            binding -= 1
            for j in range(base):
                node.cuts[binding, j] = cuts[i, j]
    _write_layers(node, parameters, widths, reading)
    return node.packed


@inner
def _write_layers(node: Node, parameters: Array, widths: Integers, reading: Array) -> None:
    base, neurons = len(node.sizes), open_count(node)
    at, row, start = 0, 0, 1
    for layer in range(1, len(widths)):
        width = widths[layer - 1]
        for _ in range(widths[layer]):
            facts = node.facts[row]
            facts["slack"], facts["low"], facts["high"], facts["size"] = 0, -np.inf, np.inf, np.inf
            facts["end"] = base if layer == 1 else start + width
            facts["role"], facts["tag"] = NEURON if row < neurons else OUTPUT, row
            facts["blame_low"] = facts["blame_high"] = 0
            facts["blame_under"] = facts["blame_over"] = 0
            for j in range(facts["end"]):
                node.rows[row, j] = 0.0
            node.rows[row, 0] = parameters[at]
            for j in range(width):
                if layer == 1 and len(reading):
                    _fold(node, row, parameters[at + 1 + j], reading, j)
                else:
                    node.rows[row, start + j] = parameters[at + 1 + j]
            at, row = at + 1 + width, row + 1
        start = base if layer == 1 else start + width


@inner
def _fold(node: Node, row: int, weight: float, reading: Array, k: int) -> None:
    """Add weight times reading k to a row, and the error of both to its slack."""
    for j in range(len(node.sizes)):
        term = weight * reading[k, j]
        node.rows[row, j] += term
        error = _READING_ERROR * abs(term) + EPSILON * abs(node.rows[row, j])
        node.facts[row]["slack"] += error * node.sizes[j]
