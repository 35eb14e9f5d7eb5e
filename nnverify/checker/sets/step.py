"""One step of the closed loop on one set: an image for each branch, and its error's causes."""

from typing import NamedTuple

import numpy as np

from nnverify.checker.sets import zonotopes
from nnverify.checker.sets.shapes import INSIDE, PREPARE, START, STOP, Shapes, run
from nnverify.checker.sets.zonotopes import FIRST
from nnverify.graph import forms
from nnverify.graph.atlas import Atlas, cover
from nnverify.graph.forms import BALL, CENTRE, COLUMNS, GAPS, HIGH, LOW, RADIUS, SIZE, SUMS
from nnverify.graph.functions import TINY
from nnverify.graph.kernel import MOST_BRANCHES, choose, operate
from nnverify.graph.second_order import Net, Room, enclose, into_ball
from nnverify.graph.tape import AT_LEAST, GREATEST, NETWORK, SELECT, Integers, Tape
from smc_engine.arrays import EPSILON, Array
from smc_engine.kernels import apart, inner

# A draw is a row: it lies within SPREAD of MIDDLE + SLOPE v, and from LEAST to MOST.
MIDDLE, SLOPE, SPREAD, LEAST, MOST = range(5)
_WORK_A_COLUMN, _WORK_AN_OPERATION = 10, 1500


class Loop(NamedTuple):
    """The step, as the kernel takes it. Its image is written from the slot `image` on."""

    tape: Tape
    results: Integers
    image: int
    net: Net
    lipschitz: Array  # this and the next as in `Layers`
    rounding: Array
    attention: Array  # (inputs,): how much the network's first layer sees of each


class Desk(NamedTuple):
    """What a step works in."""

    table: Array
    path: Integers  # as in `graph.kernel`
    choices: Integers  # the operations at which the path has forked
    born: Integers  # (operations + 1,): the first column that each may have added
    ranges: Array  # (2, columns): how far below and above 0 a branch lets each unknown go
    blame: Array  # (columns,): the error that is due to each generator
    inputs: Array  # (2, network's inputs, columns)
    lost: Array  # (2, network's inputs)
    ball: Array  # (n, 2 n + draws)
    spare: Array  # for `shapes.chance`
    room: Room
    tile_room: Room
    atlas: Atlas


@inner
def _write_score(
    loop: Loop, desk: Desk, out: int, j: int, slots: Integers, by_atlas: int, k: int, used: int
) -> None:
    """Write score j as a plane in its enclosure's k coordinates, which have `used` unknowns."""
    table, own, found = desk.table, desk.room.results[j], desk.atlas.found[j]
    slopes = found[6:] if by_atlas else own[4 : 4 + k]
    forms.begin(table, out, found[0] if by_atlas else own[0])
    row, loose, gaps = table[out, FIRST:], 0.0, 0.0
    for a in range(len(slopes)):
        slope, span = slopes[a], desk.atlas.places[a, 1:] if by_atlas else desk.room.spans[a]
        for c in range(used):
            row[c] += slope * span[c]
        table[out, CENTRE] += slope * desk.atlas.places[a, 0] if by_atlas else 0.0
        size = 1 + forms.total(span[: used + len(slots)])
        loose += abs(slope) * (forms.total(span[used : used + len(slots)]) + SUMS * size)
    margin = loop.rounding[j, -1] + TINY
    for i in range(len(slots)):
        lost = loop.lipschitz[j, i] * (desk.lost[0, i] + by_atlas * desk.lost[1, i])
        margin += loop.rounding[j, i] * table[slots[i], SIZE] + lost
        gaps = max(gaps, table[slots[i], GAPS])
    table[out, RADIUS], table[out, GAPS] = loose + margin + SUMS * abs(table[out, CENTRE]), gaps
    forms.settle(table, out, found[1] if by_atlas else own[1], own[2] - margin, own[3] + margin)


@inner
def _is_precise(enclosure: Array, atlas: Atlas) -> bool:
    """Say whether each score's error, which is its column 1, is good enough."""
    close = 0
    for j in range(len(enclosure)):
        close += enclosure[j, 1] < atlas.precision[j]
    return close == len(enclosure)


