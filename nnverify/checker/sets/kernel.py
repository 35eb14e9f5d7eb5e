"""The compiled loop that follows a box of states, and adds up what may become of its runs.

At each step a pool of sets holds all runs that go on, for as long as the ball holds their noise.
Where v is random, a run that takes a given way through the pool has an affine recursion that was
fixed in advance, so its v is again standard normal, or sub-Gaussian. The bounds are sums over the
pool:

    upper = min over k of  Σ_(j ≤ k) (hazards met + tails) + what has not arrived at k,
    lower = max over k of  what lies in a hazard at k − Σ_(j ≤ k) (goals met + tails).
"""

from typing import NamedTuple

import numpy as np

from nnverify.checker.sets import step, zonotopes
from nnverify.checker.sets.shapes import INSIDE, OUTSIDE, Shapes, chance, is_apart
from nnverify.checker.sets.step import Desk, Loop
from nnverify.checker.sets.zonotopes import FIRST, Bench
from nnverify.graph.forms import CENTRE, COLUMNS, GAPS, HIGH, LOW, RADIUS
from nnverify.graph.functions import UNDEFINED
from nnverify.graph.kernel import next_path
from nnverify.graph.tape import Integers
from smc_engine.arrays import EPSILON, Array
from smc_engine.kernels import apart, entry_point, inner

# An outcome is a row: the bounds, the step that gave the upper, the steps taken, the work, the sets
# stepped, the largest pool, and then the error that is due to each axis of the box.
UPPER, LOWER, BEST_STEP, STEPS, WORK, SET_STEPS, LARGEST, BLAME = range(8)
# The tally of the box under way.
_BOX, _COUNT, _CRASH, _ARRIVAL, _MISS, _ESCAPE, _CAUGHT = range(7)
TALLY = 7
# What is noted beside each set of a pool.
_ERROR, _LINEAGE, _WIDTH = range(3)

# When to split and to join only bears on how tight the sets are.
_LEAST_BLAME = 0.08  # of a step's error: halving a generator with less would not mend it
_SPLITS_A_SET = 16  # of the pool, in one step: halves whose runs end make room for ever more
_JOINED_ERROR = 0.4  # of the tolerance: what a join may be expected to bring the error up to
_SIBLINGS, _STRANGERS = 2.2, 1.2  # how much wider a join may be, by whether the branches agree


class Rules(NamedTuple):
    """How to follow a box."""

    steps: int
    terminal: float  # of a run that is still going after them: 0, 1, or NaN if it may yet do either
    ball: int  # its columns: none, one for each state, or also one for each draw
    radius: float  # of the ball in deviations, if v is random; 0 if v may be anywhere in it
    is_normal: bool
    tail: float  # the chance that v leaves the ball at one step
    beyond: float  # see `write_image`
    weights: Array  # (n,): by which the states' errors are summed
    tolerance: float  # a set whose step has a greater error is split
    most_sets: int
    generators: int
    flattens: bool  # whether a set that branches gives up its ball, so that the branch can cut it
    hopeless: float  # an upper bound that is of no use
    enough: float  # one that is as good as any lower
    refutes: bool  # whether to look for a lower bound
    blames: bool


class Pools(NamedTuple):
    sets: Array  # (2, room, n, columns)
    notes: Array  # (2, room, 3)
    faces: Integers
    tally: Array
    hulls: Array  # (steps + 1 or 0, n, 2): grown to hold each step's sets
    bench: Bench


