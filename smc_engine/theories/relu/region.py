"""A network on a polytope of inputs: the root that every query on that polytope starts from."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from smc_engine.arrays import Array
from smc_engine.certificates import LARGEST, TINY
from smc_engine.errors import InputError
from smc_engine.network import Network
from smc_engine.oracles.choice import named_oracle, run
from smc_engine.oracles.program import Oracle, affine_rows
from smc_engine.theories.relu.bounding_box import bounding_box
from smc_engine.theories.relu.branching import FEW_INPUTS
from smc_engine.theories.relu.exploring import NO_SPLITS, explore
from smc_engine.theories.relu.layers import evaluate, first_node, flattened, holds, snapped
from smc_engine.theories.relu.narrowing import INWARD, row_bounds
from smc_engine.theories.relu.node import magnitudes, with_constraints

# Where the solutions are too thin to hit exactly, each input and output may be off by this share
# of the largest magnitude that it takes in the region.
TOLERANCE = 1e-9
_NOTHING = np.empty(0)
# A solution with no room around it is often on sides of the box. In shares of the box's width, a
# point is off a side by rounding alone, or by having been moved inward.
_DUST, _NEAR = 1e-12, 10 * INWARD


class Rows(NamedTuple):
    """The constraints P x + Q net(x) <= r, with shapes (k, inputs), (k, outputs) and (k,)."""

    P: Array
    Q: Array
    r: Array

    def table(self) -> Array:
        """(k, 1 + inputs + outputs): the constraints as table @ (1, x, y) <= 0."""
        return affine_rows(-self.r, self.P, self.Q)

    @staticmethod
    def of_table(table: Array, inputs: int) -> Rows:
        return Rows(table[:, 1 : 1 + inputs], table[:, 1 + inputs :], -table[:, 0])


class Region:
    """`network` on the bounded polytope A x <= b, with the neurons that are stable there removed.

    `box` (d, 2) confines x further, and spares the search for a box. With `reading` = (gain,
    offset) the network's input is gain @ x + offset.
    """

    def __init__(
        self,
        network: Network,
        A: Array,
        b: Array,
        oracle: str = "dense",
        *,
        box: Array | None = None,
        reading: tuple[Array, Array] | None = None,
    ) -> None:
        cuts = affine_rows(-b, A)
        table = cuts[:0] if reading is None else affine_rows(reading[1], reading[0])
        self._lay(network, cuts, bounding_box(A, b) if box is None else box, table, oracle)

    @classmethod
    def of_tables(
        cls, network: Network, cuts: Array, box: Array, reading: Array, oracle: str
    ) -> Region:
        """The region of cuts @ (1, x) <= 0, on which the network reads reading @ (1, x)."""
        region = cls.__new__(cls)
        region._lay(network, cuts, box, reading, oracle)
        return region

    def _lay(self, network: Network, cuts: Array, box: Array, reading: Array, oracle: str) -> None:
        self.network, self.cuts, self.box, self.reading = network, cuts, box, reading
        self.oracle: Oracle | None = named_oracle(oracle)
        self._layers = flattened(network)
        self.root = self._points = _NOTHING
        ends = box.tolist()
        if all(low <= high for low, high in ends):
            if not all(low >= -LARGEST and high <= LARGEST for low, high in ends):
                raise InputError(f"the inputs must be bounded, and within {LARGEST:g} of 0")
            whole = first_node(*self._layers, reading, box.T.copy(), cuts)
            self.root, _, self._points = run(explore, self.oracle, whole, NO_SPLITS, 0, 1)[:3]
        self.empty = len(self.root) == 0

    @cached_property
    def A(self) -> Array:
        return self.cuts[:, 1:].copy()

    @cached_property
    def b(self) -> Array:
        return -self.cuts[:, 0]

    def values(self, point: Array) -> Array:
        """(1, x, y) at one point, on the network as it was given."""
        return evaluate(*self._layers, self.reading, point)

    def solves(
        self, tables: Sequence[Array], point: Array, *, exactly: bool = True
    ) -> tuple[Array, Callable[[Array], bool]] | None:
        """A copy of the point and a test of further tables, if it meets these and the polytope."""
        values = self.values(point)
        leeway = _NOTHING if exactly else TOLERANCE * np.maximum(np.abs(values), self.scales)
        for table in (*tables, self.cuts):
            if not holds(table, values, leeway):
                return None
        return point.copy(), lambda table: holds(table, values, leeway)

    def solution(
        self, tables: Sequence[Array], points: Array, violation: float, *, affine: bool
    ) -> tuple[Array, Callable[[Array], bool]] | None:
        """Like `solves`, for the best of the points that a check found."""
        found = None
        if violation <= 0.0:
            found = self.solves(tables, snapped(points[0], self.box, _DUST))
            found = found or self.solves(tables, points[0])
        if not found and (affine or len(self.box) > FEW_INPUTS):
            found = self.solves(tables, snapped(points[0], self.box, _NEAR))
        return self.solves(tables, points[1], exactly=False) if affine and not found else found

    def network_inputs(self, points: Array) -> Array:
        """What the network reads at the points (N, d)."""
        return points @ self.reading[:, 1:].T + self.reading[:, 0] if len(self.reading) else points

    def contains(self, points: Array) -> NDArray[np.bool_]:
        """Which of the points (N, d) have A x <= b, in floating point."""
        return np.asarray((points @ self.A.T <= self.b).all(axis=1))

    def magnitudes(self) -> Array:
        """Bounds on |(1, x, y)| and on the terms that sum to them, if the region is not empty."""
        return magnitudes(self.root)

    @cached_property
    def scales(self) -> Array:
        """Typical magnitudes of (1, x, y): those of the box, and the largest y at the vertices."""
        scales = np.abs([self.values(self._points[k]) for k in range(len(self._points))]).max(0)
        scales[1 : 1 + len(self.box)] = np.abs(self.box).max(axis=1)
        return scales

    def clearance(self) -> float:
        """How far a central point is from the nearest facet, if the region is not empty."""
        room = (self.b - self.A @ self._points[1]) / (np.abs(self.A).sum(axis=1) + TINY)
        return float(room.min(initial=np.inf))

    def sample(self, count: int) -> Array:
        """(N, d): some vertices and up to `count` more points of the polytope, always the same."""
        if self.empty:
            return np.empty((0, len(self.box)))
        centre, vertices = self._points[1], self._points[1:]
        points = _mixtures(count, len(vertices)) @ vertices
        points += INWARD * (centre - points)
        points = np.clip(points, self.box[:, 0], self.box[:, 1])
        return points[self.contains(points)]

    def lower_bounds(self, rows: Rows) -> Array:
        """(k,): proven lower bounds of P x + Q net(x) - r on the polytope, without a search."""
        if self.empty:
            return np.full(len(rows.r), np.inf)
        node = with_constraints(self.root, rows.table(), np.zeros(len(rows.r), np.int64))
        return run(row_bounds, self.oracle, node)

    def output_bounds(self, P: Array, Q: Array) -> Array:
        """(k, 2): proven lower and upper bounds of P x + Q net(x) on the polytope."""
        low, high = (self.lower_bounds(Rows(s * P, s * Q, np.zeros(len(P)))) for s in (1, -1))
        return np.column_stack((low, -high))


@cache
def _mixtures(count: int, vertices: int) -> Array:
    """Weights for each vertex alone and for `count` mixtures, which favour the boundary."""
    weights = np.random.default_rng(0).dirichlet(np.full(vertices, 1.5 / vertices), count)
    return np.concatenate((np.eye(vertices), weights))
