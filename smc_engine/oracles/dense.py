"""The compiled LP oracle: a dual simplex method with bounded variables on a dense tableau.

It starts at the best corner of the box, which is always dual feasible, so every iterate's
multipliers give a bound. The box is scaled to the unit cube and each cut to unit variation over
it, which makes the tolerances independent of the problem's units.

Row i of the tableau gives a basic variable as an affine function of the d non-basic ones, all
at 0; row m holds the reduced costs. `names` lists the non-basic variables, then the basic ones.
Variable j < d is input j, in [0, 1], measured from the side of the box given by the sign of
`scales[j]`. Variable d + i is the slack of cut i, in units of `scales[d + i]`.
"""

import numpy as np

from smc_engine.arrays import Array
from smc_engine.kernels import inlined, inner, kernel
from smc_engine.oracles.program import FAILED, INFEASIBLE, OPTIMAL, Program

_FEASIBLE = 1e-13
_PIVOT = 1e-12
_WIDE = 40  # with more inputs, finding each one to move by a scan of its own is too slow
_BISECTIONS = 10


@kernel
def minimize(program: Program, cost: Array) -> int:
    """Minimise the affine function `cost` over the program's polytope."""
    count, dimension = program.length[0], len(program.point)
    _start(program, cost)
    outcome, row = FAILED, count
    for _ in range(20 + 4 * (count + dimension)):
        leaving = _most_violated(program)
        if leaving < 0:
            outcome = OPTIMAL
            break
        column = _ratio_test(program, leaving)
        if column < 0:
            outcome, row = INFEASIBLE, leaving
            break
        _pivot(program, leaving, column)
    _read_answer(program, row)
    return outcome


@inlined
def _start(program: Program, cost: Array) -> None:
    count, dimension = program.length[0], len(program.point)
    box, cuts, tableau, scales = program.box, program.cuts, program.tableau, program.scales
    for j in range(dimension):
        side = int(cost[1 + j] < 0)
        program.point[j] = box[side, j]
        scales[j] = box[1 - side, j] - box[side, j]
        tableau[count, 1 + j] = cost[1 + j] * scales[j]
        program.names[j] = j
    tableau[count, 0] = 0.0
    for i in range(count):
        value, variation = cuts[i, 0], 0.0
        for j in range(dimension):
            value += cuts[i, 1 + j] * program.point[j]
            variation += abs(cuts[i, 1 + j] * scales[j])
        scale = 1.0 / max(variation, 1e-3 * abs(value), 1e-250)
        tableau[i, 0] = -value * scale
        for j in range(dimension):
            tableau[i, 1 + j] = -cuts[i, 1 + j] * scales[j] * scale
        scales[dimension + i] = scale
        program.names[dimension + i] = dimension + i


@inlined
def _most_violated(program: Program) -> int:
    """The row to leave the basis, turned so that its value is negative; -1 at the optimum."""
    dimension, tableau = len(program.point), program.tableau
    row, worst = -1, _FEASIBLE
    for i in range(program.length[0]):
        violation = -tableau[i, 0]
        if program.names[dimension + i] < dimension:
            violation = max(violation, tableau[i, 0] - 1.0)
        if violation > worst:
            row, worst = i, violation
    if row >= 0 and tableau[row, 0] > 0:
        for j in range(1 + dimension):
            tableau[row, j] = -tableau[row, j]
        tableau[row, 0] += 1.0
        program.scales[program.names[dimension + row]] *= -1.0
    return row


@inlined
def _ratio_test(program: Program, row: int) -> int:
    """The column to enter the basis, or -1 when no column can repair the row.

    An input that would have to cross the whole box is moved to its other side instead. That
    long step keeps the number of pivots near the number of cuts, however many inputs there are.
    """
    count, dimension, tableau = program.length[0], len(program.point), program.tableau
    if dimension > _WIDE:
        _flip_cheapest(program, row)
    while True:
        column, cost, gain = -1, 1.0, 0.0
        for j in range(1, 1 + dimension):
            if tableau[row, j] > _PIVOT:
                ours, best = tableau[count, j] * gain, cost * tableau[row, j]
                if column < 0 or ours < best or (ours == best and tableau[row, j] > gain):
                    column, cost, gain = j, tableau[count, j], tableau[row, j]
        if column < 0:
            return column
        name = program.names[column - 1]
        if name >= dimension or tableau[row, 0] + gain >= -_FEASIBLE:
            return column
        _flip(program, column)


@inner
def _flip_cheapest(program: Program, row: int) -> None:
    """Take most of a long step at once: bisect for a price below which every input crosses."""
    gains, costs = program.tableau[row], program.tableau[program.length[0]]
    dimension, low, high = len(program.point), 0.0, 0.0
    slack_price = np.inf  # a slack has no other side to move to
    for j in range(1, 1 + dimension):
        if gains[j] > _PIVOT:
            high = max(high, costs[j] / gains[j])
            if program.names[j - 1] >= dimension:
                slack_price = min(slack_price, costs[j] / gains[j])
    high = min(high, slack_price)
    for _ in range(_BISECTIONS):
        price, reached = 0.5 * (low + high) if low else 0.125 * high, gains[0]
        for j in range(1, 1 + dimension):
            reached += gains[j] * ((gains[j] > _PIVOT) & (costs[j] < price * gains[j]))
        low, high = (price, high) if reached < -_FEASIBLE else (low, price)
    for j in range(1, 1 + dimension):
        cheap = gains[j] > _PIVOT and costs[j] < low * gains[j]
        if cheap and low > 0.0 and program.names[j - 1] < dimension:
            _flip(program, j)


@inlined
def _flip(program: Program, column: int) -> None:
    """Move a non-basic input to the other side of the box."""
    tableau = program.tableau
    for i in range(program.length[0] + 1):
        tableau[i, 0] += tableau[i, column]
        tableau[i, column] = -tableau[i, column]
    program.scales[program.names[column - 1]] *= -1.0


@inlined
def _pivot(program: Program, row: int, column: int) -> None:
    dimension, tableau, names = len(program.point), program.tableau, program.names
    inverse = 1.0 / tableau[row, column]
    tableau[row, column] = -1.0
    for j in range(1 + dimension):
        tableau[row, j] *= -inverse
    for i in range(program.length[0] + 1):
        factor = tableau[i, column]
        if i != row and factor != 0.0:
            for j in range(1 + dimension):
                tableau[i, j] += factor * tableau[row, j]
            tableau[i, column] = factor * inverse
    names[column - 1], names[dimension + row] = names[dimension + row], names[column - 1]


@inlined
def _read_answer(program: Program, row: int) -> None:
    """The point, and the multipliers that the cost row or an infeasible row stands for."""
    count, dimension = program.length[0], len(program.point)
    tableau, scales, names = program.tableau, program.scales, program.names
    for j in range(dimension):
        program.point[j] = program.box[int(np.signbit(scales[j])), j]
    for i in range(count):
        program.multipliers[i] = 0.0
    for i in range(count):
        name = names[dimension + i]
        if name < dimension:
            moved = program.point[name] + tableau[i, 0] * scales[name]
            program.point[name] = min(max(moved, program.box[0, name]), program.box[1, name])
        elif i == row:
            program.multipliers[name - dimension] = scales[name]
    sign = 1.0 if row == count else -1.0
    for j in range(dimension):
        if names[j] >= dimension:
            weight = max(sign * tableau[row, 1 + j], 0.0)
            program.multipliers[names[j] - dimension] = weight * scales[names[j]]
