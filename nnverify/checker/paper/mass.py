"""The graph under the mass theory: an edge is bounded by the greatest mass of its target's box."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cache, cached_property, partial
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from nnverify import clock
from nnverify.checker import TooLarge, require
from nnverify.checker.paper.graph import (
    FAR,
    Edges,
    Row,
    Setting,
    TransitionGraph,
    indices,
)
from nnverify.checker.paper.journal import digest
from nnverify.checker.paper.nodes import Nodes, first_nodes
from nnverify.geometry.polytope_list import Indices, PolytopeList
from nnverify.step.box_targets import BoxTargets, greatest_masses, rounded_up
from nnverify.step.findings import Findings, Inquiry
from nnverify.step.pieces import Frames
from nnverify.step.unsafe_set import UnsafeSet, unsafe_sets
from smc_engine.arrays import EPSILON, Array

_BYTES_AN_EDGE, _BYTES_A_CELL, _BYTES_A_VALUE = 64, 6000, 48


@dataclass(frozen=True, eq=False)
class MassGraph(TransitionGraph):
    """Node 0 stands for the unsafe set as well as the far targets, and then come the `nodes`.

    What is found about a cell stays true however the targets are cut, so it is asked about once.
    """

    quick = True

    setting: Setting
    frames: Frames
    unsafe: Callable[[], Sequence[UnsafeSet]]  # for each noise; made when first needed
    nodes: Nodes
    fresh: int = 0  # the first cell that the last round made
    # A by-product of `edges`, which proves nothing: each one's mass under its cell's typical mean.
    typical: dict[int, NDArray[np.float32]] = field(default_factory=dict)

    @classmethod
    def first(cls, setting: Setting) -> Self:
        problem, counts = setting.problem, setting.options.counts
        frames, cells = Frames.of(problem, setting.steps, setting.options.far), math.prod(counts)
        reach = frames.radius * frames.stds / np.ptp(frames.extent, axis=1)
        neighbours = np.minimum(2 + 2 * reach * counts, counts).prod(axis=1).sum()
        if not fits(setting, cells, cells * neighbours):
            raise TooLarge(f"a graph on {cells:,} cells does not fit")
        nodes = list(first_nodes(problem, frames, counts))
        require(len(nodes), "every state is unsafe or in a goal")
        unsafe = cache(partial(unsafe_sets, problem, frames, setting.steps))
        return cls(setting, frames, unsafe, Nodes.of(nodes))

    def split(self, cuts: Array) -> tuple[Self, Indices]:
        halved = indices(cuts[:, 0], len(self.nodes.starts), "node")
        axes = indices(cuts[:, 1], self.setting.problem.dimension, "axis")
        nodes, parents = self.nodes.split(self.frames, dict(zip(halved, axes, strict=True)))
        fresh = np.count_nonzero(~np.isin(self.nodes.owners, halved))
        return replace(self, nodes=nodes, fresh=int(fresh), typical={}), parents

    @cached_property
    def cells(self) -> PolytopeList:
        return PolytopeList.of([cell.piece.polytope for cell in self.nodes.cells])

    @cached_property
    def questions(self) -> dict[int, tuple[str, tuple[Any, ...]]]:
        far, faces = self.frames.far, self.setting.problem.faces
        return {
            index: (digest(part.A, part.b, faces[i].gain, faces[i].offset, i, far), (part, i))
            for index, ((part, _), i) in enumerate(self.nodes.cells)
        }

    def oracle(self) -> Callable[..., Array]:
        problem, oracle = self.setting.problem, self.setting.options.oracle
        return Inquiry(problem, self.frames, self.unsafe(), self._targets, oracle).findings

    def findings(self, found: Mapping[int, Array]) -> list[Findings | None]:
        shape, cells = self.frames.stds.shape, range(len(self.cells))
        return [Findings.unpacked(found[i], *shape) if i in found else None for i in cells]

    def edges(self, found: Mapping[int, Array]) -> list[Edges]:
        findings, edges, workers = self.findings(found), [], self.setting.workers
        size = math.isqrt(len(findings))
        tasks = [findings[i : i + size] for i in range(0, len(findings), size)]
        for noise in range(len(self.frames)):
            done = workers.threads(partial(self._rows, noise), tasks)
            rows, typical = zip(*(pair for task in done for pair in task), strict=True)
            edges.append(Edges.of(rows))
            self.typical[noise] = np.concatenate(typical, dtype=np.float32)
        return edges

    def node_values(self, values: Array) -> Array:
        """A node has the worst value of its cells."""
        return np.append(1.0, np.maximum.reduceat(values, self.nodes.starts))

    @cached_property
    def _targets(self) -> list[BoxTargets]:
        boxes = self.nodes.boxes
        return [self.frames.targets(noise, boxes[:, noise]) for noise in range(len(self.frames))]

    def _rows(self, noise: int, findings: Sequence[Findings | None]) -> list[tuple[Row, Array]]:
        return [self._row(noise, found) for found in clock.in_time(findings)]

    def _row(self, noise: int, found: Findings | None) -> tuple[Row, Array]:
        """Bound the edges of one cell by its hull, and by the caps that its searches found."""
        if found is None:
            return (np.array([FAR]), np.ones(1)), np.ones(1)
        failure = min((found.unsafe[noise] + self.frames.far) * (1 + 2 * EPSILON), 1.0)  # up
        at_centre, targets = found.unsafe_at_centre[noise : noise + 1], self._targets[noise]
        if found.hull is None:
            return (np.array([FAR]), np.array([failure])), at_centre
        near, upper, witnessed, *_ = greatest_masses(found.hull, targets, found.centre[None])
        for its_noise, cap, *ends in found.caps.tolist():
            if its_noise == noise:  # A part of a box gets no more mass than the box.
                boxes, (low, high) = targets.boxes[near], np.reshape(ends, (-1, 2)).T
                within = ((low <= boxes[:, :, 0]) & (boxes[:, :, 1] <= high)).all(axis=1)
                np.minimum(upper, cap, out=upper, where=within)
        row = np.append(FAR, near + 1).astype(np.int32), np.append(failure, rounded_up(upper))
        return row, np.concatenate((at_centre, np.exp(witnessed)), dtype=np.float32)


def fits(setting: Setting, cells: float, edges: float) -> bool:
    """Say whether a graph of this size fits the memory limit, and its indices 32 bits."""
    a_cell = _BYTES_A_CELL + _BYTES_A_VALUE * (setting.horizon + 1)
    return edges < 2**31 and cells * a_cell + edges * _BYTES_AN_EDGE <= setting.memory
