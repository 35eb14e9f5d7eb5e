"""The coupled method's certificate: a grid, and how to sweep it."""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np

from nnverify.certificates.base import Arrays, Certificate
from smc_engine.arrays import Array

_NUMBERS = {"cells": int, "negligible": float, "nodes": float, "effort": float}
_NUMBERS |= {"cut_off": float, "rate": float, "felt": float}


@dataclass(frozen=True, eq=False)
class GridCertificate(Certificate):
    """`GridCertificate(cells=40)` is a whole one. The choices bear on tightness and cost alone.

    Each field is saved under its name, the lines as `lines_0`, `lines_1`, ...
    """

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

    def to_arrays(self) -> dict[str, Array]:
        given = {name: getattr(self, name) for name in (*_NUMBERS, "region", "horizons", "steps")}
        given |= {f"lines_{axis}": lines for axis, lines in enumerate(self.lines)}
        return {name: np.array(value, float) for name, value in given.items() if value is not None}

    @classmethod
    def from_arrays(cls, arrays: Arrays) -> Self:
        axes = range(sum(name.startswith("lines_") for name in arrays))
        failure, success = map(int, arrays["steps"])
        return cls(
            lines=tuple(arrays[f"lines_{axis}"] for axis in axes),
            region=arrays.get("region"),
            horizons=tuple(map(int, arrays["horizons"])),
            steps=(failure, success),
            **{name: kind(arrays[name].item()) for name, kind in _NUMBERS.items()},
        )
