"""Seeded stabilised loops of several states, each with a step of its own in numpy."""

from dataclasses import dataclass, replace

import numpy as np

import nnverify as nv
from nnverify.methods.sets.survey import survey_of

ACTIVATIONS = {
    "relu": lambda z: np.maximum(z, 0),
    "tanh": np.tanh,
    "sigmoid": lambda z: 1 / (1 + np.exp(-z)),
}


@dataclass
class Stable:
    problem: nv.Problem
    step: object  # (states, draws) -> next states, before the additive noise
    fault: np.ndarray | None  # an initial state at which the network has a very thin spike


def stable_loop(seed, noise=0.0, gusts=True):
    """A damped rotation with a bend, a jump now and then, and a network of two hidden layers."""
    rng = np.random.default_rng(seed)
    n, width = int(rng.integers(2, 7)), int(rng.integers(3, 20))
    turn = np.linalg.qr(np.eye(n) + 0.3 * rng.normal(size=(n, n)))[0] * rng.uniform(0.7, 0.93)
    push, bend, jump = 0.1 * rng.normal(size=n), 0.1 * rng.normal(size=n), 0.02 * (seed % 3 == 0)
    names = list(rng.choice(list(ACTIVATIONS), 2))
    shapes = [(width, n), (width, width), (1, width)]
    weights = [rng.normal(size=shape) / np.sqrt(shape[1]) for shape in shapes]
    biases = [0.3 * rng.normal(size=shape[0]) for shape in shapes]
    fault = rng.uniform(-0.1, 0.1, n) if seed % 4 == 1 else None
    if fault is not None:  # a tent 2e-7 wide and 1 high, across the first axis
        names = ["relu", "relu"]
        weights[0][:3], biases[0][:3] = np.eye(n)[0], 1e-7 * np.array([1, 0, -1]) - fault[0]
        weights[1][:, :3], weights[1][0], biases[1][0] = 0, 0, 0
        weights[1][0, :3], weights[2][0, 0] = 1e7 * np.array([1, -2, 1]), 1

    def step(x, gust):
        h = x
        for weight, bias, name in zip(weights, biases, names, strict=False):
            h = ACTIVATIONS[name](h @ weight.T + bias)
        u = np.clip(h @ weights[2].T + biases[2], -2, 2)
        extra = np.sin(x[:, :1]) * x[:, 1:2] + np.tanh(3 * x[:, -1:] + gust)
        return x @ turn.T + push * u + bend * extra + np.where(x[:, :1] >= x[:, 1:2], jump, -jump)

    rows = [" + ".join(f"({a!r}) * x{j}" for j, a in enumerate(row)) for row in turn.tolist()]
    problem = nv.Problem(
        next=[
            f"{row} + ({p!r}) * u0 + ({b!r}) * extra"
            + f" + where(x0 >= x1, {jump}, -{jump})" * (jump > 0)
            for row, p, b in zip(rows, push.tolist(), bend.tolist(), strict=True)
        ],
        let={"extra": f"sin(x0) * x1 + tanh(3 * x{n - 1} + {'gust' if gusts else 0})"},
        random={"gust": {"uniform": [-0.1, 0.1]}} if gusts else None,
        noise=nv.Noise(std=noise * rng.uniform(0, 1, n)) if noise else None,
        controller=nv.Network(weights, biases, names),
        limits=[[-2, 2]],
        initial=nv.Shape.box([[-0.1, 0.1]] * n),
        horizon=int(rng.integers(10, 40)),
        threshold=1e-3,
    )
    return Stable(problem, step, fault)


def random_manner(problem, rng):
    """Every choice at random, and few generators, so that all of the kernel's parts are at work."""
    survey = survey_of(problem, problem.horizon)
    tiles = int(rng.choice([0, 16, 200])) if survey.tiled else 0
    base = survey.tiled if tiles else survey.plain
    if tiles == 16:  # a region in place of tiles, with a plane that has not even been fitted
        scores, d = len(base.precision), len(base.origin)
        planes, targets = 0.1 * rng.normal(size=(1, scores, 1 + d)), np.ones((1, scores))
        box, precision = np.tile([-0.05, 0.06], (1, d, 1)), base.precision + rng.choice([0, np.inf])
        base = replace(
            base, regions=box, planes=planes, targets=targets, effort=30, precision=precision
        )
    return replace(
        base,
        bends_relus=bool(rng.integers(2)),
        steps=min(survey.plain.steps, 40),
        generators=int(rng.integers(3, 8)) * problem.dimension,
        radius=7.5,
        boxes_draws=bool(rng.integers(2)),
        tolerance=float(rng.choice([np.inf, 0.1, 0.01])),
        most_sets=int(rng.choice([1, 3, 8])),
        flattens=bool(rng.integers(2)),
        refutes=True,
        tiles=tiles,
    )
