"""Proves a manner's regions once for all threads of this process, which share the work."""

from functools import lru_cache
from threading import Lock
from typing import Any

import numpy as np

from nnverify.certificates.sets import Manner
from nnverify.checker import require
from nnverify.graph.regions import Tiling, bent
from nnverify.graph.second_order import Net
from nnverify.model.problem import Problem
from smc_engine.arrays import Array

_DEPTH = 4  # a region is proven in 2^4 shares
_MOST_REGIONS, _MOST_TILES = 64, 2**26

_one_at_a_time = Lock()


@lru_cache(maxsize=8)
def _shares(problem: Problem, key: Any, count: int) -> list[tuple[Lock, list[Array]]]:
    """For each share of each region: its lock, and its distances once they are proven."""
    return [(Lock(), []) for _ in range(count)]


def proven_planes(problem: Problem, net: Net, manner: Manner) -> Array:
    """Return (regions, outputs, 2 + d): each plane's value at y = 0, its error, and its slopes."""
    boxes, planes, targets, d = manner.regions, manner.planes, manner.targets, int(net.widths[0])
    if not len(boxes):
        return np.zeros((0, net.widths[-1], 2 + d))
    shapes = [(len(boxes), d, 2), (len(boxes), net.widths[-1], 1 + d), planes.shape[:2]]
    require([boxes.shape, planes.shape, targets.shape] == shapes, "the regions do not fit")
    require(
        len(boxes) <= _MOST_REGIONS and manner.effort <= _MOST_TILES, "the regions are too dear"
    )
    require(
        (np.abs(boxes).max(axis=2) <= 1) & (boxes[..., 0] <= boxes[..., 1]), "a region is not one"
    )
    given = manner.origin, manner.basis, boxes, planes, targets, manner.effort
    with _one_at_a_time:
        key = tuple(np.array(part, float).tobytes() for part in given)
        shares = _shares(problem, key, len(boxes) << _DEPTH)
    for waits in (False, True):  # first take what no other thread is at
        for index, (lock, found) in enumerate(shares):
            if not found and lock.acquire(waits):
                try:
                    if not found:  # another thread may have proven it meanwhile
                        region, share = divmod(index, 1 << _DEPTH)
                        place = manner.origin, manner.basis, boxes[region], planes[region]
                        tiling = Tiling(bent(net), *place)
                        found.append(tiling.distance(targets[region], manner.effort, share, _DEPTH))
                finally:
                    lock.release()
    errors = np.reshape([found[0] for _, found in shares], (len(boxes), -1, len(planes[0])))
    return np.insert(np.array(planes, float), 1, errors.max(axis=1), axis=2)
