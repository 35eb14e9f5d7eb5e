"""Terms for one hazard, built backwards from it.

Link j bounds the chance of running on for j steps and then being in the hazard. The loop does not
change with time, so link j is also the term for step j: one chain serves a window of steps.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp, softmax

from nnverify.certificates.barrier import Frame, Link, Quadratic
from nnverify.checker import Rejected
from nnverify.checker.barrier.hazards import lagrangian
from nnverify.checker.barrier.induction import sections_at, term
from nnverify.checker.barrier.quadratic import expectation, hull_of, raised
from nnverify.methods.barrier.fit import Fit
from nnverify.methods.barrier.linearisation import Affine, NoFit, Reach, clearances, slants
from nnverify.methods.barrier.maps import Constraints
from nnverify.methods.barrier.proof import Candidate, Prover
from nnverify.methods.barrier.reference import Reference, Start
from nnverify.methods.barrier.tube import unit_ball
from nnverify.model.barrier_bounds import Terms
from smc_engine.arrays import Array

_SWEEPS = 4  # towards the runs that fail, each linearised around the last
_EVEN_SHARE = 0.2  # of the runs, spread evenly over the window; the rest go by the risk
_SCALES = np.geomspace(1e-3, 4, 200)
BASE_FLOOR = -3.0  # on the hazard -multipliers·G is at least 0, so only its edge needs a proof
_WIDENING = 1.5  # of the runs in a fit: curvature costs more than it seems, further back
LINK_BOXES = 5  # times those of a section: a link has less room for errors
_GRACE = 3  # times the boxes, for a link whose bound is still far above the tolerance
_BASE_MARGIN = 3.0  # times the margin of a later link


class Plan(NamedTuple):
    """How a chain is to be built. It bears on the tightness alone."""

    hazard: Constraints
    window: Sequence[int]  # the steps that it serves, in order
    multipliers: Array
    frames: list[Frame]  # of the failing runs, by the number of steps still to go
    value: float  # the logarithm of its terms' sum, if the loop were linear
    best: float  # the same with the best multipliers, which may be more than is needed


def planned(
    reference: Reference, hazard: Constraints, window: Sequence[int], wanted: float
) -> Plan:
    """Find the runs that fail in `window`, and the least multipliers that give `wanted`."""
    length, size = window[-1], len(reference.box)
    starts = {length - k: Start(1.0, np.zeros(size)) for k in window}
    shifts = np.zeros((length, size))
    sweeps = _SWEEPS if len(reference.step.bends) or hazard.exact.curve is not None else 2
    for attempt in range(sweeps):
        swept = list(reference.propagate(length, starts, shifts))[::-1]
        if len(swept) <= length:
            raise NoFit
        reaches = list(
            _reaches(reference, hazard.near(swept[0][0]), [line for _, line in swept[1:]])
        )
        served = [reaches[k] for k in window]
        multipliers, values, best = _multipliers(served, reference.box, wanted)
        weights = (1 - _EVEN_SHARE) * softmax(values) + _EVEN_SHARE / len(window)
        for k, weight, reach in zip(window, weights, served, strict=True):
            starts[length - k] = Start(weight, -np.sign(multipliers @ reach.line.gain))
        for k in range(length):
            push = -reference.noise(k).proxy @ (multipliers @ reaches[length - 1 - k].line.gain)
            shifts[k] += (push - shifts[k]) * (1.0 if attempt == 0 else 0.6)
    frames = [Frame(frame.origin, frame.basis * _WIDENING) for frame, _ in swept]
    return Plan(hazard, window, multipliers, frames, float(logsumexp(values)), best)


def _reaches(reference: Reference, last: Affine, lines: list[Affine]) -> Iterator[Reach]:
    """Yield the hazard's constraints as seen from 0, 1, 2, … steps before."""
    covariance, draws = np.zeros((len(last.mean),) * 2), reference.step.exact.first_draws.proxy
    yield Reach(last, covariance)
    for j, line in enumerate(lines):
        covariance = (
            covariance + last.gain @ reference.noise(len(lines) - 1 - j).proxy @ last.gain.T
        )
        last = line.then(last)
        yield Reach(last, covariance + last.gain @ draws @ last.gain.T)