@apart
def _judge(loop: Loop, shapes: Shapes, rules: Rules, desk: Desk, tally: Array, time: int) -> bool:
    """Add the image's chances to the tally. Return whether any of its runs may go on."""
    table, law, crash, gaps = desk.table, (rules.radius, rules.is_normal), 0.0, 0.0
    for i in range(len(loop.results)):
        gaps = max(gaps, table[loop.image + i, GAPS])
    caught, arrival, miss = 1.0 * (gaps == UNDEFINED), 0.0, 1.0
    for shape in range(shapes.hazards + shapes.goals):
        if not shapes.windows[shape, 0] <= time <= shapes.windows[shape, 1]:
            continue
        met, outside, within = 0.0, 1.0, 0.0
        for side in range(INSIDE, OUTSIDE + 1, OUTSIDE - INSIDE):
            outside, within = chance(
                table, loop.image, shapes, shape, side, law, desk.spare, desk.path
            )
            if side == INSIDE:
                met, outside, within = outside, 1.0, 0.0
                if met == 0.0 or (shape < shapes.hazards and not rules.refutes):
                    break
        if shape < shapes.hazards:
            crash, caught = crash + met, max(caught, within)
        else:
            arrival, miss = arrival + met, min(miss, outside)
    tally[_CRASH] += crash + rules.tail + (gaps > 0)
    if caught < 1.0:  # what is unsafe has not arrived
        tally[_ARRIVAL] += arrival
        tally[_MISS] += miss
        tally[_CAUGHT] = 0.0 if tally[_ESCAPE] else caught  # it counts only if it is the only one
        tally[_ESCAPE] += 1.0 - caught + EPSILON
    tally[_ARRIVAL] += rules.tail
    return caught < 1.0 and miss > 0.0


@inner
def _keep(loop: Loop, rules: Rules, desk: Desk, pools: Pools, known: int, target: Array) -> None:
    """Store the image, whose columns are new from `known` on."""
    draft, columns = pools.bench.draft, int(desk.table[-1, COLUMNS])
    for i in range(len(draft)):
        row, copy = desk.table[loop.image + i], draft[i]
        for c in range(columns):
            copy[c] = row[c] if c < row[COLUMNS] else 0.0
        copy[COLUMNS] = columns
    zonotopes.store(pools.bench, target, rules.ball, len(draft), known, rules.generators)


@inner
def _width(first: Array, second: Array, weights: Array) -> float:
    """Return that of the box around two sets."""
    width = 1e-300
    for i in range(len(weights)):
        high, low = max(first[i, HIGH], second[i, HIGH]), min(first[i, LOW], second[i, LOW])
        width += weights[i] * (high - low)
    return width


@inner
def _flatten(zonotope: Array, rules: Rules, bench: Bench) -> None:
    zonotopes.copy(zonotope, bench.draft)
    zonotopes.flatten(bench.draft, rules.ball)
    known = int(zonotope[0, COLUMNS])
    zonotopes.store(bench, zonotope, rules.ball, len(zonotope), known, rules.generators)


@apart
def _join(sets: Array, notes: Array, count: int, rules: Rules, bench: Bench) -> int:
    """Join sets that have come together, and more if there are too many. Return their number."""
    while count > 1:
        is_forced, best, pair = count > rules.most_sets, np.inf, (0, 0)
        for a in range(count):
            for b in range(
                a if is_forced or notes[a, _ERROR] < _JOINED_ERROR * rules.tolerance else 0
            ):
                ratio = _width(sets[a], sets[b], rules.weights) / max(
                    notes[a, _WIDTH], notes[b, _WIDTH]
                )
                are_siblings = notes[a, _LINEAGE] == notes[b, _LINEAGE]
                error = max(notes[a, _ERROR], notes[b, _ERROR]) * ratio * ratio
                is_free = error < _JOINED_ERROR * rules.tolerance and not rules.radius
                is_free = is_free and ratio < (_SIBLINGS if are_siblings else _STRANGERS)
                if (is_forced or is_free) and ratio < best:
                    best, pair = ratio, (b, a)
        if best == np.inf:
            break
        first, second = pair
        for each in pair:
            if rules.radius:  # their v differ, so no one v is left
                _flatten(sets[each], rules, bench)
        n = sets.shape[1]
        zonotopes.join(sets[first], sets[second], bench, rules.ball, n)
        zonotopes.store(bench, sets[first], rules.ball, n, FIRST + rules.ball, rules.generators)
        notes[first, _ERROR] = max(notes[first, _ERROR], notes[second, _ERROR]) * best * best
        notes[first, _WIDTH], count = _width(sets[first], sets[first], rules.weights), count - 1
        zonotopes.copy(sets[count], sets[second])
        for note in range(notes.shape[1]):
            notes[second, note] = notes[count, note]
    return count


