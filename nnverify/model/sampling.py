"""Evenly spread states, the same on every run."""

from functools import lru_cache

import numpy as np

from nnverify.model.problem import Problem
from smc_engine.arrays import Array

_SAFE_SAMPLE = 2**16
_MOST_ROUNDS = 32


def spread_over(box: Array, count: int, start: int = 0) -> Array:
    """Return `count` points (count, n) of a low-discrepancy sequence in the bounded `box` (n, 2).

    The sequence is additive. Its steps are powers of the root of x^(n + 1) = x + 1.
    """
    root = 2.0
    for _ in range(60):
        root = (1 + root) ** (1 / (len(box) + 1))
    steps = root ** -np.arange(1.0, len(box) + 1)
    unit = (0.5 + np.arange(start, start + count)[:, None] * steps) % 1
    return box[:, 0] + unit * (box[:, 1] - box[:, 0])


@lru_cache(maxsize=2)
def safe_sample(problem: Problem) -> Array:
    """Return states (N, n) spread over the safe set: 65,536 or more, unless it is very thin."""
    found: list[Array] = []
    while len(found) < _MOST_ROUNDS and sum(map(len, found)) < _SAFE_SAMPLE:
        states = spread_over(problem.domain.bounds, _SAFE_SAMPLE, len(found) * _SAFE_SAMPLE)
        found.append(states[~problem.is_unsafe(states)])
    return np.concatenate(found)
