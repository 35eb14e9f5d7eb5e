"""Chooses regions on which to enclose the network as a whole, and how closely."""

from dataclasses import replace

import numpy as np

from nnverify.certificates.sets import Manner
from nnverify.graph.layers import pack
from nnverify.graph.regions import Tiling, bent
from nnverify.graph.second_order import Net, laid_out
from nnverify.graph.tape import scores_of
from nnverify.methods.sets.survey import principal_axes
from smc_engine.arrays import Array
from smc_engine.network import Network

_POINTS = 4096  # to which a plane is fitted
_NEAREST = 2.0  # times the distance that those show: no target is lower
# Each region's width over the runs' reach, which leaves room for the sets, and its share of work.
# The first is around the starts alone.
_ROOMS = {1.001: 0.1, 1.08: 0.55, 1.35: 0.35}
_SLANTED = 0.15  # a correlation matrix with a smaller eigenvalue gets slanted regions
_SLACK = 8  # times the tiles that are expected: beyond, a proof is cut short


def with_regions(
    manner: Manner, network: Network, inputs: Array, first: int, work: float
) -> Manner | None:
    """Add regions around the network's `inputs` (N, d) along some runs, for about so much `work`.

    The `first` of them are those of step 0. The answer is None if no region would enclose the
    network more closely than its own enclosure of those does.
    """
    origin, units, variances, directions = principal_axes(inputs)
    basis = (directions if variances[0] < _SLANTED else np.eye(len(origin))) * units
    basis *= 4 * np.abs((inputs - origin) @ np.linalg.inv(basis)).max() + 1
    places, net = (inputs - origin) @ np.linalg.inv(basis), bent(laid_out(pack(network)))

    def around(points: Array, room: float) -> Array:
        low, high = points.min(axis=0), points.max(axis=0)
        return ((low + high)[:, None] + np.outer(room * (high - low) + 1e-9, [-1, 1])) / 2

    own = aimed(net, network, origin, basis, around(places[:first], 1.0), 0.0)[1]
    boxes = np.array(
        [around(places if i else places[:first], room) for i, room in enumerate(_ROOMS)]
    )
    found = [
        aimed(net, network, origin, basis, box, work * share)
        for box, share in zip(boxes, _ROOMS.values(), strict=True)
    ]
    planes, targets, tiles = map(np.array, zip(*found, strict=True))
    kept = (targets / own).max(axis=1) < 0.5
    if not kept[1:].any():
        return None
    return replace(
        manner,
        origin=origin,
        basis=basis,
        precision=np.zeros(len(own)),
        regions=boxes[kept],
        planes=planes[kept],
        targets=targets[kept],
        effort=int(_SLACK * tiles.max() / 16) + 256,
    )


def aimed(
    net: Net, network: Network, origin: Array, basis: Array, box: Array, work: float
) -> tuple[Array, Array, float]:
    """Return a plane (outputs, 1 + d), the least targets that `work` may prove, and their tiles."""
    random, middle, half = np.random.default_rng(0), box.mean(axis=1), np.ptp(box, axis=1) / 2
    spread = np.clip(random.uniform(-1.2, 1.2, (_POINTS, len(box))), -1, 1)
    scores = scores_of(network, origin + (middle + spread * half) @ basis).T
    slopes = np.linalg.lstsq(np.column_stack([np.ones(_POINTS), spread]), scores)[0][1:]
    left = scores - spread @ slopes
    slopes /= half[:, None]
    plane = np.column_stack([(left.max(axis=0) + left.min(axis=0)) / 2 - middle @ slopes, slopes.T])
    least, tiling = (
        _NEAREST * np.ptp(left, axis=0) / 2 + 1e-9 * np.abs(scores).max(),
        Tiling(net, origin, basis, box, plane),
    )
    # By depth and probe, the least factor on `least` at which halving stops there.
    excess: list[Array] = []
    for found in tiling.probes(random):
        excess.append(np.minimum((found / least).max(axis=1), excess[-1] if excess else np.inf))
        if excess[-1].max() <= 1 or 2.0 ** len(excess) * tiling.work / tiling.tiles > 256 * work:
            break
    for factor in 1.1 ** np.arange(200):
        tiles = 1 + 2.0 ** np.arange(1, len(excess) + 1) @ (np.array(excess) > factor).mean(axis=1)
        if (tiles - 1) * tiling.work / tiling.tiles <= work:
            break
    return plane, factor * least, tiles
