"""The typed face of the linear kernels, which both `Solver` and `smc solve` search with."""

from __future__ import annotations

import math
import time
from collections.abc import Sequence
from functools import cache
from itertools import chain
from typing import NamedTuple

import numpy as np

from smc_engine.arrays import Array
from smc_engine.theories.linear.advice import advise, measure
from smc_engine.theories.linear.bounds import assume, explain
from smc_engine.theories.linear.certificate import contradicts
from smc_engine.theories.linear.rows import Rows, code_of, literal_of, starts_of
from smc_engine.theories.linear.simplex import DRIFTED, FEASIBLE, PAUSED, repair
from smc_engine.theories.linear.state import BLAMED, ENTRIES, ROOT, SLOT, Basis, Indices, Trail
from smc_engine.theory import Conflict, Hint, Implied

_WIDEST = 4000  # The basis has this many numbers squared.
_WIDTH_OF_ONE_CHECK = 700  # A first basis this wide costs as much as one check by other means.
_WORK_BETWEEN_CLOCKS = 2e7
_STEPS_PER_QUANTITY = 10  # More means that the method is going round in circles.
_ACTIVITY_GROWTH = 1.05


class Suspicion(NamedTuple):
    """A contradiction that floating point could not prove: with A x <= b, about y A = 0 > y b.

    A is given by its entries. The rows hold whenever the literals do.
    """

    literals: list[int]
    rows: Indices
    columns: Indices
    factors: Array
    b: Array
    y: Array


