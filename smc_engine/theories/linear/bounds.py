"""The trail of limits: asserting literals, propagating bounds through rows, and explaining both."""

import numpy as np

from smc_engine.arrays import EPSILON
from smc_engine.certificates import TINY
from smc_engine.kernels import inner, kernel
from smc_engine.theories.linear.state import (
    ASSERTED,
    BLAMED,
    CAUSE,
    DERIVED,
    ENTRIES,
    LITERALS,
    ROOT,
    SLOT,
    SOUND,
    Demands,
    Forms,
    Indices,
    Trail,
)

_WORTHWHILE = 0.02  # Of a quantity's range. Smaller gains could follow one another for ever.
_VISITS_PER_ROW = 12


@kernel
def assume(forms: Forms, demands: Demands, trail: Trail, literals: Indices) -> bool:
    """Make the trail hold the literal 0 and these. If two limits cross, they are blamed."""
    counts, codes, entries, tops = trail.counts, trail.codes, trail.entries, trail.tops
    kept = min(counts[SOUND], 1)
    while 0 < kept < counts[SOUND] and kept <= len(literals):
        if codes[kept] != 2 * abs(literals[kept - 1]) + (literals[kept - 1] < 0):
            break
        kept += 1
    if kept < counts[LITERALS]:
        for i in range(kept, counts[LITERALS]):
            trail.true[codes[i]] = 0
        for entry in range(counts[ENTRIES] - 1, trail.marks[kept] - 1, -1):
            tops[ASSERTED, entries[entry, SLOT]] = entries[entry, ASSERTED]
            tops[DERIVED, entries[entry, SLOT]] = entries[entry, DERIVED]
        counts[ENTRIES] = trail.marks[kept]
    counts[SOUND] = kept
    first = counts[ENTRIES]
    for i in range(kept, len(literals) + 1):
        code = 2 * abs(literals[i - 1]) + (literals[i - 1] < 0) if i else 0
        codes[i], trail.marks[i], trail.true[code] = code, counts[ENTRIES], 1
        for k in range(demands.starts[code], demands.starts[code + 1]):
            if demands.limits[k] < trail.limits[tops[ASSERTED, demands.slots[k]]]:
                _push(trail, demands.slots[k], demands.limits[k], code)
    counts[LITERALS] = len(literals) + 1
    if not _propagate(forms, trail, first, len(trail.limits) - len(demands.slots)):
        return False
    counts[SOUND] = counts[LITERALS]
    return True


@inner
def _push(trail: Trail, slot: int, limit: float, cause: int) -> None:
    entry, entries, tops = trail.counts[ENTRIES], trail.entries, trail.tops
    trail.counts[ENTRIES] = entry + 1
    trail.limits[entry], entries[entry, SLOT], entries[entry, CAUSE] = limit, slot, cause
    entries[entry, ASSERTED], entries[entry, DERIVED] = tops[ASSERTED, slot], tops[DERIVED, slot]
    if cause >= 0:
        tops[ASSERTED, slot] = entry
    if limit < trail.limits[tops[DERIVED, slot]]:
        tops[DERIVED, slot] = entry


@inner
def _propagate(forms: Forms, trail: Trail, entry: int, room: int) -> bool:
    """Follow up the entries from this one on, while the trail has room. False if two cross."""
    counts, queue, tops = trail.counts, trail.queue, trail.tops
    ring, head, tail = queue.shape[1], 0, 0
    for q in range(ring):
        queue[1, q] = 0
    while True:
        while entry < counts[ENTRIES]:
            slot = trail.entries[entry, SLOT]
            opposite = tops[DERIVED, slot ^ 1]
            if trail.limits[entry] < -trail.limits[opposite]:
                trail.blamed[0], trail.blamed[1], counts[BLAMED] = entry, opposite, 2
                return False
            for k in range(forms.use_starts[slot >> 1], forms.use_starts[(slot >> 1) + 1]):
                row = forms.uses[k]
                if not queue[1, row] and row != -trail.entries[entry, CAUSE]:
                    queue[0, tail % ring], queue[1, row] = row, 1
                    tail += 1
            entry += 1
        if head == tail or head > _VISITS_PER_ROW * ring:
            return True
        row = queue[0, head % ring]
        queue[1, row] = 0
        head += 1
        _tighten(forms, trail, row, room)


@inner
def _tighten(forms: Forms, trail: Trail, row: int, room: int) -> None:
    """Each term of a row is at most the sum of what the others can take away; then the reverse.

    The sum is rounded up by more than the errors of its terms, of their factors if those were
    rounded from rationals, and of the division.
    """
    start, end = forms.starts[row], forms.starts[row + 1]
    limits, tops = trail.limits, trail.tops
    for flip in range(2):
        total = size = 0.0
        missing = 0
        for k in range(start, end):
            slot = 2 * forms.members[k] + ((forms.factors[k] > 0) ^ flip)
            term = abs(forms.factors[k]) * limits[tops[DERIVED, slot ^ 1]]
            if term == np.inf:
                missing += 1
            else:
                total += term
                size += abs(term)
        if missing > 1:
            continue
        total += (end - start + 6) * EPSILON * size + TINY
        for k in range(start, end):
            slot = 2 * forms.members[k] + ((forms.factors[k] > 0) ^ flip)
            old, opposite = limits[tops[DERIVED, slot]], limits[tops[DERIVED, slot ^ 1]]
            term = abs(forms.factors[k]) * opposite
            if missing and term < np.inf:
                continue
            limit = (total if missing else total - term) / abs(forms.factors[k])
            span = 1.0 + abs(limit) if opposite == np.inf else abs(limit + opposite)
            gain = old - limit
            if gain > _WORTHWHILE * span + 1e-9 and trail.counts[ENTRIES] < room and size < np.inf:
                _push(trail, slot, limit, -row)


@kernel
def explain(forms: Forms, trail: Trail, found: Indices) -> int:
    """Put into `found` the literals that the blamed entries rest on, and give their number."""
    counts, entries, blamed = trail.counts, trail.entries, trail.blamed
    wanted = count = 0
    for i in range(counts[BLAMED]):  # A wanted entry is marked by its slot's complement.
        entry = blamed[i]
        if entry >= counts[ROOT] and entries[entry, SLOT] >= 0:
            entries[entry, SLOT] = ~entries[entry, SLOT]
            blamed[wanted] = entry
            wanted += 1
    done = 0
    while done < wanted:
        entry = blamed[done]
        done += 1
        slot, cause = ~entries[entry, SLOT], entries[entry, CAUSE]
        if cause > 0 and trail.true[cause] == 1:
            trail.true[cause] = 2
            found[count] = -(cause >> 1) if cause & 1 else cause >> 1
            count += 1
        if cause >= 0:
            continue
        start, end, flip = forms.starts[-cause], forms.starts[1 - cause], 0
        for k in range(start, end):
            if forms.members[k] == slot >> 1:
                flip = (forms.factors[k] > 0) ^ (slot & 1)
        for k in range(start, end):
            if forms.members[k] != slot >> 1:
                used = trail.tops[DERIVED, 2 * forms.members[k] + ((forms.factors[k] < 0) ^ flip)]
                while used > entry:
                    used = entries[used, DERIVED]
                if used >= counts[ROOT] and entries[used, SLOT] >= 0:
                    entries[used, SLOT] = ~entries[used, SLOT]
                    blamed[wanted] = used
                    wanted += 1
    for i in range(wanted):
        entries[blamed[i], SLOT] = ~entries[blamed[i], SLOT]
        if entries[blamed[i], CAUSE] > 0:
            trail.true[entries[blamed[i], CAUSE]] = 1
    return count
