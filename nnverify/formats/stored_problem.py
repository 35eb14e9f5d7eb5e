"""A problem inside a saved result: JSON under the problem file's keys, and the network's arrays."""

import hashlib
import json
import math
import re
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from nnverify.geometry.region import Region
from nnverify.geometry.shape import Shape
from nnverify.model.noise import Noise
from nnverify.model.problem import Problem, checked_steps
from nnverify.model.sensors import Lidar, LinearSensor, Sensor
from smc_engine.arrays import Array
from smc_engine.network import Network

Table = dict[str, Any]

_PLANT = ("states", "controls", "next", "derivative", "period", "substeps", "integrator")
_SPACING = re.compile(r"\s|\\[tnr]")  # in a formula, as JSON writes it
_OPTIONAL = ("let", "random", "reads", "actions")


def store_problem(problem: Problem) -> tuple[Table, dict[str, Array]]:
    """Return the problem as JSON, and its controller as named arrays."""
    network, noise, initial = problem.controller, problem.noise, problem.initial
    dynamics = {key: _stored(getattr(problem, key)) for key in ("A", "B", "c", *_PLANT)}
    controller: Table = {"layers": len(network.weights), "limits": _stored_ends(problem.limits)}
    if network.head or any(name != "relu" for names in network.activations for name in names):
        layers = [names[0] if len(set(names)) == 1 else names for names in network.activations]
        controller |= {"activations": layers, "head": network.head}
    tables = {
        "name": problem.name,
        "sources": problem.sources,
        "dynamics": {key: value for key, value in dynamics.items() if value is not None},
        "noise": _each(_noise_table, noise),
        "controller": controller,
        "sensor": _sensor_table(problem.sensor),
        "domain": _shape_table(problem.domain),
        "obstacle": [*map(_shape_table, problem.obstacles)],
        "goal": [*map(_shape_table, problem.goals)],
        "initial": _each(_shape_table, initial),
        "property": {k: _stored(getattr(problem, k)) for k in ("kind", "horizon", "threshold")},
        **{key: value for key in _OPTIONAL if (value := _stored(getattr(problem, key)))},
    }
    arrays = {f"controller.weights.{i}": weight for i, weight in enumerate(network.weights)}
    arrays |= {f"controller.biases.{i}": bias for i, bias in enumerate(network.biases)}
    return tables, arrays


def restore_problem(tables: Table, arrays: Mapping[str, Array]) -> Problem:
    """Undo `store_problem`."""
    controller = tables["controller"]
    return Problem(
        **tables["dynamics"],
        **{key: tables[key] for key in _OPTIONAL if key in tables},
        noise=_each(lambda table: Noise(**table), tables["noise"]),
        controller=Network(
            [arrays[f"controller.weights.{layer}"] for layer in range(controller["layers"])],
            [arrays[f"controller.biases.{layer}"] for layer in range(controller["layers"])],
            controller.get("activations"),
            controller.get("head"),
        ),
        limits=_restored_ends(controller["limits"]),
        sensor=_sensor(tables["sensor"]),
        domain=_shape(tables["domain"]),
        obstacles=[*map(_shape, tables["obstacle"])],
        goals=[*map(_shape, tables["goal"])],
        initial=_each(_shape, tables["initial"]),
        **tables["property"],
        name=tables["name"],
        sources=tables["sources"],
    )


def _each(function: Callable[[Any], Any], given: Any) -> Any:
    """Apply `function` to what may be absent, one thing, or several."""
    if isinstance(given, list | tuple):
        return [*map(function, given)]
    return None if given is None else function(given)


def _stored(value: Any) -> Any:
    return value.tolist() if isinstance(value, np.ndarray) else stored_number(value)


def stored_number(value: Any) -> Any:
    """JSON has no infinity, so it is the text "inf" or "-inf"."""
    return str(value) if isinstance(value, float) and math.isinf(value) else value


def fingerprint(problem: Problem) -> str:
    """Return a digest of what the problem means, whatever its name, comments and encoding."""
    tables, arrays = store_problem(problem)
    shapes = {name: array.shape for name, array in arrays.items()}
    text = json.dumps([tables | {"name": "", "sources": {}}, shapes], ensure_ascii=False)
    digest = hashlib.sha256(_SPACING.sub("", text).encode())
    for array in arrays.values():
        digest.update(array.tobytes())
    return digest.hexdigest()


def _stored_ends(intervals: Array | None) -> list[list[float | str]] | None:
    return None if intervals is None else [[*map(stored_number, p)] for p in intervals.tolist()]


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
    table |= {"where": shape.inequalities or None, "steps": _each(stored_number, shape.steps)}
    return {key: value for key, value in table.items() if value is not None}


def _shape(table: Table) -> Shape:
    shape = _polytope(table) if table.keys() & {"box", "polygon", "A"} else Shape()
    if "where" in table:
        shape = Shape.where(table["where"], shape)
    first, last = table.get("steps", (None, None))
    return shape if first is None else shape.during(first, checked_steps(last, "steps"))


def _polytope(table: Table) -> Shape:
    box, axes = _restored_ends(table.get("box")), table.get("axes")
    if "polygon" in table:
        return Shape.polygon(table["polygon"], axes, box)
    return Shape.box(box, axes) if box else Shape.halfspaces(table["A"], table["b"], axes)
