"""The upper-bound transition graph of the paper's Definition 1."""

import hashlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from nnverify.geometry.polytope import Polytope
from nnverify.geometry.polytope_list import PolytopeList
from nnverify.methods.paper.cells import Cell, unsafe_targets
from nnverify.model.grid import Indices
from nnverify.model.problem import Problem
from smc_engine.arrays import EPSILON, Array

FAR = 0
"""The node that stands for all of a row's far targets at once. Its value is 1."""


@dataclass(frozen=True, eq=False)
class Nodes:
    """The far node, then the unsafe targets, and from `first_cell` on the cells.

    Goals need no node: the mass that reaches one adds nothing to the chance of failure.
    """

    polytopes: PolytopeList
    faces: Indices  # (cells,)
    steps: tuple[int, ...]  # one for each distinct covariance; an edge has a bound for each
    stds: Array  # (rows,) the greatest standard deviation across each row of `polytopes`

    @classmethod
    def of(cls, problem: Problem, cells: Sequence[Cell], steps: Sequence[int]) -> "Nodes":
        anywhere = Polytope(np.zeros((1, problem.dimension)), [0.0])
        targets = [anywhere, *unsafe_targets(problem), *(cell.polytope for cell in cells)]
        polytopes = PolytopeList.of(targets)
        stds = np.max(
            [stds_across(polytopes.normals, problem.covariance(t)) for t in steps], axis=0
        )
        faces = np.array([cell.face for cell in cells], dtype=np.int64)
        return cls(polytopes, faces, tuple(steps), stds)

    @property
    def first_cell(self) -> int:
        return len(self.polytopes) - len(self.faces)

    def cell(self, index: int) -> Cell:
        return Cell(self.polytopes[self.first_cell + index], int(self.faces[index]))

    def cell_polytopes(self) -> PolytopeList:
        return PolytopeList.of([self.cell(index).polytope for index in range(len(self.faces))])

    def distances(self, box: Array) -> Array:
        """Return (nodes,) by how many standard deviations, at least, `box` lies outside each."""
        return self.polytopes.clearances(box, self.stds)

    @cached_property
    def digest(self) -> str:
        """Names this partition, so that saved work on another is never taken for work on it."""
        arrays = self.polytopes.normals, self.polytopes.offsets, self.polytopes.starts, self.faces
        return hashlib.sha256(b"".join(array.tobytes() for array in arrays)).hexdigest()[:16]


class Row(NamedTuple):
    """The edges out of one cell. The first leads to the far node."""

    targets: Indices  # (T,)
    bounds: Array  # (covariances, T)

    def packed(self) -> Array:
        return np.append(self.targets, self.bounds)

    def joined(self, other: "Row") -> "Row":
        bounds = np.hstack([self.bounds, other.bounds[:, 1:]])
        bounds[:, 0] = np.nextafter(self.bounds[:, 0] + other.bounds[:, 0], np.inf)
        return Row(np.append(self.targets, other.targets[1:]), bounds)

    def among(self, kept: NDArray[np.bool_]) -> "Row":
        return Row(self.targets[kept], self.bounds[:, kept])


class Edges(NamedTuple):
    """All rows end to end: cell i has the edges from `starts[i]` up to `starts[i + 1]`."""

    starts: Indices
    targets: Indices
    bounds: Array  # (covariances, edges)


@dataclass
class Graph:
    """The edges found so far, and for each unfinished cell the targets still `open`."""

    nodes: Nodes
    rows: list[Row]
    open: dict[int, Indices]

    @classmethod
    def unexplored(cls, nodes: Nodes) -> "Graph":
        cells, everything = len(nodes.faces), np.arange(FAR + 1, len(nodes.polytopes))
        return cls(nodes, [_far_row(nodes, 0.0)] * cells, dict.fromkeys(range(cells), everything))

    def finish(self, cell: int, packed: Array) -> None:
        """Take the packed row of edges from `cell` to its open targets."""
        table = packed.reshape(1 + len(self.nodes.steps), -1)
        self.rows[cell] = self.rows[cell].joined(Row(table[0].astype(np.int64), table[1:]))
        del self.open[cell]

    def edges(self) -> Edges:
        """Return valid edges at any time: an unfinished cell may send all of its mass anywhere."""
        anywhere = _far_row(self.nodes, 1.0)
        rows = [anywhere if cell in self.open else row for cell, row in enumerate(self.rows)]
        return Edges(
            np.cumsum([0, *(len(row.targets) for row in rows)], dtype=np.int64),
            np.concatenate([row.targets for row in rows]),
            np.ascontiguousarray(np.hstack([row.bounds for row in rows])),
        )

    def split(self, problem: Problem, halves: Mapping[int, tuple[Polytope, Polytope]]) -> "Graph":
        """Return the graph in which each cell in `halves` gives way to its two.

        The first takes the cell's number, and the second goes to the end. Edges into and out of
        them are open. A far edge stays valid, as it bounds a union from a larger source.
        """
        count, first = len(self.rows), self.nodes.first_cell
        cells = [self.nodes.cell(index) for index in range(count)]
        twins = np.zeros(first + count, dtype=np.int64)
        for index, (one, other) in halves.items():
            twins[first + index] = first + len(cells)
            cells.append(Cell(other, cells[index].face))
            cells[index] = Cell(one, cells[index].face)
        graph = Graph(Nodes.of(problem, cells, self.nodes.steps), [], {})
        for index, parent in enumerate([*range(count), *halves]):
            row = self.rows[parent]
            stale = row.targets != FAR if parent in halves else twins[row.targets] > 0
            graph.rows.append(row.among(~stale))
            if stale.any():
                targets = row.targets[stale]
                graph.open[index] = np.append(targets, twins[targets][twins[targets] > 0])
        return graph


def noise_owners(problem: Problem, horizon: int) -> list[int]:
    """Return for each step the first step that has its covariance."""
    firsts: dict[bytes, int] = {}
    return [firsts.setdefault(problem.covariance(step).tobytes(), step) for step in range(horizon)]


def _far_row(nodes: Nodes, bound: float) -> Row:
    return Row(np.array([FAR], dtype=np.int64), np.full((len(nodes.steps), 1), bound))


def stds_across(normals: Array, covariance: Array) -> Array:
    """Return sqrt(aᵀΣa) for each row a of `normals`, rounded up."""
    size = ((np.abs(normals) @ np.abs(covariance)) * np.abs(normals)).sum(axis=1)
    error = (2 * len(covariance) + 8) * EPSILON * size
    return np.sqrt(np.maximum(((normals @ covariance) * normals).sum(axis=1), 0.0) + error)
