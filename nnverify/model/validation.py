"""Checks that the parts of a problem fit together. Errors name the problem file's fields."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np

from nnverify.geometry.curved import Names
from nnverify.geometry.exact import find_point
from nnverify.geometry.polytope import Polytope
from nnverify.geometry.region import Region, check_axes_exist
from nnverify.geometry.shape import Shape, ordered_intervals
from nnverify.model.limits import (
    MAX_DIMENSION,
    MAX_HORIZON,
    MAX_MAGNITUDE,
    MAX_SHAPES,
    MAX_VERTICES,
)
from nnverify.model.noise import Noise, covariance_of
from nnverify.model.sensors import Lidar, LinearSensor, Sensor
from smc_engine.arrays import Array, checked_array, checked_count
from smc_engine.errors import InputError
from smc_engine.network import Network


@contextmanager
def within(table: str) -> Iterator[None]:
    """Turn an InputError about `field` into one about `table.field`."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{table}.{error}") from None


def checked_dynamics(A: Any, B: Any, c: Any) -> tuple[Array, Array, Array]:
    with within("dynamics"):
        state, control = checked_array(A, "A", 2), checked_array(B, "B", 2)
        dimension = checked_count(len(state), "A: the state's dimension", 1, MAX_DIMENSION)
        drift = checked_array(np.zeros(dimension) if c is None else c, "c", 1)
        if state.shape[1] != dimension:
            raise InputError(f"A: must be square, got {dimension} x {state.shape[1]}")
        if len(control) != dimension:
            raise InputError(f"B: has {len(control)} rows, but A has {dimension}")
        if len(drift) != dimension:
            raise InputError(f"c: has {len(drift)} entries, but A has {dimension} rows")
        for field, values in (("A", state), ("B", control), ("c", drift)):
            check_magnitude(values, field)
    return state, control, drift


def checked_covariances(noise: Any, dimension: int) -> tuple[Array, ...]:
    if noise is None:
        return (checked_array(np.zeros((dimension, dimension)), "noise", 2),)
    single = isinstance(noise, Noise)
    steps = [noise] if single else noise
    if not isinstance(steps, Sequence) or not all(isinstance(step, Noise) for step in steps):
        raise InputError("noise: expected a Noise, or a list with one for each step")
    if not steps:
        raise InputError("noise: the list is empty")
    covariances = []
    for index, step in enumerate(steps):
        with within("noise" if single else f"noise[{index}]"):
            covariances.append(covariance_of(step, dimension))
    return tuple(covariances)


def check_readings(controller: Network, sensor: Sensor, reads: Any, dimension: int) -> None:
    if reads is None:
        readings, source = _readings(sensor, dimension)
    elif sensor is None:
        readings, source = len(reads), f"sensor.reads has {len(reads)} formulas"
    else:
        raise InputError("sensor.reads: takes the place of a linear sensor or a LiDAR; give one")
    if controller.inputs != readings:
        raise InputError(f"controller: the network takes {controller.inputs} inputs, but {source}")


def checked_limits(limits: Any, controls: int) -> Array | None:
    if limits is None:
        return None
    intervals = ordered_intervals(limits, "controller.limits")
    if len(intervals) != controls:
        raise InputError(f"controller.limits: has {len(intervals)} pairs for {controls} controls")
    return intervals


def checked_region(shape: Any, field: str, names: Names) -> Region:
    if isinstance(shape, Region):
        shape = shape.shape
    elif isinstance(shape, Polytope):
        shape = Shape.halfspaces(shape.A, shape.b)
    if not isinstance(shape, Shape):
        raise InputError(f"{field}: expected a Shape or a Polytope, got {type(shape).__name__}")
    with within(field):
        if shape.ring is not None:
            checked_count(len(shape.ring), "polygon: the number of vertices", 3, MAX_VERTICES)
            check_magnitude(shape.ring, "polygon")
        if shape.intervals is not None:
            check_magnitude(shape.intervals, "box")
        if shape.rows is not None:
            checked_count(len(shape.rows.b), "A: the number of rows", 0, MAX_VERTICES)
            check_magnitude(shape.rows.A, "A")
            check_magnitude(shape.rows.b, "b")
        if shape.steps is not None:
            last = shape.steps[np.isfinite(shape.steps[1]).item()]
            checked_count(last, "steps", 0, MAX_HORIZON)
        try:
            return Region(shape, len(names.states), names)
        except InputError as error:
            if str(error).startswith("let."):
                raise InputError(f"where: {error}") from None
            raise


