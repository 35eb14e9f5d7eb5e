"""Trains the controllers of corridor, courtyard and cart, with reference answers, and the demos'.

Run `python -m benchmarks.make_cases`. The problem files in cases/ are its input.
"""

import json
import tomllib
from collections.abc import Callable
from pathlib import Path

import numpy as np
from scipy.ndimage import map_coordinates
from scipy.signal import fftconvolve

import nnverify as nv
from benchmarks.harness import CASES, DEMOS
from benchmarks.training import train, write_onnx
from nnverify.model.problem import Problem
from smc_engine.arrays import Array
from smc_engine.network import Network

_POINTS = 1_600  # an axis, for the quadrature
_RUNS = 20_000


def _down_the_corridor(states: Array, _: Array) -> Array:
    x, y = states.T
    return np.column_stack([np.clip(0.5 * (17 - x), -0.8, 0.8), 0.6 * (3.4 - 0.1 * x - y)])


def _around_the_building(states: Array, readings: Array) -> Array:
    heading = np.array([16.0, 16.0]) - states
    pull = heading / np.maximum(np.linalg.norm(heading, axis=1, keepdims=True), 2.0)
    rays = readings.reshape(len(states), -1, 2)
    ranges = np.maximum(np.linalg.norm(rays, axis=2, keepdims=True), 1e-9)
    push = (rays / ranges * np.maximum(1 - ranges / 3, 0.0)).sum(axis=1)
    return np.clip(0.8 * pull - push, -1.5, 1.5)


def _to_the_origin(states: Array, _: Array) -> Array:
    return np.clip(states @ [[-0.8], [-1.6]], -1.2, 1.2)


_EXPERTS: dict[str, Callable[[Array, Array], Array]] = {
    "corridor": _down_the_corridor,
    "courtyard": _around_the_building,
    "cart": _to_the_origin,
}


def pendulum_policy() -> Network:
    """Imitate a saturated linear law, from what Gymnasium's Pendulum-v1 observes."""
    angle, speed = np.random.default_rng(0).uniform([-1, -4], [1, 4], (8_000, 2)).T
    readings = np.column_stack([np.cos(angle), np.sin(angle), speed])
    torque = 2.5 * np.tanh(-4.4 * np.sin(angle) - speed)
    return train(readings, torque[:, None], (16, 16), steps=6_000, activation="tanh")


def drone_policy() -> Network:
    """Imitate a cascade: the place asks for a speed, that for a tilt, and that for a torque."""
    low, high = [-5, -1, -0.6, -1.5, -1.5, -2], [1, 3, 0.6, 3, 2, 2]
    states = np.random.default_rng(0).uniform(low, high, (40_000, 6))
    x, z, tilt, vx, vz, spin = states.T
    lean = 0.15 * (2 * np.tanh(-0.4 * x) - vx)
    lift = 3 * (2 - z) - 3 * vz
    controls = np.column_stack([lift, 20 * (lean - tilt) - 8 * spin])
    return train(states, controls / [5, 20], (8,), steps=20_000, activation="tanh")


def make_case(name: str) -> None:
    path, random = CASES / f"{name}.toml", np.random.default_rng(0)
    sensor = _sensor_of(path)
    states = _safe_states(sensor, 8_000, random)
    readings = np.empty((len(states), sensor.controller.inputs))
    for face in sensor.faces:
        inside = face.region.contains(states)
        readings[inside] = states[inside] @ face.gain.T + face.offset
    network = train(readings, _EXPERTS[name](states, readings), hidden=(16, 16), steps=6_000)
    write_onnx(network, path.with_suffix(".onnx"))

    problem = nv.load_problem(path)
    uniform = _safe_states(problem, 1_500, random)
    truths = quadrature(problem, uniform)
    # Simulation tests the bounds best where failure is neither certain nor too rare to be seen.
    tested = uniform[(truths > 1e-3) & (truths < 0.9)][:40]
    failures = [nv.simulate(problem, x, _RUNS, seed).failures for seed, x in enumerate(tested)]
    reference = {
        "simulated": {"runs": _RUNS, "states": tested.tolist(), "failures": failures},
        "uniform": {
            "method": f"midpoint quadrature on {_POINTS} x {_POINTS} points",
            "states": uniform.tolist(),
            "probability": [float(f"{truth:.4g}") for truth in truths],
        },
    }
    path.with_suffix(".reference.json").write_text(json.dumps(reference) + "\n")


def _sensor_of(path: Path) -> Problem:
    """Load the problem with an idle controller, for the sake of its map and its sensor."""
    tables = tomllib.loads(path.read_text())
    inputs = 2 * tables.get("sensor", {}).get("rays", 1)
    controls = len(tables["controller"]["limits"])
    idle = Network([np.zeros((controls, inputs))], [np.zeros(controls)])
    write_onnx(idle, path.with_suffix(".onnx"))
    return nv.load_problem(path)


def _safe_states(problem: Problem, count: int, random: np.random.Generator) -> Array:
    low, high = problem.domain.bounds.T
    states = random.uniform(low, high, size=(4 * count, 2)).round(5)
    return states[~problem.is_unsafe(states)][:count]


def quadrature(problem: Problem, states: Array) -> Array:
    """Estimate the failure probability at `states` (N, 2) of a planar safety problem."""
    bounds, covariance = problem.domain.bounds, problem.covariance()
    widths = np.ptp(bounds, axis=1) / _POINTS
    axes = bounds[:, :1] + widths[:, None] * (np.arange(_POINTS) + 0.5)
    points = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, 2)
    safe = np.flatnonzero(~problem.is_unsafe(points))
    reach = np.ceil(6 * np.sqrt(covariance.diagonal()) / widths).astype(int)
    draws = np.moveaxis(np.indices(2 * reach + 1), 0, -1) - reach
    distances = np.einsum(
        "ijk,kl,ijl->ij", draws * widths, np.linalg.pinv(covariance), draws * widths
    )
    kernel = np.exp(-distances / 2) / np.exp(-distances / 2).sum()

    def places(starts: Array) -> Array:
        means = np.vstack([problem.mean(part) for part in np.array_split(starts, 50)])
        return ((means - axes[:, 0]) / widths + reach).T

    survival, onward = np.zeros(len(points)), places(points[safe])
    survival[safe] = 1.0
    for _ in range(problem.horizon):
        averaged = fftconvolve(survival.reshape(_POINTS, _POINTS), kernel)
        survival[safe] = map_coordinates(averaged, onward, order=1, mode="grid-constant")
    final = map_coordinates(averaged, places(states), order=1, mode="grid-constant")
    return np.clip(1 - final, 0.0, 1.0)


if __name__ == "__main__":
    for case in _EXPERTS:
        make_case(case)
    write_onnx(pendulum_policy(), DEMOS / "pendulum.onnx")
    write_onnx(drone_policy(), DEMOS / "drone.onnx")
