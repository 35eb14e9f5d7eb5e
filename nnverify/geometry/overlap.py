"""Exact answers to how two regions lie: whether they meet, and whether some cover another."""

from collections.abc import Iterator, Sequence
from fractions import Fraction

from nnverify.geometry.exact import Row, find_point, flipped
from nnverify.geometry.region import Region
from smc_engine.arrays import Array

ExactPoint = list[Fraction]


def inner_points(region: Region) -> list[ExactPoint]:
    """Return a point of each part of `region`, deep inside where the part is not flat."""
    found = (_deepest([], rows, region.dimension) for rows in region.exact_parts)
    return [point for point in found if point is not None]


def common_point(first: Region, second: Region) -> ExactPoint | None:
    """Return a point of both regions, or None if they are disjoint."""
    if not _boxes_meet(first.bounds, second.bounds):
        return None
    for rows, box in _boxed_parts(first):
        for other_rows, other_box in _boxed_parts(second):
            if _boxes_meet(box, other_box) and (point := _deepest(rows, other_rows, len(box))):
                return point
    return None


def uncovered_point(region: Region, covers: Sequence[Region]) -> ExactPoint | None:
    """Return a point of `region` that lies in none of `covers`, or None if there is none."""
    for rows, box in _boxed_parts(region):
        # What is left of the part, as convex pieces of closed rows and strict rows.
        pieces: list[tuple[list[Row], list[Row]]] = [(rows, [])]
        for cover in covers:
            for cover_rows, cover_box in _boxed_parts(cover):
                if _boxes_meet(box, cover_box):
                    cutting = [row for row in cover_rows if not _holds_on(box, row)]
                    pieces = [rest for p in pieces for rest in _minus(*p, cutting, len(box))]
        for closed, strict in pieces:
            return find_point(closed, strict, len(box))
    return None


def _minus(
    closed: list[Row], strict: list[Row], cover: list[Row], dimension: int
) -> Iterator[tuple[list[Row], list[Row]]]:
    if find_point(closed + cover, strict, dimension) is None:
        yield closed, strict
        return
    for row in cover:
        beyond = [*strict, flipped(row)]
        if find_point(closed, beyond, dimension) is not None:
            yield closed, beyond
            closed = [*closed, row]


def _deepest(first: list[Row], second: list[Row], dimension: int) -> ExactPoint | None:
    """Return a point of both sets of rows, strictly inside as many of the two as can be."""
    touching = find_point(first + second, [], dimension)
    return touching and (
        find_point([], first + second, dimension)
        or find_point(first, second, dimension)
        or touching
    )


def _boxed_parts(region: Region) -> Iterator[tuple[list[Row], Array]]:
    return zip(region.exact_parts, (part.bounds for part in region.parts), strict=True)


def _boxes_meet(first: Array, second: Array) -> bool:
    return bool(((first[:, 0] <= second[:, 1]) & (second[:, 0] <= first[:, 1])).all())


def _holds_on(box: Array, row: Row) -> bool:
    ends = [(a, float(box[axis, int(a > 0)])) for axis, a in enumerate(row[:-1]) if a]
    if any(abs(end) == float("inf") for _, end in ends):
        return False
    return sum(a * Fraction(end) for a, end in ends) <= row[-1]
