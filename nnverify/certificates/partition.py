"""The certificate of the paper's method: a partition, as a grid and the cuts made in it."""

from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import NDArray

from nnverify.certificates.base import Arrays, Certificate
from smc_engine.arrays import Array

_THEORIES, _ORACLES = ("facets", "mass"), ("dense", "ecos")


@dataclass(frozen=True, eq=False)
class Partition(Certificate):
    """A grid of `counts` boxes an axis over the safe states, cut further in `rounds`.

    A round is a table with a row for each cut. Under the facet theory a row is a cell, a normal
    and an offset. Under the mass theory it is a node and the axis along which to halve it.

    Saved as `counts` (n,), `margins`, the `cuts` of all rounds, the `sizes` of the rounds,
    `numbers` (far, precision) and `switches`: 1 for the mass theory, for ECOS and for
    normalisation, and then `asked`, or -1.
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

    def to_arrays(self) -> dict[str, NDArray[Any]]:
        names = _THEORIES.index(self.theory), _ORACLES.index(self.oracle)
        return {
            "counts": np.array(self.counts, np.int64),
            "margins": np.array(self.margins, np.float64),
            "cuts": np.concatenate(self.rounds or [np.empty((0, 0))]),
            "sizes": np.array([len(cuts) for cuts in self.rounds], np.int64),
            "numbers": np.array([self.far, self.precision]),
            "switches": np.array(
                [*names, self.normalize, -1 if self.asked is None else self.asked]
            ),
        }

    @classmethod
    def from_arrays(cls, arrays: Arrays) -> Self:
        theory, oracle, normalize, asked = map(int, arrays["switches"])
        far, precision = arrays["numbers"].tolist()
        return cls(
            _THEORIES[theory],
            tuple(arrays["counts"].tolist()),
            far,
            precision,
            tuple(arrays["margins"].tolist()),
            bool(normalize),
            _ORACLES[oracle],
            tuple(np.split(arrays["cuts"], np.cumsum(arrays["sizes"]))[:-1]),
            None if asked < 0 else asked,
        )
