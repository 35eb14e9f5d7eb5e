"""Where refinement gains most, and when it may stop. Nothing here bears on soundness.

The graph's typical masses give an estimate of the truth. The gap between bound and estimate is
exactly a sum, over steps and cells, of what one step loses in a cell times the chance to be there.
"""

from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array

from nnverify.checker.paper import Round
from nnverify.checker.paper.graph import Edges
from nnverify.checker.paper.mass import MassGraph
from nnverify.checker.paper.propagation import sweeper
from nnverify.clock import in_time
from nnverify.model.initial import initial_set
from smc_engine.arrays import Array

# A round halves at most this share of the nodes, and no more than bear this share of the gap.
# Larger rounds would build fewer graphs, but place their cuts less well.
SHARE_OF_NODES, _SHARE_OF_GAP = 0.4, 0.85
_LEAST_STRETCH = 0.3  # a fit that finds none may have missed a kink
_HAIRS = 16  # a node narrower than so many is not cut
_TINY = 1e-300


class Steering:
    """Looks at the last round. `upper` (cells,) are its bounds at the full horizon."""

    def __init__(self, last: Round) -> None:
        graph, ((recursion, upper),) = last.graph, last.upper.items()
        assert isinstance(graph, MassGraph)
        self.graph, self.nodes, self.upper = graph, graph.nodes, upper[-1]
        self.findings = [found for found in graph.findings(graph.answers()) if found]
        shape = len(self.upper), 1 + len(self.nodes.starts)
        masses = [_typical(e, graph.typical[noise], shape) for noise, e in enumerate(last.edges)]
        self._masses = [masses[noise] for noise in graph.setting.noises]  # of each step
        if len(masses) > 1:  # The full horizon then has iterates of its own.
            sweep = sweeper(graph, last.edges, recursion)(upper[0], len(upper) - 1)
            upper = np.array([upper[0], *list(sweep)[:-1], upper[-1]])
        self._trace = [graph.node_values(values) for values in upper]  # by the steps to go

    def weights(self, tolerance: float, seeks_verdict: bool) -> Array:
        """Return (cells,) what a fall in each bound is worth: all 0 once `tolerance` is met."""
        threshold, volumes = self.graph.setting.problem.threshold, self._volumes
        upper, weights = np.maximum(self.upper, _TINY), np.zeros(len(self.upper))
        if volumes @ (upper - self._estimate) > tolerance * volumes.sum():
            weights += volumes
        # The estimate has errors too. Allow it as much, in ratio, as lies between it and the bound.
        hopeful = self._estimate * (self._estimate / upper) <= threshold
        wanted = hopeful & (upper > threshold)
        if volumes[wanted].sum() > tolerance * volumes[hopeful].sum():
            weights += wanted * volumes / upper
        if seeks_verdict and (initial := self._initial_cells(hopeful) & wanted).any():
            weights += initial * max(weights @ upper, _TINY**0.5) / initial.sum() / upper
        return weights

    def cuts(self, weights: Array) -> Array:
        """Choose (k, 2) nodes to halve, each with the axis along which its image is widest."""
        nodes, frames = self.nodes, self.graph.frames
        stretch = np.nan_to_num([found.stretch for found in self.findings])
        stretch = np.add.reduceat(stretch * self._shares[:, None], nodes.starts)
        widths = np.ptp(nodes.boxes[:, 0], axis=2)
        widths *= widths > [_HAIRS * frames.hair(axis) for axis in range(widths.shape[1])]
        axes = (widths / frames.units * (stretch + _LEAST_STRETCH)).argmax(axis=1)
        gaps = self._gaps(weights) * widths.any(axis=1)
        ranked = np.argsort(-gaps, kind="stable")[: int(np.ceil(SHARE_OF_NODES * len(gaps)))]
        before = np.cumsum(gaps[ranked]) - gaps[ranked]
        chosen = np.sort(ranked[before < _SHARE_OF_GAP * gaps.sum()])
        return np.column_stack([chosen, axes[chosen]])

    def _gaps(self, weights: Array) -> Array:
        """(nodes,): each node's part in the weighted gap."""
        owners, gaps = 1 + self.nodes.owners, np.zeros(len(weights))
        weights = weights / weights.max()
        for step, masses in in_time(enumerate(self._masses)):
            after, before = self._trace[-1 - step], self._trace[-2 - step]
            gaps += weights * np.maximum(after[owners] - masses @ before.astype(np.float32), 0.0)
            weights = (weights.astype(np.float32) @ masses)[owners] * self._shares
        return np.add.reduceat(gaps, self.nodes.starts)

    def _initial_cells(self, hopeful: NDArray[np.bool_]) -> NDArray[np.bool_]:
        """The cells near the initial set; none if one of its states seems bound to fail."""
        initial, cells = initial_set(self.graph.setting.problem), self.graph.cells
        assert initial is not None
        near = np.any([cells.clearances(part.bounds) == 0 for part in initial.parts], axis=0)
        return np.asarray(near & hopeful[cells.containing(initial.states)[1]].all())

    @cached_property
    def _estimate(self) -> Array:
        """(cells,): about the failure probability at the full horizon."""
        values, estimate = self._trace[0], self.upper
        for masses in in_time(reversed(self._masses)):
            estimate = masses @ values.astype(np.float32)
            values = np.append(1.0, np.add.reduceat(estimate * self._shares, self.nodes.starts))
        return np.minimum(estimate, self.upper)

    @cached_property
    def _volumes(self) -> Array:
        return np.array([found.volume for found in self.findings]) + _TINY

    @cached_property
    def _shares(self) -> Array:
        """(cells,): each cell's share of its node."""
        totals = np.add.reduceat(self._volumes, self.nodes.starts)
        return self._volumes / totals[self.nodes.owners]


def _typical(edges: Edges, masses: NDArray[np.float32], shape: tuple[int, int]) -> csr_array:
    """Return the typical masses as a matrix whose rows add up to at most 1.

    Boxes overlap each other and the unsafe set where a side is slanted. The latter keeps its mass.
    """
    masses, firsts = np.nan_to_num(masses), edges.starts[:-1]
    unsafe, masses[firsts] = masses[firsts], 0.0
    totals = np.maximum(np.add.reduceat(masses, firsts), np.finfo(np.float32).tiny)
    masses *= (np.minimum(1 - unsafe, totals) / totals).repeat(np.diff(edges.starts))
    masses[firsts] = unsafe
    return csr_array((masses, edges.targets, edges.starts.astype(np.int32)), shape)
