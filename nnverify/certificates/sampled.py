"""The certificates of sampled bounds. They hold no sample and no seed: those are the checker's."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from nnverify.certificates.base import Certificate
from nnverify.certificates.sets import Manner
from smc_engine.arrays import Array


@dataclass(frozen=True, eq=False)
class BallsCertificate(Certificate):
    """For an upper bound: follow a box under a ball around each sample of the noise.

    The box is halved along each of the `axes` in turn, and each part is counted apart. At a stage,
    what is not yet clear is halved to that depth and followed in that manner.
    """

    kind = "balls"

    attempt: int  # its place in the list over which the doubt is divided
    samples: int
    radius: float
    box: Array  # (n, 2)
    axes: NDArray[np.int64]
    stages: tuple[tuple[int, Manner], ...]

    def describe(self) -> str:
        return (
            f"Sampled, not proven: a box of initial states was followed under {self.samples:,} "
            f"samples of the noise, and all within {self.radius:.3g} deviations of each."
        )


@dataclass(frozen=True, eq=False)
class TiltCertificate(Certificate):
    """For a lower bound: draw runs from one state with the noise pushed towards failure.

    The run's standard normals are moved by one of the `pushes`, picked by its share.
    """

    kind = "tilt"

    attempt: int
    samples: int
    state: Array  # (n,)
    pushes: Array  # (P, steps, n + draws)
    shares: Array  # (P,)
    cap: float  # on a run's weight
    manner: Manner

    def describe(self) -> str:
        return (
            f"Sampled, not proven: {self.samples:,} runs from one initial state, with the noise "
            "pushed towards failure and each run weighted by how likely it really is."
        )
