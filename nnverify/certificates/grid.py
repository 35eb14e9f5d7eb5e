"""The coupled method's certificate: a grid, and how to sweep it."""

import math
from dataclasses import dataclass

from nnverify.certificates.base import Certificate
from smc_engine.arrays import Array


@dataclass(frozen=True, eq=False)
class GridCertificate(Certificate):
    """`GridCertificate(cells=40)` is a whole one. The choices bear on tightness and cost alone."""

    kind = "grid"

    cells: int = 1  # equal ones an axis, which the lines cut further
    lines: tuple[Array, ...] = ()  # none, or some for each axis of the noise's `Frame`
    region: Array | None = None  # (n, 2): the states to cover, if not the whole domain
    # Where steps differ, each horizon needs its own sweep. These get one, beside the full horizon.
    horizons: tuple[int, ...] = ()
    negligible: float = 1e-10  # a probability that the whole run may give up, to cut tails short
    cut_off: float = 0.0  # deviations, of noise that is small against a cell; 0 for many
    nodes: float = 2**14  # of the lattice of means, if that is more than 2^n a cell
    effort: float = math.inf  # the most multiplications of an average, for each of those nodes
    # The rest is for an unbounded horizon.
    steps: tuple[int, int] = (100, 100)  # of value iteration: on failure, and on success
    rate: float = 0.02  # a cell has moved if so many steps like its last lower its log-odds by this
    felt: float = 6.0  # standard deviations over which a move makes other cells step again

    def describe(self) -> str:
        counts = [self.cells + len(lines) for lines in self.lines] or [self.cells]
        return (
            f"Backward induction on a grid of {' × '.join(map(str, counts))} cells"
            f"{'' if self.lines else ' an axis'}, over "
            f"{'the domain' if self.region is None else 'a region around the runs'}."
        )
