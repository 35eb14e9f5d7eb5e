"""Checks a Farkas certificate on the rows themselves, so the simplex method need not be trusted."""

import numpy as np

from smc_engine.arrays import EPSILON
from smc_engine.certificates import TINY
from smc_engine.kernels import kernel
from smc_engine.theories.linear.state import ASSERTED, BLAMED, DERIVED, ROOT, Basis, Forms, Trail

NEGLIGIBLE = 1e-9  # Against the largest multiplier. Leaving one out only adds to the residual.


@kernel
def contradicts(forms: Forms, trail: Trail, basis: Basis, slot: int) -> bool:
    """Whether the slot's limit, plus those of the held quantities times `basis.row`, is absurd.

    The limits that were added are blamed either way, with their multipliers in `basis.row`. Their
    left sides cancel but for a residual, which bounds on the columns must cover: those that rest
    on no literal if they do, else the tightest, which are then blamed too. Every sum is rounded up
    by more than its errors and those of factors that were rounded from rationals.
    """
    limits, tops, row, work, n = trail.limits, trail.tops, basis.row, basis.work, len(basis.row)
    largest = 0.0
    for j in range(n):
        work[0, j] = work[1, j] = 0.0
        largest = max(largest, abs(row[j]))
    total = size = 0.0
    count = 0
    for j in range(-1, n):
        own, multiplier = slot, 1.0
        if j >= 0:
            own, multiplier = 2 * basis.held[j] + (row[j] < 0), abs(row[j])
            if not (multiplier > NEGLIGIBLE * largest and tops[ASSERTED, own]):
                continue
            row[count - 1] = multiplier
        trail.blamed[count] = tops[ASSERTED, own]
        count += 1
        total += multiplier * limits[tops[ASSERTED, own]]
        size += multiplier * abs(limits[tops[ASSERTED, own]])
        for k in range(forms.starts[own >> 1], forms.starts[(own >> 1) + 1] - 1):
            term = multiplier * forms.factors[k]
            work[0, forms.members[k]] += term if own & 1 else -term
            work[1, forms.members[k]] += abs(term) + TINY
    trail.counts[BLAMED] = count
    gamma = (count + n + 6) * EPSILON
    for newest in (trail.counts[ROOT], len(limits)):
        cover, blamed = 0.0, count
        for j in range(n):
            if work[1, j] == 0.0:
                continue
            reach = 0.0
            for side in range(2):
                entry = tops[DERIVED, 2 * j + side]
                while entry >= newest:
                    entry = trail.entries[entry, DERIVED]
                reach = max(reach, limits[entry])
                trail.blamed[blamed] = entry
                blamed += 1
            cover += (abs(work[0, j]) + gamma * work[1, j]) * reach
        if size < np.inf and total + gamma * size + 2 * cover + TINY < 0:
            trail.counts[BLAMED] = blamed
            return True
    return False
