"""Families of problems of growing size, each with a controller trained for it."""

from dataclasses import replace

import numpy as np

import nnverify as nv
from benchmarks.harness import CASES
from benchmarks.training import readings_at, train
from nnverify.model.working import safe_sample

_EXAMPLES = 8_000
_STEPS = 1_500


def maze(neurons: int = 64, rays: int = 8) -> nv.Problem:
    """The LiDAR maze, under two hidden layers that imitate the controller of maze-192."""
    expert = nv.load_problem(CASES / "maze-192.toml")
    states = safe_sample(expert)[:_EXAMPLES]
    idle = nv.Network([np.zeros((2, 2 * rays))], [np.zeros(2)])
    problem = replace(expert, sensor=nv.Lidar(rays=rays), controller=idle, sources={})
    controls = expert.mean(states) - states
    hidden = (neurons // 2, neurons // 2)
    return replace(
        problem, controller=train(readings_at(problem, states), controls, hidden, steps=_STEPS)
    )


def regulator(dimension: int) -> nv.Problem:
    """An unstable ring of states, each leaking into the next, held by saturated feedback."""
    states = np.random.default_rng(0).uniform(-3, 3, (_EXAMPLES, dimension))
    dynamics = np.eye(dimension) + 0.15 * np.roll(np.eye(dimension), 1, axis=1)
    controls = np.clip(-0.6 * states @ dynamics.T, -1, 1)
    return nv.Problem(
        A=dynamics,
        B=np.eye(dimension),
        noise=nv.Noise(std=0.35),
        controller=train(states, controls, (32, 32), steps=_STEPS),
        domain=nv.Shape.box([[-3, 3]] * dimension),
        obstacles=[nv.Shape.box([[1.5, 3], [1.5, 3]], axes=[0, 1])],
        initial=nv.Shape.box([[-1, 0]] * dimension),
        horizon=10,
        threshold=0.05,
    )
