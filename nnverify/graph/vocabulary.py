"""The operators and functions of formulas, and the nodes that each becomes."""

import math
from collections.abc import Callable
from functools import reduce
from itertools import pairwise
from typing import NamedTuple

from gmpy2 import mpq

from nnverify.graph import functions
from nnverify.graph.builder import Builder, Value, constant
from smc_engine.errors import InputError


class Condition(NamedTuple):
    """Holds where all `margins` are at least 0, or for a `strict` one, above 0."""

    margins: list[Value]
    strict: list[bool]


def _power(builder: Builder, base: Value, exponent: Value) -> Value:
    """As in numpy, a negative base needs a whole exponent, and 0 one that is not negative."""
    if exponent.number is not None:
        return builder.function(functions.POWER, base, exponent.number)
    opposite = _minus(builder, base)
    at_most_zero, at_least_zero = builder.test(opposite), builder.test(base)
    positive, size = (
        builder.function(functions.EXP, builder.product(exponent, _log(builder, side)))
        for side in (base, opposite)
    )
    # 0 times a root is undefined where the root is, and otherwise adds nothing.
    fraction = builder.difference(_floor(builder, exponent), exponent)
    odd = _remainder(builder, exponent, constant(2))
    sign = builder.sum([(-2, odd), (0, builder.function(functions.POWER, fraction, 0.5))], 1)
    above_zero = builder.lesser(_ceil(builder, exponent), constant(1))
    zero = builder.sum([(-1, above_zero), (0, builder.function(functions.POWER, exponent, 0.5))], 1)
    others = builder.select(at_least_zero, [zero, builder.product(sign, size)])
    return builder.select(at_most_zero, [others, positive])


def _minus(builder: Builder, value: Value) -> Value:
    return builder.sum([(-1, value)])


def _log(builder: Builder, value: Value) -> Value:
    return builder.function(functions.LOG, value)


def _floor(builder: Builder, value: Value) -> Value:
    return builder.function(functions.FLOOR, value)


def _ceil(builder: Builder, value: Value) -> Value:
    return _minus(builder, _floor(builder, _minus(builder, value)))


def _trunc(builder: Builder, value: Value) -> Value:
    above, below = builder.greater(value, constant(0)), builder.lesser(value, constant(0))
    return builder.sum([(1, _floor(builder, above)), (1, _ceil(builder, below))])


def _floor_quotient(builder: Builder, left: Value, right: Value) -> Value:
    quotient = builder.quotient(left, right)
    if quotient.terms:
        return _floor(builder, quotient)
    return Value({}, mpq(math.floor(quotient.constant)))  # as a float it might round up


def _remainder(builder: Builder, left: Value, right: Value) -> Value:
    """It has the sign of `right`. The clip changes no value, but keeps rounding within range."""
    rest = builder.difference(left, builder.product(right, _floor_quotient(builder, left, right)))
    if right.number is None or mpq(right.number) != right.constant:
        return rest
    return builder.function(functions.CLIP, rest, *sorted([0.0, right.number]))


def _interp(builder: Builder, value: Value, *table: Value) -> Value:
    """Join the points (x, y) of a table by lines, and hold its first and last y beyond them."""
    places, heights = [place.number for place in table[::2]], table[1::2]
    known = [place for place in places if place is not None]
    if not len(places) == len(heights) == len(known) or known != sorted(set(known)):
        raise InputError("write interp(x, x1, y1, x2, y2, ...), with constants x1 < x2 < ...")
    parts = [(mpq(1), heights[0])]
    for (left, low), (right, high) in pairwise(zip(known, heights, strict=True)):
        run = builder.sum([(1, builder.function(functions.CLIP, value, left, right))], -left)
        rise = builder.product(run, builder.difference(high, low))
        parts.append((1 / (mpq(right) - mpq(left)), rise))
    return builder.sum(parts)


def _hypot(builder: Builder, *sides: Value) -> Value:
    squares = [(1, builder.function(functions.POWER, side, 2.0)) for side in sides]
    return builder.function(functions.POWER, builder.sum(squares), 0.5)


def _sign(builder: Builder, value: Value) -> Value:
    at_least_zero = builder.select(builder.test(_minus(builder, value)), [constant(0), constant(1)])
    return builder.select(builder.test(value), [at_least_zero, constant(-1)])


def _where(builder: Builder, condition: Condition, yes: Value, no: Value) -> Value:
    for choice, strict in reversed(choices(builder, condition)):
        yes = builder.select(choice, [no, yes] if strict else [yes, no])
    return yes


def choices(builder: Builder, condition: Condition) -> list[tuple[Value, bool]]:
    """A strict inequality is tested by its negation."""
    return [
        (builder.test(builder.sum([(-1 if strict else 1, margin)])), strict)
        for margin, strict in zip(*condition, strict=True)
    ]


Function = tuple[int, int, Callable[..., Value]]
"""The fewest and the most arguments, and what builds it."""


def _scaled(factor: float, inner: Callable[..., Value] = lambda _, value: value) -> Function:
    return 1, 1, lambda builder, value: builder.sum([(factor, inner(builder, value))])


def _unary(code: int, parameter: float = 0.0) -> Function:
    return 1, 1, lambda builder, value: builder.function(code, value, parameter)


_ANY = 1_000
RESERVED: dict[str, Function] = {
    "sin": _unary(functions.SIN),
    "cos": _unary(functions.COS),
    "tan": _unary(functions.TAN),
    "atan": _unary(functions.ATAN),
    "atan2": (2, 2, Builder.angle),
    "tanh": _unary(functions.TANH),
    "exp": _unary(functions.EXP),
    "log": _unary(functions.LOG),
    "sqrt": _unary(functions.POWER, 0.5),
    "abs": _unary(functions.ABS),
    "sign": (1, 1, _sign),
    "hypot": (2, _ANY, _hypot),
    "min": (2, _ANY, lambda builder, *values: reduce(builder.lesser, values)),
    "max": (2, _ANY, lambda builder, *values: reduce(builder.greater, values)),
    "clip": (3, 3, Builder.clip),
    "where": (3, 3, _where),
}
# A problem may use the names of the others for its own values. Only a call means the function.
FUNCTIONS: dict[str, Function] = RESERVED | {
    "asin": _unary(functions.ASIN),
    "acos": _unary(functions.ACOS),
    "sinh": _unary(functions.SINH),
    "cosh": _unary(functions.COSH),
    "asinh": _unary(functions.ASINH),
    "acosh": _unary(functions.ACOSH),
    "atanh": _unary(functions.ATANH),
    "sigmoid": _unary(functions.SIGMOID),
    "softplus": _unary(functions.SOFTPLUS),
    "log2": _scaled(1 / math.log(2), _log),
    "log10": _scaled(1 / math.log(10), _log),
    "radians": _scaled(math.pi / 180),
    "degrees": _scaled(180 / math.pi),
    "floor": (1, 1, _floor),
    "ceil": (1, 1, _ceil),
    "trunc": (1, 1, _trunc),
    "round": _unary(functions.ROUND),
    "interp": (5, _ANY, _interp),
}
OPERATORS: dict[str, Callable[..., Value]] = {
    "+": lambda builder, left, right: builder.sum([(1, left), (1, right)]),
    "-": Builder.difference,
    "*": Builder.product,
    "/": Builder.quotient,
    "//": _floor_quotient,
    "%": _remainder,
    "**": _power,
    "-x": _minus,
}
