"""What a point says about the literals that are still open: how far it is from each."""

import numpy as np

from smc_engine.arrays import Array
from smc_engine.kernels import kernel
from smc_engine.theories.linear.state import DERIVED, Demands, Forms, Indices, Trail

MET = 1e-9  # A point that misses a literal's rows by less meets them.


@kernel
def measure(forms: Forms, demands: Demands, point: Array, values: Array, distances: Array) -> None:
    """Fill in the quantities' `values`, and by code the worst miss of a literal's rows."""
    for q in range(len(values)):
        value = 0.0
        for k in range(forms.starts[q], forms.starts[q + 1] - 1):
            value += forms.factors[k] * point[forms.members[k]]
        values[q] = value
    for code in range(len(distances)):
        distance = -np.inf
        for k in range(demands.starts[code], demands.starts[code + 1]):
            slot = demands.slots[k]
            miss = (values[slot >> 1] if slot & 1 else -values[slot >> 1]) - demands.limits[k]
            distance = max(distance, miss * demands.weights[k] if miss == miss else np.inf)
        distances[code] = distance


@kernel
def advise(
    demands: Demands,
    trail: Trail,
    starts: Indices,
    options: Indices,
    distances: Array,
    activity: Array,
    refuted: Indices,
) -> tuple[int, int]:
    """Look at the choices, each a list of codes, of which the point meets no option.

    Gives the nearest option of the most pressing choice, or 0, and the number of options that
    bounds refute. Those go into `refuted` (options, 2), each with the entry that it crosses.
    """
    true, count, hint, pressure = trail.true, 0, 0, -1.0
    for choice in range(len(starts) - 1):
        nearest, heat = 0, 0.0
        for i in range(starts[choice], starts[choice + 1]):
            code = options[i]
            heat += activity[code]
            if true[code] or (distances[code] <= MET and not true[code ^ 1]):
                nearest = 0
                break
            if not true[code ^ 1] and (nearest == 0 or distances[code] < distances[nearest]):
                nearest = code
        if nearest == 0:
            continue
        if distances[nearest] * (1.0 + heat) > pressure:
            hint, pressure = nearest, distances[nearest] * (1.0 + heat)
        for i in range(starts[choice], starts[choice + 1]):
            code = options[i]
            if true[code ^ 1]:
                continue
            for k in range(demands.starts[code], demands.starts[code + 1]):
                entry = trail.tops[DERIVED, demands.slots[k] ^ 1]
                if demands.limits[k] < -trail.limits[entry]:
                    refuted[count, 0], refuted[count, 1] = code, entry
                    count += 1
                    break
    return hint, count
