"""The one inequality on which a barrier rests, and its proof on boxes that cover the states."""

import math
from collections.abc import Hashable
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from nnverify import clock
from nnverify.certificates.barrier import Frame, Proof, Quadratic
from nnverify.checker import Checker, require
from nnverify.checker.barrier.dynamics import Dynamics
from nnverify.checker.barrier.hazards import Hazard
from nnverify.checker.barrier.kernel import BOUND, LEAST, SEEN, bound_patches
from nnverify.checker.barrier.quadratic import negative_box, require_numbers, rounding, seen_from
from nnverify.model.box_bounds import halves
from smc_engine.arrays import Array

MOST_TRIES = 20  # of the kernel's weights on a box. Any of them gives a valid bound
A_BOX = 4000  # multiplications for the bound on a box, beside its enclosure
_A_SHARE = 5_000_000  # the least that is worth handing to a worker
A_ROUND = 4 * clock.WORK_A_LOOK  # the most between two looks at the clock


class Inequality(NamedTuple):
    """f(m(x)) <= max(q(x), floor) + excess, at the states x that count for m and have q(x) < 0.

    Where m may be undefined, f(m(x)) is infinite. If `capped`, min(0, f) takes the place of f.
    """

    m: Dynamics | Hazard
    f: Quadratic
    q: Quadratic
    floor: float
    capped: bool
    hull: Quadratic | None = None  # only the states where it is negative count

    def content(self) -> Hashable:
        quadratics = [each for each in (self.f, self.q, self.hull) if each is not None]
        numbers = (array.tobytes() for each in quadratics for array in vars(each).values())
        return self.m.content, self.floor, self.capped, *numbers


def excess_of(checker: Checker, inequality: Inequality, proof: Proof) -> float:
    """Return an excess with which the inequality holds: the claimed one, unless that is too low."""
    require(proof.floor <= 0 and proof.excess < math.inf, "a floor or an excess is out of range")
    if checker.lemmas.get(inequality.content(), math.inf) <= proof.excess:
        return proof.excess
    boxes = Subdivision(checker, inequality, proof.frame)
    boxes.follow(proof.splits.ravel())
    count = len(boxes.bounds)
    boxes.tighten(count, proof.excess, MOST_TRIES, count * (inequality.m.cost + A_BOX))
    require((excess := boxes.conclude()) < math.inf, "an inequality has no finite excess")
    return max(excess, proof.excess)


class Subdivision:
    """Boxes (N, d, 2) in a frame, each with a bound on the excess there.

    However they are steered, they cover the states that count, with those that have been set aside.
    """

    def __init__(self, checker: Checker, inequality: Inequality, frame: Frame) -> None:
        size = len(inequality.q.centre)
        require_numbers(frame.origin, (size,))
        require_numbers(frame.basis, (size, size))
        self._checker, self._inequality, self._frame = checker, inequality, frame
        self.boxes, self.bounds = _root(inequality, frame)[None], np.array([math.inf])
        self._aside = -math.inf  # the greatest bound of those

    def halve(self, axes: NDArray[np.integer]) -> None:
        """Halve the last boxes, each along its one of `axes`."""
        require((kept := len(self.bounds) - len(axes)) >= 0, "there are not so many boxes")
        self.boxes = np.concatenate([self.boxes[:kept], halves(self.boxes[kept:], axes)])
        self.bounds = np.append(self.bounds[:kept], self.bounds[kept:].repeat(2))

    def follow(self, splits: NDArray[np.int8]) -> None:
        """Halve the boxes as a proof's `splits` say. Where those run out, all boxes are leaves."""
        level, leaves = self.boxes, []
        while len(splits) >= len(level) > 0:
            clock.check()
            axes, splits = splits[: len(level)], splits[len(level) :]
            leaves.append(level[axes < 0])
            level = halves(level[axes >= 0], axes[axes >= 0])
        self.boxes = np.concatenate([*leaves, level])
        self.bounds = np.full(len(self.boxes), math.inf)

    def tighten(
        self, count: int, enough: float, tries: int, work: float
    ) -> tuple[Array, Array, int]:
        """Bound the last `count` boxes, about so much `work`. Return as `_bound` does."""
        bound = partial(_bound, self._inequality, self._frame, enough, tries)
        shares = max(work / A_ROUND, min(work / _A_SHARE, 8), 1)  # whatever the workers are
        tasks = np.array_split(self.boxes[-count:], min(int(shares), count))
        mapped = map if len(tasks) == 1 else partial(self._checker.workers.map, releases_gil=True)
        answers, peaks, works = zip(*mapped(bound, tasks), strict=True)
        answer = np.concatenate(answers)
        self.bounds[-count:] = np.fmin(self.bounds[-count:], answer[:, BOUND])
        return answer, np.concatenate(peaks), sum(works)

    def keep(self, order: NDArray[np.intp]) -> None:
        """Go on with these boxes, in this order, and set the others aside."""
        self._aside = max(self._aside, np.delete(self.bounds, order).max(initial=-math.inf))
        self.boxes, self.bounds = self.boxes[order], self.bounds[order]

    def conclude(self) -> float:
        """Return the excess that is proven, and keep it as a lemma."""
        key, lemmas = self._inequality.content(), self._checker.lemmas
        excess = float(self.bounds.max(initial=self._aside))
        lemmas[key] = min(lemmas.get(key, math.inf), excess)
        return excess


