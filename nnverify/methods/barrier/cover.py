"""Covers every way to fail from one box: a tube for what is far, and chains for what is near."""

import logging
import math
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from scipy.special import logsumexp

from nnverify.methods.barrier.chain import Links, planned
from nnverify.methods.barrier.course import Course, joined
from nnverify.methods.barrier.progress import Part, Progress
from nnverify.methods.barrier.quadratic import Degenerate, Quadratic
from nnverify.methods.barrier.question import Question
from nnverify.methods.barrier.sections import clears
from nnverify.methods.barrier.tube import Tube

_TUBE_SHARE = 0.25  # of the aim
_FEW_LINKS = 80  # with no more, each step of a hazard gets a chain of its own at once
_LEAST_SLACK, _MOST_SLACK = 1.5, 4.0  # nats that a chain gives up for a short proof
_CHAIN_BOXES = 5  # times those of a section: a link has less room for errors
_HARDER = 100  # times the boxes, for a tube that would otherwise not last
_SPENT = 0.6  # of what the fits leave to spare: it buys shorter proofs
_SWOLLEN = 3.0  # nats lost beyond the slack: the margins may have grown from link to link
_LEAN = 0.05  # of the margin, for a second try then
_NEAR_IDEAL = 1.0  # nats: a window that loses less is not split

_log = logging.getLogger("nnverify")


@dataclass
class Draft:
    """A chain as fitted, before its proof. `value` is the logarithm of what it would give."""

    hazard: int
    window: Sequence[int]
    links: Links | None = None
    slack: float = 0.0
    value: float = math.inf


