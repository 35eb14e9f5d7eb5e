"""Covers every way to fail within a pen: a box that the runs seldom leave.

Each side of the pen is one more hazard, so the inequalities need only hold inside. That lets the
links be fitted jointly, and lets the last of them stand for all later ones.
"""

import logging
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from nnverify.methods.barrier.chain import SEED_FLOOR, planned
from nnverify.methods.barrier.course import Course, joined
from nnverify.methods.barrier.hazards import Hazard, pressure
from nnverify.methods.barrier.joint import Joint, Samples, frame_of, sampled
from nnverify.methods.barrier.progress import Part, Progress
from nnverify.methods.barrier.proof import Claim, prove
from nnverify.methods.barrier.quadratic import Degenerate, Quadratic, expectation
from nnverify.methods.barrier.question import Question
from nnverify.methods.barrier.step import affine_range
from nnverify.model.barrier_bounds import Terms
from nnverify.model.sampling import spread_over
from nnverify.model.working import course_of
from smc_engine.arrays import Array

_MOST_AXES = 6  # beyond, samples miss too much of a box
_MOST_HAZARDS = 40
_SAMPLES = 4000
_OVERHANG = 0.08  # of the pen's width: samples beyond it land on its faces, edges and corners
_DRAW_TAIL = 1e-4  # of the aim, for a carried normal draw beyond the pen
_LENGTHS = (2, 10, 30)  # links with a quadratic of their own, from try to try
_WORTH_LENGTHENING = 1.0  # nats that the last try must have gained
_DEPTH = 3.0  # times the nats that are needed: the steepest chain that is of use
_LEAST_SPARE = 1.0  # nats that a fit must leave to its proof
_AMPLE = 6.0  # nats to spare, with which a chain is long enough
_WIDENING, _MOST_WIDENINGS = 0.15, 2  # of the pen's width, on a side whose chain falls short
_SPENT = 0.7  # of the spare nats, on the tolerances of the proofs
_REFITS = 6
_CHAIN_BOXES = 5  # times those that the search allows

_log = logging.getLogger("nnverify")


class _Draft(NamedTuple):
    joint: Joint | None
    value: float


@dataclass
class Pen:
    """The work on one box of initial states, for a bound of about exp `aim`."""

    question: Question  # once there is a forecast, with the pen and its sides
    aim: float
    boxes: int  # for each inequality
    proven: Progress = field(default_factory=Progress)
    _drafts: dict[int, _Draft] = field(default_factory=dict)

    def forecast(self) -> float:
        """Fit without proving. Return the logarithm of the bound to expect, if it meets the aim."""
        asked, course = self.question, self.question.course
        if len(course.box) > _MOST_AXES or not course.problem.constant_noise:
            return math.inf
        box, visited = _first_box(course, self.aim)
        for _ in range(1 + _MOST_WIDENINGS):
            self.question, sides = _penned(asked, box)
            if len(self.question.hazards) > _MOST_HAZARDS or not np.ptp(box, axis=1).all():
                break
            wider, self._drafts = box.copy(), {}
            for index, value in self._fitted(visited):
                if value > self._allowed - _LEAST_SPARE:
                    if value > 0 or not _is_stray(self.question.hazards[index]):
                        return math.inf
                    axis, end = sides[index]
                    wider[axis, end] += _WIDENING * np.ptp(box[axis]) * (2 * end - 1)
            if (wider == box).all():
                return float(np.logaddexp.reduce([each.value for each in self._drafts.values()]))
            box = np.clip(wider, *course.step.box.T[:, :, None])
        return math.inf

    def prove(self, hopeless: float) -> Iterator[float]:
        """Add parts until they cover everything, yielding the share done, or raise Degenerate."""
        for index, window in self.proven.open(self.question).items():
            joint, value = self._drafts[index]
            assert joint is not None
            links = _Links(joint, self._allowed, value, self.boxes * _CHAIN_BOXES)
            terms = joined(list(links.terms(window)))._replace(firsts=np.array(window))
            if (value := terms.peak(self.question.course.states)[0]) >= hopeless:
                raise Degenerate
            self.proven.parts.append(Part([(index, k) for k in window], terms, window))
            _log.debug("barrier: in the pen, hazard %d gives %.3g", index, value)
            yield len(self.proven.parts) / len(self._drafts)

    @property
    def _allowed(self) -> float:
        return self.aim - math.log(len(self.question.hazards))

    def _fitted(self, visited: Array) -> Iterator[tuple[int, float]]:
        """Draft the chains, and yield each hazard's number and value. Our own sides come last."""
        question, course = self.question, self.question.course
        wide = course.step.box + np.outer(np.ptp(course.step.box, axis=1), [-_OVERHANG, _OVERHANG])
        samples = sampled(course, np.vstack([spread_over(wide, _SAMPLES), visited]))
        if not len(samples.places):
            raise Degenerate
        windows = Progress().open(question)
        for index in sorted(windows, key=lambda index: _is_stray(question.hazards[index])):
            self._drafts[index] = self._draft(question.hazards[index], windows[index], samples)
            yield index, self._drafts[index].value

    def _draft(self, hazard: Hazard, window: Sequence[int], samples: Samples) -> _Draft:
        course, best = self.question.course, _Draft(None, math.inf)
        depth, window = -_DEPTH * self._allowed, [k for k in window if k]
        multipliers = planned(course, hazard, window, -depth).multipliers
        for length in sorted({min(length, window[-1]) for length in _LENGTHS}):
            joint = Joint(course, hazard, multipliers, window, length, depth, samples)
            last, value = best.value, joint.solve(self._allowed - _AMPLE)
            _log.debug("barrier: in the pen, %s at %d links: %.1f", hazard.name, length, value)
            best = _Draft(joint, value) if value < last else best
            stalled = value > min(last - _WORTH_LENGTHENING, 0.0) and length > _LENGTHS[0]
            if stalled or value < self._allowed - _AMPLE / 2:
                break
        return best


