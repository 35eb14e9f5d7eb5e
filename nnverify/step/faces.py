"""Which faces of the sensor's partition a polytope meets."""

from weakref import WeakKeyDictionary

import numpy as np
from numpy.typing import NDArray

from nnverify.geometry.partition import Face
from nnverify.geometry.polytope import Polytope
from nnverify.model.problem import Problem
from smc_engine.arrays import Array
from smc_engine.certificates import dual_bound
from smc_engine.kernels import entry_point
from smc_engine.oracles import dense
from smc_engine.oracles.program import INFEASIBLE, affine_rows, new_program

Indices = NDArray[np.int64]

_STACKED: WeakKeyDictionary[Problem, tuple[Array, Indices, Array]] = WeakKeyDictionary()


def faces_met(problem: Problem, polytope: Polytope) -> list[Face]:
    """The faces that are not proven to miss the polytope."""
    faces = problem.faces
    if len(faces) == 1:
        return list(faces)
    if problem not in _STACKED:
        regions = [face.region for face in faces]
        _STACKED[problem] = (
            np.concatenate([affine_rows(-region.b, region.A) for region in regions]),
            np.cumsum([0, *(len(region.b) for region in regions)]),
            np.array([region.bounds for region in regions]),
        )
    cuts = affine_rows(-polytope.b, polytope.A)
    met = _meets(cuts, polytope.bounds.copy(), *_STACKED[problem])
    return [faces[index] for index in met.nonzero()[0]]


@entry_point
def _meets(
    cuts: Array, bounds: Array, face_cuts: Array, starts: Indices, face_bounds: Array
) -> NDArray[np.bool_]:
    """Face f has the rows starts[f] to starts[f + 1] of `face_cuts`, and the box face_bounds[f]."""
    dimension = len(bounds)
    met, box = np.empty(len(face_bounds), np.bool_), np.empty((2, dimension))
    no_cost = np.empty(1 + dimension)
    no_cost.fill(0.0)
    for face in range(len(met)):
        met[face] = True
        for j in range(dimension):
            box[0, j] = max(bounds[j, 0], face_bounds[face, j, 0])
            box[1, j] = min(bounds[j, 1], face_bounds[face, j, 1])
            met[face] &= box[0, j] <= box[1, j]
        if met[face]:
            program = new_program(box, cuts, starts[face + 1] - starts[face])
            for i in range(starts[face], starts[face + 1]):
                for j in range(1 + dimension):
                    program.cuts[program.length[0], j] = face_cuts[i, j]
                program.length[0] += 1
            if dense.minimize(program, no_cost) == INFEASIBLE:
                met[face] = not dual_bound(program, no_cost, 0.0, program.length[0]) > 0.0
    return met
