"""Random damage to certificates, and linear loops whose truth is known from both sides."""

import os

import numpy as np
from scipy.stats import norm

import nnverify as nv
from nnverify.checker import Checker
from tests.support.problems import random_walk

SEEDS = range(*map(int, os.environ.get("NNVERIFY_LOOPS", "12").split(":")))
_ODD = [np.nan, np.inf, -np.inf, 0.0, -1.0, 1e-300, 1e300, 1e18, 0.5, 3.0]


def damaged(certificate, rng):
    """Return the certificate with one saved array changed, unless it then cannot be read."""
    while True:
        arrays = certificate.to_arrays()
        name = rng.choice(list(arrays))
        array, hit = arrays[name], rng.random(arrays[name].shape) < 0.6
        arrays[name] = [
            np.where(hit, rng.choice(_ODD), array),
            array * rng.uniform(0.3, 2, array.shape),
            array + rng.normal(size=array.shape),
            np.flip(array),
            array.ravel()[1:],
            np.stack([array, np.nextafter(array, np.inf)]),
        ][rng.integers(6)]
        try:
            return type(certificate).from_arrays(arrays)
        except (ArithmeticError, LookupError, TypeError, ValueError):
            continue


def separable_loop(seed):
    """Return x' = a x + c + w in a box, states, and `truth(steps)` at them, by quadrature."""
    rng = np.random.default_rng(seed)
    n, horizon = int(rng.integers(1, 3)), int(rng.integers(1, 5))
    a, c, walls = rng.uniform(-1.1, 1.1, n), rng.uniform(-0.5, 0.5, n), rng.uniform(2, 4, n)
    stds = rng.uniform(0.3, 1, (horizon if rng.random() < 0.3 else 1, n)) * np.ones((horizon, 1))
    problem = random_walk(
        n,
        A=np.diag(a),
        c=c,
        noise=[nv.Noise(std=std) for std in stds],
        domain=nv.Shape.box(np.column_stack([-walls, walls])),
        initial=nv.Shape.box([[-0.5, 0.5]] * n),
        horizon=horizon,
    )
    states = rng.uniform(-walls, walls, (50, n))
    nodes, weights = np.polynomial.legendre.leggauss(80)

    def truth(steps):
        survival = np.ones(len(states))
        for d, wall in enumerate(walls):
            points = np.append(wall * nodes, states[:, d])
            alive = np.ones(len(points))
            for std in stds[:steps, d][::-1]:
                densities = norm.pdf(wall * nodes, a[d] * points[:, None] + c[d], std)
                alive = densities @ (wall * weights * alive[: len(nodes)])
            survival *= alive[len(nodes) :]
        return 1 - survival

    return problem, states, truth


def gap(loop, certificate):
    """Assert that the certificate's bounds are true. Return their mean gap; None if rejected."""
    problem, states, truth = loop
    result = Checker(problem, problem.horizon, memory=2**24).result([certificate])
    for steps in range(1, problem.horizon + 1):
        (lower, upper), exact = result.interval(states, steps), truth(steps)
        assert np.all((lower <= exact + 1e-10) & (exact - 1e-10 <= upper))
    return np.mean(upper - lower) if result.bounds else None