class _Links:
    """Proves a chain that was fitted to exp `value`, giving up most of the nats to `allowed`."""

    def __init__(self, joint: Joint, allowed: float, value: float, boxes: int) -> None:
        self._joint, self._course, self._allowed, self._boxes = joint, joint.course, allowed, boxes
        # A link's proof is the longer, the steeper the link before it. The seed's is short.
        steepness = [np.linalg.norm(joint.matrix(j)) for j in range(joint.length + 1)]
        needs = np.array([steepness[0] / 8, *steepness[:-1], steepness[-1] * joint.repeats])
        self._tolerances = _SPENT * (allowed - value) * needs ** (2 / 3) / (needs ** (2 / 3)).sum()
        self._lost = 0.0  # what the proofs so far have added to the fit

    def terms(self, window: Sequence[int]) -> Iterator[Terms]:
        """Yield the term of each step in the window, for the runs that stay in the pen."""
        joint, course = self._joint, self._course
        floor, constant = self._allowed - math.log(8 * sum(window)), 0.0
        if 0 in window:
            yield course.term(self._at_once(), 0.0)
        q, excess = self._link(0, None, SEED_FLOOR)
        if not excess < -SEED_FLOOR:
            raise Degenerate
        for j in range(1, window[-1] + 1):
            if j <= joint.length:
                q, excess = self._link(j, expectation(q, course.noise(0)), floor)
                constant += math.exp(min(floor + excess, 0.0))
            else:
                if j == joint.length + 1:
                    floor, excess = self._repeat(q, floor)
                # The same inequality holds for q and its floor, both raised.
                q = q.raised(excess)
                floor += excess + 4 * math.ulp(abs(floor) + abs(q.offsets[0]) + excess)
                constant += math.exp(min(floor, 0.0))
            if constant >= 1:
                raise Degenerate
            if j in window:
                yield course.term(q, constant)

    def _at_once(self) -> Quadratic:
        """Return a quadratic that is at least 0 beyond a side, for the runs that start there."""
        course, side, frame = self._course, self._joint.hazard, self._joint.frame
        (row,), (end,) = side.A, side.b
        gap = (row @ course.box).min() - end
        if not gap > 0:
            raise Degenerate
        rate = gap / max(
            row @ course.step.first_draws.proxy @ row, gap**2 / -_DEPTH / self._allowed
        )
        slope, root = -rate * row @ frame.basis, 0.1 * np.eye(len(row))
        q = course.centred(Quadratic.within(frame, rate * (end - row @ frame.origin), slope, root))
        excess = self._proven(Claim(side, pressure(np.array([rate])), q, SEED_FLOOR, True), 0.1)[0]
        if not excess < -SEED_FLOOR:
            raise Degenerate
        return q.raised(excess)

    def _link(self, j: int, f: Quadratic | None, floor: float) -> tuple[Quadratic, float]:
        """Return link j, raised by the excess that is left, and that excess. Link 0 has no `f`."""
        joint, course, tolerance = self._joint, self._course, self._tolerances[j]
        for attempt in range(_REFITS + 1):
            constant = joint.constants()[: j + 1].sum() + self._lost
            q = course.centred(joint.quadratic(j).raised(constant))
            m, later = (course.step, f) if f else (joint.hazard, pressure(joint.multipliers))
            hopeless = 2 * tolerance if attempt < _REFITS else math.inf
            excess, offenders = self._proven(Claim(m, later, q, floor, True), tolerance, hopeless)
            if offenders is None:
                break
            joint.take(j, offenders)
            joint.improve(j)
        self._lost += excess
        return q.raised(excess), excess

    def _repeat(self, q: Quadratic, floor: float) -> tuple[float, float]:
        """Return a floor and an excess with which the last link steps back to itself."""
        joint, course = self._joint, self._course
        tolerance = self._tolerances[-1] / joint.repeats
        expected = joint.constants()[-1] + tolerance
        floor -= joint.repeats * expected
        claim = Claim(course.step, expectation(q, course.noise(0)), q, floor, True)
        return floor, self._proven(claim, tolerance, enough=expected)[0]

    def _proven(
        self, claim: Claim, tolerance: float, hopeless: float = math.inf, enough: float = 0.0
    ) -> tuple[float, Array | None]:
        """Return the excess, and offenders if it was given up as `hopeless`."""
        proof = prove(
            claim,
            self._joint.frame,
            self._course.meter,
            tolerance=tolerance / 2,
            boxes=self._boxes,
            enough=max(tolerance, enough),
            hopeless=hopeless,
            upright=True,
        )
        # It may not be negative: where q >= 0 nothing was proven, and q must stay so.
        return max(proof.excess, 0.0), proof.offenders[-200:] if proof.seen >= hopeless else None


