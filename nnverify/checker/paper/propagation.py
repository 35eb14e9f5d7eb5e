"""From transition bounds to bounds on the failure probability, one step at a time."""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from nnverify.checker.paper.graph import Edges, TransitionGraph
from nnverify.checker.paper.merging import merge_targets
from nnverify.clock import in_time
from nnverify.geometry.polytope_list import Indices
from nnverify.numerics.expectation import greatest_expectation
from nnverify.step.augmented import probability
from smc_engine.arrays import EPSILON, Array
from smc_engine.kernels import allocating, entry_point, kernel

_UNDERFLOW = 1e-300


class Recursion(NamedTuple):
    """The paper's two improvements: merging at p = Φ(-z) for z in `margins`, and normalisation."""

    margins: tuple[float, ...]
    normalize: bool

    def and_weaker(self) -> list["Recursion"]:
        """This recursion and those with less switched on."""
        return [Recursion(m, n) for m in {(), self.margins} for n in {False, self.normalize}]


def failure_bounds(
    graph: TransitionGraph,
    edges: Sequence[Edges],
    recursion: Recursion,
    inherited: Array | float = 1.0,
) -> Array:
    """Algorithm 3: bound P_k on every cell for every k, as (horizon + 1, cells).

    The minimum is kept with the `inherited` bounds, since a split can raise those of the cells
    that lead into it.
    """
    setting, sweep = graph.setting, sweeper(graph, edges, recursion)
    upper = np.full((setting.horizon + 1, len(graph.cells)), inherited)
    upper[0] = setting.problem.property.terminal
    for k in range(1, len(upper)):
        done = k - 1 if len(edges) == 1 else 0  # Only under constant noise do horizons share steps.
        *_, values = sweep(upper[done], k - done)
        upper[k] = np.minimum(upper[k], values)
    return upper


def sweeper(
    graph: TransitionGraph, edges: Sequence[Edges], recursion: Recursion
) -> Callable[[Array, int], Iterator[Array]]:
    """Return what takes bounds (cells,) back through the first so many steps, the last first."""
    margins = np.array(recursion.margins)
    gaps = graph.gap_levels(margins) if len(margins) else np.empty((0, 0), np.uint8)
    thresholds = np.array([probability(-z) for z in margins])

    def sweep(values: Array, steps: int) -> Iterator[Array]:
        for noise in in_time(graph.setting.noises[:steps][::-1]):
            by_node = graph.node_values(values)
            values = propagate(*edges[noise], by_node, recursion.normalize, gaps, thresholds)
            yield values

    return sweep


@entry_point
def propagate(
    starts: Indices,
    targets: NDArray[np.int32],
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
        row, most, worth = targets[edges], bounds[edges], values[targets[edges]]
        best = normalized_sum(most, worth) if normalize else naive_sum(most, worth)
        if len(thresholds):
            order = np.argsort(-worth)
            row, most, worth = row[order], most[order], worth[order]
        for level in range(len(thresholds)):
            merged = merge_targets(row, most, worth, gaps, level + 1, thresholds[level])
            total = normalized_sum(merged, worth) if normalize else naive_sum(merged, worth)
            best = min(best, total)
        # Rounded up, for the sums in a merged bound and in the naive recursion.
        result[cell] = min(best * (1 + 4 * (len(row) + 2) * EPSILON) + _UNDERFLOW, 1.0)
    return result


@kernel
def naive_sum(bounds: Array, values: Array) -> float:
    """Proposition 1, the naive recursion: each edge's bound times the value of its target."""
    total = 0.0
    for edge in range(len(bounds)):
        total += bounds[edge] * values[edge]
    return total


@allocating
def normalized_sum(bounds: Array, values: Array) -> float:
    """Proposition 3, normalisation: hand out probability, worst value first, until 1 is used."""
    greatest = greatest_expectation(np.zeros(len(bounds)), bounds, values)
    return min(greatest, naive_sum(bounds, values))  # which its rounding could exceed
