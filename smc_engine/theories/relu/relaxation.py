"""Linear algebra on a node's rows: substitution, backward relaxation (CROWN) and evaluation.

Rounding is carried in each row's slack. `gamma` is four times the relative error of a sum with
as many terms as the network has variables, and multiplies the magnitudes of the terms. Slacks
therefore scale with the rows, and rescaling a layer changes nothing.
"""

import numpy as np

from smc_engine.arrays import Array
from smc_engine.certificates import EPSILON, TINY
from smc_engine.kernels import inner, kernel
from smc_engine.theories.relu.node import Node, Tags

# What became of a parent's neuron, when it is not the column that it has in the child.
ACTIVE = -1
INACTIVE = -2


@inner
def _add_multiple(target: Array, i: int, weight: float, source: Array, k: int, end: int) -> None:
    # Unsigned indices spare the test for negative ones, which would prevent vectorisation.
    for j in range(np.uint64(end)):
        target[i, j] += weight * source[k, j]


@kernel
def substitute(
    parent: Node, i: int, work: Node, fates: Tags, sizes: Array, gamma: float, width: int
) -> None:
    """Write row i of `parent`, in the first `width` variables of the child, to row i of `work`.

    `fates` says what became of the earlier neurons, whose rows `work` already holds. `sizes`
    bounds the magnitudes of the child's variables.
    """
    base = 1 + parent.box.shape[1]
    rows = work.rows
    for j in range(base):
        rows[i, j] = parent.rows[i, j]
    for j in range(base, width):
        rows[i, j] = 0.0
    slack, end = parent.facts[i]["slack"], base
    for k in range(parent.facts[i]["end"] - base):
        weight = parent.rows[i, base + k]
        if weight == 0.0 or fates[k] == INACTIVE:
            continue
        if fates[k] == ACTIVE:
            _add_multiple(rows, i, weight, rows, k, work.facts[k]["end"])
            slack += abs(weight) * work.facts[k]["slack"]
            end = max(end, work.facts[k]["end"])
        else:
            rows[i, fates[k]] += weight
            end = max(end, fates[k] + 1)
    magnitude = 0.0
    for j in range(end):
        magnitude += abs(rows[i, j]) * sizes[j]
    work.facts[i] = parent.facts[i]
    work.facts[i]["end"] = end
    work.facts[i]["slack"] = slack * (1 + gamma) + gamma * magnitude + TINY


@kernel
def relax(node: Node, i: int, sign: float, neurons: Tags, gamma: float, lines: Array) -> None:
    """Write to lines[0, :1 + d] an affine function of x that is below sign times row i.

    Each open neuron, last first, is replaced by a line below or above its ReLU. `neurons` gives
    the row of each. The rest of lines[0] is left holding the weight that each had in its turn.
    """
    base, end = 1 + node.box.shape[1], node.facts[i]["end"]
    for j in range(end):
        lines[0, j] = sign * node.rows[i, j]
    slack, shift = node.facts[i]["slack"], 0.0
    for column in range(end - 1, base - 1, -1):
        weight, k = lines[0, column], neurons[column - base]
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
        _add_multiple(lines, 0, weight, node.rows, k, node.facts[k]["end"])
        slack += abs(weight) * node.facts[k]["slack"]
    lines[0, 0] -= (shift + slack) * (1 + gamma) + TINY


@inner
def row_value(node: Node, i: int, values: Array) -> float:
    """Row i at the variables `values`."""
    total = 0.0
    for j in range(node.facts[i]["end"]):
        total += node.rows[i, j] * values[j]
    return total
