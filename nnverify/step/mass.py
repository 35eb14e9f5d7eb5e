"""One-step queries on the true probability of a box target, by a plug-in theory."""

from __future__ import annotations

import math
import time
from dataclasses import dataclass

import cvxpy as cp
import numpy as np
from numpy.typing import NDArray

import smc_engine as smc
from nnverify.geometry.partition import Face
from nnverify.geometry.polytope import Polytope
from nnverify.model.problem import Problem
from nnverify.step.answer import Answer
from nnverify.step.augmented import quantile
from nnverify.step.faces import faces_met
from nnverify.step.gaussian_mass import BoxMass, GaussianMass
from smc_engine.arrays import Array
from smc_engine.outcome import Statistics, deadline_after

_FOLDING_ERROR = 2.0**-44  # Relative: of a face's reading, folded into the first layer.
_SURE = 8.0  # Φ is still below 1 here in floating point.


def solve_mass(
    problem: Problem,
    source: Polytope,
    target: Polytope,
    q: float,
    *,
    step: int,
    time_limit: float | None,
    oracle: str,
    conflicts: str,
) -> Answer:
    """Is there a state in `source` that steps into the box `target` with probability q or more?"""
    query = _Query(problem, source, _Box.of(target, problem.covariance(step)), oracle, conflicts)
    deadline = deadline_after(time_limit)
    statistics, status, reason = Statistics(), smc.Status.UNSAT, ""
    for face in faces_met(problem, source):
        answer, _ = query.solve(face, q, deadline)
        statistics += answer.statistics
        if answer.status is smc.Status.SAT:
            return Answer(answer.status, answer.state, statistics=statistics)
        if answer.status is smc.Status.UNKNOWN:
            status, reason = answer.status, answer.reason
    return Answer(status, None, reason, statistics)


def mass_bound(
    problem: Problem,
    source: Polytope,
    target: Polytope,
    *,
    precision: float,
    step: int,
    time_limit: float | None,
    oracle: str,
    conflicts: str,
) -> float:
    """An upper bound, within `precision`, on the greatest probability of stepping into `target`.

    A bisection on q, in which a witness raises the lower end to its own probability. Most faces
    fall to one probe just above the best so far, so the probes start there and stride out.
    """
    query = _Query(problem, source, _Box.of(target, problem.covariance(step)), oracle, conflicts)
    deadline = deadline_after(time_limit)
    low = upper = 0.0
    for face in faces_met(problem, source):
        high, stride = query.box.peak(), 0.9 * precision
        while high - low > precision and time.perf_counter() < deadline:
            probe = min(low + stride, max(low + 0.9 * precision, (low + high) / 2))
            if not low < probe < high:
                break
            answer, reached = query.solve(face, probe, deadline)
            if answer.status is smc.Status.UNSAT:
                high = probe
            else:  # An unknown counts as sat, which can only loosen the bound.
                low, stride = max(probe, reached), 4 * stride
        upper = max(upper, high)
    return upper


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


@dataclass(frozen=True)
class _Query:
    problem: Problem
    source: Polytope
    box: _Box
    oracle: str
    conflicts: str

    def solve(self, face: Face, q: float, deadline: float) -> tuple[Answer, float]:
        """The answer on one face, and the probability of its witness, or 0."""
        problem, box = self.problem, self.box
        state, control = cp.Variable(problem.dimension), cp.Variable(problem.B.shape[1])
        mean = problem.A @ state + problem.B @ control + problem.c
        reach = self._reach(face)
        blur = _FOLDING_ERROR * reach
        solver = smc.Solver(conflicts=self.conflicts, oracle=self.oracle)
        solver.add(smc.maps(problem.control_network(face), state, control), q <= box.peak())
        solver.add(part.A @ state <= part.b for part in (self.source, face.region) if len(part.b))
        if q > 0 and not box.null:
            low, high = box.augmented(q).T
            solver.add(mean >= low - blur, mean <= high + blur)
            if box.noisy.any():
                noisy = box.noisy
                solver.add_theory(GaussianMass(box.mass, mean[noisy], q, reach[noisy], blur[noisy]))
        found = solver.solve(time_limit=max(0.0, deadline - time.perf_counter()))
        if found.status is not smc.Status.SAT:
            return Answer(found.status, None, found.reason, found.statistics), 0.0
        reached = math.exp(box.mass.tangent(found[mean][box.noisy]).value) if q > 0 else 0.0
        return Answer(found.status, found[state], statistics=found.statistics), reached

    def _reach(self, face: Face) -> Array:
        """(n,): a bound on the magnitudes of all terms that sum to the mean, on this face."""
        problem = self.problem
        state = np.minimum(*(np.abs(p.bounds).max(axis=1) for p in (self.source, face.region)))
        if not np.isfinite(state).all():
            raise smc.InputError(f"source: must be bounded, but is not along axis {state.argmax()}")
        sizes = np.abs(face.gain) @ state + np.abs(face.offset)
        controller = problem.saturated_controller
        for weight, bias in zip(controller.weights, controller.biases, strict=True):
            sizes = np.abs(weight) @ sizes + np.abs(bias)
        return np.abs(problem.A) @ state + np.abs(problem.B) @ sizes + np.abs(problem.c)
