"""The function symbols of QF_LRA. On constant arguments each folds to a constant."""

from __future__ import annotations

from collections.abc import Callable
from functools import reduce
from itertools import combinations, pairwise
from typing import Any, NamedTuple

from gmpy2 import mpq

from smc_engine.sexpr import Group
from smc_engine.smtlib.arithmetic import ONE, Arithmetic, Linear, combine, constant, scaled

Value = int | Linear  # A Bool is a literal of the circuit.
MAX_BITS = 2**20  # Repeated squaring would otherwise fill the memory from a few lines.


def sort_of(value: Value) -> str:
    return "Bool" if isinstance(value, int) else "Real"


class _Refused(Exception):
    """The arguments have the right sorts, yet the term lies outside the logic."""


def _equal(circuit: Arithmetic, left: Any, right: Any) -> int:
    return circuit.iff(left, right) if isinstance(left, int) else circuit.equal(left, right)


def _ite(circuit: Arithmetic, args: list[Any]) -> Value:
    return circuit.if_then_else(*args) if isinstance(args[1], int) else circuit.choose(*args)


def _chain(*, strict: bool, falling: bool) -> Callable[[Arithmetic, list[Linear]], int]:
    def compare(circuit: Arithmetic, args: list[Linear]) -> int:
        if len(args) == 2:
            return circuit.less(args[falling], args[not falling], strict=strict)
        pairs = pairwise(reversed(args) if falling else args)
        return circuit.all_of(circuit.less(low, high, strict=strict) for low, high in pairs)

    return compare


def _minus(_: Arithmetic, args: list[Linear]) -> Linear:
    if len(args) == 1:
        return scaled(-ONE, args[0])
    return combine([(ONE, args[0]), *((-ONE, term) for term in args[1:])])


def _times(left: Linear, right: Linear) -> Linear:
    if left.form and right.form:
        raise _Refused("a product of two variables is non-linear, and QF_LRA is linear")
    factor, term = (right.constant, left) if left.form else (left.constant, right)
    if factor.numerator.bit_length() + factor.denominator.bit_length() > MAX_BITS:
        raise _Refused(f"a constant factor has more than {MAX_BITS} bits")
    return scaled(factor, term)


def _over(left: Linear, right: Linear) -> Linear:
    if right.form:
        raise _Refused("division by a variable is non-linear, and QF_LRA is linear")
    if right.constant == 0:
        raise _Refused("division by zero")
    return _times(left, constant(mpq(1) / right.constant))


class _Operator(NamedTuple):
    sort: str | None  # Of the arguments. None: any one sort, after the condition of an `ite`.
    fewest: int
    apply: Callable[[Arithmetic, list[Any]], Value]
    variadic: bool = True


OPERATORS = {
    "not": _Operator("Bool", 1, lambda c, args: -args[0], variadic=False),
    "and": _Operator("Bool", 0, Arithmetic.all_of),
    "or": _Operator("Bool", 0, Arithmetic.any_of),
    "=>": _Operator("Bool", 2, lambda c, args: c.any_of([*(-a for a in args[:-1]), args[-1]])),
    "xor": _Operator("Bool", 2, lambda c, args: reduce(lambda a, b: -c.iff(a, b), args)),
    "=": _Operator(None, 2, lambda c, args: c.all_of(_equal(c, *p) for p in pairwise(args))),
    "distinct": _Operator(
        None, 2, lambda c, args: c.all_of(-_equal(c, *p) for p in combinations(args, 2))
    ),
    "ite": _Operator(None, 3, _ite, variadic=False),
    "<": _Operator("Real", 2, _chain(strict=True, falling=False)),
    "<=": _Operator("Real", 2, _chain(strict=False, falling=False)),
    ">": _Operator("Real", 2, _chain(strict=True, falling=True)),
    ">=": _Operator("Real", 2, _chain(strict=False, falling=True)),
    "+": _Operator("Real", 1, lambda c, args: combine((ONE, term) for term in args)),
    "-": _Operator("Real", 1, _minus),
    "*": _Operator("Real", 1, lambda c, args: reduce(_times, args)),
    "/": _Operator("Real", 2, lambda c, args: reduce(_over, args)),
    # Not in the logic, but other tools print it around numerals.
    "to_real": _Operator("Real", 1, lambda c, args: args[0], variadic=False),
}


def apply(circuit: Arithmetic, call: Group, head: str, args: list[Value]) -> Value:
    """The value of `call`, whose `head` is one of OPERATORS and whose arguments are `args`."""
    operator = OPERATORS[head]
    count = max(len(args), operator.fewest) if operator.variadic else operator.fewest
    sorts = [operator.sort or (sort_of(args[-1]) if args else "Bool")] * count
    if head == "ite":
        sorts[0] = "Bool"
    if list(map(sort_of, args)) != sorts:
        check_arguments(call, args, sorts)
    try:
        return operator.apply(circuit, args)
    except _Refused as refusal:
        raise call.error(str(refusal)) from None


def substituted(call: Group, template: Linear, args: list[Any]) -> Linear:
    """`template` with `args` in the places of its parameters: see `arithmetic.parameter`."""
    own = Linear(tuple(item for item in template.form if item[0] > 0), template.constant)
    try:
        parts = [_times(constant(factor), args[-1 - v]) for v, factor in template.form if v < 0]
    except _Refused as refusal:
        raise call.error(str(refusal)) from None
    return combine((ONE, part) for part in (own, *parts))


def check_arguments(call: Group, args: list[Value], sorts: list[str]) -> None:
    if len(args) != len(sorts):
        raise call.error(f"{call.head} needs {len(sorts)} argument(s), not {len(args)}")
    for node, value, sort in zip(call.items[1:], args, sorts, strict=True):
        if sort_of(value) != sort:
            raise node.error(f"{call.head} needs a {sort} here, not a {sort_of(value)}")
