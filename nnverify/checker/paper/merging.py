"""Merging: targets that lie far apart cannot all get their worst-case mass from one state."""

import numpy as np
from numpy.typing import NDArray

from nnverify.geometry.polytope_list import Indices
from smc_engine.arrays import Array
from smc_engine.kernels import entry_point, kernel


@entry_point
def merge_targets(
    targets: NDArray[np.int32],
    bounds: Array,
    values: Array,
    gaps: NDArray[np.uint8],
    gap: int,
    p: float,
) -> Array:
    """The merging loop of Algorithm 3: run Algorithm 2 on one row until nothing changes.

    `targets`, their transition `bounds` and their `values` are (T,), worst value first. Two nodes
    have disjoint augmented sets at `p` if their entry in `gaps` is at least `gap`. Returns the
    (T,) new bounds: a group's bound stands at its worst member, and 0 at its other members.
    """
    # A mean lies in at most one of a group's augmented sets, and every other member gets at most
    # p. So the group's bound is the sum of its members' floors plus the largest of their excesses.
    floors = np.minimum(bounds, p)
    excesses = bounds - floors
    leaders = np.arange(len(targets))
    while _merge_groups(targets, values, gaps, gap, floors, excesses, leaders):
        pass
    return floors + excesses


@kernel
def _merge_groups(
    targets: NDArray[np.int32],
    values: Array,
    gaps: NDArray[np.uint8],
    gap: int,
    floors: Array,
    excesses: Array,
    leaders: Indices,
) -> bool:
    """Algorithm 2: merge each pair of disjoint groups for which that lowers the naive sum.

    A group goes by its worst member, its leader. Returns whether anything was merged.
    """
    changed = False
    for i in range(len(targets)):
        if excesses[i] == 0.0:
            continue
        for j in range(i + 1, len(targets)):
            # The paper's merge test, with the terms that are on both of its sides taken out.
            added = floors[j] + max(excesses[j] - excesses[i], 0.0)
            gains = added * values[i] < (floors[j] + excesses[j]) * values[j]
            if gains and _are_disjoint(i, j, targets, leaders, gaps, gap):
                floors[i], excesses[i] = floors[i] + floors[j], max(excesses[i], excesses[j])
                floors[j] = excesses[j] = 0.0
                for member in range(j, len(targets)):
                    if leaders[member] == j:
                        leaders[member] = i
                changed = True
    return changed


@kernel
def _are_disjoint(
    i: int, j: int, targets: NDArray[np.int32], leaders: Indices, gaps: NDArray[np.uint8], gap: int
) -> bool:
    """Whether every member of the group led by i is apart from every member of that led by j."""
    for first in range(i, len(targets)):
        if leaders[first] == i:
            for second in range(j, len(targets)):
                if leaders[second] == j and gaps[targets[first], targets[second]] < gap:
                    return False
    return True
