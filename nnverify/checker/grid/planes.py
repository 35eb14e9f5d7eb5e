"""Gives each cell a plane that bounds an envelope over the cell's image. See `targets` for Q."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from nnverify.checker.grid.envelopes import Field
from nnverify.checker.grid.lattice import FLOOR
from nnverify.checker.grid.mixture import begin_mixture, log_mean_exp, mix_in, mixed_plane
from nnverify.model.grid import Indices, Mask
from smc_engine.arrays import Array
from smc_engine.kernels import inlined, kernel

# Below the first, a bound on log Q serves alone; above the second, one on log(1 - Q).
_SMALL, _LARGE = math.log(0.2), math.log(0.9)
_SINGLE = 1.2e-7  # covers rounding to single precision, and that of the sums before it
_STEEPEST = 100.0
_CORNER_AXES = 6  # a sum over noise cells is taken at the corners of so many, and is flat on others


class Patches(NamedTuple):
    """The images (see `Images`) and their places on one lattice (see `Covers`)."""

    starts: Indices  # (cells + 1,), where each cell's patches begin
    centres: Array
    slopes: Array
    errors: Array
    masses: Array
    gains: Array
    moments: Array
    ranges: NDArray[np.int32]
    sizes: Array
    returns: Array
    nodes: Array  # (n, most nodes)
    strides: Indices  # (n,), in a flattened field
    variances: Array  # (n,), of the noise that is not smoothed
    tail: float  # the mass of that noise beyond its reach
    beyond: float  # the mass of the draws that lies in no noise cell


class Workspace(NamedTuple):
    tilt: Array  # (n,), slopes by the mean
    patch_slopes: Array  # (n,), this and the next by the place in the cell
    group_slopes: Array  # (n,), for one noise cell
    cell_slopes: Array  # (2, n), of the plane and of the flipped one
    corners: Array  # (2, corners): the sum over the noise cells, and one term of it
    row_starts: NDArray[np.uint64]  # (rows,), this and the next for each row of a patch's nodes
    row_heights: Array


def workspace(dimension: int, rows: int) -> Workspace:
    vectors, corners = np.empty((5, dimension)), np.empty((2, 2 ** min(dimension, _CORNER_AXES)))
    row_arrays = np.empty(rows, np.uint64), np.empty(rows)
    return Workspace(vectors[0], vectors[1], vectors[2], vectors[3:], corners, *row_arrays)


@kernel
def write_planes(
    envelopes: Field,
    patches: Patches,
    outside: float,
    active: Mask,
    first: int,
    stop: int,
    planes: NDArray[np.float32],
    flipped: Mask,
    work: Workspace,
) -> None:
    """Write the planes of the `active` cells from `first` to `stop` that have a patch.

    With G the average of Q, `envelopes[0]` bounds log G from above, and `envelopes[1]` bounds
    -log(1 - G + FLOOR). Q is `outside` beyond the grid.
    """
    for cell in range(first, stop):
        patch = patches.starts[cell]
        if patch == patches.starts[cell + 1] or not active[cell]:
            continue
        large = patches.sizes[patch] > 0 and envelopes[0, _middle(patches, patch)] > _LARGE
        large = large and patches.masses[patch] == 1.0
        chosen, offset, least_mean = -1, 0.0, 1.0  # so far, Q <= exp(0)
        for form in range(int(large), 2):
            height, reach = _cell_plane(envelopes[form], form, patches, cell, outside, work)
            if form == 0 and height + reach < _SMALL:
                chosen, offset = 0, height
                break
            if form == 0:
                mean = math.exp(min(height + _cost_of_slope(reach), 0.0))
                if mean < least_mean:
                    chosen, offset, least_mean = 0, height, mean
                continue
            # FLOOR is at most this share of the bound on 1 - G + FLOOR, and log(1 - x) >= -2 x.
            share = 1.001 * FLOOR * math.exp(height + reach) if height + reach > 60 else 1e-13
            if share < 0.5 and (
                chosen < 0 or 1 - math.exp(-height - _cost_of_slope(reach)) < least_mean
            ):
                chosen, offset = 1, -height - 2 * share
        flipped[cell], planes[cell, 0] = chosen == 1, offset
        for d in range(len(work.tilt)):
            planes[cell, 1 + d] = (
                0.0 if chosen < 0 else (1 - 2 * chosen) * work.cell_slopes[chosen, d]
            )


# Passing `Patches` to a function that is not inlined costs more than the work on a planar cell.
@inlined
def _cost_of_slope(reach: float) -> float:
    """About what the logarithm of a plane's mean over its cell loses when it is made affine."""
    return reach * reach / (2 + reach)


