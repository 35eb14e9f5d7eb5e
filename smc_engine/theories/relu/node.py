"""What is left of a network on one branch of the search.

A neuron whose phase is known is substituted away for good, so a branch's cost falls with the
number of neurons still open. The variables are v = (1, x, h): the d inputs, and the outputs of
the open neurons. Every row is an affine function of v. The first rows are the open neurons'
pre-activations, each a function of earlier ones only. The rest are outputs or constraints.

Each fact carries its *blame*: a set of bits for the guards and splits that it was derived from.
It holds at every input of the region that meets those, on this branch or off it.

Python holds a node as one flat array, which crosses into compiled code at almost no cost.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray

from smc_engine.arrays import Array
from smc_engine.kernels import allocating, entry_point, inner, kernel

Integers = NDArray[np.int64]
Literal = TypeVar("Literal")

# The role of a row. A constraint says that its row is <= 0.
NEURON = 0
OUTPUT = 1
PENDING = 2  # a constraint that may yield a new cut
CUT = 3  # a constraint that has yielded its cut

# The literal at position p of a branch has bit p % BLAME_BITS. All that share a bit are blamed.
BLAME_BITS = 63

FACTS = np.dtype(
    [
        # Bounds the row's distance from the true value, plus the rounding error that the row
        # brings into any one linear combination, for each unit of its coefficient.
        ("slack", np.float64),
        ("low", np.float64),  # a neuron's true pre-activation lies in [low, high]
        ("high", np.float64),
        ("size", np.float64),  # a neuron's output never exceeds this, on any branch
        ("end", np.int64),  # the row counts as zero from this column on, whatever is stored
        ("role", np.int64),
        ("tag", np.int64),  # a neuron's index in the network; 1 for a constraint, 0 for a phase
        ("blame_low", np.int64),
        ("blame_high", np.int64),
        ("blame_under", np.int64),  # for row - slack <= the true value, and a constraint's own
        ("blame_over", np.int64),  # for row + slack >= the true value
    ]
)
_FACT_COUNT = FACTS.itemsize // 8
_HEADER = 5


class Node(NamedTuple):
    """The open part of the network, and a polytope around every input that meets the branch."""

    packed: Array  # holds all the rest
    gamma: float  # four times the relative error of the longest sum
    sizes: Array  # (1 + d,): bounds on |(1, x)|, on any branch
    box: Array  # (2, d)
    cuts: Array  # (m, 1 + d)
    blames: Integers  # (2 d + m,): of the box's low sides, its high sides and the cuts
    facts: NDArray[Any]  # (R,)
    rows: Array  # (R, 1 + d + open neurons)


@allocating
def unpack(packed: Array) -> Node:
    """Views of a flat array's parts."""
    base, cuts, rows, width = int(packed[1]), int(packed[2]), int(packed[3]), int(packed[4])
    box_at = _HEADER + base
    cuts_at = box_at + 2 * (base - 1)
    blames_at = cuts_at + cuts * base
    facts_at = blames_at + 2 * (base - 1) + cuts
    rows_at = facts_at + rows * _FACT_COUNT
    return Node(
        packed,
        packed[0],
        packed[_HEADER:box_at],
        packed[box_at:cuts_at].reshape((2, base - 1)),
        packed[cuts_at:blames_at].reshape((cuts, base)),
        packed[blames_at:facts_at].view(np.int64),
        packed[facts_at:rows_at].view(FACTS),
        packed[rows_at:].reshape((rows, width)),
    )


@allocating
def new_node(gamma: float, sizes: Array, cuts: int, rows: int, width: int) -> Node:
    """A node whose polytope and rows are still to be filled in."""
    base = len(sizes)
    packed = np.empty(_HEADER + 5 * base - 4 + cuts * (base + 1) + rows * (_FACT_COUNT + width))
    packed[0], packed[1], packed[2], packed[3], packed[4] = gamma, base, cuts, rows, width
    for j in range(base):
        packed[_HEADER + j] = sizes[j]
    node = unpack(packed)
    for i in range(len(node.blames)):
        node.blames[i] = 0
    return node


@allocating
def with_room(node: Node, rows: int) -> Node:
    """A node with the same polytope and variables, and room for so many rows."""
    other = new_node(node.gamma, node.sizes, len(node.cuts), rows, node.rows.shape[1])
    for j in range(_HEADER, _HEADER + node.sizes.size + node.box.size + node.cuts.size):
        other.packed[j] = node.packed[j]
    for i in range(len(node.blames)):
        other.blames[i] = node.blames[i]
    return other


