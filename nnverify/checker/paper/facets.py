"""The graph to the letter of the paper: Algorithm 1 bounds each edge by one facet of its target."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import islice
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from nnverify import clock
from nnverify.checker import TooLarge, require
from nnverify.checker.paper.cells import Cell, half, initial_cells, unsafe_targets
from nnverify.checker.paper.graph import FAR, Edges, Setting, TransitionGraph, indices
from nnverify.checker.paper.journal import digest
from nnverify.geometry.polytope import Polytope
from nnverify.geometry.polytope_list import Indices, PolytopeList
from nnverify.model.problem import Problem
from nnverify.step.augmented import AugmentedSet, probability, quantile, stds_across
from nnverify.step.source import Bound, Source
from smc_engine.arrays import EPSILON, Array

_BYTES_AN_EDGE = 64  # in the graph and in the journal, if every target is near
_BYTES_A_VALUE = 128  # in all recursions, before and after a round


@dataclass(frozen=True, eq=False)
class Queries:
    """The SNN-SMC queries on one partition. Rows are independent, and may be computed anywhere."""

    problem: Problem
    nodes: PolytopeList  # the far node, the unsafe targets, and then the cells
    steps: Sequence[int]  # one for each noise
    far: float  # the z = Φ⁻¹(q) below which an edge is far
    precision: float
    oracle: str

    def row(self, cell: Cell, targets: Indices) -> Array:
        """Bound the edges from `cell` to `targets`: by Algorithm 1 if near, by a tail if far.

        Returns a table (1 + noises, T) of the near targets and their bounds. No edge is dropped:
        the far targets' bounds add up to the first edge, which leads to the far node.
        """
        source = self.source(cell)
        if source.empty:
            return _far_edge(0.0, len(self.steps))
        depths = np.tile(-self.distances(source.image_box())[targets], (len(self.steps), 1))
        for edge in np.flatnonzero(depths[0] > self.far).tolist():
            depths[:, edge] = [self.bound(source, targets[edge], step).upper for step in self.steps]
        near = (depths > self.far).any(axis=0)
        bounds = np.array([[probability(z) for z in row] for row in depths.tolist()])
        tails = [math.nextafter(math.fsum(row), math.inf) for row in bounds[:, ~near]]
        return np.vstack([np.append(FAR, targets[near]), np.column_stack([tails, bounds[:, near]])])

    def source(self, cell: Cell) -> Source:
        return Source(self.problem, cell.polytope, self.problem.faces[cell.face], self.oracle)

    def bound(self, source: Source, target: int, step: int) -> Bound:
        """Run Algorithm 1 on one edge, or raise OutOfTime: work cut short is not kept."""
        augmented = AugmentedSet(self.nodes[target], self.problem.covariance(step))
        bound = source.bisect(augmented, self._good_enough, clock.deadline(), floor=self.far - 1)
        clock.check()
        return bound

    def distances(self, box: Array) -> Array:
        """Return (nodes,) by how many standard deviations, at least, `box` lies outside each."""
        return self.nodes.clearances(box, self._stds)

    def _good_enough(self, z: float) -> float:
        """Where the bisection may stop, given a witness at z. Little rides on the two tails."""
        return z + self.precision * max(1.0, z * z / 4)

    @cached_property
    def _stds(self) -> Array:
        """The greatest standard deviation across each row of the nodes."""
        covariances = map(self.problem.covariance, self.steps)
        return np.max([stds_across(self.nodes.normals, each) for each in covariances], axis=0)


@dataclass(frozen=True, eq=False)
class FacetGraph(TransitionGraph):
    """Each cell is a node. It has the edges `kept` from earlier rounds, and some `open` targets."""

    quick = False

    setting: Setting
    failures: Sequence[Polytope]  # the nodes of value 1, which come first
    sources: Sequence[Cell]
    kept: Sequence[Array]  # as `Queries.row` gives them
    open: Mapping[int, Indices]

    @classmethod
    def first(cls, setting: Setting) -> Self:
        problem, counts, noises = setting.problem, setting.options.counts, len(setting.steps)
        most = min(
            math.isqrt(setting.memory // (_BYTES_AN_EDGE * noises)),
            setting.memory // (_BYTES_A_VALUE * (setting.horizon + 1)),
        )
        cells = clock.in_time(initial_cells(problem, counts))
        if math.prod(counts) > most or len(sources := list(islice(cells, most + 1))) > most:
            raise TooLarge(f"this partition has more than the {most:,} cells in all that fit")
        require(len(sources), "every state is unsafe or in a goal")
        failures = [Polytope(np.zeros((1, problem.dimension)), [0.0]), *unsafe_targets(problem)]
        everything = np.arange(FAR + 1, len(failures) + len(sources))
        kept = [_far_edge(0.0, noises)] * len(sources)
        return cls(setting, failures, sources, kept, dict.fromkeys(range(len(sources)), everything))

    def split(self, cuts: Array) -> tuple[Self, Indices]:
        """One half takes the cell's number, and the other goes to the end.

        Edges into and out of them are open. A far edge stays valid, as it bounds a union from a
        larger source.
        """
        sources, first = list(self.sources), len(self.failures)
        parents = list(range(len(sources)))
        twins = np.zeros(first + len(sources), dtype=np.int64)
        planes = dict(zip(indices(cuts[:, 0], len(sources), "cell"), cuts[:, 1:], strict=True))
        for index, plane in clock.in_time(planes.items()):
            if pair := _halves(sources[index], plane):
                twins[first + index] = first + len(sources)
                sources[index] = pair[0]
                sources.append(pair[1])
                parents.append(index)
        rows, kept, unasked = self._rows(self.answers()), [], {}
        for index, parent in enumerate(parents):
            targets = rows[parent][0].astype(np.int64)
            stale = targets != FAR if twins[first + parent] else twins[targets] > 0
            kept.append(rows[parent][:, ~stale])
            if len(targets := targets[stale]):
                unasked[index] = np.append(targets, twins[targets][twins[targets] > 0])
        return type(self)(self.setting, self.failures, sources, kept, unasked), np.array(parents)

    @cached_property
    def cells(self) -> PolytopeList:
        return PolytopeList.of([cell.polytope for cell in self.sources])

    @cached_property
    def queries(self) -> Queries:
        problem, options = self.setting.problem, self.setting.options
        nodes = PolytopeList.of([*self.failures, *(cell.polytope for cell in self.sources)])
        effort = quantile(options.far), options.precision, options.oracle
        return Queries(problem, nodes, self.setting.steps, *effort)

    @cached_property
    def questions(self) -> dict[int, tuple[str, tuple[Any, ...]]]:
        queries, faces = self.queries, [cell.face for cell in self.sources]
        graph = digest(*vars(queries.nodes).values(), faces, queries.far, queries.precision)
        return {
            cell: (digest(graph, cell, targets), (self.sources[cell], targets))
            for cell, targets in self.open.items()
        }

    def oracle(self) -> Callable[..., Array]:
        return self.queries.row

    def edges(self, found: Mapping[int, Array]) -> list[Edges]:
        rows, unasked = self._rows(found), self.open.keys() - found.keys()
        noises = range(len(self.setting.steps))
        anywhere = _far_edge(1.0, len(noises))
        tables = [anywhere if cell in unasked else row for cell, row in enumerate(rows)]
        return [Edges.of([(t[0].astype(np.int32), t[1 + k]) for t in tables]) for k in noises]

    def node_values(self, values: Array) -> Array:
        return np.append(np.ones(len(self.failures)), values)

    def gap_levels(self, margins: Array) -> NDArray[np.uint8]:
        """At p = Φ(-z) an augmented set reaches z standard deviations beyond its node.

        So two are disjoint if a facet of one node is more than 2z from the box of the other.
        """
        distances = map(self.queries.distances, clock.in_time(self.queries.nodes.boxes))
        levels = np.array([(2 * margins).searchsorted(d).astype(np.uint8) for d in distances])
        return np.maximum(levels, levels.T)

    def _rows(self, found: Mapping[int, Array]) -> list[Array]:
        """Join the edges that were kept with those `found`. The far edges add, rounded up."""
        rows = list(self.kept)
        for cell, answer in found.items():
            new = answer.reshape(len(rows[cell]), -1)
            rows[cell] = np.hstack([rows[cell], new[:, 1:]])
            rows[cell][1:, 0] = np.nextafter(rows[cell][1:, 0] + new[1:, 0], np.inf)
        return rows


def _far_edge(bound: float, noises: int) -> Array:
    """Return a row with that edge alone. With the bound 1, it holds for any cell."""
    return np.array([[FAR], *[[bound]] * noises])


def _halves(cell: Cell, plane: Array) -> tuple[Cell, Cell] | None:
    """Return the closed parts of a cell on both sides of a normal and an offset, if it has two."""
    size = np.abs(plane[:-1]).max()
    require(size == 1 and np.isfinite(plane[-1]), "a cut is not a plane with a normal of size 1")
    normal = np.where(np.abs(plane[:-1]) < EPSILON**2, 0.0, plane[:-1])  # no square underflows
    one, other = half(cell.polytope, normal, plane[-1]), half(cell.polytope, -normal, -plane[-1])
    return (Cell(one, cell.face), Cell(other, cell.face)) if one and other else None