def _multipliers(reaches: list[Reach], box: Array, wanted: float) -> tuple[Array, Array, float]:
    """Return the multipliers, each step's Chernoff exponent under them, and the best of the sum."""
    candidates = slants(reaches[:: max(1, len(reaches) // 4)], box)
    means, variances = clearances(reaches, box, candidates)
    options = []
    for weights, mean, variance in zip(candidates, means, variances, strict=True):
        if np.isfinite(mean + variance).all() and (mean > 0).any():
            scales = _SCALES[:, None] * (math.log(len(mean)) - wanted) / mean[mean > 0].min()
            values = scales**2 * variance / 2 - scales * mean
            sums = logsumexp(values, axis=1)
            pick = np.argmax(sums <= max(wanted, sums.min()))
            options.append((scales[pick] * weights, values[pick], float(sums.min())))
    if not options:
        raise NoFit
    return min(options, key=lambda option: option[2])


class Links:
    """Builds the chain of a plan, giving up about `slack` nats for a short proof.

    Half goes to the proofs' tolerance, and `lean` times half to the fits' margins.
    """

    def __init__(
        self, reference: Reference, plan: Plan, floor: float, slack: float, lean: float
    ) -> None:
        self.reference, self.plan, self.floor = reference, plan, floor
        length, size = plan.window[-1], len(reference.box)
        slack /= 1 if len(reference.step.bends) else 10
        self._margin = lean * slack / (size * (length + 3)) * _WIDENING**2
        self._tolerance = slack / (2 * length + 2)
        self._binding: dict[int, Array] = {}  # at each link, when it was last fitted

    def spend(self, spare: float) -> None:
        """Let the proofs give up `spare` more nats."""
        self._tolerance += spare / self.plan.window[-1]

    def expected(self, sections: list[Quadratic]) -> float:
        """Fit the chain, and return the logarithm of what its proof should give on the box."""
        step, links = self.reference.step, list[Quadratic]()
        loss = self._tolerance if len(step.bends) else 0.0
        try:
            for fit, _ in self._fits(sections, links):
                links.append(self._candidate(fit).q)
            terms = Terms.joined(
                term(step.exact, raised(links[k], k * loss), k * math.exp(self.floor), k)
                for k in self.plan.window
            )
        except Rejected:
            return math.inf
        return math.log(terms.peak(self.reference.states)[0])

    def proven(self, sections: list[Quadratic], boxes: int) -> Iterator[Link]:
        """Fit the links again, each to the proven one before it, with so many `boxes` for each."""
        tolerance, links = self._tolerance, list[Quadratic]()
        for fit, shape in self._fits(sections, links):
            bent = len(fit.m.bends) > 0
            enough = tolerance if bent else tolerance / 10
            prover = Prover(self.reference.budget, fit.frame, tolerance, boxes, enough, _GRACE)
            q, proof = prover.refitting(
                partial(self._candidate, fit),
                partial(fit.improve, tolerance / 2),
                hopeless=2 * tolerance if bent else math.inf,
            )
            links.append(raised(q, proof.excess))
            yield Link(q, proof, shape)

    def _fits(
        self, sections: list[Quadratic], links: list[Quadratic]
    ) -> Iterator[tuple[Fit, Frame | None]]:
        """Yield each link's fit and its hull's shape. The caller appends the result to `links`."""
        reference, (hazard, window, multipliers, frames, *_) = self.reference, self.plan
        step, budget = replace(reference.step, relaxed=True), reference.budget
        for j, frame in enumerate(frames):
            met = sections_at(sections, window, j)
            hull = hull_of(met, shape := _shape_around(met))
            if j:
                f = expectation(links[-1], reference.noise(window[-1] - j))
                fit = Fit(step, f, frame, hull, self.floor, self._margin, budget)
            else:
                f = lagrangian(hazard.exact, multipliers)
                fit = Fit(hazard, f, frame, hull, BASE_FLOOR, _BASE_MARGIN * self._margin, budget)
            hints = [self._binding[i] for i in (j - 1, j) if i in self._binding]
            fit.improve(self._tolerance / 2, frame.origin + np.vstack([fit.binding, *hints]))
            yield fit, shape
            self._binding[j] = fit.binding

    def _candidate(self, fit: Fit) -> Candidate:
        candidate = fit.candidate()
        return candidate._replace(q=self.reference.centred(candidate.q))


def _shape_around(sections: list[Quadratic]) -> Frame | None:
    if len(sections) < 2:
        return None
    balls = [unit_ball(section) for section in sections]
    centres, bases = np.array([b.origin for b in balls]), np.array([b.basis for b in balls])
    shape = np.einsum("kij,klj->il", bases, bases) / len(bases) + 2 * np.cov(centres.T, bias=True)
    root = np.linalg.cholesky(shape + 1e-6 * np.diag(shape.diagonal()))
    return Frame(centres.mean(axis=0), root.astype(float))
