"""Chooses the quadratic q of one step back. It only has to be good: the proof corrects it."""

import math
from functools import cache

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import nnls

from nnverify.certificates.barrier import Frame, Quadratic
from nnverify.checker.barrier.quadratic import seen_from
from nnverify.methods.barrier.budget import WorkBudget
from nnverify.methods.barrier.linearisation import NoFit, directions, linearised
from nnverify.methods.barrier.maps import Map, pushed
from nnverify.methods.barrier.proof import Candidate
from nnverify.methods.barrier.tube import unit_ball
from smc_engine.arrays import Array

_RADII = (0.4, 0.8, 1.2, 1.8, 2.6, 4, 7, 14, 40, 150)  # of the samples, over a normal sample's
_STRIDES = np.array([0.1, 0.3, 1.0, 3.0, 10.0])  # tried along a gradient, in standard deviations
_CLIMBERS, _CLIMBS, _ROUNDS = 24, 3, 12
_BEYOND = 1.15  # of the hull's radius: the proof's boxes jut out of it, so the fit must hold there
_SPARED = 0.5  # of the margin: the search for counterexamples leaves it to the proof
_FLAT_MARGIN = 0.02  # of the margin, on the axes along which q is exact
_CURVE_COST = 1.5  # of a curvature, against a constant: it goes on costing at every step back
_LOOSE = 5.0  # how much less the constant's change is penalised than another coefficient's
_DEEPEST = 2.0  # how far the mean may sink below the linearised one, where nothing holds it up


