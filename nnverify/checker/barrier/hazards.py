"""The ways to fail, each a set {x : every constraint G(x) <= 0} that counts at some steps."""

from collections.abc import Container, Hashable, Iterator
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from nnverify.certificates.barrier import MOST_STEPS, Frame, Quadratic
from nnverify.checker import require
from nnverify.checker.barrier.dynamics import Dynamics, affine_centres, affine_range
from nnverify.checker.barrier.quadratic import negative_box, require_numbers, rounding
from nnverify.geometry.polytope import Polytope
from nnverify.geometry.region import Region
from nnverify.graph.graph import Enclosures, Graph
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

    @property
    def content(self) -> Hashable:
        arrays = self.A, self.b, self.signs, self.within
        return self.curve, *(None if array is None else array.tobytes() for array in arrays)

    @property
    def cost(self) -> float:
        return 0 if self.curve is None else self.curve.cost(self.A.shape[1])

    @property
    def box(self) -> Array:
        everywhere = np.tile([-np.inf, np.inf], (self.A.shape[1], 1))
        return everywhere if self.within is None else self.within

    @property
    def walls(self) -> tuple[Array, Array]:
        return self.A[:0], self.b[:0]

    def is_idle(self, lows: Array, highs: Array, frame: Frame) -> NDArray[np.bool_]:
        return np.zeros(len(lows), dtype=bool)

    def enclose(self, lows: Array, highs: Array, frame: Frame, f: Quadratic) -> Enclosures:
        """Enclose f(G(x)), where `f` is a `lagrangian`."""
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


def lagrangian(hazard: Hazard, multipliers: Array) -> Quadratic:
    """Return G -> -multipliers·G, which is at least 0 on the hazard."""
    curved = 0 if hazard.signs is None else len(hazard.signs)
    require_numbers(multipliers, (len(hazard.b) + curved,))
    return Quadratic(np.zeros(len(multipliers)), -np.abs(multipliers)[None], np.zeros(1))


class Obligations:
    """The hazards that a barrier must cover, for the choices that `Barrier` describes.

    They are numbered in this order: the `sides` of the invariant, the unsafe sets, and from
    `unsafe` on those of the last step alone.
    """

    def __init__(
        self, problem: Problem, last: int, goal: tuple[int, ...], invariant: Array | None
    ) -> None:
        require(1 <= last <= MOST_STEPS, "the last step is out of range")
        self.problem, self.last = problem, last
        self.dynamics, self.sides = Dynamics.of(problem), list[tuple[int, int]]()
        size = len(self.dynamics.box)
        self.hazards, final = list(_unsafe(problem, size)), []
        if goal:
            region = problem.goals[goal[0]]
            require(region.counts_at(last), "the goal does not count at the last step")
            final = short_of(region, region.parts[goal[1]], size, last)
        if invariant is not None:
            self._confine(invariant)
        self.unsafe = len(self.hazards)
        self.hazards += final if invariant is None else _inside(invariant, final)
        if not any(last in hazard.steps for hazard in self.hazards):
            # An empty hazard. Its term still counts the runs with an undefined step before it.
            rows = np.zeros((1, size)), -np.ones(1)
            self.hazards.append(Hazard("an undefined step", *rows, range(last, last + 1)))

    def open(self, covered: Container[tuple[int, int]], end: int | None) -> dict[int, list[int]]:
        """Return the steps of each hazard that are not `covered`, if no run goes on from `end`."""
        count, last = (None, self.last) if end is None else (self.unsafe, end)
        windows = (
            [k for k in range(last + 1) if k in hazard.steps and (index, k) not in covered]
            for index, hazard in enumerate(self.hazards[:count])
        )
        return {index: window for index, window in enumerate(windows) if window}

    def dynamics_at(self, step: int) -> Dynamics:
        shapes = (*self.problem.obstacles, *self.problem.goals)
        stops = tuple(shape for shape in shapes if shape.counts_at(step))
        is_usual = stops == self.dynamics.stops
        return self.dynamics if is_usual else replace(self.dynamics, stops=stops)

    def missed_by(self, section: Quadratic) -> list[int]:
        """Return the hazards that the box around the ellipsoid misses."""
        axes = Frame(section.centre, np.eye(len(section.centre)))
        return np.flatnonzero(_misses(negative_box(section, axes), axes, self.hazards)).tolist()

    def _confine(self, box: Array) -> None:
        """Make each side of `box` a hazard. The inequalities then need only hold inside."""
        whole, hazards, sides = self.dynamics.box, self.hazards, []
        require_numbers(box, whole.shape)
        require(box[:, 0] < box[:, 1], "the invariant is flat")
        self.dynamics = replace(self.dynamics, box=box)
        for axis, end in np.ndindex(box.shape):
            is_own = box[axis, end] != whole[axis, end]
            if is_own or axis < self.problem.dimension:  # no draw leaves its support
                A, b = (1 - 2 * end) * np.eye(len(box))[[axis]], (1 - 2 * end) * box[axis, [end]]
                beyond = [h for h in hazards if np.array_equal(h.A, A) and h.b[0] <= b[0]]
                hazards = [hazard for hazard in hazards if hazard not in beyond]
                names = ["straying from the simulated runs"]
                names += [hazard.name for hazard in beyond if hazard.b[0] == b[0]]
                # No run starts beyond the domain.
                sides.append(Hazard(names[-1], A, b, range(0 if is_own else 1, MOST_STEPS + 1)))
                self.sides.append((axis, end))
        self.hazards = sides + _inside(box, hazards)


