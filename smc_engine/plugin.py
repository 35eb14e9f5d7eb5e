"""The interface for users' own theories, and the guard that holds a theory to its rules."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Collection, Sequence
from dataclasses import dataclass

import cvxpy as cp
import numpy as np

from smc_engine.conflicts import iis
from smc_engine.formula import Formula
from smc_engine.theories.convex.canonical import describe
from smc_engine.theories.convex.replay import violation
from smc_engine.theory import TheoryError, Unknown


@dataclass(frozen=True)
class Conflict:
    """These active atoms cannot hold together, whatever the variables are."""

    atoms: Collection[Formula]


@dataclass(frozen=True)
class Cut:
    """A convex `constraint` that the point violates, and that these active `atoms` imply."""

    constraint: cp.Constraint
    atoms: Collection[Formula] = ()


Ruling = bool | Conflict | Cut | Unknown


class Theory(ABC):
    """Gives a meaning to `atoms`, which are Bools or their negations, and to cvxpy `variables`.

    A true atom demands something and a false one demands nothing, so a theory that accepts a set
    of atoms must accept each subset of it.
    """

    atoms: Sequence[Formula] = ()
    variables: Sequence[cp.Variable] = ()

    @abstractmethod
    def check(self, active: frozenset[Formula]) -> Ruling:
        """Judge the true atoms, with the candidate point in each variable's `value`.

        True accepts. False is short for `Conflict(active)`, in a theory without variables.
        """


def consult(theory: Theory, active: frozenset[Formula]) -> Ruling:
    """The theory's ruling, never False, with its atoms as a set. A fault raises a TheoryError."""
    ruling = _ask(theory, active)
    if isinstance(ruling, Conflict | Cut):
        named = frozenset(ruling.atoms)
        if not named <= active:
            raise fault(
                theory,
                f"gave a clause that does not conflict: {list(named - active)} are not active",
            )
        if isinstance(ruling, Conflict) and named != active and _ask(theory, named) is True:
            raise fault(theory, f"gave a clause that does not conflict: it accepts {list(named)}")
    if isinstance(ruling, Cut):
        constraint = ruling.constraint
        if not isinstance(constraint, cp.Constraint):
            raise fault(theory, f"gave a cut that is no cvxpy constraint: {describe(constraint)}")
        if not {v.id for v in constraint.variables()} <= {v.id for v in theory.variables}:
            raise fault(theory, f"gave a cut on variables not its own: {describe(constraint)}")
        if violation(constraint) <= 0:
            raise fault(theory, f"gave a cut that the point does not violate: {constraint}")
    return ruling


def irreducible(theory: Theory, conflict: list[Formula]) -> list[Formula]:
    """Shrink a conflict by the deletion filter, which works on the atoms' places in the list."""

    def refute(places: Sequence[int]) -> Sequence[int] | None:
        ruling = consult(theory, frozenset(conflict[place] for place in places))
        if not isinstance(ruling, Conflict):
            return None
        return [place for place in places if conflict[place] in ruling.atoms]

    every = range(len(conflict))
    return [conflict[place] for place in iis(every, every, refute)]


def _ask(theory: Theory, active: frozenset[Formula]) -> Ruling:
    try:
        ruling = theory.check(active)
        if isinstance(ruling, Conflict):
            return Conflict(frozenset(ruling.atoms))
        if isinstance(ruling, Cut):
            return Cut(ruling.constraint, frozenset(ruling.atoms))
    except Exception as error:
        raise fault(theory, f"raised {error!r}") from error
    if isinstance(ruling, Unknown):
        return ruling
    if not isinstance(ruling, bool | np.bool_):
        raise fault(theory, f"answered {ruling!r}, not True, False, a Conflict, Cut or Unknown")
    if not ruling and len(theory.variables):
        raise fault(theory, "answered False: reject a point with a Cut, and atoms with a Conflict")
    return True if ruling else Conflict(active)


def fault(theory: Theory, what: str) -> TheoryError:
    return TheoryError(f"the theory {type(theory).__name__} {what}")
