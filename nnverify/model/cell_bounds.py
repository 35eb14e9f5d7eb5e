"""Upper bounds that are constant on convex cells."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import NDArray

from nnverify.geometry.exact import find_point
from nnverify.geometry.polytope import Polytope, exact_rows
from nnverify.geometry.polytope_list import PolytopeList, widened
from nnverify.model.bounds import Bounds
from smc_engine.arrays import Array


@dataclass(frozen=True, eq=False)
class CellBounds(Bounds):
    """`upper[k, i]` bounds P_k on cell i. The lower bound is 0.

    The cells are closed and cover the states that are neither unsafe nor in a goal. A state in
    several takes the worst: on the border of two LiDAR faces it may have the reading of either.

    Saved as `normals` (rows, n), `offsets` (rows,), `starts` (cells + 1,), `boxes` (cells, n, 2)
    and `upper` (horizon + 1, cells). Cell i is normals @ x <= offsets on the rows from `starts[i]`
    up to `starts[i + 1]`, and `boxes[i]` is its bounding box.
    """

    kind: ClassVar[str] = "cells"

    cells: PolytopeList
    upper: Array

    def reaches(self, horizon: int, has_goals: bool) -> bool:
        return horizon < len(self.upper)

    def lookup(self, states: Array, steps: int) -> tuple[Array, Array]:
        at, cells = self.cells.containing(states)
        upper = np.full(len(states), np.nan)
        np.fmax.at(upper, at, self.upper[steps, cells])
        return np.zeros(len(states)), np.nan_to_num(upper, nan=1.0)

    def worst(self, polytope: Polytope, steps: int) -> tuple[float, Array]:
        rows = exact_rows(widened(polytope, polytope.bounds))
        near = np.flatnonzero(self.cells.clearances(polytope.bounds) == 0)
        for cell in near[np.argsort(-self.upper[steps, near])].tolist():
            point = find_point([*rows, *exact_rows(self.cells[cell])], [], polytope.dimension)
            if point is not None:
                return float(self.upper[steps, cell]), np.array([point], dtype=float)
        return 0.0, np.empty((0, polytope.dimension))

    def to_arrays(self) -> dict[str, NDArray[Any]]:
        return {
            "normals": self.cells.normals,
            "offsets": self.cells.offsets,
            "starts": self.cells.starts,
            "boxes": self.cells.boxes,
            "upper": self.upper,
        }

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, NDArray[Any]]) -> Self:
        cells = PolytopeList(*(arrays[name] for name in ("normals", "offsets", "starts", "boxes")))
        if arrays["upper"].shape[1:] != (len(cells),) or len(cells.starts) != len(cells) + 1:
            raise ValueError("the bounds do not fit the cells")
        return cls(cells, arrays["upper"])
