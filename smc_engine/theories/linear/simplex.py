"""The dual simplex method with bound flips, on sparse rows and the inverse of the basis.

A step costs the same however many rows are switched off. Nothing here is trusted: a point is
measured again, and a contradiction goes to `certificate`.
"""

import numpy as np

from smc_engine.kernels import inner, kernel
from smc_engine.theories.linear.state import ASSERTED, Basis, Forms, Trail

FEASIBLE, PAUSED, DRIFTED = -1, -2, -3
_RELATIVE, _ABSOLUTE = 1e-11, 1e-12  # A smaller miss of a limit is rounding.
_NOISE = 1e-13  # Against the largest entry of a row: taken for 0,
_SMALLEST_PIVOT = 1e-9  # and not divided by.
_LEAST_COST = 1e-2  # So that a large pivot can beat a tiny one that costs nothing.
_GOLDEN = 0.6180339887  # Spreads the costs, since equal ones let the method stall.


@kernel
def repair(forms: Forms, trail: Trail, basis: Basis, steps: int, fresh: bool) -> int:
    """Move the point within the asserted limits, or give the slot of one that it cannot meet.

    Then `basis.row` writes that slot's signed quantity in held ones, none of which can help.
    """
    limits, tops, point, inverse = trail.limits, trail.tops, basis.point, basis.inverse
    held, values, costs, n = basis.held, basis.values, basis.costs, len(basis.point)
    if fresh:
        for j in range(n):
            low, high = (
                -limits[tops[ASSERTED, 2 * held[j]]],
                limits[tops[ASSERTED, 2 * held[j] + 1]],
            )
            values[j] = min(max(values[j], low), high)
            costs[j] = 0.0 if low < values[j] < high else 1.0 + (j * _GOLDEN) % 1.0
    settled = False
    for step in range(steps):
        if step == 0 or settled:  # Follow the held values, which also undoes drift.
            for j in range(n):
                lag = values[j]
                for k in range(forms.starts[held[j]], forms.starts[held[j] + 1] - 1):
                    lag -= forms.factors[k] * point[forms.members[k]]
                if abs(lag) > _NOISE:
                    for i in range(n):
                        point[i] += lag * inverse[i, j]
        slot, excess = -1, 0.0
        for q in range(len(forms.starts) - 1):
            if tops[ASSERTED, 2 * q] or tops[ASSERTED, 2 * q + 1]:
                value = size = 0.0
                for k in range(forms.starts[q], forms.starts[q + 1] - 1):
                    term = forms.factors[k] * point[forms.members[k]]
                    value += term
                    size += abs(term)
                if not size < np.inf:
                    return DRIFTED
                above = value - limits[tops[ASSERTED, 2 * q + 1]]
                miss = max(above, -value - limits[tops[ASSERTED, 2 * q]])
                if miss > excess and miss > _RELATIVE * size + _ABSOLUTE:
                    slot, excess = 2 * q + (above > 0), miss
        if slot < 0:
            for i in range(n):  # -1e-17 for 0 would be outside a root's domain.
                low, high = -limits[tops[ASSERTED, 2 * i]], limits[tops[ASSERTED, 2 * i + 1]]
                point[i] = min(max(point[i], low), high)
            return FEASIBLE
        again = False
        for j in range(n):
            again |= held[j] == slot >> 1
        if again and settled:
            return DRIFTED
        settled = again
        if not again and not _exchange(forms, trail, basis, slot, excess):
            return slot
    return PAUSED


@inner
def _exchange(forms: Forms, trail: Trail, basis: Basis, slot: int, excess: float) -> bool:
    """Hold the slot's quantity at its limit, and let go of the cheapest held one that can help."""
    limits, tops, point, inverse = trail.limits, trail.tops, basis.point, basis.inverse
    held, values, costs, row, n = basis.held, basis.values, basis.costs, basis.row, len(point)
    sign = 1.0 if slot & 1 else -1.0
    for j in range(n):
        row[j] = 0.0
    for k in range(forms.starts[slot >> 1], forms.starts[(slot >> 1) + 1] - 1):
        factor, i = sign * forms.factors[k], forms.members[k]
        for j in range(n):
            row[j] += factor * inverse[i, j]
    largest = 0.0
    for j in range(n):
        largest = max(largest, abs(row[j]))
    first, last, work = n, 0, basis.work
    for j in range(n):  # How far each can move to help, and how well that pays.
        work[1, j] = 0.0
        if abs(row[j]) <= _NOISE * largest:
            row[j] = 0.0
            continue
        first, last = min(first, j), j + 1
        reach = limits[tops[ASSERTED, 2 * held[j] + (row[j] < 0)]]
        work[0, j] = reach - values[j] if row[j] < 0 else reach + values[j]
        if work[0, j] > 0 and abs(row[j]) > _SMALLEST_PIVOT * largest:
            work[1, j] = abs(row[j]) / (costs[j] + _LEAST_COST)
    while True:  # One that reaches its far limit before the excess is gone just moves there.
        entering, best = -1, 0.0
        for j in range(first, last):
            if work[1, j] > best:
                entering, best = j, work[1, j]
        if entering < 0:
            return False
        gain = abs(row[entering]) * work[0, entering]
        if gain >= excess - _ABSOLUTE:
            break
        excess -= gain
        work[1, entering] = -1.0
    pivot = row[entering]
    price = costs[entering] / abs(pivot)
    for j in range(first, last):
        if work[1, j] < 0:
            reach = limits[tops[ASSERTED, 2 * held[j] + (row[j] < 0)]]
            move = (reach if row[j] < 0 else -reach) - values[j]
            values[j] = reach if row[j] < 0 else -reach
            for i in range(n):
                point[i] += move * inverse[i, j]
        if row[j] != 0.0:
            costs[j] = abs(costs[j] + price * (-abs(row[j]) if work[0, j] > 0 else abs(row[j])))
    for i in range(n):
        share = inverse[i, entering] / pivot
        if abs(share) > 1e-100:
            point[i] -= share * excess
            for j in range(np.uintp(first), np.uintp(last)):
                inverse[i, j] -= share * row[j]
        inverse[i, entering] = sign * share
    held[entering], costs[entering] = slot >> 1, price
    values[entering] = sign * limits[tops[ASSERTED, slot]]
    return True
