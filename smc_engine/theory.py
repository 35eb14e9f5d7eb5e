"""What a theory is, and what it can say about a conjunction of literals.

A variable is a positive integer. A literal is a variable (true) or its negative (false).
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any


class TheoryError(RuntimeError):
    """A theory raised an exception or broke the rules of its interface."""


@dataclass(frozen=True, slots=True)
class Model:
    """The literals can hold together, and `value` shows how.

    A partial check may list in `literals` the truth values that `value` gives to the theory's
    variables. The search tries those in order, and checks again only when it departs from them.
    A `provisional` model only guides in that way: the finished assignment is checked regardless.
    """

    value: Any = None
    literals: Sequence[int] = ()
    provisional: bool = False


@dataclass(frozen=True, slots=True)
class Conflict:
    """The literals cannot hold together.

    `literals` may name some of them that already cannot, such as a certificate's support.
    """

    literals: Sequence[int] | None = None


@dataclass(frozen=True, slots=True)
class Unknown:
    """The theory gives up on these literals. The search goes on, but cannot answer unsat."""

    reason: str


@dataclass(frozen=True, slots=True)
class Hint:
    """A partial check is undecided, and `literal` is the best thing to try next."""

    literal: int


@dataclass(frozen=True, slots=True)
class Implied:
    """A partial check propagates: each literal follows from its reasons, which are all true."""

    consequences: Sequence[tuple[int, Sequence[int]]]


Verdict = Model | Conflict | Unknown
Finding = Verdict | Hint | Implied | None  # What a partial check may say.


class Theory(ABC):
    """Gives a meaning to Boolean variables.

    `variables` lists them. It may grow at any time, even during a check, but never shrinks.
    A conflict is learned for good, so the meaning of a literal may only become stricter.
    """

    variables: Sequence[int]
    # Whether a check may be abandoned at any point when a signal's handler raises.
    interruptible = False

    @abstractmethod
    def check(self, literals: Sequence[int]) -> Verdict:
        """Decide whether the literals can hold together.

        The search passes one literal for each variable, in the order of assignment. To shorten
        a conflict it then passes some of them only; a variable left out constrains nothing.
        """

    def check_partial(self, literals: Sequence[int]) -> Finding:
        """Look at an unfinished assignment. `None` says nothing and lets the search go on."""
        return None
