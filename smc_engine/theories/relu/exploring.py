"""A short depth-first search in compiled code. With a budget of 1 it is a single check.

Most queries end within a few checks, which cost less than starting a SAT solver does.
"""

import numpy as np

from smc_engine.arrays import Array
from smc_engine.kernels import entry_point, inner
from smc_engine.oracles.program import Oracle
from smc_engine.theories.relu.narrowing import Split, narrow
from smc_engine.theories.relu.node import BLAME_BITS, Integers, bit

NO_SPLITS = np.empty((0, 3))

Counts = tuple[int, int, int]  # checks, conflicts, and the literals that those blamed


@entry_point
def explore(
    oracle: Oracle | None, packed: Array, splits: Array, position: int, budget: int
) -> tuple[Array, int, Array, float, Split, Array, Integers, Counts]:
    """Search below the node and the splits, of which the first is at `position` on the branch.

    It ends when all is refuted, or at a node that has a likely solution or no open neuron, or that
    it reaches after `budget` checks. Returns what `narrow` does for that node or that refutation;
    the further splits (depth, 3) that lead to the node; for each, the blame for the refutation of
    its other side, or 0; and the counts.
    """
    first = position + len(splits)
    budget = max(1, min(budget, BLAME_BITS - first))  # resolution needs a bit for each split alone
    nodes, path, refuted = [packed], np.empty((budget, 3)), np.empty(budget, np.int64)
    depth = checks = conflicts = literals = 0
    while True:
        node, blame, points, least, split = narrow(oracle, nodes[-1], splits, position)
        checks += 1
        if len(node) == 0:
            conflicts, literals = conflicts + 1, literals + _count_bits(blame)
            depth, blame = _jump_back(refuted, depth, first, blame)
            if depth == 0:
                break
            while len(nodes) > depth + 1:
                nodes.pop()
            path[depth - 1, 2], refuted[depth - 1] = -path[depth - 1, 2], blame
        elif least <= 0.0 or split[0] < 0 or checks >= budget:
            break
        else:
            nodes.append(node)
            path[depth, 0], path[depth, 1], path[depth, 2] = split[0], split[1], 2 * split[2] - 1
            refuted[depth], depth = 0, depth + 1
        splits, position = path[depth - 1 : depth], first + depth - 1
    counts = checks, conflicts, literals
    return node, blame, points, least, split, path[:depth], refuted[:depth], counts


@inner
def _jump_back(refuted: Integers, depth: int, first: int, blame: int) -> tuple[int, int]:
    """The depth of the last split that is to blame and has an untried side, and the blame there."""
    while depth > 0:
        own = bit(first + depth - 1)
        if blame & own:
            if refuted[depth - 1] == 0:
                break
            blame = (blame | refuted[depth - 1]) & ~own
        depth -= 1
    return depth, blame


@inner
def _count_bits(bits: int) -> int:
    count = 0
    while bits:
        bits, count = bits & (bits - 1), count + 1
    return count