@inner
def _faces_near(shapes: Shapes, zonotope: Array, faces: Integers) -> int:
    """List the LiDAR's faces that the set may meet, or -1 alone if there is no LiDAR."""
    first, count = shapes.hazards + shapes.goals, 0
    faces[0] = -1
    for face in range(first, len(shapes.shapes)):
        faces[count] = face
        count += not is_apart(zonotope, first * 0, shapes, shapes.shapes[face, INSIDE])
    return count if first < len(shapes.shapes) else 1


@apart
def _advance(
    loop: Loop,
    shapes: Shapes,
    rules: Rules,
    desk: Desk,
    pools: Pools,
    inputs: tuple[Array, Array, Array],
    outcome: Array,
) -> bool:
    """Step the pool, with this step's draws, shift and noise. Return False if it has blown up."""
    tally, time, (draws, shift, noise) = pools.tally, int(outcome[STEPS]), inputs
    old, new = pools.sets[time % 2], pools.sets[1 - time % 2]
    old_notes, notes = pools.notes[time % 2], pools.notes[1 - time % 2]
    left, count, n, splits = int(tally[_COUNT]), 0, old.shape[1], _SPLITS_A_SET * rules.most_sets
    tally[_MISS] = tally[_ESCAPE] = tally[_CAUGHT] = 0.0
    while left > 0:
        zonotope, lineage, ways, is_flat = old[left - 1], old_notes[left - 1, _LINEAGE], 0, False
        columns, faces = int(zonotope[0, COLUMNS]), _faces_near(shapes, zonotope, pools.faces)
        place = 0
        for depth in range(desk.path.shape[1]):
            desk.path[0, depth] = 0
        while place < faces:
            work, depth, is_taken = step.run_branch(
                loop, shapes, desk, zonotope, draws, rules.ball, pools.faces[place]
            )
            outcome[WORK] += work + (100 + 8 * n) * n * columns
            outcome[SET_STEPS] += 1
            if work < 0 or count == len(new):
                return False
            if rules.flattens and rules.ball and (depth or faces > 1) and not is_flat:
                _flatten(zonotope, rules, pools.bench)
                columns, is_flat = int(zonotope[0, COLUMNS]), True
                continue
            if is_taken:
                if not step.write_image(loop, desk, shift, noise, rules.beyond) < 1e100:
                    return False
                error = step.error_of(loop, desk, rules.weights)
                has_room = splits > 0 and left + count < rules.most_sets
                may_split = error > rules.tolerance and not ways and has_room
                if may_split or (rules.blames and (error > 0.0 or depth)):
                    for c in range(columns):
                        desk.blame[c] = 0.0
                    step.lay_blame(loop, desk, rules.weights, depth, columns)
                    worst = FIRST + rules.ball
                    for c in range(worst, columns):
                        worst = c if desk.blame[c] > desk.blame[worst] else worst
                    if may_split and desk.blame[worst] > _LEAST_BLAME * error:
                        zonotopes.copy(zonotope, old[left])
                        zonotopes.halve(zonotope, worst, -1.0)
                        zonotopes.halve(old[left], worst, 1.0)
                        old_notes[left, _LINEAGE], left, splits = lineage, left + 2, splits - 1
                        break
                    for i in range(n):
                        outcome[BLAME + i] += desk.blame[FIRST + rules.ball + i]
                ways += 1
                if _judge(loop, shapes, rules, desk, tally, time + 1):
                    _keep(loop, rules, desk, pools, columns, new[count])
                    mark = lineage if depth == 0 and faces == 1 else outcome[SET_STEPS]
                    notes[count, _ERROR], notes[count, _LINEAGE] = error, mark
                    notes[count, _WIDTH] = _width(new[count], new[count], rules.weights)
                    count += 1
            place += not next_path(desk.path, depth)
        left -= 1
    outcome[STEPS], outcome[LARGEST] = time + 1, max(outcome[LARGEST], count)
    _conclude(rules, tally, outcome)
    tally[_COUNT] = _join(new, notes, count, rules, pools.bench)
    for zonotope in new[: int(tally[_COUNT]) * (len(pools.hulls) > time + 1)]:
        for i in range(n):
            hull = pools.hulls[time + 1, i]
            hull[0], hull[1] = min(hull[0], zonotope[i, LOW]), max(hull[1], zonotope[i, HIGH])
    return True


