"""The method's main loop: always works on the piece of the initial set with the worst bound."""

import logging
import math
from base64 import b64decode, b64encode
from collections.abc import Generator, Iterator
from contextlib import suppress
from dataclasses import asdict, dataclass, field, replace
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from nnverify import clock
from nnverify.certificates.barrier import MOST_STEPS, Barrier, Barriers
from nnverify.checker import Rejected
from nnverify.checker.barrier import recall
from nnverify.checker.barrier.dynamics import Dynamics
from nnverify.checker.barrier.induction import UnionBound
from nnverify.methods.barrier.budget import OutOfWork, WorkBudget
from nnverify.methods.barrier.cover import TubeCover
from nnverify.methods.barrier.invariant import InvariantCover
from nnverify.methods.barrier.maps import LoopMap
from nnverify.methods.barrier.reference import Reference
from nnverify.methods.barrier.risks import Risks, arrival
from nnverify.methods.job import Job, Proposal, Stop
from nnverify.model.sampling import spread_over
from nnverify.model.simulation import steps_of_runs
from smc_engine.arrays import Array

# Limits on work, which a patient job lifts. Up to three axes a grid is the better way out, so the
# limits are low there.
_A_SECOND = 1.5e9  # about what a core does
_MOST_WORK = (1.5e10, 2e10, 5e10, 1e12)  # by dimension; the last holds beyond
_FITTING = 1e9  # times (dimension² + 4) up to 7 axes, for fits in a row that lead to no proof
_FIRST_LOOK = 1e10  # for the fits of a tube's chains, before an invariant has its turn
_MOST_POLISHING = 6e10  # once the verdict cannot change

_LONGEST_ARRIVAL = 1000  # steps
_SHORT = 60  # steps: beyond, an invariant goes first, since its proofs do not grow with the horizon
_MOST_PIECES = 256
_RUNS = 128  # simulated, to see how far to look and whether there is anything to prove
_BOXES = (20_000, 200_000)  # for each inequality, at a first attempt and at a second
_FINEST = 1e-12  # the bound that is low enough, unless the tolerance says otherwise
_TINY = 1e-100  # stands in for a threshold of 0
_WORTH_A_TRY = 1.3  # nats above the guess of the best: a bound within them is left as it is
_FAIR = 2.5  # nats above the guess of the best: a bound within them is not worth a split
_COMMON = 0.3  # failure so frequent is beyond bounds of this kind

_VERDICT, _TIGHTEN, _DONE = range(3)  # a piece aims at the threshold, then at the best to be had
_GRID = 'try the grid, with method="coupled"'
_TOO_LIKELY = "failure seems too likely for a barrier to meet the threshold"
_WORK = Stop(
    "the barrier method's limit on work was reached", "set a time limit, which lifts it", "work"
)
_FAILURES = (Rejected, np.linalg.LinAlgError)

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
    invariant: str = ""  # "failed" or "cut short", once one was tried on it or on a forebear
    retried: bool = False  # whether a forebear was split after a proof that fell short
    history: list[float] = field(default_factory=list)  # the logarithms of its forebears' bounds


def run(job: Job) -> Iterator[Proposal]:
    """Yield ever better barriers for the initial set."""
    search = Search(job)
    steps = search.steps()
    try:
        while True:
            with np.errstate(all="ignore"), threadpool_limits(1):
                next(steps)
            yield search.proposal()
    except (GiveUp, OutOfWork) as end:
        is_cut_short = isinstance(end, OutOfWork) or any(map(search.was_cut_short, search.pieces))
        yield search.proposal(_WORK if is_cut_short else Stop(*end.args))


def _fitting(axes: int) -> float:
    return _FITTING * (min(axes, 7) ** 2 + 4)


