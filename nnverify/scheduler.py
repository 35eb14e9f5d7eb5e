"""Gives the methods of the portfolio their turns, and has the checker judge what they propose.

The verdict comes first, whatever else is asked, and a time limit only adds turns at the end. So a
run that asks for more begins as the run that asks for less.
"""

import math
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import asdict, dataclass, replace
from typing import Any

from nnverify import clock
from nnverify.formats.saved import Result
from nnverify.methods.job import TIME, Job, Proposal, Stop
from nnverify.model.wording import duration_text
from nnverify.portfolio import Method, methods_for
from smc_engine.errors import InputError
from smc_engine.outcome import OutOfTime

_FOR_THE_MAP = 0.2  # of a time limit: the last of it, if the verdict has left the map no turn
_FIRST_TURN = 2.0  # seconds: the most that one counts for, since it may include compiling
_ON_COURSE = 8  # times the turns of the others: enough to leave them a chance of a proof
_DECIDED = Stop("the verdict is decided", "go on past the verdict, until the tolerance is met")
_EXACT = Stop("with no steps the bounds are exact")
_HOPELESS = "shorten the horizon, or shrink the initial set: more time is unlikely to help"


@dataclass(eq=False)
class _Search:
    """One method at work."""

    method: Method
    cost: float = math.inf
    last: Proposal | None = None
    seconds: float = 0.0
    patient: bool = False
    proposals: Iterator[Proposal] | None = None

    @property
    def stop(self) -> Stop | None:
        return self.last.stop if self.last else None

    @property
    def outlook(self) -> float | None:
        return self.last.outlook if self.last else None

    def claim(self) -> float:
        """The least gets the next turn. An outlook from counted work is trusted, others are not."""
        at_best = (self.outlook or math.inf) / 2  # early outlooks are often that much too long
        is_on_course = self.method.counts_work and at_best < clock.seconds_left()
        return self.cost + self.seconds / (_ON_COURSE if is_on_course else 1)

    def lift_limit_on_work(self) -> None:
        if self.last and self.stop and self.stop.limit == "work" and not self.patient:
            self.last, self.patient = self.last._replace(stop=None), True


def _next(going: list[_Search], seconds: Callable[[_Search], float]) -> _Search:
    """Turns go by the clock; but by work where it is counted, to repeat on any machine."""
    first = min(going, key=seconds)
    fellows = [s for s in going if s.method.counts_work and s.method.name == first.method.name]
    return min(fellows or [first], key=lambda s: s.last.state.get("spent", 0) if s.last else 0)


def improve(job: Job, earlier: Result | None = None) -> Iterator[Result]:
    """Yield ever better results of `job`, at least one, going on from an `earlier` run of it."""
    scheduler = _Scheduler(job, earlier)
    with suppress(OutOfTime):
        yield from clock.paced(scheduler.run(), clock.until(job.deadline))
    with clock.unlimited():
        last = scheduler.ending()
    yield last


def unbounded(job: Job) -> Result:
    """Return the result of `job` before any method has run."""
    name, horizon = job.settings.method, job.settings.horizon
    return Result(job.problem, "coupled" if name == "auto" else name, horizon, asdict(job.settings))


def is_spent(earlier: Result, job: Job) -> bool:
    """Say whether `job` would add nothing to its `earlier` run."""
    limits = [part.get("limit") for part in earlier.state.get("parts", {}).values()]
    return earlier.finished and (job.settings.time_limit is None or "work" not in limits)


