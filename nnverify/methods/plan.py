"""Chooses among a grid on the domain, one on a working region, the forward pass and the barrier.

Each is a part with a run of its own. The result holds the bounds of all, and the best one counts.
"""

import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial
from importlib import import_module
from typing import Any

import numpy as np

from nnverify.formats.saved import Result
from nnverify.methods.coupled.refinement import is_doomed
from nnverify.methods.job import Job
from nnverify.model.working import working_box
from nnverify.step.frame import NoFrame, noise_frame

_MOST_GRID_AXES = 6  # beyond, a grid of the domain is tried only when nothing else has decided
_FEW_AXES = 4  # beyond, the barrier goes before a grid, unless the noise is wide
# Cells one deviation wide. Between the scaling suite's regulator in five dimensions (1e6), which
# only a grid decides, and the loop regulator-5d (8e7), which the barrier decides at once.
_MOST_NOISE_CELLS = 3e7
_SMALLER = 0.5  # of the domain's volume: a larger working region gains nothing
_FAR_SMALLER = 1 / 16  # a grid of the domain that says nothing at first then yields to the others
_HEAD_START = 2.0  # seconds for which a grid runs before the barrier takes turns with it
_TRY_BARRIER = 'use method="auto", which also tries a barrier and needs no grid'
_ASK_LESS = "shorten the horizon, or shrink the initial set: more time is unlikely to help"
_KEPT = ("cells", "finished", "stopped", "advice", "state")


@dataclass(eq=False)
class _Part:
    start: Callable[[Job], Iterator[Any]]
    last: Result | None = None
    seconds: float = 0.0
    steps: Iterator[Result] | None = None

    @property
    def is_over(self) -> bool:
        return self.last is not None and bool(self.last.stopped)


def run(job: Job) -> Iterator[Result]:
    """Yield ever better results, for the method "auto", or for "coupled", which has no barrier."""
    plan = _Plan(job)
    for part in plan.turns():
        plan.advance(part)
        yield replace(plan.result, finished=False, stopped="", advice="")
    yield plan.ending()


def _method(name: str, job: Job, **options: bool) -> Iterator[Result]:
    return import_module(f"nnverify.methods.{name}").run(job, **options)


