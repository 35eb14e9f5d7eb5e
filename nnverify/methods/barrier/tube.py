"""One term for all that is far away: the chance of ever leaving a tube of ellipsoids.

Ellipsoid k is {q_k < 0}. The tube is built forwards: q_(k+1) is fitted to the image of ellipsoid k,
and lowered by whatever excess the proof cannot exclude. So it never fails; it only grows.
"""

import math
from collections.abc import Iterator

import numpy as np

from nnverify.methods.barrier.course import Course
from nnverify.methods.barrier.forecast import directions, linearised, whitening
from nnverify.methods.barrier.proof import Claim, prove
from nnverify.methods.barrier.quadratic import Frame, Quadratic, expectation
from nnverify.methods.barrier.sections import samples, shell
from nnverify.methods.barrier.step import Step, pushed
from nnverify.model.barrier_bounds import Terms
from smc_engine.arrays import Array

_NOISE_SHARE = 0.8  # of an ellipsoid's variance, at most: nearer 1 the expectation blows up
_FATTENING = 1e-3  # of each axis's variance, added to an ellipsoid around samples
_MOST_BOXES = 200_000  # a section that is drawn for more seldom needs them
_BOX_SIZE = 1.0  # of an affordable box, over that of an even grid of so many
_LOPSIDED = 8.0  # the most by which one axis of the initial box counts for more than another
_WIDEST = 300.0  # standard deviations: a wider tube neither clears nor fences anything
_ATTEMPTS = 3
_ROUNDS = 20  # towards the least ellipsoid around the samples


class Tube:
    """A tube for the course's runs, which they leave with a chance of about exp `level`."""

    def __init__(self, course: Course, level: float, boxes: int, proving: bool) -> None:
        """Each step's proof may take so many `boxes`. Unless `proving`, it is all a guess."""
        self.course, self._boxes, self._proving = course, boxes, proving
        self.ended = False  # whether no run goes on from the last section
        self._floor = level - math.log(2 * course.steps)
        size, draws = len(course.box), int(course.step.carried.sum())
        self._core = _core(course, -self._floor)  # |y|² at which q is the floor
        # A carried draw costs a little at every step, the less the more it is widened.
        self._shares = np.full(size, _NOISE_SHARE)
        self._shares[size - draws :] = min(0.6, self._core / (draws * min(course.steps, 100) or 1))
        room = self._core + 2 * math.log(course.steps)
        room += np.log1p(-self._shares[size - draws :]).sum()
        covariance = np.diag(_around_box(course) / room)
        covariance += course.step.first_draws.proxy / self._shares
        self.first = self._section(course.box.mean(axis=1), covariance)

    def term(self, steps: int) -> Terms:
        """Bound the chance of leaving the tube, or of an undefined step, within `steps`."""
        return self.course.term(self.first, steps * math.exp(self._floor))

    def sections(self) -> Iterator[Quadratic]:
        """Yield the sections from step 1 on, until no run goes on or they are too wide to help."""
        section: Quadratic | None = self.first
        for k, view in enumerate(self.course.outlook[1:]):
            if section is None or (section := self._after(section, k)) is None:
                return
            widths = np.linalg.norm(shell(section).basis, axis=1)
            usual = np.maximum(np.linalg.norm(view.frame.basis, axis=1), self.course.spreads)
            if (widths > _WIDEST * usual).any() or (widths > np.ptp(self.course.step.box, axis=1))[
                : self.course.problem.dimension
            ].mean() > 0.3:
                return
            yield section

    def _section(self, centre: Array, covariance: Array) -> Quadratic:
        frame = whitening(centre, covariance, self.course.grain)
        size, constant = len(centre), self._floor - self._core / 2
        return Quadratic.within(frame, constant, np.zeros(size), np.eye(size))

    def _after(self, section: Quadratic, k: int) -> Quadratic | None:
        course, core = self.course, self._core
        step, noise = course.step.at(course.problem, k), course.noise(k)
        points, bent = samples(section, self._floor), len(step.bends) > 0
        live = step.counts(points)
        if not live.any() and not self._proving:
            self.ended = True
            return None
        options, blur = [], self._blur(section, step) if bent else np.zeros(len(course.box))
        # Where a goal takes some of the runs, the rest need a new shape even if the map is affine.
        bent = bent or (len(course.problem.goals) > 0 and not live.all())
        tolerance = core * float(np.clip(0.4 / course.steps, 0.002, 0.02)) / (1 if bent else 10)
        for attempt in range(1, _ATTEMPTS + 1):
            found = self._fitted(section, step, points if bent else points[:0], k, blur)
            if not self._proving:
                return found
            claim = Claim(step, expectation(found, noise), section, self._floor, capped=False)
            proof = prove(
                claim,
                shell(section),
                course.meter,
                tolerance=tolerance,
                boxes=min(self._boxes, _MOST_BOXES) if bent or not live.any() else 1,
                enough=0.0 if bent else -core / 4,
                hopeless=2 * tolerance if bent and attempt < _ATTEMPTS else math.inf,
            )
            if proof.excess == -math.inf:
                self.ended = True
                return None
            if (excess := max(proof.excess, -core / 4)) < _WIDEST**2 * core:
                options.append(found.lowered(excess))
            if excess < 3 * tolerance or not bent:
                break
            points = np.vstack([points, proof.offenders[-500:]])
            blur = blur * (1.2 if proof.seen > tolerance else 2.0)
        return min(options, key=lambda q: self._cost(shell(q).basis, k), default=None)

    def _cost(self, root: Array, k: int) -> float:
        return float(np.sum(self.course.costs[k + 1] @ root * root))

    def _blur(self, section: Quadratic, step: Step) -> Array:
        """Return the errors (d,) of the enclosures on boxes as small as the proof can afford."""
        frame, size = shell(section), len(section.centre)
        half = _BOX_SIZE * self._boxes ** (-1 / np.linalg.matrix_rank(step.bends @ frame.basis))
        axes = Quadratic(section.centre, np.eye(size), np.zeros(size))
        patches = step.enclose(directions(size) - half, directions(size) + half, frame, axes)
        self.course.meter.charge(patches.work)
        known = np.isfinite(patches.errors).all(axis=1)
        return np.quantile(patches.errors[known], 0.8, axis=0) if known.any() else np.zeros(size)

    def _fitted(
        self, section: Quadratic, step: Step, points: Array, k: int, blur: Array
    ) -> Quadratic:
        """Return a small section whose expectation, after the map, is under max(section, floor)."""
        course, frame, size = self.course, shell(section), len(section.centre)
        outer, noise = -2 * section.offsets[0], course.noise(k).proxy
        line = linearised(step, Frame(frame.origin, frame.basis / math.sqrt(size + 2)))
        image = line.gain @ frame.basis / math.sqrt(outer)
        stretch = np.sqrt(1 / self._shares - 1)
        extra = noise * np.outer(stretch, stretch)
        around = whitening(line.mean, image @ image.T + extra, course.grain).basis
        spread = np.linalg.solve(around, np.linalg.solve(around, noise).T)
        # Where q is the floor, a point's image may be so far out in the new norm, squared.
        room = max(self._core - np.linalg.slogdet(np.eye(size) + spread)[1], self._core / 4)
        image *= math.sqrt(max((outer + 2 * self._floor) / room, outer / (room - 2 * self._floor)))
        mean, shape = line.mean, image @ image.T
        course.meter.charge(calls=0.5)
        if len(points):
            points = np.clip(pushed(points, *step.walls, frame), *step.box.T)
            points = points[step.counts(points) & (section(points) < 0)]
            images, rooms = step(points), room + 2 * np.maximum(section(points) - self._floor, 0.0)
            course.meter.charge(len(points) * course.meter.price(Step) / 20, calls=3)
            if len(points) > size and np.isfinite(images).all():
                fuzz, least = np.diag(blur**2 / outer), 1e-4 * course.grain**2
                centre, missed = _least_ellipsoid(images - line(points), rooms, least)
                middle, whole = _least_ellipsoid(images, rooms, least + extra.diagonal() / 20)
                costs = course.costs[k + 1]
                options = [
                    (mean + centre, _summed(shape, _summed(missed, fuzz, costs), costs)),
                    (middle, _summed(whole, _summed(missed / 16, fuzz, costs), costs)),
                ]
                mean, shape = min(options, key=lambda option: np.sum(costs * option[1]))
        return self._section(mean, shape + extra + noise)


