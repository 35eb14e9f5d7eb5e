"""Cuts goals, obstacles and the domain's outside out of convex cells."""

from collections.abc import Iterator, Sequence

import numpy as np

from nnverify.geometry.exact import Row, bounding_box, find_point, flipped
from nnverify.geometry.polytope import Polytope, exact_rows, with_bounds
from nnverify.geometry.polytope_list import PolytopeList, is_slanted, widened
from nnverify.geometry.region import Region
from smc_engine.arrays import Array

# Faces overlap their neighbours and the walls by a hair. A cut that would take off less than this
# share of the domain's extent would only make a sliver, and is left out.
SLIVER = 1e-9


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
        self._cores = PolytopeList.of([with_a_row(core) for core in cores])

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


def boxed(polytope: Polytope, box: Array) -> Polytope:
    """Return the slanted rows of `polytope` with those of `box`, which stands for its others."""
    slanted, sides = is_slanted(polytope.A), Polytope.box(box)
    normals = np.vstack([polytope.A[slanted], sides.A])
    return with_bounds(Polytope(normals, np.append(polytope.b[slanted], sides.b)), box)


def with_a_row(polytope: Polytope) -> Polytope:
    """Write the whole space as 0 <= 0."""
    return polytope if len(polytope.b) else Polytope(np.zeros((1, polytope.dimension)), [0.0])
