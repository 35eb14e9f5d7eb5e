"""Small closed loops that exercise every part of a problem, and a check against simulation."""

import numpy as np

import nnverify as nv
from tests.support.closed_loops import assert_agrees_with_simulation
from tests.support.problems import random_walk


def steering(inputs, outputs, seed=0, gain=0.05):
    random = np.random.default_rng(seed)
    weights = [random.normal(size=(5, inputs)), gain * random.normal(size=(outputs, 5))]
    return nv.Network(weights, [random.normal(size=5), np.zeros(outputs)])


def loop(dimension=2, **changes):
    """A contraction to the origin of [-4, 4]^n, disturbed by a random network."""
    sensor = changes.get("sensor")
    inputs = 2 * len(sensor.angles_deg) if isinstance(sensor, nv.Lidar) else dimension
    arguments = {
        "A": 0.6 * np.eye(dimension),
        "noise": nv.Noise(std=0.5),
        "controller": steering(inputs, dimension),
    }
    return random_walk(dimension, **arguments | changes)


def _small_loops():
    box, polygon, noise = nv.Shape.box, nv.Shape.polygon, nv.Noise
    wedge = polygon([[1.5, 1], [3.5, 0.5], [2.7, 1.7], [3, 3]])
    ledge = box([[2.2, 5]], axes=[0])
    yield "line", loop(1, obstacles=[ledge])
    yield "slanted and overlapping", loop(obstacles=[wedge, box([[2, 3], [-1, 1.1]])])
    yield "safety with a goal", loop(obstacles=[wedge], goals=[polygon([[0, 0], [2, 1], [0, 2]])])
    yield "reach-avoid", loop(goals=[box([[-2.9, 2.9]] * 2)], obstacles=[wedge], kind="reach-avoid")
    yield "correlated", loop(noise=noise(covariance=[[0.3, 0.2], [0.2, 0.3]]), obstacles=[ledge])
    yield "singular", loop(noise=noise(covariance=[[0.2, 0.2], [0.2, 0.2]]), obstacles=[ledge])
    shear = [[0.6, 0.3], [0, 0.6]]
    yield "an axis without noise", loop(A=shear, noise=noise(std=[0, 0.6]), obstacles=[ledge])
    yield "no noise", loop(A=[[1.2, 0], [0, 0.5]], noise=noise(std=0))
    yield "changing noise", loop(1, noise=[noise(std=s) for s in (1, 0.1, 0.5)], obstacles=[ledge])
    room = polygon([[-4, -4], [4, -4], [4, 1], [1, 1], [0, 4], [-4, 4]])
    yield "lidar", loop(sensor=nv.Lidar(rays=4), domain=room)
    yield "three axes", loop(3, obstacles=[ledge], limits=[[-0.2, 0.2]] * 3)


SMALL_LOOPS = dict(_small_loops())


def assert_simulation_agrees(result, states=12):
    problem = result.problem
    points = np.random.default_rng(1).uniform(*problem.domain.bounds.T, (states, problem.dimension))
    points[::3] = points[::3].round()  # on grid lines, walls and borders of faces
    assert_agrees_with_simulation(result, points, runs=4000)


def forgetful(mean, stds, **changes):
    """x' = mean + w on [-4, 4], with one standard deviation a step: P_k has a closed form."""
    noise = [nv.Noise(std=std) for std in stds]
    return random_walk(1, A=[[0]], c=[mean], noise=noise, horizon=len(stds), **changes)
