"""The interval Markov chain's certificate: its partition."""

from dataclasses import dataclass

from nnverify.certificates.base import Certificate


@dataclass(frozen=True, eq=False)
class ChainCertificate(Certificate):
    """The choices bear on tightness and cost alone."""

    kind = "imc"

    cells: int  # equal ones an axis
    steps: int  # the horizons up to this one are solved
    parts: int = 1  # an axis, into which a cell is cut to enclose its image
    tail: float = 1e-10  # of the noise on each side, at which a row ends
    rim_mass: float = 0.0  # cells get rims if a step puts no more than this on them

    def describe(self) -> str:
        return f"Value iteration on an interval Markov chain of {self.cells} cells an axis."
