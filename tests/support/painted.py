"""Results whose bounds are a known formula, so that a picture of them can be checked."""

import numpy as np

import nnverify as nv
from nnverify.model.bounds import Bounds


class Ramp(Bounds):
    """The upper bound grows with the horizon, with x0, and twice as fast with the last axis."""

    kind = "ramp"

    def lookup(self, states, steps):
        upper = np.minimum(1, steps * 10.0 ** (states[:, 0] / 2 + states[:, -1] - 3))
        return upper / 10, upper

    def worst(self, polytope, steps):
        corner = polytope.bounds[None, :, 1]
        return float(self.lookup(corner, steps)[1][0]), corner

    def to_arrays(self):
        return {}

    @classmethod
    def from_arrays(cls, arrays):
        return cls()


def painted(n=2, horizon=3, bounds=None, **changes):
    rest = [[-4, 4]] * (n - 1)
    arguments = {
        "A": 0.9 * np.eye(n),
        "B": np.ones((n, 1)),
        "noise": nv.Noise(std=0.4),
        "controller": nv.Network([np.zeros((1, n))], [[0.0]]),
        "domain": nv.Shape.box([[-4, 4], *rest]),
        "obstacles": [nv.Shape.box([[-3, -2], [1, 2]][:n], axes=[0, 1][:n])],
        "goals": [nv.Shape.box([[3, 3.5], [-3, -2]][:n], axes=[0, 1][:n])],
        "initial": nv.Shape.box([[-1, 0.5]] * n),
        "horizon": horizon,
        "threshold": 0.05,
    }
    bounds = (Ramp(),) if bounds is None else bounds
    return nv.Result(nv.Problem(**arguments | changes), "coupled", horizon, bounds=bounds)
