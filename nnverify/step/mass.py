"""One-step queries on the true probability of a box target, by the mass theory."""

from __future__ import annotations

import math
from contextlib import closing

import numpy as np

from nnverify import clock
from nnverify.geometry.hull import Hull
from nnverify.geometry.polytope import Polytope
from nnverify.model.problem import Problem
from nnverify.numerics.log_mass import ROUNDING, log_mass
from nnverify.step.answer import Answer, first_witness
from nnverify.step.augmented import AugmentedSet, quantile
from nnverify.step.box_targets import BoxTargets
from nnverify.step.mass_theory import SourceSearch, tangent_cut
from nnverify.step.source import Source, sources
from smc_engine.arrays import Array
from smc_engine.certificates import LARGEST
from smc_engine.errors import InputError
from smc_engine.oracles.program import affine_rows
from smc_engine.outcome import Outcome, Status

_SURE = 8.0  # Φ is still below 1 here in floating point.
# A mean is accepted if its log mass falls short by the first; or by the second, where rounding
# leaves no room for a cut.
_CLOSE, _CLOSE_ENOUGH = 1e-9, 1e-6
_MOST_CUTS = 400  # in one question; tangents that have not closed in by then are grazing


class MassQuery:
    """Questions about the probability of stepping into the box `target`, under a step's noise."""

    def __init__(
        self, problem: Problem, target: Polytope, step: int, oracle: str, conflicts: str
    ) -> None:
        covariance, (low, high) = problem.covariance(step), target.bounds.T
        if (np.count_nonzero(target.A, axis=1) > 1).any():
            raise InputError("target: the mass theory needs a box, but a facet is slanted")
        bounded = np.isfinite(target.bounds).any(axis=1)
        if (covariance - np.diag(covariance.diagonal()))[np.ix_(bounded, bounded)].any():
            raise InputError("noise: the mass theory needs it uncorrelated on the box's axes")
        self._problem, self._options = problem, (oracle, conflicts)
        self._target, self._step = target, step
        self._augmented = AugmentedSet(target, covariance)
        std = np.sqrt(covariance.diagonal()) * bounded
        self._box = BoxTargets(np.eye(len(std)), std, np.array([target.bounds]), math.inf, 0.0)
        halves = (high - low)[std > 0] / (math.sqrt(8) * std[std > 0])
        peak = math.prod(map(math.erf, halves)) * (1 + len(halves) * ROUNDING) + 1e-320  # up
        is_null = ((low > high) | ((std > 0) & (low == high))).any()
        self._peak = 0.0 if is_null else min(peak, 1.0)  # no mean gives more

    def solve(self, source: Polytope, q: float, deadline: float) -> Answer:
        """Is there a state in `source` whose probability is q or more?"""
        parts = sources(self._problem, source, *self._options)
        return first_witness(self._solve(part, q, deadline)[0] for part in parts)

    def bound(self, source: Polytope, precision: float, deadline: float) -> float:
        """An upper bound, within `precision`, on the greatest probability of a state in `source`.

        A bisection on q, in which a witness raises the lower end to its own probability. Most faces
        fall to one probe just above the best so far, so the probes start there and stride out.
        """
        low = upper = 0.0
        for part in sources(self._problem, source, *self._options):
            by_facets = part.bound(self._target, self._step, deadline=deadline).probability
            high, stride = min(self._peak, by_facets), 0.9 * precision
            while high - low > precision and clock.now() < deadline:
                probe = min(low + stride, max(low + 0.9 * precision, (low + high) / 2))
                if not low < probe < high:
                    break
                outcome, reached = self._solve(part, probe, deadline)
                if outcome.status is Status.UNSAT:
                    high = probe
                else:  # An unknown counts as sat, which can only loosen the bound.
                    low, stride = max(probe, reached), 4 * stride
            upper = max(upper, high)
        return upper

    def _solve(self, part: Source, q: float, deadline: float) -> tuple[Outcome, float]:
        """The outcome on one part of the source, and the probability of its witness, or 0."""
        if q > self._peak:
            return Outcome(Status.UNSAT), 0.0
        hull = Hull(part.image_box(), np.empty((0, 1 + self._problem.dimension)))
        if not np.abs(hull.box).max() <= LARGEST:
            return Outcome(Status.UNKNOWN, reason="the network overflows"), 0.0
        level, seen = math.log(q) if q else -math.inf, []

        def separate(state: Array) -> Array | None:
            mean, box = part.means(state[None])[0], self._box
            value, error = log_mass(box.boxes[0], box.std, mean, np.empty(len(mean)))
            seen.append((value - error, state))
            if value - error >= level - _CLOSE:
                return None
            return tangent_cut(hull, box, level - ROUNDING * abs(level), mean)[1]

        # The augmented set holds every mean with that mass. It decides the axes without noise,
        # and keeps the tangents out of the far tails.
        normals, offsets = self._augmented.facets(min(quantile(q), _SURE))
        cuts = affine_rows(-offsets, normals)[: None if q else 0]
        with closing(SourceSearch(part, deadline)) as search:
            outcome = search.solve(cuts, separate if q else None, _MOST_CUTS)
        reached, state = max(seen, key=lambda pair: pair[0], default=(-math.inf, None))
        if outcome.status is Status.UNKNOWN and q and reached >= level - _CLOSE_ENOUGH:
            outcome = Outcome(Status.SAT, outcome.statistics, state)
        return outcome, math.exp(reached) if outcome.status is Status.SAT else 0.0
