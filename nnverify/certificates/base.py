"""What all certificates have in common."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any, ClassVar, Self

from numpy.typing import NDArray

Arrays = Mapping[str, NDArray[Any]]


class Certificate(ABC):
    """The choices that a search made. They claim nothing until the checker has gone over them."""

    kind: ClassVar[str]  # its name in a saved result, and in the checker's table of rules

    @abstractmethod
    def describe(self) -> str:
        """Say in one sentence what the argument is."""

    @abstractmethod
    def to_arrays(self) -> dict[str, NDArray[Any]]:
        """Return the arrays to save: numbers only. Their names and meaning are a stored format."""

    @classmethod
    @abstractmethod
    def from_arrays(cls, arrays: Arrays) -> Self:
        """Undo `to_arrays`."""


class Unrecorded(Certificate):
    """Stands beside bounds that were saved without a certificate. No rule accepts it."""

    kind = "unrecorded"

    def describe(self) -> str:
        return "Bounds that were saved without a certificate, and cannot be checked again."

    def to_arrays(self) -> dict[str, NDArray[Any]]:
        return {}

    @classmethod
    def from_arrays(cls, arrays: Arrays) -> Self:
        return cls()
