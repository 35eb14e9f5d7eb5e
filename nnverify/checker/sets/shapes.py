"""How likely a set's state is to lie in a shape: the hazards, the goals and a LiDAR's faces.

A shape and its outside are each covered by convex pieces. A piece is where some margins, written
as operations on the state, are all at most 0. All rests on one question: how far is the set from
a piece, in radii of its ball?
"""

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from nnverify import clock
from nnverify.geometry.polytope import Polytope
from nnverify.geometry.region import Region
from nnverify.graph import forms
from nnverify.graph.forms import BALL, CENTRE, COLUMNS, GAPS, HIGH, LOW, RADIUS, SIZE, SUMS
from nnverify.graph.functions import UNDEFINED
from nnverify.graph.kernel import MOST_BRANCHES, choose, operate
from nnverify.graph.tape import AT_LEAST, GREATEST, SUM, Integers, Tape, joined, sums
from nnverify.model.problem import Problem
from nnverify.model.sensors import Lidar
from smc_engine.arrays import Array
from smc_engine.kernels import apart, inner

# A shape is a row of `Shapes.shapes`: its operations, its own pieces and those of its outside.
PREPARE, PREPARED, INSIDE, OUTSIDE = 0, 1, 2, 4
# A piece is a row of `Shapes.pieces`: its operations, and whether it is open or curved.
START, STOP, _IS_OPEN, _IS_CURVED = range(4)
_ROUNDS = 24  # of the search for a direction that separates


class Shapes(NamedTuple):
    """The hazards come first, then the goals, then the faces, whose operations are the readings."""

    tape: Tape
    shapes: Integers
    windows: Array  # (shapes, 2): the first and the last step at which each counts
    pieces: Integers
    boxes: Array  # (pieces, n, 2)
    hazards: int
    goals: int
    slots: int  # that all operations fit in


class _Packer:
    """Shapes read the state from the slots `state`, and work in those from `spare` on."""

    def __init__(self, n: int, spare: int) -> None:
        self.n, self.spare, self.slots, self.length = n, spare, spare + 1, 0
        self.tapes = [sums(np.zeros((0, n)), np.zeros(0), np.arange(n), 0)]
        self.shapes: list[list[int]] = []
        self.pieces: list[list[int]] = []
        self.boxes: list[Array] = []

    def emit(self, *tapes: Tape) -> list[int]:
        start = self.length
        self.tapes += tapes
        self.length += sum(len(tape.codes) for tape in tapes)
        self.slots = max([self.slots, *(1 + int(tape.outs.max(initial=0)) for tape in tapes)])
        return [start, self.length]

    def piece(self, rows: Tape, box: Array | None, *more: Tape, is_open: bool = False) -> None:
        self.pieces.append([*self.emit(rows, *more), is_open, bool(more)])
        self.boxes.append(np.tile([-np.inf, np.inf], (self.n, 1)) if box is None else box)

    def region(self, region: Region, state: Integers, inverted: bool = False) -> None:
        graph, out, prepare, curves = region.curved, self.spare, [0, 0], np.zeros(0, np.int64)
        if graph is not None:
            moved = np.concatenate([state, out + np.arange(graph.size - self.n)])
            tape = graph.tape._replace(outs=moved[graph.tape.outs], slots=moved[graph.tape.slots])
            prepare, curves, out = self.emit(tape), moved[graph.results], out + graph.size
        unit, zero, first = np.eye(len(curves)), np.zeros(len(curves)), len(self.pieces)

        def margins(part: Polytope) -> Tape:
            rows = sums(part.A, -part.b, state, out)
            if region.polygon_axes:  # its slanted rows are rounded, even where they look exact
                rows.codes[np.count_nonzero(part.A, axis=1) > 1] = SUM
            return rows

        for part in region.parts:
            bent = [sums(unit, zero, curves, out + len(part.b))] if graph else []
            self.piece(margins(part), part.bounds, *bent)
        middle, beyond = len(self.pieces), len(region.complement) - len(region.halfspaces.b)
        for index, part in enumerate(region.complement):
            box = part.bounds if np.count_nonzero(part.A) == 1 else None
            self.piece(margins(part), box, is_open=index >= beyond)
        for row in unit:
            self.piece(self.tapes[0], None, sums(-row[None], zero[:1], curves, out), is_open=True)
        sides = [[first, middle], [middle, len(self.pieces)]]
        self.shapes.append([*prepare, *sides[inverted], *sides[not inverted]])

    def face(self, polytope: Polytope, readings: Tape) -> None:
        self.shapes.append([*self.emit(readings), len(self.pieces), len(self.pieces) + 1, 0, 0])
        self.piece(sums(polytope.A, -polytope.b, np.arange(self.n), self.spare), polytope.bounds)


