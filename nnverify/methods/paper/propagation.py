"""From transition bounds to bounds on the failure probability, one step at a time."""

import time
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from nnverify.methods.paper.graph import Graph, Nodes, noise_owners
from nnverify.methods.paper.merging import merge_targets
from nnverify.model.grid import Indices
from nnverify.model.problem import Problem
from nnverify.step.augmented import probability
from smc_engine.arrays import EPSILON, Array
from smc_engine.kernels import entry_point, kernel

# The paper leaves the merging threshold p to the user. We try Φ(-z) for each of these z.
_MERGING_MARGINS = np.array([0.5, 1.0, 1.5, 2.0, 3.0, 4.5])
_MERGING_THRESHOLDS = np.array([probability(-z) for z in _MERGING_MARGINS])

_UNDERFLOW = 1e-300


class Recursion(NamedTuple):
    """Which of the paper's two improvements on the naive recursion are on."""

    merge: bool
    normalize: bool

    def and_weaker(self) -> list["Recursion"]:
        """This recursion and those with less switched on, the quickest first."""
        return [
            Recursion(m, n) for m in sorted({False, self.merge}) for n in {False, self.normalize}
        ]


def failure_bounds(
    problem: Problem, graph: Graph, recursion: Recursion, earlier: Array, deadline: float
) -> Array:
    """Algorithm 3: bound P_k on every cell for every k, as (horizon + 1, cells).

    The minimum is kept with the `earlier` bounds, since a split can raise those of the cells that
    lead into it. They also stand for the horizons that are not reached by `deadline`.
    """
    nodes, (starts, targets, bounds) = graph.nodes, graph.edges()
    thresholds = _MERGING_THRESHOLDS if recursion.merge else np.empty(0)
    gaps = gap_levels(nodes) if recursion.merge else np.empty((0, 0), np.uint8)
    noises = np.searchsorted(nodes.steps, noise_owners(problem, len(earlier) - 1))
    result = earlier.copy()
    result[0] = problem.property.terminal
    for k in range(1, len(result)):
        # Horizons share their iterates only under constant noise. The last step goes first.
        done = k - 1 if len(nodes.steps) == 1 else 0
        values = result[done]
        for noise in noises[: k - done][::-1]:
            by_node = np.append(np.ones(nodes.first_cell), values)
            values = propagate(
                starts, targets, bounds[noise], by_node, recursion.normalize, gaps, thresholds
            )
        result[k] = np.minimum(result[k], values)
        if time.perf_counter() > deadline:
            break
    return result


def gap_levels(nodes: Nodes) -> NDArray[np.uint8]:
    """Return (nodes, nodes) at how many of the thresholds the augmented sets are disjoint.

    At p = Φ(-z) each set reaches z standard deviations beyond its node. So the two are disjoint
    if a facet of one node is more than 2z from the bounding box of the other.
    """
    margins = 2 * _MERGING_MARGINS
    levels = np.array(
        [margins.searchsorted(nodes.distances(b)).astype(np.uint8) for b in nodes.polytopes.boxes]
    )
    return np.maximum(levels, levels.T)


@entry_point
def propagate(
    starts: Indices,
    targets: Indices,
    bounds: Array,
    values: Array,
    normalize: bool,
    gaps: NDArray[np.uint8],
    thresholds: Array,
) -> Array:
    """One step of Algorithm 3: for each cell, merge its targets and then sum over them.

    The merge test only promises a gain for the naive sum, so the unmerged row counts too.
    """
    result = np.empty(len(starts) - 1)
    for cell in range(len(result)):
        edges = slice(starts[cell], starts[cell + 1])
        order = np.argsort(-values[targets[edges]])
        row, row_bounds = targets[edges][order], bounds[edges][order]
        row_values = values[row]
        best = 1.0
        for level in range(len(thresholds) + 1):
            merged = row_bounds
            if level > 0:
                p = thresholds[level - 1]
                merged = merge_targets(row, row_bounds, row_values, gaps, level, p)
            total = (
                normalized_sum(merged, row_values) if normalize else naive_sum(merged, row_values)
            )
            best = min(best, total)
        # Rounded up. What the mass left over is off by meets no value above the sum itself.
        result[cell] = min(best * (1 + 4 * (len(row) + 2) * EPSILON) + _UNDERFLOW, 1.0)
    return result


@kernel
def naive_sum(bounds: Array, values: Array) -> float:
    """Proposition 1, the naive recursion: each edge's bound times the value of its target."""
    total = 0.0
    for edge in range(len(bounds)):
        total += bounds[edge] * values[edge]
    return total


@kernel
def normalized_sum(bounds: Array, values: Array) -> float:
    """Proposition 3, normalisation: hand out probability, worst value first, until 1 is used."""
    total, left = 0.0, 1.0
    for edge in range(len(bounds)):
        mass = min(bounds[edge], left)
        total += mass * values[edge]
        left -= mass
    return total
