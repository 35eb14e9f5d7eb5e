"""What geometry alone says about the initial set."""

from dataclasses import dataclass
from fractions import Fraction
from functools import lru_cache

import numpy as np

from nnverify.geometry.overlap import ExactPoint, common_point, inner_points, uncovered_point
from nnverify.geometry.region import Region
from nnverify.model.limits import MAX_MAGNITUDE
from nnverify.model.problem import Problem
from nnverify.model.sampling import spread_over
from smc_engine.arrays import Array

_SAMPLE = 2048


@dataclass(frozen=True)
class InitialSet:
    region: Region
    box: Array  # (n, 2): its bounding box, within the domain's
    meets_unsafe: bool
    within_goals: bool
    states: Array  # (N, n) that lie in it, an unsafe one among them if it has a float that is

    @property
    def middle(self) -> Array:
        """The centre of `box` if it lies in the set, or else the nearest of `states`, if any."""
        centre = self.box.mean(axis=1)
        if self.region.contains(centre)[0] or not len(self.states):
            return centre
        return self.states[np.linalg.norm(self.states - centre, axis=1).argmin()]


@lru_cache(maxsize=8)
def initial_set(problem: Problem) -> InitialSet | None:
    """Place the problem's initial set against its unsafe set and its goals, exactly."""
    region = problem.initial
    if region is None:
        return None
    found = [common_point(region, obstacle) for obstacle in problem.obstacles]
    found.append(uncovered_point(region, [problem.domain]))
    unsafe = [point for point in found if point is not None]
    outside_goals = uncovered_point(region, problem.goals)
    points = [*unsafe, *inner_points(region), *([outside_goals] if outside_goals else [])]
    box = np.clip(region.bounds, problem.domain.bounds[:, :1], problem.domain.bounds[:, 1:])
    states = np.vstack([*map(_rounded, points), spread_over(box, _SAMPLE)])
    return InitialSet(
        region, box, bool(unsafe), outside_goals is None, states[region.contains(states)]
    )


def _rounded(point: ExactPoint) -> list[float]:
    """Half-spaces that are nearly parallel can meet beyond the range of floats."""
    far = Fraction(2 * MAX_MAGNITUDE)
    return [float(min(max(value, -far), far)) for value in point]