class Fit:
    """Keeps q above min(0, f(m(x))) at samples, at the least log E exp q to second order.

    That is the mean of q under the frame's normal law, plus half the variance of its change from
    f after the linearised map. To the result comes `margin` |y|² / 2, which shortens the proof.
    """

    def __init__(
        self,
        m: Map,
        f: Quadratic,
        frame: Frame,
        hull: Quadratic | None,
        floor: float,
        margin: float,
        budget: WorkBudget,
    ) -> None:
        self.m, self.f, self.hull, self.floor, self._budget = m, f, hull, floor, budget
        self._cylinder = _cylinder(hull, m.bends) if hull and len(m.bends) else None
        self.frame, self._free = _telling(m, f, frame)
        line, size = linearised(m, self.frame), len(frame.origin)
        self._margins = margin * np.where(np.arange(size) < self._free, 1.0, _FLAT_MARGIN)
        values = seen_from(f, Frame(line.mean, line.gain @ self.frame.basis))[0]
        self._base = values[1:].T @ values[1:]  # q is (1, y)ᵀ base (1, y) / 2
        self._base[0] += values[0]
        self._base[:, 0] += values[0]
        if not np.isfinite(self._base).all():
            raise NoFit
        self._matrix, self._places = self._base, np.empty((0, size))
        self._rows = np.eye(1, (self._free + 1) * (self._free + 2) // 2)
        self._needs, self._active = np.array([-_DEEPEST]), np.zeros(1, dtype=np.int64)
        self._change = np.zeros(self._rows.shape[1])
        self._origins = np.full((1, size), np.nan)  # the place of each row that has one

    @property
    def binding(self) -> Array:
        """The samples that hold q up, from the frame's origin. They are a good start next time."""
        places = self._origins[self._active]
        return places[np.isfinite(places).all(axis=1)] @ self.frame.basis.T

    def candidate(self, share: float = 1.0) -> Candidate:
        """Return the candidate for the present q, with this `share` of the margin."""
        curves, turn = np.linalg.eigh(self._matrix[1:, 1:] + np.diag(share * self._margins))
        root = np.sqrt(np.maximum(curves, share * self._margins.min()))[:, None] * turn.T
        q = Quadratic.within(self.frame, self._matrix[0, 0] / 2, self._matrix[0, 1:], root)
        return Candidate(self.m, self.f, q, self.floor, True, self.hull, self._cylinder)

    def improve(self, tolerance: float, points: Array) -> None:
        """Take in `points`, and the counterexamples that a local search finds."""
        if not self._free:
            return
        size, places = len(self.frame.origin), self.frame.places(points)
        if not len(self._places):
            units = directions(size, 6 * size) * math.sqrt(size + 1)
            turns = directions(size, 2 * size * len(_RADII)).reshape(-1, size, size)
            places = np.vstack(
                [places, *(r * units @ t for r, t in zip(_RADII, turns, strict=False))]
            )
        for _ in range(_ROUNDS):
            self._take(places)
            self._solve()
            places, excess = self._climb()
            repair, cost = _repair(places[excess > 0, : self._free], excess[excess > 0])
            if cost <= tolerance:
                break
        self._matrix = self._matrix + np.diag(np.pad(repair, (0, size - self._free)))

    def _inside(self, places: Array) -> Array:
        """Return points near `places` that are likely to count."""
        points = self.frame.points(places)
        if (hull := self._cylinder) is not None:
            radii = np.sqrt(np.abs(1 - hull(points) / hull.offsets[0]))[:, None] * 1.0001
            points = hull.centre + (points - hull.centre) / np.maximum(radii, 1)
        return np.clip(pushed(points, *self.m.walls, self.frame), *self.m.box.T)

    def _take(self, places: Array) -> None:
        points, candidate = self._inside(places), self.candidate()
        points = points[self.m.counts(points)]
        targets, places = candidate.targets(points), self.frame.places(points)
        matters = targets > self.floor
        self._places = np.vstack([self._places, places])
        self._require(
            np.column_stack([np.ones(len(places)), places])[matters], targets[matters], 1.0
        )

    def _require(self, vectors: Array, needs: Array, mean: float) -> None:
        """Ask for vᵀ matrix v / 2 >= need. `mean` is v[0]²: 1 for a point, 0 for a curvature."""
        first, second, scales = _pairs(1 + self._free)
        rows = vectors[:, first] * vectors[:, second]
        rows = (rows - mean * ((first == second) & (first > 0))) * scales
        self._rows = np.vstack([self._rows, rows])
        self._origins = np.vstack([self._origins, vectors[:, 1:] * (mean or np.nan)])
        have = np.einsum("ij,ij->i", vectors @ self._base, vectors) / 2
        self._needs = np.append(self._needs, needs - have)

    def _solve(self) -> None:
        """Find the least change that meets the rows: Lawson and Hanson's least distance program."""
        first, second, scales = _pairs(1 + self._free)
        change = self._change
        for attempt in range(1 if change.any() else 2):
            rows = self._rows * np.append(_LOOSE, np.ones(len(scales) - 1))
            needs, lengths = (
                self._needs + _LOOSE**2 * self._rows[:, 0],
                np.linalg.norm(rows, axis=1),
            )
            lacks = (self._needs - self._rows @ change) / lengths
            if attempt and lacks.max() < 1e-4:
                break
            chosen = np.union1d(self._active, np.argsort(-lacks)[: len(scales) + 24])
            system = np.column_stack([rows[chosen], needs[chosen]]).T / lengths[chosen]
            try:
                weights = nnls(system, np.eye(len(system))[-1], maxiter=20 * len(chosen))[0]
            except (ValueError, RuntimeError):
                raise NoFit from None
            self._budget.charge(system.size * np.count_nonzero(weights) * 8)
            residue, self._active = system @ weights, np.union1d(chosen[weights > 0], [0])
            change = residue[:-1] / max(1 - residue[-1], 1e-14)
            change[0] = _LOOSE * change[0] - _LOOSE**2
            self._change = change
            upper = np.zeros_like(self._base)
            upper[first, second] = change * scales
            upper[0, 0] -= upper.diagonal()[1:].sum()
            self._matrix = self._base + upper + upper.T
            curves, turn = np.linalg.eigh(self._matrix[1:, 1:])
            hollow = np.pad(turn.T[curves < -self._margins.min() / 4], ((0, 0), (1, 0)))
            self._require(hollow, np.zeros(len(hollow)), mean=0.0)

    def _climb(self) -> tuple[Array, Array]:
        """Ascend the excess from the samples where it is greatest. Return the places and values."""
        candidate, size = self.candidate(_SPARED)._replace(cylinder=None), len(self.frame.origin)

        def excess(places: Array) -> Array:
            return candidate.excess(self._inside(places.reshape(-1, size))).reshape(
                places.shape[:-1]
            )

        # A far sample that is nearly tight is a better start than a near one.
        values = excess(self._places)
        order = np.argsort(-(values - 1e-3) / (4 + (self._places**2).sum(axis=1)))
        order = order[np.isfinite(values[order])][: 3 * _CLIMBERS : 3]
        places, values, each = self._places[order], values[order], np.arange(len(order))
        for _ in range(_CLIMBS if len(order) else 0):
            rises = np.nan_to_num(
                excess(places[:, None] + 0.05 * np.eye(size)) - values[:, None], neginf=0.0
            )
            rises /= np.linalg.norm(rises, axis=1, keepdims=True) + 1e-100
            trials = places[:, None] + _STRIDES[:, None] * rises[:, None]
            reached = excess(trials)
            best = reached.argmax(axis=1)
            better = reached[each, best] > values
            places = np.where(better[:, None], trials[each, best], places)
            values = np.maximum(values, reached[each, best])
        points = len(self._places) + _CLIMBS * len(places) * (size + len(_STRIDES))
        self._budget.charge_points(self.m, points, calls=2 * _CLIMBS)
        return places, values


def _cylinder(hull: Quadratic, bends: Array) -> Quadratic:
    """Return about the cylinder that the ellipsoid sweeps where `bends` do not see, widened."""
    views = bends @ unit_ball(hull).basis
    _, sizes, turn = np.linalg.svd(views / np.linalg.norm(views, axis=1, keepdims=True), False)
    root = turn[sizes > 1e-9 * sizes[0]] @ hull.rows[1:] / _BEYOND
    return Quadratic(hull.centre, np.vstack([hull.rows[0], root]), hull.offsets[: 1 + len(root)])


def _telling(m: Map, f: Quadratic, frame: Frame) -> tuple[Frame, int]:
    """Turn the frame so that f(m(x)) differs from a quadratic only along its first axes.

    These span the bends, and the directions that change the slope of f along what the bends move.
    Return the frame, and their number.
    """
    if not len(m.bends):
        return frame, 0
    line = linearised(m, Frame(frame.origin, frame.basis * 4))
    views = m.bends @ frame.basis
    root = f.rows[1:] @ line.gain @ frame.basis
    moved = f.rows[1:] @ line.scatter @ f.rows[1:].T
    views = views / np.maximum(np.linalg.norm(views, axis=1, keepdims=True), 1e-300)
    seen = views.T @ views + root.T @ moved @ root
    if not np.isfinite(seen).all():
        raise NoFit
    sizes, turn = np.linalg.eigh(seen)
    return Frame(frame.origin, frame.basis @ turn[:, ::-1]), int((sizes > 1e-12 * sizes[-1]).sum())


def _repair(places: Array, excess: Array) -> tuple[Array, float]:
    """Return the diagonal of the cheapest a + b |y|² / 2 that removes the excess, and its cost."""
    squares, size = (places**2).sum(axis=1) / 2, places.shape[1]
    curves = np.append(0.0, excess / (squares + 1e-9))
    constants = (excess - curves[:, None] * squares).max(axis=1, initial=0.0)
    costs = constants + curves * size * _CURVE_COST
    best = int(costs.argmin())
    return np.append(2 * constants[best], np.full(size, curves[best])), float(costs[best])


@cache
def _pairs(size: int) -> tuple[NDArray[np.intp], NDArray[np.intp], Array]:
    """Return the indices of the monomials of (1, y), and the factors that make them orthonormal."""
    first, second = np.triu_indices(size)
    return first, second, np.where((first == second) & (first > 0), math.sqrt(0.5), 1.0)
