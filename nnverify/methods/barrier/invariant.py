"""Covers every way to fail within a probabilistic invariant: a box that the runs seldom leave.

Each side of the box is one more hazard, so the inequalities need only hold inside. That lets the
links be fitted jointly, and lets the last of them stand for all later ones.
"""

import logging
import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from nnverify.certificates.barrier import Chain, Link, Quadratic
from nnverify.checker.barrier.hazards import lagrangian
from nnverify.checker.barrier.induction import UnionBound
from nnverify.checker.barrier.quadratic import expectation, raised
from nnverify.methods.barrier.chain import BASE_FLOOR, LINK_BOXES, planned
from nnverify.methods.barrier.joint import Joint, Samples, sampled
from nnverify.methods.barrier.linearisation import NoFit
from nnverify.methods.barrier.maps import Constraints
from nnverify.methods.barrier.proof import Candidate, Prover
from nnverify.methods.barrier.reference import Reference
from nnverify.methods.barrier.risks import Risks
from nnverify.model.sampling import spread_over
from nnverify.model.working import typical_runs
from smc_engine.arrays import Array

_MOST_AXES = 6  # beyond, samples miss too much of a box
_MOST_HAZARDS = 40
_SAMPLES = 4000
_OVERHANG = 0.08  # of the box's width: samples beyond it land on its faces, edges and corners
_DRAW_TAIL = 1e-4  # of the aim, for a carried normal draw beyond the box
_LENGTHS = (2, 10, 30)  # links with a quadratic of their own, from try to try
_WORTH_LENGTHENING = 1.0  # nats that the last try must have gained
_DEPTH = 3.0  # times the nats that are needed: the steepest chain that is of use
_LEAST_SPARE = 1.0  # nats that a fit must leave to its proof
_AMPLE = 6.0  # nats to spare, with which a chain is long enough
_WIDENING, _MOST_WIDENINGS = 0.15, 2  # of the box's width, on a side whose chain falls short
_SPENT = 0.7  # of the spare nats, on the tolerances of the proofs

_log = logging.getLogger("nnverify")


class InvariantCover:
    """The work on one box of initial states, for a bound of about exp `aim`."""

    bound: UnionBound  # once a forecast has met the aim

    def __init__(self, risks: Risks, aim: float, boxes: int) -> None:
        self.risks, self.aim, self._boxes = risks, aim, boxes * LINK_BOXES
        self._fits: dict[int, tuple[Joint, float]] = {}  # of each hazard, with its value
        self._allowed = aim  # for each hazard

    def forecast(self) -> float:
        """Fit without proving. Return the logarithm of the bound to expect, if it meets the aim."""
        reference, blank = self.risks.reference, self.risks.blank
        if len(reference.box) > _MOST_AXES or not reference.problem.constant_noise:
            return math.inf
        box, visited = _first_box(reference, self.aim)
        for _ in range(1 + _MOST_WIDENINGS):
            self.bound = UnionBound(reference.budget.checker, replace(blank, invariant=box))
            step = replace(reference.step, exact=self.bound.obligations.dynamics)
            self.risks = Risks(replace(reference, step=step), self.bound.barrier)
            if len(windows := self.bound.open()) > _MOST_HAZARDS:
                break
            wider, self._fits, self._allowed = box.copy(), {}, self.aim - math.log(len(windows))
            wide = box + np.outer(np.ptp(box, axis=1), [-_OVERHANG, _OVERHANG])
            points = np.vstack([spread_over(wide, _SAMPLES), visited])
            samples = sampled(self.risks.reference, points)
            # The sides that are not the domain's come last. No other hazard counts at step 0.
            for index, window in sorted(windows.items(), key=lambda each: each[1][0] == 0):
                _, value = self._fits[index] = self._fit(self.risks.hazards[index], window, samples)
                if value > self._allowed - _LEAST_SPARE:
                    if value > 0 or window[0] > 0:
                        return math.inf
                    axis, end = self.bound.obligations.sides[index]
                    wider[axis, end] += _WIDENING * np.ptp(box[axis]) * (2 * end - 1)
            if (wider == box).all():
                return float(np.logaddexp.reduce([value for _, value in self._fits.values()]))
            box = np.clip(wider, *reference.step.box.T[:, :, None])
        return math.inf

    def prove(self, hopeless: float) -> Iterator[float]:
        """As `TubeCover.prove`."""
        for index, window in self.bound.open().items():
            joint, value = self._fits[index]
            if window[0] == 0:
                self.bound.add(self._at_once(index, joint))
            if steps := tuple(k for k in window if k):
                chain = _Links(joint, self._allowed, value, self._boxes).chain(index, steps)
                if (value := self.bound.add(chain).peak(self.bound.barrier.box)[0]) >= hopeless:
                    raise NoFit
            _log.debug("barrier: in the invariant, hazard %d gives %.3g", index, value)
            yield 1 - len(self.bound.open()) / len(self._fits)

    def _fit(
        self, hazard: Constraints, window: Sequence[int], samples: Samples
    ) -> tuple[Joint, float]:
        if not len(samples.places):
            raise NoFit
        reference, tried, last = self.risks.reference, [], math.inf
        depth, window = -_DEPTH * self._allowed, [k for k in window if k]
        multipliers = planned(reference, hazard, window, -depth).multipliers
        for length in sorted({min(length, window[-1]) for length in _LENGTHS}):
            joint = Joint(reference, hazard, multipliers, window, length, depth, samples)
            tried.append((joint, value := joint.solve(self._allowed - _AMPLE)))
            _log.debug("barrier: %s at %d links: %.1f", hazard.exact.name, length, value)
            stalled = value > min(last - _WORTH_LENGTHENING, 0.0) and length > _LENGTHS[0]
            if stalled or value < self._allowed - _AMPLE / 2:
                break
            last = min(last, value)
        return min(tried, key=lambda each: each[1])

    def _at_once(self, index: int, joint: Joint) -> Chain:
        """Return a chain for the runs that start beyond a side."""
        reference, side, frame = joint.reference, joint.hazard, joint.frame
        (row,), (end,) = side.exact.A, side.exact.b
        if not (gap := (row @ reference.box).min() - end) > 0:
            raise NoFit
        variance = row @ reference.step.exact.first_draws.proxy @ row
        rate = np.array([gap / max(variance, gap**2 / -_DEPTH / self._allowed)])
        slope, root = -rate * row @ frame.basis, 0.1 * np.eye(len(row))
        q = Quadratic.within(frame, rate[0] * (end - row @ frame.origin), slope, root)
        candidate = Candidate(
            side, lagrangian(side.exact, rate), reference.centred(q), BASE_FLOOR, capped=True
        )
        proof = _prover(joint, 0.1, self._boxes).prove(candidate).proof
        return Chain(index, (0,), rate, (Link(candidate.q, proof),))


