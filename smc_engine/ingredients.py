"""A digest of everything that goes into a compiled function.

Compiling copies in the functions that it calls and the constants that they read, wherever those
are defined. So this follows the names in its code, and takes in each function's module and each
constant's value. A module that is imported for some other purpose does not count.
"""

import hashlib
import pickle
import sys
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any

import numba
import numpy as np

# What the compiler has its own code for. A name and these versions stand for it.
_BUILT_IN = sys.stdlib_module_names | {"numpy", "numba", "llvmlite"}
_VERSIONS = f"{sys.version} {np.__version__} {numba.__version__}"

StandIns = Callable[[Any], Iterable[Any]]
"""Gives the functions that the compiler reads in place of a callable."""


def digest(values: Iterable[Any], stand_ins: StandIns) -> bytes:
    """Return a digest of `values`, and of all that their code can reach."""
    total, seen = hashlib.sha256(_VERSIONS.encode()), dict[int, Any]()

    def take(value: Any) -> None:
        if callable(value):
            if id(value) in seen:
                total.update(b"again %d;" % list(seen).index(id(value)))
                return
            seen[id(value)] = value
        own, parts = _opened(value, stand_ins)
        total.update(f"{type(value).__name__} {len(parts)} {own!r};".encode())
        for part in parts:
            take(part)

    take(tuple(values))
    return total.digest()


def captured(function: Any) -> list[Any]:
    """Return the values that a nested function takes from the one around it."""
    return [cell.cell_contents for cell in function.__closure__ or ()]


def _opened(value: Any, stand_ins: StandIns) -> tuple[Any, list[Any]]:
    """Return what `value` is by itself, and the other values that it holds or uses."""
    if isinstance(value, ModuleType):
        return value.__name__, []
    if isinstance(value, CodeType):
        return (value.co_code, value.co_names), list(value.co_consts)
    if isinstance(value, tuple | list):
        return getattr(value, "_fields", None), list(value)
    if isinstance(value, frozenset):
        return sorted(map(repr, value)), []
    if isinstance(value, np.ndarray | np.generic):
        return (value.dtype, value.shape, hashlib.sha256(value.tobytes()).digest()), []
    if isinstance(value, type):
        members = [(name, each.value) for name, each in getattr(value, "__members__", {}).items()]
        fields = [getattr(value, "_fields", None), *getattr(value, "_field_defaults", {}).items()]
        return value.__qualname__, [*fields, *members]
    if isinstance(value, FunctionType) and not _is_built_in(value.__globals__.get("__name__", "")):
        # The file has the decorators' options. The code in memory counts too, since an upgrade
        # may have replaced the file after it was imported.
        defaults = [value.__defaults__, *(value.__kwdefaults__ or {}).items()]
        uses = [*defaults, *captured(value), *_globals_read(value), *stand_ins(value)]
        return file_digest(value.__code__.co_filename), [value.__code__, *uses]
    if callable(value):
        return getattr(value, "__name__", None) or repr(value), list(stand_ins(value))
    return pickle.dumps(value) if hasattr(value, "__dict__") else repr(value), []


def _is_built_in(module: str) -> bool:
    return module != "__main__" and module.partition(".")[0] in _BUILT_IN


def _globals_read(function: FunctionType) -> Iterator[tuple[str, Any]]:
    """Yield what the function's names may stand for, in its module and as `module.name`."""
    names, scopes = sorted(set(_names(function.__code__))), [function.__globals__]
    for scope in scopes:
        for name in filter(scope.__contains__, names):
            yield name, (value := scope[name])
            is_ours = isinstance(value, ModuleType) and not _is_built_in(value.__name__)
            if is_ours and not any(vars(value) is known for known in scopes):
                scopes.append(vars(value))


def _names(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names(constant)


@cache
def file_digest(path: str) -> bytes:
    """Return a digest of a source file, or nothing if the code came without one."""
    with suppress(OSError):
        return hashlib.sha256(Path(path).read_bytes()).digest()
    return b""
