"""A network as a whole: planes proven once on tiles, and put together for any set that they cover.

The tiles halve the box [-1, 1]^d of y, where the network's input is origin + y @ basis. Each is
enclosed when a set first needs it. What a set gets depends on that set alone, never on which tiles
are already there.
"""

from typing import NamedTuple

import numpy as np

from nnverify.graph.forms import SUMS, dot, reach_of, total
from nnverify.graph.layers import Integers
from nnverify.graph.second_order import Net, Room, enclose
from nnverify.numerics.product import padded
from smc_engine.arrays import Array
from smc_engine.kernels import apart, inner

DEEPEST = 48  # halvings, so that each tile's middle and width are exact
_CHILD, _DEPTH, _IS_ENCLOSED = range(3)
_SPLITS_A_TILE = 8  # for one set, times the tiles that it may hold at once
_NUMBERS_KEPT = 2**24  # beyond so many, the tiles are forgotten and proven again
_NEAR = 1.2  # times the distance that the tiles' middles show: a bound within that is final
_WORK_A_VISIT = 600


class Atlas(NamedTuple):
    most: int  # tiles for one set; 0 for no atlas
    precision: Array  # (outputs,): an error that is not worth a second enclosure
    origin: Array  # (d,)
    basis: Array  # (d, d)
    inverse: Array  # of the basis, roughly
    axes: Integers  # (DEEPEST,): the one that each depth halves
    halves: Array  # (DEEPEST + 1, d): a tile's half-widths at each depth
    regions: Array  # (R, d, 2): boxes of y that stand in for the tiles, if there are any
    region_planes: Array  # (R, outputs, 2 + d): as `planes`, but with the value at y = 0
    used: Integers  # tiles, and the multiplications spent on them
    links: Integers  # (tiles, 3)
    middles: Array  # (tiles, d)
    planes: Array  # (tiles, outputs, 2 + d): the value at the middle, the error, and the slopes
    # For the set at hand:
    lists: Integers  # (2, 2 most): the tiles that may meet it
    places: Array  # (d, 1 + unknowns): its forms in y
    metric: Array  # (d + 3, d): the inverse of its shape, its reach, and two directions
    along: Array  # (unknowns,)
    found: Array  # (outputs, 6 + d): see `cover`
    distances: Array  # (2 most, outputs, 2): each tile's from the plane, as middle and radius


def halving_order(net: Net, basis: Array) -> tuple[Integers, Array]:
    """Return `Atlas.axes` and `halves`: each time, the axis that the first layer sees as widest."""
    first = net.weights[0, : net.starts[1]].reshape(padded(net.widths[0]), -1)[: len(basis)]
    seen, halves, axes = np.abs(basis @ first).sum(axis=1), np.ones((DEEPEST + 1, len(basis))), []
    for depth in range(DEEPEST):
        axes.append(int(np.argmax(seen * halves[depth])))
        halves[depth + 1 :, axes[-1]] /= 2
    return np.array(axes), halves


def atlas_for(
    net: Net,
    unknowns: int,
    most: int,
    frame: tuple[Array, Array, Array],
    regions: Array,
    region_planes: Array,
) -> Atlas:
    """The `frame` is the precision, the origin and the basis."""
    (precision, origin, basis), outputs = frame, int(net.widths[-1])
    d, (axes, halves) = len(origin), halving_order(net, basis)
    tiles = (
        1 + 4 * _SPLITS_A_TILE * most + bool(most) * _NUMBERS_KEPT // (outputs * (2 + d) + d + 3)
    )
    return Atlas(
        most,
        np.array(precision, float),
        np.array(origin, float),
        np.array(basis, float, order="C"),
        np.ascontiguousarray(np.linalg.inv(basis)),
        axes,
        halves,
        np.array(regions, float, order="C").reshape(-1, d, 2),
        np.ascontiguousarray(region_planes),
        np.array([1, 0]),
        np.zeros((tiles, 3), np.int64),
        np.zeros((tiles, d)),
        np.zeros((tiles, outputs, 2 + d)),
        np.zeros((2, 2 * most + 2), np.int64),
        np.zeros((d, 1 + unknowns)),
        np.zeros((d + 3, d)),
        np.zeros(unknowns),
        np.zeros((outputs, 6 + d)),
        np.zeros((2 * most + 2, outputs, 2)),
    )


