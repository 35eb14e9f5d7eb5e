"""The method's main loop: always works on the piece of the initial set with the worst bound."""

import logging
import math
from collections.abc import Generator, Iterator
from contextlib import suppress
from dataclasses import asdict, dataclass, field, replace
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from nnverify.formats.saved import Result
from nnverify.methods.barrier.course import Course
from nnverify.methods.barrier.cover import Cover
from nnverify.methods.barrier.meter import Meter, OutOfWork
from nnverify.methods.barrier.pen import Pen
from nnverify.methods.barrier.progress import Progress
from nnverify.methods.barrier.quadratic import Degenerate
from nnverify.methods.barrier.question import Question, question_for
from nnverify.methods.barrier.scouting import scout
from nnverify.methods.barrier.step import Step
from nnverify.methods.job import Job
from nnverify.model.barrier_bounds import BarrierBounds, Certificate
from smc_engine.arrays import Array
from smc_engine.outcome import OutOfTime

# Limits on work, which a time limit replaces. A core does about 1.5e9 a second. Up to three axes a
# grid is the better way out, so the limits are low there.
_MOST_WORK = (1.5e10, 2e10, 5e10, 1e12)  # by dimension; the last holds beyond
_GUESSING = 1e9  # times (dimension² + 4) up to 7 axes, for fits in a row that lead to no proof
_FIRST_LOOK = 1e10  # for the fits of a tube's chains, before a pen has its turn
_MOST_POLISHING = 6e10  # once the verdict cannot change

_LONGEST = 5000  # steps
_LONGEST_ARRIVAL = 1000
_SHORT = 60  # steps: beyond, a pen goes first, since its proofs do not grow with the horizon
_MOST_PIECES = 256
_BOXES = (20_000, 200_000)  # for each inequality, at a first attempt and at a second
_FINEST = 1e-12  # the bound that is low enough, unless the tolerance says otherwise
_TINY = 1e-100  # stands in for a threshold of 0
_WORTH_A_TRY = 1.3  # nats above the guess of the best: a bound within them is left as it is
_FAIR = 2.5  # nats above the guess of the best: a bound within them is not worth a split
_COMMON = 0.3  # failure so frequent is beyond bounds of this kind

_VERDICT, _TIGHTEN, _DONE = range(3)  # a piece aims at the threshold, then at the best to be had
_GRID = 'try the grid, with method="coupled"'

_log = logging.getLogger("nnverify")


class GiveUp(Exception):
    """Holds why the method stops, and the advice."""


@dataclass
class Piece:
    """A box of initial states, in the form in which it is saved."""

    box: list[list[float]]
    shape: int  # which of the initial shapes it belongs to
    upper: float = 1.0
    stage: int = _VERDICT
    effort: int = 0  # an index into _BOXES
    penned: bool = False  # whether a pen has fallen short, on it or on a forebear
    retried: bool = False  # whether a forebear was split after a proof that fell short
    history: list[float] = field(default_factory=list)  # the logarithms of its forebears' bounds


def run(job: Job) -> Iterator[Result]:
    """Yield ever better upper bounds on the initial set."""
    search = Search(job)
    steps, finished = search.steps(), True
    try:
        while True:
            with np.errstate(all="ignore"), threadpool_limits(1):
                next(steps)
            yield search.result()
    except GiveUp as end:
        stopped, advice = end.args
    except OutOfWork:
        stopped = "the barrier method's limit on work was reached"
        advice = "set a time limit, which replaces that limit"
    except OutOfTime:
        stopped, advice, finished = "the time limit was reached", "raise the time limit", False
    yield search.result(finished=finished, stopped=stopped, advice=advice)


def _guessing(axes: int) -> float:
    return _GUESSING * (min(axes, 7) ** 2 + 4)


