"""Which faces of the sensor's partition a polytope meets."""

from weakref import WeakKeyDictionary

import numpy as np

from nnverify.geometry.partition import Face
from nnverify.geometry.polytope import Polytope
from nnverify.model.problem import Problem
from nnverify.step.encoding import Indices, meets
from smc_engine.arrays import Array
from smc_engine.oracles.program import affine_rows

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
    met = meets(polytope.A, polytope.b, polytope.bounds, *_STACKED[problem])
    return [faces[index] for index in met.tolist()]
