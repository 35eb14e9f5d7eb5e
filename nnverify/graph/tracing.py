"""Turns a function written with numpy into formulas, by calling it on arrays that record."""

import math
from collections.abc import Callable, Sequence
from numbers import Real
from typing import Any

import numpy as np

from smc_engine.errors import InputError

_LONGEST_TEXT = 80  # a longer part gets a name, so that no formula doubles in length as it is used

_PATTERNS = {
    **{name: f"{name}({{0}})" for name in ("sin", "cos", "tan", "tanh", "exp", "log", "sqrt")},
    "sign": "sign({0})",
    "add": "({0} + {1})",
    "subtract": "({0} - {1})",
    "multiply": "({0} * {1})",
    "divide": "({0} / {1})",
    "power": "({0} ** {1})",
    "float_power": "({0} ** {1})",
    "negative": "(-{0})",
    "positive": "{0}",
    "conjugate": "{0}",
    "absolute": "abs({0})",
    "fabs": "abs({0})",
    "square": "({0} ** 2)",
    "reciprocal": "(1 / {0})",
    "arctan": "atan({0})",
    "arctan2": "atan2({0}, {1})",
    "arcsin": "atan2({0}, sqrt(1 - {0} ** 2))",
    "arccos": "atan2(sqrt(1 - {0} ** 2), {0})",
    "sinh": "((exp({0}) - exp(-{0})) / 2)",
    "cosh": "((exp({0}) + exp(-{0})) / 2)",
    "expm1": "(exp({0}) - 1)",
    "log1p": "log(1 + {0})",
    "deg2rad": f"({{0}} * {math.pi / 180!r})",
    "rad2deg": f"({{0}} * {180 / math.pi!r})",
    "hypot": "hypot({0}, {1})",
    "minimum": "min({0}, {1})",
    "maximum": "max({0}, {1})",
    # A truth is the number 1 or 0.
    "less": "where({0} < {1}, 1, 0)",
    "less_equal": "where({0} <= {1}, 1, 0)",
    "greater": "where({0} > {1}, 1, 0)",
    "greater_equal": "where({0} >= {1}, 1, 0)",
    "equal": "where({1} <= {0} <= {1}, 1, 0)",
    "not_equal": "where({1} <= {0} <= {1}, 0, 1)",
    **dict.fromkeys(("logical_and", "bitwise_and"), "where({0} >= 0.5, {1}, 0)"),
    **dict.fromkeys(("logical_or", "bitwise_or"), "where({0} >= 0.5, 1, {1})"),
    **dict.fromkeys(("logical_not", "invert"), "(1 - {0})"),
}
_COMPARISONS = {"less": "<", "less_equal": "<=", "greater": ">", "greater_equal": ">="}
_LOGICAL = ("logical_and", "bitwise_and", "logical_or", "bitwise_or", "logical_not", "invert")
_BRANCHING = (
    "a traced value has no truth and no number, so `if`, `and`, `or`, min(), max(), float() and "
    "the math module cannot take it. Use np.where(a <= b, yes, no), np.minimum, np.sin and so on, "
    "and build arrays with np.stack"
)


class Recorder:
    """Hands out traced values, and collects the names that their formulas come to need."""

    def __init__(self, taken: Sequence[str]) -> None:
        self.lets: dict[str, str] = {}
        self._prefix = "_t"
        while any(name.startswith(self._prefix) for name in taken):
            self._prefix += "_"

    def array(self, names: Sequence[str]) -> "_Terms":
        return np.array([Term(self, name) for name in names], dtype=object).view(_Terms)

    def formulas(self, function: Callable[..., Any], arguments: list[Any], field: str) -> list[str]:
        """Call `function`, and return a formula for each value that it gives."""
        try:
            values = function(*arguments)
            parts = values if isinstance(values, list | tuple) else [values]
            return [_text(item) for part in parts for item in _plain(part).ravel()]
        except InputError as error:
            raise InputError(f"{field}: {error}") from error.__cause__ or error
        except (TypeError, ValueError, AttributeError, IndexError, KeyError) as error:
            cause = error.__cause__ if isinstance(error.__cause__, InputError) else repr(error)
            raise InputError(f"{field}: the function could not be traced: {cause}") from error

    def term(self, text: str) -> "Term":
        if len(text) > _LONGEST_TEXT:
            name = f"{self._prefix}{len(self.lets)}"
            self.lets[name], text = text, name
        return Term(self, text)


