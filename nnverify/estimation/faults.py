"""Rare values of discrete laws. No small move leads towards one, so they are drawn more often."""

import numpy as np
from numpy.typing import NDArray

from nnverify.model.laws import Discrete
from nnverify.model.problem import Problem
from smc_engine.arrays import Array

_MOST_OFTEN = 0.1  # a step; and about once a run, since each needless fault spreads the weights
_WORTH_IT = 5  # the least factor by which a value's chance is raised


class Faults:
    """The values that runs of about `length` steps seldom see."""

    def __init__(self, problem: Problem, length: float) -> None:
        from scipy.special import ndtri

        self._laws = []
        for column, law in enumerate(problem.system.laws, problem.dimension):
            if isinstance(law, Discrete):
                chances, often = law.probabilities, min(1 / max(length, 1), _MOST_OFTEN)
                rare = chances < often / _WORTH_IT
                if rare.any() and chances[rare].sum() < often / _WORTH_IT:
                    raised = np.where(rare, np.maximum(often / rare.sum(), chances), chances)
                    raised /= raised.sum()
                    below = chances.cumsum() - chances / 2
                    above = chances[::-1].cumsum()[::-1] - chances / 2
                    normals = np.where(below < 0.5, ndtri(below), -ndtri(above))
                    tilted = Discrete(law.values, raised)
                    self._laws.append((column, law, tilted, rare, normals, chances / raised))

    def __bool__(self) -> bool:
        return bool(self._laws)

    def draw(self, normals: Array, tilted: bool) -> tuple[NDArray[np.bool_], Array]:
        """Tilt one step's `normals` (N, n + r) in place, if asked to.

        Returns which rows hold a fault, and the weights that undo the tilt.
        """
        faulty, weights = np.zeros(len(normals), dtype=bool), np.ones(len(normals))
        for column, law, raised, rare, standing_for, ratios in self._laws:
            values = (raised if tilted else law).from_normal(normals[:, column])
            places = np.searchsorted(law.values, values)
            faulty |= rare[places]
            if tilted:
                normals[:, column] = standing_for[places]
                weights *= ratios[places]
        return faulty, weights
