"""The certificate of the paper's method: a partition, as a grid and the cuts made in it."""

from dataclasses import dataclass, replace
from typing import ClassVar, Self

import numpy as np

from nnverify.certificates.base import Certificate
from smc_engine.arrays import Array


@dataclass(frozen=True, eq=False)
class Partition(Certificate):
    """A grid of `counts` boxes an axis over the safe states, cut further in `rounds`.

    A round is a table with a row for each cut. Under the facet theory a row is a cell, a normal
    and an offset. Under the mass theory it is a node and the axis along which to halve it.
    """

    kind: ClassVar[str] = "partition"

    theory: str
    counts: tuple[int, ...]
    far: float  # an edge of less probability is bounded by a tail, with no query
    precision: float = 0.0  # of Algorithm 1 in z = Φ⁻¹(q), near q = 1/2
    margins: tuple[float, ...] = ()  # merging tries p = Φ(-z) for each of these z
    normalize: bool = True
    oracle: str = "dense"
    rounds: tuple[Array, ...] = ()
    asked: int | None = None  # if not all: so many cells have edges, and the rest the bound 1

    def refined(self, cuts: Array) -> Self:
        return replace(self, rounds=(*self.rounds, cuts))

    def refines(self, other: Certificate) -> bool:
        """Say whether this is `other` with further rounds, or with none."""
        free = {"rounds": None, "asked": None}
        return (
            isinstance(other, Partition)
            and vars(self) | free == vars(other) | free
            and len(other.rounds) <= len(self.rounds)
            and all(map(np.array_equal, self.rounds, other.rounds))
        )

    def describe(self) -> str:
        bound = "Gaussian mass of its target" if self.theory == "mass" else "mass beyond a facet"
        return (
            f"A transition graph on a partition of the safe states (a grid of "
            f"{' by '.join(map(str, self.counts))}, and {sum(map(len, self.rounds)):,} cuts), in "
            f"which SMC queries bound each edge by the greatest {bound}."
        )
