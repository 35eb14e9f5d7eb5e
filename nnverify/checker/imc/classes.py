"""The cells' classes, with those that a slanted edge only grazes cleared in exact arithmetic."""

import numpy as np

from nnverify.checker.grid.cells import CellClasses, classify
from nnverify.clock import in_time
from nnverify.geometry.exact import find_point
from nnverify.geometry.polytope import Polytope, exact_rows
from nnverify.model.grid import Grid
from nnverify.model.problem import Problem
from nnverify.step.frame import Frame

_MOST_PROGRAMS = 256


def sharp_classes(problem: Problem, frame: Frame, grid: Grid) -> CellClasses:
    """Classify the cells. On a coarse grid one that wrongly counts as unsafe costs much."""
    classes = classify(problem, grid, frame.noiseless)
    if frame.noiseless.any() or frame.slack.any() or problem.domain.curved:
        return classes
    parts = [rows for obstacle in in_time(problem.obstacles) for rows in obstacle.exact_parts]
    parts += problem.domain.exact_complement
    if len(parts) > _MOST_PROGRAMS:
        return classes
    cut = np.flatnonzero(classes.meets_unsafe & classes.live)
    low, high = grid.corners(cut)
    suspect = np.ones(len(cut), dtype=bool)
    places = np.random.default_rng(0).choice([1e-6, 1 - 1e-6], (32, grid.dimension))
    for place in in_time(np.unique(places, axis=0)):
        suspect &= ~problem.is_unsafe(low + place * (high - low))
    for index in in_time(np.flatnonzero(suspect)[: _MOST_PROGRAMS // len(parts)]):
        inside = exact_rows(Polytope.box(np.column_stack([low[index], high[index]])))
        if all(find_point(part, inside, grid.dimension) is None for part in parts):
            classes.meets_unsafe.flat[cut[index]] = False
    return classes
