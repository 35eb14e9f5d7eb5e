"""The walls that a LiDAR sees, and the wall that a ray meets first."""

import math
from collections.abc import Sequence
from fractions import Fraction
from itertools import combinations

import numpy as np
from numpy.typing import NDArray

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
        self._domain = self._outline(domain)
        self._obstacles = [
            self._outline(obstacle)
            for obstacle in obstacles
            if obstacle.constrained_axes <= set(axes)
        ]
        self.segments = [edge for outline in [self._domain, *self._obstacles] for edge in outline]
        self._ends = np.array([[planar.coordinates(end) for end in s[:2]] for s in self.segments])

    def is_free(self, point: Point) -> bool:
        """Say whether a point that lies on no wall is in the domain and in no obstacle."""
        return planar.encloses(self._domain, point) and not any(
            planar.encloses(outline, point) for outline in self._obstacles
        )

    def corners(self) -> list[Point]:
        """Return the ends of the walls and the points where two cross."""
        points = [wall.start for wall in self.segments]
        points += [
            planar.meeting(first.line, second.line)
            for first, second in combinations(self.segments, 2)
            if _straddles(first, second.line) and _straddles(second, first.line)
        ]
        return list(dict.fromkeys(map(exact_row, points)))

    def cast(self, origin: Point, heading: Direction) -> tuple[int, Segment] | None:
        """Return the first wall beyond `origin`, and the ray up to it. A touch counts."""
        (x, y, w), (dx, dy) = origin, heading
        ray = exact_row([dy * w, -dx * w, dy * x - dx * y])
        hits = []
        for index, (start, end, line) in enumerate(self.segments):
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
        size = max(map(abs, heading))
        dx, dy = heading[0] / size, heading[1] / size
        clearance = _CLEARANCE * max(self.scale, np.abs(self._ends).max())
        points = np.array([planar.coordinates(origin) for origin in origins])
        nearest, runner_up = np.full((2, len(points)), np.inf)
        walls = np.zeros(len(points), dtype=np.intp)
        doubtful = np.zeros(len(points), dtype=bool)
        for index, ends in enumerate(self._ends):
            offsets = ends[:, None, :] - points
            across, along = offsets @ [-dy, dx], offsets @ [dx, dy]
            with np.errstate(divide="ignore", invalid="ignore"):
                reach = along[0] + (along[1] - along[0]) * across[0] / (across[0] - across[1])
            crossed = (across[0] > 0) != (across[1] > 0)
            doubtful |= (np.abs(across) < clearance).any(0) | crossed & (np.abs(reach) < clearance)
            reach = np.where(crossed & (reach > 0), reach, np.inf)
            walls[reach < nearest] = index
            runner_up = np.minimum(runner_up, np.maximum(nearest, reach))
            nearest = np.minimum(nearest, reach)
        for index in np.flatnonzero(doubtful | (runner_up <= nearest + clearance)):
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


def _straddles(wall: Segment, line: Row) -> bool:
    return planar.side(line, wall.start) * planar.side(line, wall.end) < 0
