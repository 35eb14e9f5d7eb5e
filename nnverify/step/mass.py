"""One-step queries on the true probability of a box target, by a plug-in theory."""

from __future__ import annotations

import math
import time
from dataclasses import dataclass

import cvxpy as cp
import numpy as np
from numpy.typing import NDArray

import smc_engine as smc
from nnverify.geometry.polytope import Polytope
from nnverify.model.problem import Problem
from nnverify.step.answer import Answer, first_witness
from nnverify.step.augmented import quantile
from nnverify.step.gaussian_mass import BoxMass, GaussianMass
from nnverify.step.source import sources
from smc_engine.arrays import Array
from smc_engine.network import after_affine
from smc_engine.outcome import Outcome
from smc_engine.theories.relu.region import Region

_FOLDING_ERROR = 2.0**-44  # Relative: of a face's reading, folded into the first layer.
_SURE = 8.0  # Φ is still below 1 here in floating point.


@dataclass(frozen=True)
class _Box:
    """A target's `bounds` (n, 2), its `mass` on the `noisy` axes, and whether that is `null`."""

    bounds: Array
    std: Array
    noisy: NDArray[np.bool_]
    mass: BoxMass
    null: bool

    @staticmethod
    def of(target: Polytope, covariance: Array) -> _Box:
        if (np.count_nonzero(target.A, axis=1) > 1).any():
            raise smc.InputError("target: the mass theory needs a box, but a facet is slanted")
        low, high = target.bounds.T
        bounded = np.isfinite(target.bounds).any(axis=1)
        if (covariance - np.diag(covariance.diagonal()))[np.ix_(bounded, bounded)].any():
            raise smc.InputError("noise: the mass theory needs it uncorrelated on the box's axes")
        std = np.sqrt(covariance.diagonal())
        noisy = bounded & (std > 0)
        null = bool(((low > high) | (noisy & (low == high))).any())
        return _Box(target.bounds, std, noisy, BoxMass(low[noisy], high[noisy], std[noisy]), null)

    def augmented(self, q: float) -> Array:
        """(n, 2): the paper's augmented set at q > 0, which holds every mean with that mass.

        It decides the axes without noise, and keeps the theory's tangents out of the far tails.
        """
        z = min(quantile(q), _SURE)
        return self.bounds + np.outer(self.std, [1, -1]) * (z - 1e-9 * (1 + abs(z)))  # Outward.

    def peak(self) -> float:
        return 0.0 if self.null else self.mass.peak()


class MassQuery:
    """Questions about the probability of stepping into the box `target`, under a step's noise."""

    def __init__(
        self, problem: Problem, target: Polytope, step: int, oracle: str, conflicts: str
    ) -> None:
        self._problem, self._target, self._step = problem, target, step
        self._oracle, self._conflicts = oracle, conflicts
        self._box = _Box.of(target, problem.covariance(step))

    def solve(self, source: Polytope, q: float, deadline: float) -> Answer:
        """Is there a state in `source` whose probability is q or more?"""
        parts = sources(self._problem, source, self._oracle)
        return first_witness(self._solve(part.region, q, deadline)[0] for part in parts)

    def bound(self, source: Polytope, precision: float, deadline: float) -> float:
        """An upper bound, within `precision`, on the greatest probability of a state in `source`.

        A bisection on q, in which a witness raises the lower end to its own probability. Most faces
        fall to one probe just above the best so far, so the probes start there and stride out.
        """
        low = upper = 0.0
        for part in sources(self._problem, source, self._oracle):
            by_facets = part.bound(self._target, self._step, deadline=deadline).probability
            high, stride = min(self._box.peak(), by_facets), 0.9 * precision
            while high - low > precision and time.perf_counter() < deadline:
                probe = min(low + stride, max(low + 0.9 * precision, (low + high) / 2))
                if not low < probe < high:
                    break
                outcome, reached = self._solve(part.region, probe, deadline)
                if outcome.status is smc.Status.UNSAT:
                    high = probe
                else:  # An unknown counts as sat, which can only loosen the bound.
                    low, stride = max(probe, reached), 4 * stride
            upper = max(upper, high)
        return upper

    def _solve(self, region: Region, q: float, deadline: float) -> tuple[Outcome, float]:
        """The outcome on one part of the source, and the probability of its witness, or 0."""
        problem, box = self._problem, self._box
        state, control = cp.Variable(problem.dimension), cp.Variable(problem.B.shape[1])
        mean = problem.A @ state + problem.B @ control + problem.c
        reach = self._reach(region)
        blur = _FOLDING_ERROR * reach
        solver = smc.Solver(conflicts=self._conflicts, oracle=self._oracle)
        network = after_affine(region.network, region.reading[:, 1:], region.reading[:, 0])
        solver.add(smc.maps(network, state, control))
        solver.add(region.A @ state <= region.b, q <= box.peak())
        if q > 0 and not box.null:
            low, high = box.augmented(q).T
            solver.add(mean >= low - blur, mean <= high + blur)
            if box.noisy.any():
                noisy = box.noisy
                solver.add_theory(GaussianMass(box.mass, mean[noisy], q, reach[noisy], blur[noisy]))
        found = solver.solve(time_limit=max(0.0, deadline - time.perf_counter()))
        if found.status is not smc.Status.SAT:
            return Outcome(found.status, found.statistics, reason=found.reason), 0.0
        reached = math.exp(box.mass.tangent(found[mean][box.noisy]).value) if q > 0 else 0.0
        return Outcome(found.status, found.statistics, found[state]), reached

    def _reach(self, region: Region) -> Array:
        """(n,): a bound on the magnitudes of all terms that sum to the mean."""
        problem, state = self._problem, np.abs(region.box).max(axis=1)
        sizes = np.abs(region.reading) @ np.append(1.0, state)
        for weight, bias in zip(region.network.weights, region.network.biases, strict=True):
            sizes = np.abs(weight) @ sizes + np.abs(bias)
        return np.abs(problem.A) @ state + np.abs(problem.B) @ sizes + np.abs(problem.c)
