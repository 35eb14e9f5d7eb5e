"""Branch and bound for the one inequality on which the method's soundness rests.

For a map m and quadratics f and q, it bounds the excess of f(m(x)) over max(q(x), floor) among the
states x that count and have q(x) < 0. Where m may be undefined, f(m(x)) is infinite.
"""

import math
from functools import partial
from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from nnverify.graph.graph import Enclosures
from nnverify.methods.barrier.kernel import BLUR, BOUND, LEAST, SEEN, bound_patches
from nnverify.methods.barrier.meter import Meter
from nnverify.methods.barrier.quadratic import Frame, Quadratic, negative_box, rounding
from nnverify.model.sampling import spread_over
from smc_engine.arrays import Array

_FEWEST, _MOST = 48, 4096  # boxes a round: fewer waste Python's time, more delay the clock
_LOOKS = 24  # peaks a round at which the excess is evaluated
_TRIES, _TRIES_ALONE = 5, 20  # weights tried on a box, and on the first, which often suffices
_FLAT_WEIGHT = 0.02  # of an affine axis's width: a chain seldom gains by halving it
_PROBES, _PROBE_SIZE = 8, 1 / 8  # boxes that measure what halving an axis gains, and their width
_LEAST_PULL = 0.05  # of the greatest, for a bend that the probes did not feel
_SHOCK = 30.0  # nats: more boxes would not help a fit that missed so much
_DEEPEST = 200  # rounds in a row that only halve a few boxes: they are then down to rounding


class Map(Protocol):
    """What the proof asks of a step of the loop, or of a hazard's constraints."""

    @property
    def bends(self) -> Array:
        """The directions (k, d) along which it is not affine. They only guide the search."""

    @property
    def box(self) -> Array:
        """A box (d, 2) that holds the states that count."""

    @property
    def walls(self) -> tuple[Array, Array]:
        """A and b, with A x <= b at the states that count."""

    def __call__(self, points: Array) -> Array: ...

    def counts(self, points: Array) -> NDArray[np.bool_]:
        """Which `points` count. It only guides the search."""

    def idle(self, lows: Array, highs: Array, frame: Frame) -> NDArray[np.bool_]:
        """Which boxes are proven to hold no state that counts."""

    def enclose(self, lows: Array, highs: Array, frame: Frame, f: Quadratic) -> Enclosures:
        """Enclose f.offsets + f.rows @ (m(x) - f.centre)."""


class Claim(NamedTuple):
    """f(m(x)) <= max(q(x), floor) + excess. If `capped`, with min(0, f) in place of f."""

    m: Map
    f: Quadratic
    q: Quadratic
    floor: float
    capped: bool
    fence: Quadratic | None = None  # only the states where it is negative count
    shadow: Quadratic | None = None  # stands in for the fence in the search for offenders

    def excess(self, points: Array) -> Array:
        """Return the excess (N,) at `points`, in floats: -inf where they do not count."""
        own, excess = self.q(points), np.full(len(points), -np.inf)
        live = (own < 0) & self.m.counts(points)
        if self.shadow is not None:
            live &= self.shadow(points) < 0
        if live.any():
            excess[live] = self.targets(points[live]) - np.maximum(own[live], self.floor)
        return excess

    def targets(self, points: Array) -> Array:
        return np.fmin(self.f(self.m(points)), 0.0 if self.capped else np.inf)


class Proof(NamedTuple):
    excess: float  # proven; -inf if no state counts
    seen: float  # the greatest that was met at a state
    offenders: Array  # (N, d): states with a great excess


