"""Chooses the radius and the number of samples for the upper bound, and starts again if need be.

A wider ball needs fewer samples, but costs more to follow, and loses where failure has many ways.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from scipy.special import log_ndtr, ndtr, ndtri, softmax

from nnverify import clock
from nnverify.certificates.sampled import BallsCertificate
from nnverify.checker.sampled.samples import BLOCK, UPPER_END, doubt_of, tallies
from nnverify.geometry.polytope import Polytope
from nnverify.methods.job import Job, Proposal, Stop
from nnverify.methods.sampled.pace import UNBOUNDED, WORK_A_ROUND, Pace, samples_for
from nnverify.methods.sampled.stages import Pilot, Plan, Stage
from nnverify.methods.sets.worst import worst_run
from nnverify.model.initial import initial_set
from nnverify.numerics.binomial import eroded, greatest_rate

_RADII = (0.0, 0.1, 0.2, 0.3, 0.45, 0.6, 0.8, 1.0, 1.25, 1.5, 1.75, 2.0, 2.5, 3.0, 3.5, 4.0, 5.0)
_LEAST_TRUTH = 0.01  # of the threshold: assumed, since the estimate may be far too low
# The unclear share is taken as Φ(a + b r). The union over starts puts a above the estimate's
# quantile. Failure's many ways and the enclosures put b above 1, and bend the line in the end.
_SHIFT, _UNCERTAINTY, _LOSS, _STRAIGHT = 0.15, 0.3, 0.25, 0.5
_LEVELS, _SLOPES = np.meshgrid(np.arange(-12, 3, 0.03), np.arange(1.05, 3.5, 0.1))
_LUCK = 0.1  # a radius that may well be too wide is tried if it would save ten times the work
_WORTH_A_RESTART = 0.6  # of the work that is still needed
_WORTH_TIGHTENING = 0.85  # of the bound that is in reach
_FOR_REGIONS = 3e11  # work
_WORTH_REGIONS = 5e-3  # a threshold below it needs so many samples that they repay that work
_MOST_WORK_A_SAMPLE = 5e9

_SPREAD = Stop("the sets spread too far under each sample", "shrink the initial set")


@dataclass(eq=False)
class _Part:
    """The attempts on one convex part of the initial set."""

    pilot: Pilot
    plans: dict[float, Plan] = field(default_factory=dict)
    rates: dict[float, tuple[int, int]] = field(default_factory=dict)  # unclear, of so many
    current: BallsCertificate | None = None
    best: BallsCertificate | None = None
    upper: float = 1.0
    aim: float = 0.0  # for which its radii were tried


def run(job: Job) -> Iterator[Proposal]:
    """Yield certificates of ever more samples."""
    initial = initial_set(job.problem)
    if initial is None or not initial.is_bounded:
        yield Proposal(stop=UNBOUNDED, outlook=math.inf)
        return
    yield from _Search(job, [_Part(Pilot(job, np.array(p.bounds))) for p in initial.parts]).rounds()


class _Search:
    def __init__(self, job: Job, parts: list[_Part]) -> None:
        earlier = job.resume or Proposal()
        self.job, self.parts, self.aim = job, parts, job.problem.threshold
        self.attempts, self.pace = earlier.state.get("attempts", 0), Pace(job)
        for certificate in earlier.certificates:
            assert isinstance(certificate, BallsCertificate)
            for part in parts:
                if np.array_equal(part.pilot.box, certificate.box):
                    self._take(part, certificate)
        for part, (aim, rates) in zip(parts, earlier.state.get("parts", ()), strict=False):
            part.aim, part.rates = aim, {radius: (k, samples) for radius, k, samples in rates}

    def rounds(self) -> Iterator[Proposal]:
        while True:
            part = max(self.parts, key=lambda part: part.upper)
            if not part.plans:
                self.job.progress("Trying radii on pilot samples", 0, 0)
                self._survey(part)
            if not part.plans:
                yield self._proposal(_SPREAD, math.inf)
                return
            needs = {radius: self._need(part, radius) for radius in part.plans}
            seeks = self.job.seeks_verdict() and part.upper > self.aim
            is_in_reach = seeks and min(needs.values()) < math.inf
            outlook = self.pace.seconds(min(needs.values())) if is_in_reach else math.inf
            if stop := self.pace.stop(is_in_reach, part.best is not None):
                yield self._proposal(stop, outlook)
                return
            radius = self._quickest(part, needs) if is_in_reach else self._tightest(part)
            self._sample(part, radius, needs[radius] if is_in_reach else math.inf)
            self.pace.report(outlook)
            yield self._proposal(None, outlook)

    def _survey(self, part: _Part) -> None:
        """Widen the ball for as long as it can be followed for less than it saves."""
        least, stages = math.inf, tuple[Stage, ...]()
        aim = min(self.aim, 0.5) if self.job.seeks_verdict() else min(self.aim, part.upper, 1e-6)
        part.aim = part.aim or max(aim, 1e-30)
        if part.aim < _WORTH_REGIONS:
            part.pilot.add_regions(_FOR_REGIONS)
        for radius in _RADII:
            samples = 1 / ndtr(ndtri(part.aim) + radius)
            plan = part.pilot.plan(radius, min(1.5 * least / samples, _MOST_WORK_A_SAMPLE), stages)
            if plan is None:
                break
            least, stages = min(least, samples * plan.work), plan.stages
            part.plans[radius] = plan
            clock.check()

    def _rates(self, part: _Part, radius: float) -> tuple[float, float]:
        """Guess the share of unclear samples: Bayes's, from the estimate and the radii tried.

        Return the likely share, and the one that is undercut with the chance `_LUCK`.
        """
        expected = ndtri(min(self._truth, 1 - 1e-9)) + _SHIFT
        # The estimate may be far off, so its weight falls off slowly.
        logs = -2 * np.log1p(((_LEVELS - expected) / _UNCERTAINTY) ** 4) - _SLOPES / _LOSS
        logs -= np.minimum(((_LEVELS - expected) / _UNCERTAINTY) ** 2 / 2, 2)
        for tried, (count, samples) in part.rates.items():
            line, weight = _LEVELS + _SLOPES * tried, math.exp(-abs(tried - radius) / _STRAIGHT)
            logs += weight * (count * log_ndtr(line) + (samples - count) * log_ndtr(-line))
        weights, lines = softmax(logs).ravel(), (_LEVELS + _SLOPES * radius).ravel()
        order = np.argsort(lines)
        lucky = lines[order][np.searchsorted(weights[order].cumsum(), _LUCK)]
        return float(ndtr(weights @ lines)), float(ndtr(lucky))

    def _rate(self, part: _Part, radius: float) -> float:
        return self._rates(part, radius)[0]

    @cached_property
    def _truth(self) -> float:
        worst = worst_run(self.job.problem, self.job.settings.horizon)
        return max(worst.probability if worst else 0.0, _LEAST_TRUTH * self.aim, 1e-300)

    def _held(self, part: _Part, radius: float) -> tuple[int, float]:
        """Return the samples that an attempt at `radius` would start with, and its doubt."""
        is_current = part.current is not None and part.current.radius == radius
        samples, attempt = (
            (part.current.samples, part.current.attempt)
            if part.current and is_current
            else (0, self.attempts)
        )
        return samples, doubt_of(self.job.settings.confidence or 0.0, attempt)

    def _need(self, part: _Part, radius: float) -> float:
        """Return the work that the verdict is expected to take from here."""
        (held, doubt), limit = self._held(part, radius), float(ndtr(ndtri(self.aim) + radius))
        likely, lucky = (
            max(samples_for(rate, limit, doubt) - held, BLOCK) for rate in self._rates(part, radius)
        )
        return min(likely, lucky / _LUCK) * part.plans[radius].work

    def _quickest(self, part: _Part, needs: dict[float, float]) -> float:
        radius = min(needs, key=needs.__getitem__)
        own = part.current.radius if part.current else radius
        return radius if needs[radius] < _WORTH_A_RESTART * needs.get(own, math.inf) else own

    def _tightest(self, part: _Part) -> float:
        """Return the radius whose bound is expected to be lowest when the work is spent."""
        bounds = {}
        for radius, plan in part.plans.items():
            held, doubt = self._held(part, radius)
            samples = held + max(self.pace.left() / len(self.parts) / plan.work, BLOCK)
            rate = greatest_rate(self._rate(part, radius) * samples, samples, doubt)
            bounds[radius] = eroded(rate, radius)
        radius = min(bounds, key=bounds.__getitem__)
        own = part.current.radius if part.current else radius
        return radius if bounds[radius] < _WORTH_TIGHTENING * bounds.get(own, math.inf) else own

    def _sample(self, part: _Part, radius: float, need: float) -> None:
        plan, certificate = part.plans[radius], part.current
        if certificate is None or certificate.radius != radius:
            certificate = part.pilot.certificate(radius, plan, self._rate(part, radius))
            # The claim is handed in first: a run stopped by slow samples must not get a new try.
            part.current = replace(certificate, attempt=self.attempts)
            self.attempts += 1
            return
        more = min(certificate.samples + 8 * BLOCK, min(WORK_A_ROUND, need) / plan.work)
        more = BLOCK * max(math.ceil(more / BLOCK), 4)
        with self.pace.spending(more * plan.work):
            self._take(part, replace(certificate, samples=certificate.samples + more))

    def _take(self, part: _Part, certificate: BallsCertificate) -> None:
        checker = self.job.checker
        upper = (checker.result([certificate]).bounds[0]).worst(*self._place(part))[0]
        tally = tallies(checker)[UPPER_END, certificate.attempt]
        if part.current is None or certificate.attempt >= part.current.attempt:
            part.current = certificate
        if not tally.samples:
            return
        part.rates[certificate.radius] = int(tally.counts.max()), tally.samples
        if upper <= part.upper or (part.best and part.best.attempt == certificate.attempt):
            part.best, part.upper = certificate, upper

    def _place(self, part: _Part) -> tuple[Polytope, int]:
        initial = initial_set(self.job.problem)
        assert initial is not None
        return initial.parts[self.parts.index(part)], self.job.settings.horizon

    def _proposal(self, stop: Stop | None, outlook: float) -> Proposal:
        """The latest attempt stays beside the best, so that a resumed run cannot spend it anew."""
        found = [part.best for part in self.parts] + [part.current for part in self.parts]
        parts = [[p.aim, [[r, *counts] for r, counts in p.rates.items()]] for p in self.parts]
        state = {"attempts": self.attempts, "parts": parts, **self.pace.state()}
        return Proposal([*dict.fromkeys(filter(None, found))], state, 0, stop, outlook)