def packed(problem: Problem, image: int) -> Shapes:
    """Hazards and goals read the slots from `image` on, and faces the graph's first."""
    n, system, claim = problem.dimension, problem.system, problem.property
    packer, regions = _Packer(n, image + n), (claim.domain, *claim.obstacles, *claim.goals)
    for index, region in clock.in_time(enumerate(regions)):
        packer.region(region, image + np.arange(n), inverted=index == 0)
    faces: Iterable = system.partition.faces if isinstance(system.sensor, Lidar) else ()
    for face in clock.in_time(faces):
        packer.face(face.region, sums(face.gain, face.offset, np.arange(n), n + len(system.laws)))
    windows = [(0, math.inf), *(region.steps or (0, math.inf) for region in regions[1:])]
    return Shapes(
        joined(*packer.tapes),
        np.array(packer.shapes, np.int64),
        np.array(windows, float),
        np.array(packer.pieces, np.int64),
        np.array(packer.boxes),
        1 + len(claim.obstacles),
        len(claim.goals),
        packer.slots,
    )


@apart
def run(table: Array, tape: Tape, start: int, stop: int, path: Integers) -> None:
    """Run some operations, with all branches of a choice enclosed together."""
    for i in range(start, stop):
        code, slots = tape.codes[i], tape.slots[tape.starts[i] : tape.starts[i + 1]]
        if AT_LEAST <= code <= GREATEST:
            choose(table, tape.outs[i], code, slots, path, start, start + MOST_BRANCHES)
        else:
            operate(table, tape, i)


@inner
def is_apart(table: Array, state: int, shapes: Shapes, piece: int) -> bool:
    """Say whether the boxes around the set and the piece have no state in common."""
    box = shapes.boxes[piece]
    for i in range(len(box)):
        gap = max(table[state + i, LOW] - box[i, 1], box[i, 0] - table[state + i, HIGH])
        if gap > 0.0 or (gap == 0.0 and shapes.pieces[piece, _IS_OPEN]):
            return True
    return False


@inner
def _gap(row: Array, ball: int) -> float:
    """Return a γ such that the form is positive unless a unit vector times v is -γ or less."""
    unknowns = row[CENTRE + 1 : int(row[COLUMNS])]
    gap = row[CENTRE] - forms.total(unknowns[ball:]) - row[RADIUS] - 2 * SUMS * row[SIZE]
    deviation = forms.length(unknowns[:ball])
    if not deviation > 1e-140:  # a ball so thin is charged in full
        return np.inf if gap > 2e-140 else -np.inf
    return (gap - 2 * SUMS * abs(gap)) / deviation if abs(gap) + deviation < np.inf else -np.inf


@apart
def _combined_gap(table: Array, first: int, count: int, scale: float, spare: Array) -> float:
    """Return the best `_gap` of weighted sums of the margins, for any such sum is one too.

    The weights are the margins at the point of the set that is nearest to the piece, with the ball
    times `scale`. Frank and Wolfe's method looks for it.
    """
    ball, out, best = int(table[-1, BALL]), len(table) - 2, -np.inf
    point, corner, units = spare[0], spare[1], spare[2]
    for r in range(count):
        row = table[first + r]
        units[r] = 1 / (row[SIZE] - abs(row[CENTRE]) + 1e-9 * row[SIZE] + 1e-100)
        units[r] = units[r] if row[SIZE] < np.inf else 0.0
        point[r] = row[CENTRE] * units[r]
    for _ in range(_ROUNDS):
        forms.begin(table, out, 0.0)
        table[out, SIZE] = 0.0
        for r in range(count):
            if point[r] > 0.0:
                forms.add(table, out, point[r] * units[r], first + r, (count + 4) * 2.0**-52)
                table[out, SIZE] += point[r] * units[r] * table[first + r, SIZE]
        if table[out, SIZE] == 0.0:
            break
        best = max(best, _gap(table[out], ball))
        if best > 1.0:
            break
        unknowns = table[out, CENTRE + 1 : int(table[out, COLUMNS])]
        deviation, slope, bend = forms.length(unknowns[:ball]), 0.0, 1e-300
        for c in range(len(unknowns)):
            unknowns[c] = -scale * unknowns[c] / deviation if c < ball else -np.sign(unknowns[c])
        for r in range(count):
            row = table[first + r]
            reached = row[CENTRE] + forms.dot(row[CENTRE + 1 : int(row[COLUMNS])], unknowns)
            corner[r] = reached * units[r] - point[r]
            slope += corner[r] * max(point[r], 0.0)
            bend += corner[r] ** 2 * (max(point[r], point[r] + corner[r]) > 0.0)
        for r in range(count):
            point[r] += min(max(-slope / bend, 0.0), 1.0) * corner[r]
    return best


