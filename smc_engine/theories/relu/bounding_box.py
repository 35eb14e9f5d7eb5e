"""A proven box around a polytope, which every certificate needs."""

import numpy as np

from smc_engine.arrays import Array
from smc_engine.certificates import dual_bound
from smc_engine.errors import InputError
from smc_engine.oracles import dense
from smc_engine.oracles.program import OPTIMAL, affine_rows, new_program


def bounding_box(A: Array, b: Array) -> Array:
    """(d, 2): a box around A x <= b, with a low above its high if that is plainly empty."""
    box = np.tile([-np.inf, np.inf], (A.shape[1], 1))
    terms = np.count_nonzero(A, axis=1)
    for row, bound in zip(A[terms == 1], b[terms == 1], strict=True):
        axis = np.flatnonzero(row)[0]
        value = bound / row[axis]
        if abs(row[axis]) != 1:
            value = np.nextafter(value, np.copysign(np.inf, row[axis]))  # outward
        if row[axis] > 0:
            box[axis, 1] = min(box[axis, 1], value)
        else:
            box[axis, 0] = max(box[axis, 0], value)
    if (b[terms == 0] < 0).any():
        box[0] = 1.0, 0.0
    if np.isfinite(box).all() or (box[:, 0] > box[:, 1]).any():
        return box
    for reach in 1e3 ** np.arange(8):
        trial = np.where(np.isfinite(box), box, np.sign(box) * reach)
        if (trial[:, 0] <= trial[:, 1]).all() and _encloses(trial, ~np.isfinite(box), A, b):
            return trial
    raise InputError("the inputs must be bounded: give each a lower and an upper bound")


def _encloses(box: Array, guessed: Array, A: Array, b: Array) -> bool:
    """Whether the polytope meets the box but none of its guessed sides.

    A convex set with points both inside and outside the box would cross one of them.
    """
    program = new_program(np.array(box.T, order="C"), affine_rows(-b, A), 0)
    for axis, side in np.argwhere(guessed):
        cost = np.zeros(1 + len(box))
        cost[1 + axis] = sign = 1.0 - 2.0 * side
        if dense.minimize(program, cost) != OPTIMAL:
            return False
        if not dual_bound(program, cost, 1.0, len(b)) > sign * box[axis, side]:
            return False
    return True
