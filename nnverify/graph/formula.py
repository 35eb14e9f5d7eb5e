"""Parses a formula into postfix steps. A formula is data: nothing here runs it as Python."""

import math
import re
import unicodedata
from typing import Any, NamedTuple

from nnverify import clock
from smc_engine.errors import InputError

MAX_LENGTH = 10_000
MAX_DEPTH = 100

NAME = re.compile(r"[^\W\d]\w*")
_TOKEN = re.compile(
    rf"(?P<number>(?:[0-9]+(?:_[0-9]+)*\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)"
    rf"|(?P<name>{NAME.pattern})|(?P<sign>\*\*|//|[<>=!]=|\S)"
)
COMPARISONS = ("<=", "<", ">=", ">")
_BINDING = {"+": 1, "-": 1, "*": 2, "/": 2, "//": 2, "%": 2, "**": 4, "^": 4}
_NEGATION = 3
_HINTS = {
    "==": "only <=, <, >= and > compare",
    "!=": "only <=, <, >= and > compare",
    "=": "only <=, <, >= and > compare",
    "[": "give each state a name of its own",
    ".": "write sin(x), not np.sin(x)",
    "if": "write where(a <= b, yes, no)",
    "and": "list the inequalities of a shape, or nest where()",
    "&": "list the inequalities of a shape, or nest where()",
    "or": "give several shapes, or nest where()",
    "|": "give several shapes, or nest where()",
    "−": "write a plain -",
    "–": "write a plain -",
    "×": "write *",
    "·": "write *",
    "≤": "write <=",
    "≥": "write >=",
}


class Instruction(NamedTuple):
    """Takes `arity` values off the stack and puts one back.

    `kind` is "number", "name", "call" (also for an operator) or "compare", whose `payload` lists
    the signs of a chain such as a <= b <= c.
    """

    kind: str
    payload: Any
    arity: int
    column: int


class Formula(NamedTuple):
    field: str
    steps: tuple[Instruction, ...]

    def error(self, step: Instruction, cause: object) -> InputError:
        return _error(self.field, step.column, cause)


def parse(text: Any, field: str) -> Formula:
    """Parse `text`, or take a number as it is. Errors name `field` and the column."""
    if isinstance(text, bool) or not isinstance(text, str | int | float):
        raise InputError(f"{field}: expected a formula in quotes, or a number")
    if not isinstance(text, str):
        if not abs(text) < 1e300:
            raise InputError(f"{field}: must be a finite number")
        return Formula(field, (Instruction("number", float(text), 0, 1),))
    if len(text) > MAX_LENGTH:
        raise InputError(
            f"{field}: has {len(text):,} characters, over the limit of {MAX_LENGTH:,}; "
            "name its parts in [let]"
        )
    clock.check()
    return _Parser(text, field).formula()


def _error(field: str, column: int, cause: object) -> InputError:
    return InputError(f"{field}: column {column}: {cause}")


class _Parser:
    """Precedence climbing, as in Python, except that ^ is a power too."""

    def __init__(self, text: str, field: str) -> None:
        self.field, self.steps, self.place = field, list[Instruction](), 0
        self.tokens = [(m.lastgroup, m[0], m.start() + 1) for m in _TOKEN.finditer(text)]
        self.tokens.append(("end", "", len(text.rstrip()) + 1))

    def formula(self) -> Formula:
        self._comparison(0)
        self._expect("", "an operator or the end")
        return Formula(self.field, tuple(self.steps))

    def _next(self) -> str:
        return self.tokens[self.place][1]

    def _take(self) -> tuple[str | None, str, int]:
        self.place += 1
        return self.tokens[self.place - 1]

    def _expect(self, text: str, wanted: str) -> None:
        if self._next() != text:
            raise self._unexpected(wanted)
        self.place += 1

    def _unexpected(self, wanted: str) -> InputError:
        kind, text, column = self.tokens[self.place]
        found = "the formula ends" if kind == "end" else f"found {text[:40]!r}"
        if kind == "sign" and not text.isascii():
            found += f" ({unicodedata.name(text, 'an unnamed character').lower()})"
        hint = f"; {_HINTS[text]}" if text in _HINTS else ""
        return _error(self.field, column, f"expected {wanted}, but {found}{hint}")

    def _comparison(self, depth: int) -> None:
        self._expression(0, depth)
        signs, column = [], self.tokens[self.place][2]
        while self._next() in COMPARISONS:
            signs.append(self._take()[1])
            self._expression(0, depth)
        if signs:
            self.steps.append(Instruction("compare", tuple(signs), len(signs) + 1, column))

    def _expression(self, floor: int, depth: int) -> None:
        if depth > MAX_DEPTH:
            cause = f"the nesting is deeper than the limit of {MAX_DEPTH}; name its parts in [let]"
            raise _error(self.field, self.tokens[self.place][2], cause)
        self._operand(depth)
        while (binding := _BINDING.get(self._next(), 0)) > floor:
            _, sign, column = self._take()
            if binding > _NEGATION:  # a power binds to the right
                self._expression(_NEGATION, depth + 1)
            else:
                self._expression(binding, depth)
            self.steps.append(Instruction("call", "**" if sign == "^" else sign, 2, column))

    def _operand(self, depth: int) -> None:
        if self.tokens[self.place][0] in ("sign", "end") and self._next() not in ("(", "+", "-"):
            raise self._unexpected("a number, a name or (")
        kind, text, column = self._take()
        if kind == "number":
            if not math.isfinite(float(text)):
                raise _error(self.field, column, f"{text[:40]} is too large for floating point")
            self.steps.append(Instruction("number", float(text), 0, column))
        elif text == "(":
            self._comparison(depth + 1)
            self._expect(")", f"the ) for the ( in column {column}")
        elif kind == "sign":
            self._expression(_NEGATION, depth + 1)
            self.steps += [Instruction("call", "-x", 1, column)] * (text == "-")
        elif self._next() != "(":
            self.steps.append(Instruction("name", text, 0, column))
        else:
            count = 0
            while count == 0 or self._next() == ",":
                self.place, count = self.place + 1, count + 1
                self._comparison(depth + 1)
            self._expect(")", f"a comma, or the ) that ends {text[:40]}(")
            self.steps.append(Instruction("call", text, count, column))
