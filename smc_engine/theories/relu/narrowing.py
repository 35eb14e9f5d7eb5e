"""One check of the ReLU theory: from a node and its new literals to the node below it.

Functions that take an `oracle` run compiled on the dense one and as Python on any other.
"""

from typing import NamedTuple

import numpy as np

from smc_engine.arrays import Array
from smc_engine.certificates import dual_bound
from smc_engine.kernels import entry_point, inner, kernel
from smc_engine.oracles.choice import minimize
from smc_engine.oracles.program import INFEASIBLE, Oracle, Program, new_program
from smc_engine.theories.relu.node import (
    CUT,
    NEURON,
    OUTPUT,
    PENDING,
    Node,
    Tags,
    copy_row,
    open_count,
    with_rows,
)
from smc_engine.theories.relu.relaxation import ACTIVE, INACTIVE, relax, row_value, substitute

# Up to this many inputs, shrinking the box to the polytope (2 d programs) repays its cost.
FEW_INPUTS = 12
# A point found on the boundary is moved this share of the way to the centre.
INWARD = 1e-6


class Scratch(NamedTuple):
    """The working space of one check."""

    program: Program
    cut_tags: Tags  # (capacity,)
    cut_used: Tags  # (capacity,): whether a certificate has relied on the cut
    lines: Array  # (1, width)
    sizes: Array  # (width,): bounds on the magnitudes of the child's variables
    fates: Tags  # (open neurons,)
    neurons: Tags  # (open neurons,): the row of each open neuron
    points: Array  # (2 + 2 d + capacity, d): the best point, the centre, then vertices
    point_count: Tags  # (1,)
    gamma: float


@inner
def lower_bound(oracle: Oracle | None, scratch: Scratch, enough: float) -> float:
    """A proven lower bound of lines[0] on the polytope; infinite when that is proven empty.

    The oracle is spared if the box alone gives a bound of `enough`.
    """
    program, cost = scratch.program, scratch.lines[0]
    count = program.count[0]
    bound = dual_bound(program, cost, 1.0, 0)
    if bound >= enough or (count == 0 and enough < np.inf):
        return bound
    if minimize(oracle, program, cost) == INFEASIBLE:
        better = np.inf if dual_bound(program, cost, 0.0, count) > 0.0 else -np.inf
    else:
        better = dual_bound(program, cost, 1.0, count)
    if not better > bound:
        return bound
    for i in range(count):
        scratch.cut_used[i] |= int(program.multipliers[i] != 0.0)
    return better


@inner
def _visit_vertex(oracle: Oracle | None, scratch: Scratch) -> float:
    """Like `lower_bound`, and keeps the point at which the bound is reached."""
    bound = lower_bound(oracle, scratch, np.inf)
    for j in range(len(scratch.program.point)):
        scratch.points[scratch.point_count[0], j] = scratch.program.point[j]
    scratch.point_count[0] += 1
    return bound


@kernel
def _add_cuts(node: Node, scratch: Scratch) -> None:
    """Cut the polytope with a relaxation of each pending constraint."""
    program = scratch.program
    for i in range(len(node.rows)):
        if node.facts[i]["role"] == PENDING:
            node.facts[i]["role"] = CUT
            relax(node, i, 1.0, scratch.neurons, scratch.gamma, scratch.lines)
            count = program.count[0]
            for j in range(program.cuts.shape[1]):
                program.cuts[count, j] = scratch.lines[0, j]
            scratch.cut_tags[count], scratch.cut_used[count] = node.facts[i]["tag"], 0
            program.count[0] += 1