def _is_stray(hazard: Hazard) -> bool:
    """Whether it is a side of the pen that is not the domain's. No other counts at step 0."""
    return 0 in hazard.steps


def _first_box(course: Course, aim: float) -> tuple[Array, Array]:
    """Return a pen (d, 2) around simulated runs, and some points that they visit."""
    step, runs = course.step, course_of(course.problem, course.steps)
    tail = _DRAW_TAIL * math.exp(aim) / course.steps
    draws = np.array([law.range(tail)[:2] for law in step.loop.laws]).reshape(-1, 2)
    box = np.clip(np.vstack([runs.box, draws[step.carried]]), *step.box.T[:, :, None])
    return box, step.lifted(runs.states[:: 1 + 4 * len(runs.states) // _SAMPLES])


def _penned(question: Question, box: Array) -> tuple[Question, list[tuple[int, int]]]:
    """Ask the same within `box`. Also return the axis and end of each side, the first hazards."""
    course, n = question.course, question.course.problem.dimension
    step, hazards = replace(course.step, box=box), dict(enumerate(question.hazards))
    sides = [
        (axis, end)
        for axis, end in np.ndindex(box.shape)
        if axis < n or box[axis, end] != course.step.box[axis, end]  # no draw leaves its support
    ]
    walls = []
    for axis, end in sides:
        sign, name = 1 - 2 * end, "straying from the simulated runs"
        A, b = sign * np.eye(len(box))[[axis]], sign * box[axis, [end]]
        for index, hazard in list(hazards.items()):
            if hazard.curve is None and np.array_equal(hazard.A, A) and hazard.b[0] <= b[0]:
                name = hazard.name if hazard.b[0] == b[0] else name
                del hazards[index]  # the side covers it
        first = int(box[axis, end] == course.step.box[axis, end])  # no run starts beyond the domain
        walls.append(Hazard(name, A, b, range(first, question.last + 1)))
    ones, frame = np.ones((1, len(box))) * (1 + 1e-9), frame_of(step)
    near = {
        index: hazard if hazard.curve is None else replace(hazard, within=box)
        for index, hazard in hazards.items()
        if not (
            affine_range(-ones, ones, frame, hazard.A)[0] > hazard.b + 1e-9 * abs(hazard.b)
        ).any()
    }
    unsafe = len(walls) + sum(index < question.unsafe for index in near)
    course = replace(course, step=step)
    return replace(question, course=course, hazards=[*walls, *near.values()], unsafe=unsafe), sides
