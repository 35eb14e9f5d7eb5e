"""Sets c + E v + G u, with v in the unit ball and u in the unit box, and what keeps them small.

A set is n rows in the layout of `graph.forms`, all of the same length. Its states also lie between
the rows' LOW and HIGH. Each function here returns a set that holds the one it was given.
"""

import math
from typing import NamedTuple

import numpy as np

from nnverify.graph.forms import CENTRE, COLUMNS, HIGH, LOW, RADIUS, SUMS, dot, length, total
from nnverify.graph.functions import TINY
from nnverify.graph.second_order import whiten
from nnverify.numerics.product import multiply, padded
from smc_engine.arrays import EPSILON, Array
from smc_engine.kernels import apart, inner, summing

FIRST = CENTRE + 1  # the first column of E
_NEGLIGIBLE = 1e-9  # of a row's width: a smaller radius gets no generator yet


class Bench(NamedTuple):
    """Room to work in. A set is drafted in `draft`, at any length, and then `stored`."""

    draft: Array  # (n, columns)
    spans: Array  # (n, columns): the draft in coordinates in which it is round
    basis: Array  # (n, n)
    angles: Array  # (columns, columns)
    vectors: Array  # (5, columns)


def bench_for(n: int, columns: int) -> Bench:
    wide = padded(columns) + 8
    shapes = (n, wide), (padded(n + 1), wide), (n, n), (wide, wide), (5, wide)
    return Bench(*map(np.zeros, shapes))


@inner
def copy(source: Array, target: Array) -> None:
    columns = int(source[0, COLUMNS])
    for i in range(len(source)):
        old, new = source[i], target[i]
        for c in range(columns):
            new[c] = old[c]


@apart
def triangulate(ball: Array, columns: int) -> None:
    """Turn the n rows of `ball` by Householder's reflections until only n columns are left.

    The result is that of an exactly orthogonal map, on rows that are each off by at most
    `turning_error` of their length (Higham, Accuracy and Stability of Numerical Algorithms, 19.4).
    """
    n = len(ball)
    for i in range(n):
        normal = ball[i, i:columns]
        size = math.sqrt(dot(normal, normal))
        if size > 1e-140:
            sign = 1.0 if normal[0] >= 0.0 else -1.0
            normal[0] += sign * size
            factor = 1 / (size * abs(normal[0]))
            for other in range(i + 1, n):
                row = ball[other, i:columns]
                share = factor * dot(row, normal)
                for c in range(len(row)):
                    row[c] -= share * normal[c]
                row[0] *= -sign
        for c in range(len(normal)):
            normal[c] = 0.0
        normal[0] = size if size > 1e-140 else 0.0


@inner
def turning_error(n: int, columns: int) -> float:
    return 16 * (n + 1) * (columns + 4) * EPSILON


@inner
def flatten(draft: Array, ball: int) -> None:
    """Give up the ball for the box around it, after which it may be cut like any generator."""
    columns, n = int(draft[0, COLUMNS]), len(draft)
    for i in range(n if ball else 0):
        for c in range(n):
            draft[i, columns + c], draft[i, FIRST + c] = draft[i, FIRST + c], 0.0
        draft[i, COLUMNS] = columns + n


@inner
def halve(zonotope: Array, column: int, side: float) -> None:
    """Keep the half on one `side` of a generator. The ball must never be cut."""
    for i in range(len(zonotope)):
        row = zonotope[i]
        row[column] /= 2
        row[CENTRE] += side * row[column]
        row[RADIUS] += EPSILON * abs(row[CENTRE]) + TINY


@apart
def join(first: Array, second: Array, bench: Bench, ball: int, own: int) -> None:
    """Draft a set that holds both: their mean, and half of each difference as a generator.

    So for each radius of the ball, the new one holds the old ones. The first `own` generators are
    paired in order, and each other with the one that is most like it.
    """
    draft, n, taken = bench.draft, len(first), bench.vectors[0]
    ours, theirs = int(first[0, COLUMNS]), int(second[0, COLUMNS])
    for c in range(theirs):
        taken[c] = 0.0
    for i in range(n):
        bench.vectors[1, i] = 1 / (first[i, HIGH] - first[i, LOW] + 1e-100) ** 2
    end = ours
    for c in range(CENTRE, ours):
        partner, likeness = c, 1.0
        if c >= FIRST + ball + own:
            partner, likeness, best = -1, 0.0, 0.0
            for other in range(FIRST + ball + own, theirs):
                product, square = 0.0, 0.0
                for i in range(0 if taken[other] else n):
                    product += first[i, c] * second[i, other] * bench.vectors[1, i]
                    square += second[i, other] ** 2 * bench.vectors[1, i]
                if 2 * abs(product) - square > best:
                    partner, likeness, best = other, product, 2 * abs(product) - square
        sign = 1.0 if likeness >= 0.0 else -1.0
        for i in range(n):
            draft[i, c] = first[i, c]
            if partner >= 0:
                draft[i, c] = (first[i, c] + sign * second[i, partner]) / 2
                draft[i, end] = (first[i, c] - sign * second[i, partner]) / 2
        if partner >= 0:
            taken[partner], end = 1.0, end + 1
    for other in range(FIRST + ball + own, theirs):
        for i in range(n):
            draft[i, end] = second[i, other]
        end += taken[other] == 0.0
    for i in range(n):
        row = draft[i]
        row[LOW], row[HIGH] = (
            min(first[i, LOW], second[i, LOW]),
            max(first[i, HIGH], second[i, HIGH]),
        )
        row[RADIUS] = max(first[i, RADIUS], second[i, RADIUS]) + TINY
        row[RADIUS], row[COLUMNS] = row[RADIUS] * (1 + SUMS) + SUMS * total(row[CENTRE:end]), end


