"""Notices when a function draws random numbers, reads a clock, or changes what outlives its call.

A trace sees one call, so it would freeze any of these at one outcome. Comparing outputs would miss
a draw that seldom matters. So the use itself is looked for: in the calls that the function makes,
and in everything that it can reach, before and after.
"""

import gc
import logging
import pickle
import random
import sys
import zlib
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cached_property, partial
from types import CodeType, FrameType, FunctionType, ModuleType
from typing import Any

import numpy as np

from smc_engine.errors import InputError

_MOST_OBJECTS = 100_000  # looked at from one name, the nearest first: about a second's work
_LIBRARIES = {*sys.stdlib_module_names, "numpy", "scipy", "numba", "nnverify", "smc_engine"}
_ATOMS = (type(None), int, float, complex, str, bytes, np.generic)
_GENERATORS = (np.random.Generator, np.random.RandomState, np.random.BitGenerator)
_DRAWING = {"urandom", "getrandom", "rand", "randn", "randint", "bernoulli"}  # also torch's
_ADVICE = "Declare each draw in random=, and read it from the function's last argument"


def drawing(source: str) -> InputError:
    return InputError(f"the function draws its own random numbers, from {source}. {_ADVICE}")


def _keeping(what: str) -> InputError:
    return InputError(
        f"the function keeps state between calls: it {what}. Make what it must remember a state "
        "of the problem, and declare what is random in random="
    )


def is_users(module_name: Any) -> bool:
    return str(module_name).partition(".")[0] not in _LIBRARIES


class Watch:
    """`on_name(namespace, name)` is told of each global before the user's code can read it."""

    def __init__(self, on_name: Callable[[dict[str, Any], str], None] | None = None) -> None:
        self.fault: InputError | None = None
        self._on_name = on_name
        self._roots: dict[Any, tuple[str, Callable[[], Any], dict[str, Any]]] = {}
        self._entered: set[tuple[CodeType, int]] = set()
        self._importing: FrameType | None = None
        self._advances = False

    @contextmanager
    def over(self, function: Any) -> Iterator[None]:
        self._note("np.random", "np.random", lambda: vars(np.random)["normal"].__self__)
        self._note("random", "the module random", lambda: vars(random)["random"].__self__)
        self._note("function", "", lambda: function)
        previous: Any = sys.getprofile()
        collecting = gc.isenabled()
        gc.disable()  # or another's finaliser might run, and be taken for the function's doing
        sys.setprofile(self._observe)
        try:
            yield
        finally:
            sys.setprofile(previous if callable(previous) else None)
            if previous is not None and not callable(previous):
                previous.enable()  # cProfile
            if collecting:
                gc.enable()

    def check(self) -> None:
        """Refuse the function if it drew, or changed anything, while it was watched."""
        changes = []
        for label, fetch, before in self._roots.values():
            after = _contents(label, fetch())
            for path in before | after:
                kind, _ = state = after.get(path) or before[path]
                shown = path.strip(".")[-80:] or "itself"
                if kind == "generator" and before.get(path) != state:
                    raise drawing(shown)
                if before.get(path) != after.get(path) or (kind == "iterator" and self._advances):
                    changes.append(shown)
        if self.fault or changes:
            raise self.fault or _keeping(f"changes {changes[0]}")

    def _note(self, key: Any, label: str, fetch: Callable[[], Any]) -> None:
        self._roots[key] = label, fetch, _contents(label, fetch())

    def _observe(self, frame: FrameType, event: str, called: Any) -> None:
        if self._importing is not None:  # a module may do anything as it loads
            if event == "return" and frame is self._importing:
                self._importing = None
        elif event == "c_call":
            self._observe_builtin(frame, called)
        elif event != "call":
            return
        elif frame.f_code.co_name == "_find_and_load":
            self._importing = frame
        elif (key := (frame.f_code, id(frame.f_globals))) not in self._entered:
            self._entered.add(key)
            if is_users(frame.f_globals.get("__name__")):
                self._note_names(frame.f_globals, frame.f_code.co_names)

    def _observe_builtin(self, frame: FrameType, called: Any) -> None:
        name, owner = called.__name__, called.__self__
        if name in _DRAWING or issubclass(type(owner), random.Random):
            self.fault = self.fault or drawing("a generator of its own")
        elif name in ("next", "send", "__next__", "now") or called.__module__ == "time":
            if not is_users(frame.f_globals.get("__name__")) or name == "sleep":
                return
            if name == "now" or called.__module__ == "time":
                self.fault = self.fault or _keeping("reads the clock")
            self._advances = True

    def _note_names(self, namespace: dict[str, Any], names: tuple[str, ...]) -> None:
        pending, visited = [namespace], {id(namespace)}
        while pending:
            space = pending.pop()
            for name in names:
                if (id(space), name) not in self._roots:
                    self._note((id(space), name), name, partial(space.get, name))
                    if self._on_name is not None:
                        self._on_name(space, name)
                value = space.get(name)
                is_module = type(value) is ModuleType and is_users(value.__name__)
                if is_module and id(vars(value)) not in visited:
                    visited.add(id(vars(value)))
                    pending.append(vars(value))


