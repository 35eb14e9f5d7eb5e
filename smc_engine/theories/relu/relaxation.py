"""Linear algebra on a node's rows: substitution, backward relaxation (CROWN) and evaluation.

Rounding is carried in each row's slack, as gamma times the magnitudes of the row's terms.
Slacks therefore scale with the rows, and rescaling a layer changes nothing.

A neuron's output is at least 0, and at least its pre-activation, whatever its phase. So only a
bound from above takes on the blame for the phase, or for the range that a chord spans.
"""

import numpy as np

from smc_engine.arrays import EPSILON, Array
from smc_engine.certificates import TINY
from smc_engine.kernels import inlined, kernel
from smc_engine.theories.relu.node import NEURON, Integers, Node

# What became of a parent's neuron, when it is not the column that it has in the child.
ACTIVE = -1
INACTIVE = -2
# A range that is even about 0 but for rounding gets the flat line, whichever way it was rounded.
_TIE = 1 + 1e-6


@inlined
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
    under, over = parent.facts[i]["blame_under"], parent.facts[i]["blame_over"]
    for k in range(parent.facts[i]["end"] - base):
        weight, neuron = old[base + k], work.facts[k]
        if weight == 0.0:
            continue
        if fates[k] >= 0:
            row[fates[k]] += weight
            end = max(end, fates[k] + 1)
            continue
        below, above = 0, neuron["blame_high"]
        if fates[k] == ACTIVE:
            _add_multiple(row, weight, work.rows[k], neuron["end"])
            slack += abs(weight) * neuron["slack"]
            end = max(end, neuron["end"])
            below, above = neuron["blame_under"], neuron["blame_over"] | neuron["blame_low"]
        under |= below if weight > 0.0 else above
        over |= above if weight > 0.0 else below
    magnitude = 0.0
    for j in range(end):
        magnitude += abs(row[j]) * sizes[j]
    work.facts[i] = parent.facts[i]
    work.facts[i]["end"] = end
    work.facts[i]["blame_under"], work.facts[i]["blame_over"] = under, over
    work.facts[i]["slack"] = slack * (1 + parent.gamma) + parent.gamma * magnitude + TINY


@kernel
def relax(node: Node, i: int, sign: float, neurons: Integers, line: Array) -> int:
    """Write to line[:1 + d] an affine function of x below sign times row i, and give its blame.

    Each open neuron, last first, is replaced by a line below or above its ReLU. `neurons` gives
    the row of each. The rest of `line` is left holding the weight that each had in its turn.
    """
    base, end = len(node.sizes), node.facts[i]["end"]
    for j in range(end):
        line[j] = sign * node.rows[i, j]
    slack, shift = node.facts[i]["slack"], 0.0
    blame: int = node.facts[i]["blame_under"] if sign > 0 else node.facts[i]["blame_over"]
    for column in range(end - 1, base - 1, -1):
        weight, k = line[column], neurons[column - base]
        neuron = node.facts[k]
        low, high = neuron["low"], neuron["high"]
        if weight == 0.0:
            continue
        if high <= 0.0:
            blame |= neuron["blame_high"] if weight < 0.0 else 0
            continue
        if weight < 0.0:
            blame |= neuron["blame_over"] | neuron["blame_low"]
            if low < 0.0:
                # The chord through (low, 0), its slope rounded up to pass above (high, high).
                weight *= high / (high - low) * (1 + 4 * EPSILON)
                shift += weight * low
                blame |= neuron["blame_high"]
        elif high < -low * _TIE:
            continue
        else:
            blame |= neuron["blame_under"]
        _add_multiple(line, weight, node.rows[k], neuron["end"])
        slack += abs(weight) * neuron["slack"]
    line[0] -= (shift + slack) * (1 + node.gamma) + TINY
    return blame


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
