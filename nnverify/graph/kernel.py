"""The compiled loop behind `Graph.enclose`: runs the tape on each box, once for each branch."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from nnverify.graph import forms
from nnverify.graph.forms import CENTRE, COLUMNS, GAPS, HIGH, LOW, RADIUS, SIZE
from nnverify.graph.functions import PARTLY_DEFINED, TINY, UNDEFINED
from nnverify.graph.layers import Layers, Scratch, push, scratch_for
from nnverify.graph.second_order import Net, Room, enclose
from nnverify.graph.tape import (
    AT_LEAST,
    EXACT_SUM,
    GREATEST,
    MULTIPLICATIONS_AN_OPERATION,
    NETWORK,
    PRODUCT,
    SUM,
    UPPER_ANGLE,
    Integers,
    Tape,
)
from smc_engine.arrays import EPSILON, Array
from smc_engine.kernels import apart, entry_point, inner

MOST_BRANCHES = 32  # of one box; the choices beyond are enclosed together
MOST_SYMBOLS = 160  # later errors are pooled, and no longer cancel
_LONGEST_RUN = 64
_IN_BLOCKS = 8  # multiplications of `second_order` take as long as one of `push`

Curved = tuple[Net, Room] | None  # for a network of tanh or sigmoid neurons


class Patches(NamedTuple):
    """See `Enclosures`. `bounds` is (3, P, outputs): errors, lows and highs."""

    boxes: Integers
    centres: Array
    slopes: Array
    bounds: Array
    undefined: NDArray[np.int8]


class Memory(NamedTuple):
    """The last input of the network, which is not pushed through it again."""

    columns: Integers  # their number and whether it was exact; then those that it used
    inputs: Array  # (columns, inputs)


@inner
def _push(
    layers: Layers, curved: Curved, scratch: Scratch, rows: int, exactly: bool
) -> tuple[int, bool]:
    """As `layers.push`, but to second order where that can be had: it is several times closer."""
    if curved is not None:  # noqa: SIM102, since a loop without it is then compiled without it
        if rows <= 1 + layers.widths[0] and not exactly:
            (net, room), scores = curved, scratch.forms[(len(layers.widths) - 1) % 2]
            for row in range(rows):
                for i in range(layers.widths[0]):
                    room.forms[0, row, i] = scratch.forms[0, row, i]
            spent = enclose(net, room, rows - 1, 0, 0) // _IN_BLOCKS
            for j, result in enumerate(room.results):
                for row in range(rows):
                    scores[row, j] = result[3 + row if row else 0]
                for part in range(3):
                    scratch.results[part, j] = result[1 + part]
            return spent, False
    return push(layers, scratch, rows, exactly)


@inner
def _network(
    table: Array,
    out: int,
    slots: Integers,
    layers: Layers,
    curved: Curved,
    scratch: Scratch,
    memory: Memory,
    exactly: bool,
) -> tuple[int, bool]:
    """Write the network's scores. Return as `push` does."""
    rows, same, gaps = 0, True, 0.0
    for column in range(CENTRE, int(table[-1, COLUMNS])):
        needed = column == CENTRE
        for slot in slots:
            needed = needed or (column < table[slot, COLUMNS] and table[slot, column] != 0.0)
        if needed:
            for i in range(len(slots)):
                value = table[slots[i], column] if column < table[slots[i], COLUMNS] else 0.0
                same = same and memory.inputs[rows, i] == value
                memory.inputs[rows, i] = value
            memory.columns[2 + rows] = column
            rows += 1
    spent, exact = 0, memory.columns[1] == 1
    if not (same and rows == memory.columns[0]):
        for row in range(rows):
            for i in range(len(slots)):
                scratch.forms[0, row, i] = memory.inputs[row, i]
        spent, exact = _push(layers, curved, scratch, rows, exactly)
        memory.columns[0], memory.columns[1] = (rows if exact or not exactly else 0), exact
    if exactly and not exact:
        return spent, False
    scores, results = scratch.forms[(len(layers.widths) - 1) % 2], scratch.results
    for j in range(layers.widths[-1]):
        margin = layers.rounding[j, -1] + TINY
        for i in range(len(slots)):
            source = table[slots[i]]
            margin += layers.rounding[j, i] * source[SIZE] + layers.lipschitz[j, i] * source[RADIUS]
            gaps = max(gaps, source[GAPS])
        if not abs(scores[0, j]) + results[0, j] < np.inf:  # an overflow proves nothing
            margin = np.inf
        forms.begin(table, out + j, 0.0)
        for row in range(rows):
            table[out + j, memory.columns[2 + row]] = scores[row, j]
        table[out + j, RADIUS], table[out + j, GAPS] = margin, gaps
        forms.settle(table, out + j, results[0, j], results[1, j] - margin, results[2, j] + margin)
    return spent, exact


