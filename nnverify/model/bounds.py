"""What a method hands over: bounds on the failure probability, cell by cell."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any, ClassVar, NamedTuple, Self

from numpy.typing import NDArray

from nnverify.geometry.polytope import Polytope
from smc_engine.arrays import Array


class Cause(NamedTuple):
    """One summand of an upper bound: that for meeting `hazard` at one of some steps."""

    hazard: str
    steps: tuple[int, int]  # the first and the last
    bound: float


class Bounds(ABC):
    """Bounds on P_k, for k from 1 to the horizon, at states that are neither unsafe nor in a goal.

    The result deals with every other state and with k = 0.
    """

    kind: ClassVar[str]  # its name in a saved result
    only: int | None = None  # if it is about one horizon alone, that one, which may be infinite
    confidence: float = 1.0  # under 1 for a sampled bound, which is no proof

    def reaches(self, horizon: int, has_goals: bool) -> bool:
        """Say whether it can have been made for `horizon`, as far as its own data tells."""
        return True

    @abstractmethod
    def lookup(self, states: Array, steps: int) -> tuple[Array, Array]:
        """Return the lower and the upper bounds (N,) on P_steps at `states` (N, n)."""

    @abstractmethod
    def worst(self, polytope: Polytope, steps: int) -> tuple[float, Array]:
        """Return an upper bound on P_steps throughout `polytope`, and states (M, n) worth a look.

        The polytope is bounded and may be flat; its slanted rows may be off by rounding. The states
        are a few at which either bound is greatest. They are hints, and need not lie in it.
        """

    def causes(self, polytope: Polytope, steps: int) -> list[Cause]:
        """Return the summands of the bound of `worst`, if it is a sum over hazards."""
        return []

    @abstractmethod
    def to_arrays(self) -> dict[str, NDArray[Any]]:
        """Return the arrays to save: numbers only. Their names and meaning are a stored format."""

    @classmethod
    @abstractmethod
    def from_arrays(cls, arrays: Mapping[str, NDArray[Any]]) -> Self:
        """Undo `to_arrays`."""
