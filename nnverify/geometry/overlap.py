"""Exact answers to how two regions lie: whether they meet, and whether some cover another."""

import math
from collections.abc import Iterable, Iterator, Sequence
from fractions import Fraction
from operator import mul

import numpy as np

from nnverify.clock import in_time
from nnverify.geometry.exact import Row, exact_row, find_point, flipped
from nnverify.geometry.region import Region
from smc_engine.arrays import Array

ExactPoint = list[Fraction]


def inner_points(region: Region) -> list[ExactPoint]:
    """Return a point of each part of `region`, deep inside where the part is not flat."""
    found = (_deepest([], rows, region.dimension) for rows in region.exact_parts)
    return [point for point in found if point is not None]


def common_point(first: Region, second: Region) -> ExactPoint | None:
    """Return a point of both regions, or None if they are disjoint."""
    if not boxes_meet(first.bounds, second.bounds):
        return None
    for rows, box in in_time(_boxed_parts(first)):
        for other_rows, other_box in _boxed_parts(second):
            if boxes_meet(box, other_box) and (point := _deepest(rows, other_rows, len(box))):
                return point
    return None


def uncovered_point(region: Region, covers: Sequence[Region]) -> ExactPoint | None:
    """Return a point of `region` that lies in none of `covers`, or None if there is none."""
    for rows, box in in_time(_boxed_parts(region)):
        near = [cover for cover in covers if boxes_meet(box, cover.bounds)]
        # Such a point is in a part of any one cover's complement, and few of those come near.
        outsides = _reaching(near[0].exact_complement, box) if near else [[]]
        parts = _reaching((part for cover in near for part in cover.exact_parts), box)
        for outside in outsides:
            if point := _point_beside(parts, rows + outside, len(box)):
                deep = find_point(rows, outside, len(box))  # more likely to survive rounding
                return deep if deep and _part_around(deep, parts) is None else point
    return None


def _point_beside(parts: list[list[Row]], rows: list[Row], dimension: int) -> ExactPoint | None:
    """Return a point that meets `rows` and is in none of `parts`.

    What is left to search is convex pieces, of closed rows and strict rows. A point of a piece is
    the answer, or shows which part to take away from that piece.
    """
    pieces: list[tuple[list[Row], list[Row]]] = [(rows, [])]
    while pieces:
        closed, strict = pieces.pop()
        if point := find_point(closed, strict, dimension):
            if (part := _part_around(point, parts)) is None:
                return point
            pieces += [(closed + part[:i], [*strict, flipped(row)]) for i, row in enumerate(part)]
    return None


def _part_around(point: ExactPoint, parts: list[list[Row]]) -> list[Row] | None:
    scaled = exact_row([*point, -1])
    return next((p for p in parts if all(sum(map(mul, row, scaled)) <= 0 for row in p)), None)


def _reaching(parts: Iterable[list[Row]], box: Array) -> list[list[Row]]:
    """Return the parts that no single row keeps out of `box`, less the rows that hold all over."""
    finite = np.isfinite(box)
    *numbers, scale = exact_row([*np.where(finite, box, 0.0).ravel().tolist(), 1])
    ends = [n if is_end else None for n, is_end in zip(numbers, finite.ravel(), strict=True)]

    def excess(row: Row, sign: int) -> float:
        """Return the greatest sign * (a.x - b) on the box, scaled."""
        total = -row[-1] * scale
        for axis, a in enumerate(row[:-1]):
            if a:
                if (end := ends[2 * axis + (sign * a > 0)]) is None:
                    return math.inf
                total += a * end
        return sign * total

    near = (part for part in parts if all(excess(row, -1) >= 0 for row in part))
    return [[row for row in part if excess(row, 1) > 0] for part in near]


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


def boxes_meet(first: Array, second: Array) -> bool:
    return bool(((first[:, 0] <= second[:, 1]) & (second[:, 0] <= first[:, 1])).all())