@inner
def _possible(table: Array, code: int, slots: Integers, choice: int) -> bool:
    if code == GREATEST:
        for other in slots:
            if other != slots[choice] and forms.difference_at_most(table, slots[choice], other) < 0:
                return False
        return True
    low, high = table[slots[0], LOW], table[slots[0], HIGH]
    if code == AT_LEAST:
        return high >= 0.0 if choice == 0 else low < 0.0
    return low <= 0.0 if choice == 0 else high > 0.0


@apart
def choose(
    table: Array, out: int, code: int, slots: Integers, path: Integers, depth: int, branches: int
) -> int:
    """Write a choice, as the range of the numbers that it may give. Return how many it may.

    Where it may give several, `path[0, depth]` says which this run follows.
    """
    options, count = (len(slots) if code == GREATEST else 2), 0
    for choice in range(options):
        count += _possible(table, code, slots, choice)
    follows = count > 1 and branches * count <= MOST_BRANCHES
    first, last, seen = options - 1, 0, 0
    for choice in range(options):
        if count == 0 or _possible(table, code, slots, choice):
            if not follows or seen == path[0, depth]:
                first, last = min(first, choice), choice
            seen += 1
    table[out, LOW], table[out, HIGH], table[out, GAPS] = first, last, 0.0
    for slot in slots:
        table[out, GAPS] = max(table[out, GAPS], table[slot, GAPS])
    if follows and code != GREATEST:
        # From here on only this branch's states count, and the tested value has a sign on them.
        table[slots[0], LOW if (code == AT_LEAST) == (first == 0) else HIGH] = 0.0
    return count


@inner
def _select(table: Array, out: int, slots: Integers) -> None:
    first, last = int(table[slots[0], LOW]), int(table[slots[0], HIGH])
    forms.begin(table, out, 0.0)
    low, high, least_gaps, most_gaps = np.inf, -np.inf, float(UNDEFINED), 0.0
    for slot in slots[1 + first : 2 + last]:
        low, high = min(low, table[slot, LOW]), max(high, table[slot, HIGH])
        least_gaps, most_gaps = (
            min(least_gaps, table[slot, GAPS]),
            max(most_gaps, table[slot, GAPS]),
        )
    if first == last:
        forms.add(table, out, 1.0, slots[1 + first], 0.0)
    gaps = most_gaps if least_gaps == most_gaps else float(PARTLY_DEFINED)
    table[out, GAPS] = max(gaps, table[slots[0], GAPS])
    forms.settle(table, out, 0.0 if first == last else np.inf, low, high)


@apart
def operate(table: Array, tape: Tape, i: int) -> bool:
    """Write operation i, which is neither the network nor a choice. Return whether it is affine."""
    code, out, start, stop = tape.codes[i], tape.outs[i], tape.starts[i], tape.starts[i + 1]
    slots, one = tape.slots[start:stop], tape.parameters[i, 0]
    if code < SUM:
        return forms.function(table, out, slots[0], code, one, tape.parameters[i, 1])
    if code <= EXACT_SUM:
        forms.affine(table, out, slots, tape.weights[start:stop], one, code == EXACT_SUM)
    elif code == PRODUCT:
        forms.product(table, out, slots[0], slots[1])
    elif code == UPPER_ANGLE:
        forms.upper_angle(table, out, slots[0], slots[1])
    else:
        _select(table, out, slots)
    return code not in (PRODUCT, UPPER_ANGLE)


@inner
def next_path(path: Integers, depth: int) -> bool:
    """Move on from a run that met `depth` choices. Return False if it was the last."""
    while depth > 0 and path[0, depth - 1] + 1 == path[1, depth - 1]:
        depth -= 1
        path[0, depth] = 0
    if depth > 0:
        path[0, depth - 1] += 1
    return depth > 0


@inner
def _run(
    table: Array,
    tape: Tape,
    layers: Layers,
    curved: Curved,
    scratch: Scratch,
    memory: Memory,
    path: Integers,
    exactly: bool,
) -> tuple[int, int, bool]:
    """Run the tape along `path`. Return the work, the choices met, and whether all was affine.

    `path[1]` gets the number of options of each choice. If the box must lie `exactly` in one
    affine piece, the run stops once it does not.
    """
    spent, depth, branches, exact = 0, 0, 1, True
    for i in range(len(tape.codes)):
        code, out, start, stop = tape.codes[i], tape.outs[i], tape.starts[i], tape.starts[i + 1]
        slots = tape.slots[start:stop]
        spent += MULTIPLICATIONS_AN_OPERATION
        if code == NETWORK:
            work, affine = _network(table, out, slots, layers, curved, scratch, memory, exactly)
            spent, exact = spent + work, exact and affine
        elif AT_LEAST <= code <= GREATEST:
            count = choose(table, out, code, slots, path, depth, branches)
            exact = exact and count == 1
            if count > 1 and branches * count <= MOST_BRANCHES:
                path[1, depth] = count
                depth, branches = depth + 1, branches * count
        else:
            exact &= operate(table, tape, i)
        if exactly and not exact:
            break
    return spent, depth, exact