@inner
def _gap_to(table: Array, shapes: Shapes, piece: int, spare: Array) -> float:
    """Return the `_gap` to a piece whose margins are written; infinite if the set misses it."""
    start, stop, ball = (
        shapes.pieces[piece, START],
        shapes.pieces[piece, STOP],
        int(table[-1, BALL]),
    )
    is_open, best = shapes.pieces[piece, _IS_OPEN], -np.inf
    for i in range(start, stop):
        row = table[shapes.tape.outs[i]]
        if is_open and row[GAPS] > 0:  # where an inequality is undefined, it is false
            return -np.inf
        if row[LOW] > 0.0 or (row[LOW] == 0.0 and is_open) or row[GAPS] == UNDEFINED:
            return np.inf
        best = max(best, _gap(row, ball))
    if stop - start > 1 and best <= 1.0:
        scale = min(max(best, 0.0) + 0.15, 1.0) if spare[3, 0] else 1.0
        best = max(best, _combined_gap(table, shapes.tape.outs[start], stop - start, scale, spare))
    return np.inf if best > 1.0 else best


@inner
def beyond(deviations: float, is_normal: bool) -> float:
    """Bound the chance that a standard normal, or else sub-Gaussian, value is so great."""
    if is_normal:
        return math.erfc(deviations / math.sqrt(2.0)) / 2 * (1 + 1e-11)
    return math.exp(-deviations * deviations / 2) * (1 + 1e-11) if deviations > 0.0 else 1.0


@apart
def chance(
    table: Array,
    state: int,
    shapes: Shapes,
    shape: int,
    side: int,
    law: tuple[float, bool],
    spare: Array,
    path: Integers,
) -> tuple[float, float]:
    """Bound the chance of one `side` of a shape from above, and that of the other from below.

    `law` is the ball's radius in deviations, or 0 if v may be anywhere in it, and whether v is
    normal. Neither bound counts the chance that v lies outside the ball.
    """
    radius, is_normal = law
    columns, is_prepared, least, others = table[-1, COLUMNS], False, np.inf, 0.0
    spare[3, 0] = radius
    for piece in range(shapes.shapes[shape, side], shapes.shapes[shape, side + 1]):
        if is_apart(table, state, shapes, piece):
            continue
        if shapes.pieces[piece, _IS_CURVED] and not is_prepared:
            run(
                table,
                shapes.tape,
                shapes.shapes[shape, PREPARE],
                shapes.shapes[shape, PREPARED],
                path,
            )
            is_prepared = True
        run(table, shapes.tape, shapes.pieces[piece, START], shapes.pieces[piece, STOP], path)
        gap = _gap_to(table, shapes, piece, spare)
        if gap < np.inf:
            gap = gap * radius if radius else -np.inf
            least, others = min(least, gap), others + beyond(max(least, gap), is_normal)
        if least == -np.inf:
            break
    table[-1, COLUMNS] = columns
    met = min(beyond(least, is_normal) + others, 1.0)
    if least == np.inf or not is_normal:
        return met, (1.0 - met) * (1 - 1e-15 * (met > 0.0))
    return met, max(beyond(-least, is_normal) * (1 - 3e-11) - others - 1e-300, 0.0)
