"""The partition that the graph starts from: LiDAR faces or a grid, less goals and obstacles."""

from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from nnverify.geometry.exact import Row, bounding_box, find_point, flipped
from nnverify.geometry.polytope import Polytope, exact_rows, with_bounds
from nnverify.geometry.polytope_list import PolytopeList, is_slanted, widened
from nnverify.geometry.region import Region
from nnverify.model.problem import Problem
from smc_engine.arrays import Array

# Faces overlap their neighbours and the walls by a hair. A cut that would take off less than this
# share of the domain's extent would only make a sliver, and is left out.
SLIVER = 1e-9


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
    return [_with_a_row(part) for part in parts if part is not None]


def _tidied(polytope: Polytope) -> Polytope | None:
    box = polytope.bounds
    return boxed(polytope, box) if (box[:, 0] <= box[:, 1]).all() else None


def boxed(polytope: Polytope, box: Array) -> Polytope:
    """Return the slanted rows of `polytope` with those of `box`, which stands for its others."""
    slanted, sides = is_slanted(polytope.A), Polytope.box(box)
    normals = np.vstack([polytope.A[slanted], sides.A])
    return with_bounds(Polytope(normals, np.append(polytope.b[slanted], sides.b)), box)


def _with_a_row(polytope: Polytope) -> Polytope:
    """Write the whole space as 0 <= 0."""
    return polytope if len(polytope.b) else Polytope(np.zeros((1, polytope.dimension)), [0.0])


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


class Holes:
    """The convex `parts` of the domain's outside and of some regions, to be cut out of cells.

    A cell's value speaks only of its other states, so leaving a hole in is sound, and cutting it
    out only tightens. What is dropped is decided in exact arithmetic.
    """

    def __init__(self, domain: Region, regions: Sequence[Region]) -> None:
        self._rows = [rows for region in regions for rows in region.exact_parts]
        self._rows += domain.exact_complement
        self.parts = [*(part for region in regions for part in region.parts), *domain.complement]
        margins = SLIVER * np.ptp(domain.bounds, axis=1)
        cores = [Polytope(part.A, part.b - np.abs(part.A) @ margins) for part in self.parts]
        self._cores = PolytopeList.of([_with_a_row(core) for core in cores])

    def near(self, box: Array) -> list[int]:
        """Return the holes that may reach into `box` (n, 2) by more than a hair."""
        return np.flatnonzero(self._cores.clearances(box) == 0).tolist()

    def cut_from(self, polytope: Polytope, first: int = 0) -> list[Polytope]:
        """Return convex pieces that cover `polytope` without the holes from `first` on."""
        near = [hole for hole in self.near(polytope.bounds) if hole >= first]
        if not near:
            return [polytope]
        pieces = [exact_rows(polytope)]
        for hole in near:
            pieces = [rest for piece in pieces for rest in self._without(piece, hole)]
        return [_rounded_outward(piece) for piece in pieces]

    def _without(self, piece: list[Row], hole: int) -> Iterator[list[Row]]:
        dimension = self._cores.normals.shape[1]
        if find_point([*piece, *exact_rows(self._cores[hole])], [], dimension) is None:
            yield piece
            return
        for row in self._rows[hole]:
            if find_point(piece, [flipped(row)], dimension) is not None:
                yield [*piece, flipped(row)]
                piece = [*piece, row]


def _rounded_outward(rows: list[Row]) -> Polytope:
    """Return a polytope of floats around the bounded, non-empty set of `rows`."""
    box = np.array(bounding_box(rows, len(rows[0]) - 1))
    table = np.array([[entry / (max(map(abs, row[:-1])) or 1) for entry in row] for row in rows])
    return boxed(widened(Polytope(table[:, :-1], table[:, -1]), box), box)
