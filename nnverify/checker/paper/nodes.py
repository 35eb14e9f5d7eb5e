"""Cells, and the nodes that group them.

A node is a box in the noise's frame, and is a target as a whole. Its cells are its convex parts on
each face of the sensor, less goals and obstacles. Each of those is a source.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from nnverify.clock import in_time
from nnverify.geometry.holes import Holes
from nnverify.geometry.polytope_list import Indices
from nnverify.model.problem import Problem
from nnverify.step.pieces import Frames, Piece
from smc_engine.arrays import Array


class Part(NamedTuple):
    """A cell of a node."""

    piece: Piece
    face: int  # its index among the problem's faces


Node = dict[int, Part]
"""Its cells, each under a number that its halves keep."""


@dataclass(frozen=True, eq=False)
class Nodes:
    """The `cells` of all nodes in order, and the node that `owners` (cells,) gives each."""

    cells: Sequence[Part]
    owners: Indices

    @classmethod
    def of(cls, nodes: Sequence[Node]) -> "Nodes":
        owners = np.repeat(np.arange(len(nodes)), [len(node) for node in nodes])
        return cls([cell for node in nodes for cell in node.values()], owners)

    @cached_property
    def starts(self) -> Indices:
        """(nodes,): the first cell of each node."""
        return np.flatnonzero(np.diff(self.owners, prepend=-1))

    @cached_property
    def boxes(self) -> Array:
        """(nodes, noises, n, 2): the box round each node's cells, in each frame."""
        boxes = np.array([cell.piece.boxes for cell in self.cells])
        low = np.minimum.reduceat(boxes[..., 0], self.starts)
        return np.stack([low, np.maximum.reduceat(boxes[..., 1], self.starts)], axis=-1)

    def split(self, frames: Frames, axes: Mapping[int, int]) -> tuple["Nodes", Indices]:
        """Halve each node in `axes` along its axis. The halves go last.

        Also returns the cell that each cell came from.
        """
        members = [each.tolist() for each in np.split(np.arange(len(self.cells)), self.starts[1:])]
        nodes = [
            {i: self.cells[i] for i in each} for k, each in enumerate(members) if k not in axes
        ]
        for node, axis in axes.items():
            cells = {i: self.cells[i] for i in members[node]}
            nodes += filter(None, _halves(frames, cells, axis, self.boxes[node, 0, axis].mean()))
        parents = [parent for node in nodes for parent in node]
        return Nodes.of(nodes), np.array(parents)


def first_nodes(problem: Problem, frames: Frames, counts: Sequence[int]) -> Iterator[Node]:
    """Yield nodes that cover the states that are neither unsafe nor in a goal.

    They are the boxes of a grid with `counts` boxes an axis, cut further along the sides of holes.
    """
    holes = Holes(problem.domain, (*problem.obstacles, *problem.goals))
    pieces = (frames.within(face.region, problem.domain.bounds) for face in in_time(problem.faces))
    whole = {face: Part(piece, face) for face, piece in enumerate(pieces) if piece is not None}
    axes = zip(frames.extent, counts, strict=True)
    lines = [np.linspace(low, high, count + 1)[1:-1] for (low, high), count in axes]
    for tile in _tiles(frames, whole, lines):
        for node in in_time(_along_holes(frames, holes, tile)):
            if cells := [rest for cell in node.values() for rest in _without(frames, holes, cell)]:
                yield dict(enumerate(cells))


def _halves(frames: Frames, node: Node, axis: int, position: float) -> tuple[Node, Node]:
    sides: tuple[Node, Node] = {}, {}
    for number, cell in in_time(node.items()):
        for side, piece in zip(sides, frames.halves(cell.piece, axis, position), strict=True):
            if piece is not None:
                side[number] = Part(piece, cell.face)
    return sides


def _tiles(frames: Frames, node: Node, lines: list[Array]) -> Iterator[Node]:
    axis = max(range(len(lines)), key=lambda axis: len(lines[axis]))
    if not node:
        return
    if not len(lines[axis]):
        yield node
        return
    middle = len(lines[axis]) // 2
    sides = lines[axis][:middle], lines[axis][middle + 1 :]
    for half, rest in zip(_halves(frames, node, axis, lines[axis][middle]), sides, strict=True):
        yield from _tiles(frames, half, [*lines[:axis], rest, *lines[axis + 1 :]])


def _along_holes(frames: Frames, holes: Holes, tile: Node) -> Iterator[Node]:
    """Cut a tile until no hole has a side across a node that could be a side of the node's box."""
    todo = [tile]
    while todo:
        node = todo.pop()
        boxes = np.array([cell.piece.polytope.bounds for cell in node.values()])
        box = np.column_stack([boxes[:, :, 0].min(axis=0), boxes[:, :, 1].max(axis=0)])
        crossing = (
            (axis, position)
            for hole in holes.near(box)
            for axis, position in _sides(frames, holes.parts[hole].A, holes.parts[hole].b)
            if box[axis, 0] + frames.hair(axis) < position < box[axis, 1] - frames.hair(axis)
        )
        halves = next((h for cut in crossing if all(h := _halves(frames, node, *cut))), None)
        if halves:
            todo += halves
        else:
            yield node


def _sides(frames: Frames, normals: Array, offsets: Array) -> Iterator[tuple[int, float]]:
    for normal, offset in zip(normals, offsets, strict=True):
        if len(axes := np.flatnonzero(normal)) == 1 and frames.keeps(int(axes[0])):
            yield int(axes[0]), offset / normal[axes[0]]


def _without(frames: Frames, holes: Holes, cell: Part) -> Iterator[Part]:
    for rest in holes.cut_from(cell.piece.polytope):
        piece = cell.piece if rest is cell.piece.polytope else frames.within(rest, rest.bounds)
        if piece is not None:
            yield Part(piece, cell.face)
