"""The closed loop in the form that the method needs: a map, and then centred noise.

A draw that is not merely added becomes one more axis of the state. The map sends it to its mean,
and the noise draws it afresh.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from numpy.typing import NDArray

from nnverify.geometry.polytope import Polytope
from nnverify.geometry.region import Region
from nnverify.graph.graph import Enclosures
from nnverify.methods.barrier.quadratic import Frame, Noise, Quadratic, rounding
from nnverify.model.problem import Problem
from nnverify.model.system import System
from smc_engine.arrays import EPSILON, Array

_SWELL = 1e-9  # of each variance: covers the rounding of the covariances, and of the laws' means
_WIDE = 1e6  # an open side is tried so far out


@dataclass(frozen=True, eq=False)
class Step:
    """The map, on the states that are in the domain and in none of `stops`."""

    loop: System
    domain: Region
    stops: tuple[Region, ...]  # obstacles and goals
    means: Array  # (r,) of all the draws
    carried: NDArray[np.bool_]  # (r,): the draws that are axes
    bends: Array
    box: Array
    relaxed: bool = False

    @classmethod
    def of(cls, problem: Problem) -> Self:
        """The step at any time: only the shapes that always count end a run."""
        loop, carried = problem.system, ~problem.system.additive[0]
        supports = np.array([law.support for law in loop.laws]).reshape(-1, 2)
        bends = loop.bends[:, np.append(np.ones(loop.dimension, dtype=bool), carried)]
        step = cls(
            loop,
            problem.domain,
            tuple(shape for shape in (*problem.obstacles, *problem.goals) if shape.steps is None),
            np.array([law.mean for law in loop.laws], dtype=float),
            carried,
            bends[bends.any(axis=1)],
            np.vstack([problem.domain.bounds, supports[carried]]),
        )
        return replace(step, bends=step.bends[:0]) if step._is_affine() else step

    def _is_affine(self) -> bool:
        """A network may hold a linear law. Knowing it saves time; no proof relies on it."""
        size = len(self.box)
        lows, highs = np.clip(self.box, -_WIDE, _WIDE).T[:, None]
        states = Quadratic(np.zeros(size), np.eye(size), np.zeros(size))
        patches = self.enclose(lows, highs, Frame(np.zeros(size), np.eye(size)), states)
        spreads = np.abs(patches.slopes).sum(axis=2) + np.abs(patches.centres)
        return len(spreads) == 1 and bool((patches.errors <= 1e-11 * spreads + 1e-100).all())

    def at(self, problem: Problem, step: int) -> Self:
        shapes = (*problem.obstacles, *problem.goals)
        return replace(self, stops=tuple(shape for shape in shapes if shape.counts_at(step)))

    def lifted(self, states: Array) -> Array:
        """Append the means of the carried draws to one state, or to each of several."""
        means = self.means[self.carried]
        return np.concatenate(
            [states, np.broadcast_to(means, (*states.shape[:-1], len(means)))], -1
        )

    def __call__(self, points: Array) -> Array:
        n, draws = self.loop.dimension, np.tile(self.means, (len(points), 1))
        draws[:, self.carried] = np.clip(points[:, n:], *self.box[n:].T)
        return self.lifted(self.loop.step(points[:, :n], draws))

    @cached_property
    def walls(self) -> tuple[Array, Array]:
        """Return A and b, with A x <= b at every point that counts."""
        inner, box = self.domain.halfspaces, Polytope.box(self.box)
        slanted = np.count_nonzero(inner.A, axis=1) > 1
        rows = [(box.A, box.b), (inner.A[slanted], inner.b[slanted])]
        halves = [s.halfspaces for s in self.stops if _plain(s) and len(s.halfspaces.b) == 1]
        rows += [(-half.A, -half.b) for half in halves]
        A = np.vstack([np.pad(A, ((0, 0), (0, len(self.box) - A.shape[1]))) for A, _ in rows])
        b = np.concatenate([b for _, b in rows])
        kept = self._along_bends(A) if self.relaxed else np.ones(len(b), dtype=bool)
        return A[kept], b[kept]

    def for_chains(self) -> Self:
        """Let more states count: those beyond the walls that the proof could not afford to use.

        Such a wall crosses the directions in which the map is affine, where boxes are never halved.
        """
        free = ~self._along_bends(np.eye(len(self.box)))
        return replace(self, relaxed=True, box=np.where(free[:, None], [-np.inf, np.inf], self.box))

    def _along_bends(self, rows: Array) -> NDArray[np.bool_]:
        if not len(self.bends):
            return np.ones(len(rows), dtype=bool)
        rest = rows - rows @ np.linalg.pinv(self.bends) @ self.bends
        return np.linalg.norm(rest, axis=1) <= 1e-6 * np.linalg.norm(rows, axis=1)

    def counts(self, points: Array) -> NDArray[np.bool_]:
        (A, b), finite = self.walls, np.isfinite(points.sum(axis=1))
        live = finite & (points @ A.T <= b).all(axis=1)
        states = np.where(finite[:, None], points, 0.0)[:, : self.loop.dimension]
        if not _plain(self.domain):
            live &= self.domain.contains(states)
        for shape in self.stops:
            rows = shape.halfspaces
            live &= ~(
                (states @ rows.A.T <= rows.b).all(axis=1)
                if _plain(shape)
                else shape.contains(states)
            )
        return live

    def idle(self, lows: Array, highs: Array, frame: Frame) -> NDArray[np.bool_]:
        n, (A, b) = self.loop.dimension, self.walls
        idle = np.logical_or.reduce(affine_range(lows, highs, frame, A)[0] > b, axis=1)
        states = Frame(frame.origin[:n], frame.basis[:n])
        if not _plain(self.domain):
            idle |= ~self.domain.classify(lows, highs, states.basis, states.origin)[0]
        for shape in self.stops:
            rows = shape.halfspaces
            inside = (affine_range(lows, highs, states, rows.A)[1] <= rows.b).all(axis=1)
            if not _plain(shape) and inside.any():
                inside &= shape.classify(lows, highs, states.basis, states.origin)[1]
            idle |= inside
        return idle

    def enclose(self, lows: Array, highs: Array, frame: Frame, f: Quadratic) -> Enclosures:
        n = self.loop.dimension
        inputs = np.append(np.ones(n, dtype=bool), self.carried)
        origin, basis = np.append(np.zeros(n), self.means), np.zeros((len(inputs), len(self.box)))
        origin[inputs], basis[inputs] = frame
        patches = self.loop.enclose(lows, highs, basis, origin, f.rows[:, :n])
        rest = self.lifted(np.zeros(n)) - f.centre
        centres = patches.centres + (f.offsets + f.rows @ rest)
        sizes = np.abs(patches.centres) + np.abs(f.offsets) + np.abs(f.rows) @ np.abs(rest)
        errors = patches.errors + (len(rest) + 4) * EPSILON * sizes
        return patches._replace(centres=centres, errors=errors)

    def noise(self, covariance: Array) -> Noise:
        """Return what is added after the map, given the covariance (n, n) of the `[noise]`."""
        gains = self.loop.additive[1] * ~self.carried
        return self._noise(covariance, np.vstack([gains, np.eye(len(self.means))[self.carried]]))

    @property
    def first_draws(self) -> Noise:
        """The noise that makes a lifted initial state into a point of this space."""
        n, r = self.loop.dimension, len(self.means)
        gains = np.vstack([np.zeros((n, r)), np.eye(r)[self.carried]])
        return self._noise(np.zeros((n, n)), gains)

    def _noise(self, covariance: Array, gains: Array) -> Noise:
        proxies = np.array([law.proxy for law in self.loop.laws], dtype=float)
        # A mean that is off by e costs t e <= s t² v / 2 + e² / (2 s v), for any s and v.
        slips = np.array([law.slip for law in self.loop.laws], dtype=float)
        proxies = np.maximum(proxies, 1e3 * slips**2 / _SWELL)  # so that the toll is small
        toll = (slips[proxies > 0] ** 2 / proxies[proxies > 0]).sum() / _SWELL
        proxy = (gains * proxies) @ gains.T
        proxy[: len(covariance), : len(covariance)] += covariance
        return Noise(proxy * (1 + _SWELL) + _SWELL * np.diag(proxy.diagonal()), float(toll))


def pushed(points: Array, A: Array, b: Array, frame: Frame) -> Array:
    """Move points that are beyond slanted walls A x <= b onto them, if the walls are few."""
    slanted = np.count_nonzero(A, axis=1) > 1
    if not slanted.any():
        return points
    A, b = A[slanted], b[slanted]
    push = np.linalg.pinv(A @ frame.basis).T @ frame.basis.T
    twins = np.maximum(np.einsum("ij,ij->i", A, push), 0.25)  # opposite walls share a push
    return points - (np.maximum(points @ A.T - b, 0.0) * 1.001 / twins) @ push


def _plain(region: Region) -> bool:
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
