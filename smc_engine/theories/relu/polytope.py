"""The polytope of inputs during one check: its cuts, proven bounds over it, and its vertices.

A function that finds the polytope empty leaves the blame for that last in `blames`.
Functions that take an `oracle` run compiled on the dense one and as Python on any other.
"""

from typing import NamedTuple

import numpy as np

from smc_engine.arrays import Array
from smc_engine.certificates import dual_bound
from smc_engine.kernels import allocating, inlined, inner, kernel, pasted
from smc_engine.oracles.choice import minimize
from smc_engine.oracles.program import INFEASIBLE, Oracle, Program, new_program
from smc_engine.theories.relu.node import CUT, PENDING, Integers, Node, open_count
from smc_engine.theories.relu.relaxation import relax


class Polytope(NamedTuple):
    """A linear program, and what a check has learned from solving it."""

    program: Program
    line: Array  # the affine function to bound next, with room for all variables
    blames: Integers  # of the box's sides and the cuts, as in a node; then of the last bound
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
        np.empty(2 * dimension + capacity + 1, np.int64),
        np.empty((2 * dimension + capacity, dimension)),
        np.empty(1, np.int64),
    )
    polytope.found[0] = 0
    for j in range(dimension):
        program.sizes[j] = node.sizes[1 + j]
    for i in range(len(node.blames)):
        polytope.blames[i] = node.blames[i]
    return polytope


@kernel
def add_cuts(polytope: Polytope, node: Node, first: int, neurons: Integers) -> None:
    """Cut with a relaxation of each pending constraint among the rows from `first` on."""
    program = polytope.program
    for i in range(first, len(node.rows)):
        if node.facts[i]["role"] == PENDING:
            node.facts[i]["role"] = CUT
            count = program.length[0]
            polytope.blames[program.box.size + count] = relax(node, i, 1.0, neurons, polytope.line)
            for j in range(program.cuts.shape[1]):
                program.cuts[count, j] = polytope.line[j]
            program.length[0] += 1


@inner
def lower_bound(oracle: Oracle | None, polytope: Polytope, blame: int, enough: float) -> float:
    """A proven lower bound of the line on the polytope; infinite when that is proven empty.

    `blame` is the line's, and the bound's is left last in `polytope.blames`. The oracle is spared
    if the box alone gives a finite bound of `enough`.
    """
    program, line = polytope.program, polytope.line
    count = program.length[0]
    bound = dual_bound(program, line, 1.0, 0)
    polytope.blames[-1] = blame | _support(program, polytope.blames, 0)
    if bound >= enough or (count == 0 and enough < np.inf):
        return bound
    if minimize(oracle, program, line) == INFEASIBLE:
        better, blame = np.inf if dual_bound(program, line, 0.0, count) > 0.0 else -np.inf, 0
    else:
        better = dual_bound(program, line, 1.0, count)
    if not better > bound:
        return bound
    polytope.blames[-1] = blame | _support(program, polytope.blames, count)
    return better


@inlined
def _support(program: Program, blames: Integers, count: int) -> int:
    """The blame of the sides and the cuts that the last certificate used."""
    blame, dimension = 0, len(program.sides)
    for j in range(dimension):
        if program.sides[j] >= 0:
            blame |= blames[program.sides[j] * dimension + j]
    for i in range(count):
        if program.multipliers[i] > 0.0:
            blame |= blames[2 * dimension + i]
    return blame


@pasted
def _visit_vertex(oracle: Oracle | None, polytope: Polytope, blame: int) -> float:
    """Like `lower_bound`, and keeps the point at which the bound is reached."""
    bound = lower_bound(oracle, polytope, blame, np.inf)
    for j in range(len(polytope.program.point)):
        polytope.vertices[polytope.found[0], j] = polytope.program.point[j]
    polytope.found[0] += 1
    return bound


@inner
def shrink_box(oracle: Oracle | None, polytope: Polytope) -> bool:
    """Shrink the box to the polytope. False when that is empty."""
    box, blames, dimension = polytope.program.box, polytope.blames, len(polytope.program.point)
    for axis in range(dimension):
        for side in range(2):
            for j in range(1 + dimension):
                polytope.line[j] = 0.0
            polytope.line[1 + axis] = sign = 1.0 - 2.0 * side
            bound = _visit_vertex(oracle, polytope, 0)
            if bound > sign * box[1 - side, axis]:
                blames[-1] |= blames[(1 - side) * dimension + axis] if bound < np.inf else 0
                return False
            if bound > sign * box[side, axis]:
                box[side, axis], blames[side * dimension + axis] = sign * bound, blames[-1]
    return True


@inner
def visit_cuts(oracle: Oracle | None, polytope: Polytope, first: int, last: int) -> bool:
    """Find the vertex deepest inside each of these cuts. False when the polytope is empty."""
    program = polytope.program
    for i in range(first, last):
        for j in range(program.cuts.shape[1]):
            polytope.line[j] = program.cuts[i, j]
        if _visit_vertex(oracle, polytope, polytope.blames[program.box.size + i]) > 0.0:
            return False
    return True