@apart
def _place(atlas: Atlas, inputs: Array, columns: int, ball: int, lost: Array) -> bool:
    """Write the set in y, and what each input loses by that. Return whether the tiles cover it."""
    d, places, metric = len(atlas.origin), atlas.places, atlas.metric
    for a in range(d):
        row = places[a, : 1 + columns]
        for c in range(1 + columns):
            row[c] = 0.0
        for i in range(d):
            weight, source = atlas.inverse[i, a], inputs[i]
            for c in range(1 + columns):
                row[c] += weight * source[c]
            row[0] -= weight * atlas.origin[i]
        metric[d, a] = reach_of(row[1:], ball) * (1 + SUMS) + SUMS
        if not abs(row[0]) + metric[d, a] <= 1.0:
            return False
    for i in range(d):
        rest, size = atlas.along[: 1 + columns], abs(atlas.origin[i])
        for c in range(1 + columns):
            rest[c] = inputs[i, c]
        rest[0] -= atlas.origin[i]
        for a in range(d):
            weight, row = atlas.basis[a, i], places[a]
            for c in range(1 + columns):
                rest[c] -= weight * row[c]
            size += abs(weight) * (1 + total(row[: 1 + columns]))
        lost[i] = total(rest) + SUMS * size  # this also covers the rounding of each tile's place
    for a in range(d):
        for b in range(d):
            metric[a, b] = dot(places[a, 1 : 1 + columns], places[b, 1 : 1 + columns])
        metric[a, a] = 1.02 * metric[a, a] + 1e-20
    for a in range(d):  # inverts in place. It only guesses directions, so its rounding is harmless
        pivot, metric[a, a] = 1 / metric[a, a], 1.0
        for b in range(d):
            metric[a, b] *= pivot
        for other in range(d):
            if other != a:
                factor, metric[other, a] = metric[other, a], 0.0
                for b in range(d):
                    metric[other, b] -= factor * metric[a, b]
    return True


@inner
def _may_meet(atlas: Atlas, tile: int, columns: int, ball: int, closely: bool) -> bool:
    """Try the axes, and if `closely` one more direction, to separate a tile from the set."""
    d, metric, halves = len(atlas.origin), atlas.metric, atlas.halves[atlas.links[tile, _DEPTH]]
    nearest, is_out = metric[d + 1], False
    for a in range(d):
        offset = atlas.middles[tile, a] - atlas.places[a, 0]
        if abs(offset) - halves[a] > metric[d, a]:
            return False
        nearest[a] = offset - min(max(offset, -halves[a]), halves[a])
        is_out = is_out or nearest[a] != 0.0
    if not (closely and is_out):
        return True
    along, gap = atlas.along[:columns], 0.0
    for c in range(columns):
        along[c] = 0.0
    for a in range(d):
        weight, row = dot(metric[a], nearest), atlas.places[a, 1:]
        gap += weight * (atlas.middles[tile, a] - atlas.places[a, 0])
        gap -= abs(weight) * (halves[a] + 1e-11)
        for c in range(columns):
            along[c] += weight * row[c]
    return not gap > reach_of(along, ball)


@apart
def _add_halves(
    atlas: Atlas, tile: int, tiles: Integers, count: int, columns: int, ball: int, closely: bool
) -> int:
    """Append those halves of `tile` that the set may meet, and return the new count."""
    links, middles, depth = atlas.links, atlas.middles, atlas.links[tile, _DEPTH]
    if links[tile, _CHILD] == 0:
        links[tile, _CHILD], axis = atlas.used[0], atlas.axes[depth]
        for side in range(2):
            half = atlas.used[0] + side
            links[half, _CHILD], links[half, _DEPTH], links[half, _IS_ENCLOSED] = 0, depth + 1, 0
            for a in range(middles.shape[1]):
                middles[half, a] = middles[tile, a]
            middles[half, axis] += (2 * side - 1) * atlas.halves[depth + 1, axis]
        atlas.used[0] += 2
    for half in range(links[tile, _CHILD], links[tile, _CHILD] + 2):
        if _may_meet(atlas, half, columns, ball, closely):
            tiles[count], count = half, count + 1
    return count


@inner
def lay_tile(room: Room, origin: Array, basis: Array, middle: Array, halves: Array) -> None:
    for i in range(len(origin)):
        room.forms[0, 0, i] = origin[i]
        for a in range(len(origin)):
            room.forms[0, 0, i] += middle[a] * basis[a, i]
            room.forms[0, 1 + a, i] = halves[a] * basis[a, i]


@inner
def _enclose_tile(atlas: Atlas, net: Net, room: Room, tile: int) -> None:
    d, halves = len(atlas.origin), atlas.halves[atlas.links[tile, _DEPTH]]
    lay_tile(room, atlas.origin, atlas.basis, atlas.middles[tile], halves)
    atlas.used[1] += enclose(net, room, d, 0, 0)
    for j in range(len(room.results)):
        plane, result = atlas.planes[tile, j], room.results[j]
        plane[0], plane[1] = result[0], result[1] if abs(result[0]) + result[1] < np.inf else np.inf
        for a in range(d):
            plane[2 + a] = result[4 + a] / halves[a]
    atlas.links[tile, _IS_ENCLOSED] = 1


