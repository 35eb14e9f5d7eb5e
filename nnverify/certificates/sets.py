"""The certificate of followed sets: a box cut into parts, and how to follow each."""

import math
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from nnverify.certificates.base import Certificate, flattened
from smc_engine.arrays import Array


@dataclass(frozen=True, eq=False)
class Manner:
    """How a box is followed. Any manner gives true bounds, and a poor one loose bounds."""

    steps: int
    weights: Array  # (n,): by which the errors of the states are summed
    generators: int  # the most that a set keeps
    radius: float = 0.0  # of the noise's ball, in deviations
    boxes_draws: bool = True  # whether a bounded draw takes its worst value, or joins the ball
    tolerance: float = math.inf  # a set is split where one step adds a greater error
    most_sets: int = 1  # beyond so many, they are joined
    flattens: bool = False  # whether a set that branches gives up its ball
    enough: float = 0.0  # an upper bound at which to stop
    refutes: bool = False  # whether to go on for a lower bound
    # The rest is about the network: see `graph/atlas.py` and `graph/regions.py`.
    bends_relus: bool = False
    tiles: int = 0  # the most for one set
    precision: Array = field(default_factory=lambda: np.zeros(0))  # an error that is enough
    origin: Array = field(default_factory=lambda: np.zeros(0))
    basis: Array = field(default_factory=lambda: np.zeros((0, 0)))
    regions: Array = field(default_factory=lambda: np.zeros(0))  # (R, d, 2), in place of tiles
    planes: Array = field(default_factory=lambda: np.zeros(0))  # (R, outputs, 1 + d)
    targets: Array = field(default_factory=lambda: np.zeros(0))  # (R, outputs): distances to aim at
    effort: int = 0  # the most tiles for a sixteenth of a region

    @cached_property
    def key(self) -> tuple[Any, ...]:
        return tuple((a.shape, a.tobytes()) for a in flattened(self).values())


@dataclass(frozen=True, eq=False)
class SetsCertificate(Certificate):
    """Node 0 of a tree is the `box`. Its leaves are followed.

    A node is halved along its axis in `axes`, or is a leaf if that is -1. The halves of the i-th
    node that is halved are the nodes 2 i + 1 and 2 i + 2.
    """

    kind = "sets"

    box: Array  # (n, 2)
    axes: NDArray[np.int64]  # (nodes,)
    choices: NDArray[np.int64]  # (nodes,): the manner of each leaf, or -1 if it is not followed
    manners: tuple[Manner, ...]

    @classmethod
    def whole(cls, box: Array, manner: Manner) -> Self:
        return cls(box, np.array([-1]), np.array([0]), (manner,))

    def describe(self) -> str:
        parts, radius = int((self.axes < 0).sum()), max(m.radius for m in self.manners)
        is_point = not np.ptp(self.box, axis=1).any()
        what = "One initial state" if is_point else f"A box of initial states, in {parts:,} part"
        return (
            f"{what}{'s' * (parts > 1)}, followed as sets"
            f"{f' that hold the noise to {radius:.3g} deviations' if radius else ''}."
        )
