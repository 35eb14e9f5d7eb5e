"""Follows the initial set forward as sets: proofs in any dimension, and witnesses of failure."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from nnverify import clock
from nnverify.certificates import Certificate
from nnverify.certificates.sets import Manner, SetsCertificate
from nnverify.checker.sets import followed
from nnverify.checker.sets.kernel import UPPER
from nnverify.estimation import glance
from nnverify.methods.job import Job, Proposal, Stop
from nnverify.methods.sets.cover import Cover
from nnverify.methods.sets.ladder import LEAST_THRESHOLD, ladder_of
from nnverify.methods.sets.survey import Survey, survey_of
from nnverify.methods.sets.witness import Witness
from nnverify.methods.sets.worst import worst_run
from nnverify.model.box_bounds import points_of
from nnverify.model.initial import initial_set
from smc_engine.arrays import Array

_MOST_WORK = 1e12  # a minute or two on two cores. A time limit lifts it
_FEW_AXES_WORK = 3e10  # up to three axes, where a grid is the better way out
# Of the threshold, for all the times that the noise may leave its ball. A small ball suits a loop
# that bends, and a large one leaves more of the threshold to the hazards.
_TAILS = (0.6, 0.1)
_FINE_TAILS = (1e-2, 1e-4, 1e-8)  # tried once the verdict is known
_PROBES = 8  # starts on which a manner must do well
_WITNESSES = 8  # starts from which failure is looked for
_WORTH_A_SEARCH = 0.1  # of the threshold: a chance, or a lower bound, before the search

_DONE = Stop("the initial set was followed forward")
_SPREAD = Stop("the sets that were followed spread too far")
_UNBOUNDED = Stop("followed sets need a bounded initial set", "give one")
_WORK = Stop("following the sets took their limit of work", "give a time limit", "work")


def run(job: Job) -> Iterator[Proposal]:
    """Yield certificates for ever more of the initial set, or for a start from which it fails."""
    initial = initial_set(job.problem)
    if initial is None or not initial.is_bounded:
        yield Proposal(stop=_UNBOUNDED, outlook=math.inf)
        return
    yield from _Search(job, survey_of(job.problem, job.settings.horizon)).proposals()


class _Search:
    def __init__(self, job: Job, survey: Survey) -> None:
        self.job, self.survey, self.aim = job, survey, job.problem.threshold
        self.initial = initial_set(job.problem)
        self.witness = Witness(job)
        self.loose: list[Certificate] = []  # upper bounds that miss the threshold
        self.covers: list[Cover] = []
        self.earlier = job.resume or Proposal()

    def ladder(self, shares: Sequence[float] = _TAILS) -> list[Manner]:
        """Return ever dearer manners, whose balls leave out those `shares` of the threshold."""
        a_step = max(self.aim, LEAST_THRESHOLD) / (self.survey.plain.steps + 1)
        return ladder_of(self.job.problem, self.survey, [share * a_step for share in shares])

    def proposals(self) -> Iterator[Proposal]:
        job, survey = self.job, self.survey
        assert self.initial is not None
        job.progress("Following sets", 0, 0)
        failing = survey.starts[np.argsort(survey.failed, kind="stable")]
        if np.isfinite(survey.failed).any() and self.witness.refutes(failing[:_WITNESSES]):
            yield self._proposal(_DONE)
            return
        ladder = self.ladder()
        probes = points_of(failing[: 1 + _PROBES if ladder[0].radius else 1])
        for rung, manner in enumerate(ladder):  # noqa: B007
            uppers = followed(job.checker, manner, probes[:1], self.aim)[:, UPPER]
            if uppers[0] <= self.aim:
                uppers = followed(job.checker, manner, probes, self.aim)[:, UPPER]
            if (uppers <= self.aim).all():
                break
        else:
            yield from self._give_up(ladder, probes[uppers.argmax(), :, 0])
            return
        self.covers = [
            Cover(job.checker, part, ladder, rung, self.aim) for part in self.initial.parts
        ]
        if self.earlier.state.get("rungs") == len(ladder):
            for cover, certificate in zip(self.covers, self.earlier.certificates, strict=False):
                if isinstance(certificate, SetsCertificate):
                    cover.resume(certificate)
        started, proven = clock.now(), self._proven()
        for cover in self.covers:
            for _ in cover.rounds():
                job.progress("Following sets", self._proven(), 1)
                if cover.stuck is not None:
                    yield from self._give_up(ladder, cover.stuck)
                    return
                pace = (self._proven() - proven) / (clock.now() - started + 1e-9)
                outlook = (1 - self._proven()) / pace if pace > 0 else None
                most = _MOST_WORK if job.problem.dimension > 3 else _FEW_AXES_WORK
                if cover.open and sum(each.work for each in self.covers) > most and not job.patient:
                    yield self._proposal(_WORK, outlook)
                    return
                yield self._proposal(None, outlook)
        yield from self._tighten()

    def _proven(self) -> float:
        return sum(cover.proven for cover in self.covers) / len(self.covers)

    def _proposal(self, stop: Stop | None, outlook: float | None = math.inf) -> Proposal:
        trees = [cover.certificate() for cover in self.covers]
        state = {"rungs": len(self.covers[0].ladder)} if self.covers else {}
        parts = sum(int((tree.choices >= 0).sum()) for tree in trees)
        return Proposal(
            [*trees, *self.loose, *self.witness.certificates], state, parts, stop, outlook
        )

    def _refute(self, state: Array) -> bool:
        """Try to show failure from `state`, and from the worst start if a glance gives hope."""
        problem, horizon, refutes = (
            self.job.problem,
            self.job.settings.horizon,
            self.witness.refutes,
        )
        if refutes(state[None]) or not self.job.seeks_verdict():
            return self.witness.lower > self.aim
        start, chance = glance(problem, horizon, np.vstack([state, self.survey.starts]))
        if chance <= _WORTH_A_SEARCH * self.aim:
            return False
        if refutes(start[None], with_tiles=chance > self.aim):
            return True
        if chance < 0.5 and self.witness.lower <= _WORTH_A_SEARCH * self.aim:
            return False  # the run without noise passes, and a better start would not be enough
        worst = worst_run(problem, horizon)
        return worst is not None and refutes(worst.start[None], worst.probability > self.aim)

    def _give_up(self, ladder: list[Manner], state: Array) -> Iterator[Proposal]:
        """No upper bound meets the threshold at `state`. Say what can be said all the same."""
        assert self.initial is not None
        if not self._refute(state):
            yield self._proposal(None)
            self.covers = []
            for part in self.initial.parts:
                box = np.array(part.bounds)
                uppers = [followed(self.job.checker, m, box[None])[0, UPPER] for m in ladder[:2]]
                if min(uppers) < 1:
                    self.loose.append(SetsCertificate.whole(box, ladder[int(np.argmin(uppers))]))
        says_nothing = not (self.loose or self.witness.certificates)
        yield self._proposal(_SPREAD if self.job.seeks_verdict() and says_nothing else _DONE)

    def _tighten(self) -> Iterator[Proposal]:
        """Follow the same parts again in wider balls, for as long as that lowers the bound."""
        best, checker = self._proposal(_DONE), self.job.checker
        work = sum(cover.work for cover in self.covers)
        is_worth_it = any(m.radius for m in self.covers[0].ladder) and work < _MOST_WORK / 16
        for share in _FINE_TAILS if is_worth_it else ():
            manners = tuple(self.ladder([share] * len(_TAILS)))
            trees = [replace(cover.certificate(), manners=manners) for cover in self.covers]
            old, new = (checker.result(c).initial_bounds() for c in (best.certificates, trees))
            if old is None or new is None or not new.upper < old.upper:
                break
            best = best._replace(certificates=[*trees, *self.witness.certificates], state={})
            yield best._replace(stop=None)
        yield best
