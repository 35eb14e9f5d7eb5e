"""Half-spaces and small linear programs in exact arithmetic.

Whether an initial set touches an obstacle, or a state lies on a wall, decides a verdict, so no
tolerance may enter. The programs are tiny, and go to the rational simplex of the engine.
"""

import math
from collections.abc import Iterable, Sequence
from fractions import Fraction

from gmpy2 import mpq

from nnverify import clock
from smc_engine.smtlib.simplex import UPPER, Simplex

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
    if (program := _feasible(rows, dimension)) is None:
        return None
    ends = [[program.maximize(x, sign, clock.check) for sign in (-1, 1)] for x in range(dimension)]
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
    program = _feasible(rows, dimension + 1)
    if program is None or (program.maximize(dimension, 1, clock.check) or 0) <= 0:
        return None
    return [Fraction(int(x.numerator), int(x.denominator)) for x in program.values[:dimension]]


def _feasible(rows: Sequence[Row], dimension: int) -> Simplex | None:
    """Return a program at a point of the rows, if there is one. Its first variables are axes."""
    program, limits = Simplex(), []
    for _ in range(dimension):
        program.add_variable()
    for *normal, offset in rows:
        if terms := [(axis, mpq(a)) for axis, a in enumerate(normal) if a]:
            limits.append((program.add_variable(terms), mpq(offset)))
        elif offset < 0:
            return None
    for variable, offset in limits:
        program.push_bound(variable, UPPER, offset, 0)
    return None if program.check(clock.check) else program
