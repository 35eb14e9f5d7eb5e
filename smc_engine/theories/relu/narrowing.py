"""One check of the ReLU theory: from a node and its new splits to the node below it."""

import numpy as np

from smc_engine.arrays import Array
from smc_engine.certificates import LARGEST
from smc_engine.kernels import allocating, entry_point, inner, kernel, pasted
from smc_engine.oracles.program import Oracle, can_bind
from smc_engine.theories.relu.branching import FEW_INPUTS, choose_split
from smc_engine.theories.relu.node import (
    CUT,
    PENDING,
    Integers,
    Node,
    copy_row,
    new_node,
    open_count,
    unpack,
    with_room,
    with_splits,
)
from smc_engine.theories.relu.polytope import (
    Polytope,
    add_cuts,
    lower_bound,
    polytope_of,
    shrink_box,
    visit_cuts,
)
from smc_engine.theories.relu.relaxation import ACTIVE, INACTIVE, relax, substitute, violation

# A point found on the boundary is moved this share of the way to the centre.
INWARD = 1e-6
_NOISE = 8.0  # in slacks

Split = tuple[int, float, bool]


@allocating
def narrow(
    oracle: Oracle | None, packed: Array, splits: Array, position: int
) -> tuple[Array, int, Array, float, Split]:
    """Cut the polytope, bound the open neurons over it, cut it again, and look for a point.

    Returns the child, of length 0 when the branch is refuted; the blame for that; (N, d) the best
    point found, a central one, and some vertices; the violation at the best; and the split to try
    next, with an index of -1 if no neuron is open.
    """
    parent = with_splits(unpack(packed), splits, position)
    polytope, work = polytope_of(parent), with_room(parent, len(parent.rows))
    count, dimension = open_count(parent), parent.box.shape[1]
    neurons, fates = _in_order(count), np.empty(count, np.int64)
    sizes = np.empty(parent.rows.shape[1])
    for j in range(1 + dimension):
        sizes[j] = parent.sizes[j]
    possible = True
    for j in range(dimension):
        if not parent.box[0, j] <= parent.box[1, j]:
            possible, polytope.blames[-1] = False, parent.blames[j] | parent.blames[dimension + j]
    if possible:
        add_cuts(polytope, parent, count, neurons)
        count = _bound_neurons(oracle, polytope, parent, work, fates, neurons, sizes)
        possible = count >= 0
    old_cuts = polytope.program.length[0]
    if possible:
        add_cuts(polytope, work, len(fates), neurons)
        possible = visit_cuts(oracle, polytope, old_cuts, polytope.program.length[0])
    if possible and dimension <= FEW_INPUTS:
        possible = shrink_box(oracle, polytope)
    if possible:
        child = _compact(work, polytope, neurons, count)
        points, least = _candidates(child, polytope)
        if least <= 0.0 or count == 0 or dimension > FEW_INPUTS:
            # With a vertex away from every cut, their mean lies inside the polytope.
            possible = visit_cuts(oracle, polytope, 0, old_cuts)
            points, least = _candidates(child, polytope)
        if possible:
            split = choose_split(child, points[0], _in_order(count))
            return child.packed, 0, points, least, split
    return np.empty(0), int(polytope.blames[-1]), polytope.vertices, np.inf, (-1, 0.0, False)


@entry_point
def row_bounds(oracle: Oracle | None, packed: Array) -> Array:
    """Proven lower bounds of the node's constraint rows on its polytope."""
    node = unpack(packed)
    polytope, neurons = polytope_of(node), _in_order(open_count(node))
    bounds = np.empty(len(node.rows) - len(neurons))
    for i in range(len(bounds)):
        relax(node, len(neurons) + i, 1.0, neurons, polytope.line)
        bounds[i] = lower_bound(oracle, polytope, 0, np.inf)
    return bounds


@allocating
def _in_order(count: int) -> Integers:
    indices = np.empty(count, np.int64)
    for k in range(count):
        indices[k] = k
    return indices


@inner
def _bound_neurons(
    oracle: Oracle | None,
    polytope: Polytope,
    parent: Node,
    work: Node,
    fates: Integers,
    neurons: Integers,
    sizes: Array,
) -> int:
    """Rewrite the parent's rows into `work`, bounding each neuron and removing stable ones.

    Fills in each neuron's fate, and the row and size of each that stays open. Returns how many
    do, or -1 when the polytope is empty.
    """
    base, count = len(parent.sizes), 0
    for i in range(len(fates)):
        fates[i] = INACTIVE
        if parent.facts[i]["high"] <= 0.0:
            work.facts[i]["blame_high"] = parent.facts[i]["blame_high"]
            continue
        substitute(parent, i, work, fates, sizes)
        if not _tighten(oracle, polytope, work, i, neurons):
            return -1
        _absorb_noise(work, i)
        facts = work.facts[i]
        if facts["low"] < 0.0 < facts["high"]:
            if facts["size"] == np.inf:
                facts["size"] = facts["high"]
            fates[i], neurons[count], sizes[base + count] = base + count, i, facts["size"]
            count += 1
        elif facts["high"] > 0.0:
            fates[i] = ACTIVE
    for i in range(len(fates), len(parent.rows)):
        substitute(parent, i, work, fates, sizes)
        if parent.facts[i]["role"] == CUT and parent.facts[i]["end"] > base:
            work.facts[i]["role"] = PENDING
    return count


