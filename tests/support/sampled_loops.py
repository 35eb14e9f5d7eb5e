"""Tiny loops that fail with a chance known in closed form, and certificates written by hand."""

import math
from dataclasses import replace

import numpy as np
from scipy import stats

import nnverify as nv
from nnverify.certificates.sampled import BallsCertificate, TiltCertificate
from nnverify.certificates.sets import Manner
from nnverify.checker import Checker
from nnverify.model.simulation import normals_a_step
from tests.support.problems import idle, random_walk

box = nv.Shape.box

# Each law, and the value that it exceeds with the chance 1e-4.
LAWS = {
    "normal": ({"normal": [1, 2]}, stats.norm.isf(1e-4, 1, 2)),
    "uniform": ({"uniform": [-1, 3]}, stats.uniform.isf(1e-4, -1, 4)),
    "triangular": ({"triangular": [-1, 0, 3]}, stats.triang.isf(1e-4, 0.25, -1, 4)),
    "falling": ({"triangular": [0, 0, 1]}, stats.triang.isf(1e-4, 0)),
    "rising": ({"triangular": [0, 1, 1]}, stats.triang.isf(1e-4, 1)),
    "fault": ({"values": [-1, 0, 5], "probabilities": [0.5, 0.4999, 1e-4]}, 2.0),
}


def walk(truth, steps=1, **changes):
    """x' = x + w from [-1, 0]. A wall stands at the last step alone, so failure is a half-space."""
    wall = box([[stats.norm.isf(truth) * math.sqrt(steps), 1e3]]).during(steps, steps)
    given = {"domain": None, "obstacles": [wall], "initial": box([[-1, 0]]), "horizon": steps}
    return random_walk(1, **given | {"threshold": truth} | changes)


def drawn(name, threshold=1e-4):
    """One draw of a law, which fails with the chance 1e-4 from the worst start."""
    law, wall = LAWS[name]
    shapes = {"domain": box([[-math.inf, wall]]), "initial": box([[-1, 0]])}
    given = {"next": ["x0 + w"], "random": {"w": law}, "controller": idle(1, 1)}
    return nv.Problem(**given, **shapes, horizon=1, threshold=threshold)


def manner_for(problem, **choices):
    n = problem.dimension
    return replace(Manner(problem.horizon, np.ones(n), 3 * n + 8, refutes=True), **choices)


def balls(problem, radius=0.0, samples=64, **changes):
    start, stages = problem.initial_sets[0].bounds, ((0, manner_for(problem)),)
    whole = BallsCertificate(0, samples, radius, start, np.zeros(0, np.int64), stages)
    return replace(whole, **changes)


def tilt(problem, push=0.0, cap=1.0, samples=64, **changes):
    """From the highest start, with a `push` on the last normal of each step."""
    pushes = np.zeros((1, int(min(problem.horizon, 40)), normals_a_step(problem)))
    pushes[..., -1] = push
    state, manner = problem.initial_sets[0].bounds[:, 1], manner_for(problem)
    return replace(TiltCertificate(0, samples, state, pushes, np.ones(1), cap, manner), **changes)


def checker_for(problem, seed=0, confidence=0.999999, **more):
    return Checker(problem, problem.horizon, confidence=confidence, seed=seed, **more)