@apart
def _network(loop: Loop, desk: Desk, out: int, slots: Integers) -> int:
    """Write the network's scores, by its own enclosure on this set or by the atlas's, if better."""
    table, room, atlas, inputs, d = desk.table, desk.room, desk.atlas, desk.inputs, len(slots)
    used, ball, size = int(table[-1, COLUMNS]) - FIRST, int(table[-1, BALL]), 0.0
    for i in range(d):  # each input's radius becomes one more unknown
        source, row = table[slots[i]], inputs[0, i]
        known = int(source[COLUMNS]) - FIRST
        for c in range(used + d):
            row[c] = source[FIRST + c] if c < known else 0.0
        row[used + i], room.forms[0, 0, i] = source[RADIUS], source[CENTRE]
        size += source[SIZE]
    if not size < 1e100:
        return -1
    for i in range(d if atlas.most + len(atlas.regions) else 0):
        inputs[1, i, 0] = table[slots[i], CENTRE]
        for c in range(used + d):
            inputs[1, i, 1 + c] = inputs[0, i, c]
    # A region is only looked up, so it goes first. Tiles are dear, so they go last.
    k, work, by_atlas = 0, 0, 0
    if len(atlas.regions):
        by_atlas = cover(atlas, loop.net, desk.tile_room, inputs[1], used + d, ball, desk.lost[1])
    if by_atlas and _is_precise(atlas.found, atlas):
        for j in range(len(room.results)):
            room.results[j, 1], room.results[j, 2], room.results[j, 3] = np.inf, -np.inf, np.inf
        for i in range(d):
            desk.lost[0, i] = 0.0
    else:
        k = into_ball(inputs[0], d, used + d, ball, room, desk.lost[0])
        work = enclose(loop.net, room, k, used + d, ball)
    if atlas.most and not len(atlas.regions) and not _is_precise(room.results, atlas):
        by_atlas = cover(atlas, loop.net, desk.tile_room, inputs[1], used + d, ball, desk.lost[1])
    for j in range(len(room.results)):
        is_better = by_atlas > 0 and atlas.found[j, 1] < room.results[j, 1]
        _write_score(loop, desk, out + j, j, slots, int(is_better), k, used)
    return work + by_atlas


@apart
def _cut(desk: Desk, plus: int, minus: int) -> bool:
    """Narrow the unknowns to where one value is at most another. Return whether any state is left.

    -1 stands for the value 0. The ball is never narrowed.
    """
    table, out, ball = desk.table, len(desk.table) - 2, int(desk.table[-1, BALL])
    forms.begin(table, out, 0.0)
    size = 0.0
    for slot, sign in ((plus, 1.0), (minus, -1.0)):
        if slot >= 0:
            forms.add(table, out, sign, slot, 4 * SUMS)
            size += table[slot, SIZE]
    row = table[out]
    if row[GAPS] > 0 or not size < np.inf:  # where the test is undefined, any branch may be taken
        return True
    room = forms.reach_of(row[FIRST : int(row[COLUMNS])], ball) + row[RADIUS] - row[CENTRE]
    for c in range(FIRST + ball, int(row[COLUMNS])):
        if 0.0 <= room < 2 * abs(row[c]):
            end = room / abs(row[c]) - 1 + 4 * EPSILON  # rounded outward
            side = 1 if row[c] > 0.0 else 0
            desk.ranges[side, c] = min(desk.ranges[side, c], end)
            if desk.ranges[0, c] + desk.ranges[1, c] < 0.0:
                return False
    return not room < 0.0


@inner
def _lay(loop: Loop, desk: Desk, zonotope: Array, draws: Array, ball: int) -> None:
    table, n, columns = desk.table, len(zonotope), int(zonotope[0, COLUMNS])
    table[-1, COLUMNS], table[-1, BALL] = columns, ball
    zonotopes.copy(zonotope, table)
    for i in range(n):
        table[i, GAPS] = 0.0
        forms.settle(table, i, 0.0, zonotope[i, LOW], zonotope[i, HIGH])
    for j in range(len(draws)):
        forms.begin(table, n + j, draws[j, MIDDLE])
        if ball > n:
            table[n + j, FIRST + n + j] = draws[j, SLOPE]
        forms.settle(table, n + j, draws[j, SPREAD], draws[j, LEAST], draws[j, MOST])
    for c in range(table.shape[1]):
        desk.ranges[0, c] = desk.ranges[1, c] = 1.0


@apart
def run_branch(
    loop: Loop, shapes: Shapes, desk: Desk, zonotope: Array, draws: Array, ball: int, face: int
) -> tuple[int, int, bool]:
    """Run the step along `desk.path`, on the part of the set in a `face`, if that is not -1.

    Returns the work, or -1 if the set has blown up; the choices met; and whether any state of the
    set may take this branch.
    """
    table, tape, path, is_taken = desk.table, loop.tape, desk.path, True
    _lay(loop, desk, zonotope, draws, ball)
    work, depth, branches = 0, 0, 1
    if face >= 0:
        piece = shapes.pieces[shapes.shapes[face, INSIDE]]
        run(table, shapes.tape, shapes.shapes[face, PREPARE], piece[STOP], path)
        for i in range(piece[START], piece[STOP]):
            if not _cut(desk, shapes.tape.outs[i], -1):
                return work, depth, False
    for i in range(len(tape.codes)):
        code, out, desk.born[i] = tape.codes[i], tape.outs[i], int(table[-1, COLUMNS])
        slots = tape.slots[tape.starts[i] : tape.starts[i + 1]]
        work += _WORK_AN_OPERATION + _WORK_A_COLUMN * len(slots) * desk.born[i]
        if code == NETWORK:
            spent = _network(loop, desk, out, slots)
            if spent < 0:
                return spent, depth, True
            work += spent
        elif AT_LEAST <= code <= GREATEST:
            count = choose(table, out, code, slots, path, depth, branches)
            if count > 1 and branches * count <= MOST_BRANCHES:
                path[1, depth], desk.choices[depth] = count, i
                depth, branches, choice = depth + 1, branches * count, int(table[out, LOW])
                for other in slots:
                    if code == GREATEST:
                        plus, minus = other, slots[choice]
                    else:
                        plus, minus = (
                            (-1, other) if (code == AT_LEAST) == (choice == 0) else (other, -1)
                        )
                    is_taken = is_taken and (plus == minus or _cut(desk, plus, minus))
        else:
            operate(table, tape, i)
    desk.born[len(tape.codes)] = int(table[-1, COLUMNS])
    return work, depth, is_taken