class _Plan:
    def __init__(self, job: Job) -> None:
        self.job = job
        self.parts = {
            "domain": _Part(partial(_method, "coupled")),
            "region": _Part(partial(_method, "coupled", near=True)),
            "barrier": _Part(partial(_method, "barrier")),
            "forward": _Part(partial(_method, "forward")),
        }
        self.result = job.resume or job.result(())
        self._latest: _Part | None = None
        if job.resume is not None:
            self._restore(job.resume)

    def turns(self) -> Iterator[_Part]:
        """Yield the part that takes the next step, until none is left to run."""
        problem, settings = self.job.problem, self.job.settings
        domain, region, barrier, forward = self.parts.values()
        is_bounded = np.isfinite(problem.domain.bounds).all()
        if problem.initial is None or settings.cells is not None or is_doomed(self.job):
            yield from self._to_its_end(domain if is_bounded else region)
            return
        others = [barrier] if settings.method == "auto" else []
        has_frame = self._has_frame(needed=not others)
        leads = has_frame and is_bounded and (problem.dimension <= _MOST_GRID_AXES or not others)
        is_calm = problem.constant_noise and not problem.covariance().any()
        if is_calm:  # first, since it is quick, and then a grid need not strain for the verdict
            yield from self._race([forward])
        if leads and settings.until != "verdict":
            while not domain.is_over and not self._should_yield(domain):
                yield domain
        if self._is_open():
            # Without additive noise, a grid of the region leaves out all that runs cannot reach.
            grid = region if is_calm or self._region_share() < _SMALLER else domain
            if has_frame and (not others or self._suits_a_grid):
                barrier.seconds += _HEAD_START
                others.insert(0, grid)
            yield from self._race(others)
            if has_frame and (grid is domain or problem.dimension <= _MOST_GRID_AXES):
                yield from self._race([grid])
        if settings.until != "verdict":
            if self._latest is not None and not self._is_open():
                yield from self._to_its_end(self._latest)
            yield from self._to_its_end(domain) if leads else ()

    def _race(self, parts: list[_Part]) -> Iterator[_Part]:
        """Give the turn to whichever part has run least, while the verdict is open."""
        while self._is_open() and (going := [part for part in parts if not part.is_over]):
            if self.job.seconds_left() <= 0 and self._latest is not None:
                return
            yield min(going, key=lambda part: part.seconds)

    def _to_its_end(self, part: _Part) -> Iterator[_Part]:
        while not part.is_over:
            yield part

    def _should_yield(self, domain: _Part) -> bool:
        """Under a time limit, say whether the grid of the domain must let the others try first."""
        limit = self.job.settings.time_limit
        if limit is None or domain.last is None or not self._is_open():
            return False
        if self.job.seconds_left() < limit / 2:
            return True
        says_nothing = self.result.shares.safe == 0
        return says_nothing and (not self._suits_a_grid or self._region_share() < _FAR_SMALLER)

    @cached_property
    def _suits_a_grid(self) -> bool:
        """Whether the axes are few, or the runs stay within a few widths of the noise."""
        problem, horizon = self.job.problem, self.job.settings.horizon
        if not _FEW_AXES < problem.dimension <= _MOST_GRID_AXES:
            return problem.dimension <= _FEW_AXES
        frame = noise_frame(problem, horizon, working_box(problem, horizon))
        shares = frame.deviations.min(axis=0) / np.ptp(frame.extent, axis=1)
        return bool(np.minimum(shares, 1.0).prod() * _MOST_NOISE_CELLS >= 1)

    def _is_open(self) -> bool:
        return self.result.verdict == "undecided"

    def _has_frame(self, needed: bool) -> bool:
        problem, horizon = self.job.problem, self.job.settings.horizon
        try:
            noise_frame(problem, horizon, np.tile([0.0, 1.0], (problem.dimension, 1)))
        except NoFrame:
            if needed:
                raise
            return False
        return True

    def _region_share(self) -> float:
        problem = self.job.problem
        widths = np.ptp(working_box(problem, self.job.settings.horizon), axis=1)
        return float(np.prod(widths / np.ptp(problem.domain.bounds, axis=1)))

    def advance(self, part: _Part) -> None:
        started = time.perf_counter()
        part.steps = part.steps or part.start(
            replace(self.job, resume=part.last, is_decided=lambda: not self._is_open())
        )
        part.last, self._latest = next(part.steps), part
        part.seconds += time.perf_counter() - started
        if part.is_over:
            part.steps = None  # frees its arrays
        self.result = self._merged()

    def _merged(self) -> Result:
        ran = {name: part.last for name, part in self.parts.items() if part.last is not None}
        if len(ran) > 1 and not (self.parts["forward"].last or self.result).bounds:
            ran.pop("forward", None)
        if list(ran) == ["domain"]:
            return ran["domain"]
        parts = {
            name: {"bounds": len(last.bounds), **{key: getattr(last, key) for key in _KEPT}}
            for name, last in ran.items()
        }
        bounds = [bounds for last in ran.values() for bounds in last.bounds]
        name, cells = self._best(), max(last.cells for last in ran.values())
        merged = self.job.result(bounds, cells=cells, state={"parts": parts})
        return replace(merged, method="barrier" if name == "barrier" else "coupled")

    def _best(self) -> str:
        """Name the part that says most about the initial set; of equals, the last in the list."""
        gaps = {}
        for name, part in reversed(self.parts.items()):
            if part.last is not None and (name != "forward" or part.last.verdict == "holds"):
                lower, upper = part.last.initial_bounds() or (0.0, 1.0)
                gaps[name] = part.last.verdict == "undecided", upper - lower
        return min(gaps, key=gaps.__getitem__, default="forward")

    def _restore(self, earlier: Result) -> None:
        whole = {"bounds": len(earlier.bounds), **{key: getattr(earlier, key) for key in _KEPT}}
        bounds = list(earlier.bounds)
        for name, stored in earlier.state.get("parts", {"domain": whole}).items():
            own, bounds = bounds[: stored["bounds"]], bounds[stored["bounds"] :]
            kept = {key: stored[key] for key in _KEPT}
            if own or stored["finished"]:
                kept |= {} if stored["finished"] else {"stopped": "", "advice": ""}
                self.parts[name].last = replace(earlier, bounds=tuple(own), **kept)

    def ending(self) -> Result:
        """Return the result, with why the run stopped and what would take it further."""
        ran = [part.last for part in self.parts.values() if part.last is not None]
        settings, result = self.job.settings, self.result
        if not ran or (settings.until == "verdict" and result.verdict in ("holds", "fails")):
            advice = "go on past the verdict, with until=tolerance" if ran else ""
            return replace(result, finished=True, stopped="the verdict is decided", advice=advice)
        cut_short = [last for last in ran if last.stopped and not last.finished]
        speaker = self._latest if self._latest and not self._is_open() else self.parts[self._best()]
        last = cut_short[0] if cut_short else speaker.last
        assert last is not None
        if not last.stopped or (self._is_open() and not cut_short and self.job.seconds_left() <= 0):
            stopped, advice = "the time limit was reached", "raise the time limit"
            return replace(result, finished=False, stopped=stopped, advice=advice)
        advice = self._advice(last) if self._is_open() and not cut_short else last.advice
        return replace(result, finished=last.finished, stopped=last.stopped, advice=advice)

    def _advice(self, last: Result) -> str:
        """Say what would help an open verdict, as no part knows what the others have tried."""
        barrier = self.parts["barrier"].last
        grids = [
            part.last for part in map(self.parts.__getitem__, ("region", "domain")) if part.last
        ]
        says_nothing = all(grid.initial_bounds() == (0.0, 1.0) for grid in grids)
        if barrier is None:
            is_left_out = self.job.settings.method == "coupled" and says_nothing
            return _TRY_BARRIER if is_left_out else last.advice
        if grids and (not says_nothing or self.job.problem.dimension < _FEW_AXES):
            return grids[0].advice
        return barrier.advice if "time limit" in barrier.advice else _ASK_LESS
