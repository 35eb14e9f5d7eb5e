"""Steers the checker's branch and bound on one inequality, and looks for counterexamples to it."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from nnverify.certificates.barrier import Frame, Proof, Quadratic
from nnverify.checker.barrier.inequality import A_ROUND, MOST_TRIES, Inequality, Subdivision
from nnverify.checker.barrier.kernel import BLUR, BOUND, SEEN
from nnverify.methods.barrier.budget import WorkBudget
from nnverify.methods.barrier.linearisation import NoFit
from nnverify.methods.barrier.maps import Map
from nnverify.model.sampling import spread_over
from smc_engine.arrays import Array

SLACK = 1e-6  # nats claimed beyond what was proven, since another machine rounds otherwise
_FEWEST, _MOST = 48, 4096  # boxes a round: fewer waste Python's time, more delay the clock
_TRIES = 5  # weights tried on a box. The first box, which often suffices, gets all the tries
_FLAT_WEIGHT = 0.02  # of an affine axis's width: a chain seldom gains by halving it
_PROBES = 8  # boxes that measure what halving an axis gains, each that many times too small
_LEAST_PULL = 0.05  # of the greatest, for a bend that the probes did not feel
_FAR_OFF = 30.0  # nats: more boxes would not help a fit that missed so much
_DEEPEST = 200  # rounds in a row that only halve a few boxes: they are then down to rounding
_REFITS = 12


class Candidate(NamedTuple):
    """An `Inequality` as the search sees it."""

    m: Map
    f: Quadratic
    q: Quadratic
    floor: float
    capped: bool
    hull: Quadratic | None = None
    cylinder: Quadratic | None = None  # stands in for the hull in the search for counterexamples

    def excess(self, points: Array) -> Array:
        """Return the excess (N,) at `points`, in floats: -inf where they do not count."""
        own, excess = self.q(points), np.full(len(points), -np.inf)
        live = (own < 0) & self.m.counts(points)
        if self.cylinder is not None:
            live &= self.cylinder(points) < 0
        if live.any():
            excess[live] = self.targets(points[live]) - np.maximum(own[live], self.floor)
        return excess

    def targets(self, points: Array) -> Array:
        return np.fmin(self.f(self.m(points)), 0.0 if self.capped else np.inf)


class Outcome(NamedTuple):
    proof: Proof
    seen: float  # the greatest excess that was met at a state
    counterexamples: Array  # (N, d): states with a great excess


@dataclass(frozen=True)
class Prover:
    """Bounds an excess to within `tolerance` of the greatest seen, or until it is low `enough`."""

    budget: WorkBudget
    frame: Frame  # should make the states of interest about a unit ball
    tolerance: float
    boxes: int  # after so many it stops, with a valid bound
    enough: float = -math.inf
    grace: int = 1  # times the boxes, while the bound is several tolerances too high
    upright: bool = False  # keeps the frame's axes, so that no box juts out of the map's box

    def refitting(
        self, fitted: Callable[[], Candidate], refit: Callable[[Array], None], hopeless: float
    ) -> tuple[Quadratic, Proof]:
        """Prove a link of a chain, and `refit` it to the counterexamples while it is `hopeless`."""
        for left in range(_REFITS, -1, -1):
            candidate = fitted()
            proof, seen, counterexamples = self.prove(candidate, hopeless if left else math.inf)
            if seen < hopeless or not left:
                break
            refit(counterexamples[-200:])
        if not proof.floor + proof.excess < 0:  # the link's term would be 1
            raise NoFit
        return candidate.q, replace(proof, excess=max(proof.excess, 0.0))

    def prove(self, candidate: Candidate, hopeless: float = math.inf) -> Outcome:
        """It stops early on seeing a `hopeless` excess."""
        budget, tolerance, m = self.budget, self.tolerance, candidate.m
        pulls = np.linalg.norm(m.bends @ self.frame.basis, axis=0)
        frame, pulls = (self.frame, pulls) if self.upright else _aligned(self.frame, m.bends)
        weights = np.where(pulls > 0, 1.0, _FLAT_WEIGHT if candidate.capped else 1.0)
        leaves = Subdivision(budget.checker, Inequality(m.exact, *candidate[1:6]), frame)
        if self.boxes > 1:
            pulls = _measured_pulls(candidate, frame, leaves.boxes[0], pulls, budget)
        tree, blurred = _Tree(), np.zeros(1, dtype=bool)  # whether a leaf's errors are to blame
        seen, counterexamples, spent, new = -math.inf, [np.empty((0, len(pulls)))], 0, 1
        for rounds in range(_DEEPEST + self.grace * self.boxes // _FEWEST):
            target = max(self.enough, seen + tolerance)
            tries = _TRIES if rounds else MOST_TRIES
            answer, peaks, work = leaves.tighten(new, target, tries, new * budget.price(m))
            budget.charge_boxes(m, new, work)
            tree.note(answer[:, BOUND])
            bounds, spent = leaves.bounds[-new:], spent + new
            if (high := bounds > target).any():
                places = _suspects(leaves.boxes[-new:], high, answer[:, SEEN], peaks)
                points = np.clip(frame.points(places), *m.box.T)
                excess = candidate.excess(points)
                counterexamples.append(points[excess > max(seen, self.enough) - tolerance])
                seen = max(seen, float(excess.max()))
                target = max(self.enough, seen + tolerance)
            blurred[-new:] = ~(answer[:, BLUR] < (bounds - target) / 3)
            order = np.flatnonzero(leaves.bounds > target)
            order = order[np.argsort(leaves.bounds[order])]
            leaves.keep(order)
            tree.leaves, blurred = tree.leaves[order], blurred[order]
            budget.fit_was_far_off |= seen > hopeless + _FAR_OFF
            if not len(order) or seen >= hopeless:
                break
            if spent >= self.boxes * (
                self.grace if leaves.bounds[-1] > target + 3 * tolerance else 1
            ):
                budget.lacked_boxes |= self.boxes > 1
                break
            most = int(np.clip(A_ROUND / budget.price(m), 2, _MOST)) // 2
            new = min(max(_FEWEST, len(order) // 3), most, len(order))
            for _ in range(max((_FEWEST // new).bit_length() - 1, 1)):
                # Along a bend if the enclosure's errors are to blame, and else where widest.
                scales = np.where(blurred[-new:, None] & pulls.any(), pulls, weights)
                axes = (np.diff(leaves.boxes[-new:])[:, :, 0] * scales).argmax(axis=1)
                leaves.halve(axes)
                tree.halve(axes)
                blurred, new = np.append(blurred[:-new], blurred[-new:].repeat(2)), 2 * new
        claimed = leaves.conclude() + SLACK
        proof = Proof(candidate.floor, claimed, frame, tree.splits(claimed))
        return Outcome(proof, seen, np.vstack(counterexamples))


class _Tree:
    """Records a subdivision. The root is node 0, and halving i makes nodes 2 i + 1 and 2 i + 2."""

    def __init__(self) -> None:
        self.leaves, self._size = np.zeros(1, dtype=np.intp), 1
        self._halved, self._axes = [self.leaves[:0]], [self.leaves[:0]]
        self._bounds: list[tuple[NDArray[np.intp], Array]] = []

    def note(self, bounds: Array) -> None:
        self._bounds.append((self.leaves[-len(bounds) :].copy(), bounds.copy()))

    def halve(self, axes: NDArray[np.intp]) -> None:
        self._halved.append(self.leaves[-len(axes) :].copy())
        self._axes.append(axes)
        self.leaves = np.append(self.leaves[: -len(axes)], self._size + np.arange(2 * len(axes)))
        self._size += 2 * len(axes)

    def splits(self, excess: float) -> NDArray[np.int8]:
        """Return the least tree that proves `excess`, in the form of `Proof.splits`."""
        axes, firsts = np.full((2, self._size), -1)
        halved = np.concatenate(self._halved)
        axes[halved], firsts[halved] = np.concatenate(self._axes), np.arange(1, self._size, 2)
        for nodes, bounds in self._bounds:
            axes[nodes[bounds <= excess]] = -1
        levels = [np.zeros(1, dtype=np.intp)]
        while len(level := levels[-1]):
            levels.append((firsts[level[axes[level] >= 0], None] + [0, 1]).ravel())
        return axes[np.concatenate(levels)].astype(np.int8)


def _suspects(boxes: Array, high: NDArray[np.bool_], seen: Array, peaks: Array) -> Array:
    """Return the peaks that seem worst, and some middles, of the boxes whose bounds are `high`."""
    middles, order = boxes.mean(axis=2), np.argsort(-np.where(high, seen, -np.inf))[: _FEWEST // 2]
    places = middles[order] + peaks[order] * np.diff(boxes[order])[:, :, 0] / 2
    return np.vstack([places, middles[high][:: 1 + len(boxes) // 256]])


def _aligned(frame: Frame, bends: Array) -> tuple[Frame, Array]:
    """Turn the frame so that few axes span the bends. Return it, and each axis's pull on them."""
    if not len(bends):
        return frame, np.zeros(len(frame.origin))
    views = bends @ frame.basis
    lengths = np.linalg.norm(views, axis=1, keepdims=True)
    units = views / np.maximum(lengths, np.finfo(float).tiny)
    units = units[~np.triu(np.abs(units @ units.T) > 1 - 1e-12, 1).any(axis=0)]
    _, sizes, turn = np.linalg.svd(units)
    rank = int((sizes > 1e-9 * sizes[0]).sum())
    if rank == len(units) and sizes[-1] > 0.1:
        # Each bend gets an axis of its own, so that its kinks run along the faces of the boxes.
        basis = np.hstack([np.linalg.pinv(units), turn[rank:].T])
    else:
        basis = np.hstack(
            [turn[:rank].T @ np.linalg.svd(views @ turn[:rank].T)[2].T, turn[rank:].T]
        )
    pulls = np.linalg.norm(views @ basis, axis=0)
    pulls[rank:] = 0.0
    return Frame(frame.origin, frame.basis @ basis), pulls


def _measured_pulls(
    candidate: Candidate, frame: Frame, root: Array, pulls: Array, budget: WorkBudget
) -> Array:
    """Weigh each axis that has a pull by the error that boxes lose when they are thin along it."""
    widths, size = np.ptp(root, axis=1), len(root)
    if np.count_nonzero(pulls) < 2 or not widths.all():
        return pulls
    halves = (1 - np.eye(size + 1, size, -1))[:, None] * widths / _PROBES / 2
    middles = spread_over(root, _PROBES)
    lows, highs = ((middles + sign * halves).reshape(-1, size) for sign in (-1, 1))
    patches, errors = (
        candidate.m.exact.enclose(lows, highs, frame, candidate.f),
        np.zeros(len(lows)),
    )
    budget.charge(patches.work)
    np.maximum.at(errors, patches.boxes, patches.errors.sum(axis=1))
    table = errors.reshape(size + 1, -1)
    gains = (table[0] - table[1:])[:, np.isfinite(table).all(axis=0)].sum(axis=1)
    if not gains.max() > 0:
        return pulls
    return np.maximum(gains, _LEAST_PULL * gains.max()) / widths * (pulls > 0)