def _summed(first: Array, second: Array, costs: Array) -> Array:
    """Return the cheapest of the usual ellipsoids around the sum of two."""
    sizes = np.sqrt([max(np.sum(costs * shape), 1e-200) for shape in (first, second)])
    return sizes.sum() * (first / sizes[0] + second / sizes[1])


def _around_box(course: Course) -> Array:
    """Return the squared semi-axes (d,) of the cheapest ellipsoid around the initial box."""
    half = np.ptp(course.box, axis=1) / 2
    sizes = half * np.sqrt(course.costs[0].diagonal())
    sizes = np.maximum(sizes, sizes.max() / _LOPSIDED) * (half > 0)
    return half**2 * sizes.sum() / np.where(half > 0, sizes, 1.0)


def _core(course: Course, depth: float) -> float:
    """Choose the squared radius within which the floor takes over.

    The tube is wider than the initial box by (core + 2 depth) / core in variance, and than the
    noise by core + 2 depth. This makes their sum least.
    """
    size, costs = len(course.box), course.costs
    start = _around_box(course) @ costs[0].diagonal()
    noise = sum(np.sum(cost * course.noise(k).proxy) for k, cost in enumerate(costs[1:]))
    best = math.sqrt(2 * depth * start / max(noise, 1e-100))
    return float(np.clip(best, 4 * size + 8, 4 * size + 30 * depth))


def _least_ellipsoid(points: Array, rooms: Array, least: Array) -> tuple[Array, Array]:
    """Return a centre and a small S with |point - centre|² <= room in the norm of S⁻¹.

    This is Titterington's iteration on the weights of the points.
    """
    weights, best = np.ones(len(points)), (math.inf, points[0], np.diag(least))
    for _ in range(_ROUNDS):
        weights /= weights.sum()
        centre = (weights / rooms) @ points / (weights / rooms).sum()
        gaps = (points - centre) / np.sqrt(rooms)[:, None]
        shape = np.count_nonzero(np.ptp(points, axis=0)) * (gaps.T * weights) @ gaps
        shape += np.diag(_FATTENING * shape.diagonal() + least)
        distances = np.einsum("ij,ij->i", gaps @ np.linalg.inv(shape), gaps)
        scale = max(distances.max(), 1e-3)
        volume = np.linalg.slogdet(shape * scale)[1]
        if volume < best[0]:
            best = volume, centre, shape * scale
        weights *= (distances / scale) ** 2 + 1e-12
    return best[1:]
