"""One traced number, and the formula that each of numpy's elementwise functions makes of it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from nnverify.graph.builder import MAX_OPERATIONS
from smc_engine.errors import InputError

_LONGEST_TEXT = 80  # a longer part gets a name, so that no formula doubles in length as it is used

_COMPARISONS = {"less": "<", "less_equal": "<=", "greater": ">", "greater_equal": ">="}
_PLAIN = "sin cos tan sinh cosh tanh exp log log2 log10 sqrt sign floor ceil trunc radians degrees"
# These take truths only. A truth is the number 1 or 0.
LOGIC = {
    "logical_and": "where({0} >= 0.5, {1}, 0)",
    "logical_or": "where({0} >= 0.5, 1, {1})",
    "logical_xor": "where({0} >= 0.5, 1 - {1}, {1})",
    "logical_not": "(1 - {0})",
}
# These tell NaN from a number, which a formula cannot. They take values that are always defined.
_NAN_AWARE = {
    "fmin": "min({0}, {1})",
    "fmax": "max({0}, {1})",
    "isfinite": "1",
    "isnan": "0",
    "isinf": "0",
    "nan_to_num": "{0}",
}
PATTERNS = {
    **{name: f"{name}({{0}})" for name in _PLAIN.split()},
    **{f"arc{name}": f"a{name}({{0}})" for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh")},
    **{name: f"where({{0}} {sign} {{1}}, 1, 0)" for name, sign in _COMPARISONS.items()},
    **LOGIC,
    **_NAN_AWARE,
    "add": "({0} + {1})",
    "subtract": "({0} - {1})",
    "multiply": "({0} * {1})",
    "divide": "({0} / {1})",
    "floor_divide": "({0} // {1})",
    "remainder": "({0} % {1})",
    "fmod": "({0} - {1} * trunc({0} / {1}))",
    "power": "({0} ** {1})",
    "float_power": "({0} ** {1})",
    "negative": "(-{0})",
    "positive": "{0}",
    "conjugate": "{0}",
    "absolute": "abs({0})",
    "fabs": "abs({0})",
    "square": "({0} ** 2)",
    "reciprocal": "(1 / {0})",
    "cbrt": "(sign({0}) * abs({0}) ** (1 / 3))",
    "rint": "round({0})",
    "arctan2": "atan2({0}, {1})",
    "exp2": "(2 ** {0})",
    "expm1": "(exp({0}) - 1)",
    "log1p": "log(1 + {0})",
    "logaddexp": "({0} + softplus({1} - {0}))",
    "expit": "sigmoid({0})",  # of scipy.special
    "deg2rad": "radians({0})",
    "rad2deg": "degrees({0})",
    "hypot": "hypot({0}, {1})",
    "minimum": "min({0}, {1})",
    "maximum": "max({0}, {1})",
    "copysign": "where({1} >= 0, abs({0}), -abs({0}))",
    "heaviside": "where({0} > 0, 1, where({0} < 0, 0, {1}))",
    "equal": "where({1} <= {0} <= {1}, 1, 0)",
    "not_equal": "where({1} <= {0} <= {1}, 0, 1)",
}
_QUOTIENTS = ("divide", "floor_divide", "remainder", "fmod", "reciprocal")
_PARTIAL = ("log", "log2", "log10", "log1p", "sqrt", "arcsin", "arccos", "arccosh", "arctanh")


@dataclass(frozen=True, eq=False)
class Term:
    """A formula. An item of a traced array is one of these, or a plain number."""

    recorder: "Recorder"
    text: str
    partial: bool = False  # it may be undefined somewhere
    inequality: str = ""  # if it is the truth of one


class Recorder:
    """Collects the names that the formulas of one problem come to need."""

    def __init__(self, taken: Sequence[str]) -> None:
        self.names: dict[str, str] = {}  # by their formulas
        self.single = False  # a value has been in single precision
        self.unboxed = False  # a value has become one of Python's own, whose truths add up
        self.refusal: InputError | None = None  # kept, as numpy or the function may catch it
        self._prefix = "_t"
        while any(name.startswith(self._prefix) for name in taken):
            self._prefix += "_"

    @property
    def lets(self) -> dict[str, str]:
        return {name: text for text, name in self.names.items()}

    def term(self, pattern: str, items: Sequence[Any], partial: bool = False) -> Term:
        text = pattern.format(*map(text_of, items))
        if len(text) > _LONGEST_TEXT:
            if len(self.names) >= MAX_OPERATIONS:
                raise self.refuse(f"the step takes more than the limit of {MAX_OPERATIONS:,} nodes")
            text = self.names.setdefault(text, f"{self._prefix}{len(self.names)}")
        return Term(self, text, partial or any(term.partial for term in terms_in(items)))

    def refuse(self, cause: str) -> InputError:
        self.refusal = self.refusal or InputError(cause)
        return self.refusal


def terms_in(items: Any) -> list[Term]:
    return [item for item in items if type(item) is Term]


def text_of(item: Any) -> str:
    if isinstance(item, Term):
        return item.text
    if not math.isfinite(item):
        hint = "; is an entry of np.empty never set?" * math.isnan(item)
        raise InputError(f"expected finite numbers or traced values, got {item}{hint}")
    return f"({float(item)!r})" if math.copysign(1, item) < 0 else repr(float(item))


def applied(name: str, *items: Any) -> Any:
    """Apply a function of `PATTERNS` to items, of which one at least is a term."""
    first, last = items[0], items[-1]
    term, number = (first, last) if isinstance(first, Term) else (last, first)
    if name in _NAN_AWARE and any(one.partial for one in terms_in(items)):
        raise term.recorder.refuse(
            f"np.{name} cannot be traced on a value that may be NaN; "
            "test the argument first, as in np.where(x >= 0, np.sqrt(x), 0)"
        )
    if not isinstance(number, Term):
        if (name, number) in (("add", 0), ("multiply", 1)):
            return term
        if (name, number, term.partial) == ("multiply", 0, False):
            return 0.0
        if math.isinf(number) and name in (*_COMPARISONS, "minimum", "maximum"):
            found = getattr(np, name)(*(0.0 if item is term else item for item in items)).item()
            return term if found == 0 and name not in _COMPARISONS else found
    partial = name in _PARTIAL or (name in _QUOTIENTS and isinstance(last, Term))
    if name in ("power", "float_power"):
        partial = isinstance(last, Term) or last < 0 or last % 1 != 0
    made = term.recorder.term(PATTERNS[name], items, partial)
    if name not in _COMPARISONS:
        return made
    inequality = f" {_COMPARISONS[name]} ".join(map(text_of, items))
    return Term(made.recorder, made.text, made.partial, inequality)


def chosen(truth: Any, yes: Any, no: Any) -> Any:
    if not isinstance(truth, Term):
        return yes if truth else no
    inequality = truth.inequality or f"{truth.text} >= 0.5"
    return truth.recorder.term(f"where({inequality}, {{0}}, {{1}})", (yes, no), truth.partial)


def clipped(value: Any, low: Any, high: Any) -> Any:
    if isinstance(value, Term) and not terms_in((low, high)) and -np.inf < low <= high < np.inf:
        return value.recorder.term("clip({0}, {1}, {2})", (value, low, high))
    value = applied("maximum", value, low) if terms_in((value, low)) else max(value, low)
    return applied("minimum", value, high) if terms_in((value, high)) else min(value, high)


def converted(item: Any, old: np.dtype, new: np.dtype) -> Any:
    """Convert as `astype` does, except that a term is not rounded to single precision."""
    if not isinstance(item, Term):
        return np.array(item).astype(new).item()
    if new.kind != "b" and (new.kind not in "if" or new.itemsize < 4):
        raise item.recorder.refuse(f"values of type {new} cannot be traced")
    item.recorder.single |= new == np.float32
    if new.kind == "b" and old.kind != "b":
        return applied("not_equal", item, 0)
    return applied("trunc", item) if (old.kind, new.kind) == ("f", "i") else item
