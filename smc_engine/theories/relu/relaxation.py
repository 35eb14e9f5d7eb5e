"""Linear algebra on a node's rows: substitution, backward relaxation (CROWN) and evaluation.

Rounding is carried in each row's slack, as gamma times the magnitudes of the row's terms.
Slacks therefore scale with the rows, and rescaling a layer changes nothing.
"""

import numpy as np

from smc_engine.arrays import EPSILON, Array
from smc_engine.certificates import TINY
from smc_engine.kernels import inner, kernel
from smc_engine.theories.relu.node import NEURON, Integers, Node

# What became of a parent's neuron, when it is not the column that it has in the child.
ACTIVE = -1
INACTIVE = -2


@inner
def _add_multiple(target: Array, weight: float, source: Array, end: int) -> None:
    # Unsigned indices spare the test for negative ones, which would prevent vectorisation.
    for j in range(np.uint64(end)):
        target[j] += weight * source[j]


@kernel
def substitute(parent: Node, i: int, work: Node, fates: Integers, sizes: Array) -> None:
    """Write row i of `parent`, in the child's variables, to row i of `work`.

    `fates` says what became of the earlier neurons, whose rows `work` already holds. `sizes`
    bounds the magnitudes of the child's variables.
    """
    base, old, row = len(parent.sizes), parent.rows[i], work.rows[i]
    for j in range(base):
        row[j] = old[j]
    for j in range(base, parent.facts[i]["end"]):
        row[j] = 0.0
    slack, end = parent.facts[i]["slack"], base
    for k in range(parent.facts[i]["end"] - base):
        weight = old[base + k]
        if weight == 0.0 or fates[k] == INACTIVE:
            continue
        if fates[k] == ACTIVE:
            _add_multiple(row, weight, work.rows[k], work.facts[k]["end"])
            slack += abs(weight) * work.facts[k]["slack"]
            end = max(end, work.facts[k]["end"])
        else:
            row[fates[k]] += weight
            end = max(end, fates[k] + 1)
    magnitude = 0.0
    for j in range(end):
        magnitude += abs(row[j]) * sizes[j]
    work.facts[i] = parent.facts[i]
    work.facts[i]["end"] = end
    work.facts[i]["slack"] = slack * (1 + parent.gamma) + parent.gamma * magnitude + TINY


@kernel
def relax(node: Node, i: int, sign: float, neurons: Integers, line: Array) -> None:
    """Write to line[:1 + d] an affine function of x that is below sign times row i.

    Each open neuron, last first, is replaced by a line below or above its ReLU. `neurons` gives
    the row of each. The rest of `line` is left holding the weight that each had in its turn.
    """
    base, end = len(node.sizes), node.facts[i]["end"]
    for j in range(end):
        line[j] = sign * node.rows[i, j]
    slack, shift = node.facts[i]["slack"], 0.0
    for column in range(end - 1, base - 1, -1):
        weight, k = line[column], neurons[column - base]
        low, high = node.facts[k]["low"], node.facts[k]["high"]
        if high <= 0.0 or weight == 0.0:
            continue
        if low < 0.0:
            if weight < 0.0:
                # The chord through (low, 0), its slope rounded up to pass above (high, high).
                weight *= high / (high - low) * (1 + 4 * EPSILON)
                shift += weight * low
            elif high < -low:
                continue
        _add_multiple(line, weight, node.rows[k], node.facts[k]["end"])
        slack += abs(weight) * node.facts[k]["slack"]
    line[0] -= (shift + slack) * (1 + node.gamma) + TINY


@kernel
def violation(node: Node, point: Array, values: Array) -> float:
    """The most by which the open network misses a constraint at a point; fills in its variables.

    A phase counts only when it is missed, so a negative result is the depth in the other rows.
    """
    base, worst = len(node.sizes), -np.inf
    values[0] = 1.0
    for j in range(len(point)):
        values[1 + j] = point[j]
    for i in range(len(node.rows)):
        value = 0.0
        for j in range(node.facts[i]["end"]):
            value += node.rows[i, j] * values[j]
        if node.facts[i]["role"] == NEURON:
            values[base + i] = max(value, 0.0)
        elif node.facts[i]["tag"] != 0 or value > 0.0:
            worst = max(worst, value)
    return worst
