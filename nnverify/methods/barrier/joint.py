"""Fits all the links of a chain at once, on a bounded box. It only has to be good.

Link i needs the constant c_i = max (f_(i-1)(m(x)) - q_i(x)), which is convex in the quadratics. So
is the bound that the chain gives. With each maximum softened, and taken over samples, Newton's
method finds the least. All is in coordinates that make the box [-1, 1]^d, and a quadratic is the
matrix P of (1, y)ᵀ P (1, y) / 2.
"""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from nnverify.certificates.barrier import Frame, Quadratic
from nnverify.methods.barrier.linearisation import NoFit
from nnverify.methods.barrier.maps import Constraints, LoopMap, Map
from nnverify.methods.barrier.reference import Reference
from nnverify.model.grid import Indices
from smc_engine.arrays import Array

_SOFTNESS = (0.6, 0.2, 0.08, 0.04, 0.02)  # nats, by round: a softer maximum converges from afar
_NEWTON_STEPS, _CONVERGED = 40, 0.05  # in a round, and the nats at which it ends early
_CONVEXITY = 0.5  # of the softness: the reward for a factor e on the determinant of a Hessian
_SPARE = 0.05  # of I - W H: nearer to singular the expectation is too steep to prove
_NEGLIGIBLE = 1e-5  # of the greatest weight of a sample
_JITTERS, _JITTERED = (0.15, 0.04), 300  # strides around the weightiest samples, and how many
_FAR = 30.0  # times the box: a flat hazard is covered outside it too


class Samples(NamedTuple):
    """Lifted places (N, 1 + d), and what a map gives at them."""

    places: Array
    images: Array


class _Maximum(NamedTuple):
    """A soft maximum, with its derivatives in the parameters numbered `among`."""

    value: float
    hard: float
    weights: Array
    among: Indices | None = None
    gradient: Array | None = None
    hessian: Array | None = None


