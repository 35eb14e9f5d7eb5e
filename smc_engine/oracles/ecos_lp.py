"""The LP oracle on ECOS: far slower than the dense one, and independent of it."""

import numpy as np

from smc_engine.arrays import Array
from smc_engine.oracles.cone_solver import Claim, Cones, solve_cone
from smc_engine.oracles.program import FAILED, INFEASIBLE, OPTIMAL, Program

_OUTCOMES = {Claim.OPTIMAL: OPTIMAL, Claim.INFEASIBLE: INFEASIBLE}
# An interior point method leaves a trace of every cut in its multipliers.
_NEGLIGIBLE = 1e-8


def minimize(program: Program, cost: Array) -> int:
    """Minimise the affine function `cost` over the program's polytope."""
    count, dimension = int(program.length[0]), len(program.point)
    low, high = program.box
    centre, radius = (low + high) / 2, (high - low) / 2
    cuts = program.cuts[:count]
    # ECOS's tolerances are absolute: give it the box [-1, 1]^d, unit cuts and a unit cost.
    normals, offsets = cuts[:, 1:] * radius, -(cuts[:, 0] + cuts[:, 1:] @ centre)
    scales = np.maximum(np.abs(normals).sum(axis=1), np.abs(offsets)) + 1e-250
    direction = cost[1 : 1 + dimension] * radius
    length = np.abs(direction).sum() + 1e-250
    identity = np.eye(dimension)
    answer = solve_cone(
        direction / length,
        np.vstack([normals / scales[:, None], identity, -identity]),
        np.concatenate([offsets / scales, np.ones(2 * dimension)]),
        Cones(linear=count + 2 * dimension),
    )
    weights = np.nan_to_num(answer.z[:count], posinf=0.0)
    weights[weights < _NEGLIGIBLE * answer.z.max()] = 0.0
    outcome = _OUTCOMES.get(answer.status, FAILED)
    program.multipliers[:count] = weights * (1.0 if outcome == INFEASIBLE else length) / scales
    program.point[:] = np.clip(centre + radius * np.nan_to_num(answer.x), low, high)
    return outcome