@pasted
def _tighten(
    oracle: Oracle | None, polytope: Polytope, work: Node, i: int, neurons: Integers
) -> bool:
    """Tighten the bounds of neuron i. False when the polytope is empty."""
    facts = work.facts[i]
    # The likelier phase first: once it is proven, the other bound is of no use.
    sign = 1.0 if facts["high"] > -facts["low"] else -1.0
    for _ in range(2):
        if facts["low"] < 0.0 < facts["high"]:
            blame = relax(work, i, sign, neurons, polytope.line)
            bound = lower_bound(oracle, polytope, blame, 0.0)
            if bound == np.inf:
                return False
            if bound < -LARGEST:
                bound = -np.inf  # no rounding margin holds out there
            if sign > 0 and bound > facts["low"]:
                facts["low"], facts["blame_low"] = bound, polytope.blames[-1]
            elif sign < 0 and -bound < facts["high"]:
                facts["high"], facts["blame_high"] = -bound, polytope.blames[-1]
        sign = -sign
    return True


@kernel
def _absorb_noise(work: Node, i: int) -> None:
    """Close neuron i if only rounding keeps it open, and charge its slack for the difference.

    Otherwise every pruned neuron, and every twin of a decided one, would double the search.
    """
    facts = work.facts[i]
    low, high = facts["low"], facts["high"]
    if low < 0.0 < high and min(-low, high) <= _NOISE * facts["slack"] < np.inf:
        facts["low"] = 0.0  # from here on the row stands for the neuron's output
        if high < -low:
            for j in range(len(work.sizes)):
                work.rows[i, j] = 0.0
            facts["end"], facts["slack"] = len(work.sizes), high
            facts["blame_under"], facts["blame_over"] = 0, facts["blame_high"]
            facts["blame_low"] = 0
        else:
            facts["slack"] -= low


@allocating
def _compact(work: Node, polytope: Polytope, neurons: Integers, count: int) -> Node:
    """The child: the first `count` of `neurons`, and the other rows and cuts that still matter."""
    program, base = polytope.program, len(work.sizes)
    kept = np.empty(len(work.rows) + program.length[0], np.int64)
    for k in range(count):
        kept[k] = neurons[k]
    rows, cuts = count, 0
    for i in range(len(neurons), len(work.rows)):
        facts = work.facts[i]
        if facts["role"] != CUT or facts["tag"] != 0 or facts["end"] > base:
            kept[rows], rows = i, rows + 1  # all but the phases whose cut is exact
    for i in range(program.length[0]):
        if can_bind(program.cuts[i], program.box):
            kept[rows + cuts], cuts = i, cuts + 1
    child = new_node(work.gamma, work.sizes, cuts, rows, base + count)
    for j in range(base - 1):
        child.box[0, j], child.box[1, j] = program.box[0, j], program.box[1, j]
    for j in range(program.box.size):
        child.blames[j] = polytope.blames[j]
    for k in range(rows):
        copy_row(work, kept[k], child, k, 1.0)
    for k in range(cuts):
        child.blames[program.box.size + k] = polytope.blames[program.box.size + kept[rows + k]]
        for j in range(base):
            child.cuts[k, j] = program.cuts[kept[rows + k], j]
    return child


@allocating
def _candidates(node: Node, polytope: Polytope) -> tuple[Array, float]:
    """The best point, the vertices' mean and the vertices; and the violation at the best."""
    count, dimension = polytope.found[0], node.box.shape[1]
    points = np.empty((2 + count, dimension))
    for j in range(dimension):
        total = 0.0
        for k in range(count):
            points[2 + k, j] = polytope.vertices[k, j]
            total += polytope.vertices[k, j]
        mean = total / count if count else (node.box[0, j] + node.box[1, j]) / 2
        points[1, j] = min(max(mean, node.box[0, j]), node.box[1, j])
    best, least = 1, np.inf
    for k in range(1, len(points)):
        missed = violation(node, points[k], polytope.line)
        if missed < least:
            best, least = k, missed
    for j in range(dimension):
        points[0, j] = points[best, j] + INWARD * (points[1, j] - points[best, j])
    return points, least