class Joint:
    """Links 0 to `length` for one hazard. Later steps of the window repeat the last link.

    The parameters are the scale of `multipliers`, and then each link's P without its constant.
    """

    def __init__(
        self,
        reference: Reference,
        hazard: Constraints,
        multipliers: Array,
        window: Sequence[int],
        length: int,
        depth: float,
        samples: Samples,
    ) -> None:
        """At a scale of 1 the chain should give about exp(-`depth`). More would be no use."""
        self.reference, self.hazard, self.length = reference, hazard, length
        self._multipliers, self._depth, self._steps = multipliers, depth, samples
        self.frame, size = frame_of(reference.step), len(reference.box)
        pairs = np.transpose(np.triu_indices(1 + size))[1:]
        self._basis = np.zeros((len(pairs), 1 + size, 1 + size))
        for basis, (i, j) in zip(self._basis, pairs, strict=True):
            basis[i, j] = basis[j, i] = 1.0
        self._pairs, self._halves = pairs.T, np.where(pairs[:, 0] == pairs[:, 1], 0.5, 1.0)
        self._noise, self._draws = (
            np.pad(noise.proxy / np.outer(*[self.frame.basis.diagonal()] * 2), (1, 0))
            for noise in (reference.noise(0), reference.step.exact.first_draws)
        )
        corners = np.unique(list(itertools.product(*reference.box)), axis=0)
        self._corners = _lifted(self.frame.places(corners))
        self._bases = Samples(np.empty((0, 1 + size)), np.empty(0))
        self.take(0, self.frame.points(samples.places[:, 1:]))
        if hazard.exact.curve is None:
            self.take(0, self.frame.points(_FAR * samples.places[::8, 1:]))
        # The terms after the last link have exponents in a line, so the two ends outweigh them.
        later = [k for k in window if k > length]
        self._served = [(k, 0.0) for k in window if k <= length]
        self._served += [(k, math.log(len(later) / 2)) for k in later[:1] + later[-1:]]
        self.repeats = later[-1] - length if later else 0
        start = 1e-2 * (pairs[:, 0] == pairs[:, 1])
        self._parameters = np.concatenate([[0.05], np.tile(start, length + 1)])
        self._random, self._softness = np.random.default_rng(0), _SOFTNESS[0]

    @property
    def multipliers(self) -> Array:
        return self._parameters[0] * self._multipliers

    def matrix(self, link: int) -> Array:
        return self._matrix(self._parameters, link)

    def quadratic(self, link: int) -> Quadratic:
        """Return the link, but for its constant."""
        matrix = self.matrix(link)
        root = np.linalg.cholesky(matrix[1:, 1:]).T.astype(float)
        return Quadratic.within(self.frame, 0, matrix[0, 1:], root)

    def constants(self) -> Array:
        """Return what the samples add at each link, and then at each repeat of the last."""
        return np.array([each.hard for each in self._links(self._parameters, False)])

    def value(self) -> float:
        """Return the logarithm of the bound, if the samples missed nothing."""
        tops = [top.hard for top in self._tops(self._parameters, False)]
        return float(np.logaddexp.reduce(self._exponents(self.constants(), tops)))

    def solve(self, enough: float) -> float:
        """Fit until the `value`, which is returned, is as low as it gets or low `enough`."""
        for self._softness in _SOFTNESS:
            self.improve(0)
            self._explore()
            if self.value() <= enough:
                break
        else:
            self.improve(0)
        return self.value()

    def improve(self, first: int) -> None:
        """Take Newton steps in the links from `first` on."""
        free = slice(self._numbers(first)[0] if first else 0, None)
        reach = 1.0
        for _ in range(_NEWTON_STEPS):
            value, gradient, hessian = self._objective(self._parameters, True)
            if not np.isfinite(hessian + gradient).all():
                raise NoFit
            system = hessian[free, free] + np.diag(1e-9 * (1 + hessian.diagonal()[free]))
            stride = np.zeros(len(gradient))
            stride[free] = -cho_solve(cho_factor(system), gradient[free])
            gain = -gradient @ stride
            for share in reach * 0.4 ** np.arange(16):
                moved = self._parameters + share * stride
                if self._objective(moved, False)[0] <= value - 0.1 * share * gain:
                    self._parameters, reach = moved, min(4 * share, 1.0)
                    break
            else:
                return
            if gain < _CONVERGED:
                return

    def refit(self, link: int, counterexamples: Array) -> None:
        self.take(link, counterexamples)
        self.improve(link)

    def take(self, link: int, points: Array) -> None:
        """Add samples for this link, and for all others with the same map."""
        if link:
            new = sampled(self.reference, points)
            self._steps = Samples._make(map(np.concatenate, zip(self._steps, new, strict=True)))
        else:
            places, values = _evaluated(self.hazard, self.frame, points)
            new = Samples(places, -values @ self._multipliers)
            self._bases = Samples._make(map(np.concatenate, zip(self._bases, new, strict=True)))

    def _explore(self) -> None:
        """Add samples around those that hold the links up."""
        base, *links = self._links(self._parameters, False)
        for link, samples, weights in (
            (0, self._bases, base.weights),
            (1, self._steps, np.mean([each.weights for each in links], axis=0)),
        ):
            places = self._random.choice(
                samples.places[:, 1:], _JITTERED, p=weights / weights.sum()
            )
            moves = [stride * self._random.normal(size=places.shape) for stride in _JITTERS]
            self.take(link, self.frame.points(np.vstack([places + move for move in moves])))

    def _objective(self, at: Array, whole: bool) -> tuple[float, Array, Array]:
        """Return the soft bound with its penalties, and if `whole` its gradient and Hessian."""
        count = len(at) if whole else 0
        gradient, hessian = np.zeros(count), np.zeros((count, count))
        curves = [self._matrix(at, link)[1:, 1:] for link in range(self.length + 1)]
        spreads = [np.linalg.eigvals(w[1:, 1:] @ curves) for w in (self._noise, self._draws)]
        if (
            at[0] <= 0
            or np.linalg.eigvalsh(curves).min() <= 0
            or np.real(spreads).max() > 1 - _SPARE
        ):
            return math.inf, gradient, hessian
        links, tops = self._links(at, whole), self._tops(at, whole)
        terms = _soft(self._exponents([c.value for c in links], [top.value for top in tops]), 1.0)
        value = terms.value + self._depth * at[0] ** 2 / 2
        reward = _CONVEXITY * self._softness
        value -= reward * (np.linalg.slogdet(curves)[1].sum() + math.log(at[0]))
        work = len(links) * self._steps.places.size * (1 + len(self._basis) * whole)
        self.reference.budget.charge(
            10 * work + count**3 / 10, calls=0.1 * len(links) * (1 + whole)
        )
        if not whole:
            return value, gradient, hessian
        uses = np.hstack([self._uses(len(links)), np.eye(len(tops))])
        slopes = np.zeros((uses.shape[1], count))
        for row, mass, part in zip(slopes, terms.weights @ uses, links + tops, strict=True):
            assert part.among is not None
            row[part.among] = part.gradient
            hessian[np.ix_(part.among, part.among)] += mass * part.hessian
        gradient, spread = _moments(uses @ slopes, terms.weights)
        hessian += spread
        gradient[0] += self._depth * at[0] - reward / at[0]
        hessian[0, 0] += self._depth + reward / at[0] ** 2
        for link, curve in enumerate(curves):
            inverse, numbers = np.pad(np.linalg.inv(curve), (1, 0)), self._numbers(link)
            gradient[numbers] -= reward * np.tensordot(self._basis, inverse)
            hessian[np.ix_(numbers, numbers)] += reward * self._paired(inverse, inverse)
        return value, gradient, hessian

    def _uses(self, count: int) -> Array:
        """Return how often each of so many constants is added to each served step's exponent."""
        steps = np.array([k for k, _ in self._served])[:, None]
        uses = (np.arange(count) <= steps).astype(float)
        uses[:, self.length + 1 :] *= steps - self.length
        return uses

    def _exponents(self, constants: Sequence[float] | Array, tops: Sequence[float]) -> Array:
        return self._uses(len(constants)) @ constants + tops + [log for _, log in self._served]

    def _links(self, at: Array, whole: bool) -> list[_Maximum]:
        own, softness = self._features(self._bases.places), self._softness
        base = _soft(at[0] * self._bases.images - own @ at[self._numbers(0)], softness)
        if whole:
            among = np.append(0, self._numbers(0))
            slopes = np.column_stack([self._bases.images, -own])
            mean, spread = _moments(slopes, base.weights)
            base = base._replace(among=among, gradient=mean, hessian=spread / softness)
        own = self._features(self._steps.places)
        pairs = [(link - 1, link, softness) for link in range(1, self.length + 1)]
        if self.repeats:  # its constant counts many times, and so would its softness
            pairs.append((self.length, self.length, softness / math.sqrt(self.repeats)))
        images = self._steps.images
        return [
            base,
            *(self._excess(at, a, self._noise, images, t, whole, b, own) for a, b, t in pairs),
        ]

    def _tops(self, at: Array, whole: bool) -> list[_Maximum]:
        """Return each served step's greatest exponent on the initial box, without constants."""
        links = [min(k, self.length) for k, _ in self._served]
        return [self._excess(at, link, self._draws, self._corners, 1.0, whole) for link in links]

    def _excess(
        self,
        at: Array,
        link: int,
        noise: Array,
        images: Array,
        softness: float,
        whole: bool,
        above: int = 0,
        own: Array | None = None,
    ) -> _Maximum:
        """Maximise log E exp q(image + noise), less the link `above` at its features `own`."""
        matrix = self._matrix(at, link)
        tilt = np.linalg.inv(np.eye(len(noise)) - noise @ matrix)
        values = (
            np.einsum("ij,ij->i", images @ (matrix @ tilt), images) + np.linalg.slogdet(tilt)[1]
        )
        values = values / 2 - (0 if own is None else own @ at[self._numbers(above)])
        repeated = own is not None and above == link  # its constant may not be negative
        found = _soft(values, softness, 0.0 if repeated else -math.inf)
        if not whole:
            return found
        kept = found.weights > _NEGLIGIBLE * found.weights.max()
        weights, means, spread = found.weights[kept], images[kept] @ tilt.T, tilt @ noise
        slopes = self._features(means) + np.tensordot(self._basis, spread) / 2
        among = self._numbers(link)
        if own is not None and repeated:
            slopes -= own[kept]
        elif own is not None:
            slopes, among = np.hstack([slopes, -own[kept]]), np.append(among, self._numbers(above))
        gradient, hessian = _moments(slopes, weights)
        hessian /= softness
        count = len(self._basis)
        hessian[:count, :count] += self._paired(
            spread, (means.T * weights) @ means + weights.sum() * spread / 2
        )
        return found._replace(among=among, gradient=gradient, hessian=hessian)

    def _numbers(self, link: int) -> Indices:
        return 1 + link * len(self._basis) + np.arange(len(self._basis))

    def _matrix(self, at: Array, link: int) -> Array:
        return np.tensordot(at[self._numbers(link)], self._basis, 1)

    def _features(self, places: Array) -> Array:
        return places[:, self._pairs[0]] * places[:, self._pairs[1]] * self._halves

    def _paired(self, first: Array, second: Array) -> Array:
        """Return trace(E first F second) for each two matrices E and F of the basis."""
        count = len(self._basis)
        return (self._basis @ first).reshape(count, -1) @ (second @ self._basis).reshape(
            count, -1
        ).T


