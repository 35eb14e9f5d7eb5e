"""What all certificates have in common, and how they are saved."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import MISSING, dataclass, fields, is_dataclass, replace
from itertools import count, takewhile
from types import NoneType
from typing import Any, ClassVar, Self, cast, get_args, get_origin

import numpy as np
from numpy.typing import NDArray

Arrays = Mapping[str, NDArray[Any]]


class Certificate(ABC):
    """The choices that a search made. They claim nothing until the checker has gone over them.

    Each is a dataclass, and the names of its fields are a stored format: see `flattened`.
    """

    kind: ClassVar[str]  # its name in a saved result, and in the checker's table of rules

    @abstractmethod
    def describe(self) -> str:
        """Say in one sentence what the argument is."""

    def to_arrays(self) -> dict[str, NDArray[Any]]:
        return flattened(self)

    @classmethod
    def from_arrays(cls, arrays: Arrays) -> Self:
        return cast(Self, _restored(cls, arrays, ""))


@dataclass(frozen=True, eq=False)
class Unrecorded(Certificate):
    """Stands beside bounds that were saved without a certificate. No rule accepts it."""

    kind = "unrecorded"

    def describe(self) -> str:
        return "Bounds that were saved without a certificate, and cannot be checked again."


def flattened(value: Any, path: str = "") -> dict[str, NDArray[Any]]:
    """Name each number or array by the fields and places that lead to it, as `manners.0.radius`.

    A number becomes a float, and a text its bytes. None is left out.
    """
    if is_dataclass(value):
        parts = [(field.name, getattr(value, field.name)) for field in fields(value)]
    elif isinstance(value, tuple):
        parts = [(str(place), part) for place, part in enumerate(value)]
    elif isinstance(value, str):
        return {path[:-1]: np.array(list(value.encode()), np.uint8)}
    else:
        dtype = getattr(value, "dtype", float) if np.ndim(value) else float
        return {} if value is None else {path[:-1]: np.array(value, dtype)}
    return {k: a for name, part in parts for k, a in flattened(part, f"{path}{name}.").items()}


def widened(value: Any) -> Any:
    """Return `value` with float64 for shorter floats, whose rounding no rule allows for.

    Every part that has none stays the same object.
    """
    if isinstance(value, np.ndarray | np.floating):
        return value.astype(float) if value.dtype.kind == "f" and value.dtype != float else value
    if is_dataclass(value) and not isinstance(value, type):
        parts = {field.name: getattr(value, field.name) for field in fields(value) if field.init}
        new = {name: wide for name, part in parts.items() if (wide := widened(part)) is not part}
        return replace(value, **new) if new else value
    if isinstance(value, tuple):
        wider = tuple(map(widened, value))
        return value if all(a is b for a, b in zip(wider, value, strict=True)) else wider
    return value


def _restored(kind: Any, arrays: Arrays, path: str) -> Any:
    """Undo `flattened`, for a value that is annotated as `kind`."""

    def is_stored(part: str) -> bool:
        return any(f"{name}.".startswith(part) for name in arrays)

    if NoneType in (inner := get_args(kind)):
        return _restored(inner[0], arrays, path) if is_stored(path) else None
    if get_origin(kind) is tuple:
        if ... in inner:
            inner = tuple(inner[0] for _ in takewhile(is_stored, (f"{path}{i}." for i in count())))
        return tuple(_restored(each, arrays, f"{path}{i}.") for i, each in enumerate(inner))
    if isinstance(kind, type) and is_dataclass(kind):
        # A field that is newer than the saved result takes its default.
        needed = [f for f in fields(kind) if f.default is MISSING and f.default_factory is MISSING]
        known = [f for f in fields(kind) if f in needed or is_stored(f"{path}{f.name}.")]
        return kind(**{f.name: _restored(f.type, arrays, f"{path}{f.name}.") for f in known})
    array = arrays[path[:-1]]
    if kind is str:
        return bytes(map(int, array)).decode()
    return kind(array.item()) if kind in (bool, int, float) else array