class Search:
    def __init__(self, job: Job) -> None:
        self.job, self.problem = job, job.problem
        state = job.resume.state.get("barrier", {}) if job.resume else {}
        earlier = (
            [b for b in job.resume.bounds if isinstance(b, BarrierBounds)] if job.resume else []
        )
        self.certificates: list[Certificate] = [c for b in earlier for c in b.certificates]
        self.pieces = [Piece(**piece) for piece in state.get("pieces", ())] or [
            Piece(part.bounds.tolist(), index)
            for index, shape in enumerate(self.problem.initial_sets)
            for part in shape.parts
        ]
        self.meter = Meter(job, math.inf, state.get("spent", 0.0))
        n = self.problem.dimension
        self._guessing = _guessing(n)
        self._limits = state.get("limits", {"guessing": self._guessing, "all": _MOST_WORK[:n][-1]})
        self._under_way: dict[str, Any] = state.get("under way", {})

    def result(self, **ending: Any) -> Result:
        state = {
            "pieces": [asdict(piece) for piece in self.pieces],
            "spent": self.meter.spent,
            "limits": dict(self._limits),
            "under way": self._under_way,
        }
        bounds = [BarrierBounds(tuple(self.certificates))] if self.certificates else []
        return self.job.result(bounds, cells=self.meter.boxes, state={"barrier": state}, **ending)

    def steps(self) -> Iterator[None]:
        """Yield after each piece of progress, and end by raising."""
        self._check()
        step, settings, threshold = Step.of(self.problem), self.job.settings, self.problem.threshold
        while True:
            piece = max(self.pieces, key=lambda piece: piece.upper)
            if piece.upper <= threshold:
                if settings.until == "verdict":
                    raise GiveUp("the verdict was decided", "")
                if piece.upper <= self._finest:
                    raise GiveUp("the tolerance was reached", "")
                piece.stage = max(piece.stage, _TIGHTEN)
                self._polish()
            if piece.stage == _DONE:
                if piece.upper >= 1:
                    raise GiveUp("no barrier was found for this loop", _GRID)
                raise GiveUp(
                    "the barrier is as tight as it gets", "" if piece.upper <= threshold else _GRID
                )
            try:
                yield from self._attempt(piece, step)
            except (Degenerate, np.linalg.LinAlgError):
                piece.stage = _DONE
            self._under_way = {}
            yield

    @property
    def _finest(self) -> float:
        tolerance = self.job.settings.tolerance
        return max(min(_FINEST if tolerance is None else tolerance, self.problem.threshold), _TINY)

    def _check(self) -> None:
        horizon = self.job.settings.horizon
        if not self.pieces:
            raise GiveUp("the barrier method needs an initial set", f"give one, or {_GRID}")
        if not all(np.isfinite(piece.box).all() for piece in self.pieces):
            raise GiveUp("the barrier method needs a bounded initial set", f"bound it, or {_GRID}")
        if horizon > _LONGEST and not self.problem.goals:
            raise GiveUp(
                f"without a goal the barrier method serves up to {_LONGEST:,} steps",
                f"shorten the horizon, or {_GRID}",
            )

    def _polish(self) -> None:
        self._limits["all"] = min(self._limits["all"], self.meter.spent + _MOST_POLISHING)

    def _allow(self, *limits: str) -> None:
        timed = self.job.settings.time_limit is not None
        self.meter.budget = math.inf if timed else min(self._limits[name] for name in limits)

    def _attempt(self, piece: Piece, step: Step) -> Iterator[None]:
        """Prove a bound on `piece`, or split it, or move it to its next stage."""
        self._allow("all", "guessing")
        self.job.progress("Fitting a barrier", 0, 0)
        question = question_for(*self._course(piece, step))
        risk, have = question.total_risk, math.log(piece.upper)
        goal = math.log(max(self.problem.threshold, _TINY))
        if piece.stage == _VERDICT and risk > goal + 1:
            if self.job.settings.until == "verdict":
                raise GiveUp("failure seems too likely for a barrier to meet the threshold", _GRID)
            piece.stage = _TIGHTEN
        if piece.stage == _TIGHTEN and have < min(risk + _WORTH_A_TRY, 0.0):
            piece.stage = _DONE
            return
        aim = goal if piece.stage == _VERDICT else max(risk - 1, math.log(self._finest))
        cover = Cover(question, min(aim - 0.05, -1.0), _BOXES[piece.effort])
        poor = max(risk + _FAIR, aim if piece.stage == _VERDICT else -1.0)
        if not piece.penned and len(step.bends) and cover.needs_chains:
            expected = math.inf
            with self.meter.at_most(_FIRST_LOOK * (question.last <= _SHORT)):
                expected = cover.forecast(have)
            if expected > poor and (yield from self._try_pen(piece, cover)):
                return
        expected = cover.forecast(have)  # it keeps the chains that it has drafted
        _log.debug("barrier: risk %.1f, aim %.1f, expected %.1f", risk, aim, expected)
        divisible = piece.stage == _VERDICT or have == 0
        if divisible and expected > poor and self._split(piece, question, expected):
            return
        self.meter.starved = self.meter.misled = False
        if expected < have - 0.3:
            self._allow("all")
            yield from self._prove(piece, cover)
        reached = math.log(piece.upper)
        if reached < have:
            self._limits["guessing"] = self.meter.spent + self._guessing
        harder = self.meter.starved and not self.meter.misled and piece.effort + 1 < len(_BOXES)
        worth_halving = divisible and reached > poor and not piece.retried
        if reached <= aim:
            piece.stage += 1
        elif harder and reached > expected + 1:
            piece.effort += 1
        elif not (worth_halving and self._split(piece, question, reached, retried=True)):
            piece.stage = _DONE  # chains that fell short of their aim were as good as they get

    def _try_pen(self, piece: Piece, cover: Cover) -> Generator[None, None, bool]:
        """Try a pen in place of the `cover`'s chains. Return whether it met their aim."""
        pen, before, expected = Pen(cover.question, cover.aim, cover.boxes), self.meter.spent, 0.0
        self._allow("all")
        with suppress(Degenerate, np.linalg.LinAlgError, OutOfWork):
            with self.meter.at_most(2 * _guessing(len(cover.course.box))):
                expected = pen.forecast()
            if expected < pen.aim:
                yield from self._prove(piece, pen)
        # A pen must not cost the tube and its chains their chance.
        self._limits = {
            name: most + self.meter.spent - before for name, most in self._limits.items()
        }
        self._allow("all", "guessing")
        if piece.upper <= math.exp(pen.aim):
            piece.stage += 1
        else:
            piece.penned = True
        return not piece.penned

    def _course(self, piece: Piece, step: Step) -> tuple[Course, bool]:
        horizon, box = self.job.settings.horizon, np.array(piece.box)
        arriving = self.problem.property.terminal == 1 or horizon > _LONGEST
        steps = int(min(horizon, _LONGEST_ARRIVAL if arriving else _LONGEST))
        sighting = scout(self.problem, box, steps, self.meter)
        failing = sighting.failed + arriving * sighting.going
        hopeless = _COMMON
        if self.job.settings.until == "verdict":
            hopeless = min(hopeless, 2 * self.problem.threshold + 0.02)
        if failing > hopeless:
            fate = "fail" if sighting.failed > failing / 2 else f"reach no goal in {steps:,} steps"
            raise GiveUp(f"simulated runs {fate} too often for a barrier", _GRID)
        if arriving:
            opens = max(goal.steps[0] if goal.steps else 0 for goal in self.problem.goals)
            steps = min(steps, max(2 * sighting.steps, opens) + 20)
        return Course(self.problem, step, box, steps, self.meter), arriving

    def _prove(self, piece: Piece, cover: Cover | Pen) -> Iterator[None]:
        # Another machine may choose another pen or part of the goal, which saved terms do not fit.
        faces = cover.question.hazards[cover.question.unsafe :]
        task = {**asdict(piece), "faces": [[face.A.tolist(), face.b.tolist()] for face in faces]}
        if isinstance(cover, Pen):
            task["pen"] = cover.question.course.step.box.tolist()
        if self._under_way.get("task") == task:
            cover.proven = Progress.restored(self._under_way)
        try:
            for done in cover.prove(piece.upper):
                self.job.progress("Proving the barrier", done, 1)
                self._under_way = {"task": task, **cover.proven.stored()}
                yield
            certificate = cover.proven.certificate(cover.question)
        except Degenerate:
            return
        upper = certificate.terms.peak(certificate.box)[0]
        if upper < piece.upper:
            self.certificates.append(certificate)
            piece.upper = upper

    def _split(self, piece: Piece, question: Question, value: float, retried: bool = False) -> bool:
        """Halve the piece, whose bound is exp `value`, if that may lead to the verdict."""
        box, shape = np.array(piece.box), self.problem.initial_sets[piece.shape]
        widths, effects = np.ptp(box, axis=1), question.course.effects[: len(box)]
        history, span = [*piece.history, min(value, 0.0)], 2 * int((effects > 1).sum())
        stalled = len(history) > span and history[-1] > history[-1 - span] - 1
        lost = any(p.stage == _DONE and p.upper > self.problem.threshold for p in self.pieces)
        if stalled or lost or len(self.pieces) >= _MOST_PIECES:
            return False
        shares = np.where(effects > 1, widths / np.ptp(shape.bounds, axis=1), 0.0)
        axis = int(np.argmax(np.where(shares > 0.9 * shares.max(), effects, 0.0)))
        halves: Array = np.stack([box, box])
        halves[0, axis, 1] = halves[1, axis, 0] = box[axis].mean()
        place = self.pieces.index(piece)
        self.pieces[place : place + 1] = [
            replace(
                piece,
                box=half.tolist(),
                effort=0,
                retried=retried or piece.retried,
                history=history,
            )
            for half in halves
        ]
        return True