@apart
def _measure(atlas: Atlas, tiles: Integers) -> bool:
    """Take the tiles' mean plane, and bound their distance from it. Return whether that is final.

    The error of a union is the greatest, over its tiles, of the tile's own error plus the distance
    of its plane from the common one.
    """
    d, is_final = len(atlas.origin), True
    for j in range(len(atlas.found)):
        found, volume = atlas.found[j], 0.0
        slopes = found[6:]
        for a in range(d):
            slopes[a] = 0.0
        for tile in tiles:
            weight = 1.0 / (1 << atlas.links[tile, _DEPTH])
            volume += weight
            for a in range(d):
                slopes[a] += weight * atlas.planes[tile, j, 2 + a]
        for a in range(d):
            slopes[a] /= volume
        low, high, least, most, size = np.inf, -np.inf, np.inf, -np.inf, total(slopes)
        for place, tile in enumerate(tiles):
            plane, depth = atlas.planes[tile, j], atlas.links[tile, _DEPTH]
            middle, radius = plane[0], plane[1]
            for a in range(d):
                middle -= slopes[a] * atlas.middles[tile, a]
                radius += abs(plane[2 + a] - slopes[a]) * atlas.halves[depth, a]
            if not abs(middle) + radius < np.inf:
                middle, radius = 0.0, np.inf
            atlas.distances[place, j, 0], atlas.distances[place, j, 1] = middle, radius
            low, high = min(low, middle - radius), max(high, middle + radius)
            least, most = min(least, middle), max(most, middle)
        found[0] = (low + high) / 2
        found[1] = (high - low) / 2 + 4 * SUMS * (abs(low) + abs(high) + size)
        # Tiles that reach beyond these two are worth halving.
        is_open = high - low > max(_NEAR * (most - least), 2 * atlas.precision[j])
        found[2] = (low + least) / 2 if is_open else -np.inf
        found[3] = (high + most) / 2 if is_open else np.inf
        is_final = is_final and not is_open
    return is_final


@inner
def _by_regions(atlas: Atlas) -> None:
    """Give each output the closest plane of all regions that hold the set."""
    d, found = len(atlas.origin), atlas.found
    for j in range(len(found)):
        found[j, 1] = np.inf
    for region, planes in enumerate(atlas.region_planes):
        holds = True
        for a in range(d):
            (low, high), middle, reach = (
                atlas.regions[region, a],
                atlas.places[a, 0],
                atlas.metric[d, a],
            )
            holds = holds and low <= middle - reach and middle + reach <= high
        for j in range(len(found) if holds else 0):
            if planes[j, 1] < found[j, 1]:
                found[j, 0], found[j, 1] = planes[j, 0], planes[j, 1]
                for a in range(d):
                    found[j, 6 + a] = planes[j, 2 + a]


@apart
def cover(
    atlas: Atlas, net: Net, room: Room, inputs: Array, columns: int, ball: int, lost: Array
) -> int:
    """Enclose the network on the set whose forms are `inputs` (d, 1 + columns), by its tiles.

    Output j is then within `found[j, 1]` of `found[j, 0]` + `found[j, 6:]` @ y, at inputs that are
    off by `lost`, and y has the forms `places`. Returns a measure of the work, or 0 for no result.
    """
    if not _place(atlas, inputs, columns, ball, lost):
        return 0
    if len(atlas.regions):
        _by_regions(atlas)
        return _WORK_A_VISIT
    d, splits, visits = len(atlas.origin), _SPLITS_A_TILE * atlas.most, 0
    if atlas.used[0] + 2 * splits + 4 * atlas.most > len(atlas.links):
        atlas.used[0], atlas.links[0, _CHILD] = 1, 0
    tiles, halved, count, widest = atlas.lists[0], atlas.lists[1], 1, 0.0
    tiles[0] = 0
    for a in range(d):
        widest = max(widest, atlas.metric[d, a])
    for depth in range(DEEPEST):  # down to tiles as wide as the set
        if atlas.halves[depth, atlas.axes[depth]] <= widest or 4 * count > min(atlas.most, splits):
            break
        more, splits = 0, splits - count
        for tile in tiles[:count]:
            more = _add_halves(atlas, tile, halved, more, columns, ball, 16 * count > atlas.most)
        tiles, halved, count = halved, tiles, more
    while count > 0:
        for tile in tiles[:count]:
            if not atlas.links[tile, _IS_ENCLOSED]:
                _enclose_tile(atlas, net, room, tile)
        visits += count
        if _measure(atlas, tiles[:count]) or splits <= 0:
            break
        more, before = 0, splits
        for place, tile in enumerate(tiles[:count]):
            is_wide = False
            for j in range(len(atlas.found)):
                middle, radius = atlas.distances[place, j, 0], atlas.distances[place, j, 1]
                is_wide |= (
                    middle - radius < atlas.found[j, 2] or middle + radius > atlas.found[j, 3]
                )
            if is_wide and atlas.links[tile, _DEPTH] < DEEPEST:
                more, splits = (
                    _add_halves(atlas, tile, halved, more, columns, ball, count > 0),
                    splits - 1,
                )
            else:
                halved[more], more = tile, more + 1
        if more > atlas.most or splits == before:
            break
        tiles, halved, count = halved, tiles, more
    return _WORK_A_VISIT * visits if count > 0 else 0
