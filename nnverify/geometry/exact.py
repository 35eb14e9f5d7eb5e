"""Half-spaces and small linear programs in exact arithmetic.

Whether an initial set touches an obstacle, or a state lies on a wall, decides a verdict, so no
tolerance may enter. These programs are tiny and solved a few times a problem.
"""

import math
from collections.abc import Iterable, Sequence
from fractions import Fraction

from gmpy2 import mpq

from nnverify import clock

Row = tuple[int, ...]
"""(a_1, ..., a_n, b) for the half-space a.x <= b."""


def exact_row(numbers: Iterable[float | Fraction]) -> Row:
    """Scale `numbers` by a positive factor to integers without a common divisor."""
    ratios = [Fraction(number) for number in numbers]
    scale = math.lcm(*(ratio.denominator for ratio in ratios))
    integers = [int(ratio * scale) for ratio in ratios]
    divisor = math.gcd(*integers) or 1
    return tuple(integer // divisor for integer in integers)


def flipped(row: Row) -> Row:
    """Return the closed half-space on the other side."""
    return tuple(-entry for entry in row)


def satisfies(rows: Iterable[Row], point: Sequence[float]) -> bool:
    *scaled, scale = exact_row([*point, 1])
    return all(
        sum(a * x for a, x in zip(row[:-1], scaled, strict=True)) <= row[-1] * scale for row in rows
    )


def rounded_up(value: Fraction) -> float:
    try:
        nearest = float(value)
    except OverflowError:
        return math.inf if value > 0 else math.nextafter(-math.inf, 0)
    return nearest if nearest >= value else math.nextafter(nearest, math.inf)


def bounding_box(rows: Sequence[Row], dimension: int) -> list[tuple[float, float]] | None:
    """Return the (low, high) of each axis, rounded outward, or None if the rows have no point."""
    program = _Simplex(rows, dimension)
    if not program.make_feasible():
        return None
    ends = [[program.maximize(axis, sign) for sign in (-1, 1)] for axis in range(dimension)]
    reach = [[math.inf if end is None else rounded_up(end) for end in pair] for pair in ends]
    return [(0.0 - below, above) for below, above in reach]


def find_point(
    closed: Sequence[Row], strict: Sequence[Row], dimension: int
) -> list[Fraction] | None:
    """Return a point that meets `closed`, and `strict` strictly, or None if there is none.

    The point lies as deep inside `strict` as it can, up to a depth of 1, so that it most likely
    survives rounding.
    """
    rows = [(*row[:-1], 0, row[-1]) for row in closed]
    rows += [(*row[:-1], sum(map(abs, row[:-1])) or 1, row[-1]) for row in strict]
    rows.append((*[0] * dimension, 1, 1))
    program = _Simplex(rows, dimension + 1)
    if not program.make_feasible():
        return None
    depth = program.maximize(dimension, 1)
    return program.point()[:dimension] if depth is not None and depth > 0 else None


class _Simplex:
    """The simplex method on a dictionary of fractions, with Bland's rule against cycling.

    Variables 0 to n - 1 are the free coordinates, the next the slacks, and the last the artificial
    variable of the first phase. `table[v]` gives basic variable v as a constant, in its last place,
    plus multiples of the variables in `columns`.
    """

    def __init__(self, rows: Sequence[Row], dimension: int) -> None:
        self.dimension = dimension
        self.artificial = dimension + len(rows)
        self.columns = [*range(dimension), self.artificial]
        self.table = {
            dimension + index: [*(mpq(-a) for a in row[:-1]), mpq(0), mpq(row[-1])]
            for index, row in enumerate(rows)
        }
        for column in range(dimension):
            slack = next((v for v in self._slacks() if self.table[v][column]), None)
            if slack is not None:
                self._pivot(slack, column)

    def make_feasible(self) -> bool:
        """Run the first phase; say whether the rows have a point."""
        worst = min(self._slacks(), key=lambda v: self.table[v][-1], default=None)
        if worst is None or self.table[worst][-1] >= 0:
            return True
        for slack in self._slacks():
            self.table[slack][self.dimension] = mpq(1)
        self._pivot(worst, self.dimension)
        if self.maximize(self.artificial, -1) != 0:
            return False
        if self.artificial in self.table:
            row = self.table[self.artificial]
            self._pivot(self.artificial, next(j for j, entry in enumerate(row[:-1]) if entry))
        column = self.columns.index(self.artificial)
        for row in self.table.values():
            row[column] = mpq(0)
        return True

    def maximize(self, variable: int, sign: int) -> Fraction | None:
        """Return the greatest value of sign * variable, or None if it has none."""
        while variable in self.table:
            gains = [sign * entry for entry in self.table[variable][:-1]]
            if any(
                gain and v < self.dimension for gain, v in zip(gains, self.columns, strict=True)
            ):
                return None
            rising = [column for column, gain in enumerate(gains) if gain > 0]
            if not rising:
                return sign * self._value(variable)
            column = min(rising, key=self.columns.__getitem__)
            limits = [
                (self.table[v][-1] / -self.table[v][column], v)
                for v in self._slacks()
                if self.table[v][column] < 0
            ]
            if not limits:
                return None
            self._pivot(min(limits)[1], column)
        # Out of the basis are only the artificial variable at 0 and coordinates that no row limits.
        return Fraction(0) if variable == self.artificial else None

    def point(self) -> list[Fraction]:
        return [self._value(axis) for axis in range(self.dimension)]

    def _value(self, variable: int) -> Fraction:
        value = self.table.get(variable, [mpq(0)])[-1]
        return Fraction(int(value.numerator), int(value.denominator))

    def _slacks(self) -> list[int]:
        return [variable for variable in self.table if variable >= self.dimension]

    def _pivot(self, leaving: int, column: int) -> None:
        clock.check()
        old = self.table.pop(leaving)
        solved = [-entry / old[column] for entry in old]
        solved[column] = 1 / old[column]
        for row in self.table.values():
            if factor := row[column]:
                row[column] = mpq(0)
                row[:] = [a + factor * b if b else a for a, b in zip(row, solved, strict=True)]
        self.table[self.columns[column]] = solved
        self.columns[column] = leaving
