"""Bounds that are log-affine on each cell of a grid."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from itertools import product
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from nnverify.geometry.polytope import Polytope
from nnverify.model.bounds import Bounds
from nnverify.model.grid import Grid, Indices, Mask
from smc_engine.arrays import Array

LOG_ZERO = -1e4  # finite, and its exponential is 0
_ROUNDING = 1e-14  # of one evaluation, as a share of the sizes of its terms
_MOST_BORDERS = 6  # axes on which a state on a grid line tries both of its cells
_HINTS = 8


class Planes(NamedTuple):
    """One bound, for each horizon k from 0 and each cell.

    With u in [-1, 1]^n the state's place in its cell, let t = coefficients[k, cell] @ (1, *u).
    The bound is exp(t), or 1 - exp(t) where `complement[k, cell]`. Slopes that are left out are 0.
    """

    coefficients: NDArray[np.float32]  # (horizon + 1, cells, 1 + n), or (horizon + 1, cells, 1)
    complement: Mask  # (horizon + 1, cells)

    def values(self, steps: int, cells: Indices, places: Array, side: float) -> Array:
        """Evaluate at `places` (N, n) in `cells` (N,), rounding up for `side` 1 and down for -1."""
        coefficients = self.coefficients[steps, cells].astype(np.float64)
        slopes, complement = coefficients[:, 1:], self.complement[steps, cells]
        t = coefficients[:, 0] + np.einsum("ij,ij->i", slopes, places[:, : slopes.shape[1]])
        t += np.where(complement, -side, side) * _ROUNDING * np.abs(coefficients).sum(axis=1)
        t = np.minimum(t, 0.0)
        values = np.where(complement, 0.0 - np.expm1(t), np.exp(t))
        is_exact = (t == 0) | (coefficients[:, 0] == LOG_ZERO)
        return np.minimum(values * (1 + side * _ROUNDING * ~is_exact), 1.0)

    def peaks(self, steps: int, cells: Indices, lows: Array, highs: Array) -> Array:
        """Return the places (N, n), between `lows` and `highs`, where the bound is greatest."""
        slopes = np.zeros(lows.shape)
        slopes[:, : self.coefficients.shape[2] - 1] = self.coefficients[steps, cells, 1:]
        slopes[self.complement[steps, cells]] *= -1
        return np.where(slopes > 0, highs, np.where(slopes < 0, lows, (lows + highs) / 2))


@dataclass(frozen=True, eq=False)
class GridBounds(Bounds):
    """Each cell's bounds hold on the closed cell, at states that are neither unsafe nor in a goal.

    The saved arrays are `transform`, `slack` and `edges_0`, `edges_1`, ... (see `Grid`), and
    `lower`, `lower_complement`, `upper` and `upper_complement` (see `Planes`). From format 2
    there may be `open_sides`, and `only`, with which the planes have one row, for that horizon.
    """

    kind = "grid"

    grid: Grid
    lower: Planes
    upper: Planes
    open_sides: Mask | None = None  # (n, 2): beyond these there may be safe states
    only: int | None = None

    def reaches(self, horizon: int, has_goals: bool) -> bool:
        return self.only is not None or horizon < len(self.upper.complement)

    @property
    def is_partial(self) -> bool:
        return self.open_sides is not None and bool(self.open_sides.any())

    def last_alone(self, horizon: int) -> Self:
        """Keep only the last row, which is for `horizon`."""
        lower, upper = (
            Planes._make(part[-1:].copy() for part in p) for p in (self.lower, self.upper)
        )
        return replace(self, lower=lower, upper=upper, only=horizon)

    @classmethod
    def from_values(cls, grid: Grid, lower: Array, upper: Array) -> Self:
        """Store one number a cell, rounded outward. Both have shape (horizon + 1, *grid.shape)."""
        return cls(grid, _constant_planes(lower, -1.0), _constant_planes(upper, 1.0))

    def lookup(self, states: Array, steps: int) -> tuple[Array, Array]:
        points, steps = states @ self.grid.transform.T, self._row(steps)
        lower, upper, places = self._bounds_at(points, steps, None)
        # On a grid line every adjoining cell's bounds hold, and one of those may lie in a wall.
        on_line = (places == -1) & (points > self.grid.extent[:, 0])
        rows, axes = np.flatnonzero(on_line.any(axis=1)), np.flatnonzero(on_line.any(axis=0))
        below = np.zeros(self.grid.dimension, dtype=bool)
        for choice in list(product([False, True], repeat=min(len(axes), _MOST_BORDERS)))[1:]:
            below[axes[:_MOST_BORDERS]] = choice
            low, high, _ = self._bounds_at(points[rows], steps, below)
            lower[rows], upper[rows] = np.maximum(lower[rows], low), np.minimum(upper[rows], high)
        unknown = self._strays(points, points)
        lower[unknown], upper[unknown] = 0.0, 1.0
        return lower, upper

    def _row(self, steps: int) -> int:
        assert self.only in (None, steps)
        return steps if self.only is None else 0

    def _strays(self, lows: Array, highs: Array) -> Mask:
        """Say which boxes (N, n), in the grid's coordinates, pass one of its open sides."""
        if self.open_sides is None:
            return np.zeros(len(lows), dtype=bool)
        ends = np.where(self.open_sides, self.grid.extent, [-np.inf, np.inf])
        return np.asarray(((lows < ends[:, 0]) | (highs > ends[:, 1])).any(axis=1))

    def worst(self, polytope: Polytope, steps: int) -> tuple[float, Array]:
        grid, steps = self.grid, self._row(steps)
        box, _ = grid.box_around(polytope)
        # Bounds hold on closed cells, so the cells that cover the box's inside cover the box.
        cells = grid.cells_meeting(polytope, closed=box[:, 0] >= box[:, 1])
        if not cells.size or self._strays(*box.T[:, None])[0]:
            return 1.0, np.empty((0, grid.dimension))
        low, high = grid.corners(cells)
        ends = [np.clip(_places(end, low, high), -1.0, 1.0) for end in box.T]
        hints = []
        for planes in (self.lower, self.upper):
            places = planes.peaks(steps, cells, *ends)
            values = planes.values(steps, cells, places, 1.0)
            best = np.argsort(-values, kind="stable")[:_HINTS]
            for place in (places[best], (ends[0][best] + ends[1][best]) / 2):
                hints.append(low[best] + (place + 1) / 2 * (high - low)[best])
        return float(values.max()), np.vstack(hints) @ grid.inverse.T

    def to_arrays(self) -> dict[str, NDArray[Any]]:
        return {
            "transform": self.grid.transform,
            "slack": self.grid.slack,
            **{f"edges_{axis}": edges for axis, edges in enumerate(self.grid.edges)},
            "lower": self.lower.coefficients,
            "lower_complement": self.lower.complement,
            "upper": self.upper.coefficients,
            "upper_complement": self.upper.complement,
            **({"open_sides": np.asarray(self.open_sides)} if self.is_partial else {}),
            **({} if self.only is None else {"only": np.array(float(self.only))}),
        }

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, NDArray[Any]]) -> Self:
        edges = tuple(arrays[f"edges_{axis}"] for axis in range(len(arrays["slack"])))
        grid = Grid(arrays["transform"], arrays["slack"], edges)
        lower, upper = (Planes(arrays[n], arrays[f"{n}_complement"]) for n in ("lower", "upper"))
        for coefficients, complement in (lower, upper):
            if coefficients.shape[:2] != complement.shape or complement.shape[1] != grid.size:
                raise ValueError("the bounds do not fit the grid")
        only = arrays["only"].item() if "only" in arrays else None
        only = int(only) if only is not None and np.isfinite(only) else only
        return cls(grid, lower, upper, arrays.get("open_sides"), only)

    def _bounds_at(
        self, points: Array, steps: int, below: Mask | None
    ) -> tuple[Array, Array, Array]:
        cells = self.grid.locate(points, below)
        places = np.clip(_places(points, *self.grid.corners(cells)), -1.0, 1.0)
        lower = self.lower.values(steps, cells, places, -1.0)
        return lower, self.upper.values(steps, cells, places, 1.0), places


def _places(points: Array, low: Array, high: Array) -> Array:
    return 2 * (points - low) / (high - low) - 1


def _constant_planes(values: Array, side: float) -> Planes:
    coefficients = np.empty((len(values), values[0].size, 1), dtype=np.float32)
    for row, bound in zip(coefficients, values, strict=True):
        with np.errstate(divide="ignore"):
            logs = np.maximum(np.log(np.clip(bound.ravel(), 0.0, 1.0)), LOG_ZERO)
        # Logarithms are negative. Rounding to single precision moves one by 6e-8 of itself.
        row[:, 0] = logs * (1 - side * 1.2e-7)
    return Planes(coefficients, np.zeros(coefficients.shape[:2], dtype=bool))
