"""Gives formulas their meaning: names, functions, and the nodes that they become."""

import math
from collections.abc import Iterable, Iterator, Mapping
from graphlib import CycleError, TopologicalSorter
from typing import Any

from nnverify import clock
from nnverify.graph.builder import Builder, Value, constant
from nnverify.graph.formula import Formula, Instruction
from nnverify.graph.vocabulary import FUNCTIONS, OPERATORS, Condition, choices
from nnverify.suggestions import suggestion
from smc_engine.errors import InputError

MAX_STEPS = 500_000  # of all formulas together, counted again in each stage of an integrator


def check_names(formulas: Iterable[Formula], names: Iterable[str]) -> None:
    """Refuse a name that is none of `names`, an unknown function, and a wrong count."""
    known = {*names, "pi"}
    for formula in formulas:
        for step in formula.steps:
            if cause := _fault(step, known):
                raise formula.error(step, cause)


def _fault(step: Instruction, known: set[str]) -> str | None:
    name = step.payload
    if step.kind == "name" and name not in known:
        if name in FUNCTIONS:
            return f"{name} is a function; write {name}(...)"
        return f"unknown name {name[:60]!r}; {suggestion(name[:60], sorted(known))}"
    if step.kind != "call" or name in OPERATORS:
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
        frames: list[tuple[str, Formula, Iterator[Instruction]]] = [("", top, iter(top.steps))]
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

    def _apply(self, step: Instruction, arguments: list[Any]) -> Value | Condition:
        if step.kind == "number":
            return constant(step.payload)
        chooses = step.payload == "where"
        if chooses and not isinstance(arguments[0], Condition):
            raise InputError("the first argument of where must be an inequality")
        if any(isinstance(argument, Condition) for argument in arguments[chooses:]):
            raise InputError("an inequality is no number; write where(a <= b, 1, 0)")
        if step.kind == "call":
            build = OPERATORS.get(step.payload) or FUNCTIONS[step.payload][2]
            return build(self.builder, *arguments)
        margins = [
            self.builder.difference(*((right, left) if "<" in sign else (left, right)))
            for sign, left, right in zip(step.payload, arguments, arguments[1:], strict=False)
        ]
        condition = Condition(margins, ["=" not in sign for sign in step.payload])
        choices(self.builder, condition)  # before the branches, so that they know their side
        return condition


def _number(found: Value | Condition, formula: Formula) -> Value:
    if isinstance(found, Condition):
        raise formula.error(
            formula.steps[-1], "an inequality is no number; use where(a <= b, 1, 0)"
        )
    return found
