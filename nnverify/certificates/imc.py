"""The interval Markov chain's certificate: its partition."""

from dataclasses import asdict, dataclass
from typing import Self

import numpy as np

from nnverify.certificates.base import Arrays, Certificate
from smc_engine.arrays import Array


@dataclass(frozen=True, eq=False)
class ChainCertificate(Certificate):
    """The choices bear on tightness and cost alone. Each field is saved under its name."""

    kind = "imc"

    cells: int  # equal ones an axis
    steps: int  # the horizons up to this one are solved
    parts: int = 1  # an axis, into which a cell is cut to enclose its image
    tail: float = 1e-10  # of the noise on each side, at which a row ends
    rim_mass: float = 0.0  # cells get rims if a step puts no more than this on them

    def describe(self) -> str:
        return f"Value iteration on an interval Markov chain of {self.cells} cells an axis."

    def to_arrays(self) -> dict[str, Array]:
        return {name: np.array(value, float) for name, value in asdict(self).items()}

    @classmethod
    def from_arrays(cls, arrays: Arrays) -> Self:
        cells, steps, parts = (int(arrays[name].item()) for name in ("cells", "steps", "parts"))
        return cls(cells, steps, parts, arrays["tail"].item(), arrays["rim_mass"].item())
