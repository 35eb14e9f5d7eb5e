"""The simplex method of Dutertre and de Moura (CAV 2006) in rationals: bounds come and go."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterable

from gmpy2 import mpq

LOWER, UPPER = 0, 1
Farkas = list[tuple[int, mpq]]  # The reasons of some bounds, each with its positive multiplier.

_GREEDY_PIVOTS = 200  # After so many in one check, Bland's rule takes over, which cannot cycle.


class Simplex:
    """Variables 0 ... n - 1, tied by equations. Only basic variables may violate their bounds."""

    def __init__(self) -> None:
        self.values: list[mpq] = []
        self._limits: tuple[list[mpq | None], ...] = ([], [])
        self._reasons: tuple[list[int], ...] = ([], [])
        self._rows: dict[int, dict[int, mpq]] = {}  # basic = the sum of coefficient * non-basic
        self._columns: dict[int, set[int]] = defaultdict(set)  # non-basic -> its rows
        self._suspects: set[int] = set()  # Holds every basic variable out of its bounds.
        self._undo: list[tuple[int, int, mpq | None, int]] = []

    def add_variable(self, equal_to: Iterable[tuple[int, mpq]] = ()) -> int:
        """A free variable, or a sum of free ones. Add them all before the first bound."""
        variable = len(self.values)
        self.values.append(mpq(0))
        for side in (LOWER, UPPER):
            self._limits[side].append(None)
            self._reasons[side].append(0)
        for other, coefficient in equal_to:
            self._rows.setdefault(variable, {})[other] = coefficient
            self._columns[other].add(variable)
        return variable

    def push_bound(self, variable: int, side: int, limit: mpq, reason: int) -> Farkas | None:
        """Add a bound; or, if it crosses the opposite one, add nothing and return the two."""
        old, opposite = self._limits[side][variable], self._limits[1 - side][variable]
        if opposite is not None and _beyond(opposite, side, limit):
            return [(reason, mpq(1)), (self._reasons[1 - side][variable], mpq(1))]
        self._undo.append((variable, side, old, self._reasons[side][variable]))
        if old is None or _beyond(old, side, limit):
            self._limits[side][variable], self._reasons[side][variable] = limit, reason
            if variable in self._rows:
                self._suspects.add(variable)
            elif _beyond(self.values[variable], side, limit):
                self._move(variable, limit - self.values[variable])
        return None

    def keep_bounds(self, count: int) -> None:
        """Take back all but the first `count` bounds. The values stay, as a warm start."""
        while len(self._undo) > count:
            variable, side, limit, reason = self._undo.pop()
            self._limits[side][variable], self._reasons[side][variable] = limit, reason

    def check(self, before_pivot: Callable[[], None]) -> Farkas | None:
        """Bring `values` within all bounds, or return bounds that contradict each other."""
        pivots = 0
        while self._suspects:
            basic = min(self._suspects)
            side = self._violated_side(basic)
            if side is None:
                self._suspects.remove(basic)
                continue
            row = self._rows[basic]
            # The side of its own at which each variable of the row can help no further.
            stops = {other: side if row[other] < 0 else 1 - side for other in row}
            free = [v for v, stop in stops.items() if self._limits[stop][v] != self.values[v]]
            if not free:
                blocking = [(self._reasons[stop][v], abs(row[v])) for v, stop in stops.items()]
                return [(self._reasons[side][basic], mpq(1)), *blocking]
            before_pivot()
            pivots += 1
            entering = min(free, key=self._disturbance if pivots < _GREEDY_PIVOTS else int)
            self._move(entering, (self._limits[side][basic] - self.values[basic]) / row[entering])
            self._pivot(basic, entering)
        return None

    def maximize(self, variable: int, sign: int, before_pivot: Callable[[], None]) -> mpq | None:
        """Return the greatest sign * variable, or None if it has none. `check` must have passed.

        Bland's rule picks the pivots, so they cannot cycle.
        """
        values, limits = self.values, self._limits
        while True:
            gains = self._rows.get(variable, {variable: mpq(1)})
            sides = {other: UPPER if sign * gain > 0 else LOWER for other, gain in gains.items()}
            free = [other for other, side in sides.items() if limits[side][other] != values[other]]
            if not free:
                return sign * values[variable]
            entering = min(free)
            way = 1 if sides[entering] == UPPER else -1
            rates = {basic: way * self._rows[basic][entering] for basic in self._columns[entering]}
            stops = [
                ((limit - values[moved]) / rate, moved)
                for moved, rate in (rates | {entering: way}).items()
                if (limit := limits[UPPER if rate > 0 else LOWER][moved]) is not None
            ]
            if not stops:
                return None
            before_pivot()
            room, leaving = min(stops)
            self._move(entering, way * room)
            if leaving != entering:
                self._pivot(leaving, entering)

    def _disturbance(self, variable: int) -> tuple[bool, int]:
        bounded = any(limits[variable] is not None for limits in self._limits)
        return bounded, len(self._columns[variable])

    def _violated_side(self, variable: int) -> int | None:
        value = self.values[variable]
        lower, upper = self._limits[LOWER][variable], self._limits[UPPER][variable]
        if lower is not None and value < lower:
            return LOWER
        return UPPER if upper is not None and value > upper else None

    def _move(self, variable: int, step: mpq) -> None:
        values, rows = self.values, self._rows
        values[variable] += step
        for basic in self._columns[variable]:
            values[basic] += step * rows[basic][variable]
        self._suspects |= self._columns[variable]

    def _pivot(self, leaving: int, entering: int) -> None:
        rows, columns = self._rows, self._columns
        old = rows.pop(leaving)
        for variable in old:
            columns[variable].remove(leaving)
        scale = -1 / old.pop(entering)
        new = {variable: scale * coefficient for variable, coefficient in old.items()}
        new[leaving] = -scale
        for basic in columns.pop(entering):
            row = rows[basic]
            factor = row.pop(entering)
            for variable, coefficient in new.items():
                if variable not in row:
                    row[variable] = factor * coefficient
                    columns[variable].add(basic)
                elif total := row[variable] + factor * coefficient:
                    row[variable] = total
                else:
                    del row[variable]
                    columns[variable].remove(basic)
        rows[entering] = new
        for variable in new:
            columns[variable].add(entering)
        self._suspects.remove(leaving)
        self._suspects.add(entering)


def _beyond(value: mpq, side: int, limit: mpq) -> bool:
    return bool(value > limit if side == UPPER else value < limit)
