"""Covers every way to fail from one box: a tube for what is far, and chains for what is near."""

import logging
import math
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp

from nnverify.certificates.barrier import Chain, Quadratic, Separation
from nnverify.checker import Rejected
from nnverify.checker.barrier.induction import UnionBound
from nnverify.methods.barrier.chain import LINK_BOXES, Links, planned
from nnverify.methods.barrier.linearisation import NoFit
from nnverify.methods.barrier.proof import Candidate
from nnverify.methods.barrier.risks import Risks
from nnverify.methods.barrier.tube import Tube, separating, separation_proof

_TUBE_SHARE = 0.25  # of the aim
_FEW_LINKS = 80  # with no more, each step of a hazard gets a chain of its own at once
_LEAST_SLACK, _MOST_SLACK = 1.5, 4.0  # nats that a chain gives up for a short proof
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


class _Guess(NamedTuple):
    """What the tube's proof should give, in the terms of `UnionBound`."""

    sections: list[Quadratic]
    covered: set[tuple[int, int]]
    end: int | None


class TubeCover:
    """The work on one box, for a bound of about exp `aim`, with `boxes` for each inequality."""

    def __init__(self, risks: Risks, aim: float, boxes: int) -> None:
        self.risks, self.aim, self.boxes, self.reference = risks, aim, boxes, risks.reference
        self.bound = UnionBound(self.reference.budget.checker, risks.blank)
        self._tube_boxes, self._drafts = boxes, dict[tuple[int, ...], Draft]()

    @property
    def needs_chains(self) -> bool:
        """Whether the tube seems to leave a hazard uncovered."""
        return bool(self.risks.obligations.open(self._guess.covered, self._guess.end))

    def forecast(self, hopeless: float) -> float:
        """Fit without proving. Return the logarithm of the bound to expect."""
        drafts = self._chains(self._guess, hopeless)
        used = self.aim + math.log(_TUBE_SHARE) if self._guess.sections else -math.inf
        return float(logsumexp([used, *(draft.value for draft in drafts)]))

    def prove(self, hopeless: float) -> Iterator[float]:
        """Add parts to the `bound` until they cover everything, yielding the share done.

        Raise Rejected if they cannot, or if one of them alone reaches `hopeless`.
        """
        is_bent = len(self.reference.step.bends) > 0  # or else the guess was the proof
        if is_bent and self._guess.sections and not self.bound.barrier.chains:
            for k in self._prove_tube():
                yield min(k / len(self._guess.sections), 1) / (1 + len(self._drafts))
        drafts = self._chains(self.bound, math.log(hopeless))
        if any(draft.links is None for draft in drafts):
            raise NoFit
        chains = logsumexp([-math.inf, *(draft.value for draft in drafts)])
        spare = float(np.clip(self.aim + math.log(1 - _TUBE_SHARE) - chains, 0, _MOST_SLACK))
        for done, draft in enumerate(sorted(drafts, key=lambda draft: -draft.value), 1):
            assert draft.links is not None
            draft.links.spend(_SPENT * spare)
            links, steps = [], tuple(draft.window)
            for link in draft.links.proven(self.bound.sections, self.boxes * LINK_BOXES):
                links.append(link)
                yield (done + (len(links) - 1) / (steps[-1] + 1)) / (1 + len(drafts))
            chain = Chain(draft.hazard, steps, draft.links.plan.multipliers, tuple(links))
            if (value := self.bound.add(chain).peak(self.reference.states)[0]) >= hopeless:
                raise NoFit
            _log.debug("barrier: a chain of %d links gives %.3g", steps[-1], value)
            yield (done + 1) / (1 + len(drafts))

    @cached_property
    def _guess(self) -> _Guess | UnionBound:
        if not len(self.reference.step.bends):  # the tube's proof then costs no more than its guess
            list(self._prove_tube())
            return self.bound
        coarse = self._guess_tube(self.boxes)
        if coarse.end is None and len(coarse.sections) <= self.risks.blank.last:
            fine = self._guess_tube(self.boxes * _HARDER)
            if len(fine.sections) > len(coarse.sections) + 2:
                self._tube_boxes *= _HARDER
                return fine
        return coarse

    def _tube(self, boxes: int) -> Tube:
        return Tube(self.reference, self.risks.obligations, self.aim + math.log(_TUBE_SHARE), boxes)

    def _guess_tube(self, boxes: int) -> _Guess:
        tube = self._tube(boxes)
        guess = _Guess([tube.first], set(), None)
        with suppress(Rejected):
            while k := self._next_step(guess):
                if (section := tube.guessed(guess.sections[-1], k - 1)) is None:
                    return guess._replace(end=k - 1)
                guess.covered.update((i, k) for i in self.risks.obligations.missed_by(section))
                guess.sections.append(section)
                guess.covered.update([(index, k) for index, _ in self._separable(guess, k)])
        return guess if len(guess.sections) > 1 else guess._replace(sections=[])

    def _prove_tube(self) -> Iterator[int]:
        """Lengthen the tube as far as it helps, and yield each step."""
        tube, budget, blank = self._tube(self._tube_boxes), self.reference.budget, self.risks.blank
        if not self.bound.sections:
            self.bound = UnionBound(budget.checker, replace(blank, start=tube.first))
        with suppress(Rejected):
            while k := self._next_step(self.bound):
                self.bound.extend(tube.proven(self.bound.sections[-1], k - 1))
                for index, found in self._separable(self.bound, k):
                    if (proof := separation_proof(found, budget)).excess < 0:
                        self.bound.separate(Separation(index, k, -found.f.rows[0], proof))
                yield k
        _log.debug("barrier: a tube of %d steps", len(self.bound.barrier.tube))
        if not self.bound.barrier.tube:
            self.bound = UnionBound(budget.checker, blank)

    def _next_step(self, tube: _Guess | UnionBound) -> int:
        """Return the step of the next section, or 0 if the tube is long enough."""
        k, obligations = len(tube.sections), self.risks.obligations
        covers_all = k == obligations.last + 1 and not obligations.open(tube.covered, None)
        return 0 if covers_all or tube.end is not None or k >= len(self.reference.views) else k

    def _separable(self, tube: _Guess | UnionBound, k: int) -> Iterator[tuple[int, Candidate]]:
        for index, hazard in enumerate(self.risks.hazards if tube.end is None else ()):
            is_open = k in hazard.exact.steps and (index, k) not in tube.covered
            if is_open and (found := separating(tube.sections[k], hazard, self.reference.budget)):
                yield index, found

    def _chains(self, tube: _Guess | UnionBound, hopeless: float) -> list[Draft]:
        """Draft a chain for each hazard, and split the windows that cost the most."""
        windows = self.risks.obligations.open(tube.covered, tube.end)
        ideals = {index: self.risks.of(index, window) for index, window in windows.items()}
        level = float(logsumexp([self.aim + math.log(1 - _TUBE_SHARE), *ideals.values()]))
        pairs = sum(map(len, windows.values()))

        def draft(index: int, window: Sequence[int]) -> Draft:
            share = (1 / len(windows) + len(window) / pairs) / 4 if len(window) < pairs else 0.5
            share *= len(window) / len(windows[index])
            return self._draft(index, window, level + math.log(share), tube.sections)

        drafts: list[Draft] = []
        final: list[Draft] = []
        for index in sorted(windows, key=lambda index: -ideals[index]):
            shared = self.reference.problem.constant_noise and sum(windows[index]) > _FEW_LINKS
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
            ideal = self.risks.of(worst.hazard, worst.window) + worst.slack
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
        key = index, *window
        if key in self._drafts:
            return self._drafts[key]
        best, hazard = Draft(index, window), self.risks.hazards[index]
        spare = allowed - self.risks.of(index, window)
        slack = float(np.clip(spare / 3, _LEAST_SLACK, _MOST_SLACK))
        wanted = allowed - slack - 1
        lean = 1.0
        for _ in range(3):
            try:
                plan = planned(self.reference, hazard, window, wanted)
            except Rejected:
                break
            if plan.value > 0:
                break
            floor = max(allowed, plan.value + slack) - math.log(8 * sum(window))
            links = Links(self.reference, plan, floor, slack, lean)
            value = links.expected(sections)
            _log.debug("barrier: chain %s: planned %.1f, fitted %.1f", key[:2], plan.value, value)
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