@inlined
def _cell_plane(
    field: Field, form: int, patches: Patches, cell: int, outside: float, work: Workspace
) -> tuple[float, float]:
    """Bound one step back from a cell. Return the offset and the sum of |slopes|."""
    first, stop, slopes = patches.starts[cell], patches.starts[cell + 1], work.cell_slopes[form]
    begin_mixture(work.corners, slopes, patches.beyond if form == 0 else 0.0)
    while first < stop:
        end = first + 1
        while end < stop and patches.masses[end] < 0.0:
            end += 1
        offset, reach = _group_plane(field, form, patches, first, end, outside, work)
        if (
            end == stop
            and first == patches.starts[cell]
            and patches.masses[first] == 1.0
            and patches.beyond == 0.0
        ):
            for d in range(len(slopes)):
                slopes[d] = work.group_slopes[d]
            return offset, reach
        mix_in(work.corners, slopes, form, patches.masses[first], offset, work.group_slopes)
        first = end
    return mixed_plane(work.corners, slopes, form)


@inlined
def _group_plane(
    field: Field,
    form: int,
    patches: Patches,
    first: int,
    stop: int,
    outside: float,
    work: Workspace,
) -> tuple[float, float]:
    """Bound `field` on all patches of one noise cell, on average over its draws."""
    slopes, own = work.group_slopes, work.patch_slopes
    offset, flat, beyond, reach, sloped = -np.inf, -np.inf, -np.inf, 0.0, False
    for patch in range(first, stop):
        if patches.returns[patch] >= 0.0:
            q = min(max(outside, patches.returns[patch] * (1 + 1e-6) + patches.tail + FLOOR), 1.0)
            beyond = max(beyond, math.log(q) if form == 0 else -math.log1p(-q))
        if patches.sizes[patch] > 0:
            own_offset, own_flat = _patch_plane(field, form, patches, patch, work)
            # The first patch sets the slopes, and the others pay for their difference.
            for d in range(len(slopes)):
                if not sloped:
                    slopes[d] = own[d]
                    reach += abs(own[d])
                own_offset += abs(own[d] - slopes[d])
            offset, flat, sloped = max(offset, own_offset), max(flat, own_flat), True
    offset, flat = max(offset, beyond + reach), max(flat, beyond)
    if sloped and reach < _STEEPEST and offset + _cost_of_slope(reach) < flat:
        return offset + _SINGLE * (abs(offset) + reach), reach
    for d in range(len(slopes)):
        slopes[d] = 0.0
    return flat + _SINGLE * abs(flat), 0.0


