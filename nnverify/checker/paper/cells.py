"""The partition that the graph starts from: LiDAR faces or a grid, less goals and obstacles."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from nnverify.geometry.holes import SLIVER, Holes, boxed, with_a_row
from nnverify.geometry.polytope import Polytope
from nnverify.geometry.polytope_list import is_slanted, widened
from nnverify.model.problem import Problem
from smc_engine.arrays import Array


class Cell(NamedTuple):
    polytope: Polytope
    face: int  # its index among the problem's faces


def initial_cells(problem: Problem, counts: Iterable[int]) -> Iterator[Cell]:
    """Yield convex cells that cover the states that are neither unsafe nor in a goal.

    Each lies in one face, and in one box of the grid with `counts` boxes an axis.
    """
    bounds = problem.domain.bounds
    lines = [np.linspace(low, high, n + 1) for (low, high), n in zip(bounds, counts, strict=True)]
    holes = Holes(problem.domain, (*problem.obstacles, *problem.goals))
    for index, face in enumerate(problem.faces):
        if (whole := _within_box(face.region, bounds)) is not None:
            for tile in _tiles(whole, lines):
                yield from (Cell(piece, index) for piece in holes.cut_from(tile))


def half(polytope: Polytope, normal: Array, offset: float) -> Polytope | None:
    """Return the part of `polytope` where normal @ x <= offset, or None if there is none."""
    return _tidied(Polytope([*polytope.A, normal], [*polytope.b, offset]))


def unsafe_targets(problem: Problem) -> list[Polytope]:
    """Return convex sets that cover the unsafe states, however their slanted rows were rounded."""
    parts = (_tidied(widened(part, problem.domain.bounds)) for part in problem.unsafe_parts)
    return [with_a_row(part) for part in parts if part is not None]


def _tidied(polytope: Polytope) -> Polytope | None:
    box = polytope.bounds
    return boxed(polytope, box) if (box[:, 0] <= box[:, 1]).all() else None


def _within_box(polytope: Polytope, box: Array) -> Polytope | None:
    low, high = np.fmax(polytope.bounds[:, 0], box[:, 0]), np.fmin(polytope.bounds[:, 1], box[:, 1])
    if (low > high).any():
        return None
    part = boxed(polytope, np.column_stack([low, high]))
    return _tidied(Polytope(part.A, part.b)) if is_slanted(part.A).any() else part


def _tiles(polytope: Polytope, lines: list[Array], axis: int = 0) -> Iterator[Polytope]:
    """Cut `polytope` along the grid's `lines`, on `axis` and on those after it."""
    if axis == len(lines):
        yield polytope
        return
    (low, high), margin = polytope.bounds[axis], SLIVER * np.ptp(lines[axis])
    inner = lines[axis][(low + margin < lines[axis]) & (lines[axis] < high - margin)]
    for ends in zip([low, *inner], [*inner, high], strict=True):
        slab = polytope.bounds.copy()
        slab[axis] = ends
        if (tile := _within_box(polytope, slab) if len(inner) else polytope) is not None:
            yield from _tiles(tile, lines, axis + 1)
