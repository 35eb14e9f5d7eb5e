"""Seeded random closed loops, with every feature that a method on a grid must get right."""

import numpy as np
from scipy.stats import binom

import nnverify as nv
from nnverify.model.simulation import failures_by_step
from tests.support.problems import star_polygon

NOISES = ("diagonal", "correlated", "partly absent", "singular", "tiny", "changing", "absent")


def random_controller(random, inputs, outputs, gain=1.0):
    widths = [inputs, *random.integers(3, 8, size=random.integers(1, 3)), outputs]
    shapes = list(zip(widths[1:], widths[:-1], strict=True))
    weights = [random.normal(size=shape) / np.sqrt(shape[1]) for shape in shapes]
    weights[0] *= gain
    return nv.Network(weights, [0.3 * random.normal(size=shape[0]) for shape in shapes])


def random_noise(random, n, kind, horizon):
    std = random.uniform(0.2, 0.7, n)
    factor = std[:, None] * (np.eye(n) + 0.5 * random.normal(size=(n, n)))
    if kind == "changing":
        scales = random.uniform(0, 1.5, (horizon, n)) * (random.random((horizon, n)) > 0.15)
        return [nv.Noise(covariance=(factor * s) @ (factor * s).T) for s in scales]
    if kind in ("correlated", "singular"):
        factor[:, -1] *= kind == "correlated"
        return nv.Noise(covariance=factor @ factor.T)
    std[random.integers(n)] *= {"partly absent": 0.0, "tiny": 1e-3}.get(kind, 1.0)
    return nv.Noise(std=std * (kind != "absent"))


def random_shape(random, n, size):
    centre = random.uniform(-2, 2, n)
    if n > 1 and random.random() < 0.6:
        return nv.Shape.polygon(star_polygon(random, 6, centre[:2], 1.5 * size))
    halves = size * random.uniform(0.4, 1, n) * (1 + (np.arange(n) >= 2))
    return nv.Shape.box(np.column_stack([centre - halves, centre + halves]).round(1))


def random_closed_loop(seed):
    """Cycles through the dimensions 1 to 4 and the kinds of noise."""
    random = np.random.default_rng(seed)
    n, horizon, controls = 1 + seed % 4, int(random.integers(2, 5)), int(random.integers(1, 3))
    lidar = n > 1 and random.random() < 0.4
    domain = nv.Shape.box([[-4, 4]] * n)
    if n > 1 and random.random() < 0.5:
        outline = [[-4, -4], [4, -3], [3.5, 4], [0.5, 2.8], [-4, 4]]
        domain = nv.Shape.polygon(outline, box=[[-3, 3]] * (n - 2) or None)
    goals = [random_shape(random, n, 1.0) for _ in range(random.integers(0, 3))]
    return nv.Problem(
        A=0.8 * np.eye(n) + 0.2 * random.normal(size=(n, n)),
        B=0.7 * random.normal(size=(n, controls)),
        c=0.2 * random.normal(size=n),
        noise=random_noise(random, n, NOISES[seed % len(NOISES)], horizon),
        controller=random_controller(random, 6 if lidar else n, controls, 0.5 if lidar else 1.0),
        limits=[[-1, 0.8]] * controls if random.random() < 0.6 else None,
        sensor=nv.Lidar(angles_deg=[0, 90, 200]) if lidar else None,
        domain=domain,
        obstacles=[random_shape(random, n, 0.7) for _ in range(random.integers(0, 3))],
        goals=goals,
        horizon=horizon,
        threshold=0.1,
        kind="reach-avoid" if goals and random.random() < 0.6 else "safety",
    )


def free_states(problem, count, seed=0):
    states = np.random.default_rng(seed).uniform(
        *problem.domain.bounds.T, size=(10 * count, problem.dimension)
    )
    return states[~problem.is_unsafe(states) & ~problem.is_goal(states)][:count]


def assert_agrees_with_simulation(result, states, runs):
    """At every horizon, neither bound makes the simulated failures all but impossible."""
    failures = np.array(
        [failures_by_step(result.problem, x, runs, seed) for seed, x in enumerate(states)]
    )
    for steps, failed in enumerate(failures.T):
        lower, upper = result.lower(states, steps), result.upper(states, steps)
        assert np.all(lower <= upper)
        assert binom.sf(failed - 1, runs, upper).min() > 1e-7
        assert binom.cdf(failed, runs, lower).min() > 1e-7
