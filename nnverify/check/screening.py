"""Rules out what interval arithmetic can, at about the cost of evaluating the network."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from nnverify.check.relaxation import Query
from smc_engine.arrays import EPSILON, Array
from smc_engine.network import Network
from smc_engine.outcome import watch_clock

_UNDERFLOW = np.finfo(float).tiny


def screened(query: Query, network: Network, deadline: float) -> Query:
    """The query without those alternatives that have a row which no point of the box meets."""

    def is_open(P: Array, Q: Array, r: Array) -> bool:
        watch_clock(deadline)
        return not (_image(np.hstack([P, Q]), -r, both)[0] > 0).any()  # NaN rules nothing out

    with np.errstate(over="ignore", invalid="ignore"):
        ends = query.box.T
        for layer, (weight, bias) in enumerate(zip(network.weights, network.biases, strict=True)):
            watch_clock(deadline)
            ends = _image(weight, bias, np.maximum(ends, 0.0) if layer else ends)
        both = np.hstack([query.box.T, ends])
        return replace(query, alternatives=tuple(a for a in query.alternatives if is_open(*a)))


def _image(weight: Array, bias: Array, ends: Array) -> Array:
    """(2, outputs): bounds on weight @ v + bias for v between the `ends` (2, inputs).

    They are widened by twice what the rounding of the two products and the sums can come to.
    """
    low, high = ends
    share = 2 * (len(low) + 4) * EPSILON
    spread = (high - low) / 2 + share * np.abs(ends).max(axis=0) + _UNDERFLOW
    middle = weight @ ((low + high) / 2) + bias
    radius = np.abs(weight) @ spread + share * np.abs(bias) + _UNDERFLOW
    radius[~np.isfinite(middle)] = np.nan
    return np.array([middle - radius, middle + radius])
