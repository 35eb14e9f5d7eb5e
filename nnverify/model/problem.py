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
from nnverify.geometry.region import Region
from nnverify.geometry.shape import Shape
from nnverify.model import validation
from nnverify.model.comparison import compare
from nnverify.model.limits import MAX_HORIZON
from nnverify.model.lowering import lowered
from nnverify.model.noise import Noise
from nnverify.model.property import KINDS, Property
from nnverify.model.sensors import Lidar, Sensor
from nnverify.model.system import System, lidar_walls
from smc_engine.arrays import Array, checked_count, checked_rows
from smc_engine.errors import InputError
from smc_engine.float_errors import default_float_errors
from smc_engine.network import Network, after_affine, clipped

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
        system, kept, traces = lowered({k: v for k, v in locals().items() if k != "self"})
        names = Names(system.states, system.lets, [*system.controls, *system.random])
        covariances = validation.checked_covariances(noise, system.dimension)
        system = replace(system, covariances=covariances)
        kept["noise"] = tuple(noise) if isinstance(noise, Sequence) else noise
        kept["domain"] = validation.checked_domain(domain, names)
        kept["obstacles"] = validation.checked_regions(obstacles, "obstacle", names)
        kept["goals"] = validation.checked_regions(goals, "goal", names)
        starts = validation.checked_initial(initial, kept["domain"], names)
        kept["initial"] = starts[0] if len(starts) == 1 else starts or None
        kept["threshold"] = validation.checked_threshold(threshold)
        vars(self).update(kept, name=str(name), sources=dict(sources or {}))  # it is frozen
        vars(self)["horizon"] = self.checked_horizon(horizon, "property.horizon")
        if kind not in tuple(KINDS):
            raise InputError(f'property.kind: expected "safety" or "reach-avoid", got {kind!r}')
        vars(self)["_property"] = KINDS[kind](
            self.domain, self.obstacles, self.goals, starts, self.horizon, self.threshold
        )
        if isinstance(sensor, Lidar):
            with validation.within("sensor"):
                system = replace(system, walls=lidar_walls(sensor, self.domain, self.obstacles))
        vars(self)["_system"] = system
        if self.A is None or reads is not None:
            _ = system.graph  # built now, so that a formula's fault is told now
        compare(traces, system, vars(self)["_property"])

    def __repr__(self) -> str:
        return (
            f"<Problem {self.name!r}: {self.dimension} dimensions, {self.kind}, "
            f"horizon {self.horizon}, threshold {self.threshold:g}>"
        )

    @property
    def system(self) -> System:
        return vars(self)["_system"]

    loop = system  # its name in earlier releases

    @property
    def dimension(self) -> int:
        return self.system.dimension

    # The noise

    @property
    def constant_noise(self) -> bool:
        return self.system.constant_noise

    def covariance(self, step: int = 0) -> Array:
        """Return the (n, n) covariance of the noise that drives x_step to x_(step + 1)."""
        checked_count(step, "step", 0)
        if isinstance(self.noise, tuple) and step >= len(self.noise):
            raise InputError(f"step: noise is given for steps 0 to {len(self.noise) - 1} only")
        return self.system.covariance(step)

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
        return self.property.initial

    @property
    def changes(self) -> list[int]:
        return self.property.changes

    @property
    def unsafe_parts(self) -> tuple[Polytope, ...]:
        return self.property.unsafe_parts

    @default_float_errors
    def is_unsafe(self, states: ArrayLike, step: int = 0) -> NDArray[np.bool_]:
        """Decide exactly which `states` (N, n) are outside the domain or in an obstacle."""
        return self.property.is_unsafe(checked_rows(states, "states", self.dimension), step)

    @default_float_errors
    def is_goal(self, states: ArrayLike, step: int = 0) -> NDArray[np.bool_]:
        """Decide exactly which `states` (N, n) are in a goal and not unsafe."""
        return self.property.is_goal(checked_rows(states, "states", self.dimension), step)

    # The closed loop

    @default_float_errors
    def mean(self, states: ArrayLike) -> Array:
        """Return the next state (N, n) from safe `states` (N, n), with all randomness at its mean.

        Where the step is undefined, the row is NaN.
        """
        points = checked_rows(states, "states", self.dimension)
        draws = np.tile([law.mean for law in self.system.laws], (len(points), 1))
        return self.system.step(points, draws)

    # Its SNN-SMC form, with `A`, `B` and `c`. See `features` for which loops have one.

    @property
    def faces(self) -> tuple[Face, ...]:
        """Convex sets that cover the safe states, on each of which the sensor is affine."""
        return self.system.partition.faces

    def control_network(self, face: Face) -> Network:
        """Return the network from a state in `face` to the saturated control."""
        return after_affine(self.saturated_controller, face.gain, face.offset)

    @cached_property
    def saturated_controller(self) -> Network:
        """The network from the sensor's reading to the saturated control."""
        return self.controller if self.limits is None else clipped(self.controller, self.limits)

    @property  # last, since from here on it hides the decorator
    def property(self) -> Property:
        return vars(self)["_property"]


def checked_steps(value: Any, field: str) -> int:
    """Return a count of steps, or FOREVER for infinity, which JSON spells "inf"."""
    if isinstance(value, float | str) and value in (math.inf, "inf"):
        return FOREVER
    return checked_count(value, field, 0)
