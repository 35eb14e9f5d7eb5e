"""Turns a function written with numpy into formulas, by calling it on values that record."""

import inspect
import threading
import traceback
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from nnverify.graph.formula import NAME
from nnverify.graph.tracing.arrays import TracedArray, items_of
from nnverify.graph.tracing.stand_ins import StandIns
from nnverify.graph.tracing.terms import Recorder, Term, text_of
from nnverify.graph.tracing.watch import Watch, is_users
from smc_engine.arrays import Array
from smc_engine.errors import InputError

__all__ = ["Recorder", "Trace", "trace"]

_ONE_AT_A_TIME = threading.RLock()  # two traces must not replace the same globals


@dataclass(frozen=True)
class Trace:
    """A user's function, how it is called, and the formulas that it gave."""

    function: Callable[..., Any]
    field: str
    vectors: Sequence[Sequence[str]]  # the names of the entries of each argument
    draws: Sequence[str]
    keyword: str | None = None  # that takes the draws; "" if they come by position
    formulas: tuple[str, ...] = ()
    single: bool = False  # it computes in single precision

    @property
    def names(self) -> list[str]:
        return [name for names in (*self.vectors, self.draws) for name in names]

    def at(self, point: Array) -> Array:
        """Return the function's own values, given a float for each of `names`."""
        return np.concatenate(
            [np.asarray(part, float).ravel() for part in self.parts(point.copy())]
        )

    def parts(self, values: Any) -> Sequence[Any]:
        arguments, first = [], 0
        for names in self.vectors:
            arguments.append(values[first : first + len(names)])
            first += len(names)
        draws = dict(zip(self.draws, values[first:], strict=True))
        keywords = {self.keyword: draws} if self.keyword else {}
        found = self.function(*arguments, *[draws] * (self.keyword == ""), **keywords)
        return found if isinstance(found, list | tuple) and found else [found]

    @contextmanager
    def watched(self, stand_ins: StandIns | None = None) -> Iterator[None]:
        """Refuse the function if, in this block, it draws random numbers or keeps state."""
        watch = Watch(stand_ins.replace if stand_ins else None)
        try:
            try:
                with _ONE_AT_A_TIME, np.errstate(all="ignore"), warnings.catch_warnings():
                    warnings.simplefilter("ignore")
                    try:
                        with watch.over(self.function):
                            yield
                    finally:
                        if stand_ins:
                            stand_ins.restore()
            except InputError:
                watch.check()  # which would be the deeper cause
                raise
            watch.check()
        except InputError as error:
            raise InputError(f"{self.field}: {error}") from error.__cause__


def trace(
    recorder: Recorder,
    function: Callable[..., Any],
    field: str,
    vectors: Sequence[Sequence[str]],
    draws: Sequence[str],
) -> Trace:
    """Trace `function`. A parameter that might take the draws does so if they then matter."""
    untraced = Trace(function, field, vectors, draws)
    certain, possible = _takers(function, len(vectors), draws)
    for keyword in possible:
        names = dict(recorder.names)
        try:
            found = _recorded(recorder, replace(untraced, keyword=keyword))
        except InputError as error:
            if "positional argument" in str(error):  # *arguments, handed on to a function of fewer
                continue
            hint = (
                f" ({keyword} was given the draws; give it another default if it is not for them)"
            )
            raise InputError(f"{error}{hint * bool(keyword)}") from error.__cause__
        texts = " ".join([*found.formulas, *(recorder.names.keys() - names.keys())])
        if not set(draws).isdisjoint(NAME.findall(texts)):
            return found
        recorder.names = names
    return _recorded(recorder, replace(untraced, keyword=certain))


def _takers(function: Any, count: int, draws: Sequence[str]) -> tuple[str | None, list[str]]:
    """Return the parameter that takes the draws, as `Trace.keyword`, or else those that might."""
    try:
        parameters = list(inspect.signature(function).parameters.values())
    except ValueError:  # a compiled function may have no signature
        return None, []
    possible = []
    for place, one in enumerate(parameters):
        keyword = "" if one.kind is one.POSITIONAL_ONLY else one.name
        if one.kind is one.VAR_POSITIONAL:
            possible.append("")
        elif one.kind is one.VAR_KEYWORD or (place < count and one.kind is not one.KEYWORD_ONLY):
            continue
        elif one.default is one.empty:
            return (keyword if one.kind is one.KEYWORD_ONLY else ""), []
        elif one.name == "draws" and draws:
            return keyword, []
        elif one.default is None or (
            isinstance(one.default, Mapping) and {*draws} & {*one.default}
        ):
            possible.append(keyword)
    return None, possible if draws else []


def _recorded(recorder: Recorder, untraced: Trace) -> Trace:
    # A call on floats comes first, so that no traced value is left in a cache or an attribute.
    with untraced.watched(), suppress(Exception):
        untraced.at(np.linspace(0.3, 0.7, len(untraced.names)))
    inputs = np.array([Term(recorder, name) for name in untraced.names], dtype=object)
    stand_ins, failure = StandIns(), None
    recorder.single = recorder.unboxed = False
    with untraced.watched(stand_ins):
        try:
            parts = untraced.parts(TracedArray(inputs, np.dtype(float)))
            formulas = tuple(text_of(item) for part in parts for item in items_of(part).flat)
        except Exception as error:  # it is the user's code that runs
            failure = error
        if cause := stand_ins.fault or recorder.refusal or failure:
            known = isinstance(cause, InputError)
            text = str(cause) if known else f"the function could not be traced: {cause!r:.200}"
            raise InputError(text + place_of(failure or cause)) from failure
    return replace(untraced, formulas=formulas, single=recorder.single)


def place_of(error: BaseException) -> str:
    """Name the last line of the user's own on the way to `error`."""
    for frame, line in reversed(list(traceback.walk_tb(error.__traceback__))):
        if is_users(frame.f_globals.get("__name__")):
            return f" ({Path(frame.f_code.co_filename).name}, line {line})"
    return ""