class LinearSolver:
    """Decides the `rows` of true literals. Call `prepare` after a change, and before a check.

    A *choice* lists literals of which the formula needs one. Choices only steer the search.
    """

    def __init__(self) -> None:
        self.rows = Rows()
        self.choices: list[Sequence[int]] = []
        self.deadline = math.inf
        self._basis: Basis | None = None
        self._start = np.zeros(0)
        self._checks = 0

    @property
    def point(self) -> Array:
        """The last point found. The next check overwrites it."""
        return self._start if self._basis is None else self._basis.point

    def start_at(self, point: Array) -> None:
        start = np.zeros(max(len(point), 1))  # The kernels need a column.
        start[: len(point)] = np.where(np.isfinite(point), point, 0.0)
        self._start, self._basis = start, None

    def prepare(self, width: int, variables: Sequence[int]) -> None:
        """Lay the rows out, for `width` columns and literals of these variables."""
        width, codes = max(width, 1), 2 * max(variables, default=0) + 2
        if width != len(self.point):
            self.start_at(np.append(self.point, np.zeros(width - len(self.point))))
        self._forms = forms = self.rows.forms(width)
        self._demands = demands = self.rows.demands(width, codes)
        self._trail = trail = Trail.empty(len(forms.starts) - 1, demands)
        self._found, self._values = np.zeros(codes, np.intp), np.zeros(len(forms.starts) - 1)
        self.distances, self._activity, self._bump = np.zeros(codes), np.zeros(codes), 1.0
        self._option_starts = starts_of(list(map(len, self.choices)))
        options = np.fromiter(chain.from_iterable(self.choices), np.intp)
        self._options = 2 * np.abs(options) + (options < 0)
        self._refuted = np.zeros((len(options), 2), np.intp)
        self._hopeless = not assume(forms, demands, trail, np.zeros(0, np.intp))
        trail.counts[ROOT] = trail.counts[ENTRIES]

    def check(self, literals: Sequence[int]) -> Conflict | Suspicion | bool:
        """True leaves a point in `point`, which may miss rows by rounding. False says nothing."""
        if self._hopeless:
            return Conflict(())
        given = np.array(literals, np.intp)
        given = given[np.abs(given) < len(self.distances) // 2]  # Later variables have no rows.
        if not assume(self._forms, self._demands, self._trail, given):
            return self.noted(self._reasons())
        self._checks += 1
        width = len(self.point)
        if width > _WIDEST or self._checks < (width / _WIDTH_OF_ONE_CHECK) ** 2:
            return False
        worn = self._basis is not None
        outcome = self._search()
        if outcome is False and worn and time.perf_counter() < self.deadline:
            outcome = self._search()
        return outcome

    def distrust(self) -> None:
        """Start afresh: rounding errors may have piled up in the basis."""
        self.start_at(self.point)

    def _search(self) -> Conflict | Suspicion | bool:
        basis = self._basis = self._basis or Basis.at(self._start)
        forms, trail = self._forms, self._trail
        steps = 3 + int(_WORK_BETWEEN_CLOCKS / (basis.inverse.size + len(forms.members) + 2e4))
        slot, left = repair(forms, trail, basis, steps, True), len(self._values)
        while slot == PAUSED and left > 0 and time.perf_counter() < self.deadline:
            slot = repair(forms, trail, basis, steps, False)
            left -= steps // _STEPS_PER_QUANTITY + 1
        if slot == FEASIBLE:
            return True
        if slot in (PAUSED, DRIFTED):
            self._basis = None
            return False
        if contradicts(forms, trail, basis, slot):
            return self.noted(self._reasons())
        return self._suspicion()

    def _reasons(self) -> list[int]:
        return self._found[: explain(self._forms, self._trail, self._found)].tolist()

    def noted(self, literals: list[int]) -> Conflict:
        """The conflict of these literals. Choices among the literals of late ones come first."""
        self._bump *= _ACTIVITY_GROWTH
        if self._bump > 1e50:
            self._activity /= self._bump
            self._bump = 1.0
        for literal in literals:
            self._activity[code_of(literal)] += self._bump
        return Conflict(literals)

    def _suspicion(self) -> Suspicion:
        forms, trail = self._forms, self._trail
        assert self._basis is not None
        entries = trail.blamed[: trail.counts[BLAMED]].copy()
        slots, y = trail.entries[entries, SLOT], np.append(1.0, self._basis.row[: len(entries) - 1])
        starts = forms.starts[slots >> 1]
        lengths = forms.starts[(slots >> 1) + 1] - starts - 1
        rows = np.repeat(np.arange(len(slots)), lengths)
        terms = np.arange(len(rows)) + (starts - starts_of(lengths)[:-1])[rows]
        factors = forms.factors[terms] * (2 * (slots & 1) - 1)[rows]
        limits = trail.limits[entries]
        return Suspicion(self._reasons(), rows, forms.members[terms], factors, limits, y)

    def measure(self, point: Array) -> None:
        """Set `distances`: by code, the most by which `point` misses a row of each literal."""
        point = point if len(point) else self.point
        measure(self._forms, self._demands, point, self._values, self.distances)

    def advise(self) -> Implied | Hint | None:
        """After `check` and `measure`: what to do about the choices that the point fails."""
        trail, distances = self._trail, self.distances
        if not self.choices:
            return None
        hint, count = advise(
            self._demands, trail, self._option_starts, self._options,
            distances, self._activity, self._refuted,
        )  # fmt: skip
        consequences = []
        for code, entry in dict(self._refuted[:count].tolist()).items():
            trail.blamed[0], trail.counts[BLAMED] = entry, 1
            consequences.append((-literal_of(code), self._reasons()))
        if consequences:
            return Implied(consequences)
        return Hint(literal_of(hint)) if hint else None

    def worst_miss(self) -> float:
        """After `measure`: the most by which its point misses a row of a true literal."""
        return float(self.distances[self._trail.true[:-1] > 0].max())


@cache
def compile_kernels() -> None:
    """Compile the kernels, or load them from the cache, on a tiny problem."""
    solver = LinearSolver()
    solver.rows.require(1, ((0, 1.0), (1, 1.0)), 1.0, 2.0)
    solver.rows.require(2, ((0, 1.0), (1, -1.0)), 1.0, 2.0)
    solver.rows.require(2, ((0, 1.0), (1, 0.5)), -2.0, -1.0)
    solver.choices.append([1, 2])
    solver.prepare(2, [1, 2])
    solver.check([])
    solver.measure(solver.point)
    solver.advise()
    solver.check([1, 2])