@inner
def _bound_neurons(oracle: Oracle | None, parent: Node, work: Node, scratch: Scratch) -> int:
    """Rewrite the parent's rows into `work`, bounding each neuron and removing stable ones.

    Returns how many stay open, or -1 when the polytope is empty.
    """
    base, count = 1 + parent.box.shape[1], 0
    for i in range(len(parent.rows)):
        if i < len(scratch.fates) and parent.facts[i]["high"] <= 0.0:
            scratch.fates[i] = INACTIVE
            continue
        substitute(parent, i, work, scratch.fates, scratch.sizes, scratch.gamma, base + count)
        facts = work.facts[i]
        if facts["role"] != NEURON:
            if facts["role"] == CUT and parent.facts[i]["end"] > base:
                facts["role"] = PENDING
            continue
        # The likelier phase first: once it is proven, the other bound is of no use.
        sign = 1.0 if facts["high"] > -facts["low"] else -1.0
        for _ in range(2):
            if facts["low"] < 0.0 < facts["high"]:
                relax(work, i, sign, scratch.neurons, scratch.gamma, scratch.lines)
                bound = lower_bound(oracle, scratch, 0.0)
                if bound == np.inf:
                    return -1
                if sign > 0:
                    facts["low"] = max(facts["low"], bound)
                else:
                    facts["high"] = min(facts["high"], -bound)
            sign = -sign
        if facts["high"] <= 0.0:
            scratch.fates[i] = INACTIVE
        elif facts["low"] >= 0.0:
            scratch.fates[i] = ACTIVE
        else:
            if facts["size"] == np.inf:
                facts["size"] = facts["high"]
            scratch.fates[i], scratch.neurons[count] = base + count, i
            scratch.sizes[base + count] = facts["size"]
            count += 1
    return count


@inner
def _shrink_box(oracle: Oracle | None, scratch: Scratch) -> bool:
    """Shrink the box to the polytope. False when that is empty."""
    box = scratch.program.box
    for axis in range(box.shape[1]):
        for side in range(2):
            for j in range(1 + box.shape[1]):
                scratch.lines[0, j] = 0.0
            scratch.lines[0, 1 + axis] = sign = 1.0 - 2.0 * side
            box[side, axis] = sign * max(sign * box[side, axis], _visit_vertex(oracle, scratch))
            if box[0, axis] > box[1, axis]:
                return False
    return True


@inner
def _visit_cuts(oracle: Oracle | None, scratch: Scratch, first: int, last: int) -> bool:
    """Find the point deepest inside each of these cuts. False when the polytope is empty."""
    program = scratch.program
    for i in range(first, last):
        for j in range(program.cuts.shape[1]):
            scratch.lines[0, j] = program.cuts[i, j]
        if _visit_vertex(oracle, scratch) > 0.0:
            scratch.cut_used[i] = 1
            return False
    return True


@inner
def _violation(node: Node, scratch: Scratch, point: int) -> float:
    """The most by which the open network misses a constraint at one of the points."""
    values, dimension = scratch.lines[0], node.box.shape[1]
    values[0], worst = 1.0, -np.inf
    for j in range(dimension):
        values[1 + j] = scratch.points[point, j]
    for i in range(len(node.rows)):
        value = row_value(node, i, values)
        if node.facts[i]["role"] == NEURON:
            values[1 + dimension + i] = max(value, 0.0)
        elif node.facts[i]["role"] != OUTPUT and (node.facts[i]["tag"] != 0 or value > 0.0):
            worst = max(worst, value)
    return worst


@kernel
def _best_point(node: Node, scratch: Scratch) -> float:
    """Put the vertices' mean in points[1] and the best of all in points[0]; give its violation."""
    points, count = scratch.points, scratch.point_count[0]
    for j in range(points.shape[1]):
        total = 0.0
        for k in range(2, count):
            total += points[k, j]
        mean = total / (count - 2) if count > 2 else (node.box[0, j] + node.box[1, j]) / 2
        points[1, j] = min(max(mean, node.box[0, j]), node.box[1, j])
    best, least = 1, np.inf
    for k in range(1, count):
        violation = _violation(node, scratch, k)
        if violation < least:
            best, least = k, violation
    for j in range(points.shape[1]):
        points[0, j] = points[best, j] + INWARD * (points[1, j] - points[best, j])
    return least


