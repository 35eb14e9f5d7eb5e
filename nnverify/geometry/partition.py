"""Partitions of the free space into convex faces, on each of which the sensor is affine."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import accumulate

import numpy as np
from numpy.typing import NDArray

from nnverify.clock import in_time
from nnverify.geometry import planar
from nnverify.geometry.exact import Row
from nnverify.geometry.face_count import added_faces
from nnverify.geometry.planar import Cell
from nnverify.geometry.polytope import Polytope, with_bounds
from nnverify.geometry.region import spread
from nnverify.geometry.walls import Direction, Walls, direction
from smc_engine.arrays import Array
from smc_engine.errors import InputError

MAX_FACES = 100_000

# Both are shares of the map's largest coordinate. A ray at 60 degrees and a wall at 60 degrees
# differ by rounding, which leaves a sliver between them whose readings mean nothing. Slivers are
# dropped, and every face is widened by enough to cover them and its own rounded edges.
_SLIVER = 1e-13
_WIDENING = 1e-11


@dataclass(frozen=True, eq=False)
class Face:
    """A convex set of states on which the sensor reads `gain @ x + offset`."""

    region: Polytope
    vertices: Array | None  # (V, 2) on the LiDAR's axes, counter-clockwise; None without a LiDAR
    gain: Array  # (readings, n)
    offset: Array  # (readings,)


class Partition:
    """One face for the whole state space: that of a sensor which is affine everywhere."""

    def __init__(self, gain: Array, offset: Array) -> None:
        everywhere = Polytope.box([[-np.inf, np.inf]] * gain.shape[1])
        self.faces: tuple[Face, ...] = (Face(everywhere, None, gain, offset),)

    def read(self, states: Array) -> Array:
        """Return the readings (N, readings) at free `states` (N, n)."""
        return states @ self.faces[0].gain.T + self.faces[0].offset


class LidarPartition(Partition):
    """The partition of Sun, Khedr and Shoukry (HSCC 2019), in exact arithmetic.

    From every corner a segment runs against each ray until it meets a wall. In a face of the
    arrangement of walls and segments, each ray ends on one wall throughout.
    """

    def __init__(
        self, walls: Walls, angles_deg: Sequence[float], axes: tuple[int, ...], dimension: int
    ) -> None:
        headings = [direction(angle) for angle in angles_deg]
        root = _arrangement(walls, headings)
        cells = [cell for cell in root.leaves() if not cell.settled]
        cells = [cell for cell in in_time(cells) if _width(cell) > _SLIVER * walls.scale]
        if not cells:
            raise InputError("obstacle: the obstacles cover the whole domain")
        readings = _readings(walls, cells, headings)
        self.faces = tuple(
            _face(cell, reading, _WIDENING * walls.scale, axes, dimension)
            for cell, reading in in_time(zip(cells, readings, strict=True))
        )
        self._axes = list(axes)
        self._readings = readings
        self._cuts, self._halves, self._leaf_faces = _flattened(root, cells)

    def read(self, states: Array) -> Array:
        """On a border between faces, the reading is that of one of them."""
        maps = self._readings[self._locate(states)]
        x, y = states[:, self._axes].T
        return maps[..., 0] * x[:, None] + maps[..., 1] * y[:, None] + maps[..., 2]

    def _locate(self, states: Array) -> NDArray[np.intp]:
        x, y = states[:, self._axes].T
        nodes = np.zeros(len(states), dtype=np.intp)
        moving = np.arange(len(states))
        while (moving := moving[self._halves[nodes[moving], 0] > 0]).size:
            a, b, c = self._cuts[nodes[moving]].T
            outside = a * x[moving] + b * y[moving] > c
            nodes[moving] = self._halves[nodes[moving], outside.astype(np.intp)]
        found = self._leaf_faces[nodes]
        # A state on a wall or in a sliver can end in a leaf that is no face: take the nearest.
        if (lost := found < 0).any():
            strays, back = np.unique(states[lost], axis=0, return_inverse=True)
            misses = [(strays @ f.region.A.T - f.region.b).max(axis=1) for f in self.faces]
            found[lost] = np.argmin(misses, axis=0)[back.ravel()]
        return found


def _arrangement(walls: Walls, headings: Sequence[Direction]) -> Cell:
    """Cut the plane by the walls and then the free cells by the segments; settle the others."""
    _check_size(len(walls.segments) * len(headings))
    corners = walls.corners()
    _check_size(len(corners) * len(headings))
    backward = [(-dx, -dy) for dx, dy in dict.fromkeys(headings)]
    # Many walls are slow to insert, so the count is first taken without. No island has under two.
    _foresee(-len(walls.segments) // 2, added_faces(walls, corners, backward, ()))
    low = np.min([planar.coordinates(corner) for corner in corners], axis=0)
    high = np.max([planar.coordinates(corner) for corner in corners], axis=0)
    root = planar.surrounding_cell(low.tolist(), high.tolist())
    for wall in in_time(walls.segments):
        root.insert(wall)
    for cell in in_time(root.leaves()):
        cell.settled = not walls.is_free(cell.inner_point())
    free = [cell for cell in root.leaves() if not cell.settled]
    _foresee(len(free), added_faces(walls, corners, backward, free))
    count = len(free)
    for heading in backward:
        for corner in in_time(corners):
            if hit := walls.cast(corner, heading):
                count += root.insert(hit[1])
                _check_size(count)
    return root


def _foresee(faces: int, added: Iterable[int]) -> None:
    for count in accumulate(in_time(added), initial=faces):
        _check_size(count)


def _check_size(faces: int) -> None:
    if faces > MAX_FACES:
        raise InputError(
            f"sensor.rays: these rays and walls cut the map into more than {MAX_FACES} faces, "
            "which is the limit; use fewer rays or a map with fewer corners"
        )


def _corners(cell: Cell) -> Array:
    return np.array([planar.coordinates(edge.start) for edge in cell.outline])


def _lines(cell: Cell) -> Array:
    return np.array([planar.rounded_line(edge.line) for edge in cell.outline])


def _width(cell: Cell) -> float:
    """Return the least distance from an edge to the corner farthest from it, up to a factor √2."""
    lines = _lines(cell)
    return float((lines[:, 2:] - lines[:, :2] @ _corners(cell).T).max(axis=1).min())


def _readings(walls: Walls, cells: Sequence[Cell], headings: Sequence[Direction]) -> Array:
    """Return (cells, 2 * rays, 3): each reading's coefficients of x, y and 1."""
    origins = [cell.inner_point() for cell in in_time(cells)]
    rays = []
    for heading in headings:
        hit, which = np.unique(walls.first_hits(origins, heading), return_inverse=True)
        rays.append(np.array([_ray_map(walls.segments[w].line, heading) for w in hit])[which])
    return np.concatenate(rays, axis=1)