@np.errstate(all="ignore")
def _bound(
    inequality: Inequality, frame: Frame, enough: float, tries: int, boxes: Array
) -> tuple[Array, Array, int]:
    """Return the kernel's answer and peak for each box, from its worst patch, and the work."""
    clock.check()
    (m, f, q, floor, capped, hull), (count, axes, _) = inequality, boxes.shape
    lows, highs = np.ascontiguousarray(boxes.transpose(2, 0, 1))
    own, limits = seen_from(q, frame), (float(floor), float(enough), rounding(axes))
    answer, peaks = np.zeros((count, 4)), np.zeros((count, axes))
    least = _least(own, lows, highs)
    ceilings = -np.fmax(least, floor) if capped else np.full(count, np.inf)
    ceilings[least >= 0] = -np.inf
    if hull is not None:
        ceilings[_least(seen_from(hull, frame), lows, highs) >= 0] = -np.inf
    answer[:, BOUND], answer[:, SEEN] = ceilings, -np.inf
    rest = np.flatnonzero(ceilings > enough)
    if len(rest):
        answer[rest, BOUND] = -np.inf
        rest = rest[~m.is_idle(lows[rest], highs[rest], frame)]
    if not len(rest):
        return answer, peaks, 0
    patches = m.enclose(lows[rest], highs[rest], frame, f)
    owners = rest[patches.boxes]
    forms = np.concatenate([patches.centres[:, :, None], patches.slopes], axis=2)
    found, places = np.zeros((len(owners), 4)), np.zeros((len(owners), axes))
    errors = np.ascontiguousarray(patches.errors)
    bound_patches(*own, lows[owners], highs[owners], forms, errors, limits, tries, found, places)
    unknown = (patches.undefined > 0) | ~np.isfinite(found[:, BOUND])
    found[unknown], places[unknown] = (np.inf, 0.0, np.inf, np.inf), 0.0
    found[:, BOUND] = np.minimum(found[:, BOUND], ceilings[owners])
    found[:, SEEN] = np.minimum(found[:, SEEN], found[:, BOUND])
    order = np.lexsort((found[:, BOUND], owners))
    worst = order[np.diff(owners[order], append=-1) != 0]
    answer[owners[worst]], peaks[owners[worst]] = found[worst], places[worst]
    return answer, peaks, patches.work


def _least(q: tuple[Array, Array], lows: Array, highs: Array) -> Array:
    """Bound a quadratic, as `seen_from` gives it, from below on each box. NaN proves nothing."""
    answer, limits = np.zeros((len(lows), 4)), (0.0, 0.0, rounding(lows.shape[1]))
    bound_patches(*q, lows, highs, np.empty((0, 1, 1)), lows, limits, 0, answer, lows)
    return answer[:, LEAST]


@np.errstate(all="ignore")
def _root(inequality: Inequality, frame: Frame) -> Array:
    """Return a box (d, 2) in the frame that holds every state that counts and has q < 0."""
    box = negative_box(inequality.q, frame)
    if inequality.hull is not None:
        box = np.clip(box, *negative_box(inequality.hull, frame).T[:, :, None])
    inverse, ends = np.linalg.inv(frame.basis), inequality.m.box - frame.origin[:, None]
    unit = rounding(len(box))
    terms = np.where(inverse[:, :, None] == 0, 0.0, inverse[:, :, None] * ends)
    # y = inverse (x - origin) + (I - inverse basis) y, whatever the error of the inverse.
    residue = np.abs(np.eye(len(box)) - inverse @ frame.basis)
    residue += unit * np.abs(inverse) @ np.abs(frame.basis)
    sizes = np.where(np.isfinite(terms), np.abs(terms), 0.0).sum(axis=(1, 2))
    doubt = 2 * residue @ np.abs(box).max(axis=1) + unit * sizes
    lows = np.fmax(box[:, 0], terms.min(axis=2).sum(axis=1) - doubt)
    highs = np.fmin(box[:, 1], terms.max(axis=2).sum(axis=1) + doubt)
    highs, (A, b) = np.maximum(lows, highs), inequality.m.walls
    # Each wall bounds each axis, given the least that the others can add. All is rounded outward.
    gains, reach = A @ frame.basis, np.maximum(np.abs(lows), np.abs(highs))
    sizes = np.abs(A) @ (np.abs(frame.origin) + np.abs(frame.basis) @ reach) + np.abs(b)
    least = np.minimum(gains * lows, gains * highs)
    room = (b - A @ frame.origin - least.sum(axis=1) + 2 * unit * sizes)[:, None] + least
    ends = room / gains
    lows = np.fmax(lows, np.where(gains < 0, ends, -np.inf).max(axis=0, initial=-np.inf))
    highs = np.fmin(highs, np.where(gains > 0, ends, np.inf).min(axis=0, initial=np.inf))
    # An empty box becomes a point of the first one, which is harmless.
    lows = np.minimum(lows, box[:, 1])
    return np.column_stack([lows, np.maximum(lows, highs)])