def prove(
    claim: Claim,
    frame: Frame,
    meter: Meter,
    *,
    tolerance: float,
    boxes: int,
    grace: int = 1,
    enough: float = -math.inf,
    hopeless: float = math.inf,
    upright: bool = False,
) -> Proof:
    """Bound the excess to within `tolerance` of the greatest seen, or until it is low `enough`.

    It stops early, with a valid bound, after so many `boxes` or on seeing a `hopeless` excess.
    While the bound is several tolerances too high it takes `grace` times as many.
    `frame` should make the states of interest about a unit ball; it only bears on the speed.
    If `upright`, it is not turned, so that no box juts out of a map's box on the same axes.
    """
    pulls = np.linalg.norm(claim.m.bends @ frame.basis, axis=0)
    frame, pulls = (frame, pulls) if upright else _aligned(frame, claim.m.bends)
    weights = np.where(pulls > 0, 1.0, _FLAT_WEIGHT if claim.capped else 1.0)
    root = _root(claim, frame)
    if boxes > 1:
        pulls = _measured_pulls(claim, frame, root, pulls, meter)
    lows, highs = root[None, :, 0], root[None, :, 1]
    waiting = np.empty((0, 2 + 2 * len(root)))  # bound, whether errors are to blame, lows, highs
    settled, seen, offenders, spent = -math.inf, -math.inf, [np.empty((0, len(root)))], 0
    inherited = np.array([math.inf])
    for rounds in range(_DEEPEST + grace * boxes // _FEWEST):
        target = max(enough, seen + tolerance)
        tries = _TRIES if rounds else _TRIES_ALONE
        bound = partial(_bound, claim, frame, target, tries)
        answer, peaks = meter.spread(bound, lows, highs, type(claim.m))
        spent += len(lows)
        bounds = np.minimum(answer[:, BOUND], inherited)
        if (bounds > target).any():
            order = np.argsort(-np.where(bounds > target, answer[:, SEEN], -np.inf))[:_LOOKS]
            places = (lows + highs)[order] / 2 + peaks[order] * (highs - lows)[order] / 2
            places = np.vstack(
                [places, (lows + highs)[bounds > target][:: 1 + len(lows) // 256] / 2]
            )
            points = np.clip(frame.points(places), *claim.m.box.T)
            excess = claim.excess(points)
            offenders.append(points[excess > max(seen - tolerance, enough - tolerance)])
            seen = max(seen, float(excess.max()))
            target = max(enough, seen + tolerance)
        with np.errstate(invalid="ignore"):
            blurred = ~(answer[:, BLUR] < (bounds - target) / 3)
        waiting = np.vstack([waiting, np.column_stack([bounds, blurred, lows, highs])])
        done = waiting[:, 0] <= target
        settled, waiting = max(settled, waiting[done, 0].max(initial=-np.inf)), waiting[~done]
        meter.misled |= seen > hopeless + _SHOCK
        if not len(waiting) or seen >= hopeless:
            break
        if spent >= boxes * (grace if waiting[:, 0].max() > target + 3 * tolerance else 1):
            meter.starved |= boxes > 1
            break
        count = min(max(_FEWEST, len(waiting) // 3), meter.batch(type(claim.m), _MOST) // 2)
        waiting = waiting[np.argsort(waiting[:, 0])]
        waiting, worst = waiting[:-count], waiting[-count:]
        worst = _halves(worst, pulls, weights)
        while 2 * len(worst) <= _FEWEST:
            worst = _halves(worst, pulls, weights)
        inherited, (lows, highs) = worst[:, 0], np.hsplit(worst[:, 2:], 2)
    else:
        settled = max(settled, inherited.max())
    return Proof(
        float(max(settled, waiting[:, 0].max(initial=-np.inf))), seen, np.vstack(offenders)
    )


def _bound(
    claim: Claim, frame: Frame, target: float, tries: int, lows: Array, highs: Array
) -> tuple[Array, Array, int]:
    """Return the kernel's answer and peak for each box, from its worst patch, and the work."""
    count, axes = lows.shape
    lows, highs = np.ascontiguousarray(lows), np.ascontiguousarray(highs)
    own, limits = claim.q.seen_from(frame), (claim.floor, target, rounding(axes))
    answer, peaks = np.zeros((count, 4)), np.zeros((count, axes))
    least = _least(own, lows, highs)
    ceilings = -np.fmax(least, claim.floor) if claim.capped else np.full(count, np.inf)
    ceilings[least >= 0] = -np.inf
    if claim.fence is not None:
        ceilings[_least(claim.fence.seen_from(frame), lows, highs) >= 0] = -np.inf
    answer[:, BOUND], answer[:, SEEN] = ceilings, -np.inf
    rest = np.flatnonzero(ceilings > target)
    if len(rest):
        answer[rest, BOUND] = -np.inf
        rest = rest[~claim.m.idle(lows[rest], highs[rest], frame)]
    if not len(rest):
        return answer, peaks, 0
    patches = claim.m.enclose(lows[rest], highs[rest], frame, claim.f)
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


def _halves(boxes: Array, pulls: Array, weights: Array) -> Array:
    """Halve each box: along a bend if the enclosure's errors are to blame, else where widest."""
    axes, rows = len(pulls), np.arange(len(boxes))
    widths = boxes[:, 2 + axes :] - boxes[:, 2 : 2 + axes]
    axis = np.where(boxes[:, 1:2] * pulls.any(), widths * pulls, widths * weights).argmax(axis=1)
    halves = np.repeat(boxes, 2, axis=0)
    middle = boxes[rows, 2 + axis] / 2 + boxes[rows, 2 + axes + axis] / 2
    halves[2 * rows, 2 + axes + axis] = halves[2 * rows + 1, 2 + axis] = middle
    return halves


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


def _measured_pulls(claim: Claim, frame: Frame, root: Array, pulls: Array, meter: Meter) -> Array:
    """Weigh each axis that has a pull by the error that boxes lose when they are thin along it."""
    widths, size = np.ptp(root, axis=1), len(root)
    if np.count_nonzero(pulls) < 2 or not widths.all():
        return pulls
    halves = (1 - np.eye(size + 1, size, -1))[:, None] * widths * _PROBE_SIZE / 2
    middles = spread_over(root, _PROBES)
    lows, highs = ((middles + sign * halves).reshape(-1, size) for sign in (-1, 1))
    patches, errors = claim.m.enclose(lows, highs, frame, claim.f), np.zeros(len(lows))
    meter.charge(patches.work)
    np.maximum.at(errors, patches.boxes, patches.errors.sum(axis=1))
    table = errors.reshape(size + 1, -1)
    gains = (table[0] - table[1:])[:, np.isfinite(table).all(axis=0)].sum(axis=1)
    if not gains.max() > 0:
        return pulls
    return np.maximum(gains, _LEAST_PULL * gains.max()) / widths * (pulls > 0)


def _root(claim: Claim, frame: Frame) -> Array:
    """Return a box (d, 2) in the frame that holds every state that counts and has q < 0."""
    box = negative_box(claim.q, frame)
    if claim.fence is not None:
        box = np.clip(box, *negative_box(claim.fence, frame).T[:, :, None])
    inverse, ends = np.linalg.inv(frame.basis), claim.m.box - frame.origin[:, None]
    unit = rounding(len(box))
    with np.errstate(invalid="ignore"):
        terms = np.where(inverse[:, :, None] == 0, 0.0, inverse[:, :, None] * ends)
    # y = inverse (x - origin) + (I - inverse basis) y, whatever the error of the inverse.
    residue = np.abs(np.eye(len(box)) - inverse @ frame.basis)
    residue += unit * np.abs(inverse) @ np.abs(frame.basis)
    sizes = np.where(np.isfinite(terms), np.abs(terms), 0.0).sum(axis=(1, 2))
    doubt = 2 * residue @ np.abs(box).max(axis=1) + unit * sizes
    lows = np.fmax(box[:, 0], terms.min(axis=2).sum(axis=1) - doubt)
    highs = np.fmin(box[:, 1], terms.max(axis=2).sum(axis=1) + doubt)
    highs, (A, b) = np.maximum(lows, highs), claim.m.walls
    # Each wall bounds each axis, given the least that the others can add. All is rounded outward.
    gains, reach = A @ frame.basis, np.maximum(np.abs(lows), np.abs(highs))
    sizes = np.abs(A) @ (np.abs(frame.origin) + np.abs(frame.basis) @ reach) + np.abs(b)
    least = np.minimum(gains * lows, gains * highs)
    room = (b - A @ frame.origin - least.sum(axis=1) + 2 * unit * sizes)[:, None] + least
    with np.errstate(all="ignore"):
        ends = room / gains
    lows = np.fmax(lows, np.where(gains < 0, ends, -np.inf).max(axis=0, initial=-np.inf))
    highs = np.fmin(highs, np.where(gains > 0, ends, np.inf).min(axis=0, initial=np.inf))
    # An empty box becomes a point of the first one, which is harmless.
    lows = np.minimum(lows, box[:, 1])
    return np.column_stack([lows, np.maximum(lows, highs)])
