"""Brute force for small ReLU networks: one HiGHS program for every pattern of phases."""

import numpy as np
from scipy.optimize import linprog

from smc_engine.network import Network


def random_network(rng, widths):
    shapes = list(zip(widths[1:], widths, strict=False))
    return Network(
        [rng.normal(size=shape) for shape in shapes],
        [0.5 * rng.normal(size=shape[0]) for shape in shapes],
    )


def box_rows(bounds):
    bounds = np.array(bounds, dtype=float)
    axes = np.eye(len(bounds))
    return np.vstack([axes, -axes]), np.append(bounds[:, 1], -bounds[:, 0])


def pieces(network, A, b):
    """(phases, A, b, gain, offset) for each pattern whose polytope is not empty."""
    dimension = A.shape[1]
    found = [((), A, b, np.eye(dimension), np.zeros(dimension))]
    for layer, (weight, bias) in enumerate(zip(network.weights, network.biases, strict=True)):
        found = [
            (p, A, b, weight @ gain, weight @ offset + bias) for p, A, b, gain, offset in found
        ]
        for neuron in range(len(bias) if layer < len(network.biases) - 1 else 0):
            found = [half for piece in found for half in _halves(piece, neuron)]
    return found


def _halves(piece, neuron):
    phases, A, b, gain, offset = piece
    for sign in (1, -1):
        rows, sides = np.vstack([A, -sign * gain[neuron]]), np.append(b, sign * offset[neuron])
        if linprog(np.zeros(A.shape[1]), rows, sides, bounds=(None, None)).status == 0:
            keep = np.where(np.arange(len(offset)) == neuron, sign > 0, True)
            yield (*phases, sign), rows, sides, gain * keep[:, None], offset * keep


def depth(piece, P, Q, r):
    """The largest t, up to 1000, at which P x + Q y + t <= r has a solution in the piece."""
    _, A, b, gain, offset = piece
    rows = np.block([[A, np.zeros((len(A), 1))], [P + Q @ gain, np.ones((len(r), 1))]])
    bounds = [(None, None)] * A.shape[1] + [(None, 1000)]
    result = linprog(-np.eye(rows.shape[1])[-1], rows, np.append(b, r - Q @ offset), bounds=bounds)
    assert result.status in (0, 2)
    return -result.fun if result.status == 0 else -np.inf
