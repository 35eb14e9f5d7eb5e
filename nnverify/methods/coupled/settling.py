"""Decides how many steps of value iteration an unbounded horizon gets."""

import numpy as np

from nnverify import clock
from nnverify.checker.grid.sweep import Sweep
from nnverify.methods.coupled.budget import Cost

_STRAGGLERS = 1e-3  # the share of cells that may still move, once none of the initial set does
_PATIENCE = 0.25  # of the steps so far: how long only stragglers must have moved


def settle(sweep: Sweep, cost: Cost, most: float) -> tuple[tuple[int, int], float]:
    """Iterate until little moves, or for the cost of `most` whole steps.

    Returns the steps of each side, and their cost in whole steps.
    """
    model, spent, after = sweep.model, 0.0, len(sweep.schedule())
    initial = model.initial_cells[model.imaged[model.initial_cells]]
    stragglers, last_stirs = _STRAGGLERS * model.imaged.sum(), dict.fromkeys(sweep.worklists, 0)
    started = clock.now()
    while last_stirs and spent < most:
        for side in list(last_stirs):
            spent += cost.share_of_a_step(side.active)
            sweep.iterate(side)
            if side.moved > stragglers or side.active[initial].any():
                last_stirs[side] = side.steps
            is_enough = model.near and (side.odds[initial] < np.log(2 * side.negligible)).all()
            is_still = side.steps > (1 + _PATIENCE) * last_stirs[side] + 10
            if is_enough or is_still or not side.active.any():
                del last_stirs[side]
        # What is proven so far is kept, if the steps that must follow still fit the time.
        if clock.seconds_left() < (after + 3) * (clock.now() - started) / side.steps:
            break
    failure, success = [side.steps for side in sweep.worklists] or (0, 0)
    return (failure, success), spent