@inner
def _lay_box(table: Array, first_slot: int, lows: Array, highs: Array, hull: Array) -> None:
    """Make the hull of the boxes the first unknowns. `hull` gets its middle and half-widths."""
    axes = lows.shape[1]
    table[-1, COLUMNS] = CENTRE + 1 + axes
    for d in range(axes):
        low, high, slot = np.inf, -np.inf, first_slot + d
        for box in range(len(lows)):
            low, high = min(low, lows[box, d]), max(high, highs[box, d])
        hull[0, d], hull[1, d] = low / 2 + high / 2, high / 2 - low / 2
        forms.begin(table, slot, hull[0, d])
        table[slot, CENTRE + 1 + d] = hull[1, d]
        # This also covers the rounding of each box's place in the hull.
        table[slot, RADIUS] = 8 * EPSILON * max(abs(low), abs(high)) + TINY
        forms.settle(table, slot, 0.0, low, high)


@inner
def _write(
    table: Array, first_output: int, low: Array, high: Array, hull: Array, found: Patches, p: int
) -> None:
    """Write patch p, for the box from `low` to `high` within the hull that the tape ran on."""
    axes, gaps = len(low), 0.0
    for j in range(found.centres.shape[1]):
        row = table[first_output + j]
        centre, error, spread = row[CENTRE], row[RADIUS] + (axes + 4) * EPSILON * row[SIZE], 0.0
        for d in range(axes):
            slope = row[CENTRE + 1 + d]
            if slope != 0.0:
                centre += slope * ((low[d] / 2 + high[d] / 2 - hull[0, d]) / hull[1, d])
                slope *= (high[d] / 2 - low[d] / 2) / hull[1, d]
            found.slopes[p, j, d], spread = slope, spread + abs(slope)
        for column in range(CENTRE + 1 + axes, int(row[COLUMNS])):
            error += abs(row[column])
        error *= 1 + 1e-9
        reach = (spread + error) * (1 + 64 * EPSILON) + 2 * EPSILON * abs(centre)
        found.centres[p, j], found.bounds[0, p, j] = centre, error
        found.bounds[1, p, j] = max(row[LOW], centre - reach)
        found.bounds[2, p, j] = min(row[HIGH], centre + reach)
        gaps = max(gaps, row[GAPS])
    found.undefined[p] = int(gaps)


@entry_point
def enclose_boxes(
    tape: Tape,
    layers: Layers,
    curved: Curved,
    size: int,
    lows: Array,
    highs: Array,
    found: Patches,
    budget: int,
) -> tuple[int, int, int]:
    """Fill `found` until it or the `budget` is spent. Return the boxes done, patches and work.

    The box's coordinates are the slots from `size` on, and the outputs follow them. Runs of
    consecutive boxes are tried together. Where their hull lies in one affine piece they all
    inherit it; otherwise the run is split, down to a single box and its branches.
    """
    count, axes = lows.shape
    columns = CENTRE + 1 + axes + min(len(tape.codes) + layers.widths[-1], MOST_SYMBOLS)
    table = np.zeros((size + axes + found.centres.shape[1] + 1, columns))
    scratch, hull = scratch_for(layers, columns), np.empty((2, axes))
    memory = Memory(np.zeros(2 + columns, np.int64), np.zeros((columns, layers.widths[0])))
    path = np.zeros((2, MOST_BRANCHES), np.int64)
    first, run, patches, work, fresh, pause = 0, 1, 0, 0, True, 0
    while first < count:
        if fresh and first > 0 and (work >= budget or patches + _LONGEST_RUN > len(found.boxes)):
            break
        stop = min(first + run, count)
        _lay_box(table, size, lows[first:stop], highs[first:stop], hull)
        spent, depth, exact = _run(table, tape, layers, curved, scratch, memory, path, run > 1)
        work += spent
        for d in range(axes):
            exact = exact and hull[1, d] < np.inf
        if run > 1 and not exact:
            # Where even two boxes do not share a piece, the next ones seldom do.
            run, pause = max(1, run // 4), 2 if run == 2 else 0
            continue
        for box in range(first, stop):
            found.boxes[patches] = box
            _write(table, size + axes, lows[box], highs[box], hull, found, patches)
            patches += 1
        fresh = not next_path(path, depth)
        if fresh:
            first, pause = stop, max(pause - 1, 0)
            run = min(2 * run, _LONGEST_RUN) if exact and pause == 0 else 1
    return first, patches, work
