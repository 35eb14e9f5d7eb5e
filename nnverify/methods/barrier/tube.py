"""One term for all that is far away: the chance of ever leaving a tube of ellipsoids.

Ellipsoid k is {q_k < 0}. The tube is built forwards: q_(k+1) is fitted to the image of ellipsoid k,
and lowered by whatever excess the proof cannot exclude. So it never fails; it only grows.
"""

import math
from dataclasses import replace

import numpy as np

from nnverify.certificates.barrier import Frame, Link, Proof, Quadratic
from nnverify.checker.barrier.hazards import Obligations, lagrangian
from nnverify.checker.barrier.quadratic import expectation, lowered
from nnverify.methods.barrier.budget import WorkBudget
from nnverify.methods.barrier.linearisation import (
    NoFit,
    directions,
    linearised,
    nearest_plane,
    whitening,
)
from nnverify.methods.barrier.maps import Constraints, LoopMap, pushed
from nnverify.methods.barrier.proof import SLACK, Candidate, Prover
from nnverify.methods.barrier.reference import Reference
from smc_engine.arrays import Array

_NOISE_SHARE = 0.8  # of an ellipsoid's variance, at most: nearer 1 the expectation blows up
_FATTENING = 1e-3  # of each axis's variance, added to an ellipsoid around samples
_MOST_BOXES = 200_000  # a section that is drawn for more seldom needs them
_LOPSIDED = 8.0  # the most by which one axis of the initial box counts for more than another
_WIDEST = 300.0  # standard deviations: a wider tube is of no use
_ATTEMPTS = 3
_SEPARATING_BOXES = 3000
_ROUNDS = 20  # towards the least ellipsoid around the samples


