"""Where refinement gains most, and when it may stop. Nothing here bears on soundness.

The graph's typical masses give an estimate of the truth. The gap between bound and estimate is
exactly a sum, over steps and cells, of what one step loses in a cell times the chance to be there.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from nnverify.methods.job import Job
from nnverify.methods.paper.mass.frames import Frames
from nnverify.methods.paper.mass.graph import Graph
from nnverify.methods.paper.mass.partition import Partition
from nnverify.methods.paper.mass.sources import Findings
from nnverify.model.initial import initial_set
from smc_engine.arrays import Array

# A round halves at most this share of the nodes, and no more than bear this share of the blame.
# Larger rounds would build fewer graphs, but place their cuts less well.
SHARE_OF_NODES, _SHARE_OF_BLAME = 0.4, 0.85
_LEAST_STRETCH = 0.3  # a fit that finds none may have missed a kink
_HAIRS = 16  # a node narrower than so many is not cut
_TINY = 1e-300


@dataclass(frozen=True, eq=False)
class Steering:
    """`graphs` has one for each step, and `trace[k]` bounds the nodes with k steps to go.

    `upper` (cells,) are the bounds at the full horizon.
    """

    job: Job
    partition: Partition
    findings: Sequence[Findings]
    graphs: Sequence[Graph]
    trace: Sequence[Array]
    upper: Array

    def weights(self, tolerance: float, verdict: str | None) -> Array:
        """Return (cells,) what a fall in each bound is worth: all 0 once `tolerance` is met."""
        threshold, volumes = self.job.problem.threshold, self._volumes
        upper, weights = np.maximum(self.upper, _TINY), np.zeros(len(self.upper))
        if volumes @ (upper - self._estimate) > tolerance * volumes.sum():
            weights += volumes
        # The estimate has errors too. Allow it as much, in ratio, as lies between it and the bound.
        hopeful = self._estimate * (self._estimate / upper) <= threshold
        wanted = hopeful & (upper > threshold)
        if volumes[wanted].sum() > tolerance * volumes[hopeful].sum():
            weights += wanted * volumes / upper
        if verdict == "undecided" and (initial := self._initial_cells(hopeful) & wanted).any():
            weights += initial * max(weights @ upper, _TINY**0.5) / initial.sum() / upper
        return weights

    def cuts(self, weights: Array, frames: Frames) -> dict[int, int]:
        """Choose the nodes to halve, each with the axis along which its image is widest."""
        partition = self.partition
        stretch = np.nan_to_num([found.stretch for found in self.findings])
        stretch = np.add.reduceat(stretch * self._shares[:, None], partition.starts)
        widths = np.ptp(partition.boxes[:, 0], axis=2)
        widths *= widths > [_HAIRS * frames.hair(axis) for axis in range(widths.shape[1])]
        axes = (widths / frames.units * (stretch + _LEAST_STRETCH)).argmax(axis=1)
        blame = self._blame(weights) * widths.any(axis=1)
        ranked = np.argsort(-blame, kind="stable")[: int(np.ceil(SHARE_OF_NODES * len(blame)))]
        before = np.cumsum(blame[ranked]) - blame[ranked]
        chosen = np.sort(ranked[before < _SHARE_OF_BLAME * blame.sum()])
        return dict(zip(chosen.tolist(), axes[chosen].tolist(), strict=True))

    def _blame(self, weights: Array) -> Array:
        """(nodes,): each node's part in the weighted gap."""
        partition, blame = self.partition, np.zeros(len(weights))
        weights = weights / weights.max()
        for step, graph in enumerate(self.graphs):
            self.job.check_time()
            after, before = self.trace[-1 - step], self.trace[-2 - step]
            blame += weights * np.maximum(after[partition.owners] - graph.typical_step(before), 0.0)
            weights = (weights.astype(np.float32) @ graph.typical)[partition.owners] * self._shares
        return np.add.reduceat(blame, partition.starts)

    def _initial_cells(self, hopeful: NDArray[np.bool_]) -> NDArray[np.bool_]:
        """The cells near the initial set; none if one of its states seems bound to fail."""
        initial, cells = initial_set(self.job.problem), self.partition.polytopes
        assert initial is not None
        near = np.any([cells.clearances(part.bounds) == 0 for part in initial.parts], axis=0)
        return np.asarray(near & hopeful[cells.containing(initial.states)[1]].all())

    @cached_property
    def _estimate(self) -> Array:
        """(cells,): about the failure probability at the full horizon."""
        values, estimate = self.trace[0], self.upper
        for graph in reversed(self.graphs):
            self.job.check_time()
            estimate = graph.typical_step(values)
            values = np.add.reduceat(estimate * self._shares, self.partition.starts)
        return np.minimum(estimate, self.upper)

    @cached_property
    def _volumes(self) -> Array:
        return np.array([found.volume for found in self.findings]) + _TINY

    @cached_property
    def _shares(self) -> Array:
        """(cells,): each cell's share of its node."""
        totals = np.add.reduceat(self._volumes, self.partition.starts)
        return self._volumes / totals[self.partition.owners]
