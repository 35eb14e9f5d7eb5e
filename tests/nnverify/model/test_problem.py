import dataclasses
import pickle
import re

import numpy as np
import pytest

import nnverify as nv
from tests.support.problems import idle, random_walk

UNIT = nv.Shape.box([[0, 1], [0, 1]])


def test_the_mean_applies_sensor_limits_and_drift():
    problem = random_walk(
        A=[[1, 2], [0, 1]],
        B=[[0], [3]],
        c=[10, 20],
        controller=nv.Network([[[1.0]], [[2.0]]], [[0.0], [-5.0]]),
        sensor=nv.LinearSensor([[1, 1]], [1]),
        limits=[[-2, 2]],
    )
    states = [[1, 1], [3, 3], [-3, 0]]  # u = 1, 9 -> 2, -5 -> -2
    assert problem.mean(states).tolist() == [[13, 24], [19, 29], [7, 14]]
    assert problem.control_network(problem.faces[0])(states).tolist() == [[1], [2], [-2]]


def test_an_obstacle_wins_over_a_goal_and_shapes_are_closed():
    problem = random_walk(obstacles=[UNIT], goals=[nv.Shape.box([[0, 5], [0, 1]])])
    states = [[1, 1], [2, 1], [4, 0], [4.5, 0], [-4, -4]]
    assert problem.is_unsafe(states).tolist() == [True, False, False, True, False]
    assert problem.is_goal(states).tolist() == [False, True, True, False, False]


def test_each_way_of_giving_noise():
    steps = [nv.Noise(std=[2, 0]), nv.Noise(variance=3), nv.Noise(covariance=[[1, 1], [1, 1]])]
    problem = random_walk(noise=steps)
    expected = [[[4, 0], [0, 0]], [[3, 0], [0, 3]], [[1, 1], [1, 1]]]
    assert [problem.covariance(step).tolist() for step in range(3)] == expected
    assert not problem.constant_noise
    with pytest.raises(nv.InputError, match="steps 0 to 2"):
        problem.covariance(3)


def test_a_problem_is_frozen_and_can_be_copied(maze):
    with pytest.raises(dataclasses.FrozenInstanceError):
        maze.horizon = 1
    with pytest.raises(ValueError, match="read-only"):
        maze.A[0, 0] = 2
    states = [[10, 10], [50, 50]]
    for copy in (dataclasses.replace(maze, horizon=2), pickle.loads(pickle.dumps(maze))):
        assert (copy.mean(states) == maze.mean(states)).all()


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"A": [[1, 0]]}, "dynamics.A: must be square"),
        ({"A": np.eye(33)}, "dynamics.A: the state's dimension: 33 is over the limit"),
        ({"B": [[1, 0]]}, "dynamics.B: has 1 rows"),
        ({"c": [0, np.nan]}, "dynamics.c: contains NaN"),
        ({"c": [0, 1e200]}, "dynamics.c: holds a number over the limit"),
        ({"noise": 0.1}, "noise: expected a Noise"),
        ({"noise": nv.Noise(std=[1, 1, 1])}, "noise.std: is for 3 axes"),
        ({"noise": [nv.Noise(std=1)] * 2}, "noise: is given for 2 steps"),
        ({"controller": idle(3, 2)}, "controller: the network takes 3 inputs"),
        ({"controller": idle(2, 1)}, "controller: the network has 1 outputs"),
        ({"limits": [[0, 1]]}, "controller.limits: has 1 pairs for 2"),
        ({"limits": [[0, 1], [1, 0]]}, "controller.limits[1]: the low end"),
        ({"sensor": nv.LinearSensor([[1, 2, 3]])}, "sensor.C: has 3 columns"),
        ({"sensor": nv.Lidar(rays=2, axes=[0, 2])}, "sensor.axes: the state has no axis 2"),
        ({"domain": nv.Shape.box([[0, 1]], axes=[0])}, "domain: must be bounded"),
        ({"domain": nv.Shape.box([[0, 1], [2, 2]])}, "domain: is flat"),
        ({"domain": nv.Polytope([[1, 1], [-1, -1], [1, 0], [0, 1]], [0, 0, 1, 1])}, "is flat"),
        ({"obstacles": [UNIT, nv.Shape.box([[0, 1]])]}, "obstacle[1].box: has 1 intervals"),
        ({"initial": nv.Polytope([[1, 0], [-1, 0]], [0, -1])}, "initial.A: no state satisfies"),
        ({"horizon": 2.5}, "property.horizon: expected a whole number"),
        ({"horizon": None}, "property.horizon: expected a whole number"),
        ({"horizon": 10**9}, "property.horizon: 1000000000 is over the limit"),
        ({"threshold": 5}, "property.threshold: must be a probability"),
        ({"kind": "liveness"}, "property.kind: expected"),
        ({"kind": "reach-avoid"}, "needs at least one goal"),
    ],
)
def test_a_wrong_problem_names_its_field(changes, message):
    with pytest.raises(nv.InputError, match=re.escape(message)):
        random_walk(**changes)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: nv.Noise(std=1, variance=1), "exactly one"),
        (lambda: nv.Noise(std=-1), "std: must not be negative"),
        (lambda: nv.Noise(std=1e-200), "std: must be 0, or between"),
        (lambda: nv.Noise(covariance=[[1, 2], [2, 1]]), "not positive semi-definite"),
        (lambda: nv.Noise(covariance=[[1e9, 0], [0, -1e-9]]), "not positive semi-definite"),
        (lambda: nv.Noise(covariance=[[1, 1e-9], [1e-9, 0]]), "not positive semi-definite"),
        (lambda: nv.Noise(covariance=[[1, 0.5], [0.4, 1]]), "not symmetric"),
        (lambda: nv.Lidar(rays=10**9), "rays: 1000000000 is over the limit"),
        (lambda: nv.Shape.polygon([[0, 0], [2, 2], [2, 0], [0, 2]]), r"crosses .* \(1, 1\)"),
        (lambda: nv.Shape.polygon([[0, 0], [1, 1], [0, 0]]), "3 distinct vertices"),
        (lambda: nv.Shape.box([[0, 1], [0, 1]], axes=[1, 1]), "twice"),
    ],
)
def test_a_wrong_part_is_refused(build, message):
    with pytest.raises(nv.InputError, match=message):
        build()
