"""The checker's two kinds of map as the search sees them: at points, and in plain floats."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from numpy.typing import NDArray

from nnverify.certificates.barrier import Frame, Quadratic
from nnverify.checker.barrier.dynamics import Dynamics, is_plain
from nnverify.checker.barrier.hazards import Hazard
from nnverify.methods.barrier.linearisation import Affine, linearised
from smc_engine.arrays import Array

_WIDE = 1e6  # an open side is tried so far out


@dataclass(frozen=True, eq=False)
class LoopMap:
    """The closed loop. If `relaxed`, more states count: those beyond walls that a proof cannot use.

    Such a wall crosses the directions in which the map is affine, where boxes are never halved.
    """

    exact: Dynamics
    bends: Array  # the directions (k, d) along which it is not affine
    relaxed: bool = False

    @classmethod
    def of(cls, exact: Dynamics) -> Self:
        """A network may hold a linear law, and then the step has no bends."""
        system, size = exact.system, len(exact.box)
        bends = system.bends[:, np.append(np.ones(system.dimension, dtype=bool), exact.carried)]
        lows, highs = np.clip(exact.box, -_WIDE, _WIDE).T[:, None]
        states = Quadratic(np.zeros(size), np.eye(size), np.zeros(size))
        patches = exact.enclose(lows, highs, Frame(np.zeros(size), np.eye(size)), states)
        spreads = np.abs(patches.slopes).sum(axis=2) + np.abs(patches.centres)
        is_affine = len(spreads) == 1 and (patches.errors <= 1e-11 * spreads + 1e-100).all()
        return cls(exact, bends[bends.any(axis=1) & (not is_affine)])

    def __call__(self, points: Array) -> Array:
        n, draws = self.exact.system.dimension, np.tile(self.exact.means, (len(points), 1))
        draws[:, self.exact.carried] = np.clip(points[:, n:], *self.box[n:].T)
        return self.exact.lifted(self.exact.system.step(points[:, :n], draws))

    @cached_property
    def box(self) -> Array:
        kept = self._keeps(np.eye(len(self.exact.box)))
        return np.where(kept[:, None], self.exact.box, [-np.inf, np.inf])

    @cached_property
    def walls(self) -> tuple[Array, Array]:
        A, b = self.exact.walls
        return A[kept := self._keeps(A)], b[kept]

    def _keeps(self, rows: Array) -> NDArray[np.bool_]:
        if not (self.relaxed and len(self.bends)):
            return np.ones(len(rows), dtype=bool)
        rest = rows - rows @ np.linalg.pinv(self.bends) @ self.bends
        return np.linalg.norm(rest, axis=1) <= 1e-6 * np.linalg.norm(rows, axis=1)

    def counts(self, points: Array) -> NDArray[np.bool_]:
        (A, b), finite = self.walls, np.isfinite(points.sum(axis=1))
        live = finite & (points @ A.T <= b).all(axis=1)
        states = np.where(finite[:, None], points, 0.0)[:, : self.exact.system.dimension]
        if not is_plain(self.exact.domain):
            live &= self.exact.domain.contains(states)
        for shape in self.exact.stops:
            A, b = shape.halfspaces.A, shape.halfspaces.b
            live &= ~(
                (states @ A.T <= b).all(axis=1) if is_plain(shape) else shape.contains(states)
            )
        return live


class Constraints:
    """The map G of a hazard."""

    def __init__(self, exact: Hazard) -> None:
        self.exact, self.box, self.walls = exact, exact.box, exact.walls
        views = np.empty((0, 0)) if exact.curve is None else exact.curve.structure.views
        self.bends = np.pad(views, ((0, 0), (0, len(self.box) - views.shape[1])))

    def __call__(self, points: Array) -> Array:
        values, curve = points @ self.exact.A.T - self.exact.b, self.exact.curve
        if curve is None or self.exact.signs is None:
            return values
        return np.hstack([values, curve(points[:, : curve.inputs]) @ self.exact.signs.T])

    def counts(self, points: Array) -> NDArray[np.bool_]:
        return np.isfinite(points.sum(axis=1))

    def near(self, frame: Frame) -> Affine:
        """Return the constraints as an affine map, true or fitted within `frame`."""
        if self.exact.curve is not None:
            return linearised(self, frame)
        A = self.exact.A
        return Affine(frame.origin, self(frame.origin), A, np.zeros((len(A),) * 2))


Map = LoopMap | Constraints


def pushed(points: Array, A: Array, b: Array, frame: Frame) -> Array:
    """Move points that are beyond slanted walls A x <= b onto them, if the walls are few."""
    slanted = np.count_nonzero(A, axis=1) > 1
    if not slanted.any():
        return points
    A, b = A[slanted], b[slanted]
    push = np.linalg.pinv(A @ frame.basis).T @ frame.basis.T
    twins = np.maximum(np.einsum("ij,ij->i", A, push), 0.25)  # opposite walls share a push
    return points - (np.maximum(points @ A.T - b, 0.0) * 1.001 / twins) @ push