@inner
def open_count(node: Node) -> int:
    """How many neurons are open."""
    return node.rows.shape[1] - len(node.sizes)


@inner
def bit(position: int) -> int:
    """The blame of the literal at this position of a branch."""
    return 1 << position % BLAME_BITS


def blamed(literals: Sequence[Literal], blame: int) -> list[Literal]:
    """Those of a branch's literals that have a share in the blame."""
    return [literal for position, literal in enumerate(literals) if blame & bit(position)]


@kernel
def copy_row(source: Node, i: int, target: Node, k: int, sign: float) -> None:
    """Make row k of `target` sign times row i of `source`, with the same facts."""
    target.facts[k] = source.facts[i]
    for j in range(source.facts[i]["end"]):
        target.rows[k, j] = sign * source.rows[i, j]


@allocating
def with_splits(node: Node, splits: Array, position: int) -> Node:
    """The node under splits (k, 3), the first at this position. Its box may come out empty.

    A split (index, value, sign) says that sign * (quantity - value) >= 0. The quantity is an
    input, or from index d on a neuron's pre-activation, whose value is 0. A split of a neuron
    that is no longer open is left out, which can only enlarge the branch.
    """
    dimension, count = node.box.shape[1], len(node.rows)
    chosen = np.empty(open_count(node), np.int64)
    for k in range(len(chosen)):
        chosen[k] = -1
        for s in range(len(splits)):
            if splits[s, 0] == dimension + node.facts[k]["tag"]:
                chosen[k] = s
        count += chosen[k] >= 0
    child = with_room(node, count)
    for k in range(len(node.rows)):
        copy_row(node, k, child, k, 1.0)
    for k in range(len(chosen)):
        if chosen[k] >= 0:
            count -= 1
            sign, blame = splits[chosen[k], 2], bit(position + chosen[k])
            copy_row(node, k, child, count, -sign)
            neuron, phase = child.facts[k], child.facts[count]
            phase["role"], phase["tag"] = PENDING, 0
            if sign > 0:
                neuron["low"], neuron["blame_low"] = 0.0, blame
                phase["blame_under"] = blame | neuron["blame_over"]
            else:
                neuron["high"], neuron["blame_high"] = 0.0, blame
                phase["blame_under"] = blame | neuron["blame_under"]
    for s in range(len(splits)):
        axis, value, sign = int(splits[s, 0]), splits[s, 1], splits[s, 2]
        side = int(sign < 0)
        if axis < dimension and sign * value > sign * child.box[side, axis]:
            child.box[side, axis], child.blames[side * dimension + axis] = value, bit(position + s)
    return child


@entry_point
def with_constraints(packed_root: Array, table: Array, blames: Integers) -> Array:
    """Replace the root's outputs y by the constraints table @ (1, x, y) <= 0."""
    root = unpack(packed_root)
    neurons, base = open_count(root), len(root.sizes)
    node = with_room(root, neurons + len(table))
    for k in range(neurons):
        copy_row(root, k, node, k, 1.0)
    for i in range(len(table)):
        k, slack, end = neurons + i, 0.0, base
        for j in range(node.rows.shape[1]):
            node.rows[k, j] = table[i, j] if j < base else 0.0
        for j in range(base):
            slack += root.gamma * abs(table[i, j]) * root.sizes[j]
        for output in range(neurons, len(root.rows)):
            weight, facts = table[i, base + output - neurons], root.facts[output]
            if weight != 0.0:
                for j in range(facts["end"]):
                    node.rows[k, j] += weight * root.rows[output, j]
                slack += abs(weight) * facts["slack"]
                end = max(end, facts["end"])
        facts = node.facts[k]
        facts["slack"] = 3 * slack  # for this sum, for the next one, and for its own rounding
        facts["end"], facts["role"], facts["tag"] = end, PENDING, 1
        facts["blame_under"], facts["blame_over"] = blames[i], 0
    return node.packed


@entry_point
def magnitudes(packed_root: Array) -> Array:
    """Bounds on |(1, x, y)|, and on the terms that sum to them."""
    root = unpack(packed_root)
    base, neurons = len(root.sizes), open_count(root)
    sizes = np.empty(base + len(root.rows) - neurons)
    for j in range(base):
        sizes[j] = root.sizes[j]
    for i in range(neurons, len(root.rows)):
        # A row's slack holds gamma times the magnitude of its terms.
        sizes[base + i - neurons] = root.facts[i]["slack"] * (2 / root.gamma)
    return sizes
