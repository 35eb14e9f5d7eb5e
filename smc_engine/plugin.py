"""The interface for users' own theories, and the guard that holds a theory to its rules."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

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


Ruling = bool | Conflict | Cut | Sequence[Cut] | Unknown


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

    def propagate(self, active: frozenset[Formula]) -> Mapping[Formula, Collection[Formula]]:
        """Optional: atoms that cannot join the accepted `active`, each with the active to blame."""
        return {}


def consult(theory: Theory, active: frozenset[Formula]) -> bool | Conflict | list[Cut] | Unknown:
    """The theory's ruling, never False, with its atoms as sets. A fault raises a TheoryError."""
    ruling = _ask(theory, active)
    if isinstance(ruling, Conflict):
        _check_active(theory, ruling.atoms, active)
        if ruling.atoms != active:
            _check_rejected(theory, frozenset(ruling.atoms))
    if isinstance(ruling, list):
        for cut in ruling:
            _check_active(theory, cut.atoms, active)
            constraint = cut.constraint
            if not isinstance(constraint, cp.Constraint):
                raise fault(
                    theory, f"gave a cut that is no cvxpy constraint: {describe(constraint)}"
                )
            if not {v.id for v in constraint.variables()} <= {v.id for v in theory.variables}:
                raise fault(theory, f"gave a cut on variables not its own: {describe(constraint)}")
        if all(violation(cut.constraint) <= 0 for cut in ruling):
            raise fault(theory, f"gave a cut that the point does not violate: {constraint}")
    return ruling


def exclusions(theory: Theory, active: frozenset[Formula]) -> dict[Formula, frozenset[Formula]]:
    """What the theory propagates. A fault raises a TheoryError."""
    try:
        found = {atom: frozenset(blamed) for atom, blamed in theory.propagate(active).items()}
    except Exception as error:
        raise fault(theory, f"raised {error!r} in propagate, or gave no dict") from error
    if found and (strangers := found.keys() - set(theory.atoms)):
        raise fault(theory, f"ruled out {list(strangers)}, which are not its atoms")
    for atom, blamed in found.items():
        _check_active(theory, blamed, active)
        _check_rejected(theory, blamed | {atom})
    return found


def _check_active(theory: Theory, named: Collection[Formula], active: frozenset[Formula]) -> None:
    if idle := [atom for atom in named if atom not in active]:
        raise fault(theory, f"gave a clause that does not conflict: {idle} are not active")


def _check_rejected(theory: Theory, named: frozenset[Formula]) -> None:
    if _ask(theory, named) is True:
        raise fault(theory, f"gave a clause that does not conflict: it accepts {list(named)}")


def irreducible(theory: Theory, conflict: list[Formula]) -> list[Formula]:
    """Shrink a conflict by the deletion filter, which works on the atoms' places in the list."""

    def refute(places: Sequence[int]) -> Sequence[int] | None:
        ruling = consult(theory, frozenset(conflict[place] for place in places))
        if not isinstance(ruling, Conflict):
            return None
        return [place for place in places if conflict[place] in ruling.atoms]

    every = range(len(conflict))
    return [conflict[place] for place in iis(every, every, refute)]


def _ask(theory: Theory, active: frozenset[Formula]) -> bool | Conflict | list[Cut] | Unknown:
    try:
        ruling = theory.check(active)
        if isinstance(ruling, Conflict):
            return Conflict(frozenset(ruling.atoms))
        cuts: Any = ruling if isinstance(ruling, list | tuple) else [ruling]
        if cuts and all(isinstance(cut, Cut) for cut in cuts):
            return [Cut(cut.constraint, frozenset(cut.atoms)) for cut in cuts]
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
