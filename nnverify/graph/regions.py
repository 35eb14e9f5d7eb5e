"""A network's distance from a plane on a whole region, proven once by branch and bound.

A region is a box of y, where the network's input is origin + y @ basis. Any set that lies in it may
then take the plane and that distance for the network.
"""

from collections.abc import Iterator
from itertools import count

import numpy as np

from nnverify import clock
from nnverify.graph.atlas import DEEPEST, halving_order, lay_tile
from nnverify.graph.forms import SUMS
from nnverify.graph.second_order import Net, Room, enclose, room_for
from smc_engine.arrays import EPSILON, Array
from smc_engine.kernels import entry_point

_PROBES = 48  # random ways down the tree, from which its size is estimated


@entry_point
def _distances(
    net: Net, room: Room, origin: Array, basis: Array, plane: Array, middles: Array, halves: Array
) -> tuple[Array, int]:
    """Bound each output's distance from its `plane` (1 + d) on each tile. Also return the work."""
    found, d, work = np.empty((len(middles), len(plane))), len(origin), 0
    for tile, middle in enumerate(middles):
        lay_tile(room, origin, basis, middle, halves)
        work += enclose(net, room, d, 0, 0)
        for j in range(len(plane)):
            result = room.results[j]
            gap, reach, size = result[0] - plane[j, 0], result[1], abs(result[0]) + abs(plane[j, 0])
            for a in range(d):
                gap -= plane[j, 1 + a] * middle[a]
                reach += abs(result[4 + a] - plane[j, 1 + a] * halves[a])
                size += abs(plane[j, 1 + a]) + abs(result[4 + a])
            found[tile, j] = (abs(gap) + reach) * (1 + SUMS) + SUMS * size
    return found, work


def bent(net: Net) -> Net:
    """Tiles are wide, so that many ReLUs are unstable on each, and their parabolas pay."""
    return net._replace(bends_relus=True)


class Tiling:
    """The tree of tiles on one `box` (d, 2), within [-1, 1]^d. One thread at a time may use it."""

    def __init__(self, net: Net, origin: Array, basis: Array, box: Array, plane: Array) -> None:
        parts = (np.array(part, float, order="C") for part in (origin, basis, plane))
        self._given = net, room_for(net, len(origin)), *parts
        self._middle, self.work, self.tiles = box.mean(axis=1), 0, 0
        self._axes, halves = halving_order(net, np.ptp(box, axis=1)[:, None] * basis)
        self._halves = halves * np.ptp(box, axis=1) / 2
        self._batch = 16

    def _on(self, middles: Array, depth: int) -> Array:
        """Each tile is widened by what the rounding of its middle may have added up to."""
        clock.check()
        found, work = _distances(*self._given, middles, self._halves[depth] + DEEPEST * EPSILON)  # type: ignore[arg-type, call-arg]
        self.work, self.tiles = self.work + work, self.tiles + len(middles)
        self._batch = int(max(10 * clock.WORK_A_LOOK * self.tiles / max(self.work, 1), 2))
        return np.where(found < np.inf, found, np.inf)

    def _halved(self, middles: Array, depth: int) -> Array:
        step = self._halves[depth + 1] * (np.arange(len(self._middle)) == self._axes[depth])
        return np.vstack([middles - step, middles + step])

    def share(self, index: int, depth: int) -> Array:
        """Return the middle (1, d) of one of the 2^depth tiles at that depth."""
        middles = self._middle[None]
        for level in range(depth):
            middles = self._halved(middles, level)[[index >> level & 1]]
        return middles

    def distance(self, targets: Array, most_tiles: int, index: int = 0, depth: int = 0) -> Array:
        """Bound each output's distance on a `share`, halving until it is within its target.

        Once `most_tiles` are spent, the tiles that are left count as they are.
        """
        stack, greatest = [(self.share(index, depth), depth)], np.zeros(len(targets))
        while stack:
            middles, depth = stack.pop()
            if len(middles) > self._batch:
                stack.append((middles[self._batch :], depth))
                middles = middles[: self._batch]
            found = self._on(middles, depth)
            is_open = (found > targets).any(axis=1) & (depth < DEEPEST and self.tiles < most_tiles)
            greatest = np.maximum(greatest, found[~is_open].max(axis=0, initial=0.0))
            if is_open.any():
                stack.append((self._halved(middles[is_open], depth), depth + 1))
        return greatest

    def probes(self, random: np.random.Generator) -> Iterator[Array]:
        """Yield the distances (probes, outputs) along random ways down, one depth after another.

        Each that is still over a target stands for 2^depth tiles (Knuth, 1975).
        """
        middles = np.tile(self._middle, (_PROBES, 1))
        for depth in count():
            yield self._on(middles, depth)
            if depth == DEEPEST:
                return
            sides = random.integers(0, 2, _PROBES)
            middles = self._halved(middles, depth)[np.arange(_PROBES) + _PROBES * sides]
