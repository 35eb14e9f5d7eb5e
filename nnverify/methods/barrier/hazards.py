"""The ways to fail, each a set {x : every constraint G(x) <= 0} that counts at some steps."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from nnverify.geometry.polytope import Polytope
from nnverify.geometry.region import Region
from nnverify.graph.graph import Enclosures, Graph
from nnverify.methods.barrier.forecast import Line, linearised
from nnverify.methods.barrier.quadratic import Frame, Quadratic, rounding
from nnverify.methods.barrier.step import affine_centres
from nnverify.model.problem import Problem
from nnverify.model.wording import beyond_text
from smc_engine.arrays import Array


@dataclass(frozen=True, eq=False)
class Hazard:
    """G(x) = (A x - b, signs @ curve(x)). It reads the state, a point's first axes."""

    name: str
    A: Array  # (k, d)
    b: Array
    steps: range
    curve: Graph | None = None
    signs: Array | None = None  # rows of ± the identity
    within: Array | None = None  # a box (d, 2) outside which other hazards cover it

    @cached_property
    def bends(self) -> Array:
        views = np.empty((0, 0)) if self.curve is None else self.curve.structure.views
        return np.pad(views, ((0, 0), (0, self.A.shape[1] - views.shape[1])))

    @property
    def box(self) -> Array:
        everywhere = np.tile([-np.inf, np.inf], (self.A.shape[1], 1))
        return everywhere if self.within is None else self.within

    @property
    def walls(self) -> tuple[Array, Array]:
        return self.A[:0], self.b[:0]

    def __call__(self, points: Array) -> Array:
        values = points @ self.A.T - self.b
        if self.curve is None or self.signs is None:
            return values
        return np.hstack([values, self.curve(points[:, : self.curve.inputs]) @ self.signs.T])

    def near(self, frame: Frame) -> Line:
        """Return the constraints as an affine map, true or fitted within `frame`."""
        if self.curve is not None:
            return linearised(self, frame)
        return Line(
            frame.origin, self.A @ frame.origin - self.b, self.A, np.zeros((len(self.b),) * 2)
        )

    def counts(self, points: Array) -> NDArray[np.bool_]:
        return np.isfinite(points.sum(axis=1))

    def idle(self, lows: Array, highs: Array, frame: Frame) -> NDArray[np.bool_]:
        return np.zeros(len(lows), dtype=bool)

    def enclose(self, lows: Array, highs: Array, frame: Frame, f: Quadratic) -> Enclosures:
        """`f` is a `pressure`."""
        weights, rest = np.hsplit(f.rows, [len(self.b)])
        centres, errors = affine_centres(lows, highs, frame, self.A)
        slopes = self.A @ frame.basis * (highs / 2 - lows / 2)[:, None, :]
        # The margin also covers a polygon's slanted edges, whose rows are rounded to nearest.
        errors += rounding(sum(self.A.shape)) * (abs(centres) + abs(self.b) + abs(slopes).sum(2))
        flat = (centres - self.b) @ weights.T, weights @ slopes, errors @ np.abs(weights).T
        if self.curve is None or self.signs is None:
            none = np.zeros(len(lows), dtype=np.int8)
            return Enclosures(np.arange(len(lows)), *flat, flat[2], flat[2], none, 0)
        n = self.curve.inputs
        bent = self.curve.enclose(lows, highs, frame.basis[:n], frame.origin[:n], rest @ self.signs)
        sizes = np.abs(bent.centres) + np.abs(bent.slopes).sum(axis=2)
        return bent._replace(
            centres=bent.centres + flat[0][bent.boxes],
            slopes=bent.slopes + flat[1][bent.boxes],
            errors=bent.errors + flat[2][bent.boxes] + rounding(0) * sizes,
        )


def pressure(multipliers: Array) -> Quadratic:
    """Return G -> -multipliers·G, which is at least 0 on the hazard."""
    return Quadratic(np.zeros(len(multipliers)), -np.abs(multipliers)[None], np.zeros(1))


def hazards_of(problem: Problem, dimension: int, last: int) -> list[Hazard]:
    """Return sets that cover the unsafe states at steps 1 to `last`, on `dimension` axes."""
    found = list(_outside(problem, "the domain's edge", range(1, last + 1), dimension))
    for index, obstacle in enumerate(problem.obstacles):
        first, final = obstacle.steps or (1, last)
        steps, curve = range(max(first, 1), int(min(final, last)) + 1), obstacle.curved
        signs = None if curve is None else np.eye(curve.outputs)
        for part in obstacle.parts:
            found.append(Hazard(f"obstacle[{index}]", *_rows(part, dimension), steps, curve, signs))
    return [hazard for hazard in found if hazard.steps]


def nowhere(dimension: int, step: int) -> Hazard:
    """An empty hazard. Its term still counts the runs whose step is undefined before `step`."""
    return Hazard("an undefined step", np.zeros((1, dimension)), -np.ones(1), range(step, step + 1))


def short_of(goal: Region, part: Polytope, dimension: int, step: int) -> list[Hazard]:
    """Return sets that cover all that is outside the convex `part` of `goal`, at `step`."""
    name, steps = "missing the goal", range(step, step + 1)
    A, b = _rows(part, dimension)
    faces = [Hazard(name, -A[[i]], -b[[i]], steps) for i in range(len(b))]
    return faces + list(_beyond(goal.curved, name, steps, dimension))


def _outside(problem: Problem, name: str, steps: range, dimension: int) -> Iterator[Hazard]:
    for part in problem.domain.complement:
        yield Hazard(beyond_text(problem, part) or name, *_rows(part, dimension), steps)
    yield from _beyond(problem.domain.curved, name, steps, dimension)


def _beyond(curve: Graph | None, name: str, steps: range, dimension: int) -> Iterator[Hazard]:
    for sign in () if curve is None else -np.eye(curve.outputs):
        yield Hazard(name, np.empty((0, dimension)), np.empty(0), steps, curve, sign[None])


def _rows(part: Polytope, dimension: int) -> tuple[Array, Array]:
    return np.pad(part.A, ((0, 0), (0, dimension - part.dimension))), part.b
