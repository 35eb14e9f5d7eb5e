"""Which cells of a grid meet, or lie in, the unsafe set and the goals."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from nnverify.clock import in_time
from nnverify.geometry import curved
from nnverify.geometry.polytope import Polytope
from nnverify.geometry.region import Region
from nnverify.graph.graph import Graph
from nnverify.model.grid import Grid, Mask
from nnverify.model.problem import Problem

_BLOCKS_AT_FIRST = 256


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


def classify(problem: Problem, grid: Grid, noiseless: Mask, step: int | None = None) -> CellClasses:
    """Classify the cells at `step`, or else so that the classes hold at every step.

    A shared face is an overlap only across the `noiseless` (n,) axes.
    """

    def union(regions: Iterable[Region]) -> tuple[Mask, Mask]:
        meets, within = np.zeros((2, *grid.shape), dtype=bool)
        for region in in_time(regions):
            if step is None or region.counts_at(step):
                window, may_meet, lies_in = _placed(region, grid, noiseless)
                meets[window] |= may_meet
                if step is not None or region.steps is None:
                    within[window] |= lies_in
        return meets, within

    meets_domain, in_domain = union([problem.domain])
    meets_obstacle, in_obstacle = union(problem.obstacles)
    meets_goal, in_goal = union(problem.goals)
    meets_unsafe, in_unsafe = meets_obstacle | ~in_domain, in_obstacle | ~meets_domain
    return CellClasses(meets_unsafe, in_unsafe, meets_goal & ~in_unsafe, in_goal & ~meets_unsafe)


def _placed(region: Region, grid: Grid, noiseless: Mask) -> tuple[tuple[slice, ...], Mask, Mask]:
    """Return a window beyond which no cell meets `region`, and those that meet and lie in it."""
    found = [grid.overlap(part, noiseless) for part in in_time(region.parts)]
    window = tuple(
        slice(min(span.start for span in spans), max(span.stop for span in spans))
        for spans in zip(*(spans for spans, _ in found), strict=True)
    )
    meets = np.zeros([span.stop - span.start for span in window], dtype=bool)
    if not meets.size:
        return window, meets, meets
    edges = (
        lines[span.start : span.stop + 1] for lines, span in zip(grid.edges, window, strict=True)
    )
    near = Grid(grid.transform, grid.slack, tuple(edges))
    meets = _meeting(region.parts, near, noiseless)
    # A shape is closed, so a cell that only touches its outside lies in it.
    within = meets & ~_meeting(region.complement, near, np.zeros_like(noiseless))
    if region.curved is not None:
        may_meet, lies_in = _under(region.curved, near)
        meets, within = meets & may_meet, within & lies_in
    return window, meets, within


def _meeting(parts: Iterable[Polytope], grid: Grid, closed: Mask) -> Mask:
    found = np.zeros(grid.shape, dtype=bool)
    for part in in_time(parts):
        window, mask = grid.overlap(part, closed)
        found[window] |= mask
    return found


def _under(graph: Graph, grid: Grid) -> tuple[Mask, Mask]:
    """Classify the cells against a curved set: blocks of them first, and then their halves."""
    levels = 0
    while np.prod([-(-count >> levels) for count in grid.shape], dtype=float) > _BLOCKS_AT_FIRST:
        levels += 1
    meets, within = np.ones((1,) * grid.dimension, bool), np.zeros((1,) * grid.dimension, bool)
    for level in in_time(range(levels, -1, -1)):
        edges = tuple(np.append(lines[: -1 : 1 << level], lines[-1]) for lines in grid.edges)
        blocks = Grid(grid.transform, grid.slack, edges)
        parents = np.ix_(*(np.arange(count) // 2 * (level < levels) for count in blocks.shape))
        meets, within = meets[parents], within[parents]
        cut = np.flatnonzero(meets & ~within)
        low, high = blocks.corners(cut)
        beyond = 2 * grid.slack  # twice, for the rounding of these sums
        meets.flat[cut], within.flat[cut] = curved.classify(
            graph, low - beyond, high + beyond, grid.inverse
        )
    return meets, within
