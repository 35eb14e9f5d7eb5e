"""The closed loop in the form that a barrier needs: a map, and then centred noise.

A draw that is not merely added becomes one more axis of the state. The map sends it to its mean,
and the noise draws it afresh.
"""

from collections.abc import Hashable
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from numpy.typing import NDArray

from nnverify.certificates.barrier import Frame, Quadratic
from nnverify.checker.barrier.quadratic import SubGaussian, rounding
from nnverify.geometry.polytope import Polytope
from nnverify.geometry.region import Region
from nnverify.graph.graph import Enclosures
from nnverify.model.problem import Problem
from nnverify.model.system import System
from smc_engine.arrays import EPSILON, Array

_SWELL = 1e-9  # of each variance: covers the rounding of the covariances, and of the laws' means


@dataclass(frozen=True, eq=False)
class Dynamics:
    """The map. The points that count are in `box` (d, 2) and the domain, and in none of `stops`."""

    system: System
    domain: Region
    stops: tuple[Region, ...]  # obstacles and goals
    means: Array  # (r,) of all the draws
    carried: NDArray[np.bool_]  # (r,): the draws that are axes
    box: Array

    @classmethod
    def of(cls, problem: Problem) -> Self:
        """The step at any time: only the shapes that always count end a run."""
        system, carried = problem.system, ~problem.system.additive[0]
        supports = np.array([law.support for law in system.laws]).reshape(-1, 2)
        stops = tuple(s for s in (*problem.obstacles, *problem.goals) if s.steps is None)
        means = np.array([law.mean for law in system.laws], dtype=float)
        box = np.vstack([problem.domain.bounds, supports[carried]])
        return cls(system, problem.domain, stops, means, carried, box)

    @cached_property
    def content(self) -> Hashable:
        return self.system, self.domain, self.stops, self.box.tobytes()

    @cached_property
    def cost(self) -> float:
        """About the multiplications for a box."""
        return self.system.graph.cost(len(self.box))

    def lifted(self, states: Array) -> Array:
        """Append the means of the carried draws to one state, or to each of several."""
        means = self.means[self.carried]
        return np.concatenate([states, np.tile(means, (*states.shape[:-1], 1))], -1)

    @cached_property
    def walls(self) -> tuple[Array, Array]:
        """Return A and b, with A x <= b at every point that counts."""
        inner, box = self.domain.halfspaces, Polytope.box(self.box)
        slanted = np.count_nonzero(inner.A, axis=1) > 1
        rows = [(box.A, box.b), (inner.A[slanted], inner.b[slanted])]
        halves = [s.halfspaces for s in self.stops if is_plain(s) and len(s.halfspaces.b) == 1]
        rows += [(-half.A, -half.b) for half in halves]
        A = np.vstack([np.pad(A, ((0, 0), (0, len(self.box) - A.shape[1]))) for A, _ in rows])
        return A, np.concatenate([b for _, b in rows])

    def is_idle(self, lows: Array, highs: Array, frame: Frame) -> NDArray[np.bool_]:
        """Say which boxes are proven to hold no point that counts."""
        n, (A, b) = self.system.dimension, self.walls
        idle = np.logical_or.reduce(affine_range(lows, highs, frame, A)[0] > b, axis=1)
        states = Frame(frame.origin[:n], frame.basis[:n])
        if not is_plain(self.domain):
            idle |= ~self.domain.classify(lows, highs, states.basis, states.origin)[0]
        for shape in self.stops:
            rows = shape.halfspaces
            inside = (affine_range(lows, highs, states, rows.A)[1] <= rows.b).all(axis=1)
            if not is_plain(shape) and inside.any():
                inside &= shape.classify(lows, highs, states.basis, states.origin)[1]
            idle |= inside
        return idle

    def enclose(self, lows: Array, highs: Array, frame: Frame, f: Quadratic) -> Enclosures:
        """Enclose f.offsets + f.rows @ (m(x) - f.centre)."""
        n = self.system.dimension
        inputs = np.append(np.ones(n, dtype=bool), self.carried)
        origin, basis = np.append(np.zeros(n), self.means), np.zeros((len(inputs), len(self.box)))
        origin[inputs], basis[inputs] = frame.origin, frame.basis
        patches = self.system.enclose(lows, highs, basis, origin, f.rows[:, :n])
        rest = self.lifted(np.zeros(n)) - f.centre
        centres = patches.centres + (f.offsets + f.rows @ rest)
        sizes = np.abs(patches.centres) + np.abs(f.offsets) + np.abs(f.rows) @ np.abs(rest)
        errors = patches.errors + (len(rest) + 4) * EPSILON * sizes
        return patches._replace(centres=centres, errors=errors)

    def noise(self, step: int) -> SubGaussian:
        """Return what is added after the map."""
        return self._noises[0 if self.system.constant_noise else step]

    @cached_property
    def _noises(self) -> list[SubGaussian]:
        gains = self.system.additive[1] * ~self.carried
        covariances = self.system.covariances[: 1 if self.system.constant_noise else None]
        return [self._noise(covariance, gains) for covariance in covariances]

    @cached_property
    def first_draws(self) -> SubGaussian:
        """The noise that makes a lifted initial state into a point of this space."""
        n = self.system.dimension
        return self._noise(np.zeros((n, n)), np.zeros((n, len(self.means))))

    def _noise(self, covariance: Array, gains: Array) -> SubGaussian:
        """Add the normal noise, the draws that reach the state by `gains`, and the carried ones."""
        gains = np.vstack([gains, np.eye(len(self.means))[self.carried]])
        proxies = np.array([law.proxy for law in self.system.laws], dtype=float)
        # A mean that is off by e costs t e <= s t² v / 2 + e² / (2 s v), for any s and v.
        slips = np.array([law.slip for law in self.system.laws], dtype=float)
        proxies = np.maximum(proxies, 1e3 * slips**2 / _SWELL)  # so that the offset is small
        offset = (slips[proxies > 0] ** 2 / proxies[proxies > 0]).sum() / _SWELL
        proxy = (gains * proxies) @ gains.T
        proxy[: len(covariance), : len(covariance)] += covariance
        return SubGaussian(proxy * (1 + _SWELL) + _SWELL * np.diag(proxy.diagonal()), float(offset))


def is_plain(region: Region) -> bool:
    """Whether the region is just its half-spaces."""
    return region.curved is None and not region.polygon_axes


def affine_range(lows: Array, highs: Array, frame: Frame, rows: Array) -> tuple[Array, Array]:
    """Bound rows @ x below and above (N, k) on boxes of the frame, rounding outward."""
    centres, errors = affine_centres(lows, highs, frame, rows)
    reach = (highs / 2 - lows / 2) @ np.abs(rows @ frame.basis).T + 2 * errors
    return centres - reach, centres + reach


def affine_centres(lows: Array, highs: Array, frame: Frame, rows: Array) -> tuple[Array, Array]:
    """Return rows @ x at the boxes' centres, and a bound on its rounding, slopes included."""
    centres = rows @ frame.origin + (lows / 2 + highs / 2) @ (rows @ frame.basis).T
    sizes = np.abs(frame.origin) + np.maximum(np.abs(lows), np.abs(highs)) @ np.abs(frame.basis).T
    return centres, rounding(lows.shape[1]) * sizes @ np.abs(rows).T
