"""The polytope of inputs during one check: its cuts, proven bounds over it, and its vertices.

Functions that take an `oracle` run compiled on the dense one and as Python on any other.
"""

from typing import NamedTuple

import numpy as np

from smc_engine.arrays import Array
from smc_engine.certificates import dual_bound
from smc_engine.kernels import allocating, inner, kernel, pasted
from smc_engine.oracles.choice import minimize
from smc_engine.oracles.program import INFEASIBLE, Oracle, Program, new_program
from smc_engine.theories.relu.node import CUT, PENDING, Integers, Node, open_count
from smc_engine.theories.relu.relaxation import relax


class Polytope(NamedTuple):
    """A linear program, and what a check has learned from solving it."""

    program: Program
    line: Array  # the affine function to bound next, with room for all variables
    tags: Integers  # the tag of the constraint behind each cut
    used: Integers  # whether a certificate has relied on each cut
    vertices: Array  # the minimisers found
    found: Integers  # (1,): how many


@allocating
def polytope_of(node: Node) -> Polytope:
    """The node's polytope, with room for two cuts from each constraint."""
    program = new_program(node.box, node.cuts, 2 * (len(node.rows) - open_count(node)))
    capacity, dimension = len(program.cuts), node.box.shape[1]
    polytope = Polytope(
        program,
        np.empty(node.rows.shape[1]),
        np.empty(capacity, np.int64),
        np.empty(capacity, np.int64),
        np.empty((2 * dimension + capacity, dimension)),
        np.empty(1, np.int64),
    )
    polytope.found[0] = 0
    for i in range(len(node.cuts)):
        polytope.tags[i], polytope.used[i] = node.cut_tags[i], 0
    return polytope


@kernel
def add_cuts(polytope: Polytope, node: Node, first: int, neurons: Integers) -> None:
    """Cut with a relaxation of each pending constraint among the rows from `first` on."""
    program = polytope.program
    for i in range(first, len(node.rows)):
        if node.facts[i]["role"] == PENDING:
            node.facts[i]["role"] = CUT
            relax(node, i, 1.0, neurons, polytope.line)
            count = program.length[0]
            for j in range(program.cuts.shape[1]):
                program.cuts[count, j] = polytope.line[j]
            polytope.tags[count], polytope.used[count] = node.facts[i]["tag"], 0
            program.length[0] += 1


@inner
def lower_bound(oracle: Oracle | None, polytope: Polytope, enough: float) -> float:
    """A proven lower bound of the line on the polytope; infinite when that is proven empty.

    The oracle is spared if the box alone gives a finite bound of `enough`.
    """
    program, line = polytope.program, polytope.line
    count = program.length[0]
    bound = dual_bound(program, line, 1.0, 0)
    if bound >= enough or (count == 0 and enough < np.inf):
        return bound
    if minimize(oracle, program, line) == INFEASIBLE:
        better = np.inf if dual_bound(program, line, 0.0, count) > 0.0 else -np.inf
    else:
        better = dual_bound(program, line, 1.0, count)
    if not better > bound:
        return bound
    for i in range(count):
        polytope.used[i] |= int(program.multipliers[i] != 0.0)
    return better


@pasted
def _visit_vertex(oracle: Oracle | None, polytope: Polytope) -> float:
    """Like `lower_bound`, and keeps the point at which the bound is reached."""
    bound = lower_bound(oracle, polytope, np.inf)
    for j in range(len(polytope.program.point)):
        polytope.vertices[polytope.found[0], j] = polytope.program.point[j]
    polytope.found[0] += 1
    return bound


@inner
def shrink_box(oracle: Oracle | None, polytope: Polytope) -> bool:
    """Shrink the box to the polytope. False when that is empty."""
    box = polytope.program.box
    for axis in range(box.shape[1]):
        for side in range(2):
            for j in range(1 + box.shape[1]):
                polytope.line[j] = 0.0
            polytope.line[1 + axis] = sign = 1.0 - 2.0 * side
            box[side, axis] = sign * max(sign * box[side, axis], _visit_vertex(oracle, polytope))
            if box[0, axis] > box[1, axis]:
                return False
    return True


@inner
def visit_cuts(oracle: Oracle | None, polytope: Polytope, first: int, last: int) -> bool:
    """Find the vertex deepest inside each of these cuts. False when the polytope is empty."""
    program = polytope.program
    for i in range(first, last):
        for j in range(program.cuts.shape[1]):
            polytope.line[j] = program.cuts[i, j]
        bound = _visit_vertex(oracle, polytope)
        if bound > 0.0:
            polytope.used[i] |= int(bound < np.inf)
            return False
    return True


@inner
def used_tags(polytope: Polytope) -> int:
    """The constraints that the certificates so far have relied on."""
    tags = 0
    for i in range(polytope.program.length[0]):
        if polytope.used[i]:
            tags |= polytope.tags[i]
    return tags