class _Links:
    """Proves a chain that was fitted to exp `value`, giving up most of the nats to `allowed`."""

    def __init__(self, joint: Joint, allowed: float, value: float, boxes: int) -> None:
        self._joint, self._allowed, self._boxes = joint, allowed, boxes
        # A link's proof is the longer, the steeper the link before it. The first one's is short.
        steepness = [np.linalg.norm(joint.matrix(j)) for j in range(joint.length + 1)]
        needs = np.array([steepness[0] / 8, *steepness[:-1], steepness[-1] * joint.repeats])
        self._tolerances = _SPENT * (allowed - value) * needs ** (2 / 3) / (needs ** (2 / 3)).sum()
        self._links: list[Link] = []

    def chain(self, index: int, steps: tuple[int, ...]) -> Chain:
        joint, floor, repeat = self._joint, self._allowed - math.log(8 * sum(steps)), None
        for j, tolerance in enumerate(self._tolerances[:-1]):
            q, proof = _prover(joint, tolerance, self._boxes).refitting(
                partial(self._candidate, j, floor), partial(joint.refit, j), hopeless=2 * tolerance
            )
            self._links.append(Link(q, proof))
        if joint.repeats:
            tolerance, q = self._tolerances[-1] / joint.repeats, raised(q, proof.excess)
            expected = joint.constants()[-1] + tolerance
            prover = replace(_prover(joint, tolerance, self._boxes), enough=expected)
            repeat = prover.prove(self._before(q, floor - joint.repeats * expected)).proof
        return Chain(index, steps, joint.multipliers, tuple(self._links), repeat)

    def _candidate(self, j: int, floor: float) -> Candidate:
        joint, lost = self._joint, sum(link.proof.excess for link in self._links)
        q = raised(joint.quadratic(j), joint.constants()[: j + 1].sum() + lost)
        if j:
            return self._before(joint.reference.centred(q), floor)
        f = lagrangian(joint.hazard.exact, joint.multipliers)
        return Candidate(joint.hazard, f, joint.reference.centred(q), BASE_FLOOR, capped=True)

    def _before(self, q: Quadratic, floor: float) -> Candidate:
        """Return the inequality by which `q` is one step before the last link so far."""
        reference, last = self._joint.reference, self._links[-1]
        f = expectation(raised(last.q, last.proof.excess), reference.noise(0))
        return Candidate(reference.step, f, q, floor, capped=True)


def _prover(joint: Joint, tolerance: float, boxes: int) -> Prover:
    return Prover(
        joint.reference.budget, joint.frame, tolerance / 2, boxes, tolerance, upright=True
    )


def _first_box(reference: Reference, aim: float) -> tuple[Array, Array]:
    """Return a box (d, 2) around simulated runs, and some points that they visit."""
    step, runs = reference.step.exact, typical_runs(reference.problem, reference.steps)
    tail = _DRAW_TAIL * math.exp(aim) / reference.steps
    draws = np.array([law.range(tail)[:2] for law in step.system.laws]).reshape(-1, 2)
    box = np.clip(np.vstack([runs.box, draws[step.carried]]), *step.box.T[:, :, None])
    return box, step.lifted(runs.states[:: 1 + 4 * len(runs.states) // _SAMPLES])
