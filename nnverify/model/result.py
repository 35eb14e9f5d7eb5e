"""The outcome of a verification, and the answers that follow from its bounds."""

from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike

from nnverify import __version__, clock
from nnverify.model.bounds import Bounds
from nnverify.model.initial import InitialSet, initial_set
from nnverify.model.problem import Problem, checked_steps
from nnverify.model.working import rough_safe_sample, safe_sample
from smc_engine.arrays import Array, checked_rows
from smc_engine.errors import InputError
from smc_engine.float_errors import default_float_errors
from smc_engine.outcome import OutOfTime

_STATES_A_LOOK = 8192  # that are looked up between two looks at the clock
_ROUGH_SECONDS = 0.3

if TYPE_CHECKING:
    from nnverify.certificates import Certificate


class Interval(NamedTuple):
    lower: float
    upper: float


class Shares(NamedTuple):
    """Parts of the safe set's volume, by what is proven at the threshold. They add up to 1."""

    safe: float
    unsafe: float
    undecided: float


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """Proven bounds on the probability of failing within k steps, for every k up to `horizon`.

    Users get the subclass in `formats/saved.py`, which adds `save`.
    """

    problem: Problem
    method: str
    horizon: int
    settings: dict[str, Any] = field(default_factory=dict)
    bounds: tuple[Bounds, ...] = ()  # each is valid, and the best of them counts
    cells: int = 0
    seconds: float = 0.0
    finished: bool = False  # False if more time would take the same run further
    stopped: str = ""  # why the run stopped
    advice: str = ""  # what would tighten the bounds
    state: dict[str, Any] = field(default_factory=dict)  # JSON, for the method to resume from
    certificates: tuple["Certificate", ...] = ()  # beside `bounds`: what each was made from
    version: str = __version__  # of the release that made the bounds

    def __repr__(self) -> str:
        return f"<Result of {self.method!r}, horizon {self.horizon}, verdict {self.verdict}>"

    def changed(self, **fields: Any) -> Self:
        """Return a copy with the same bounds, which need not be looked through again."""
        copy = replace(self, **fields)
        vars(copy).update({k: v for k, v in vars(self).items() if k not in vars(copy)})
        return copy

    @property
    def confidence(self) -> float:
        """That with which all its bounds hold together: 1, unless one of them is sampled."""
        return min((bounds.confidence for bounds in self.bounds), default=1.0)

    @property
    def proven(self) -> Self:
        """The same result, with proofs alone."""
        kept = [index for index, bounds in enumerate(self.bounds) if bounds.confidence == 1]
        if len(kept) == len(self.bounds):
            return self
        bounds = tuple(self.bounds[index] for index in kept)
        certificates = tuple(c for index, c in enumerate(self.certificates) if index in kept)
        return replace(self, bounds=bounds, certificates=certificates, state={})

    def upper(self, states: ArrayLike, horizon: float | None = None) -> Array:
        """Return upper bounds (N,) on the probability of failing within `horizon` steps."""
        return self.interval(states, horizon)[1]

    def lower(self, states: ArrayLike, horizon: float | None = None) -> Array:
        """Return lower bounds (N,) on the probability of failing within `horizon` steps."""
        return self.interval(states, horizon)[0]

    @default_float_errors
    def interval(self, states: ArrayLike, horizon: float | None = None) -> tuple[Array, Array]:
        """Return `lower` and `upper` together, for the cost of one."""
        points, steps = checked_rows(states, "states", self.problem.dimension), self._steps(horizon)
        unsafe = self.problem.is_unsafe(points)
        running = ~unsafe & ~self.problem.is_goal(points)
        lower, upper = unsafe.astype(float), (unsafe | running).astype(float)
        if steps == 0:
            lower[running] = upper[running] = self.problem.property.terminal
            return lower, upper
        places = np.flatnonzero(running)
        for batch in clock.batches(len(places), clock.WORK_A_LOOK / _STATES_A_LOOK):
            rows = places[batch]
            for bounds in self.bounds:
                known, from_below, from_above = self._use_of(bounds, steps)
                below, above = bounds.lookup(points[rows], known)
                lower[rows] = np.fmax(lower[rows], below if from_below else 0.0)
                upper[rows] = np.fmin(upper[rows], above if from_above else 1.0)
        return lower, upper

    def _use_of(self, bounds: Bounds, steps: int) -> tuple[int, bool, bool]:
        """Return the horizon to look up for `steps`, and whether its lower and upper bounds serve.

        Failure grows with the horizon under safety, and shrinks under reach-avoid.
        """
        if bounds.only is None or bounds.only == steps:
            return steps, True, True
        is_above = (bounds.only > steps) == (self.problem.property.terminal == 0)
        return bounds.only, not is_above, is_above

    @property
    def verdict(self) -> str | None:
        """One of "holds", "fails" and "undecided"; None if the problem has no initial set."""
        bounds = self.initial_bounds()
        if bounds is None:
            return None
        holds, fails = bounds.upper <= self.problem.threshold, bounds.lower > self.problem.threshold
        if holds and fails and self.proven is not self:  # a sampled bound has missed
            return self.proven.verdict
        return "holds" if holds else "fails" if fails else "undecided"

    def initial_bounds(self, horizon: float | None = None) -> Interval | None:
        """Bound the greatest failure probability on the initial set, if there is one."""
        return self._survey(self._steps(horizon))[0]

    @property
    def worst_state(self) -> Array | None:
        """The initial state (n,) with the greatest lower bound found, then the greatest upper.

        Under the verdict "fails", its lower bound exceeds the threshold. It is None if there is no
        initial set, or if floats can spell no such state.
        """
        return self._survey(self.horizon)[1]

    @cached_property
    @default_float_errors
    def shares(self) -> Shares:
        """Measured on at least 65,536 evenly spread states, so good to about 0.1% of the whole.

        When the command runs out of time it takes 2,048, and failing that leaves all undecided.
        """
        with suppress(OutOfTime):
            return self._shares_of(safe_sample(self.problem))
        overtime = clock.Overtime(clock.now())
        with suppress(OutOfTime), clock.unlimited(), overtime.up_to(_ROUGH_SECONDS, patient=True):
            return self._shares_of(rough_safe_sample(self.problem))
        return Shares(0.0, 0.0, 1.0)

    def _shares_of(self, states: Array) -> Shares:
        lower, upper = self.proven.interval(states)
        if not len(upper):
            return Shares(0.0, 0.0, 1.0)
        safe, unsafe = upper <= self.problem.threshold, lower > self.problem.threshold
        return Shares(*(float(part.mean()) for part in (safe, unsafe, ~safe & ~unsafe)))

    def _steps(self, horizon: float | None) -> int:
        steps = self.horizon if horizon is None else checked_steps(horizon, "horizon")
        if steps > self.horizon:
            raise InputError(f"horizon: {steps} is beyond the {self.horizon} steps verified")
        return steps

    @cached_property
    def _surveys(self) -> dict[int, tuple[Interval, Array | None]]:
        return {}

    @default_float_errors
    def _survey(self, steps: int) -> tuple[Interval | None, Array | None]:
        """Return the bounds on the initial set, and its worst state."""
        initial = initial_set(self.problem)
        if initial is None:
            return None, None
        if steps not in self._surveys:
            # What geometry proves holds even if it is at a state that no floats spell.
            late = steps == 0 and self.problem.property.terminal == 1
            certain = initial.meets_unsafe or (late and initial.leaves_goals)
            possible = initial.may_meet_unsafe or (late and not initial.within_goals)
            with clock.unlimited():  # bounds that are proven must not be lost for their look-up
                if possible or initial.within_goals or steps == 0:
                    ceiling, states = float(possible), initial.states
                else:
                    ceiling, states = self._ceiling(initial, steps)
                floor, state = self._worst_of(states, steps, least=float(certain))
            self._surveys[steps] = Interval(floor, ceiling), state
        return self._surveys[steps]

    def _ceiling(self, initial: InitialSet, steps: int) -> tuple[float, Array]:
        """Return an upper bound on the whole initial set, and states (N, n) in it worth a look."""
        uses = [(bounds, *self._use_of(bounds, steps)) for bounds in self.bounds]
        found = [
            [bounds.worst(part, known) for bounds, known, _, serves in uses if serves]
            for part in initial.parts
        ]
        ceiling = max(min([1.0, *(upper for upper, _ in part)]) for part in found)
        hints = np.vstack([initial.states[:0], *(hint for part in found for _, hint in part)])
        hints = np.clip(hints[np.isfinite(hints).all(axis=1)], *initial.box.T)
        return float(ceiling), np.vstack([hints[initial.contains(hints)], initial.states])

    def _worst_of(self, states: Array, steps: int, least: float) -> tuple[float, Array | None]:
        """Return the greatest lower bound at `states` and its state, unless `least` is greater."""
        lower, upper = self.interval(states, steps)
        if not (lower >= least).any():
            return least, None
        worst = np.lexsort((-upper, -lower))[0]
        return float(lower[worst]), states[worst]
