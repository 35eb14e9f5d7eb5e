"""Motion planning and secure estimation at any size, in one form that every solver can read."""

from __future__ import annotations

from dataclasses import dataclass
from time import perf_counter
from typing import NamedTuple

import cvxpy as cp
import numpy as np

import smc_engine as smc
from benchmarks.peers.network_query import Timed
from smc_engine.arrays import Array

TOLERANCE = 1e-5


class Rows(NamedTuple):
    """A x <= b, or A x = b."""

    A: Array
    b: Array


class Choice(NamedTuple):
    """At least `needed` of the options hold."""

    needed: int
    options: list[Rows]


@dataclass(frozen=True)
class Instance:
    """Find x within `bounds` (n, 2) that meets the equations and every choice."""

    bounds: Array
    equations: Rows
    choices: list[Choice]
    expected: str  # Known from the construction.

    def holds(self, x: Array) -> bool:
        low, high = self.bounds.T
        return bool(
            ((low - TOLERANCE <= x) & (x <= high + TOLERANCE)).all()
            and (np.abs(self.equations.A @ x - self.equations.b) <= TOLERANCE).all()
            and all(
                sum((A @ x <= b + TOLERANCE).all() for A, b in options) >= count
                for count, options in self.choices
            )
        )


def planning(walls: int, feasible: bool) -> Instance:
    """A double integrator slaloms past walls, each move beyond one side of each wall.

    Where it is not feasible, the last wall spans the whole room.
    """
    steps, length = 8 * walls + 4, 3.0 * walls + 2
    entries = np.eye(6 * (steps + 1)).reshape(steps + 1, 3, 2, -1)
    position, velocity, thrust = entries[:, 0], entries[:, 1], entries[:, 2]
    dynamics = np.concatenate(
        (
            position[1:] - position[:-1] - velocity[:-1] / 2 - thrust[:-1] / 8,
            velocity[1:] - velocity[:-1] - thrust[:-1] / 2,
        )
    ).reshape(4 * steps, -1)
    bounds = np.tile([[0, length], [0, 4], [-2, 2], [-2, 2], [-2, 2], [-2, 2]], (steps + 1, 1, 1))
    bounds[0, :4] = [[0.5, 0.5], [0.5, 0.5], [0, 0], [0, 0]]
    bounds[-1, 0, 0] = length - 1
    choices = []
    for wall in range(walls):
        left, (bottom, top) = 3.0 * wall + 2, ((1.5, 5.0) if wall % 2 else (-1.0, 2.5))
        if wall == walls - 1 and not feasible:
            bottom, top = -1.0, 5.0
        for step in range(steps):
            x, y = position[step : step + 2, 0], position[step : step + 2, 1]
            sides = [(x, left), (-x, -left - 1), (y, bottom), (-y, -top)]
            choices.append(Choice(1, [Rows(A, np.full(2, b)) for A, b in sides]))
    equations = Rows(dynamics, np.zeros(len(dynamics)))
    return Instance(bounds.reshape(-1, 2), equations, choices, "sat" if feasible else "unsat")


def estimation(sensors: int, feasible: bool) -> Instance:
    """A fifth of the sensors lie. Where it is not feasible, one liar fewer is allowed for."""
    rng, noise = np.random.default_rng(sensors), 0.05
    states, liars = sensors // 4, sensors // 5
    gains = rng.normal(size=(sensors, 2, states)).round(2)
    reports = gains @ rng.normal(size=states) + rng.uniform(-noise / 2, noise / 2, (sensors, 2))
    errors = rng.choice([-1, 1], (liars, 2)) * rng.uniform(2, 5, (liars, 2))
    reports[rng.choice(sensors, liars, replace=False)] += errors
    honest = [
        Rows(np.vstack((gain, -gain)), np.append(report + noise, noise - report))
        for gain, report in zip(gains, reports.round(3), strict=True)
    ]
    return Instance(
        np.tile([-10.0, 10.0], (states, 1)),
        Rows(np.zeros((0, states)), np.zeros(0)),
        [Choice(sensors - liars + (not feasible), honest)],
        "sat" if feasible else "unsat",
    )


def solve_with_engine(instance: Instance, limit: float, conflicts: str) -> Timed:
    x, solver = cp.Variable(len(instance.bounds)), smc.Solver(conflicts=conflicts)
    solver.add(x >= instance.bounds[:, 0], x <= instance.bounds[:, 1])
    if len(instance.equations.b):
        solver.add(instance.equations.A @ x == instance.equations.b)
    for count, options in instance.choices:
        solver.add(smc.at_least(count, (A @ x <= b for A, b in options)))
    start = perf_counter()
    answer = solver.solve(time_limit=limit)
    return Timed(str(answer.status), perf_counter() - start, x.value)
