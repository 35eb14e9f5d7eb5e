"""Seeded loops whose chance of failure is known without the product: by quadrature, by
enumeration or in closed form. Each maker returns a problem, states, and `truth(steps)` at them."""

import itertools
import math
from dataclasses import replace

import numpy as np
from scipy import stats
from scipy.special import ndtr

import nnverify as nv
from nnverify.methods.job import Job, Settings
from nnverify.scheduler import improve

box, halfspaces = nv.Shape.box, nv.Shape.halfspaces
QUADRATURE_ERROR = 0.02
ACTIVATIONS = {"relu": lambda z: np.maximum(z, 0), "tanh": np.tanh}


def _controller(rng, inputs, gain):
    """A random network of one hidden layer, and the same in numpy."""
    first, bias, last = (
        rng.normal(size=(4, inputs)),
        rng.normal(size=4),
        gain * rng.normal(size=(1, 4)),
    )
    name = str(rng.choice(list(ACTIVATIONS)))
    network = nv.Network([first, last], [bias, [0.0]], [name])
    return network, lambda x: (ACTIVATIONS[name](x @ first.T + bias) @ last.T)[..., 0]


def _law(rng, size):
    """A law of about this size, with the nodes and weights of a quadrature."""
    kind = rng.integers(5)
    if kind == 0:
        values, weights = size * rng.uniform(-1, 1, 3), rng.dirichlet([0.7] * 3)
        return {"values": values, "probabilities": weights}, values, weights
    if kind == 1:
        nodes = np.linspace(-8, 8, 41)
        weights = stats.norm.pdf(nodes)
        return (
            {"normal": [size / 4, size / 2]},
            size / 4 + size / 2 * nodes,
            weights / weights.sum(),
        )
    places = (np.arange(40) + 0.5) / 40
    if kind == 2:
        return {"uniform": [-size, size / 2]}, size * (1.5 * places - 1), np.full(40, 1 / 40)
    mode = 0.5 if kind == 3 else rng.integers(0, 41) / 40
    weights = stats.triang.pdf(places, mode)
    table = {"triangular": [-size, size * (2 * mode - 1), size]}
    return table, size * (2 * places - 1), weights / weights.sum()


def _sum(weights, terms):
    return " + ".join(f"({float(w)!r}) * ({t})" for w, t in zip(weights, terms, strict=True))


