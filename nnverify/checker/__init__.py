"""Turns certificates into bounds. Nothing else makes a bound, and nothing here trusts a search."""

import logging
import secrets
from collections.abc import Callable, Hashable, Iterable
from dataclasses import InitVar, dataclass, field
from importlib import import_module
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from nnverify.certificates import Certificate
from nnverify.certificates.base import widened
from nnverify.model.bounds import Bounds
from nnverify.model.problem import Problem
from nnverify.model.result import Result
from nnverify.parallel import Workers

# For each kind of certificate, the module here with its `check(checker, certificate) -> Bounds`.
RULES: dict[str, str] = {
    "balls": "sampled.balls",
    "barrier": "barrier",
    "grid": "grid",
    "imc": "imc",
    "partition": "paper",
    "sets": "sets",
    "tilt": "sampled.tilt",
}

DEFAULT_MEMORY = 3 * 2**30

Progress = Callable[[str, float, float], None]
"""Takes what is being done, how much of it is done, and how much there is (0 if unknown)."""

# What data of the wrong shape or type trips over.
_MALFORMED = (ArithmeticError, AssertionError, LookupError, TypeError, ValueError)

_log = logging.getLogger("nnverify")


class Rejected(Exception):
    """Says which condition of a rule the certificate does not meet."""


class TooLarge(Rejected):
    """Checking the certificate might pass the limit on memory."""


def require(condition: Any, cause: str) -> None:
    """Reject the certificate unless `condition` is true throughout. A NaN compares as false."""
    if not np.all(condition):
        raise Rejected(cause)


@dataclass(eq=False)
class Checker:
    """The judge of one problem at one horizon. It checks nothing twice.

    `stored` has the certificates and bounds of a run that is being resumed. An audit gives none.
    """

    problem: Problem
    horizon: int
    memory: int = DEFAULT_MEMORY
    workers: Workers = field(default_factory=Workers)
    progress: Progress = lambda text, done, total: None
    stored: InitVar[Iterable[tuple[Certificate, Bounds]]] = ()
    confidence: float | None = None  # of all its sampled bounds together; None allows none
    seed: int = field(default_factory=lambda: secrets.randbits(128))  # of the counted samples
    persists: bool = False  # whether to take more samples than a certificate asks for

    def __post_init__(self, stored: Iterable[tuple[Certificate, Bounds]]) -> None:
        self.lemmas: dict[Hashable, Any] = {}  # what the rules have proven, under all it rests on
        self.rejections: list[str] = []
        self._bounds: WeakKeyDictionary[Certificate, Bounds | None] = WeakKeyDictionary(stored)
        self.restored = [b for b in self._bounds.values() if b is not None and b.confidence < 1]

    def bounds(self, certificate: Certificate) -> Bounds | None:
        """Return what `certificate` proves, or None if it is rejected."""
        if certificate not in self._bounds:
            try:
                require(certificate.kind in RULES, "there is nothing to check")
                rule = import_module(f"{__name__}.{RULES[certificate.kind]}")
                self._bounds[certificate] = rule.check(self, widened(certificate))
            except (Rejected, *_MALFORMED) as error:
                _log.debug("A certificate was rejected.", exc_info=True)
                self.rejections.append(f"{certificate.kind}: {str(error) or type(error).__name__}")
                self._bounds[certificate] = None
        return self._bounds[certificate]

    def result(self, certificates: Iterable[Certificate]) -> Result:
        """Return what `certificates` prove together. With none, the bounds are 0 and 1."""
        proven = {c: bounds for c in certificates if (bounds := self.bounds(c)) is not None}
        return Result(
            self.problem, "", self.horizon, bounds=(*proven.values(),), certificates=(*proven,)
        )
