"""The walls that a LiDAR sees, and the wall that a ray meets first."""

import math
from collections.abc import Sequence
from fractions import Fraction

import numpy as np
from numpy.typing import NDArray

from nnverify.clock import in_time
from nnverify.geometry import planar
from nnverify.geometry.exact import Row, bounding_box, exact_row
from nnverify.geometry.planar import Point, Segment
from nnverify.geometry.polytope import exact_rows
from nnverify.geometry.region import Region
from smc_engine.errors import InputError

Direction = tuple[int, int]

# Floats choose a ray's wall only when it passes every corner, and every rival wall, by this share
# of the map's size. Their error in a range is then under 1e-9 of it.
_CLEARANCE = 1e-6

# The partition takes faces thinner than a fixed share of the largest coordinate for rounding, so
# a map must be far wider than that.
_LEAST_WIDTH = 1e-8


def direction(degrees: float) -> Direction:
    """Return a ray's direction. Diagonals are exact, and so are turns by a right angle."""
    quarters, rest = divmod(degrees, 90.0)
    radians = math.radians(rest)
    x, y = (1, 1) if rest == 45 else exact_row([math.cos(radians), math.sin(radians)])
    for _ in range(int(quarters) % 4):
        x, y = -y, x
    return x, y


class Walls:
    """The outlines, on two axes, of the domain and of obstacles that constrain no other axis."""

    def __init__(self, domain: Region, obstacles: Sequence[Region], axes: tuple[int, ...]) -> None:
        self._axes = axes
        self.low, self.high = self._extent(domain)
        self.scale = max(map(abs, [*self.low, *self.high]))
        if np.subtract(self.high, self.low).min() < _LEAST_WIDTH * self.scale:
            raise InputError(
                f"axes: the map is narrower than {_LEAST_WIDTH:g} of its largest coordinate, so "
                "rounding would blur its walls; move the origin near it, or rescale its axes"
            )
        self._domain = self._outline(domain)
        seen = [obstacle for obstacle in obstacles if obstacle.constrained_axes <= set(axes)]
        self._obstacles = [self._outline(obstacle) for obstacle in seen]
        self._boxes = np.reshape([obstacle.bounds[list(axes)] for obstacle in seen], (-1, 4)).T
        self.segments = [edge for outline in [self._domain, *self._obstacles] for edge in outline]
        self.ends = np.array([[planar.coordinates(end) for end in s[:2]] for s in self.segments])
        self._clearance = _CLEARANCE * max(self.scale, np.abs(self.ends).max())

    def is_free(self, point: Point) -> bool:
        """Say whether a point that lies on no wall is in the domain and in no obstacle."""
        x, y = planar.coordinates(point)  # still in every box of floats that holds the point
        left, right, bottom, top = self._boxes
        near = (left <= x) & (x <= right) & (bottom <= y) & (y <= top)
        return planar.encloses(self._domain, point) and not any(
            planar.encloses(self._obstacles[index], point) for index in np.flatnonzero(near)
        )

    def corners(self) -> list[Point]:
        """Return the ends of the walls and the points where two cross."""
        points = [wall.start for wall in self.segments]
        # Rounding keeps the order of coordinates, so the boxes of walls that cross still meet.
        (left, bottom), (right, top) = self.ends.min(axis=1).T, self.ends.max(axis=1).T
        for index, first in enumerate(in_time(self.segments)):
            near = (left[:index] <= right[index]) & (left[index] <= right[:index])
            near &= (bottom[:index] <= top[index]) & (bottom[index] <= top[:index])
            points += [
                planar.meeting(first.line, second.line)
                for second in map(self.segments.__getitem__, np.flatnonzero(near))
                if _straddles(first, second.line) and _straddles(second, first.line)
            ]
        return list(dict.fromkeys(map(exact_row, points)))

    def cast(self, origin: Point, heading: Direction) -> tuple[int, Segment] | None:
        """Return the first wall beyond `origin`, and the ray up to it. A touch counts."""
        (x, y, w), (dx, dy) = origin, heading
        ray = exact_row([dy * w, -dx * w, dy * x - dx * y])
        across = (self.ends - planar.coordinates(origin)) @ frame(heading)[0]
        aside = (across > self._clearance).all(axis=1) | (across < -self._clearance).all(axis=1)
        hits = []
        for index in np.flatnonzero(~aside).tolist():
            start, end, line = self.segments[index]
            closing = line[0] * dx + line[1] * dy
            if closing and planar.side(ray, start) * planar.side(ray, end) <= 0:
                distance = Fraction(-planar.side(line, origin), closing)
                if distance > 0:
                    hits.append((distance, index))
        if not hits:
            return None
        first = min(hits)[1]
        return first, Segment(origin, planar.meeting(ray, self.segments[first].line), ray)

    def first_hits(self, origins: Sequence[Point], heading: Direction) -> NDArray[np.intp]:
        """Return the wall that the ray from each free point meets: `cast`, in bulk."""
        (leftward, forward), clearance = frame(heading), self._clearance
        points = np.array([planar.coordinates(origin) for origin in origins])
        nearest, runner_up = np.full((2, len(points)), np.inf)
        walls = np.zeros(len(points), dtype=np.intp)
        doubtful = np.zeros(len(points), dtype=bool)
        for index, ends in enumerate(in_time(self.ends)):
            offsets = ends[:, None, :] - points
            across, along = offsets @ leftward, offsets @ forward
            with np.errstate(divide="ignore", invalid="ignore"):
                reach = along[0] + (along[1] - along[0]) * across[0] / (across[0] - across[1])
            crossed = (across[0] > 0) != (across[1] > 0)
            doubtful |= (np.abs(across) < clearance).any(0) | crossed & (np.abs(reach) < clearance)
            reach = np.where(crossed & (reach > 0), reach, np.inf)
            walls[reach < nearest] = index
            runner_up = np.minimum(runner_up, np.maximum(nearest, reach))
            nearest = np.minimum(nearest, reach)
        doubtful |= runner_up <= nearest + clearance
        for index in in_time(np.flatnonzero(doubtful).tolist()):
            hit = self.cast(origins[index], heading)
            assert hit is not None, "the domain's outline surrounds every free point"
            walls[index] = hit[0]
        return walls

    def _extent(self, domain: Region) -> tuple[list[float], list[float]]:
        if set(domain.polygon_axes) == set(self._axes):
            box = domain.bounds[list(self._axes)].tolist()
        else:
            box = bounding_box(self._lines(domain), 2)
        if not np.isfinite(box).all():
            raise InputError(
                f"axes: the domain has no closed outline on axes {list(self._axes)} alone, "
                "so a ray could miss every wall"
            )
        return [low for low, _ in box], [high for _, high in box]

    def _lines(self, region: Region) -> list[Row]:
        """Return those of the region's half-spaces that involve only the two axes."""
        others = [axis for axis in range(region.dimension) if axis not in self._axes]
        return [
            (row[self._axes[0]], row[self._axes[1]], row[-1])
            for row in exact_rows(region.halfspaces)
            if not any(row[axis] for axis in others)
        ]

    def _outline(self, region: Region) -> list[Segment]:
        ring = region.shape.ring
        if ring is not None and set(region.polygon_axes) == set(self._axes):
            vertices = ring if region.polygon_axes == self._axes else ring[::-1, ::-1]
            return planar.edges([planar.point_at(*vertex) for vertex in vertices.tolist()])
        outline = planar.surrounding_cell(self.low, self.high).outline
        for line in self._lines(region):
            outline = planar.clip(outline, line)
        return outline


def frame(heading: Direction) -> tuple[list[float], list[float]]:
    """Return vectors of about unit length across a ray and along it."""
    size = max(map(abs, heading))
    dx, dy = heading[0] / size, heading[1] / size
    return [-dy, dx], [dx, dy]


def _straddles(wall: Segment, line: Row) -> bool:
    return planar.side(line, wall.start) * planar.side(line, wall.end) < 0
