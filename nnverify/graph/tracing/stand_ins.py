"""Stands in for numpy among the globals of the user's code, for the length of one trace.

numpy tells a traced value of the calls that take it, but not of `np.zeros(2)`, which makes a buffer
that cannot hold one, nor of a list that holds one. Numpy itself is left as it is.
"""

import threading
from types import ModuleType
from typing import Any

import numpy as np

from nnverify.graph.tracing.routines import SCALAR_TYPES, dispatch
from nnverify.graph.tracing.watch import drawing
from smc_engine.errors import InputError

_NAMES = {*dir(np), *dir(np.linalg)}


class StandIns:
    def __init__(self) -> None:
        self.thread: int | None = threading.get_ident()  # any other thread gets numpy's own
        self.fault: InputError | None = None
        self._replaced: list[tuple[dict[str, Any], str, _StandIn]] = []

    def replace(self, namespace: dict[str, Any], name: str) -> None:
        if _is_numpys(value := namespace.get(name)):
            namespace[name] = stand_in = _StandIn(value, self)
            self._replaced.append((namespace, name, stand_in))

    def restore(self) -> None:
        self.thread = None
        for namespace, name, stand_in in self._replaced:
            if namespace.get(name) is stand_in:
                namespace[name] = stand_in.original


def _home(value: Any) -> str:
    name = value.__name__ if type(value) is ModuleType else getattr(value, "__module__", "")
    return f"{name}."


def _is_numpys(value: Any) -> bool:
    """Say whether this is a module, a function or a scalar type of numpy's, and needs one."""
    if type(value) is _StandIn or not (type(value) is ModuleType or callable(value)):
        return False
    if isinstance(value, np.ufunc) or isinstance(getattr(value, "__self__", None), np.ufunc):
        return True
    if _home(value).startswith("numpy.random."):
        return True
    if isinstance(value, type):
        return value in SCALAR_TYPES
    own = type(value) is ModuleType or getattr(value, "__name__", "") in _NAMES
    return own and _home(value).startswith("numpy.") and not isinstance(value, np.vectorize)


class _StandIn:
    def __init__(self, original: Any, owner: StandIns) -> None:
        self.original, self._owner = original, owner
        if isinstance(original, type) and original in SCALAR_TYPES:
            self.dtype = np.dtype(original)  # by which numpy takes it for the type

    def __getattr__(self, name: str) -> Any:
        value = getattr(self.original, name)
        traced = self._owner.thread == threading.get_ident() and _is_numpys(value)
        return _StandIn(value, self._owner) if traced else value

    def __call__(self, *arguments: Any, **keywords: Any) -> Any:
        if self._owner.thread != threading.get_ident():
            return self.original(*arguments, **keywords)
        if _home(self.original).startswith("numpy.random."):
            self._owner.fault = drawing(f"np.random.{self.original.__name__}")
            raise self._owner.fault
        return dispatch(self.original, arguments, keywords)

    def __instancecheck__(self, value: Any) -> bool:
        return isinstance(value, self.original)

    def __subclasscheck__(self, kind: type) -> bool:
        return issubclass(kind, self.original)

    def __eq__(self, other: object) -> bool:
        return self.original == getattr(other, "original", other)

    def __hash__(self) -> int:
        return hash(self.original)