def quadrature_loop(rng):
    """A non-linear loop in one coordinate s, which drives up to two more, all turned."""
    n, std = int(rng.choice([1, 1, 2, 3])), rng.uniform(0.04, 0.12)
    turn = np.linalg.qr(rng.normal(size=(n, n)))[0]
    keep, wave = rng.uniform(0.2, 0.85), rng.choice([0.0, 0.1])
    network, control = _controller(rng, 1, 0.05)
    laws = {"gust": _law(rng, 0.15), "jitter": _law(rng, 0.3), "slip": _law(rng, 0.15)}
    drawn = [str(name) for name in rng.permutation(list(laws))[: rng.integers(3)]]
    gust, jitter, slip = (name if name in drawn else "0" for name in laws)

    def mean(s, gust=0.0, jitter=0.0, slip=0.0):
        u = np.clip(control((s + jitter)[:, None]), -0.12, 0.12)
        return (keep + slip) * s + wave * np.sin(2 * s) + u + gust

    names = [f"x{i}" for i in range(n)]
    moved = [f"({keep} + {slip}) * s + {wave} * sin(2 * s) + u + {gust}"]
    moved += [f"0.5 * ({_sum(row, names)}) + 0.2 * s" for row in turn[1:]]
    low, high, goal = -rng.choice([rng.uniform(0.9, 1.5), np.inf]), rng.uniform(0.9, 1.5), 0.0
    walls = [(turn[0], high)] + [(-turn[0], -low)] * bool(np.isfinite(low))
    centre, radius, first = rng.uniform(0.75, 0.95), rng.uniform(0.01, 0.1), int(rng.integers(5))
    window = (first, first + 2) if rng.random() < 0.4 else (0, math.inf)
    obstacle = nv.Shape.where(f"(s - {centre})**2 <= {radius}**2")
    if rng.random() < 0.5:
        obstacle = halfspaces([turn[0], -turn[0]], [centre + radius, radius - centre])
    start, horizon, kind = rng.uniform(-0.3, 0.3), int(rng.integers(1, 9)), "safety"
    if rng.random() < 0.35:
        start, goal, kind = (
            -rng.uniform(0.8, 0.85),
            rng.uniform(0.55, 0.7),
            rng.choice(["safety", "reach-avoid"]),
        )
        horizon, low, walls = rng.choice([12, math.inf]), -np.inf, walls[:1]
    half = rng.choice([0.0, 0.03, 0.08])
    problem = nv.Problem(
        states=names,
        controls=["u"],
        let={"s": _sum(turn[0], names)},
        next=[_sum(column, moved) for column in turn.T],
        reads=[f"s + {jitter}"],
        random={name: laws[name][0] for name in drawn},
        noise=nv.Noise(std=std),
        controller=network,
        limits=[[-0.12, 0.12]],
        domain=halfspaces(*zip(*walls, strict=True)),
        obstacles=[obstacle.during(*window) if window[1] < math.inf else obstacle],
        goals=[halfspaces([turn[0], -turn[0]], [goal, goal])] if goal else [],
        initial=box(start * turn[0][:, None] + [-half, half]),
        horizon=horizon if horizon == math.inf else int(horizon),
        threshold=1e-3,
        kind=str(kind),
    )
    states = start * turn[0] + half * np.array(list(itertools.product([-1, 0, 1], repeat=n)))
    breaks = [max(low, -3), high, centre - radius, centre + radius, -goal, goal]
    edges = np.concatenate([[-np.inf], np.unique([*np.linspace(-3, 2, 500), *breaks]), [np.inf]])
    cells, means = np.clip((edges[1:] + edges[:-1]) / 2, -3.1, 2.1), np.linspace(-4, 3, 700)
    # Each mass is taken in its nearer tail, which keeps the small ones accurate.
    side = np.where(cells > means[:, None], -1, 1)
    below, above = ((ends - means[:, None]) / std * side for ends in (edges[:-1], edges[1:]))
    masses = np.abs(ndtr(above) - ndtr(below))
    points = np.append(cells, states @ turn[0])
    nodes = list(itertools.product(*(zip(*laws[name][1:], strict=True) for name in drawn)))
    images = np.array(
        [mean(points, **{k: v for k, (v, _) in zip(drawn, node, strict=True)}) for node in nodes]
    )
    weights = np.array([math.prod(w for _, w in node) for node in nodes])

    def truth(steps):
        # A run that goes on for ever is counted as safe, which can only lower the truth.
        values = np.full(len(points), float(kind == "reach-avoid" and steps < math.inf))
        for k in range(int(min(steps, 15)), -1, -1):
            if k < min(steps, 15):
                logs = np.log(masses @ values[: len(cells)] + 1e-300)
                values = weights @ np.exp(np.interp(images, means, logs))
            values[np.abs(points) < goal] = 0.0
            values[(points < low) | (points > high)] = 1.0
            values[(np.abs(points - centre) <= radius) & (window[0] <= k <= window[1])] = 1.0
        return values[len(cells) :]

    return problem, states, truth


def dice_loop(rng):
    """A non-linear loop in the plane, with a discrete draw or none, and an undefined side."""
    network, control = _controller(rng, 2, 0.04)
    values, weights = np.array([0.0, rng.uniform(-0.2, 0.3)]), np.array([0.97, 0.03])
    values, weights = (values[:1], np.ones(1)) if rng.random() < 0.3 else (values, weights)
    scale, edge, wall = rng.choice([0.0, 0.5]), rng.uniform(0.5, 1.2), rng.uniform(0.5, 1.2)
    problem = nv.Problem(
        states=["x", "y"],
        controls=["u"],
        next=[
            f"0.7 * x + 0.2 * y + w * (1 + {scale} * x)",
            f"0.6 * y + u + 0.05 * sqrt(x + {edge})",
        ],
        random={"w": {"values": values, "probabilities": weights}},
        controller=network,
        obstacles=[
            nv.Shape.where(f"x**2 + y**2 >= {wall}**2")
            if rng.random() < 0.5
            else halfspaces([[-1, 0]], [-wall])
        ],
        initial=box([[-0.05, 0.05], [0.0, 0.1]]),
        horizon=int(rng.integers(2, 8)),
        threshold=0.01,
    )
    states, round_wall = (
        rng.uniform([-0.05, 0], [0.05, 0.1], (8, 2)),
        problem.obstacles[0].curved is not None,
    )

    def truth(steps):
        total = np.zeros(len(states))
        for throws in itertools.product(range(len(values)), repeat=steps):
            (x, y), failed = states.T, np.zeros(len(states), dtype=bool)
            for w in values[list(throws)]:
                failed |= x + edge < 0
                u = control(np.column_stack([x, y]))
                x, y = (
                    0.7 * x + 0.2 * y + w * (1 + scale * x),
                    0.6 * y + u + 0.05 * np.sqrt(abs(x + edge)),
                )
                failed |= (np.hypot(x, y) if round_wall else x) >= wall
            total += weights[list(throws)].prod() * failed
        return total

    return problem, states, truth


