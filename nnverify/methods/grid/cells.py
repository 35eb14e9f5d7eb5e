"""Which cells of a grid meet, or lie in, the unsafe set and the goals."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from nnverify.clock import in_time
from nnverify.geometry.polytope import Polytope
from nnverify.geometry.region import Region
from nnverify.model.grid import Grid, Mask
from nnverify.model.problem import Problem


class CellClasses(NamedTuple):
    """Masks of the grid's shape. In doubt a cell meets a set, and does not lie in it.

    They describe a cell as the target of a step, so they ignore faces that the noise hits with
    probability 0. A cell in an obstacle meets no goal, and one that meets an obstacle is in none.
    """

    meets_unsafe: Mask
    in_unsafe: Mask
    meets_goal: Mask
    in_goal: Mask

    @property
    def live(self) -> Mask:
        """The cells from which a run may go on."""
        return ~(self.in_unsafe | self.in_goal)


def classify(problem: Problem, grid: Grid, noiseless: Mask) -> CellClasses:
    """Classify the cells. A shared face is an overlap only across the `noiseless` (n,) axes."""

    def meeting(parts: Iterable[Polytope]) -> Mask:
        found = np.zeros(grid.shape, dtype=bool)
        for part in in_time(parts):
            window, mask = grid.overlap(part, noiseless)
            found[window] |= mask
        return found

    def within(regions: Iterable[Region]) -> Mask:
        found = np.zeros(grid.shape, dtype=bool)
        for region in regions:
            found |= ~meeting(region.complement)
        return found

    meets_unsafe = meeting(problem.unsafe_parts)
    in_unsafe = within(problem.obstacles) | ~meeting(problem.domain.parts)
    meets_goal = meeting(part for goal in problem.goals for part in goal.parts) & ~in_unsafe
    return CellClasses(meets_unsafe, in_unsafe, meets_goal, within(problem.goals) & ~meets_unsafe)
