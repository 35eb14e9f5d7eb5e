"""Where to divide a branch that a check left undecided. Nothing here affects soundness."""

import numpy as np

from smc_engine.arrays import Array
from smc_engine.kernels import entry_point
from smc_engine.theories.relu.node import NEURON, Node, open_count
from smc_engine.theories.relu.relaxation import relax, row_value


@entry_point
def choose_split(node: Node, point: Array, most_open: int, P: Array) -> tuple[int, int, bool]:
    """Return (neuron, -1, whether it is active at the point) or (-1, axis, ...) for an input."""
    dimension, count = node.box.shape[1], open_count(node)
    base = 1 + dimension
    lines, neurons, errors = np.empty((1, base + count)), np.arange(count), np.zeros(count)
    slopes = np.zeros(dimension)
    for i in range(count, len(node.rows)):
        if node.facts[i]["tag"] != 0:
            relax(node, i, 1.0, neurons, 0.0, lines)
            for k in range(node.facts[i]["end"] - base):
                errors[k] += abs(lines[0, base + k])
            for j in range(dimension):
                slopes[j] += abs(lines[0, 1 + j]) * (node.box[1, j] - node.box[0, j])
    for k in range(count):
        low, high = node.facts[k]["low"], node.facts[k]["high"]
        errors[k] = (errors[k] + 1e-100) * (-low * high / (high - low))
    if count > most_open:
        # spread[k, j]: how much of neuron k's range is owed to input j
        spread = np.zeros((count, dimension))
        scores = slopes * P[0]
        for k in range(count):
            total = 1e-300
            for j in range(dimension):
                spread[k, j] = abs(node.rows[k, 1 + j]) * (node.box[1, j] - node.box[0, j])
            for c in range(node.facts[k]["end"] - base):
                w = abs(node.rows[k, base + c]) * node.facts[c]["high"]
                for j in range(dimension):
                    spread[k, j] += w * spread[c, j]
            for j in range(dimension):
                total += spread[k, j]
            for j in range(dimension):
                spread[k, j] /= total
                scores[j] += errors[k] * spread[k, j]
        axis = np.argmax(scores)
        return -1, axis, point[axis] <= (node.box[0, axis] + node.box[1, axis]) / 2
    best, score = 0, -1.0
    for k in range(count):
        s = errors[k] * (1.0 if node.facts[k]["end"] == base else P[1])
        if s > score:
            best, score = k, s
    values = lines[0]
    values[0] = 1.0
    for j in range(dimension):
        values[1 + j] = point[j]
    for k in range(best + 1):
        values[base + k] = max(row_value(node, k, values), 0.0)
    return node.facts[best]["tag"], -1, values[base + best] > 0.0
