"""What counts as failure, from where, for how long, and how often it may happen."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np
from numpy.typing import NDArray

from nnverify.geometry.polytope import Polytope
from nnverify.geometry.region import Region, in_any
from smc_engine.arrays import Array
from smc_engine.errors import InputError


@dataclass(frozen=True, eq=False)
class Property:
    """A run fails on leaving the domain, on meeting an obstacle, and at an undefined step.

    One that meets a goal before that has succeeded. Any other fails with probability `terminal`.
    """

    kind: ClassVar[str]
    terminal: ClassVar[float]

    domain: Region
    obstacles: tuple[Region, ...]
    goals: tuple[Region, ...]
    initial: tuple[Region, ...]
    horizon: int
    threshold: float

    @cached_property
    def changes(self) -> list[int]:
        """The steps, in order, at which an obstacle or a goal counts otherwise than before."""
        windows = [region.steps for region in (*self.obstacles, *self.goals) if region.steps]
        steps = {step for first, last in windows for step in (first, last + 1)}
        return sorted(int(step) for step in steps if 0 < step < math.inf)

    @cached_property
    def unsafe_parts(self) -> tuple[Polytope, ...]:
        """Convex sets, which may overlap, that cover the obstacles and the domain's outside."""
        inside = (part for obstacle in self.obstacles for part in obstacle.parts)
        return (*inside, *self.domain.complement)

    def is_unsafe(self, states: Array, step: int) -> NDArray[np.bool_]:
        blocked = in_any(self.obstacles, states, step, self.domain.bounds)
        return ~self.domain.contains(states) | blocked

    def is_goal(self, states: Array, step: int) -> NDArray[np.bool_]:
        reached = in_any(self.goals, states, step, self.domain.bounds)
        if reached.any():
            reached[reached] = ~self.is_unsafe(states[reached], step)
        return reached


class Safety(Property):
    """It is enough to stay safe, so failure grows with the horizon."""

    kind, terminal = "safety", 0.0


@dataclass(frozen=True, eq=False)
class ReachAvoid(Property):
    """A run must arrive, so failure shrinks with the horizon."""

    kind, terminal = "reach-avoid", 1.0

    def __post_init__(self) -> None:
        if not self.goals:
            raise InputError('property.kind: "reach-avoid" needs at least one goal')


KINDS = {each.kind: each for each in (Safety, ReachAvoid)}
