"""Seeded models of the kinds that users of an SMC solver write, each also as a flat instance."""

from __future__ import annotations

import cvxpy as cp
import numpy as np

import smc_engine as smc
from benchmarks.hybrid import Choice, Instance, Rows, Written
from smc_engine.arrays import Array

PLANT = np.array([[1.0, 1.0], [0.0, 1.0]]), np.array([[0.5], [1.0]])  # A double integrator.


def _no_rows(width: int) -> Rows:
    return Rows(np.zeros((0, width)), np.zeros(0))


def _trajectory(steps: int, states: int, controls: int) -> tuple[Array, Array]:
    """The rows that pick each step's state, and its control, out of all the unknowns."""
    split = (steps + 1) * states
    unit = np.eye(split + steps * controls)
    return unit[:split].reshape(steps + 1, states, -1), unit[split:].reshape(steps, controls, -1)


def planning(seed: int, steps: int, boxes: int) -> Instance:
    """A robot with bounded speed and thrust crosses a field of boxes, from rest to rest."""
    rng = np.random.default_rng(seed)
    centres, halves = rng.uniform(1.5, 8.5, (9 * boxes, 2)), rng.uniform(0.5, 1.1, (9 * boxes, 2))
    clear = (centres.max(axis=1) > 2.3) & (centres.min(axis=1) < 7.7)
    corners = np.stack((centres - halves, centres + halves), axis=1)[clear][:boxes].round(2)
    A, B = np.kron([[1, 0.5], [0, 1]], np.eye(2)), np.kron([[0.125], [0.5]], np.eye(2))
    low = np.tile([0, 0, -1.5, -1.5], (steps + 1, 1))
    high = np.tile([10, 10, 1.5, 1.5], (steps + 1, 1))
    low[0] = high[0] = 0.5, 0.5, 0, 0
    low[-1] = high[-1] = 9.5, 9.5, 0, 0

    def write() -> Written:
        x, u = cp.Variable((steps + 1, 4)), cp.Variable((steps, 2))
        formulas: list[object] = [x >= low, x <= high, u >= -1, u <= 1]
        formulas.append(x[1:] == x[:-1] @ A.T + u @ B.T)
        for t in range(steps + 1):
            east, north = x[t, 0], x[t, 1]
            for a, b in corners:
                formulas.append(
                    smc.any_of(east <= a[0], east >= b[0], north <= a[1], north >= b[1])
                )
        return Written(formulas, lambda answer: np.append(answer[x], answer[u]))

    X, U = _trajectory(steps, 4, 2)
    dynamics = np.concatenate(X[1:] - A @ X[:-1] - B @ U)
    choices = [
        Choice(
            1, [Rows(s * at[[i]], s * ends[[i]]) for i in (0, 1) for s, ends in ((1, a), (-1, b))]
        )
        for at in X
        for a, b in corners
    ]
    thrust = np.ones(2 * steps)
    bounds = np.column_stack((np.append(low, -thrust), np.append(high, thrust)))
    return Instance(
        bounds, Rows(dynamics, np.zeros(4 * steps)), _no_rows(len(bounds)), choices, write
    )


def hybrid(seed: int, steps: int) -> Instance:
    """A plant that turns left or right by the sign of its state is steered into a small box."""
    angle = np.random.default_rng(seed).uniform(0, 2 * np.pi)
    modes = [(s, np.array([[0.475, -s * 0.823], [s * 0.823, 0.475]])) for s in (1, -1)]
    B, high = np.array([[0.0], [1.0]]), np.full((steps + 1, 2), 10.0)
    high[-1] = 0.2
    low = -high
    low[0] = high[0] = (8 * np.array([np.cos(angle), np.sin(angle)])).round(2)

    def write() -> Written:
        x, u = cp.Variable((steps + 1, 2)), cp.Variable((steps, 1))
        formulas: list[object] = [x >= low, x <= high, u >= -0.3, u <= 0.3]
        for t in range(steps):
            moves = [(s * x[t, 0] >= 0, x[t + 1] == A @ x[t] + B @ u[t]) for s, A in modes]
            formulas.append(smc.any_of(map(smc.all_of, moves)))
        return Written(formulas, lambda answer: np.append(answer[x], answer[u]))

    X, U = _trajectory(steps, 2, 1)
    choices = []
    for now, then, push in zip(X, X[1:], U, strict=False):
        gaps = [(-s * now[0], then - A @ now - B @ push) for s, A in modes]
        choices.append(Choice(1, [Rows(np.vstack((g, gap, -gap)), np.zeros(5)) for g, gap in gaps]))
    thrust = np.full(steps, 0.3)
    bounds = np.column_stack((np.append(low, -thrust), np.append(high, thrust)))
    return Instance(bounds, _no_rows(len(bounds)), _no_rows(len(bounds)), choices, write)