@entry_point
def new_scratch(node: Node, sizes: Array, gamma: float) -> Scratch:
    """Working space for a check of `node`. `sizes` (1 + d,) bounds |(1, x)|."""
    dimension, width, neurons = node.box.shape[1], node.rows.shape[1], open_count(node)
    program = new_program(node.box, node.cuts, 2 * (len(node.rows) - neurons))
    capacity = len(program.cuts)
    scratch = Scratch(
        program,
        np.empty(capacity, np.int64),
        np.empty(capacity, np.int64),
        np.empty((1, width)),
        np.empty(width),
        np.empty(neurons, np.int64),
        np.empty(neurons, np.int64),
        np.empty((2 + 2 * dimension + capacity, dimension)),
        np.empty(1, np.int64),
        gamma,
    )
    scratch.point_count[0] = 2
    for i in range(len(node.cuts)):
        scratch.cut_tags[i], scratch.cut_used[i] = node.cut_tags[i], 0
    for j in range(1 + dimension):
        scratch.sizes[j] = sizes[j]
    for k in range(neurons):
        scratch.neurons[k] = k
    return scratch


@inner
def _can_bind(program: Program, i: int) -> bool:
    """Whether cut i removes any of the box. Dropping a cut is always sound."""
    highest = program.cuts[i, 0]
    for j in range(len(program.point)):
        slope = program.cuts[i, 1 + j]
        highest += max(slope * program.box[0, j], slope * program.box[1, j])
    return highest > 0.0


@entry_point
def _compact(work: Node, neurons: int, scratch: Scratch) -> Node:
    """The child: the rows and cuts that still matter."""
    program, base = scratch.program, 1 + work.box.shape[1]
    rows = neurons
    kept = np.empty(len(work.rows) + program.count[0], np.int64)
    for k in range(neurons):
        kept[k], scratch.neurons[k] = scratch.neurons[k], k
    for i in range(len(scratch.fates), len(work.rows)):
        facts = work.facts[i]
        if facts["role"] != CUT or facts["tag"] != 0 or facts["end"] > base:
            kept[rows], rows = i, rows + 1
    cuts = 0
    for i in range(program.count[0]):
        if _can_bind(program, i):
            kept[rows + cuts], cuts = i, cuts + 1
    shape = with_rows(work, rows, base + neurons)
    child = Node(
        shape.rows, shape.facts, program.box, np.empty((cuts, base)), np.empty(cuts, np.int64)
    )
    for k in range(rows):
        copy_row(work, kept[k], child, k, 1.0)
    for k in range(cuts):
        child.cut_tags[k] = scratch.cut_tags[kept[rows + k]]
        for j in range(base):
            child.cuts[k, j] = program.cuts[kept[rows + k], j]
    return child


@inner
def _used_tags(scratch: Scratch) -> int:
    used = 0
    for i in range(scratch.program.count[0]):
        if scratch.cut_used[i]:
            used |= scratch.cut_tags[i]
    return used


@entry_point
def narrow(
    oracle: Oracle | None, parent: Node, sizes: Array, gamma: float
) -> tuple[bool, Node, int, float, Array]:
    """Cut the polytope, bound the open neurons over it, cut it again, and look for a point.

    Returns whether the branch may hold a solution; the child; the tags of the constraints that
    the certificates used; the least violation found; and (N, d) points: the one that has it, a
    central one, and vertices of the polytope.
    """
    scratch = new_scratch(parent, sizes, gamma)
    program, points, few = scratch.program, scratch.points, parent.box.shape[1] <= FEW_INPUTS
    _add_cuts(parent, scratch)
    work = with_rows(parent, len(parent.rows), parent.rows.shape[1])
    neurons = _bound_neurons(oracle, parent, work, scratch)
    first = program.count[0]
    if neurons >= 0:
        for i in range(len(scratch.fates)):
            work.facts[i]["role"] = NEURON
        _add_cuts(work, scratch)
    last = program.count[0]
    if (
        neurons < 0
        or not _visit_cuts(oracle, scratch, first, last)
        or (few and not _shrink_box(oracle, scratch))
    ):
        return False, parent, _used_tags(scratch), np.inf, points[:0]
    child = _compact(work, neurons, scratch)
    violation = _best_point(child, scratch)
    possible = True
    if violation <= 0.0 or neurons == 0 or not few:
        # With a vertex away from every cut, their mean lies inside the polytope.
        possible = _visit_cuts(oracle, scratch, 0, first)
        violation = _best_point(child, scratch)
    return possible, child, _used_tags(scratch), violation, points[: scratch.point_count[0]]
