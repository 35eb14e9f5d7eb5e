"""The linear programs that the oracles solve: a few cuts through a finite box.

An affine function of x is stored as (constant, coefficients), and a cut says that one is <= 0.
An oracle is a function `(program, cost) -> outcome` that fills in `point` and `multipliers`.
Nothing that it says is believed until `smc_engine.certificates` has checked it.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from smc_engine.arrays import Array
from smc_engine.kernels import allocating, kernel

OPTIMAL = 0  # cost + multipliers @ cuts is least over the box at `point`
INFEASIBLE = 1  # multipliers @ cuts is positive on the whole box
FAILED = 2  # the multipliers may still give a bound


class Program(NamedTuple):
    """A polytope with room for more cuts, an oracle's answer, and its working space."""

    box: Array  # (2, d): the low and the high corner
    cuts: Array  # (capacity, 1 + d)
    length: NDArray[np.int64]  # (1,): how many cuts are in force
    point: Array  # (d,)
    multipliers: Array  # (capacity,)
    tableau: Array  # (capacity + 2, 1 + d)
    scales: Array  # (capacity + d,)
    names: NDArray[np.int64]  # (capacity + d,)
    sizes: Array  # (d,): bounds on |x| that hold outside the box too, or 0
    sides: NDArray[np.int64]  # (d,): the side of the box that the last certificate used, or -1


Oracle = Callable[[Program, Array], int]


@allocating
def new_program(box: Array, cuts: Array, room: int) -> Program:
    """A program on copies of `box` (2, d) and `cuts` (m, 1 + d), with room for more cuts."""
    count, dimension = len(cuts), box.shape[1]
    capacity = count + room
    program = Program(
        np.empty((2, dimension)),
        np.empty((capacity, 1 + dimension)),
        np.empty(1, np.int64),
        np.empty(dimension),
        np.empty(capacity),
        np.empty((capacity + 2, 1 + dimension)),
        np.empty(capacity + dimension),
        np.empty(capacity + dimension, np.int64),
        np.empty(dimension),
        np.empty(dimension, np.int64),
    )
    program.length[0] = count
    for j in range(dimension):
        program.box[0, j], program.box[1, j] = box[0, j], box[1, j]
        program.sizes[j] = 0.0
    for i in range(count):
        for j in range(1 + dimension):
            program.cuts[i, j] = cuts[i, j]
    return program


def affine_rows(constants: Array, *coefficients: Array) -> Array:
    """The constants (k,) beside blocks of coefficients (k, any), laid out as kernels expect."""
    rows = np.concatenate((constants[:, None], *coefficients), axis=1, dtype=np.float64)
    return np.ascontiguousarray(rows)


@kernel
def can_bind(cut: Array, box: Array) -> bool:
    """Whether a cut removes any of the box. One dropped by a rounding error does no harm."""
    highest = cut[0]
    for j in range(box.shape[1]):
        highest += max(cut[1 + j] * box[0, j], cut[1 + j] * box[1, j])
    return highest > 0.0