@dataclass
class Cover:
    """The work on one box, for a bound of about exp `aim`."""

    question: Question
    aim: float
    boxes: int  # for each inequality
    proven: Progress = field(default_factory=Progress)
    _harder: int = 1
    _drafts: dict[tuple[int, tuple[int, ...]], Draft] = field(default_factory=dict)

    @property
    def course(self) -> Course:
        return self.question.course

    @property
    def needs_chains(self) -> bool:
        """Whether the tube seems to leave a hazard uncovered."""
        return bool(self._guessed.open(self.question))

    @cached_property
    def _guessed(self) -> Progress:
        if not len(self.course.step.bends):  # the tube's proof then costs no more than its guess
            self.proven = self._tube(proving=True)
            return self.proven
        coarse = self._tube(proving=False)
        if coarse.end is None and len(coarse.sections) <= self.question.last:
            self._harder = _HARDER
            if len((fine := self._tube(proving=False)).sections) > len(coarse.sections) + 2:
                return fine
            self._harder = 1
        return coarse

    def forecast(self, hopeless: float) -> float:
        """Fit without proving. Return the logarithm of the bound to expect."""
        drafts = self._chains(self._guessed, hopeless)
        used = self.aim + math.log(_TUBE_SHARE) if self._guessed.parts else -math.inf
        return float(logsumexp([used, *(draft.value for draft in drafts)]))

    def prove(self, hopeless: float) -> Iterator[float]:
        """Add parts until they cover everything, yielding the share done.

        Raise Degenerate if they cannot, or if one of them alone reaches `hopeless`.
        """
        if self._guessed.parts and not self.proven.parts:
            self.proven = self._tube(proving=True)
            yield 1 / (1 + len(self._drafts))
        drafts = self._chains(self.proven, math.log(hopeless))
        if any(draft.links is None for draft in drafts):
            raise Degenerate
        chains = logsumexp([-math.inf, *(draft.value for draft in drafts)])
        spare = _SPENT * float(
            np.clip(self.aim + math.log(1 - _TUBE_SHARE) - chains, 0, _MOST_SLACK)
        )
        for done, draft in enumerate(sorted(drafts, key=lambda draft: -draft.value), 2):
            assert draft.links is not None
            draft.links.spend(spare)
            terms = joined(list(draft.links.terms(self.proven.sections, self.boxes * _CHAIN_BOXES)))
            if (value := terms.peak(self.course.states)[0]) >= hopeless:
                raise Degenerate
            pairs, steps = [(draft.hazard, k) for k in draft.window], list(draft.window)
            self.proven.parts.append(Part(pairs, terms._replace(firsts=np.array(steps)), steps))
            _log.debug("barrier: a chain of %d links gives %.3g", steps[-1], value)
            yield done / (1 + len(drafts))

    def _tube(self, proving: bool) -> Progress:
        course, hazards = self.course, self.question.hazards
        tube = Tube(course, self.aim + math.log(_TUBE_SHARE), self.boxes * self._harder, proving)
        sections, pairs = [tube.first], []
        with suppress(Degenerate):
            for k, section in enumerate(tube.sections(), 1):
                due = [index for index, hazard in enumerate(hazards) if k in hazard.steps]
                cleared = clears(section, [hazards[i] for i in due], course.meter, proving)
                pairs += [(index, k) for index, clear in zip(due, cleared, strict=True) if clear]
                sections.append(section)
                needed = sum(map(len, self.question.steps(None))) if k == self.question.last else -1
                if len(pairs) == needed:
                    break
        last = len(sections) - 1
        _log.debug("barrier: tube of %d steps, ended %s", last, tube.ended)
        if not last and not tube.ended:
            return Progress()
        return Progress(
            [Part(pairs, tube.term(last + 1), [last])], sections, last if tube.ended else None
        )

    def _chains(self, progress: Progress, hopeless: float) -> list[Draft]:
        """Draft a chain for each hazard, and split the windows that cost the most."""
        windows = progress.open(self.question)
        ideals = {index: self.question.risk(index, window) for index, window in windows.items()}
        level = float(logsumexp([self.aim + math.log(1 - _TUBE_SHARE), *ideals.values()]))
        pairs = sum(map(len, windows.values()))

        def draft(index: int, window: Sequence[int]) -> Draft:
            share = (1 / len(windows) + len(window) / pairs) / 4 if len(window) < pairs else 0.5
            share *= len(window) / len(windows[index])
            return self._draft(index, window, level + math.log(share), progress.sections)

        drafts: list[Draft] = []
        final: list[Draft] = []
        for index in sorted(windows, key=lambda index: -ideals[index]):
            shared = self.course.problem.constant_noise and sum(windows[index]) > _FEW_LINKS
            whole = [windows[index]] if shared else [[k] for k in windows[index]]
            for window in whole[::-1]:
                drafts.append(draft(index, window))
                if len(window) == 1 and drafts[-1].value > hopeless:
                    return [Draft(index, window)]
        while drafts:
            settled = logsumexp([-math.inf, *(each.value for each in final)])
            rest = logsumexp([each.value for each in drafts])
            if settled > hopeless or np.logaddexp(rest, settled) <= max(level, settled + 0.4):
                break
            drafts.sort(key=lambda each: each.value)
            worst = drafts.pop()
            ideal = self.question.risk(worst.hazard, worst.window) + worst.slack
            if len(worst.window) == 1 or worst.value <= ideal + _NEAR_IDEAL:
                final.append(worst)
                continue
            middle = len(worst.window) // 2
            halves = [
                draft(worst.hazard, w) for w in (worst.window[:middle], worst.window[middle:])
            ]
            gain = worst.value - np.logaddexp(halves[0].value, halves[1].value)
            if worst.value < hopeless and gain < 0.2:
                final.append(worst)
            else:
                drafts += halves
        return drafts + final

    def _draft(
        self, index: int, window: Sequence[int], allowed: float, sections: list[Quadratic]
    ) -> Draft:
        key = index, tuple(window)
        if key in self._drafts:
            return self._drafts[key]
        best, hazard = Draft(index, window), self.question.hazards[index]
        spare = allowed - self.question.risk(index, window)
        slack = float(np.clip(spare / 3, _LEAST_SLACK, _MOST_SLACK))
        wanted = allowed - slack - 1
        lean = 1.0
        for _ in range(3):
            try:
                plan = planned(self.course, hazard, window, wanted)
            except Degenerate:
                break
            if plan.value > 0:
                break
            floor = max(allowed, plan.value + slack) - math.log(8 * sum(window))
            links = Links(self.course, plan, floor, slack, lean)
            value = links.expected(sections)
            _log.debug(
                "barrier: chain for %s: planned %.1f, fitted %.1f",
                (index, window[0], window[-1]),
                plan.value,
                value,
            )
            if value < best.value:
                best = Draft(index, window, links, slack, value)
            if value <= allowed:
                break
            if value > plan.value + slack + _SWOLLEN and lean == 1:
                lean = _LEAN
            elif plan.best < plan.value - 1 and value < 0:
                wanted -= 1.5 * (value - allowed) + 1
            else:
                break
        return self._drafts.setdefault(key, best)
