"""Where to divide a branch that a check left undecided. Nothing here affects soundness."""

import numpy as np

from smc_engine.arrays import Array
from smc_engine.kernels import allocating, kernel
from smc_engine.theories.relu.node import Integers, Node
from smc_engine.theories.relu.relaxation import relax, violation

# Up to this many inputs, it pays to halve them and to shrink their box to the polytope.
FEW_INPUTS = 12
# With more neurons open than this, one phase decides too little: halve an input instead.
_MANY_NEURONS = 20


@allocating
def choose_split(node: Node, point: Array, neurons: Integers) -> tuple[int, float, bool]:
    """The index and value of a split, and whether `point` is above it. -1 if no neuron is open."""
    count, dimension = len(neurons), len(point)
    if count == 0:
        return -1, 0.0, False
    line, errors = np.empty(node.rows.shape[1]), np.empty(count)
    _relaxation_errors(node, neurons, line, errors)
    if count > _MANY_NEURONS and dimension <= FEW_INPUTS:
        axis = _input_to_blame(node, errors, np.empty((count + 1, dimension)))
        middle = (node.box[0, axis] + node.box[1, axis]) / 2
        if node.box[0, axis] < middle < node.box[1, axis]:
            return axis, middle, point[axis] > middle
    best = 0
    for k in range(count):
        # Only neurons that depend on no open one: their phases cut the polytope exactly.
        if node.facts[k]["end"] == 1 + dimension and errors[k] > errors[best]:
            best = k
    violation(node, point, line)
    return dimension + node.facts[best]["tag"], 0.0, line[1 + dimension + best] > 0.0


@kernel
def _relaxation_errors(node: Node, neurons: Integers, line: Array, errors: Array) -> None:
    """How much each open neuron's relaxation can cost the constraints."""
    base = len(node.sizes)
    for k in range(len(errors)):
        errors[k] = 1e-100
    for i in range(len(errors), len(node.rows)):
        if node.facts[i]["tag"] != 0:
            relax(node, i, 1.0, neurons, line)
            for k in range(node.facts[i]["end"] - base):
                errors[k] += abs(line[base + k])
    for k in range(len(errors)):
        low, high = node.facts[k]["low"], node.facts[k]["high"]
        errors[k] *= -low * (high / (high - low))


@kernel
def _input_to_blame(node: Node, errors: Array, shares: Array) -> int:
    """The input that causes the most relaxation error.

    shares[k, j] becomes the part of neuron k's range that is owed to input j, directly or
    through earlier neurons. The last row sums the errors by input.
    """
    base, dimension, blame = len(node.sizes), node.box.shape[1], shares[len(errors)]
    for j in range(dimension):
        blame[j] = 0.0
    for k in range(len(errors)):
        for j in range(dimension):
            shares[k, j] = abs(node.rows[k, 1 + j]) * (node.box[1, j] - node.box[0, j])
        for earlier in range(node.facts[k]["end"] - base):
            reach = abs(node.rows[k, base + earlier]) * node.facts[earlier]["high"]
            for j in range(dimension):
                shares[k, j] += reach * shares[earlier, j]
        total = 1e-300
        for j in range(dimension):
            total += shares[k, j]
        for j in range(dimension):
            shares[k, j] /= total
            blame[j] += errors[k] * shares[k, j]
    axis = 0
    for j in range(dimension):
        if blame[j] > blame[axis]:
            axis = j
    return axis
