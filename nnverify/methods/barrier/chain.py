"""Terms for one hazard, built backwards from it.

Link j bounds the chance of running on for j steps and then being in the hazard. The loop does not
change with time, so link j is also the term for step j: one chain serves a window of steps.
"""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp, softmax

from nnverify.methods.barrier.course import Course, Start, joined
from nnverify.methods.barrier.fit import Fit
from nnverify.methods.barrier.forecast import Line, Reach, clearances, slants
from nnverify.methods.barrier.hazards import Hazard, pressure
from nnverify.methods.barrier.proof import prove
from nnverify.methods.barrier.quadratic import Degenerate, Frame, Quadratic, expectation
from nnverify.methods.barrier.sections import fence
from nnverify.model.barrier_bounds import Terms
from smc_engine.arrays import Array

_SWEEPS = 4  # towards the runs that fail, each linearised around the last
_EVEN_SHARE = 0.2  # of the runs, spread evenly over the window; the rest go by the risk
_SCALES = np.geomspace(1e-3, 4, 200)
SEED_FLOOR = -3.0  # on the hazard the pressure is at least 0, so only its edge needs a proof
_WIDENING = 1.5  # of the runs in a fit: curvature costs more than it seems, further back
_GRACE = 3  # times the boxes, for a link whose bound is still far above the tolerance
_REFITS = 12
_SEED_MARGIN = 3.0  # times the margin of a link


class Plan(NamedTuple):
    """How a chain is to be built. It bears on the tightness alone."""

    hazard: Hazard
    window: Sequence[int]  # the steps that it serves, in order
    multipliers: Array
    frames: list[Frame]  # of the failing runs, by the number of steps still to go
    value: float  # the logarithm of its terms' sum, if the loop were linear
    best: float  # the same with the best multipliers, which may be more than is needed


def planned(course: Course, hazard: Hazard, window: Sequence[int], wanted: float) -> Plan:
    """Find the runs that fail in `window`, and the least multipliers that give `wanted`."""
    length, size = window[-1], len(course.box)
    starts = {length - k: Start(1.0, np.zeros(size)) for k in window}
    shifts = np.zeros((length, size))
    sweeps = _SWEEPS if len(course.step.bends) or hazard.curve is not None else 2
    for attempt in range(sweeps):
        swept = list(course.sweep(length, starts, shifts))[::-1]
        if len(swept) <= length:
            raise Degenerate
        reaches = list(_reaches(course, hazard.near(swept[0][0]), [line for _, line in swept[1:]]))
        served = [reaches[k] for k in window]
        multipliers, values, best = _multipliers(served, course.box, wanted)
        weights = (1 - _EVEN_SHARE) * softmax(values) + _EVEN_SHARE / len(window)
        for k, weight, reach in zip(window, weights, served, strict=True):
            starts[length - k] = Start(weight, -np.sign(multipliers @ reach.line.gain))
        for k in range(length):
            push = -course.noise(k).proxy @ (multipliers @ reaches[length - 1 - k].line.gain)
            shifts[k] += (push - shifts[k]) * (1.0 if attempt == 0 else 0.6)
    frames = [Frame(frame.origin, frame.basis * _WIDENING) for frame, _ in swept]
    return Plan(hazard, window, multipliers, frames, float(logsumexp(values)), best)


def _reaches(course: Course, last: Line, lines: list[Line]) -> Iterator[Reach]:
    """Yield the hazard's constraints as seen from 0, 1, 2, … steps before."""
    covariance, draws = np.zeros((len(last.mean),) * 2), course.step.first_draws.proxy
    yield Reach(last, covariance)
    for j, line in enumerate(lines):
        covariance = covariance + last.gain @ course.noise(len(lines) - 1 - j).proxy @ last.gain.T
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
        raise Degenerate
    return min(options, key=lambda option: option[2])


class Links:
    """Builds the chain of a plan, giving up about `slack` nats for a short proof.

    Half goes to the proofs' tolerance, and `lean` times half to the fits' margins.
    """

    def __init__(self, course: Course, plan: Plan, floor: float, slack: float, lean: float) -> None:
        self.course, self.plan, self.floor = course, plan, floor
        length, size = plan.window[-1], len(course.box)
        slack /= 1 if len(course.step.bends) else 10
        self._margin = lean * slack / (size * (length + 3)) * _WIDENING**2
        self._tolerance = slack / (2 * length + 2)
        self._binding: dict[int, Array] = {}  # at each link, when it was last fitted

    def spend(self, spare: float) -> None:
        """Let the proofs give up `spare` more nats."""
        self._tolerance += spare / self.plan.window[-1]

    def terms(self, sections: Sequence[Quadratic], boxes: int) -> Iterator[Terms]:
        """Yield the term of each step in the window, for the runs that stay in the `sections`.

        With no `boxes` for each link's proof, the terms are only guesses.
        """
        course, (hazard, window, multipliers, frames, *_) = self.course, self.plan
        step = course.step.for_chains()
        length, served, constant = window[-1], set(window), 0.0

        def fenced(j: int) -> Quadratic | None:
            times = [k - j for k in window if k >= j]
            return fence([sections[k] for k in times]) if times[-1] < len(sections) else None

        fit = Fit(
            hazard,
            pressure(multipliers),
            frames[0],
            fenced(0),
            SEED_FLOOR,
            _SEED_MARGIN * self._margin,
            course.meter,
        )
        q, excess = self._link(0, fit, boxes)
        if not excess < -SEED_FLOOR:
            raise Degenerate
        for j in range(1, length + 1):
            f = expectation(q, course.noise(length - j))
            fit = Fit(step, f, frames[j], fenced(j), self.floor, self._margin, course.meter)
            q, excess = self._link(j, fit, boxes)
            constant += math.exp(min(self.floor + excess, 0.0))
            if constant >= 1:
                raise Degenerate
            if j in served:
                yield course.term(q, constant)

    def expected(self, sections: Sequence[Quadratic]) -> float:
        """Fit the chain, and return the logarithm of what its proof should give on the box."""
        try:
            guesses = joined(list(self.terms(sections, 0)))
        except Degenerate:
            return math.inf
        if len(self.course.step.bends):
            guesses.offsets[:, 0] += self._tolerance * np.array(self.plan.window)
        return math.log(guesses.peak(self.course.states)[0])

    def _link(self, j: int, fit: Fit, boxes: int) -> tuple[Quadratic, float]:
        """Return the fitted q, raised by the excess that is left, and that excess."""
        tolerance, excess, bent = self._tolerance, 0.0, len(fit.m.bends) > 0
        hints = [self._binding[i] for i in (j - 1, j) if i in self._binding]
        fit.improve(tolerance / 2, fit.frame.origin + np.vstack([fit.binding, *hints]))
        for attempt in range(_REFITS + 1):
            claim = fit.claim()
            claim = claim._replace(q=self.course.centred(claim.q))
            if not boxes:
                break
            last = attempt == _REFITS or not bent
            proof = prove(
                claim,
                fit.frame,
                self.course.meter,
                tolerance=tolerance,
                boxes=boxes,
                grace=_GRACE,
                enough=tolerance if bent else tolerance / 10,
                hopeless=math.inf if last else 2 * tolerance,
            )
            # It may not be negative: where q >= 0 nothing was proven, and q must stay so.
            excess = max(proof.excess, 0.0)
            if last or proof.seen < 2 * tolerance:
                break
            fit.improve(tolerance / 2, proof.offenders[-200:])
        self._binding[j] = fit.binding
        return claim.q.raised(excess), excess