def frame_of(step: LoopMap) -> Frame:
    return Frame(step.box.mean(axis=1), np.diag(np.ptp(step.box, axis=1) / 2))


def sampled(reference: Reference, points: Array) -> Samples:
    """Return the step at those of `points` that count, once they are moved into its box."""
    frame = frame_of(reference.step)
    reference.budget.charge_points(reference.step, len(points))
    places, images = _evaluated(reference.step, frame, points)
    return Samples(places, _lifted(frame.places(images)))


def _evaluated(m: Map, frame: Frame, points: Array) -> tuple[Array, Array]:
    points = np.clip(points, *m.box.T)
    points = points[m.counts(points)]
    values = m(points)
    defined = np.isfinite(values).all(axis=1)
    return _lifted(frame.places(points[defined])), values[defined]


def _lifted(places: Array) -> Array:
    return np.column_stack([np.ones(len(places)), places])


def _soft(values: Array, softness: float, least: float = -math.inf) -> _Maximum:
    if not math.isfinite(hard := float(values.max(initial=least))):
        raise NoFit
    weights = np.exp(np.maximum((values - hard) / softness, -60.0))  # denormals are slow
    total = weights.sum() + math.exp((least - hard) / softness)
    return _Maximum(hard + softness * math.log(total), hard, weights / total)


def _moments(rows: Array, weights: Array) -> tuple[Array, Array]:
    """Return the mean and the covariance. Any weight that is missing lies on a row of zeros."""
    mean, missing = weights @ rows, max(1 - weights.sum(), 0.0)
    return mean, ((rows - mean).T * weights) @ (rows - mean) + missing * np.outer(mean, mean)
