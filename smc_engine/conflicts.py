"""Ways to turn a refuted assignment into a conflict clause.

Whatever is returned has been refuted by the theory, so the clause is valid even when the
theory's check is not monotone or the time runs out midway.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence

from smc_engine.errors import InputError

Literals = Sequence[int]
# Gives a refuted part of the literals, or None when they are not refuted.
Refute = Callable[[Literals], Literals | None]
Reduction = Callable[[Literals, Literals, Refute], Literals]


def trivial(assignment: Literals, support: Literals, refute: Refute) -> Literals:
    """The whole assignment."""
    return assignment


def prefix(assignment: Literals, support: Literals, refute: Refute) -> Literals:
    """The shortest refuted prefix of the assignment, by bisection."""
    low, high = 0, max(map(assignment.index, support), default=-1) + 1
    while low < high:
        middle = (low + high) // 2
        if refute(assignment[:middle]) is None:
            low = middle + 1
        else:
            high = middle
    return assignment[:high]


def certificate_support(assignment: Literals, support: Literals, refute: Refute) -> Literals:
    """The literals that the theory's proof used, at no further cost."""
    return support


def iis(assignment: Literals, support: Literals, refute: Refute) -> Literals:
    """An irreducible infeasible subset: the certificate's support, then a deletion filter.

    Late literals are dropped first, which lets the search jump back further.
    """
    kept = set(support)
    for candidate in reversed(assignment):
        if candidate in kept:
            rest = [literal for literal in assignment if literal in kept and literal != candidate]
            smaller = refute(rest)
            if smaller is not None:
                kept = set(smaller)
    return [literal for literal in assignment if literal in kept]


REDUCTIONS: dict[str, Reduction] = {
    "iis": iis,
    "prefix": prefix,
    "trivial": trivial,
    "support": certificate_support,
}


def reduction(kind: str) -> Reduction:
    """The reduction that users call `kind`."""
    if not isinstance(kind, str) or kind not in REDUCTIONS:
        raise InputError(f"conflicts: expected one of {', '.join(REDUCTIONS)}, not {kind!r}")
    return REDUCTIONS[kind]
