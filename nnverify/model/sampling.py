"""Evenly spread states, the same on every run."""

import numpy as np

from smc_engine.arrays import Array


def spread_over(box: Array, count: int, start: int = 0) -> Array:
    """Return `count` points (count, n) of a low-discrepancy sequence in the bounded `box` (n, 2).

    The sequence is additive. Its steps are powers of the root of x^(n + 1) = x + 1.
    `scipy.stats.qmc` would serve, but importing it takes over half a second of every run.
    """
    root = 2.0
    for _ in range(60):
        root = (1 + root) ** (1 / (len(box) + 1))
    steps = root ** -np.arange(1.0, len(box) + 1)
    unit = (0.5 + np.arange(start, start + count)[:, None] * steps) % 1
    return box[:, 0] + unit * (box[:, 1] - box[:, 0])
