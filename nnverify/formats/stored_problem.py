"""A problem inside a saved result: JSON under the problem file's keys, and the network's arrays."""

import hashlib
import json
from collections.abc import Mapping
from typing import Any

import numpy as np

from nnverify.geometry.region import Region
from nnverify.geometry.shape import Shape
from nnverify.model.noise import Noise
from nnverify.model.problem import Problem
from nnverify.model.sensors import Lidar, LinearSensor, Sensor
from smc_engine.arrays import Array
from smc_engine.network import Network

Table = dict[str, Any]


def store_problem(problem: Problem) -> tuple[Table, dict[str, Array]]:
    """Return the problem as JSON, and its controller as named arrays."""
    network, noise = problem.controller, problem.noise
    tables = {
        "name": problem.name,
        "sources": problem.sources,
        "dynamics": {"A": problem.A.tolist(), "B": problem.B.tolist(), "c": problem.c.tolist()},
        "noise": _noise_table(noise) if isinstance(noise, Noise) else [*map(_noise_table, noise)],
        "controller": {"layers": len(network.weights), "limits": _stored_ends(problem.limits)},
        "sensor": _sensor_table(problem.sensor),
        "domain": _shape_table(problem.domain),
        "obstacle": [*map(_shape_table, problem.obstacles)],
        "goal": [*map(_shape_table, problem.goals)],
        "initial": problem.initial and _shape_table(problem.initial),
        "property": {key: getattr(problem, key) for key in ("kind", "horizon", "threshold")},
    }
    arrays = {f"controller.weights.{i}": weight for i, weight in enumerate(network.weights)}
    arrays |= {f"controller.biases.{i}": bias for i, bias in enumerate(network.biases)}
    return tables, arrays


def restore_problem(tables: Table, arrays: Mapping[str, Array]) -> Problem:
    """Undo `store_problem`."""
    layers, noise = range(tables["controller"]["layers"]), tables["noise"]
    return Problem(
        **tables["dynamics"],
        noise=[Noise(**step) for step in noise] if isinstance(noise, list) else Noise(**noise),
        controller=Network(
            [arrays[f"controller.weights.{layer}"] for layer in layers],
            [arrays[f"controller.biases.{layer}"] for layer in layers],
        ),
        limits=_restored_ends(tables["controller"]["limits"]),
        sensor=_sensor(tables["sensor"]),
        domain=_shape(tables["domain"]),
        obstacles=[*map(_shape, tables["obstacle"])],
        goals=[*map(_shape, tables["goal"])],
        initial=tables["initial"] and _shape(tables["initial"]),
        **tables["property"],
        name=tables["name"],
        sources=tables["sources"],
    )


def fingerprint(problem: Problem) -> str:
    """Return a digest of what the problem means, whatever its name, comments and encoding."""
    tables, arrays = store_problem(problem)
    shapes = {name: array.shape for name, array in arrays.items()}
    digest = hashlib.sha256(json.dumps([tables | {"name": "", "sources": {}}, shapes]).encode())
    for array in arrays.values():
        digest.update(array.tobytes())
    return digest.hexdigest()


def _stored_ends(intervals: Array | None) -> list[list[float | str]] | None:
    """JSON has no infinity, so an open end is the text "inf" or "-inf"."""
    if intervals is None:
        return None
    return [[end if np.isfinite(end) else str(end) for end in pair] for pair in intervals.tolist()]


def _restored_ends(intervals: list[list[float | str]] | None) -> list[list[float]] | None:
    return None if intervals is None else [[float(end) for end in pair] for pair in intervals]


def _noise_table(noise: Noise) -> Table:
    return {noise.key: noise.values.tolist()}


def _sensor_table(sensor: Sensor) -> Table | None:
    if isinstance(sensor, Lidar):
        return {"kind": "lidar", "angles_deg": sensor.angles_deg, "axes": sensor.axes}
    if sensor is None:
        return None
    return {"kind": "linear", "C": sensor.C.tolist(), "offset": sensor.offset.tolist()}


def _sensor(table: Table | None) -> Sensor:
    if table is None:
        return None
    if table["kind"] == "lidar":
        return Lidar(angles_deg=table["angles_deg"], axes=table["axes"])
    return LinearSensor(table["C"], table["offset"])


def _shape_table(region: Region) -> Table:
    shape = region.shape
    table: Table = {"axes": shape.axes, "box": _stored_ends(shape.intervals)}
    if shape.ring is not None:
        table["polygon"] = shape.ring.tolist()
    if shape.rows is not None:
        table |= {"A": shape.rows.A.tolist(), "b": shape.rows.b.tolist()}
    return {key: value for key, value in table.items() if value is not None}


def _shape(table: Table) -> Shape:
    box, axes = _restored_ends(table.get("box")), table.get("axes")
    if "polygon" in table:
        return Shape.polygon(table["polygon"], axes, box)
    return Shape.box(box, axes) if box else Shape.halfspaces(table["A"], table["b"], axes)