@summing
def _offer(
    products: Array, square: float, h: float, squares: Array, best: Array, partners: Array
) -> None:
    """Make h the partner of each shorter generator that lies more along it than along any yet."""
    inverse = 1 / (square + 1e-300)
    for c in range(len(products)):
        along, old, partner = (
            products[c] * products[c] * inverse * (squares[c] < square),
            best[c],
            partners[c],
        )
        partners[c] = h if along > old else partner
        best[c] = along if along > old else old


@summing
def _count_below(numbers: Array, limit: float) -> float:
    count = 0.0
    for i in range(len(numbers)):
        count += 1.0 if numbers[i] < limit else 0.0
    return count


@apart
def _merge(bench: Bench, ball: int, own: int, kept: int) -> None:
    """Cut the draft down to `kept` generators, by merging those that are nearly parallel.

    A generator g = α h + r goes into h, which grows by |α|, and into a box for r. Angles and the
    box are those of the coordinates in which the set is round, so that nothing wraps as it turns.
    """
    draft, spans, angles, n = bench.draft, bench.spans, bench.angles, len(bench.draft)
    lost, waste, partners, growth = (
        bench.vectors[0],
        bench.vectors[1],
        bench.vectors[2],
        bench.vectors[3],
    )
    squares, columns = bench.vectors[4], int(draft[0, COLUMNS]) - FIRST
    for i in range(n):
        for c in range(columns):
            angles[i, c] = draft[i, FIRST + c]
    k = whiten(angles, n, columns, spans, bench.basis, lost)
    multiply(spans, True, spans[0], spans.shape[1], angles, columns, k, columns)
    for c in range(columns):
        squares[c], waste[c], partners[c], growth[c] = angles[c, c], 0.0, -1.0, 1.0
    for h in range(ball, columns):
        _offer(angles[h, :columns], squares[h], float(h), squares, waste, partners)
    for c in range(columns):  # ties are broken by place
        waste[c] = (
            abs(squares[c] - waste[c]) * (1 + 1e-12 * c) + 1e-300 * c if c >= ball + own else np.inf
        )
    for c in range(columns):  # `squares` becomes the rank by waste
        squares[c] = _count_below(waste[:columns], waste[c]) if waste[c] < np.inf else columns
    box, dropped = waste, columns - ball - max(kept - k, own)
    for a in range(k):
        box[a] = 0.0
    for c in range(ball + own, columns):
        if squares[c] < dropped:
            h = int(partners[c])
            while h >= 0 and squares[h] < dropped:  # each partner is longer, so this ends
                h = int(partners[h])
            share = angles[c, h] / (angles[h, h] + 1e-300) if h >= 0 else 0.0
            h, alone, beside = max(h, 0), 0.0, abs(share) * math.sqrt(angles[max(h, 0), max(h, 0)])
            for a in range(k):
                alone, beside = (
                    alone + abs(spans[a, c]),
                    beside + abs(spans[a, c] - share * spans[a, h]),
                )
            share = share if beside < alone else 0.0
            growth[h] += abs(share)
            for a in range(k):
                box[a] += abs(spans[a, c] - share * spans[a, h])
    most = 1.0
    for c in range(columns):
        most = max(most, growth[c])
    for i in range(n):
        row, end = draft[i], FIRST + ball
        size = length(row[FIRST : FIRST + columns])
        for c in range(ball, columns):
            if squares[c] >= dropped:
                row[end], end = row[FIRST + c] * growth[c], end + 1
        for a in range(k):
            row[end + a] = bench.basis[a, i] * box[a]
        # What whitening lost of each h counts once more for each g that went into it.
        row[RADIUS] += most * (lost[i] + SUMS * size * (k + 1) * math.sqrt(columns))
        row[COLUMNS] = end + k


@apart
def store(bench: Bench, target: Array, ball: int, own: int, known: int, most: int) -> None:
    """Write the draft, which is new from `known` on, into `target`, within `most` generators."""
    draft, n = bench.draft, len(bench.draft)
    end = max(known, FIRST + ball + own)
    for c in range(end, int(draft[0, COLUMNS])):
        count, last = 0, 0
        for i in range(n):
            if draft[i, c] != 0.0:
                count, last = count + 1, i
            draft[i, end] = draft[i, c]
        if count == 1:  # all that lie along one axis add up exactly
            draft[last, RADIUS] += abs(draft[last, end])
        end += count > 1
    for i in range(n):
        draft[i, RADIUS] *= 1 + SUMS
        if draft[i, RADIUS] > _NEGLIGIBLE * (draft[i, HIGH] - draft[i, LOW]):
            for other in range(n):
                draft[other, end] = 0.0
            draft[i, end], draft[i, RADIUS], end = draft[i, RADIUS], 0.0, end + 1
    for i in range(n):
        draft[i, COLUMNS] = end
    if end - FIRST - ball > most:
        _merge(bench, ball, own, 2 * most // 3)
    copy(draft, target)
