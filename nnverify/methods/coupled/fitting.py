"""Fits each cell a plane that bounds an envelope over the cell's image. See `targets` for Q."""

import math
from typing import NamedTuple

import numpy as np
from numba.extending import register_jitable
from numpy.typing import NDArray

from nnverify.methods.coupled.envelopes import Field
from nnverify.methods.coupled.lattice import FLOOR
from nnverify.model.grid import Indices, Mask
from smc_engine.arrays import Array
from smc_engine.kernels import kernel

# Below the first, a bound on log Q serves alone; above the second, one on log(1 - Q).
_SMALL, _LARGE = math.log(0.2), math.log(0.9)
_SINGLE = 1.2e-7  # rounding to single precision, and every smaller error of that kind

# Passing `Patches` to a function that is not inlined costs more than the work on a planar cell.
_inlined = register_jitable(_nrt=False, forceinline=True, error_model="numpy")


class Patches(NamedTuple):
    """The images (see `Images`) and their places on one lattice (see `Covers`)."""

    starts: Indices  # (cells + 1,), where each cell's patches begin
    centres: Array
    slopes: Array
    errors: Array
    ranges: NDArray[np.int32]
    sizes: Array
    returns: Array
    nodes: Array  # (n, most nodes)
    strides: Indices  # (n,), in a flattened field
    variances: Array  # (n,), of the noise that is not smoothed
    tail: float  # the mass of that noise beyond its reach


@_inlined
def _larger(a: float, b: float) -> float:
    return a if a > b else b  # one instruction, which `max` is not


@_inlined
def _highest(
    field: Field, patches: Patches, patch: int, tilt: Array, index: Indices
) -> tuple[float, float]:
    """Return the greatest of field(m) - tilt (m - centre), and of field(m), on the patch's nodes.

    The last axis is taken four nodes at a time, the one before it by the innermost loop, and the
    others by counting in `index`.
    """
    ranges, nodes, centre = patches.ranges[patch], patches.nodes, patches.centres[patch]
    last = len(index) - 1
    across = max(last - 1, 0)
    rows, row_tilt = (ranges[across, 1] - ranges[across, 0] + 1, tilt[across]) if last else (1, 0.0)
    line, stride = nodes[across, ranges[across, 0] :], patches.strides[across]
    for d in range(last):
        index[d] = ranges[d, 0]
    tilted = flat = -np.inf
    end = ranges[last, 1]
    for j0 in range(ranges[last, 0], end + 1, 4):
        j1, j2, j3 = min(j0 + 1, end), min(j0 + 2, end), min(j0 + 3, end)
        top0 = top1 = top2 = top3 = -np.inf
        d = 0
        while d >= 0:
            base, shift = ranges[across, 0] * stride if last else 0, 0.0
            for d in range(across):
                base += index[d] * patches.strides[d]
                shift += tilt[d] * (nodes[d, index[d]] - centre[d])
            for row in range(rows):
                height = shift + row_tilt * (line[np.uint64(row)] - centre[across])
                v0, v1 = field[np.uint64(base + j0)], field[np.uint64(base + j1)]
                v2, v3 = field[np.uint64(base + j2)], field[np.uint64(base + j3)]
                top0, top1 = _larger(top0, v0 - height), _larger(top1, v1 - height)
                top2, top3 = _larger(top2, v2 - height), _larger(top3, v3 - height)
                flat = _larger(flat, np.float64(_larger(_larger(v0, v1), _larger(v2, v3))))
                base += stride
            d = across - 1
            while d >= 0 and index[d] == ranges[d, 1]:
                index[d] = ranges[d, 0]
                d -= 1
            if d >= 0:
                index[d] += 1
        for top, j in ((top0, j0), (top1, j1), (top2, j2), (top3, j3)):
            tilted = _larger(tilted, top - tilt[last] * (nodes[last, j] - centre[last]))
    return tilted, flat


@_inlined
def _middle(patches: Patches, patch: int) -> int:
    node = 0
    for d in range(len(patches.strides)):
        node += (
            (patches.ranges[patch, d, 0] + patches.ranges[patch, d, 1]) // 2 * patches.strides[d]
        )
    return node


