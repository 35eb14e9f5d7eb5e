"""Gives formulas their meaning: names, functions, and the nodes that they become."""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import reduce
from graphlib import CycleError, TopologicalSorter
from typing import Any, NamedTuple

from nnverify import clock
from nnverify.graph import functions
from nnverify.graph.builder import Builder, Value, constant
from nnverify.graph.formula import Formula, Step
from nnverify.suggestions import suggestion
from smc_engine.errors import InputError

MAX_STEPS = 500_000  # of all formulas together, counted again in each stage of an integrator


class Condition(NamedTuple):
    """Holds where all `margins` are at least 0, or for a `strict` one, above 0."""

    margins: list[Value]
    strict: list[bool]


def _power(builder: Builder, base: Value, exponent: Value) -> Value:
    if exponent.number is None:
        raise InputError("an exponent must be a constant; a ** b is exp(b * log(a))")
    return builder.function(functions.POWER, base, exponent.number)


def _hypot(builder: Builder, *sides: Value) -> Value:
    squares = [(1, builder.function(functions.POWER, side, 2.0)) for side in sides]
    return builder.function(functions.POWER, builder.sum(squares), 0.5)


def _sign(builder: Builder, value: Value) -> Value:
    opposite = builder.sum([(-1, value)])
    at_least_zero = builder.select(builder.test(opposite), [constant(0), constant(1)])
    return builder.select(builder.test(value), [at_least_zero, constant(-1)])


def _where(builder: Builder, condition: Condition, yes: Value, no: Value) -> Value:
    for choice, strict in reversed(_choices(builder, condition)):
        yes = builder.select(choice, [no, yes] if strict else [yes, no])
    return yes


def _choices(builder: Builder, condition: Condition) -> list[tuple[Value, bool]]:
    """A strict inequality is tested by its negation."""
    return [
        (builder.test(builder.sum([(-1 if strict else 1, margin)])), strict)
        for margin, strict in zip(*condition, strict=True)
    ]


def _unary(code: int, parameter: float = 0.0) -> tuple[int, int, Callable[..., Value]]:
    return 1, 1, lambda builder, value: builder.function(code, value, parameter)