class Search:
    def __init__(self, job: Job) -> None:
        """Of a run that saved no certificates the bounds are kept, and the search starts again."""
        self.job, self.problem, earlier = job, job.problem, job.resume or Proposal()
        self._older = [each for each in earlier.certificates if not isinstance(each, Barriers)]
        own = (each for each in earlier.certificates if isinstance(each, Barriers))
        self._found, state = next(own, Barriers(())), earlier.state
        if self._found.barriers:
            recall(job.checker, self._found)
        self.pieces = [Piece(**piece) for piece in state.get("pieces", ())] or [
            Piece(part.bounds.tolist(), index)
            for index, shape in enumerate(self.problem.initial_sets)
            for part in shape.parts
        ]
        for piece in filter(self.was_cut_short, self.pieces) if job.patient else ():
            piece.invariant, piece.stage = "", _VERDICT
        self.budget = WorkBudget(job.checker, math.inf, state.get("spent", 0.0))
        n = self.problem.dimension
        limits = {"fitting": _fitting(n), "all": _MOST_WORK[:n][-1]}
        self._limits: dict[str, float] = limits | state.get("limits", {})
        self._under_way: dict[str, Any] = state.get("under way", {})
        self._seconds_to_go: float | None = None

    def was_cut_short(self, piece: Piece) -> bool:
        return piece.invariant == "cut short" and piece.upper > self.problem.threshold

    def proposal(self, stop: Stop | None = None) -> Proposal:
        state = {
            "pieces": [asdict(piece) for piece in self.pieces],
            "spent": self.budget.spent,
            "limits": dict(self._limits),
            "under way": self._under_way,
        }
        above = [piece for piece in self.pieces if piece.upper > self.problem.threshold]
        is_lost = any(piece.stage == _TIGHTEN and not self.was_cut_short(piece) for piece in above)
        outlook, why_never = (math.inf, _TOO_LIKELY) if is_lost else (self._seconds_to_go, "")
        certificates = [*self._older, *([self._found] if self._found.barriers else [])]
        return Proposal(certificates, state, self.budget.boxes, stop, outlook, why_never)

    def steps(self) -> Iterator[None]:
        """Yield after each piece of progress, and end by raising."""
        self._check()
        step, threshold = LoopMap.of(Dynamics.of(self.problem)), self.problem.threshold
        while True:
            piece = max(self.pieces, key=lambda piece: piece.upper)
            if piece.upper <= threshold:
                if piece.upper <= self._finest:
                    raise GiveUp("the tolerance was reached")
                piece.stage = max(piece.stage, _TIGHTEN)
                self._limits["all"] = min(self._limits["all"], self.budget.spent + _MOST_POLISHING)
            if piece.stage == _DONE:
                if piece.upper >= 1:
                    raise GiveUp("no barrier was found for this loop", _GRID)
                advice = _GRID if piece.upper > threshold else ""
                raise GiveUp("the barrier is as tight as it gets", advice)
            try:
                yield from self._attempt(piece, step)
            except _FAILURES:
                piece.stage = _DONE
            self._under_way, self._seconds_to_go = {}, None
            yield

    @property
    def _finest(self) -> float:
        tolerance = self.job.settings.tolerance
        return max(min(_FINEST if tolerance is None else tolerance, self.problem.threshold), _TINY)

    def _check(self) -> None:
        if not self.pieces:
            raise GiveUp("the barrier method needs an initial set", f"give one, or {_GRID}")
        if not all(np.isfinite(piece.box).all() for piece in self.pieces):
            raise GiveUp("the barrier method needs a bounded initial set", f"bound it, or {_GRID}")
        if self.job.settings.horizon > MOST_STEPS and not self.problem.goals:
            raise GiveUp(
                f"without a goal the barrier method serves up to {MOST_STEPS:,} steps",
                f"shorten the horizon, or {_GRID}",
            )

    def _allow(self, *limits: str) -> None:
        self.budget.limit = math.inf if self.job.patient else min(self._limits[k] for k in limits)

    def _attempt(self, piece: Piece, step: LoopMap) -> Iterator[None]:
        """Prove a bound on `piece`, or split it, or move it to its next stage."""
        self._allow("all", "fitting")
        self.job.progress("Fitting a barrier", 0, 0)
        risks, failing = self._survey(piece, step)
        risk, have, threshold = risks.total(), math.log(piece.upper), self.problem.threshold
        goal = math.log(max(threshold, _TINY))
        if piece.stage == _VERDICT and (risk > goal + 1 or failing > 2 * threshold + 0.02):
            piece.stage = _TIGHTEN
            yield  # the verdict is out of reach, and perhaps no more is wanted
        if piece.stage == _TIGHTEN and have < min(risk + _WORTH_A_TRY, 0.0):
            piece.stage = _DONE
            return
        aim = goal if piece.stage == _VERDICT else max(risk - 1, math.log(self._finest))
        cover = TubeCover(risks, min(aim - 0.05, -1.0), _BOXES[piece.effort])
        poor = max(risk + _FAIR, aim if piece.stage == _VERDICT else -1.0)
        if not piece.invariant and len(step.bends) and cover.needs_chains:
            expected = math.inf
            with self.budget.at_most(_FIRST_LOOK * (risks.blank.last <= _SHORT)):
                expected = cover.forecast(have)
            if expected > poor and (yield from self._try_invariant(piece, cover)):
                return
        expected = cover.forecast(have)  # it keeps the chains that it has drafted
        _log.debug("barrier: risk %.1f, aim %.1f, expected %.1f", risk, aim, expected)
        divisible = piece.stage == _VERDICT or have == 0
        if divisible and expected > poor and self._split(piece, risks.reference.effects, expected):
            return
        self.budget.lacked_boxes = self.budget.fit_was_far_off = False
        if expected < have - 0.3:
            self._allow("all")
            yield from self._prove(piece, cover)
        reached = math.log(piece.upper)
        if reached < have:
            self._limits["fitting"] = self.budget.spent + _fitting(self.problem.dimension)
        harder = self.budget.lacked_boxes and not self.budget.fit_was_far_off
        worth_halving = divisible and reached > poor and not piece.retried
        if reached <= aim:
            piece.stage += 1
        elif harder and piece.effort + 1 < len(_BOXES) and reached > expected + 1:
            piece.effort += 1
        elif not (worth_halving and self._split(piece, risks.reference.effects, reached, True)):
            piece.stage = _DONE  # chains that fell short of their aim were as good as they get

    def _try_invariant(self, piece: Piece, tube: TubeCover) -> Generator[None, None, bool]:
        """Try an invariant in place of the `tube`. Return whether it met the aim."""
        cover, before = InvariantCover(tube.risks, tube.aim, tube.boxes), self.budget.spent
        self._allow("all")
        with suppress(*_FAILURES, OutOfWork):
            expected = math.inf
            with self.budget.at_most(2 * _fitting(len(tube.reference.box))):
                expected = cover.forecast()
            if expected < cover.aim:
                yield from self._prove(piece, cover)
        if is_met := piece.upper <= math.exp(cover.aim):
            piece.stage += 1
        else:
            piece.invariant = "cut short" if self.budget.spent > self.budget.limit else "failed"
        # An invariant must not cost the tube and its chains their chance.
        self._limits = {k: most + self.budget.spent - before for k, most in self._limits.items()}
        self._allow("all", "fitting")
        return is_met

    def _survey(self, piece: Piece, step: LoopMap) -> tuple[Risks, float]:
        """Simulate runs from `piece`. Return what is to be covered, and the share that fails."""
        problem, horizon, box = self.problem, self.job.settings.horizon, np.array(piece.box)
        arriving = problem.property.terminal > 0 or horizon > MOST_STEPS
        steps = int(min(horizon, _LONGEST_ARRIVAL if arriving else MOST_STEPS))
        states = spread_over(box, _RUNS)
        inside = np.any([shape.contains(states) for shape in problem.initial_sets], axis=0)
        states, random = states[inside] if inside.any() else states, np.random.default_rng(0)
        for longest, now in enumerate(steps_of_runs(problem, states, steps, random)):
            if longest == steps or not now.running.any():
                break
            self.budget.charge(calls=0.3)
        crashed = float((now.failed & ~now.running).mean())
        if (failing := crashed + arriving * now.running.mean()) > _COMMON:
            fate = "fail" if crashed > failing / 2 else f"reach no goal in {steps:,} steps"
            raise GiveUp(f"simulated runs {fate} too often for a barrier", _GRID)
        if arriving:
            opens = max(goal.steps[0] if goal.steps else 0 for goal in problem.goals)
            steps = min(steps, max(2 * longest, opens) + 20)
        reference = Reference(problem, step, box, steps, self.budget)
        return Risks(reference, arrival(reference) if arriving else Barrier(box, steps)), failing

    def _prove(self, piece: Piece, cover: TubeCover | InvariantCover) -> Iterator[None]:
        """Yield about once a second, with what is proven so far in the state."""
        checker, blank = self.job.checker, cover.risks.blank
        # Another machine may choose another invariant or goal, which saved parts do not fit.
        task = asdict(piece) | {"blank": _as_text(blank)}
        if self._under_way.get("task") == task:
            with suppress(*_FAILURES):
                cover.bound = UnionBound(checker, _from_text(self._under_way["barrier"]))
        started, yielded, first = clock.now(), self.budget.spent, None
        with suppress(Rejected):
            for done in cover.prove(piece.upper):
                self.job.progress("Proving the barrier", done, 1)
                first = done if first is None else first
                if self.budget.spent >= yielded + _A_SECOND:
                    self._under_way = {"task": task, "barrier": _as_text(cover.bound.barrier)}
                    waiting = sum(each.upper > self.problem.threshold for each in self.pieces)
                    pace = (clock.now() - started) / (done - first) if done > first else None
                    self._seconds_to_go = pace and pace * (max(waiting, 1) - done)
                    paused, yielded = clock.now(), self.budget.spent
                    yield
                    started += clock.now() - paused
            barrier = cover.bound.conclude()
            if (upper := checker.lemmas[barrier].terms.peak(barrier.box)[0]) < piece.upper:
                self._found, piece.upper = Barriers((*self._found.barriers, barrier)), upper

    def _split(self, piece: Piece, effects: Array, value: float, retried: bool = False) -> bool:
        """Halve the piece, whose bound is exp `value`, if that may lead to the verdict."""
        box, shape = np.array(piece.box), self.problem.initial_sets[piece.shape]
        widths, effects = np.ptp(box, axis=1), effects[: len(box)]
        history, span = [*piece.history, min(value, 0.0)], 2 * int((effects > 1).sum())
        stalled = len(history) > span and history[-1] > history[-1 - span] - 1
        lost = any(p.stage == _DONE and p.upper > self.problem.threshold for p in self.pieces)
        if stalled or lost or len(self.pieces) >= _MOST_PIECES:
            return False
        shares = np.where(effects > 1, widths / np.ptp(shape.bounds, axis=1), 0.0)
        axis = int(np.argmax(np.where(shares > 0.9 * shares.max(), effects, 0.0)))
        halves = np.stack([box, box])
        halves[0, axis, 1] = halves[1, axis, 0] = box[axis].mean()
        heir = replace(piece, effort=0, retried=retried or piece.retried, history=history)
        place = self.pieces.index(piece)
        self.pieces[place : place + 1] = [replace(heir, box=half.tolist()) for half in halves]
        return True


def _as_text(barrier: Barrier) -> dict[str, list[str]]:
    """Return an unfinished barrier as JSON. It is no certificate yet, and is checked on return."""
    arrays = Barriers((barrier,)).to_arrays()
    return {name: [a.dtype.str, b64encode(a.tobytes()).decode()] for name, a in arrays.items()}


def _from_text(stored: dict[str, list[str]]) -> Barrier:
    arrays = {name: np.frombuffer(b64decode(text), kind) for name, (kind, text) in stored.items()}
    return Barriers.from_arrays(arrays).barriers[0]