@_inlined
def _patch_plane(
    field: Field, patches: Patches, patch: int, slopes: Array, tilt: Array, index: Indices
) -> tuple[float, float]:
    """Return an offset that with `slopes` bounds `field` on the patch, and a constant that does."""
    n, middle = len(slopes), _middle(patches, patch)
    for d in range(n):
        low, high = patches.ranges[patch, d, 0], patches.ranges[patch, d, 1]
        stride = patches.strides[d]
        line = middle - (low + high) // 2 * stride
        rise = field[line + high * stride] - field[line + low * stride]
        tilt[d] = rise / (patches.nodes[d, high] - patches.nodes[d, low])
    offset, flat = _highest(field, patches, patch, tilt, index)
    reach = 0.0
    for d in range(n):
        offset += abs(tilt[d]) * patches.errors[patch, d] * (1 + _SINGLE)
        offset += tilt[d] * tilt[d] * patches.variances[d] / 2
        slope = 0.0
        for j in range(n):
            term = tilt[j] * patches.slopes[patch, j, d]
            slope += term
            offset += _SINGLE * abs(term)
        slopes[d] = slope
        reach += abs(slope)
    return offset, min(flat, offset + reach)


@_inlined
def _cell_plane(
    field: Field,
    flipped: bool,
    patches: Patches,
    cell: int,
    outside: float,
    slopes: Array,
    scratch: Array,
    index: Indices,
) -> tuple[float, float]:
    """Bound `field` on all of a cell's patches. Fill `slopes`; return the offset and their sum."""
    offset, flat, reach, sloped = -np.inf, -np.inf, 0.0, False
    beyond = -np.inf
    for patch in range(patches.starts[cell], patches.starts[cell + 1]):
        if patches.returns[patch] >= 0.0:
            q = max(outside, patches.returns[patch] * (1 + 1e-6) + patches.tail + FLOOR)
            unflipped = math.log(q) if not flipped else -math.log1p(-q) if q < 1.0 else np.inf
            beyond = max(beyond, unflipped)
        if patches.sizes[patch] > 0:
            own = scratch[1] if sloped else slopes
            own_offset, own_flat = _patch_plane(field, patches, patch, own, scratch[0], index)
            for d in range(len(slopes)):
                own_offset += abs(own[d] - slopes[d])
                reach += 0.0 if sloped else abs(own[d])
            offset, flat, sloped = max(offset, own_offset), max(flat, own_flat), True
    offset, flat = max(offset, beyond + reach), max(flat, beyond)
    # The last term is about what a slope costs when the plane becomes an affine bound.
    if sloped and reach < 100.0 and offset + reach * reach / (2 + reach) < flat:
        return offset + _SINGLE * (abs(offset) + reach), reach
    for d in range(len(slopes)):
        slopes[d] = 0.0
    return flat + _SINGLE * abs(flat), 0.0


@kernel
def fit_planes(
    above: Field,
    below: Field,
    patches: Patches,
    outside: float,
    first: int,
    stop: int,
    planes: NDArray[np.float32],
    flipped: Mask,
    scratch: Array,
    index: Indices,
) -> None:
    """Write the planes of the cells `first` to `stop` that have a patch.

    With G the average of Q, `above` is an upper envelope of log G, and `below` one of
    -log(1 - G + FLOOR). Q is `outside` beyond the grid. `scratch` is (4, n) and `index` (n,).
    """
    direct, mirrored, rest = scratch[0], scratch[1], scratch[2:]
    for cell in range(first, stop):
        patch = patches.starts[cell]
        if patch == patches.starts[cell + 1]:
            continue
        best, offset, sign, peak = 1.0, 0.0, 0.0, 0.0  # so far, Q <= exp(0)
        if patches.sizes[patch] == 0 or above[_middle(patches, patch)] < _LARGE:
            a, reach = _cell_plane(above, False, patches, cell, outside, direct, rest, index)
            peak = a + reach
            mean = 0.0 if peak < _SMALL else math.exp(min(a, 1.0)) * math.cosh(reach)
            if mean < best:
                best, offset, sign = mean, a, 1.0
        if peak >= _SMALL:
            a, reach = _cell_plane(below, True, patches, cell, outside, mirrored, rest, index)
            share = 1.001 * FLOOR * math.exp(min(a + reach, 700.0))  # of the bound, at its least
            if share < 0.5 and (sign == 0.0 or 1 - math.exp(-a - reach**2 / (2 + reach)) < best):
                offset, sign = -a - 2 * share, -1.0  # log(1 - x) >= -2 x
        flipped[cell] = sign < 0
        planes[cell, 0] = offset
        for d in range(len(index)):
            planes[cell, 1 + d] = 0.0 if sign == 0 else direct[d] if sign > 0 else -mirrored[d]