def checked_regions(shapes: Any, field: str, names: Names) -> tuple[Region, ...]:
    if not isinstance(shapes, Sequence):
        raise InputError(f"{field}: expected a list of shapes")
    checked_count(len(shapes), f"{field}: the number of shapes", 0, MAX_SHAPES)
    return tuple(checked_region(s, f"{field}[{i}]", names) for i, s in enumerate(shapes))


def checked_domain(shape: Any, names: Names) -> Region:
    domain = checked_region(Shape() if shape is None else shape, "domain", names)
    _check_timeless(domain, "domain")
    domain.box_in()
    check_magnitude(domain.bounds, "domain")
    flat = (domain.bounds[:, 0] >= domain.bounds[:, 1]).any()
    slanted = domain.shape.rows or domain.shape.inequalities
    if flat or (slanted and find_point([], domain.exact_parts[0], domain.dimension) is None):
        raise InputError("domain: is flat; it must have some width in every direction")
    return domain


def checked_initial(shapes: Any, domain: Region, names: Names) -> tuple[Region, ...]:
    """Return the initial shapes. Where the domain is open, they tell which states matter."""
    listed = [] if shapes is None else shapes if isinstance(shapes, Sequence) else [shapes]
    checked_count(len(listed), "initial: the number of shapes", 0, MAX_SHAPES)
    open_sides, regions = np.isinf(domain.bounds), []
    if open_sides.any() and not listed:
        raise InputError(
            f"domain: must be bounded, but is unbounded on axis {np.argwhere(open_sides)[0, 0]}; "
            "an open domain needs an initial set"
        )
    for index, shape in enumerate(listed):
        field = f"initial[{index}]" if len(listed) > 1 else "initial"
        regions.append(region := checked_region(shape, field, names))
        _check_timeless(region, field)
        if region.curved is not None:
            raise InputError(f"{field}.where: must be linear here; give a box or a polygon")
        if (both := np.argwhere(open_sides & np.isinf(region.bounds))).size:
            raise InputError(f"{field}: must be bounded on axis {both[0, 0]}, as the domain is not")
    return tuple(regions)


def _check_timeless(region: Region, field: str) -> None:
    if region.steps is not None:
        raise InputError(f"{field}.steps: only an obstacle or a goal can have steps")


def checked_threshold(value: Any) -> float:
    threshold = float(checked_array(value, "property.threshold", 0))
    if not 0 <= threshold <= 1:
        raise InputError(f"property.threshold: must be a probability from 0 to 1, got {value}")
    return threshold


def _readings(sensor: Any, dimension: int) -> tuple[int, str]:
    """Return how many numbers the sensor gives, and a phrase that says so."""
    if sensor is None:
        return dimension, f"with no sensor it reads the state, which has {dimension} axes"
    if isinstance(sensor, LinearSensor):
        if sensor.C.shape[1] != dimension:
            raise InputError(
                f"sensor.C: has {sensor.C.shape[1]} columns, but the state has {dimension} axes"
            )
        return len(sensor.C), f"the sensor gives {len(sensor.C)} (the rows of sensor.C)"
    if isinstance(sensor, Lidar):
        with within("sensor"):
            check_axes_exist(sensor.axes, dimension)
        rays = len(sensor.angles_deg)
        return 2 * rays, f"the sensor gives {2 * rays} (two for each of its {rays} rays)"
    raise InputError("sensor: expected a LinearSensor, a Lidar or None")


def check_magnitude(values: Array, field: str) -> None:
    if (np.abs(values[np.isfinite(values)]) > MAX_MAGNITUDE).any():
        raise InputError(f"{field}: holds a number over the limit of {MAX_MAGNITUDE:g}")