def estimation(seed: int, sensors: int, allowed: int) -> Instance:
    """A fifth of the sensors collude on a false state. Is there a state with `allowed` liars?"""
    rng, states, noise = np.random.default_rng(seed), 8, 0.03
    gains = rng.normal(size=(sensors, 3, states)).round(2)
    reports = gains @ rng.normal(size=states) + rng.uniform(-0.02, 0.02, (sensors, 3))
    liars = rng.choice(sensors, sensors // 5, replace=False)
    reports[liars] += gains[liars] @ rng.normal(size=states)
    pairs = list(zip(gains, reports.round(3), strict=True))

    def write() -> Written:
        x, lies = cp.Variable(states), [smc.Bool(f"lies {i}") for i in range(sensors)]
        formulas = [x >= -10, x <= 10, smc.at_most(allowed, lies)]
        for lie, (gain, report) in zip(lies, pairs, strict=True):
            residual = report - gain @ x
            formulas.append(smc.implies(~lie, [residual <= noise, residual >= -noise]))
        return Written(formulas, lambda answer: answer[x])

    honest = [Rows(np.vstack((g, -g)), np.append(r + noise, noise - r)) for g, r in pairs]
    bounds, nothing = np.tile([-10.0, 10.0], (states, 1)), _no_rows(states)
    return Instance(bounds, nothing, nothing, [Choice(sensors - allowed, honest)], write)


def controller(seed: int, width: int) -> smc.Network:
    """Two random hidden layers, and a last one fitted to a saturated linear law."""
    rng = np.random.default_rng(seed)
    weights = [rng.normal(size=(width, 2)), rng.normal(size=(width, width)) / np.sqrt(width)]
    biases = [rng.normal(size=width), 0.3 * rng.normal(size=width)]
    states = rng.uniform(-3, 3, (3000, 2))
    hidden = np.maximum(smc.Network(weights, biases)(states), 0)
    features, law = np.column_stack((hidden, np.ones(3000))), np.clip(states @ [-0.4, -1.2], -1, 1)
    fit = np.linalg.solve(features.T @ features + 5 * np.eye(width + 1), features.T @ law)
    layers = [*weights, fit[None, :-1]], [*biases, fit[-1:]]
    return smc.Network([np.round(w, 3) for w in layers[0]], [np.round(b, 3) for b in layers[1]])


def loop(seed: int, steps: int, margin: float, width: int = 12) -> Instance:
    """Under a ReLU controller, can the last position exceed its sampled maximum plus `margin`?"""
    network, (A, B), start = controller(seed, width), PLANT, np.array([[1.0, 2.0], [-0.5, 0.5]])
    states = np.stack(np.meshgrid(*np.linspace(start[:, 0], start[:, 1], 60).T), axis=-1).reshape(
        -1, 2
    )
    for _ in range(steps):
        states = states @ A.T + network(states) @ B.T
    limit = round(states[:, 0].max() + margin, 3)

    def write() -> Written:
        x, u = cp.Variable((steps + 1, 2)), cp.Variable((steps, 1))
        formulas = [x[0] >= start[:, 0], x[0] <= start[:, 1], x >= -5, x <= 5, x[steps, 0] >= limit]
        for t in range(steps):
            formulas += [smc.maps(network, x[t], u[t]), x[t + 1] == A @ x[t] + B @ u[t]]
        return Written(formulas, lambda answer: _unrolled(network, answer[x[0]], steps))

    # The unknowns: the first state, and for each step its neurons' outputs and the next state.
    unit = np.eye(2 + steps * (2 * width + 2))
    bounds, equations, inequalities, choices = list(start), [], [], []

    def unknown(row: Array, bias: float) -> tuple[Array, float, float]:
        ends = row[: len(bounds), None] * bounds
        return unit[len(bounds)], ends.min(axis=1).sum() + bias, ends.max(axis=1).sum() + bias

    state = unit[:2]
    for _ in range(steps):
        layer = state
        for weight, biases in zip(network.weights[:-1], network.biases, strict=False):
            for row, bias in zip(weight @ layer, biases, strict=True):
                y, low, high = unknown(row, bias)
                low, high = np.floor(100 * low) / 100, np.ceil(100 * high) / 100
                bounds.append([max(low, 0), max(high, 0)])
                if low >= 0:
                    equations.append((y - row, bias))
                elif high > 0:  # The triangle is what a big-M encoding relaxes to.
                    inequalities += [(row - y, -bias)]
                    inequalities += [((high - low) * y - high * row, high * (bias - low))]
                    phases = Rows(y[None], np.zeros(1)), Rows((y - row)[None], np.array([bias]))
                    choices.append(Choice(1, list(phases)))
            layer = unit[len(bounds) - width : len(bounds)]
        moves = A @ state + B @ network.weights[-1] @ layer, B @ network.biases[-1]
        for row, bias in zip(*moves, strict=True):
            y, low, high = unknown(row, bias)
            bounds.append([max(np.floor(100 * low) / 100, -5), min(np.ceil(100 * high) / 100, 5)])
            equations.append((y - row, bias))
        state = unit[len(bounds) - 2 : len(bounds)]
    inequalities.append((-state[0], -limit))
    rows = (Rows(*map(np.array, zip(*each, strict=True))) for each in (equations, inequalities))
    return Instance(np.array(bounds), next(rows), next(rows), choices, write)


def _unrolled(network: smc.Network, state: Array, steps: int) -> Array:
    unknowns = [state]
    for _ in range(steps):
        for weight, bias in zip(network.weights[:-1], network.biases, strict=False):
            unknowns.append(np.maximum(weight @ unknowns[-1] + bias, 0))
        unknowns.append(state := PLANT[0] @ state + PLANT[1] @ network(state))
    return np.concatenate(unknowns)
