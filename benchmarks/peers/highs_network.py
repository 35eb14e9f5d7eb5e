"""A query with one disjunct as a big-M MILP on scipy's HiGHS, with Ms from interval arithmetic."""

import time

import numpy as np
from scipy.optimize import Bounds, LinearConstraint, milp

from benchmarks.peers.network_query import NetworkQuery, Timed

_STATUSES = {0: "sat", 1: "timeout", 2: "unsat"}


def solve(query: NetworkQuery, time_limit: float) -> Timed:
    """The variables are the inputs, every neuron's output h, and every neuron's phase p."""
    network, dimension, intervals = query.network, len(query.box), query.neuron_intervals()
    low, high = (np.concatenate([[], *(ends[side] for ends in intervals)]) for side in (0, 1))
    inputs, outputs, phases = np.split(
        np.eye(dimension + 2 * len(low)), [dimension, dimension + len(low)]
    )
    constraints, layer, start = [LinearConstraint(query.A @ inputs, ub=query.b)], inputs, 0
    for weight, bias in zip(network.weights[:-1], network.biases, strict=False):
        own = slice(start, start + len(bias))
        h, p, below, above = outputs[own], phases[own], np.minimum(low[own], 0), high[own]
        constraints += [
            LinearConstraint(h - weight @ layer, lb=bias),
            LinearConstraint(h - weight @ layer - below[:, None] * p, ub=bias - below),
            LinearConstraint(h - np.maximum(above, 0)[:, None] * p, ub=0),
        ]
        layer, start = h, own.stop
    [(P, Q, r)] = query.disjuncts
    rows = P @ inputs + Q @ network.weights[-1] @ layer
    constraints.append(LinearConstraint(rows, ub=r - Q @ network.biases[-1]))
    bounds = Bounds(
        np.concatenate([query.box[:, 0], np.maximum(low, 0), low > 0]),
        np.concatenate([query.box[:, 1], np.maximum(high, 0), high > 0]),
    )

    begun = time.perf_counter()
    result = milp(
        np.zeros(inputs.shape[1]),
        constraints=constraints,
        integrality=phases.sum(axis=0),
        bounds=bounds,
        options={"time_limit": time_limit},
    )
    seconds = time.perf_counter() - begun
    point = result.x[:dimension] if result.status == 0 else None
    return Timed(_STATUSES.get(result.status, "error"), seconds, point)
