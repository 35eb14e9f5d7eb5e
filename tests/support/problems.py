"""Small problems whose answers can be worked out by hand."""

import numpy as np

import nnverify as nv


def idle(inputs, outputs):
    """A controller that always gives 0."""
    return nv.Network([np.zeros((outputs, inputs))], [np.zeros(outputs)])


def random_walk(dimension=2, **changes):
    """x' = x + w in the box [-4, 4] on every axis, with any argument of Problem replaced."""
    sensor = changes.get("sensor")
    inputs = 2 * len(sensor.angles_deg) if isinstance(sensor, nv.Lidar) else dimension
    arguments = {
        "A": np.eye(dimension),
        "B": np.eye(dimension),
        "noise": nv.Noise(std=1),
        "controller": idle(inputs, dimension),
        "domain": nv.Shape.box([[-4, 4]] * dimension),
        "horizon": 3,
        "threshold": 0.1,
    }
    return nv.Problem(**arguments | changes)


def scattered_boxes(side, jitter=1.0):
    """Obstacles for `random_walk`: side² small boxes, each near its place on a lattice."""
    places = np.indices((side, side)).reshape(2, -1).T
    shifts = jitter * np.random.default_rng(0).uniform(-0.25, 0.25, places.shape)
    lows = places + 0.25 + shifts
    return [nv.Shape.box(np.column_stack([low, low + 0.25]) * 8 / side - 4) for low in lows]


def star_polygon(random, corners, centre=(0, 0), radius=1.0, snap=None):
    """A random simple polygon, mostly not convex. `snap` puts its vertices on a lattice."""
    while True:
        angles = (np.arange(corners) + random.uniform(0, 0.9, corners)) * 2 * np.pi / corners
        reach = radius * random.uniform(0.35, 1, (corners, 1))
        vertices = centre + reach * np.column_stack([np.cos(angles), np.sin(angles)])
        if snap:
            vertices = np.round(vertices / snap) * snap
        try:
            nv.Shape.polygon(vertices)
        except nv.InputError:
            continue
        return vertices[:: random.choice([1, -1])]
