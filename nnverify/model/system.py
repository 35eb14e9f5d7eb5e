"""One step of the closed loop: sensor, controller and plant, lowered into one graph."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from nnverify.geometry.partition import Face, LidarPartition, Partition
from nnverify.geometry.region import Region, boxes_meeting
from nnverify.geometry.walls import Walls
from nnverify.graph import functions
from nnverify.graph.builder import Builder, Value, constant
from nnverify.graph.formula import Formula
from nnverify.graph.graph import Enclosures, Graph, merged
from nnverify.graph.scope import Scope
from nnverify.model.laws import Law
from nnverify.model.plant import Plant
from nnverify.model.sensors import Lidar, LinearSensor, Sensor
from smc_engine.arrays import Array
from smc_engine.errors import InputError
from smc_engine.network import CHOICES, Network


@dataclass(frozen=True, eq=False)
class System:
    """The graph from a state and the step's draws to the next state, and the noise added to it."""

    states: tuple[str, ...]
    controls: tuple[str, ...]
    random: Mapping[str, Law]
    lets: Mapping[str, Formula]
    sensor: Sensor
    reads: tuple[Formula, ...] | None
    controller: Network
    actions: Array | None
    limits: Array | None
    plant: Plant
    walls: Walls | None = field(default=None, repr=False)  # those that a LiDAR sees
    covariances: tuple[Array, ...] = ()  # one for each step, or one for all

    @property
    def dimension(self) -> int:
        return len(self.states)

    @property
    def laws(self) -> tuple[Law, ...]:
        return tuple(self.random.values())

    @cached_property
    def constant_noise(self) -> bool:
        return all(np.array_equal(self.covariances[0], other) for other in self.covariances)

    @cached_property
    def adds_noise(self) -> bool:
        return any(covariance.any() for covariance in self.covariances)

    def covariance(self, step: int) -> Array:
        return self.covariances[step if len(self.covariances) > 1 else 0]

    @cached_property
    def graph(self) -> Graph:
        """Its inputs are the state and the draws, and then a LiDAR's readings if there is one."""
        return self._lowered(with_plant=True)

    @cached_property
    def _policy(self) -> Graph:
        return self._lowered(with_plant=False)

    def _lowered(self, with_plant: bool) -> Graph:
        n, drawn = self.dimension, self.dimension + len(self.random)
        builder = Builder(drawn + self.controller.inputs * isinstance(self.sensor, Lidar))
        state, scope = builder.inputs[:n], Scope(builder, self.lets)
        known = dict(zip([*self.states, *self.random], builder.inputs, strict=False))
        scope.bind(known, "the sensor is read before the controls are chosen")
        if self.reads is not None:
            readings = [scope.value(formula) for formula in self.reads]
        elif isinstance(self.sensor, LinearSensor):
            rows = zip(self.sensor.C.tolist(), self.sensor.offset.tolist(), strict=True)
            readings = [builder.sum(zip(row, state, strict=True), shift) for row, shift in rows]
        else:
            readings = builder.inputs[drawn:] or state
        controls = self._controls(builder, builder.scores(self.controller, readings))
        if not with_plant:
            return builder.graph(controls)
        known |= dict(zip(self.controls, controls, strict=True))

        def at(formulas: Sequence[Formula], stage: list[Value]) -> list[Value]:
            scope.bind(known | dict(zip(self.states, stage, strict=True)), "")
            return [scope.value(formula) for formula in formulas]

        return builder.graph(self.plant.advance(builder, state, controls, at))

    def _controls(self, builder: Builder, scores: list[Value]) -> list[Value]:
        head, controls = self.controller.head, scores
        if self.actions is not None or head in CHOICES:
            table = np.arange(len(scores))[:, None] if self.actions is None else self.actions
            if head == "argmax_last":
                scores, table = scores[::-1], table[::-1]
            choice = builder.greatest(scores)
            controls = [builder.select(choice, [*map(constant, u)]) for u in table.T.tolist()]
        elif head == "softmax":
            controls = [_share(builder, score, scores) for score in scores]
        if self.limits is None:
            return controls
        pairs = zip(controls, self.limits.tolist(), strict=True)
        return [builder.function(functions.CLIP, control, *ends) for control, ends in pairs]

    def step(self, states: Array, draws: Array) -> Array:
        """Return the next states (N, n), or NaN where undefined, from safe `states` (N, n)."""
        return self.graph(self._inputs(states, draws))

    def controls_at(self, states: Array, draws: Array) -> Array:
        """Return the controls (N, m) that the plant gets in that step."""
        return self._policy(self._inputs(states, draws))

    def _inputs(self, states: Array, draws: Array) -> Array:
        readings = [self.partition.read(states)] if isinstance(self.sensor, Lidar) else []
        return np.hstack([states, draws, *readings])

    @cached_property
    def partition(self) -> Partition:
        """Convex sets that cover the safe states. On each, a LiDAR or linear sensor is affine."""
        sensor, n = self.sensor, self.dimension
        if isinstance(sensor, Lidar) and self.walls is not None:
            return LidarPartition(self.walls, sensor.angles_deg, sensor.axes, n)
        if isinstance(sensor, LinearSensor):
            return Partition(sensor.C.copy(), sensor.offset.copy())
        return Partition(np.eye(n), np.zeros(n))

    def graph_on(self, face: Face) -> Graph:
        """Return the graph from the states in `face`, and the draws, to the next state."""
        if not isinstance(self.sensor, Lidar):
            return self.graph
        drawn = self.dimension + len(self.random)
        gain = np.pad(face.gain, [(0, 0), (0, len(self.random))])
        return self.graph.fed(np.vstack([np.eye(drawn), gain]), np.pad(face.offset, (drawn, 0)))

    def enclose(
        self,
        lows: Array,
        highs: Array,
        basis: Array | None = None,
        origin: Array | None = None,
        after: Array | None = None,
    ) -> Enclosures:
        """As `Graph.enclose`, of the state and the draws. Unsafe states may be left out."""
        if not isinstance(self.sensor, Lidar):
            return self.graph.enclose(lows, highs, basis, origin, after)
        n, faces = self.dimension, self.partition.faces
        placed = (np.eye(lows.shape[1]) if basis is None else basis)[:n]
        shift = None if origin is None else origin[:n]
        parts = [self.graph_on(faces[0]).enclose(lows[:0], highs[:0], basis, origin, after)]
        for face in faces:
            boxes = np.flatnonzero(boxes_meeting(face.region, lows, highs, placed, shift))
            if boxes.size:
                found = self.graph_on(face).enclose(lows[boxes], highs[boxes], basis, origin, after)
                parts.append(found._replace(boxes=boxes[found.boxes]))
        return merged(parts)

    @cached_property
    def additive(self) -> tuple[NDArray[np.bool_], Array]:
        """Which draws (r,) only add to the next state, and their gains (n, r), rounded."""
        draws, structure = (
            slice(self.dimension, self.dimension + len(self.random)),
            self.graph.structure,
        )
        plain = ~structure.bent[draws]
        return plain, structure.gains[:, draws] * plain

    @cached_property
    def bends(self) -> Array:
        """Rows (k, n + r) that span the directions along which the step is not affine."""
        drawn = self.dimension + len(self.random)
        seen = list(self.sensor.axes) if isinstance(self.sensor, Lidar) else []
        return np.vstack([self.graph.structure.views[:, :drawn], np.eye(drawn)[seen]])


def lidar_walls(sensor: Lidar, domain: Region, obstacles: Sequence[Region]) -> Walls:
    """Return what the LiDAR sees, or refuse a map that is not made of fixed polygons."""
    if not np.isfinite(domain.bounds).all():
        raise InputError("kind: a LiDAR needs a bounded domain")
    named = {"domain": domain} | {f"obstacle[{i}]": o for i, o in enumerate(obstacles)}
    for name, region in named.items():
        seen = region is domain or region.constrained_axes <= set(sensor.axes)
        if seen and region.constrained_axes & set(sensor.axes):
            for key, given in (("where", region.shape.inequalities), ("steps", region.steps)):
                if given:
                    raise InputError(
                        f"kind: a LiDAR sees only fixed polygons, but {name} has {key}"
                    )
    fixed = [o for o in obstacles if o.curved is None and o.steps is None]
    return Walls(domain, fixed, sensor.axes)


def _share(builder: Builder, score: Value, scores: list[Value]) -> Value:
    """Return one output of a softmax, in a form that names its own score only once."""
    ratios = [builder.function(functions.EXP, builder.difference(s, score)) for s in scores]
    return builder.function(functions.POWER, builder.sum((1, ratio) for ratio in ratios), -1.0)
