"""The arrays that the linear theory's kernels work on.

A *quantity* is a column, or after those a sum of columns. Quantity q has two *slots* for upper
limits: 2q limits -q, and 2q + 1 limits q. The *code* of a literal l is 2 |l|, plus 1 if it is
negative. The literal 0 is always true.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from smc_engine.arrays import Array

Indices = NDArray[np.intp]

ASSERTED, DERIVED = 0, 1
SLOT, CAUSE = 2, 3  # Of an entry. Its first two fields are the entries that it displaced.
ENTRIES, LITERALS, SOUND, ROOT, BLAMED = range(5)
_DERIVED_PER_SLOT = 16  # Room on the trail. Once it is used up, propagation rests.


class Forms(NamedTuple):
    """Row q says that the sum of factors * members is 0. It ends with q itself, times -1."""

    starts: Indices
    members: Indices
    factors: Array
    use_starts: Indices  # By quantity,
    uses: Indices  # the sums in whose rows it occurs.


class Demands(NamedTuple):
    """By code, the limits that a literal sets. `weights` bring a miss to the user's units."""

    starts: Indices
    slots: Indices
    limits: Array
    weights: Array


class Trail(NamedTuple):
    """Every limit in force, oldest first. Entry 0 is no limit.

    An entry's cause is the code of a literal, or the negated sum whose row it was derived from.
    `counts` holds the numbers of entries, of literals, of those that met no contradiction, of
    entries that rest on no literal, and of `blamed` entries.
    """

    limits: Array
    entries: Indices  # (entries, 4)
    tops: Indices  # (2, slots): the tightest asserted entry, and the tightest of all.
    codes: Indices  # Of the literals, in order,
    marks: Indices  # and how many entries came before each.
    true: Indices  # By code.
    counts: Indices
    blamed: Indices
    queue: Indices  # (2, quantities): a ring of rows to look at, and whether each is in it.

    @staticmethod
    def empty(quantities: int, demands: Demands) -> Trail:
        room = len(demands.slots) + 2 * _DERIVED_PER_SLOT * quantities + 1
        codes = len(demands.starts)
        return Trail(
            np.full(room, np.inf),
            np.zeros((room, 4), np.intp),
            np.zeros((2, 2 * quantities), np.intp),
            np.zeros(codes, np.intp),
            np.ones(codes, np.intp),
            np.zeros(codes, np.intp),
            np.array([1, 0, 0, 1, 0], np.intp),
            np.zeros(room + 4 * quantities + 2, np.intp),
            np.zeros((2, quantities + 1), np.intp),
        )


class Basis(NamedTuple):
    """As many *held* quantities as there are columns. Their values fix the point."""

    point: Array
    inverse: Array  # [i, j]: how column i moves with the j-th held quantity.
    held: Indices
    values: Array
    costs: Array  # Of moving each held quantity off its limit.
    row: Array  # How the quantity under repair moves with each held one.
    work: Array  # (2, columns)

    @staticmethod
    def at(point: Array) -> Basis:
        n = len(point)
        vectors = np.zeros(n), np.zeros(n), np.zeros((2, n))
        return Basis(point.copy(), np.eye(n), np.arange(n), point.copy(), *vectors)
