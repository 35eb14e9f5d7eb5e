"""The SNN-SMC encoding of one step from a source polytope, and the search for its threshold."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from weakref import WeakKeyDictionary

import numpy as np

from nnverify import clock
from nnverify.geometry.partition import Face
from nnverify.geometry.polytope import Polytope
from nnverify.model.problem import Problem
from nnverify.step.augmented import AugmentedSet, probability
from nnverify.step.encoding import folded, intersect
from nnverify.step.faces import faces_met
from smc_engine.arrays import Array
from smc_engine.errors import InputError
from smc_engine.oracles.program import affine_rows
from smc_engine.outcome import Outcome, Status
from smc_engine.theories.relu.query import decide_table
from smc_engine.theories.relu.region import Region, Rows

_SAMPLES = 128
# Φ is 0 or 1 in floating point beyond this many standard deviations.
_FAR = 39.0

_TABLES: WeakKeyDictionary[Problem, dict[Face, tuple[Array, Array, Array]]] = WeakKeyDictionary()


@dataclass(frozen=True)
class Bound:
    """No state's depth z in the augmented set exceeds `upper`; that of `witness` is `lower`."""

    lower: float
    upper: float
    witness: Array | None

    @property
    def probability(self) -> float:
        """An upper bound on the probability of the transition."""
        return probability(self.upper)


class Source:
    """The states of a polytope that lie on one face. All targets share the work done on them."""

    def __init__(
        self,
        problem: Problem,
        polytope: Polytope,
        face: Face,
        oracle: str = "dense",
        conflicts: str = "support",
    ) -> None:
        self._problem, self.conflicts = problem, conflicts
        self._dynamics, face_cuts, reading = _tables(problem, face)
        cuts = np.empty((len(polytope.b) + len(face_cuts), face_cuts.shape[1]))
        bounds, box = polytope.bounds, np.empty(polytope.bounds.shape)
        axis = intersect(polytope.A, polytope.b, bounds, face_cuts, face.region.bounds, cuts, box)
        if axis >= 0:
            raise InputError(f"source: must be bounded, but is not along axis {axis}")
        self.region = Region.of_tables(problem.saturated_controller, cuts, box, reading, oracle)
        self.empty = self.region.empty
        self._sizes = np.zeros(self._dynamics.shape[1]) if self.empty else self.region.magnitudes()

    def rows(self, normals: Array, offsets: Array) -> Rows:
        """normals @ m(x) <= offsets as rows on the state and the control, rounded outward."""
        normals, offsets = np.array(normals, np.float64, order="C"), np.array(offsets, np.float64)
        table = folded(normals, offsets, self._dynamics, self._sizes)
        return Rows.of_table(table, len(self._dynamics))

    def image_box(self) -> Array:
        """(n, 2): a box around the means of the next state."""
        axes = np.eye(self._problem.dimension)
        room = self._room(np.concatenate((axes, -axes)), np.zeros(2 * len(axes)))
        return np.column_stack((-room[: len(axes)], room[len(axes) :]))

    def solve(self, target: AugmentedSet, z: float, deadline: float) -> Outcome:
        """SNN-SMC: is there a state whose mean is in the target's augmented set at z?"""
        if self.empty or (z == math.inf and target.noisy.any()):
            return Outcome(Status.UNSAT)
        table = folded(*target.facets(-z if z == math.inf else z), self._dynamics, self._sizes)
        return decide_table(self.region, table, deadline, self.conflicts)

    def bound(
        self, target: Polytope, step: int = 0, precision: float = 0.02, deadline: float = math.inf
    ) -> Bound:
        """Bound the transition to `target` to within `precision` in z."""
        augmented = AugmentedSet(target, self._problem.covariance(step))
        return self.bisect(augmented, lambda z: z + precision, deadline)

    def bisect(
        self,
        target: AugmentedSet,
        good_enough: Callable[[float], float],
        deadline: float,
        floor: float = -math.inf,
    ) -> Bound:
        """Algorithm 1, on z = Φ⁻¹(q): narrow [low, high] until high <= good_enough(low).

        A witness raises low to its own depth, which is often near the supremum already. So the
        probes start just above it, and reach the midpoint only while they keep finding more.
        An unknown counts as sat. Depths below `floor` are of no interest to the caller.
        """
        high = self._ceiling(target)
        reached, witness = self._deepest(target, *self._samples)
        low, stride = max(reached, floor), 1.0
        while high > (enough := good_enough(max(low, -_FAR))) and clock.now() < deadline:
            low = max(low, -_FAR)
            top = min(high, _FAR)
            probe = min(low + stride * (enough - low), max(enough, (low + top) / 2))
            if not low < probe < top:
                break
            outcome = self.solve(target, probe, deadline)
            if outcome.status is Status.UNSAT:
                high, stride = probe, 1.0
                continue
            low, stride = probe, 4 * stride
            if outcome.status is Status.SAT:
                witness = outcome.model
                reached = float(target.depths(self._dynamics @ self.region.values(witness)))
                low = max(low, reached)
        if witness is None and -math.inf < high and not target.noisy.all():
            # With no noise across a facet that every mean misses, the probability is exactly 0.
            missed = self.solve(target, -math.inf, deadline).status is Status.UNSAT
            high = -math.inf if missed else high
        return Bound(reached, high, witness)

    def deepest_sample(self, target: AugmentedSet) -> float:
        """A depth that some state reaches, found without a search."""
        return self._deepest(target, *self._samples)[0]

    def _room(self, normals: Array, offsets: Array) -> Array:
        """Upper bounds of offsets - normals @ m(x)."""
        return -self.region.lower_bounds(self.rows(normals, offsets))

    def _ceiling(self, target: AugmentedSet) -> float:
        if self.empty:
            return -math.inf
        return float(target.least_room(self._room(target.normals, target.offsets)))

    def means(self, states: Array) -> Array:
        """(N, n): the mean of the next state, from each of `states` on this face."""
        problem = self._problem
        controls = self.region.network(self.region.network_inputs(states))
        return states @ problem.A.T + controls @ problem.B.T + problem.c

    @cached_property
    def _samples(self) -> tuple[Array, Array]:
        states = self.region.sample(_SAMPLES)
        return states, self.means(states)

    @staticmethod
    def _deepest(target: AugmentedSet, states: Array, means: Array) -> tuple[float, Array | None]:
        depths = target.depths(means)
        if depths.max(initial=-math.inf) == -math.inf:
            return -math.inf, None
        best = depths.argmax()
        return float(depths[best]), states[best].copy()


def sources(
    problem: Problem, polytope: Polytope, oracle: str = "dense", conflicts: str = "support"
) -> list[Source]:
    """The polytope's parts, one for each face that it may meet.

    The widest come first. A sliver's witnesses lie on a border, where the reading is ambiguous.
    """
    faces = faces_met(problem, polytope)
    parts = [Source(problem, polytope, face, oracle, conflicts) for face in faces]
    parts = [part for part in parts if not part.empty]
    if len(parts) > 1:
        parts.sort(key=lambda part: -part.region.clearance())
    return parts


def _tables(problem: Problem, face: Face) -> tuple[Array, Array, Array]:
    """The dynamics as rows on (1, x, u), and the face's cuts and reading as rows on (1, x)."""
    tables = _TABLES.setdefault(problem, {})
    if face not in tables:
        tables[face] = (
            affine_rows(problem.c, problem.A, problem.B),
            affine_rows(-face.region.b, face.region.A),
            affine_rows(face.offset, face.gain),
        )
    return tables[face]
