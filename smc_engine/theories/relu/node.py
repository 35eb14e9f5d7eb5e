"""What is left of a network on one branch of the search.

A neuron whose phase is known is substituted away for good, so a branch's cost falls with the
number of neurons still open. The variables are v = (1, x, h): the d inputs, and the outputs of
the open neurons. Every row is an affine function of v. The first rows are the open neurons'
pre-activations, each a function of earlier ones only. The rest are outputs or constraints.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from smc_engine.arrays import Array
from smc_engine.kernels import entry_point, inner

# The role of a row. A constraint says that its row is <= 0.
NEURON = 0
OUTPUT = 1
PENDING = 2  # a constraint that may yield a new cut
CUT = 3  # a constraint that has yielded its cut

FACTS = np.dtype(
    [
        # Bounds the row's distance from the true value, plus the rounding error that the row
        # brings into any one linear combination, for each unit of its coefficient.
        ("slack", np.float64),
        ("low", np.float64),  # a neuron's true pre-activation lies in [low, high]
        ("high", np.float64),
        ("size", np.float64),  # a neuron's output never exceeds this, on any branch
        ("end", np.int64),  # the row is zero from this column on
        ("role", np.int64),
        ("tag", np.int64),  # a neuron's index in the network; a constraint's bit, 0 for a phase
    ]
)
Facts = NDArray[Any]
Tags = NDArray[np.int64]


class Node(NamedTuple):
    """The open part of the network, and a polytope around every input that meets the branch."""

    rows: Array  # (R, 1 + d + open neurons)
    facts: Facts  # (R,)
    box: Array  # (2, d)
    cuts: Array  # (m, 1 + d)
    cut_tags: Tags  # (m,): the tag of the constraint behind each cut


@inner
def open_count(node: Node) -> int:
    """How many neurons are open."""
    return node.rows.shape[1] - 1 - node.box.shape[1]


@inner
def copy_row(source: Node, i: int, target: Node, k: int, sign: float) -> None:
    """Make row k of `target` sign times row i of `source`, with the same facts."""
    target.facts[k] = source.facts[i]
    end = source.facts[i]["end"]
    for j in range(target.rows.shape[1]):
        target.rows[k, j] = sign * source.rows[i, j] if j < end else 0.0


@entry_point
def with_rows(node: Node, count: int, width: int) -> Node:
    """A node with the same polytope and room for other rows."""
    return Node(
        np.empty((count, width)), np.empty(count, FACTS), node.box, node.cuts, node.cut_tags
    )


@entry_point
def with_phases(node: Node, phases: NDArray[np.int8]) -> Node:
    """Fix the phases of open neurons: +1 active, -1 inactive, 0 as it is, by network index."""
    count, fixed = len(node.rows), 0
    for k in range(open_count(node)):
        fixed += phases[node.facts[k]["tag"]] != 0
    child = with_rows(node, count + fixed, node.rows.shape[1])
    for k in range(count):
        copy_row(node, k, child, k, 1.0)
    for k in range(open_count(node)):
        phase = phases[node.facts[k]["tag"]]
        if phase != 0:
            copy_row(node, k, child, count, -1.0 * phase)
            child.facts[count]["role"], child.facts[count]["tag"] = PENDING, 0
            count += 1
            if phase > 0:
                child.facts[k]["low"] = 0.0
            else:
                child.facts[k]["high"] = 0.0
    return child


@entry_point
def with_constraints(root: Node, table: Array, tags: Tags, sizes: Array, gamma: float) -> Node:
    """Replace the root's outputs y by the constraints table @ (1, x, y) <= 0.

    `table` has shape (k, 1 + d + outputs), and `sizes` (1 + d,) bounds |(1, x)|.
    """
    neurons, base, width = open_count(root), len(sizes), root.rows.shape[1]
    node = with_rows(root, neurons + len(table), width)
    for k in range(neurons):
        copy_row(root, k, node, k, 1.0)
    for i in range(len(table)):
        k, slack = neurons + i, 0.0
        for j in range(width):
            node.rows[k, j] = table[i, j] if j < base else 0.0
        for j in range(base):
            slack += gamma * abs(table[i, j]) * sizes[j]
        end = base
        for output in range(neurons, len(root.rows)):
            weight = table[i, base + output - neurons]
            if weight != 0.0:
                for j in range(width):
                    node.rows[k, j] += weight * root.rows[output, j]
                slack += 2 * abs(weight) * root.facts[output]["slack"]
                end = max(end, root.facts[output]["end"])
        facts = node.facts[k]
        facts["slack"], facts["end"], facts["role"], facts["tag"] = 2 * slack, end, PENDING, tags[i]
    return node