def gaussian_loop(rng):
    """A linear loop of up to eight axes. The truth is at least that of one wall at one step."""
    n, horizon = int(rng.integers(2, 9)), int(rng.integers(2, 10))
    A = rng.uniform(0.5, 1.0) * np.linalg.qr(rng.normal(size=(n, n)))[0]
    roots = 0.05 * rng.normal(size=(horizon, n, int(rng.integers(1, n + 1))))
    varies, gain = rng.random() < 0.3, 0.1 * rng.normal(size=(1, n))
    covariances = [root @ root.T for root in (roots if varies else roots[[0] * horizon])]
    B, normals = rng.normal(size=(n, 1)) / n, rng.normal(size=(2, n))
    states = 0.1 * rng.choice([-1.0, 1.0], (8, n))
    means, spread, tails = states, np.zeros((n, n)), []
    for covariance in covariances:
        means, spread = (
            means @ (A + B @ gain).T,
            (A + B @ gain) @ spread @ (A + B @ gain).T + covariance,
        )
        tails.append((means @ normals.T, np.sqrt(np.diag(normals @ spread @ normals.T))))
    far = rng.uniform(4, 7, 2)
    walls = np.max([np.abs(m).max(axis=0) + far * s for m, s in tails], axis=0)
    noises = [nv.Noise(covariance=covariance) for covariance in covariances]
    problem = nv.Problem(
        A=A,
        B=B,
        noise=noises if varies else noises[0],
        controller=nv.Network([np.vstack([gain, -gain]), [[1.0, -1.0]]], [[0, 0], [0]]),
        domain=halfspaces(normals, walls),
        initial=box([[-0.1, 0.1]] * n),
        horizon=horizon,
        threshold=1e-3,
    )
    return problem, states, lambda k: np.max([ndtr((m - walls) / s) for m, s in tails[:k]], (0, 2))


def faulty_loop(rng):
    """A calm loop whose network throws a slab of states, about 1e-8 thick, over the wall.

    The truth is at least the chance of starting in the slab, or of landing in it at the first step.
    """
    n, std, width = int(rng.integers(1, 4)), 0.05, 10 ** rng.uniform(-9, -7)
    normal, place = np.linalg.qr(rng.normal(size=(n, 1)))[0][:, 0], rng.uniform(-0.08, 0.08)
    starts_in = rng.random() < 0.5
    place += 0.0 if starts_in else 0.1
    slope = 4 / width  # the kick is a triangle: 4 at its peak, so over 2 on a slab of this width
    controller = nv.Network(
        [np.tile(normal, (3, 1)), [[slope, -2 * slope, slope]]],
        [[width - place, -place, -width - place], [0.0]],
    )
    state = place * normal if starts_in else np.zeros(n)
    problem = nv.Problem(
        A=0.5 * np.eye(n),
        B=np.eye(n, 1),
        noise=nv.Noise(std=std),
        controller=controller,
        domain=box([[-1, 1]] * n),
        initial=box([[-0.1, 0.1]] * n if starts_in else [[0, 0]] * n),
        horizon=3,
        threshold=1e-3,
    )
    landing = width * stats.norm.pdf(place, scale=std)
    return problem, state[None], lambda k: np.array([1.0 if starts_in else landing * (k > 1)])


MAKERS = (quadrature_loop, gaussian_loop, quadrature_loop, dice_loop, quadrature_loop, faulty_loop)


def known_loop(seed):
    return MAKERS[seed % len(MAKERS)](np.random.default_rng(seed))


def bounds_the_truth(result, states, truth):
    horizon = result.horizon
    for steps in {horizon, 3 if horizon == math.inf else (horizon + 1) // 2}:
        least = truth(steps) * (1 - QUADRATURE_ERROR)
        if (result.upper(states, steps) < least).any():
            return False
        if result.initial_bounds(steps).upper < least.max():
            return False
    return True


def verified(problem, truth):
    """With a threshold not far above the truth, the first bound that is proven is a tight one."""
    threshold = float(np.clip(100 * truth(problem.horizon).max(), 1e-4, 0.05))
    settings = Settings(problem.horizon, "barrier", until="verdict")
    return list(improve(Job(replace(problem, threshold=threshold), settings)))[-1]