def _contents(label: str, root: Any) -> dict[str, tuple[str, Any]]:
    """Return the kind and the state of all that `root` leads to, each by its path."""
    found: dict[str, tuple[str, Any]] = {}
    pending, seen = deque([(label, root)]), {}
    while pending and len(found) < _MOST_OBJECTS:
        path, value = pending.popleft()
        if issubclass(type(value), _ATOMS):
            found[path] = "value", repr(value) if value != value else value
        elif id(value) not in seen:
            seen[id(value)] = value  # held, so that its id is not used again
            found[path] = _state(value)
            pending.extend((path + step, part) for step, part in _parts(value))
    return found


def _state(value: Any) -> tuple[str, Any]:
    kind = type(value)
    if issubclass(kind, _GENERATORS):
        return "generator", pickle.dumps(value)
    if issubclass(kind, random.Random) and not issubclass(kind, random.SystemRandom):
        return "generator", value.getstate()
    if issubclass(kind, np.ndarray):
        return "array", (value.shape, zlib.crc32(value.tobytes()))
    if issubclass(kind, list | tuple | deque | set):
        return "list", repr([part for part in value if issubclass(type(part), _ATOMS)])
    if issubclass(kind, Iterator):
        return "iterator", None
    return "object", bytes(value) if kind is bytearray else kind


def _parts(value: Any) -> Iterator[tuple[str, Any]]:
    kind = type(value)
    if issubclass(kind, (ModuleType, logging.Logger, CodeType, FrameType, *_GENERATORS)):
        return
    if issubclass(kind, type):
        if is_users(value.__module__):
            yield from ((f".{k}", v) for k, v in vars(value).items() if not k.startswith("__"))
            yield from ((f".{base.__name__}", base) for base in value.__bases__)
        return
    if issubclass(kind, dict):
        yield from ((f"[{key!r}]", part) for key, part in value.items())
    elif issubclass(kind, list | tuple | deque | set):
        yield from ((f"[{i}]", v) for i, v in enumerate(value) if not issubclass(type(v), _ATOMS))
    elif kind is FunctionType:
        cells = zip(value.__code__.co_freevars, value.__closure__ or (), strict=True)
        yield from ((f".{name}", part) for name, cell in cells for part in gc.get_referents(cell))
        yield from ((".defaults", value.__defaults__), (".keywords", value.__kwdefaults__))
    elif hasattr(kind, "cache_info"):  # what a cache holds changes no value
        yield "", value.__wrapped__
    elif hasattr(kind, "__self__"):
        yield from ((".self", value.__self__), (".method", getattr(value, "__func__", None)))
        return
    elif kind is partial or hasattr(kind, "__slots__") or not kind.__dictoffset__:
        own = getattr(value, "__dict__", None) if kind.__dictoffset__ else None
        parts = (part for part in gc.get_referents(value) if part is not own)
        yield from ((f".{i}", part) for i, part in enumerate(parts))
    if kind.__dictoffset__:
        for name, part in vars(value).items():
            if not isinstance(getattr(kind, name, None), cached_property):
                yield f".{name}", part
    if is_users(kind.__module__):
        yield ".__class__", kind
