"""A box with a few cuts through it, and proven bounds of linear functions on it."""

from typing import NamedTuple

import numpy as np

from smc_engine.arrays import Array
from smc_engine.certificates import dual_bound
from smc_engine.kernels import entry_point, inner
from smc_engine.oracles import dense
from smc_engine.oracles.program import INFEASIBLE, Program, affine_rows, new_program


class Hull(NamedTuple):
    """The points x of the finite `box` (n, 2) with cuts @ (1, x) <= 0, for `cuts` (k, 1 + n)."""

    box: Array
    cuts: Array

    def cut(self, normals: Array, offsets: Array) -> "Hull":
        """Return the part where normals @ x <= offsets."""
        return Hull(self.box, np.concatenate((self.cuts, affine_rows(-offsets, normals))))

    def shrunk(self) -> "Hull | None":
        """Return the same set in its bounding box, or None if it is proven empty."""
        tight = self.ranges(np.eye(len(self.box)))
        if (tight[:, 0] > tight[:, 1]).any():
            return None
        return Hull(np.clip(tight, self.box[:, :1], self.box[:, 1:]), self.cuts)

    def ranges(self, directions: Array) -> Array:
        """Return (k, 2) bounds on directions @ x, rounded outward. They cross if it is empty."""
        return _ranges(self.box.T.copy(), self.cuts, np.array(directions, np.float64, order="C"))


@entry_point
def _ranges(box: Array, cuts: Array, directions: Array) -> Array:
    program = new_program(box, cuts, 0)
    ranges, cost = np.empty((len(directions), 2)), np.empty(cuts.shape[1])
    cost[0] = 0.0
    for k in range(len(directions)):
        for side in range(2):
            sign = 1.0 - 2.0 * side
            for j in range(directions.shape[1]):
                cost[1 + j] = sign * directions[k, j]
            ranges[k, side] = sign * least(program, cost)
    return ranges


@inner
def least(program: Program, cost: Array) -> float:
    """A proven lower bound of the affine `cost`; infinite if the polytope is proven empty."""
    count = program.length[0]
    if dense.minimize(program, cost) == INFEASIBLE and dual_bound(program, cost, 0.0, count) > 0.0:
        return np.inf
    return dual_bound(program, cost, 1.0, count)