class Tube:
    """A tube for the reference's runs, which they leave with a chance of about exp `level`."""

    def __init__(
        self, reference: Reference, obligations: Obligations, level: float, boxes: int
    ) -> None:
        """Each step's proof may take so many `boxes`."""
        self.reference, self._obligations, self._boxes = reference, obligations, boxes
        self._floor = level - math.log(2 * reference.steps)
        size, draws = len(reference.box), int(reference.step.exact.carried.sum())
        self._core = _core(reference, -self._floor)  # |y|² at which q is the floor
        # A carried draw costs a little at every step, the less the more it is widened.
        self._shares = np.full(size, _NOISE_SHARE)
        self._shares[size - draws :] = min(
            0.6, self._core / (draws * min(reference.steps, 100) or 1)
        )
        room = self._core + 2 * math.log(reference.steps)
        room += np.log1p(-self._shares[size - draws :]).sum()
        covariance = np.diag(_around_box(reference) / room)
        covariance += reference.step.exact.first_draws.proxy / self._shares
        self.first = self._section(reference.box.mean(axis=1), covariance)

    def guessed(self, section: Quadratic, k: int) -> Quadratic | None:
        """Fit the section after that of step `k`, or return None if no run seems to go on."""
        step, points, live, blur = self._setting(section, k)
        return self._narrow(self._fitted(section, step, points, k, blur), k) if live else None

    def proven(self, section: Quadratic, k: int) -> Link:
        """Fit the section after that of step `k`, and prove how far it must be lowered."""
        reference, core, options = self.reference, self._core, []
        step, points, live, blur = self._setting(section, k)
        bent = len(points) > 0
        tolerance = core * float(np.clip(0.4 / reference.steps, 0.002, 0.02)) / (1 if bent else 10)
        boxes = min(self._boxes, _MOST_BOXES) if bent or not live else 1
        enough = 0.0 if bent else -core / 4
        prover = Prover(reference.budget, unit_ball(section), tolerance, boxes, enough)
        for left in range(_ATTEMPTS - 1, -1, -1):
            found = self._fitted(section, step, points, k, blur)
            f = expectation(found, reference.noise(k))
            proof, seen, counterexamples = prover.prove(
                Candidate(step, f, section, self._floor, capped=False),
                hopeless=2 * tolerance if bent and left else math.inf,
            )
            if proof.excess == -math.inf:
                return Link(found, proof)
            if (excess := max(proof.excess, -core / 4)) < _WIDEST**2 * core:
                options.append((lowered(found, excess), Link(found, replace(proof, excess=excess))))
            if excess < 3 * tolerance or not bent:
                break
            points = np.vstack([points, counterexamples[-500:]])
            blur = blur * (1.2 if seen > tolerance else 2.0)
        if not options:
            raise NoFit
        best, link = min(options, key=lambda option: self._cost(unit_ball(option[0]).basis, k))
        self._narrow(best, k)
        return link

    def _setting(self, section: Quadratic, k: int) -> tuple[LoopMap, Array, bool, Array]:
        """Return the step, the samples that shape its image, whether any goes on, and its blur."""
        step, points = self.reference.step, _samples(section, self._floor)
        if (exact := self._obligations.dynamics_at(k)).stops != step.exact.stops:
            step = replace(step, exact=exact)
        live, bent = step.counts(points), len(step.bends) > 0
        blur = self._blur(section, step) if bent else np.zeros(len(section.centre))
        # Where a goal takes some of the runs, the rest need a new shape even if the map is affine.
        bent = bent or (len(self.reference.problem.goals) > 0 and not live.all())
        return step, points if bent else points[:0], bool(live.any()), blur

    def _narrow(self, section: Quadratic, k: int) -> Quadratic:
        """Return the section after step `k`, unless it is too wide to help."""
        reference, widths = self.reference, np.linalg.norm(unit_ball(section).basis, axis=1)
        beyond = (widths > np.ptp(reference.step.box, axis=1))[: reference.problem.dimension]
        if (widths > _WIDEST * reference.spreads).any() or beyond.mean() > 0.3:
            raise NoFit
        return section

    def _section(self, centre: Array, covariance: Array) -> Quadratic:
        frame = whitening(centre, covariance, self.reference.resolution)
        size, constant = len(centre), self._floor - self._core / 2
        return Quadratic.within(frame, constant, np.zeros(size), np.eye(size))

    def _cost(self, root: Array, k: int) -> float:
        return float(np.sum(self.reference.costs[k + 1] @ root * root))

    def _blur(self, section: Quadratic, step: LoopMap) -> Array:
        """Return the errors (d,) of the enclosures on boxes as small as the proof can afford."""
        frame, size = unit_ball(section), len(section.centre)
        half = self._boxes ** (-1 / np.linalg.matrix_rank(step.bends @ frame.basis))
        axes = Quadratic(section.centre, np.eye(size), np.zeros(size))
        patches = step.exact.enclose(directions(size) - half, directions(size) + half, frame, axes)
        self.reference.budget.charge(patches.work)
        known = np.isfinite(patches.errors).all(axis=1)
        return np.quantile(patches.errors[known], 0.8, axis=0) if known.any() else np.zeros(size)

    def _fitted(
        self, section: Quadratic, step: LoopMap, points: Array, k: int, blur: Array
    ) -> Quadratic:
        """Return a small section whose expectation, after the map, is under max(section, floor)."""
        reference, frame, size = self.reference, unit_ball(section), len(section.centre)
        outer, noise = -2 * section.offsets[0], reference.noise(k).proxy
        line = linearised(step, Frame(frame.origin, frame.basis / math.sqrt(size + 2)))
        image = line.gain @ frame.basis / math.sqrt(outer)
        stretch = np.sqrt(1 / self._shares - 1)
        extra = noise * np.outer(stretch, stretch)
        around = whitening(line.mean, image @ image.T + extra, reference.resolution).basis
        spread = np.linalg.solve(around, np.linalg.solve(around, noise).T)
        # Where q is the floor, a point's image may be so far out in the new norm, squared.
        room = max(self._core - np.linalg.slogdet(np.eye(size) + spread)[1], self._core / 4)
        image *= math.sqrt(max((outer + 2 * self._floor) / room, outer / (room - 2 * self._floor)))
        mean, shape = line.mean, image @ image.T
        reference.budget.charge(calls=0.5)
        if len(points):
            points = np.clip(pushed(points, *step.walls, frame), *step.box.T)
            points = points[step.counts(points) & (section(points) < 0)]
            images, rooms = step(points), room + 2 * np.maximum(section(points) - self._floor, 0.0)
            reference.budget.charge_points(step, len(points), calls=3)
            if len(points) > size and np.isfinite(images).all():
                fuzz, least = np.diag(blur**2 / outer), 1e-4 * reference.resolution**2
                centre, missed = _least_ellipsoid(images - line(points), rooms, least)
                middle, whole = _least_ellipsoid(images, rooms, least + extra.diagonal() / 20)
                costs = reference.costs[k + 1]
                options = [
                    (mean + centre, _summed(shape, _summed(missed, fuzz, costs), costs)),
                    (middle, _summed(whole, _summed(missed / 16, fuzz, costs), costs)),
                ]
                mean, shape = min(options, key=lambda option: np.sum(costs * option[1]))
        return self._section(mean, shape + extra + noise)


