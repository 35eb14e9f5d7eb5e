"""The closed loop and the property to verify."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike, NDArray

from nnverify.geometry.partition import Face, LidarPartition, Partition
from nnverify.geometry.polytope import Polytope
from nnverify.geometry.region import Region
from nnverify.geometry.shape import Shape
from nnverify.geometry.walls import Walls
from nnverify.model import validation
from nnverify.model.limits import MAX_HORIZON
from nnverify.model.noise import Noise
from nnverify.model.sensors import Lidar, LinearSensor, Sensor
from smc_engine.arrays import Array, checked_count, checked_rows
from smc_engine.errors import InputError
from smc_engine.network import Network, after_affine, clipped

KINDS = ("safety", "reach-avoid")

ShapeLike = Shape | Polytope | Region


@dataclass(frozen=True, eq=False, init=False, repr=False)
class Problem:
    """x' = A x + B sat(controller(sensor(x))) + c + w, with a bound on its chance of failure.

    The arguments mirror the problem file. `dataclasses.replace` gives a changed copy.
    """

    A: Array
    B: Array
    c: Array
    noise: Noise | tuple[Noise, ...]
    controller: Network
    limits: Array | None
    sensor: Sensor
    domain: Region
    obstacles: tuple[Region, ...]
    goals: tuple[Region, ...]
    initial: Region | None
    horizon: int
    threshold: float
    kind: str
    name: str
    sources: dict[str, str]  # the SHA-256 of each file that the problem was read from

    def __init__(
        self,
        *,
        A: ArrayLike,
        B: ArrayLike,
        c: ArrayLike | None = None,
        noise: Noise | Sequence[Noise],
        controller: Network,
        limits: ArrayLike | None = None,
        sensor: Sensor = None,
        domain: ShapeLike,
        obstacles: Sequence[ShapeLike] = (),
        goals: Sequence[ShapeLike] = (),
        initial: ShapeLike | None = None,
        horizon: int,
        threshold: float,
        kind: str = "safety",
        name: str = "",
        sources: Mapping[str, str] | None = None,
    ) -> None:
        A, B, c = validation.checked_dynamics(A, B, c)
        n = len(A)
        validation.check_controller(controller, sensor, B)
        vars(self).update(
            A=A,
            B=B,
            c=c,
            _covariances=validation.checked_covariances(noise, n),
            noise=noise if isinstance(noise, Noise) else tuple(noise),
            controller=controller,
            limits=validation.checked_limits(limits, controller.outputs),
            sensor=sensor,
            domain=validation.checked_domain(domain, n),
            obstacles=validation.checked_regions(obstacles, "obstacle", n),
            goals=validation.checked_regions(goals, "goal", n),
            initial=None if initial is None else validation.checked_region(initial, "initial", n),
            threshold=validation.checked_threshold(threshold),
            kind=kind,
            name=str(name),
            sources=dict(sources or {}),
        )
        vars(self)["horizon"] = self.checked_horizon(horizon, "property.horizon")
        if kind not in KINDS:
            raise InputError(f'property.kind: expected "safety" or "reach-avoid", got {kind!r}')
        if kind == "reach-avoid" and not self.goals:
            raise InputError('property.kind: "reach-avoid" needs at least one goal')
        if isinstance(sensor, Lidar):
            with validation.within("sensor"):
                vars(self)["_walls"] = Walls(self.domain, self.obstacles, sensor.axes)

    def __repr__(self) -> str:
        return (
            f"<Problem {self.name!r}: {self.dimension} dimensions, {self.kind}, "
            f"horizon {self.horizon}, threshold {self.threshold:g}>"
        )

    @property
    def dimension(self) -> int:
        return len(self.A)

    # The noise

    @cached_property
    def constant_noise(self) -> bool:
        first, *rest = vars(self)["_covariances"]
        return all(np.array_equal(first, other) for other in rest)

    def covariance(self, step: int = 0) -> Array:
        """Return the (n, n) covariance of the noise that drives x_step to x_(step + 1)."""
        covariances: tuple[Array, ...] = vars(self)["_covariances"]
        checked_count(step, "step", 0)
        if isinstance(self.noise, Noise):
            return covariances[0]
        if step >= len(covariances):
            raise InputError(f"step: noise is given for steps 0 to {len(covariances) - 1} only")
        return covariances[step]

    def checked_horizon(self, horizon: int | None, field: str = "horizon") -> int:
        """Return `horizon`, or the problem's own for None, if the noise lasts that long."""
        steps = checked_count(vars(self).get("horizon") if horizon is None else horizon, field, 0)
        checked_count(steps, field, 0, MAX_HORIZON)
        if not isinstance(self.noise, Noise) and len(self.noise) < steps:
            raise InputError(f"noise: is given for {len(self.noise)} steps, but {field} is {steps}")
        return steps

    # The sets

    def is_unsafe(self, states: ArrayLike) -> NDArray[np.bool_]:
        """Decide exactly which `states` (N, n) are outside the domain or in an obstacle."""
        unsafe = ~self.domain.contains(states)
        for obstacle in self.obstacles:
            unsafe |= obstacle.contains(states)
        return unsafe

    def is_goal(self, states: ArrayLike) -> NDArray[np.bool_]:
        """Decide exactly which `states` (N, n) are in a goal and not unsafe."""
        points = checked_rows(states, "states", self.dimension)
        reached = np.zeros(len(points), dtype=bool)
        for goal in self.goals:
            reached |= goal.contains(points)
        if reached.any():
            reached[reached] = ~self.is_unsafe(points[reached])
        return reached

    @cached_property
    def unsafe_parts(self) -> tuple[Polytope, ...]:
        """Convex sets, which may overlap, that cover the obstacles and the domain's outside."""
        inside = (part for obstacle in self.obstacles for part in obstacle.parts)
        return (*inside, *self.domain.complement)

    # The closed loop

    def mean(self, states: ArrayLike) -> Array:
        """Return the mean (N, n) of the next state from each of the safe `states` (N, n)."""
        points = checked_rows(states, "states", self.dimension)
        controls = self.controller(self._partition.read(points))
        if self.limits is not None:
            controls = np.clip(controls, self.limits[:, 0], self.limits[:, 1])
        return points @ self.A.T + controls @ self.B.T + self.c

    @property
    def faces(self) -> tuple[Face, ...]:
        """Convex sets that cover the safe states, on each of which the sensor is affine."""
        return self._partition.faces

    def control_network(self, face: Face) -> Network:
        """Return the network from a state in `face` to the saturated control."""
        return after_affine(self.saturated_controller, face.gain, face.offset)

    @cached_property
    def saturated_controller(self) -> Network:
        """The network from the sensor's reading to the saturated control."""
        return self.controller if self.limits is None else clipped(self.controller, self.limits)

    @cached_property
    def _partition(self) -> Partition:
        if isinstance(self.sensor, Lidar):
            walls = vars(self)["_walls"]
            return LidarPartition(walls, self.sensor.angles_deg, self.sensor.axes, self.dimension)
        if isinstance(self.sensor, LinearSensor):
            return Partition(self.sensor.C.copy(), self.sensor.offset.copy())
        return Partition(np.eye(self.dimension), np.zeros(self.dimension))
