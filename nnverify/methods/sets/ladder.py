"""The manners in which sets are followed, from cheap to dear."""

import math
from bisect import bisect
from collections.abc import Sequence
from dataclasses import replace
from itertools import product

from nnverify.certificates.sets import Manner
from nnverify.checker.sets.follower import ball_tail, freedom_of
from nnverify.methods.sets.survey import Survey
from nnverify.model.problem import Problem

LEAST_THRESHOLD = 1e-100
_ENOUGH = 1e-3  # of the threshold: a bound at which a run need not go on towards the goal
_TILES = (256, 4096)
_BRANCHES = 16  # sets at once


def radius_for(tail: float, freedom: int, is_normal: bool) -> float:
    """Return the least radius, in steps of a twentieth, beyond which lies at most `tail`."""
    twentieths = range(40, 640)
    place = bisect(twentieths, -tail, key=lambda r: -ball_tail(r / 20, freedom, is_normal))
    return 2 + place / 20


def ladder_of(problem: Problem, survey: Survey, tails: Sequence[float]) -> list[Manner]:
    """Return ever dearer manners, whose balls leave out those `tails` at each step."""
    has_bounded = any(math.isfinite(law.support[1] - law.support[0]) for law in problem.system.laws)
    sets, found = _BRANCHES if survey.may_branch else 1, []
    for tiles, boxes_draws in product((0, *_TILES), (True, False)[: 1 + has_bounded]):
        freedom, is_normal = freedom_of(problem, boxes_draws)
        base = survey.tiled if tiles else survey.plain
        if base is None or (tiles and not freedom):  # halving the box does more for less
            continue
        enough = _ENOUGH * problem.threshold
        base = replace(base, tiles=tiles, boxes_draws=boxes_draws, most_sets=sets, enough=enough)
        found += [base] * (not freedom)
        for tail, flattens in product(tails if freedom else (), (False, True)[: 1 + (sets > 1)]):
            radius = radius_for(tail / math.sqrt(sets), freedom, is_normal)
            found.append(replace(base, radius=radius, flattens=flattens))
    return found