def _ray_map(wall: Row, heading: Direction) -> list[list[float]]:
    """The ray from p to the line a.x = b is heading (b - a.p) / (a.heading)."""
    closing = wall[0] * heading[0] + wall[1] * heading[1]
    return [[step * entry / closing for entry in (-wall[0], -wall[1], wall[2])] for step in heading]


def _face(cell: Cell, reading: Array, margin: float, axes: tuple[int, ...], dimension: int) -> Face:
    corners, lines = _corners(cell), _lines(cell)
    bounds = np.tile([-np.inf, np.inf], (dimension, 1))
    bounds[list(axes)] = np.column_stack([corners.min(0) - margin, corners.max(0) + margin])
    # The bounding box keeps a sharp corner from growing far when its two edges move outward.
    box = Polytope.box(bounds)
    normals, offsets = spread(lines[:, :2], axes, dimension), lines[:, 2] + margin
    slanted = lines[:, :2].all(axis=1)
    region = Polytope(np.vstack([normals[slanted], box.A]), np.append(offsets[slanted], box.b))
    gain = spread(reading[:, :2], axes, dimension)
    return Face(with_bounds(region, bounds), corners, gain, reading[:, 2].copy())


def _flattened(
    root: Cell, cells: Sequence[Cell]
) -> tuple[Array, NDArray[np.intp], NDArray[np.intp]]:
    """Number the tree's nodes; return their cuts, their halves (0 at a leaf) and faces (or -1)."""
    nodes, halves = [root], []
    for node in nodes:
        halves.append((len(nodes), len(nodes) + 1) if node.halves else (0, 0))
        nodes += node.halves
    cuts = [planar.rounded_line(node.cut) if node.halves else (0.0, 0.0, 0.0) for node in nodes]
    numbers = {cell: index for index, cell in enumerate(cells)}
    return np.array(cuts), np.array(halves), np.array([numbers.get(node, -1) for node in nodes])
