"""Parses TOML or JSON into tables that know their keys and their place in the file."""

from __future__ import annotations

import json
import re
import tomllib
import unicodedata
from collections.abc import Sequence
from itertools import accumulate
from typing import Any

from nnverify.suggestions import suggestion
from smc_engine.errors import InputError

MAX_NESTING = 32

_INFINITIES = ("inf", "-inf")  # as JSON must spell them

_QUOTED = r'"(?!"")(?:[^"\\\n]|\\.)*+"?'
_LONG = r'"{3}(?:[^"\\]|\\[\s\S]|"{1,2}+(?!"))*+"{0,5}' r"|'{3}(?:[^']|'{1,2}+(?!'))*+'{0,5}"
_STRING_OR_COMMENT = re.compile(rf"{_LONG}|{_QUOTED}|'[^'\n]*+'?|#.*")
_ODD_SPACE = re.compile(rf"({_STRING_OR_COMMENT.pattern})|[\xa0\u2000-\u200a\u202f\u205f\u3000]")
_PATH = re.compile(
    rf"""((?:"file"|'file'|\bfile)\s*+[=:]\s*+)({_QUOTED})|{_STRING_OR_COMMENT.pattern}""",
    re.IGNORECASE,
)
_BACKSLASH = re.compile(r'(\\(?:"|u[0-9A-Fa-f]{4}|U[0-9A-Fa-f]{8}))|\\[\\/]?')
_DOTTED_KEY = re.compile(rf"(?:\.[ \t]*+[\w-]++[ \t]*+){{{MAX_NESTING}}}")


def parse_document(text: str, suffix: str) -> Any:
    """The contents of TOML text, or of JSON text, which its suffix or an opening brace shows."""
    written, text = text, _with_forward_slashes(_with_plain_spaces(text))
    _check_nesting(text)
    is_json = suffix.lower() == ".json" or text.lstrip().startswith("{")
    try:
        return json.loads(text, object_pairs_hook=_unique) if is_json else tomllib.loads(text)
    except InputError:
        raise
    except (ValueError, RecursionError) as error:
        language = "JSON" if is_json else "TOML"
        raise InputError(f"not valid {language}: {error}{_quoted_line(written, error)}") from None


def _with_plain_spaces(text: str) -> str:
    """Web pages and word processors put no-break and other spaces between the values."""
    return _ODD_SPACE.sub(lambda match: match[1] or " ", text)


def _with_forward_slashes(text: str) -> str:
    """Keep a pasted Windows path whole: a parser reads the \\n of "my\\net" as a line break."""

    def mended(match: re.Match[str]) -> str:
        if not match[1]:
            return match[0]
        return match[1] + _BACKSLASH.sub(lambda escape: escape[1] or "/", match[2])

    return _PATH.sub(mended, text)


def _check_nesting(text: str) -> None:
    bare = _STRING_OR_COMMENT.sub("s", text)
    depths = accumulate(1 if bracket in "[{" else -1 for bracket in re.findall(r"[][{}]", bare))
    if any(depth > MAX_NESTING for depth in depths) or _DOTTED_KEY.search(bare):
        raise InputError(f"the nesting is deeper than the limit of {MAX_NESTING} levels")


def _unique(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    """A JSON object. Of a repeated key, json itself would keep the last value without a word."""
    table: dict[str, Any] = {}
    for key, value in pairs:
        if key in table:
            raise InputError(f"{key}: is given twice")
        table[key] = value
    return table


def _quoted_line(text: str, error: Exception) -> str:
    number = re.search(r"line (\d+),? column \d+(?: \(char \d+)?\)$", str(error))
    if number is None:
        return ""
    line = text.split("\n")[int(number[1]) - 1].strip(" \t")
    return f": {line[:60]!r}{_odd_character(line)}"


def _odd_character(line: str) -> str:
    """Name a character that looks like another, or like nothing, outside strings and comments."""
    odd = re.search(r"[^\t -~]", _STRING_OR_COMMENT.sub("", _with_plain_spaces(line)))
    if odd is None:
        return ""
    if odd[0] in "“”„‘’":
        return " (it has curly quotes; use straight ones)"
    name = unicodedata.name(odd[0], "a control character").lower()
    return f" (it has the character U+{ord(odd[0]):04X}, {name})"


class Table:
    """A table with known keys. Keys longer than one letter match in any case; null is absent."""

    def __init__(self, content: Any, place: str, keys: Sequence[str]) -> None:
        self.place = place
        if not isinstance(content, dict):
            raise InputError(f"{place or 'the file'}: expected a table, got {_describe(content)}")
        self._values: dict[str, Any] = {}
        for written, value in content.items():
            key = written.lower() if len(written) > 1 else written
            if key not in keys:
                raise self.error(written[:60], f"unknown key; {suggestion(written[:60], keys)}")
            if key in self._values:
                raise self.error(key, "is given twice, in different case")
            self._values[key] = value

    def __contains__(self, key: str) -> bool:
        return self._values.get(key) is not None

    def field(self, key: str) -> str:
        return f"{self.place}.{key}" if self.place else key

    def error(self, key: str, cause: str) -> InputError:
        return InputError(f"{self.field(key)}: {cause}")

    def value(self, key: str, required: bool = False) -> Any:
        if required and key not in self:
            raise self.error(key, "is missing, and is required")
        return self._values.get(key)

    def table(self, key: str, keys: Sequence[str]) -> Table:
        return Table(self.value(key, required=True), self.field(key), keys)

    def tables(self, key: str, keys: Sequence[str]) -> list[Table]:
        """An array of tables, which may be absent. A lone table counts as an array of one."""
        given = self.value(key)
        items = [] if given is None else given if isinstance(given, list) else [given]
        return [Table(item, f"{self.field(key)}[{i}]", keys) for i, item in enumerate(items)]

    def text(self, key: str, required: bool = False) -> Any:
        given = self.value(key, required)
        if not isinstance(given, str | None):
            raise self.error(key, f"expected text in quotes, got {_describe(given)}")
        return given

    def numbers(self, key: str, required: bool = False) -> Any:
        """A number or nested lists of numbers. Their shape is for the model to check."""
        given = self.value(key, required)
        pending = [] if given is None else [given]
        while pending:
            item = pending.pop()
            if isinstance(item, list):
                pending.extend(item)
            elif item in _INFINITIES and item is not given:
                continue
            elif isinstance(item, bool) or not isinstance(item, int | float):
                raise self.error(key, f"expected a number, got {_describe(item)}")
        return _with_infinities(given)

    def integers(self, key: str, required: bool = False) -> Any:
        """As `numbers`, with 9.0 read as 9, since some writers know only floats."""
        return _whole(self.numbers(key, required))


def _with_infinities(value: Any) -> Any:
    if isinstance(value, list):
        return [_with_infinities(item) for item in value]
    return float(value) if isinstance(value, str) else value


def _whole(value: Any) -> Any:
    if isinstance(value, list):
        return [_whole(item) for item in value]
    return int(value) if isinstance(value, float) and value.is_integer() else value


def _describe(value: Any) -> str:
    if isinstance(value, list | dict):
        return "a list" if isinstance(value, list) else "a table"
    if isinstance(value, str):
        return f"the text {value[:40]!r}"
    return json.dumps(value) if isinstance(value, bool | None) else str(value)[:40]
