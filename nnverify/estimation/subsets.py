"""Subset simulation (Au and Beck, 2001): a tiny probability as a product of moderate ones.

Each level keeps the runs that score highest, and Markov chains that stay above that score spread
them out again. The moves are those of Papaioannou et al. (2015), which keep the normal law.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from nnverify.estimation.runs import Ends, Mask, Normals, Runs, Way
from smc_engine.arrays import Array

KEPT = 0.1  # the share of its runs that a level keeps
_ACCEPTED = 0.35  # the share of moves that the stride is tuned to get accepted
_FIRST_STRIDE = 0.7
_MOST_TIES = 3  # levels on end at which no run stands out, before it gives up


class Effort(NamedTuple):
    chains: int
    links: int  # runs in each chain

    def seconds(self, runs: Runs) -> float:
        """The nominal time that a level takes."""
        batch, each = runs.costs
        return self.links * (batch + each * self.chains)


class Descent(NamedTuple):
    """The last level, whose runs stand for an event of probability `mass`."""

    mass: float
    variance: float  # of log `probability`, as if the levels were independent
    levels: int
    normals: Normals
    ends: Ends
    weights: Array  # of the runs: 0 unless they fail

    @property
    def probability(self) -> float:
        return float(self.mass * self.weights.mean())

    @property
    def failed(self) -> Mask:
        return self.weights > 0


def descend(
    follow: Callable[[Normals], Ends],
    size: int,
    way: Way,
    effort: Effort,
    floor: float,
    random: np.random.Generator,
) -> Descent:
    """Estimate the chance that `size` normals fail in this `way`, or find it under `floor`."""
    chains, links = effort
    normals = random.standard_normal((links, chains, size), np.float32)
    flat = normals.reshape(links * chains, size)
    ends, mass, variance, stride = follow(flat), 1.0, 0.0, _FIRST_STRIDE
    levels = ties = 0
    level = -math.inf
    while True:
        cut = np.sort(ends.score)[-math.ceil(KEPT * len(flat))]
        is_stuck = ties == _MOST_TIES or not size or ends.score.max() == -np.inf
        if cut >= 0 or mass * KEPT < floor or is_stuck:
            weights = way.weights(ends)
            return Descent(mass, variance + _variance(weights, chains), levels, flat, ends, weights)
        kept = ends.score > cut
        if kept.any():
            level, ties = cut, 0
        else:  # the best runs tie, as under discrete noise
            level, ties, kept = np.nextafter(cut, -np.inf), ties + 1, ends.score >= cut
        mass, variance, levels = mass * kept.mean(), variance + _variance(kept, chains), levels + 1
        seeds = np.resize(random.permutation(np.flatnonzero(kept)), chains)
        now, found, chain = flat[seeds], Ends._make(column[seeds] for column in ends), []
        for link in range(links):
            strides = np.minimum(stride * random.lognormal(0, 0.4, (chains, 1)), 1).astype("f4")
            moved = random.standard_normal(now.shape, np.float32)
            moved *= strides
            moved += np.sqrt(1 - strides**2) * now
            tried = follow(moved)
            accepted = tried.score > level
            now[accepted] = moved[accepted]
            found = Ends._make(np.where(accepted, *pair) for pair in zip(tried, found, strict=True))
            normals[link] = now
            chain.append(found)
            stride = min(stride * math.exp((accepted.mean() - _ACCEPTED) / 2), 1.0)
        ends = Ends._make(map(np.concatenate, zip(*chain, strict=True)))


def _variance(marked: Array | Mask, chains: int) -> float:
    """Return the squared relative error of the share of `marked` runs, from chain to chain."""
    shares = marked.reshape(-1, chains).mean(axis=0)
    return float(shares.var(ddof=1) / chains / shares.mean() ** 2) if marked.any() else 0.0
