"""The closed loop and the property to verify."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, cast

import numpy as np
from numpy.typing import ArrayLike, NDArray

from nnverify.geometry.curved import Names
from nnverify.geometry.partition import Face
from nnverify.geometry.polytope import Polytope
from nnverify.geometry.region import Region, in_any
from nnverify.geometry.shape import Shape
from nnverify.model import validation
from nnverify.model.limits import MAX_HORIZON
from nnverify.model.loop import Loop, lidar_walls
from nnverify.model.lowering import lowered
from nnverify.model.noise import Noise
from nnverify.model.sensors import Lidar, Sensor
from smc_engine.arrays import Array, checked_count, checked_rows
from smc_engine.errors import InputError
from smc_engine.float_errors import default_float_errors
from smc_engine.network import Network, after_affine, clipped

KINDS = ("safety", "reach-avoid")
FOREVER = cast(int, math.inf)  # the unbounded horizon, which stands wherever a count of steps may

ShapeLike = Shape | Polytope | Region
Formulas = Sequence[str | float] | Callable[..., Any]


@dataclass(frozen=True, eq=False, init=False, repr=False)
class Problem:
    """x' = plant(x, controller(sensor(x)), draws) + noise, with a bound on its chance of failure.

    The arguments mirror the problem file. `next`, `derivative` and `reads` may also be functions
    written with numpy: f(x, u) for the first two and f(x) for the last, each with a further
    argument if it needs the dict of `random` draws. `dataclasses.replace` gives a changed copy.
    """

    A: Array  # this and the next two are None if the plant is given by formulas
    B: Array
    c: Array
    states: tuple[str, ...] | None
    controls: tuple[str, ...] | None
    next: tuple[str | float, ...] | None
    derivative: tuple[str | float, ...] | None
    period: float | None
    substeps: int | None
    integrator: str | None
    let: dict[str, str | float]
    random: dict[str, dict[str, list[float]]]
    noise: Noise | tuple[Noise, ...] | None
    controller: Network
    actions: Array | None
    limits: Array | None
    sensor: Sensor
    reads: tuple[str | float, ...] | None
    domain: Region  # the whole space, if none was given
    obstacles: tuple[Region, ...]
    goals: tuple[Region, ...]
    initial: Region | tuple[Region, ...] | None
    horizon: int
    threshold: float
    kind: str
    name: str
    sources: dict[str, str]  # the SHA-256 of each file that the problem was read from

    @default_float_errors
    def __init__(
        self,
        *,
        A: ArrayLike | None = None,
        B: ArrayLike | None = None,
        c: ArrayLike | None = None,
        states: Sequence[str] | int | None = None,
        controls: Sequence[str] | int | None = None,
        next: Formulas | None = None,
        derivative: Formulas | None = None,
        period: float | None = None,
        substeps: int | None = None,
        integrator: str | None = None,
        let: Mapping[str, str | float] | None = None,
        random: Mapping[str, Mapping[str, ArrayLike]] | None = None,
        noise: Noise | Sequence[Noise] | None = None,
        controller: Network,
        actions: ArrayLike | None = None,
        limits: ArrayLike | None = None,
        sensor: Sensor = None,
        reads: Formulas | None = None,
        domain: ShapeLike | None = None,
        obstacles: Sequence[ShapeLike] = (),
        goals: Sequence[ShapeLike] = (),
        initial: ShapeLike | Sequence[ShapeLike] | None = None,
        horizon: float,
        threshold: float,
        kind: str = "safety",
        name: str = "",
        sources: Mapping[str, str] | None = None,
    ) -> None:
        loop, kept = lowered({key: value for key, value in locals().items() if key != "self"})
        names = Names(loop.states, loop.lets, [*loop.controls, *loop.random])
        kept["_covariances"] = validation.checked_covariances(noise, loop.dimension)
        kept["noise"] = tuple(noise) if isinstance(noise, Sequence) else noise
        kept["domain"] = validation.checked_domain(domain, names)
        kept["obstacles"] = validation.checked_regions(obstacles, "obstacle", names)
        kept["goals"] = validation.checked_regions(goals, "goal", names)
        starts = validation.checked_initial(initial, kept["domain"], names)
        kept["initial"] = starts[0] if len(starts) == 1 else starts or None
        kept["threshold"] = validation.checked_threshold(threshold)
        kept |= {"name": str(name), "sources": dict(sources or {})}
        if kind not in KINDS:
            raise InputError(f'property.kind: expected "safety" or "reach-avoid", got {kind!r}')
        if kind == "reach-avoid" and not kept["goals"]:
            raise InputError('property.kind: "reach-avoid" needs at least one goal')
        if isinstance(sensor, Lidar):
            with validation.within("sensor"):
                loop = replace(loop, walls=lidar_walls(sensor, kept["domain"], kept["obstacles"]))
        vars(self).update(kept, _loop=loop)  # a frozen record is filled once, here
        vars(self)["horizon"] = self.checked_horizon(horizon, "property.horizon")
        if self.A is None or reads is not None:
            _ = loop.graph  # built now, so that a formula's fault is told now

    def __repr__(self) -> str:
        return (
            f"<Problem {self.name!r}: {self.dimension} dimensions, {self.kind}, "
            f"horizon {self.horizon}, threshold {self.threshold:g}>"
        )

    @property
    def loop(self) -> Loop:
        return vars(self)["_loop"]

    @property
    def dimension(self) -> int:
        return self.loop.dimension

    # The noise

    @cached_property
    def constant_noise(self) -> bool:
        first, *rest = vars(self)["_covariances"]
        return all(np.array_equal(first, other) for other in rest)

    def covariance(self, step: int = 0) -> Array:
        """Return the (n, n) covariance of the noise that drives x_step to x_(step + 1)."""
        covariances: tuple[Array, ...] = vars(self)["_covariances"]
        checked_count(step, "step", 0)
        if not isinstance(self.noise, tuple):
            return covariances[0]
        if step >= len(covariances):
            raise InputError(f"step: noise is given for steps 0 to {len(covariances) - 1} only")
        return covariances[step]

    def checked_horizon(self, horizon: float | None, field: str = "horizon") -> int:
        """Return `horizon`, or the problem's own for None, if the noise lasts that long."""
        steps = checked_steps(self.horizon if horizon is None else horizon, field)
        if steps != FOREVER:
            checked_count(steps, field, 0, MAX_HORIZON)
        if isinstance(self.noise, tuple) and len(self.noise) < steps:
            raise InputError(f"noise: is given for {len(self.noise)} steps, but {field} is {steps}")
        return steps

    # The sets

    @property
    def initial_sets(self) -> tuple[Region, ...]:
        """The shapes whose union is the initial set."""
        return (self.initial,) if isinstance(self.initial, Region) else self.initial or ()

    @cached_property
    def changes(self) -> list[int]:
        """The steps, in order, at which an obstacle or a goal counts otherwise than before."""
        windows = [region.steps for region in (*self.obstacles, *self.goals) if region.steps]
        steps = {step for first, last in windows for step in (first, last + 1)}
        return sorted(int(step) for step in steps if 0 < step < math.inf)

    @default_float_errors
    def is_unsafe(self, states: ArrayLike, step: int = 0) -> NDArray[np.bool_]:
        """Decide exactly which `states` (N, n) are outside the domain or in an obstacle."""
        points = checked_rows(states, "states", self.dimension)
        return ~self.domain.contains(points) | in_any(self.obstacles, points, step)

    @default_float_errors
    def is_goal(self, states: ArrayLike, step: int = 0) -> NDArray[np.bool_]:
        """Decide exactly which `states` (N, n) are in a goal and not unsafe."""
        points = checked_rows(states, "states", self.dimension)
        reached = in_any(self.goals, points, step)
        if reached.any():
            reached[reached] = ~self.is_unsafe(points[reached], step)
        return reached

    @cached_property
    def unsafe_parts(self) -> tuple[Polytope, ...]:
        """Convex sets, which may overlap, that cover the obstacles and the domain's outside."""
        inside = (part for obstacle in self.obstacles for part in obstacle.parts)
        return (*inside, *self.domain.complement)

    # The closed loop

    @default_float_errors
    def mean(self, states: ArrayLike) -> Array:
        """Return the next state (N, n) from safe `states` (N, n), with all randomness at its mean.

        Where the step is undefined, the row is NaN.
        """
        points = checked_rows(states, "states", self.dimension)
        draws = np.tile([law.mean for law in self.loop.laws], (len(points), 1))
        return self.loop.step(points, draws)

    # Its SNN-SMC form, with `A`, `B` and `c`. See `features` for which loops have one.

    @property
    def faces(self) -> tuple[Face, ...]:
        """Convex sets that cover the safe states, on each of which the sensor is affine."""
        return self.loop.partition.faces

    def control_network(self, face: Face) -> Network:
        """Return the network from a state in `face` to the saturated control."""
        return after_affine(self.saturated_controller, face.gain, face.offset)

    @cached_property
    def saturated_controller(self) -> Network:
        """The network from the sensor's reading to the saturated control."""
        return self.controller if self.limits is None else clipped(self.controller, self.limits)


def checked_steps(value: Any, field: str) -> int:
    """Return a count of steps, or FOREVER for infinity, which JSON spells "inf"."""
    if isinstance(value, float | str) and value in (math.inf, "inf"):
        return FOREVER
    return checked_count(value, field, 0)