class _Recording:
    """Sends numpy's functions to their patterns."""

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        arrays, out = [_plain(item) for item in inputs], options.pop("out", None)
        if ufunc is np.matmul:
            result = np.matmul(*arrays)
        elif ufunc.__name__ == "clip":
            result = _clip(*arrays)
        elif ufunc.__name__ in _PATTERNS:
            each = np.frompyfunc(lambda *items: _apply(ufunc, items), ufunc.nin, 1, identity=None)
            options = {key: options[key] for key in ("axis", "keepdims") if key in options}
            result = getattr(each, method)(*arrays, **options)
        else:
            raise InputError(f"np.{ufunc.__name__} cannot be traced; write it with other functions")
        if out is None or not isinstance(out[0], np.ndarray):
            return _traced(result)
        if out[0].dtype != object:
            raise InputError("an array of floats cannot hold traced values; write a = a + b")
        out[0][...] = result
        return out[0]

    def __array_function__(self, function: Any, _: Any, arguments: Any, options: Any) -> Any:
        if function in _FUNCTIONS:
            return _traced(_FUNCTIONS[function](*arguments, **options))
        plain = [
            [_plain(item) for item in a] if _holds_terms(a) and isinstance(a, list | tuple) else a
            for a in arguments
        ]
        plain = [_plain(a) if isinstance(a, _Recording) else a for a in plain]
        return _traced(function(*plain, **options))


class Term(_Recording, np.lib.mixins.NDArrayOperatorsMixin):
    """One traced number. If it is the truth of one inequality, `inequality` spells that."""

    def __init__(self, recorder: Recorder, text: str) -> None:
        self.recorder, self.text, self.inequality = recorder, text, ""
        self.is_truth = False

    def __bool__(self) -> bool:
        raise InputError(_BRANCHING)

    def __float__(self) -> float:
        raise InputError(_BRANCHING)

    def __getattr__(self, name: str) -> Any:
        """On a plain array of objects, np.sin calls each one's method `sin`."""
        if name not in _PATTERNS:
            raise AttributeError(name)
        return lambda *others: _apply(getattr(np, name), (self, *others))

    def clip(self, low: Any = None, high: Any = None) -> Any:
        return _clip(self, low, high)


class _Terms(_Recording, np.ndarray):
    """An array of traced numbers."""

    def astype(self, dtype: Any, *_: Any, **__: Any) -> Any:
        if np.dtype(dtype).kind not in "fO" and not all(map(_is_truth, _plain(self).ravel())):
            raise InputError(f"astype({np.dtype(dtype)}) rounds, which cannot be traced")
        if np.dtype(dtype).kind in "bO":
            return self.copy()
        return self * 1.0  # a truth becomes a number, and then adds as one


def _is_truth(value: Any) -> bool:
    return value.is_truth if isinstance(value, Term) else value in (0, 1)


def _holds_terms(value: Any) -> bool:
    if isinstance(value, list | tuple):
        return any(map(_holds_terms, value))
    return isinstance(value, _Recording) or getattr(value, "dtype", None) == np.dtype(object)


def _plain(value: Any) -> np.ndarray:
    return np.asarray(value, dtype=object)


def _traced(value: Any) -> Any:
    if isinstance(value, list | tuple):
        return type(value)(map(_traced, value))
    if isinstance(value, np.ndarray) and value.dtype == object:
        return value.view(_Terms) if value.ndim else value[()]
    return value