@inner
def _conclude(rules: Rules, tally: Array, outcome: Array) -> None:
    """Take this step as the k of both bounds, if that is better."""
    is_last, rounding = outcome[STEPS] == rules.steps, 1 + 4 * EPSILON * outcome[SET_STEPS] + 1e-9
    upper = (tally[_CRASH] + (0.0 if is_last and rules.terminal == 0 else tally[_MISS])) * rounding
    if upper < outcome[UPPER]:
        outcome[UPPER], outcome[BEST_STEP] = upper, outcome[STEPS]
    caught = 1.0 if is_last and rules.terminal == 1 else 1.0 - tally[_ESCAPE] * rounding
    caught = max(caught, tally[_CAUGHT])  # without the subtraction, which would lose a small chance
    lower, is_sure = caught - tally[_ARRIVAL] * rounding, caught == 1.0 and tally[_ARRIVAL] == 0.0
    outcome[LOWER] = max(outcome[LOWER], lower if is_sure else lower * (1 - 4 * EPSILON))


@inner
def _begin(rules: Rules, pools: Pools, box: Array, outcome: Array) -> None:
    zonotope, n = pools.sets[0, 0], len(box)
    for i in range(n):
        row, (low, high) = zonotope[i], box[i]
        for c in range(FIRST + rules.ball + n):
            row[c] = 0.0
        row[CENTRE], row[FIRST + rules.ball + i] = low / 2 + high / 2, high / 2 - low / 2
        row[RADIUS] = (2 * EPSILON * max(abs(low), abs(high)) + 1e-300) * (
            low < high or 0 < abs(low) < 1e-300
        )
        row[LOW], row[HIGH], row[COLUMNS] = low, high, FIRST + rules.ball + n
    for column in range(len(outcome)):
        outcome[column] = 0.0
    outcome[UPPER], pools.notes[0, 0, _LINEAGE], pools.tally[_COUNT] = 1.0, 0.0, 1.0
    pools.tally[_CRASH] = pools.tally[_ARRIVAL] = rules.tail


@entry_point
def follow(
    loop: Loop,
    shapes: Shapes,
    rules: Rules,
    desk: Desk,
    pools: Pools,
    boxes: Array,
    draws: Array,
    shifts: Array,
    noises: Array,
    outcomes: Array,
    budget: float,
) -> bool:
    """Fill `outcomes`, a row for each of the `boxes` (B, n, 2), and return whether all are done.

    After about `budget` work it returns, and the next call goes on. A fresh `tally` is 0.
    `draws` (B, steps, draws, 5), `shifts` (B, steps, 2, n) and `noises` (steps, n, n) are as
    `step.py` has them, and each of their leading axes may have the length 1.
    """
    tally, spent = pools.tally, 0.0
    while tally[_BOX] < len(boxes) and spent < budget:
        b = int(tally[_BOX])
        outcome = outcomes[b]
        if tally[_COUNT] == 0:
            _begin(rules, pools, boxes[b], outcome)
        time, before = int(outcome[STEPS]), outcome[WORK] + desk.atlas.used[1]
        inputs = (
            draws[b % len(draws), time % draws.shape[1]],
            shifts[b % len(shifts), time % shifts.shape[1]],
            noises[time % len(noises)],
        )
        goes_on = _advance(loop, shapes, rules, desk, pools, inputs, outcome)
        spent += outcome[WORK] + desk.atlas.used[1] - before
        may_prove = (
            tally[_CRASH] < min(outcome[UPPER], rules.hopeless) and outcome[UPPER] > rules.enough
        )
        may_refute = rules.refutes and tally[_ARRIVAL] + outcome[LOWER] < 1.0
        if not (goes_on and tally[_COUNT] and time + 1 < rules.steps and (may_prove or may_refute)):
            tally[_BOX], tally[_COUNT] = b + 1, 0.0
    return tally[_BOX] >= len(boxes)
