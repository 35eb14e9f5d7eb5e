"""The compiled steps that turn a source and a target into a query for the ReLU theory.

In numpy these few products on tiny arrays would cost more than most searches do.
"""

import math
from functools import cache

import numpy as np
from numpy.typing import NDArray

from nnverify.geometry.polytope import Polytope
from smc_engine.arrays import EPSILON, Array
from smc_engine.certificates import LARGEST, dual_bound
from smc_engine.kernels import entry_point
from smc_engine.oracles import dense
from smc_engine.oracles.program import INFEASIBLE, new_program

Indices = NDArray[np.int64]

# Below this share of its terms' magnitudes, a variance has lost too many digits to cancellation.
_CANCELLATION = 1e-2


@entry_point
def rescale(
    A: Array, b: Array, covariance: Array, normals: Array, offsets: Array, variances: Array
) -> bool:
    """Write A and b with rows of size near 1, and each a'Σa, or -1 if that may be zero.

    Returns whether any is -1. Powers of two scale exactly, and no square then overflows.
    """
    doubtful = False
    for i in range(len(b)):
        length = variance = size = 0.0
        for j in range(A.shape[1]):
            length = max(length, abs(A[i, j]))
        exponent = -math.frexp(length)[1]
        offsets[i] = np.ldexp(b[i], exponent)
        for j in range(A.shape[1]):
            normals[i, j] = np.ldexp(A[i, j], exponent)
        for j in range(A.shape[1]):
            for k in range(A.shape[1]):
                term = normals[i, j] * covariance[j, k] * normals[i, k]
                variance, size = variance + term, size + abs(term)
        variances[i] = -1.0 if variance < _CANCELLATION * size else variance
        doubtful |= variances[i] < 0.0
    return doubtful


@entry_point
def standardise(
    normals: Array, offsets: Array, variances: Array, noisy: NDArray[np.bool_]
) -> float:
    """Mark the noisy rows and divide them by their deviations. Gives the largest |offset|."""
    largest = 0.0
    for i in range(len(offsets)):
        noisy[i] = variances[i] > 0.0
        deviation = math.sqrt(variances[i]) if noisy[i] else 1.0
        for j in range(normals.shape[1]):
            normals[i, j] /= deviation
        offsets[i] /= deviation
        largest = max(largest, abs(offsets[i]))
    return largest


@entry_point
def meets(
    A: Array, b: Array, bounds: Array, face_cuts: Array, starts: Indices, face_bounds: Array
) -> Indices:
    """Face f has the rows starts[f] to starts[f + 1] of `face_cuts`, and the box face_bounds[f]."""
    dimension, count = len(bounds), 0
    met, box = np.empty(len(face_bounds), np.int64), np.empty((2, dimension))
    no_cost = np.empty(1 + dimension)
    no_cost.fill(0.0)
    for face in range(len(met)):
        boxes_meet = True
        for j in range(dimension):
            box[0, j] = max(bounds[j, 0], face_bounds[face, j, 0])
            box[1, j] = min(bounds[j, 1], face_bounds[face, j, 1])
            boxes_meet &= box[0, j] <= box[1, j]
        if not boxes_meet:
            continue
        program = new_program(box, face_cuts[starts[face] : starts[face + 1]], len(b))
        for i in range(len(b)):
            for j in range(1 + dimension):
                program.cuts[program.length[0], j] = A[i, j - 1] if j else -b[i]
            program.length[0] += 1
        infeasible = dense.minimize(program, no_cost) == INFEASIBLE
        if not (infeasible and dual_bound(program, no_cost, 0.0, program.length[0]) > 0.0):
            met[count], count = face, count + 1
    return met[:count]


@entry_point
def intersect(
    A: Array, b: Array, bounds: Array, face_cuts: Array, face_bounds: Array, cuts: Array, box: Array
) -> int:
    """Write the cuts of both sets, and what their boxes share. Gives an unbounded axis, or -1."""
    for i in range(len(cuts)):
        for j in range(cuts.shape[1]):
            if i < len(b):
                cuts[i, j] = A[i, j - 1] if j else -b[i]
            else:
                cuts[i, j] = face_cuts[i - len(b), j]
    axis, empty = -1, False
    for j in range(len(box) - 1, -1, -1):
        box[j, 0] = max(bounds[j, 0], face_bounds[j, 0])
        box[j, 1] = min(bounds[j, 1], face_bounds[j, 1])
        empty |= box[j, 0] > box[j, 1]
        if max(-box[j, 0], box[j, 1]) > LARGEST:
            axis = j
    return -1 if empty else axis


@entry_point
def folded(normals: Array, offsets: Array, dynamics: Array, sizes: Array) -> Array:
    """normals @ dynamics @ v <= offsets as table @ v <= 0, where v = (1, x, u) is within `sizes`.

    Each constant is lowered by all that rounding can have added to its row.
    """
    table = np.empty((len(offsets), len(sizes)))
    for i in range(len(offsets)):
        magnitude = abs(offsets[i])
        for j in range(len(sizes)):
            table[i, j] = 0.0
            for k in range(len(dynamics)):
                term = normals[i, k] * dynamics[k, j]
                table[i, j] += term
                magnitude += abs(term) * sizes[j]
        table[i, 0] = table[i, 0] - offsets[i] - (len(dynamics) + 4) * EPSILON * magnitude
    return table


@cache
def compile_encoding() -> None:
    """Compile these kernels, or load them from the cache, for the arrays that queries pass."""
    unit, matrix, vector = Polytope.box([[0, 1]]), np.ones((2, 1)), np.ones(2)
    no_cuts = np.empty((0, 2))
    rescale(unit.A, unit.b, unit.A, matrix, vector, np.empty(2))
    standardise(matrix, vector, np.ones(2), np.empty(2, np.bool_))
    meets(unit.A, unit.b, unit.bounds, no_cuts, np.zeros(1, np.int64), np.empty((0, 1, 2)))
    intersect(unit.A, unit.b, unit.bounds, no_cuts, unit.bounds, np.empty((2, 2)), np.empty((1, 2)))
    folded(matrix, vector, np.ones((1, 1)), np.ones(1))