_ANY = 1_000
# The fewest and the most arguments of each, and what builds it.
FUNCTIONS: dict[str, tuple[int, int, Callable[..., Value]]] = {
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
_OPERATORS: dict[str, Callable[..., Value]] = {
    "+": lambda builder, left, right: builder.sum([(1, left), (1, right)]),
    "-": Builder.difference,
    "*": Builder.product,
    "/": Builder.quotient,
    "**": _power,
    "-x": lambda builder, value: builder.sum([(-1, value)]),
}


def check_names(formulas: Iterable[Formula], names: Iterable[str]) -> None:
    """Refuse a name that is none of `names`, an unknown function, and a wrong count."""
    known = {*names, "pi"}
    for formula in formulas:
        for step in formula.steps:
            if cause := _fault(step, known):
                raise formula.error(step, cause)


def _fault(step: Step, known: set[str]) -> str | None:
    name = step.payload
    if step.kind == "name" and name not in known:
        if name in FUNCTIONS:
            return f"{name} is a function; write {name}(...)"
        return f"unknown name {name[:60]!r}; {suggestion(name[:60], sorted(known))}"
    if step.kind != "call" or name in _OPERATORS:
        return None
    if name not in FUNCTIONS:
        if name in known:
            return f"{name} is not a function; a product needs its *"
        return f"unknown function {name[:60]!r}; {suggestion(name[:60], FUNCTIONS)}"
    fewest, most, _ = FUNCTIONS[name]
    if not fewest <= step.arity <= most:
        wanted = f"{fewest} argument{'s' * (fewest > 1)}{' or more' * (most > fewest)}"
        return f"{name} takes {wanted}, but has {step.arity}"
    return None


def check_cycles(lets: Mapping[str, Formula]) -> None:
    uses = {n: [s.payload for s in f.steps if s.kind == "name"] for n, f in lets.items()}
    try:
        TopologicalSorter(uses).prepare()
    except CycleError as error:
        cycle = error.args[1][::-1]
        formula = lets[cycle[0]]
        step = next(s for s in formula.steps if s.kind == "name" and s.payload == cycle[1])
        shown = " -> ".join(cycle if len(cycle) < 12 else [*cycle[:10], "...", cycle[-1]])
        raise formula.error(step, f"is defined by itself, in the cycle {shown}") from None


class Scope:
    """Turns checked formulas into values of `builder`. `lets` are put in where they are used."""

    def __init__(self, builder: Builder, lets: Mapping[str, Formula]) -> None:
        self.builder, self._lets, self._spent = builder, lets, 0
        self._values: dict[str, Value] = {}
        self._allowed = ""

    def bind(self, values: Mapping[str, Value], allowed: str) -> None:
        """Start afresh, with only `values` known. `allowed` says so, in a message."""
        self._values, self._allowed = {"pi": constant(math.pi), **values}, allowed
        self._values = {n: v for n, v in self._values.items() if n not in self._lets}

    def value(self, formula: Formula) -> Value:
        return _number(self._evaluate(formula), formula)

    def condition(self, formula: Formula) -> Condition:
        found = self._evaluate(formula)
        if not isinstance(found, Condition):
            raise InputError(f'{formula.field}: expected an inequality, such as "x**2 <= 1"')
        return found

    def _evaluate(self, top: Formula) -> Value | Condition:
        """A chain of names may be longer than Python's stack, so this keeps its own."""
        frames: list[tuple[str, Formula, Iterator[Step]]] = [("", top, iter(top.steps))]
        stack: list[Any] = []
        while frames:
            name, formula, steps = frames[-1]
            step, self._spent = next(steps, None), self._spent + 1
            if self._spent > MAX_STEPS:
                raise InputError(f"{top.field}: the step takes over {MAX_STEPS:,} operations")
            if step is None:
                clock.check()
                frames.pop()
                if frames:
                    self._values[name] = _number(stack[-1], formula)
            elif step.kind != "name":
                arguments = stack[len(stack) - step.arity :]
                try:
                    stack[len(stack) - step.arity :] = [self._apply(step, arguments)]
                except InputError as error:
                    raise formula.error(step, error) from None
            elif step.payload in self._values:
                stack.append(self._values[step.payload])
            elif inner := self._lets.get(step.payload):
                frames.append((step.payload, inner, iter(inner.steps)))
            else:
                place = "here" if formula is top else f"in {top.field}"
                raise formula.error(step, f"{step.payload} cannot be used {place}: {self._allowed}")
        return stack[0]

    def _apply(self, step: Step, arguments: list[Any]) -> Value | Condition:
        if step.kind == "number":
            return constant(step.payload)
        chooses = step.payload == "where"
        if chooses and not isinstance(arguments[0], Condition):
            raise InputError("the first argument of where must be an inequality")
        if any(isinstance(argument, Condition) for argument in arguments[chooses:]):
            raise InputError("an inequality is no number; write where(a <= b, 1, 0)")
        if step.kind == "call":
            build = _OPERATORS.get(step.payload) or FUNCTIONS[step.payload][2]
            return build(self.builder, *arguments)
        margins = [
            self.builder.difference(*((right, left) if "<" in sign else (left, right)))
            for sign, left, right in zip(step.payload, arguments, arguments[1:], strict=False)
        ]
        condition = Condition(margins, ["=" not in sign for sign in step.payload])
        _choices(self.builder, condition)  # before the branches, so that they know their side
        return condition


def _number(found: Value | Condition, formula: Formula) -> Value:
    if isinstance(found, Condition):
        raise formula.error(
            formula.steps[-1], "an inequality is no number; use where(a <= b, 1, 0)"
        )
    return found
