"""Two coupled pendulums whose failure is as rare as one likes, and plain Monte Carlo for them.

The simulator is written out for this one loop and compiled, as a careful user's would be.
"""

import math
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
from numba import njit
from scipy.optimize import brentq
from scipy.special import betainc

import nnverify as nv
from nnverify.model.problem import Problem
from smc_engine.arrays import Array

_PERIOD, _SPRING, _STD, _TORQUE, _STEPS = 0.1, 0.5, 0.04, 1.0, 30
_HIDDEN = 0.7 * np.random.default_rng(0).standard_normal((16, 4))
_OUTPUT = -np.kron([[4.0, 3.0]], np.eye(2)) @ np.linalg.pinv(_HIDDEN)  # a PD gain, near 0


def pendulums(wall: float, threshold: float) -> Problem:
    """Each is held upright by a tanh network with a limited torque, and must stay within `wall`."""
    pairs = ("a", "b"), ("b", "a")
    pulls = [f"v{i} + {_PERIOD} * (sin({i}) + {_SPRING} * ({j} - {i}) + u{i})" for i, j in pairs]
    return nv.Problem(
        states=["a", "b", "va", "vb"],
        controls=["ua", "ub"],
        next=[*(f"{i} + {_PERIOD} * v{i}" for i in "ab"), *pulls],
        noise=nv.Noise(std=[0, 0, _STD, _STD]),
        controller=nv.Network([_HIDDEN, _OUTPUT], [np.zeros(16), np.zeros(2)], ["tanh"]),
        limits=[[-_TORQUE, _TORQUE]] * 2,
        domain=nv.Shape.box([[-wall, wall]] * 2, axes=[0, 1]),
        initial=nv.Shape.box([[-0.05, 0.05]] * 4),
        horizon=_STEPS,
        threshold=threshold,
    )


def runs_needed(truth: float, threshold: float, doubt: float) -> int:
    """Return the runs at which the expected count's Clopper-Pearson bound meets `threshold`."""

    def excess(runs: float) -> float:
        count = math.floor(runs * truth)
        return float(1 - betainc(count + 1, runs - count, threshold)) - doubt

    return math.ceil(brentq(excess, 2, 1e4 / threshold))


def simulate(start: Array, wall: float, runs: int, workers: int) -> tuple[int, float]:
    """Return the failures in so many runs from `start`, and the seconds that they took."""
    streams = np.random.default_rng(0).spawn(workers)
    shares = [len(range(first, runs, workers)) for first in range(workers)]
    _failures(start, wall, 0, streams[0])  # compiles
    started = time.perf_counter()
    with ThreadPoolExecutor(workers) as pool:
        failures = sum(pool.map(lambda *own: _failures(start, wall, *own), shares, streams))
    return failures, time.perf_counter() - started


@njit(nogil=True, fastmath=True)
def _failures(start: Array, wall: float, runs: int, random: np.random.Generator) -> int:
    failures = 0
    for _ in range(runs):
        a, b, va, vb = start
        for _ in range(_STEPS):
            ua = ub = 0.0
            for i in range(len(_HIDDEN)):
                z = _HIDDEN[i, 0] * a + _HIDDEN[i, 1] * b + _HIDDEN[i, 2] * va + _HIDDEN[i, 3] * vb
                neuron = 1 - 2 / (math.exp(2 * z) + 1)  # quicker than the library's tanh
                ua, ub = ua + _OUTPUT[0, i] * neuron, ub + _OUTPUT[1, i] * neuron
            pull_a = math.sin(a) + _SPRING * (b - a) + min(max(ua, -_TORQUE), _TORQUE)
            pull_b = math.sin(b) + _SPRING * (a - b) + min(max(ub, -_TORQUE), _TORQUE)
            a, b = a + _PERIOD * va, b + _PERIOD * vb
            va += _PERIOD * pull_a + _STD * random.standard_normal()
            vb += _PERIOD * pull_b + _STD * random.standard_normal()
            if max(abs(a), abs(b)) > wall:
                failures += 1
                break
    return failures