class _Scheduler:
    def __init__(self, job: Job, earlier: Result | None) -> None:
        self.earlier, self.result = earlier, earlier or unbounded(job)
        checker = job.new_checker(zip(self.result.certificates, self.result.bounds, strict=True))
        self.job = replace(job, shared=checker, latest=lambda: self.result)
        self.searches: dict[str, _Search] = {}
        self.is_complete = False

    def run(self) -> Iterator[Result]:
        job = self.job
        if job.settings.horizon > 0:
            methods = methods_for(job, job.settings.method)
            self.searches = {key: _Search(method) for key, method in methods.items()}
            self._restore()
            for search in self._turns():
                self._advance(search)
                yield self.result
        self.is_complete = True

    def _turns(self) -> Iterator[_Search]:
        """Yield the search that takes the next step, until none is left to run."""
        job, searches = self.job, list(self.searches.values())
        for search in searches if self._is_open() else ():
            search.cost = search.method.cost(job)
        maps = [search for search in searches if search.method.goes_on(job)]
        tightens = job.settings.until != "verdict" or job.problem.initial is None
        for _ in range(1 if job.settings.time_limit is None else 2):
            while self._is_open() and (going := [s for s in searches if self._may_decide(s)]):
                if tightens and self._is_late() and any(s.last is None for s in maps):
                    break
                yield _next(going, _Search.claim)
            if tightens:
                yield from self._to_their_ends(maps)
                # Those that have run may tighten the bound that a map has not brought to a verdict.
                if all(self._alone(search).verdict == "undecided" for search in maps):
                    ran = [search for search in searches if search.last]
                    all_go_on = self._is_open() or not ran
                    yield from self._to_their_ends(ran if all_go_on else [self._best()])
            for search in searches if job.settings.time_limit is not None else ():
                search.lift_limit_on_work()

    def _may_decide(self, search: _Search) -> bool:
        return not search.stop and math.inf not in (search.cost, search.outlook)

    def _to_their_ends(self, searches: list[_Search]) -> Iterator[_Search]:
        while going := [search for search in searches if not search.stop]:
            yield _next(going, lambda search: search.seconds)

    def _is_open(self) -> bool:
        return self.result.verdict == "undecided"

    def _is_late(self) -> bool:
        return self.job.seconds_left() < _FOR_THE_MAP * (self.job.settings.time_limit or 0.0)

    def _advance(self, search: _Search) -> None:
        started, is_first = clock.now(), search.seconds == 0
        if any(other.last for other in self.searches.values()):
            clock.check()  # one method always starts: its first bounds may cost next to nothing
        search.proposals = search.proposals or search.method.run(
            replace(self.job, resume=search.last, patient=search.patient)
        )
        last = search.last or Proposal()
        proposal = next(
            search.proposals, last._replace(stop=Stop("the method has done all it can"))
        )
        # A method has no way to hand over a bound: only what the checker accepts is kept.
        accepted = self.job.checker.result(proposal.certificates).certificates
        search.last = proposal._replace(certificates=accepted)
        search.seconds += min(clock.now() - started, _FIRST_TURN if is_first else math.inf)
        if search.stop:
            search.proposals = None  # frees its arrays
        with clock.unlimited():
            self.result = self._merged()

    def _alone(self, search: _Search) -> Result:
        found = self.job.checker.result(search.last.certificates if search.last else ())
        is_all = found.certificates == self.result.certificates
        return self.result if is_all else replace(unbounded(self.job), bounds=found.bounds)

    def _best(self) -> _Search:
        """Return the search that says most about the initial set; of equals, the latest listed."""
        ran = [search for search in reversed(self.searches.values()) if search.last]

        def doubt(search: _Search) -> tuple[bool, float]:
            alone = self._alone(search)
            lower, upper = alone.initial_bounds() or (0.0, 1.0)
            return alone.verdict == "undecided", upper - lower

        return ran[0] if len(ran) == 1 else min(ran, key=doubt)

    def _merged(self) -> Result:
        ran = {key: search.last for key, search in self.searches.items() if search.last}
        choice = self.job.settings.method
        found = self.job.checker.result(c for last in ran.values() for c in last.certificates)
        return replace(
            unbounded(self.job),
            method=self._best().method.name if choice == "auto" else choice,
            bounds=found.bounds,
            certificates=found.certificates,
            cells=max(int(last.cells) for last in ran.values()),
            seconds=self._seconds(),
            state={"parts": {key: _stored(last) for key, last in ran.items()}},
        )

    def _seconds(self) -> float:
        return (self.earlier.seconds if self.earlier else 0.0) + clock.now() - self.job.started

    def _restore(self) -> None:
        """Give each search its last proposal. Formats 1 and 2 keep a lone method's state bare."""
        if (earlier := self.earlier) is None:
            return
        certificates = list(earlier.certificates)
        lone = "domain" if "domain" in self.searches else next(iter(self.searches))
        whole = {key: getattr(earlier, key) for key in _stored(Proposal()) if hasattr(earlier, key)}
        parts = earlier.state.get("parts", {lone: whole | {"bounds": len(certificates)}})
        for key, part in parts.items():
            own, certificates = certificates[: part["bounds"]], certificates[part["bounds"] :]
            stop = Stop(part["stopped"], part["advice"], part.get("limit"))
            if key in self.searches and (own or part["finished"] or part["state"]):
                ending = stop if part["finished"] else None
                outlook = math.inf if part.get("hopeless") else None
                last = Proposal(own, part["state"], part["cells"], ending, outlook)
                self.searches[key].last = last

    def ending(self) -> Result:
        """Return the result, with why the run stopped and what would take it further."""
        stop = self._stop()
        if any(search.last for search in self.searches.values()) and self._is_open():
            stop = stop._replace(advice=self._advice(stop))
        ending = {"finished": stop.limit != "time", "stopped": stop.reason, "advice": stop.advice}
        return self.result.changed(seconds=self._seconds(), **ending)

    def _stop(self) -> Stop:
        ran = [search for search in self.searches.values() if search.last]
        if self.job.settings.horizon == 0:
            return _EXACT
        if self.job.settings.until == "verdict" and self.result.verdict in ("holds", "fails"):
            return _DECIDED if ran else _DECIDED._replace(advice="")
        if not self.is_complete:
            return TIME
        # Once the verdict is known, the map speaks for the run, and else the best bound does.
        maps = [] if self._is_open() else [s for s in ran if s.method.goes_on(self.job)]
        stops = [s.stop for s in (*maps, *([self._best()] if ran else []), *ran) if s.stop]
        cut_short = [stop for stop in stops if stop.limit == "time"]
        passed = [Stop(s.last.why_never) for s in ran if s.last and s.last.why_never]
        return (cut_short or stops or passed or [Stop("no method can decide the verdict")])[0]

    def _advice(self, stop: Stop) -> str:
        """Say what would help an open verdict, and whether more time would."""
        limits = {s: s.stop.limit if s.stop else "time" for s in self.searches.values()}
        hopes = [
            search.outlook
            for search, limit in limits.items()
            if limit in ("time", "work") and math.inf not in (search.cost, search.outlook)
        ]
        others = self.job.settings.method != "auto" and self._left_out()
        if others and self.result.initial_bounds() == (0.0, 1.0) and stop.limit != "time":
            return f'use method="auto", which also tries {others}'
        if not hopes:
            own = stop.advice if stop.limit in ("memory", None) else ""
            is_blank = self.result.initial_bounds() == (0.0, 1.0) and self.job.problem.dimension > 3
            return f"{own}: more time will not help" if own and not is_blank else _HOPELESS
        lift = "raise the time limit" if stop.limit == "time" else "give a time limit"
        if known := [seconds for seconds in hopes if seconds is not None]:
            return f"{lift}: about {duration_text(min(known))} more may decide it"
        spent = duration_text(self._seconds())
        return f"{lift}: more time may help, but expect to need over {spent} more"

    def _left_out(self) -> str:
        with suppress(InputError):
            names = {
                m.name for k, m in methods_for(self.job, "auto").items() if k not in self.searches
            }
            return " and ".join(f'"{name}"' for name in sorted(names - {self.job.settings.method}))
        return ""


def _stored(proposal: Proposal) -> dict[str, Any]:
    stop = proposal.stop or Stop("", "", "time")
    return {
        "bounds": len(proposal.certificates),
        "cells": int(proposal.cells),
        "finished": stop.limit != "time",
        "stopped": stop.reason,
        "advice": stop.advice,
        "limit": stop.limit,
        "hopeless": bool(proposal.outlook == math.inf),
        "state": dict(proposal.state),
    }