def _inside(box: Array, hazards: list[Hazard]) -> list[Hazard]:
    """Return the hazards that may meet `box`. A curved one need not be covered outside it."""
    outside = _misses(box, Frame(np.zeros(len(box)), np.eye(len(box))), hazards)
    near = (hazards[index] for index in np.flatnonzero(~outside))
    return [hazard if hazard.curve is None else replace(hazard, within=box) for hazard in near]


def _misses(box: Array, frame: Frame, hazards: list[Hazard]) -> NDArray[np.bool_]:
    """Say of each hazard whether one of its flat constraints is positive throughout `box`."""
    A = np.vstack([frame.basis[:0], *(hazard.A for hazard in hazards)])
    b = np.concatenate([[], *(hazard.b for hazard in hazards)])
    owners = np.repeat(np.arange(len(hazards)), [len(hazard.b) for hazard in hazards] or 0)
    lows, highs = box.T[:, None]
    positive = affine_range(lows, highs, frame, A)[0][0] > b + rounding(0) * np.abs(b)
    return np.bincount(owners[positive], minlength=len(hazards)) > 0


def _unsafe(problem: Problem, size: int) -> Iterator[Hazard]:
    """Yield sets that cover the unsafe states from step 1 on, on so many axes."""
    name, always = "the domain's edge", range(1, MOST_STEPS + 1)
    for part in problem.domain.complement:
        yield Hazard(beyond_text(problem, part) or name, *_rows(part, size), always)
    yield from _beyond(problem.domain.curved, name, always, size)
    for index, obstacle in enumerate(problem.obstacles):
        first, final = obstacle.steps or (1, MOST_STEPS)
        steps, curve = range(max(first, 1), int(min(final, MOST_STEPS)) + 1), obstacle.curved
        signs = None if curve is None else np.eye(curve.outputs)
        for part in obstacle.parts:
            yield Hazard(f"obstacle[{index}]", *_rows(part, size), steps, curve, signs)


def short_of(goal: Region, part: Polytope, size: int, step: int) -> list[Hazard]:
    """Return sets that cover all that is outside the convex `part` of `goal`, at `step`."""
    name, steps = "missing the goal", range(step, step + 1)
    A, b = _rows(part, size)
    faces = [Hazard(name, -A[[i]], -b[[i]], steps) for i in range(len(b))]
    return faces + list(_beyond(goal.curved, name, steps, size))


def _beyond(curve: Graph | None, name: str, steps: range, size: int) -> Iterator[Hazard]:
    for sign in () if curve is None else -np.eye(curve.outputs):
        yield Hazard(name, np.empty((0, size)), np.empty(0), steps, curve, sign[None])


def _rows(part: Polytope, size: int) -> tuple[Array, Array]:
    return np.pad(part.A, ((0, 0), (0, size - part.dimension))), part.b
