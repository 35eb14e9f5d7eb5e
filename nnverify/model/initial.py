"""What geometry alone says about the initial set."""

from dataclasses import dataclass
from fractions import Fraction
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from nnverify.clock import in_time
from nnverify.geometry import curved
from nnverify.geometry.overlap import (
    ExactPoint,
    boxes_meet,
    common_point,
    inner_points,
    uncovered_point,
)
from nnverify.geometry.polytope import Polytope
from nnverify.geometry.region import Region
from nnverify.model.limits import MAX_MAGNITUDE
from nnverify.model.problem import Problem
from nnverify.model.sampling import spread_over
from smc_engine.arrays import Array

_SAMPLE = 2048
_MOST_BOXES = 20_000  # at once, in the search for a state in a curved shape
_HALVINGS_AN_AXIS = 24


@dataclass(frozen=True)
class InitialSet:
    """The union of `regions`, against the shapes that count at step 0."""

    regions: tuple[Region, ...]
    box: Array  # (n, 2): its bounding box, within the domain's
    meets_unsafe: bool
    may_meet_unsafe: bool  # also if a curved shape comes too close to tell
    within_goals: bool
    leaves_goals: bool  # beside a curved goal, neither of the two may be known
    states: Array  # (N, n) that lie in it, an unsafe one among them if it has a float that is
    middle: Array  # of the first region's box, if it lies in that; or else the nearest of `states`

    @property
    def parts(self) -> list[Polytope]:
        return [part for region in self.regions for part in region.parts]

    @property
    def is_bounded(self) -> bool:
        """Whether its parts are small enough to follow as sets, whose squares must not overflow."""
        return all((np.abs(part.bounds) < 1e50).all() for part in self.parts)

    def contains(self, states: Array) -> NDArray[np.bool_]:
        return np.logical_or.reduce([region.contains(states) for region in self.regions])


@lru_cache(maxsize=8)
def initial_set(problem: Problem) -> InitialSet | None:
    """Place the problem's initial set against its unsafe set and its goals, with proof."""
    count = max(_SAMPLE // max(len(problem.initial_sets), 1), 16)
    each = [_placed(problem, region, count) for region in problem.initial_sets]
    if not each:
        return None
    boxes = np.array([one.box for one in each])
    return InitialSet(
        problem.initial_sets,
        np.column_stack([boxes[:, :, 0].min(axis=0), boxes[:, :, 1].max(axis=0)]),
        any(one.meets_unsafe for one in each),
        any(one.may_meet_unsafe for one in each),
        all(one.within_goals for one in each),
        any(one.leaves_goals for one in each),
        np.vstack([one.states for one in each]),
        each[0].middle,
    )


def _placed(problem: Problem, region: Region, count: int) -> InitialSet:
    obstacles = [obstacle for obstacle in problem.obstacles if obstacle.counts_at(0)]
    goals = [goal for goal in problem.goals if goal.counts_at(0)]
    box = np.clip(region.bounds, problem.domain.bounds[:, :1], problem.domain.bounds[:, 1:])
    obstacles = [o for o in obstacles if boxes_meet(box, o.bounds_within(problem.domain.bounds))]
    found = [common_point(region, obstacle) for obstacle in obstacles if obstacle.curved is None]
    found.append(uncovered_point(region, [problem.domain]))
    searches = [
        _search(region, box, o, inside=True) for o in in_time(obstacles) if o.curved is not None
    ]
    if problem.domain.curved is not None:
        searches.append(_search(region, box, problem.domain, inside=False))
    unsafe = [point for point in (*found, *(point for point, _ in searches)) if point is not None]
    outside = uncovered_point(region, [goal for goal in goals if goal.curved is None])
    within = outside is None
    if bent := [goal for goal in goals if goal.curved is not None and not within]:
        within = any(
            uncovered_point(region, [goal]) is None and not _search(region, box, goal, False)[1]
            for goal in bent
        )
    points = [*unsafe, *inner_points(region), *([outside] if outside else [])]
    states = np.vstack([*map(_rounded, points), spread_over(box, count)])
    states, centre = states[region.contains(states)], box.mean(axis=1)
    leaves = not within
    if bent:
        leaves = bool((~np.any([goal.classify(states, states)[0] for goal in goals], axis=0)).any())
    if len(states) and not region.contains(centre)[0]:
        centre = states[np.linalg.norm(states - centre, axis=1).argmin()]
    doubt = bool(unsafe) or any(possible for _, possible in searches)
    return InitialSet((region,), box, bool(unsafe), doubt, within, leaves, states, centre)


def _search(
    region: Region, box: Array, shape: Region, inside: bool
) -> tuple[ExactPoint | None, bool]:
    """Look in `region` for a state `inside` a curved shape, or else outside its curved part.

    Returns a proven one if it finds one, and whether there may be one.
    """
    assert shape.curved is not None
    lows, highs, wide = box[None, :, 0], box[None, :, 1], np.flatnonzero(box[:, 0] < box[:, 1])
    cut = [axis for axis in wide.tolist() if axis in shape.constrained_axes | _slanted(region)]
    for axis in (cut or [0]) * _HALVINGS_AN_AXIS:
        points = np.vstack([(lows + highs) / 2, lows, highs])
        points = points[region.contains(points)]
        if inside:
            possible = shape.classify(lows, highs)[0]
            proven = shape.contains(points) & curved.classify(shape.curved, points, points)[1]
        else:
            possible = ~curved.classify(shape.curved, lows, highs)[1]
            proven = ~curved.classify(shape.curved, points, points)[0]
        if proven.any():
            return [Fraction(value) for value in points[proven][0].tolist()], True
        possible &= region.classify(lows, highs)[0]
        if not 0 < (count := int(possible.sum())) <= _MOST_BOXES or not cut:
            return None, count > 0
        lows, highs = np.tile(lows[possible], (2, 1)), np.tile(highs[possible], (2, 1))
        lows[count:, axis] = highs[:count, axis] = (lows[:count, axis] + highs[:count, axis]) / 2
    return None, True


def _slanted(region: Region) -> set[int]:
    rows = region.halfspaces.A[np.count_nonzero(region.halfspaces.A, axis=1) > 1]
    return {*region.polygon_axes, *np.flatnonzero(rows.any(axis=0)).tolist()}


def _rounded(point: ExactPoint) -> list[float]:
    """Half-spaces that are nearly parallel can meet beyond the range of floats."""
    far = Fraction(2 * MAX_MAGNITUDE)
    return [float(min(max(value, -far), far)) for value in point]