@inlined
def _patch_plane(
    field: Field, form: int, patches: Patches, patch: int, work: Workspace
) -> tuple[float, float]:
    """Bound `field` on the patch: return the offset for `patch_slopes`, and a constant."""
    tilt, middle = work.tilt, _middle(patches, patch)
    for d in range(len(tilt)):
        low, high = patches.ranges[patch, d, 0], patches.ranges[patch, d, 1]
        stride = patches.strides[d]
        line = middle - (low + high) // 2 * stride
        rise = field[line + high * stride] - field[line + low * stride]
        tilt[d] = rise / (patches.nodes[d, high] - patches.nodes[d, low])
        if patches.variances[d] > 0.0 and patches.returns[patch] >= 0.0:
            tilt[d] = 0.0  # the noise's effect cancels only if the plane holds on all its reach
    offset, flat = _highest(field, patches, patch, work)
    reach = 0.0
    for d in range(len(tilt)):
        offset += abs(tilt[d]) * patches.errors[patch, d] * (1 + _SINGLE)
        offset += tilt[d] * tilt[d] * patches.variances[d] / 2  # log E exp(tilt w)
        slope = 0.0
        for j in range(len(tilt)):
            term = tilt[j] * patches.slopes[patch, j, d]
            slope += term
            offset += _SINGLE * abs(term)
        work.patch_slopes[d] = slope
        reach += abs(slope)
    for k in range(patches.gains.shape[2]):
        rate = size = 0.0
        for d in range(len(tilt)):
            term = tilt[d] * patches.gains[patch, d, k]
            rate, size = rate + term, size + abs(term)
        mean, variance = patches.moments[patch, k, 0], patches.moments[patch, k, 1]
        room = 1 - mean if rate > 0.0 else 1 + mean
        offset += 2 * _SINGLE * size
        if patches.returns[patch] >= 0.0:  # the plane does not hold for all draws: take the worst
            offset += abs(rate) * room
        elif (
            form == 0
        ):  # in the other form, by Jensen's inequality, the mean alone is on the safe side
            offset += log_mean_exp(abs(rate), room, variance)
    return offset, min(flat, offset + reach)


@inlined
def _highest(field: Field, patches: Patches, patch: int, work: Workspace) -> tuple[float, float]:
    """Return the maxima of field(m) - tilt (m - centre) and of field(m) on the patch's nodes."""
    rows, last = _list_rows(patches, patch, work), len(work.tilt) - 1
    tilted = flat = -np.inf
    end = patches.ranges[patch, last, 1]
    # Four nodes of a row at a time, so that their comparisons overlap.
    for j in range(patches.ranges[patch, last, 0], end + 1, 4):
        j0, j1 = np.uint64(j), np.uint64(min(j + 1, end))
        j2, j3 = np.uint64(min(j + 2, end)), np.uint64(min(j + 3, end))
        top0 = top1 = top2 = top3 = -np.inf
        for row in range(rows):
            start, height = work.row_starts[np.uint64(row)], work.row_heights[np.uint64(row)]
            v0, v1, v2, v3 = (
                field[start + j0],
                field[start + j1],
                field[start + j2],
                field[start + j3],
            )
            top0, top1 = _larger(top0, v0 - height), _larger(top1, v1 - height)
            top2, top3 = _larger(top2, v2 - height), _larger(top3, v3 - height)
            flat = _larger(flat, np.float64(_larger(_larger(v0, v1), _larger(v2, v3))))
        for top, node in ((top0, j0), (top1, j1), (top2, j2), (top3, j3)):
            distance = patches.nodes[last, node] - patches.centres[patch, last]
            tilted = _larger(tilted, top - work.tilt[last] * distance)
    return tilted, flat


@inlined
def _list_rows(patches: Patches, patch: int, work: Workspace) -> int:
    """List the patch's rows of nodes along the last axis, and return their number."""
    starts, heights, rows = work.row_starts, work.row_heights, 1
    starts[0], heights[0] = 0, 0.0
    for d in range(len(work.tilt) - 1):
        low, high = patches.ranges[patch, d, 0], patches.ranges[patch, d, 1]
        for node in range(high, low - 1, -1):  # downward, as the first copy overwrites its source
            step = np.uint64(node * patches.strides[d])
            rise = work.tilt[d] * (patches.nodes[d, node] - patches.centres[patch, d])
            for row in range(rows):
                source, copy = np.uint64(row), np.uint64((node - low) * rows + row)
                starts[copy], heights[copy] = starts[source] + step, heights[source] + rise
        rows *= high - low + 1
    return rows


@inlined
def _middle(patches: Patches, patch: int) -> int:
    node = 0
    for d in range(len(patches.strides)):
        ends = patches.ranges[patch, d, 0] + patches.ranges[patch, d, 1]
        node += ends // 2 * patches.strides[d]
    return node


@inlined
def _larger(a: float, b: float) -> float:
    return a if a > b else b  # one instruction, which `max` is not