@apart
def write_image(loop: Loop, desk: Desk, shift: Array, noise: Array, beyond: float) -> float:
    """Add the noise to the results, in the slots from `loop.image` on. Return their size.

    The noise is `shift[0]` ± `shift[1]`, plus `noise` times n more coordinates of the ball. The
    ball then shrinks to n columns again, as E′E′ᵀ = S E Eᵀ Sᵀ + the new noise. All its coordinates
    together are at most `beyond` long.
    """
    table, n, ball, size = desk.table, len(loop.results), int(desk.table[-1, BALL]), 0.0
    for i in range(n):
        out, row = loop.image + i, table[loop.image + i]
        forms.begin(table, out, shift[0, i])
        forms.add(table, out, 1.0, loop.results[i], 4 * EPSILON)
        row[RADIUS] += shift[1, i] + 2 * EPSILON * abs(shift[0, i])
        for c in range(FIRST + ball, int(row[COLUMNS])):
            below, above = desk.ranges[0, c], desk.ranges[1, c]
            if below + above < 2.0:
                row[RADIUS] += 4 * EPSILON * (abs(row[c]) + abs(row[CENTRE]))
                row[CENTRE] += row[c] * (above - below) / 2
                row[c] *= (above + below) / 2
        for c in range(ball + n if ball else 0):
            desk.ball[i, c] = row[FIRST + c] if c < ball else noise[i, c - ball]
        if ball:
            turned = zonotopes.turning_error(n, ball + n) * forms.length(desk.ball[i, : ball + n])
            row[RADIUS] += (turned + 1e-139) * beyond
    if ball:
        zonotopes.triangulate(desk.ball, ball + n)
    for i in range(n):
        out, source = loop.image + i, table[loop.results[i]]
        for c in range(ball):
            table[out, FIRST + c] = desk.ball[i, c]
        is_quiet = shift[0, i] == 0.0 and shift[1, i] == 0.0 and forms.total(noise[i]) == 0.0
        low, high = (source[LOW], source[HIGH]) if is_quiet else (-np.inf, np.inf)
        forms.settle(table, out, 0.0, low, high)
        size += table[out, SIZE]
    return size


@inner
def _effect(loop: Loop, desk: Desk, first: int, stop: int, weights: Array) -> float:
    """Return how far some unknowns move the image, in `weights` of each state."""
    effect = 0.0
    for i in range(len(weights)):
        row = desk.table[loop.image + i]
        effect += weights[i] * forms.total(row[first : min(stop, int(row[COLUMNS]))])
    return effect


@inner
def error_of(loop: Loop, desk: Desk, weights: Array) -> float:
    """Return the error that the step has added to the image."""
    return _effect(loop, desk, desk.born[0], desk.table.shape[1], weights)


@apart
def lay_blame(loop: Loop, desk: Desk, weights: Array, depth: int, columns: int) -> None:
    """Share each operation's error among the set's generators, as they move its arguments.

    A choice that may go both ways counts as an error as wide as the image.
    """
    table, tape, blame, ball = desk.table, loop.tape, desk.blame, int(desk.table[-1, BALL])
    for i in range(len(tape.codes)):
        first, stop = desk.born[i], desk.born[i + 1]
        for choice in desk.choices[:depth]:
            first, stop = (FIRST, columns) if choice == i else (first, stop)
        effect = _effect(loop, desk, first, stop, weights) if first < stop else 0.0
        slots = tape.slots[tape.starts[i] : tape.starts[i + 1] if effect > 0.0 else 0]
        whole = 1e-300
        for turn in range(2):
            for place, slot in enumerate(slots):
                if tape.codes[i] == SELECT and place == 0:
                    continue
                row = table[slot]
                reach = forms.reach_of(row[FIRST : int(row[COLUMNS])], ball) + 1e-300
                weight = loop.attention[place] if tape.codes[i] == NETWORK else 1 / reach
                whole += weight * reach * (turn == 0)
                for c in range(FIRST + ball, min(columns, int(row[COLUMNS])) * turn):
                    blame[c] += effect * (weight * abs(row[c]) / whole)