def unit_ball(section: Quadratic) -> Frame:
    """Return the frame in which the ellipsoid is about the unit ball."""
    radius = math.sqrt(-2 * section.offsets[0])
    return Frame(section.centre, np.linalg.inv(section.rows[1:]) * radius)


def separating(section: Quadratic, hazard: Constraints, budget: WorkBudget) -> Candidate | None:
    """Return an inequality by which the ellipsoid misses the hazard, if it seems to."""
    budget.charge(calls=0.2)
    frame = unit_ball(section)
    line = hazard.near(Frame(frame.origin, frame.basis / 2))
    spread = line.gain @ frame.basis
    weights = nearest_plane(line.mean, spread @ spread.T)
    distance = math.sqrt(max(float(weights @ line.mean), 0.0))
    # Scaled so, the weight that the kernel has to find is near 1.
    weights *= -2 * section.offsets[0] / max(distance, 1.0)
    candidate = Candidate(hazard, lagrangian(hazard.exact, weights), section, 0.0, capped=False)
    if hazard.exact.curve is None:
        return candidate if distance > 1 else None
    points = _samples(section, section.offsets[0] / 2)
    return candidate if candidate.excess(points).max() < 0 else None


def separation_proof(candidate: Candidate, budget: WorkBudget) -> Proof:
    prover = Prover(budget, unit_ball(candidate.q), 0.0, _SEPARATING_BOXES, enough=-2 * SLACK)
    return prover.prove(candidate, hopeless=0.0).proof


def _samples(section: Quadratic, level: float) -> Array:
    """Return points on the ellipsoid's surface, where q is `level`, and further in."""
    size, inner = len(section.centre), math.sqrt(1 - level / section.offsets[0])
    units = directions(size, 40 * size)
    places = np.vstack([units * 0.999999, units * inner, directions(size) * inner / 2])
    return unit_ball(section).points(places)


def _summed(first: Array, second: Array, costs: Array) -> Array:
    """Return the cheapest of the usual ellipsoids around the sum of two."""
    sizes = np.sqrt([max(np.sum(costs * shape), 1e-200) for shape in (first, second)])
    return sizes.sum() * (first / sizes[0] + second / sizes[1])


def _around_box(reference: Reference) -> Array:
    """Return the squared semi-axes (d,) of the cheapest ellipsoid around the initial box."""
    half = np.ptp(reference.box, axis=1) / 2
    sizes = half * np.sqrt(reference.costs[0].diagonal())
    sizes = np.maximum(sizes, sizes.max() / _LOPSIDED) * (half > 0)
    return half**2 * sizes.sum() / np.where(half > 0, sizes, 1.0)


def _core(reference: Reference, depth: float) -> float:
    """Choose the squared radius within which the floor takes over.

    The tube is wider than the initial box by (core + 2 depth) / core in variance, and than the
    noise by core + 2 depth. This makes their sum least.
    """
    size, costs = len(reference.box), reference.costs
    start = _around_box(reference) @ costs[0].diagonal()
    noise = sum(np.sum(cost * reference.noise(k).proxy) for k, cost in enumerate(costs[1:]))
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
