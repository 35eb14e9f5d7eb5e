"""The S-expression reader behind SMT-LIB and VNN-LIB. Every node knows where it was read."""

from __future__ import annotations

import math
import re
from dataclasses import dataclass
from enum import Enum
from fractions import Fraction

from smc_engine.errors import InputError
from smc_engine.outcome import watch_clock

MAX_DEPTH = 200  # Low enough for a caller to walk the tree by recursion.
MAX_DIGITS = 4000  # Below the length at which Python refuses to convert digits to an integer.

_TOKEN = re.compile(
    r"""(?P<blank>\s+|;[^\r\n]*)
      | (?P<open>\()
      | (?P<close>\))
      | "(?P<string>(?:[^"]|"")*+)"
      | \|(?P<quoted>[^|]*)\|
      | (?P<word>[^\s()";|]+)
      | (?P<unclosed>["|])""",
    re.VERBOSE,
)
# Wider than SMT-LIB's numerals: VNN-LIB files in use have signs and exponents.
_NUMBER = re.compile(r"[+-]?(?:[0-9]++\.?[0-9]*+|\.[0-9]++)(?:[eE](?P<exponent>[+-]?[0-9]+))?")
_LINE_BREAK = re.compile(r"\r\n?|\n")


class Kind(Enum):
    """What a token is. A symbol between bars is a symbol like any other."""

    SYMBOL = "symbol"
    KEYWORD = "keyword"
    NUMBER = "number"
    STRING = "string"


@dataclass(frozen=True, slots=True)
class Source:
    """A text, and the name by which errors call it."""

    name: str
    text: str

    def error(self, offset: int, cause: str) -> InputError:
        """The complaint about the character at `offset`."""
        lines = _LINE_BREAK.split(self.text[:offset])
        return InputError(f"{self.name}: line {len(lines)}, column {len(lines[-1]) + 1}: {cause}")


@dataclass(slots=True, eq=False, repr=False)
class _Located:
    source: Source
    start: int
    end: int

    def error(self, cause: str) -> InputError:
        """The complaint about this node, with its file, line and column."""
        return self.source.error(self.start, cause)

    def __str__(self) -> str:
        """The node as it was written."""
        return self.source.text[self.start : self.end]


@dataclass(slots=True, eq=False, repr=False)
class Token(_Located):
    """A leaf. `text` is without the bars of a symbol or the quotes of a string."""

    kind: Kind
    text: str

    def number(self) -> Fraction:
        """The exact value of a number."""
        match = _NUMBER.fullmatch(self.text)
        if self.kind is not Kind.NUMBER or match is None:
            raise self.error(f"expected a number, found {self}")
        if len(self.text) > MAX_DIGITS or abs(int(match["exponent"] or 0)) > MAX_DIGITS:
            raise self.error(f"a number may have at most {MAX_DIGITS} digits")
        return Fraction(self.text)


@dataclass(slots=True, eq=False, repr=False)
class Group(_Located):
    """A list in parentheses."""

    items: list[Node]

    @property
    def head(self) -> str | None:
        """The symbol that opens the list, if it opens with one."""
        first = self.items[0] if self.items else None
        return first.text if isinstance(first, Token) and first.kind is Kind.SYMBOL else None


Node = Token | Group


def parse(
    text: str, name: str, max_depth: int = MAX_DEPTH, deadline: float = math.inf
) -> list[Node]:
    """The top-level expressions of `text`. Errors call it `name` and give line and column."""
    source = Source(name, text)
    top = Group(source, 0, len(text), [])
    unfinished = [top]
    for match in _TOKEN.finditer(text):
        start, end = match.span()
        if match.lastgroup == "open":
            if len(unfinished) > max_depth:
                raise source.error(start, f"nested deeper than {max_depth} levels")
            group = Group(source, start, end, [])
            unfinished[-1].items.append(group)
            unfinished.append(group)
        elif match.lastgroup == "close":
            if len(unfinished) == 1:
                raise source.error(start, "this ')' closes nothing")
            watch_clock(deadline)
            unfinished.pop().end = end
        elif match.lastgroup != "blank":
            unfinished[-1].items.append(_token(source, match))
    if len(unfinished) > 1:
        raise unfinished[1].error("this '(' is never closed")
    return top.items


def _token(source: Source, match: re.Match[str]) -> Token:
    start, end = match.span()
    if match.lastgroup == "unclosed":
        raise source.error(start, f"this {match[0]} is never closed")
    if match.lastgroup == "string":
        return Token(source, start, end, Kind.STRING, match["string"].replace('""', '"'))
    if match.lastgroup == "quoted":
        return Token(source, start, end, Kind.SYMBOL, match["quoted"])
    word = match[0]
    if not word.isprintable():
        raise source.error(start, f"unprintable character in {word[:20]!r}")
    if _NUMBER.fullmatch(word):
        return Token(source, start, end, Kind.NUMBER, word)
    return Token(source, start, end, Kind.KEYWORD if word[0] == ":" else Kind.SYMBOL, word)
