"""Exact plane geometry on integers: points, segments, and the convex cells that segments cut.

A new point is always the meeting of two given lines, so the integers never grow.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from fractions import Fraction
from typing import NamedTuple

from nnverify.clock import in_time
from nnverify.geometry.exact import Row, exact_row, flipped

Point = tuple[int, ...]
"""(x, y, w) with w > 0, for the point (x / w, y / w)."""


class Segment(NamedTuple):
    """The part of `line` from `start` to `end`. The line's half-plane lies to its left."""

    start: Point
    end: Point
    line: Row


def point_at(x: float | Fraction, y: float | Fraction) -> Point:
    return exact_row([x, y, 1])


def coordinates(point: Point) -> tuple[float, float]:
    """Round a point to the nearest floats."""
    return point[0] / point[2], point[1] / point[2]


def side(line: Row, point: Point) -> int:
    """Return a number that is negative inside the half-plane, 0 on its edge, positive outside."""
    return line[0] * point[0] + line[1] * point[1] - line[2] * point[2]


def meeting(first: Row, second: Row) -> Point:
    """Return the point where two lines meet. They must not be parallel."""
    (a, b, c), (d, e, f) = first, second
    x, y, w = c * e - b * f, a * f - c * d, a * e - b * d
    return (x, y, w) if w > 0 else (-x, -y, -w)


def segment(start: Point, end: Point) -> Segment:
    (x0, y0, w0), (x1, y1, w1) = start, end
    return Segment(start, end, exact_row([y1 * w0 - y0 * w1, x0 * w1 - x1 * w0, x0 * y1 - x1 * y0]))


def edges(ring: Sequence[Point]) -> list[Segment]:
    """Join each point of `ring` to the next, and the last to the first."""
    return [segment(start, end) for start, end in zip(ring, [*ring[1:], ring[0]], strict=True)]


def box_edges(low: Sequence[float], high: Sequence[float]) -> list[Segment]:
    corners = [(low[0], low[1]), (high[0], low[1]), (high[0], high[1]), (low[0], high[1])]
    return edges([point_at(*corner) for corner in corners])


def encloses(outline: Sequence[Segment], point: Point) -> bool:
    """Say whether a closed outline surrounds `point`, which must not lie on it."""
    _, y, w = point
    inside = False
    for start, end, line in outline:
        rises_above = end[1] * w > y * end[2]
        if rises_above != (start[1] * w > y * start[2]) and rises_above == (side(line, point) < 0):
            inside = not inside
    return inside


def clip(outline: Sequence[Segment], line: Row) -> list[Segment]:
    """Return the counter-clockwise outline of a convex set cut by the half-plane `line`.

    The result may be flat: a segment, walked once each way. A single point gives no edges.
    """
    kept: list[Segment] = []
    leaves = enters = None
    for start, end, own in outline:
        start_out, end_out = side(line, start) > 0, side(line, end) > 0
        if end_out and not start_out:
            leaves = meeting(own, line)
            kept.append(Segment(start, leaves, own))
        elif start_out and not end_out:
            enters = meeting(own, line)
            kept.append(Segment(enters, end, own))
        elif not start_out:
            kept.append(Segment(start, end, own))
    if leaves and enters:
        after = next(index for index, edge in enumerate(kept) if edge.end is leaves) + 1
        kept.insert(after, Segment(leaves, enters, line))
    return [edge for edge in kept if not _same(edge.start, edge.end)]


def _same(first: Point, second: Point) -> bool:
    return all(first[axis] * second[2] == second[axis] * first[2] for axis in (0, 1))


@dataclass(eq=False)
class Cell:
    """A convex cell of a binary space partition. Once cut, it holds the cut and its two halves."""

    outline: list[Segment]
    cut: Row = ()
    halves: tuple["Cell", ...] = ()  # inside the cut's half-plane, then outside
    settled: bool = False  # no further segment cuts it

    def insert(self, new: Segment) -> int:
        """Cut every leaf whose interior `new` passes through; return how many that was."""
        cuts = 0
        pending = [(self, new.start, new.end)]
        while pending:
            cell, start, end = pending.pop()
            if cell.halves:
                first, second = side(cell.cut, start), side(cell.cut, end)
                if first * second < 0:
                    middle = meeting(cell.cut, new.line)
                    pending.append((cell.halves[first > 0], start, middle))
                    pending.append((cell.halves[second > 0], middle, end))
                elif first or second:
                    pending.append((cell.halves[first + second > 0], start, end))
            elif not cell.settled:
                cell.cut = new.line
                cell.halves = tuple(
                    Cell(clip(cell.outline, line)) for line in (new.line, flipped(new.line))
                )
                cuts += 1
        return cuts

    def leaves(self) -> Iterator["Cell"]:
        pending = [self]
        while pending:
            cell = pending.pop()
            pending += reversed(cell.halves)
            if not cell.halves:
                yield cell

    def inner_point(self) -> Point:
        """Return the centroid of three of the cell's corners, which lies strictly inside it."""
        count = len(self.outline)
        (x0, y0, w0), (x1, y1, w1), (x2, y2, w2) = (
            self.outline[third * count // 3].start for third in range(3)
        )
        k0, k1, k2 = w1 * w2, w0 * w2, w0 * w1
        return x0 * k0 + x1 * k1 + x2 * k2, y0 * k0 + y1 * k1 + y2 * k2, 3 * w0 * k0


def surrounding_cell(low: Sequence[float], high: Sequence[float]) -> Cell:
    """Return an uncut cell that holds the box from `low` to `high` strictly inside."""
    room = max(map(abs, [*low, *high])) or 1.0
    return Cell(box_edges([end - room for end in low], [end + room for end in high]))


def decompose(ring: Sequence[Point]) -> tuple[list[list[Segment]], list[list[Row]]]:
    """Cut a simple counter-clockwise polygon, and its outside, into convex parts.

    Returns the outlines of the inner parts, and the rows of the outer ones: the half-planes
    beyond the convex hull, then the pockets within it.
    """
    outline, hull = edges(ring), edges(_convex_hull(ring))
    root = Cell(hull)
    hull_lines = {edge.line for edge in hull}
    for edge in in_time(outline):
        if edge.line not in hull_lines:
            root.insert(edge)
    inner, outer = [], [[flipped(edge.line)] for edge in hull]
    # A leaf borders on the edge that cut it off, and the polygon lies to the left of its edges.
    pending = [(root, True)]
    while pending:
        cell, is_inside = pending.pop()
        if cell.halves:
            pending += [(cell.halves[1], False), (cell.halves[0], True)]
        elif is_inside:
            inner.append(cell.outline)
        else:
            outer.append([edge.line for edge in cell.outline])
    return inner, outer


def _convex_hull(points: Sequence[Point]) -> list[Point]:
    """Andrew's monotone chain; counter-clockwise, with no three points in line."""
    ordered = sorted(points, key=lambda p: (Fraction(p[0], p[2]), Fraction(p[1], p[2])))
    hull: list[Point] = []
    for sweep in (ordered, ordered[::-1]):
        chain: list[Point] = []
        for point in sweep:
            while len(chain) > 1 and side(segment(chain[-2], chain[-1]).line, point) >= 0:
                chain.pop()
            chain.append(point)
        hull += chain[:-1]
    return hull


def rounded_line(line: Row) -> tuple[float, float, float]:
    """Round a line to floats, its larger coefficient of size 1, so that a line along an axis
    through a float is exact."""
    scale = max(abs(line[0]), abs(line[1]))
    return line[0] / scale, line[1] / scale, line[2] / scale