def _text(value: Any) -> str:
    if isinstance(value, Term):
        return value.text
    if not isinstance(value, Real | np.bool_) or not math.isfinite(value):
        raise InputError(f"expected finite numbers or traced values, got {value!r:.60}")
    return f"({float(value)!r})" if math.copysign(1, value) < 0 else repr(float(value))


def _apply(ufunc: np.ufunc, items: Sequence[Any]) -> Any:
    terms = [item for item in items if isinstance(item, Term)]
    if not terms:
        return ufunc(*items)
    name, texts = ufunc.__name__, [*map(_text, items)]
    if name in _LOGICAL and not all(map(_is_truth, items)):
        raise InputError(f"np.{name} is traced only on comparisons; write x != 0 for a number x")
    if name in ("add", "multiply") and all(getattr(item, "is_truth", False) for item in items):
        name = "logical_or" if name == "add" else "logical_and"  # as numpy does with two truths
    term = terms[0].recorder.term(_PATTERNS[name].format(*texts))
    term.is_truth = name in (*_COMPARISONS, *_LOGICAL, "equal", "not_equal")
    if name in _COMPARISONS:
        term.inequality = f" {_COMPARISONS[name]} ".join(texts)
    return term


def _choose(condition: Any, yes: Any, no: Any) -> Any:
    if not isinstance(condition, Term):
        return yes if condition else no
    if not condition.inequality:
        return condition.recorder.term(
            f"where(0 <= {condition.text} <= 0, {_text(no)}, {_text(yes)})"
        )
    return condition.recorder.term(f"where({condition.inequality}, {_text(yes)}, {_text(no)})")


def _clip_one(value: Any, low: Any, high: Any) -> Any:
    low, high = (None if isinstance(end, Real) and math.isinf(end) else end for end in (low, high))
    if low is None or high is None or not isinstance(value, Term):
        value = value if low is None else _apply(np.maximum, (value, low))
        return value if high is None else _apply(np.minimum, (value, high))
    return value.recorder.term(f"clip({value.text}, {_text(low)}, {_text(high)})")


def _clip(values: Any, a_min: Any = None, a_max: Any = None, **ends: Any) -> Any:
    limits = ends.get("min", a_min), ends.get("max", a_max)
    return np.frompyfunc(_clip_one, 3, 1)(*map(_plain, (values, *limits)))


def _norm(values: Any, ord: Any = None, axis: Any = None) -> Any:
    if ord is not None and not (ord == 2 and (axis is not None or np.ndim(values) == 1)):
        raise InputError("np.linalg.norm is traced only as the Euclidean length")
    return np.sqrt(np.add.reduce(np.square(_traced(values)), axis=axis))


def _solve(matrix: Any, right: Any) -> Any:
    """Eliminate without pivoting, which suits a mass matrix. A pivot of 0 is a failed step."""
    if not any(isinstance(item, Term) for item in _plain(matrix).ravel()):
        return np.linalg.inv(_plain(matrix).astype(float)).astype(object) @ _plain(right)
    rows = list(np.column_stack([_plain(matrix), _plain(right)]).view(_Terms))
    for k in range(len(rows)):
        pivot = rows[k] / rows[k][k]
        rows = [pivot if i == k else row - row[k] * pivot for i, row in enumerate(rows)]
    return _plain([_plain(row)[len(rows) :] for row in rows]).reshape(_plain(right).shape)


_FUNCTIONS: dict[Any, Callable[..., Any]] = {
    np.where: lambda *parts: np.frompyfunc(_choose, 3, 1)(*map(_plain, parts)),
    np.clip: _clip,
    np.linalg.norm: _norm,
    np.linalg.solve: _solve,
    np.max: lambda x, axis=None: np.maximum.reduce(x, axis=axis),
    np.min: lambda x, axis=None: np.minimum.reduce(x, axis=axis),
}
