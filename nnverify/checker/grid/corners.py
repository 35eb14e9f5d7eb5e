"""The envelopes where there is no additive noise: each cell's own bounds, at its corners."""

import math

import numpy as np
from numpy.typing import NDArray

from nnverify.checker.grid.envelopes import Field
from nnverify.checker.grid.targets import AS_ZERO, BY_PLANE, affine_bounds
from nnverify.model.grid import Indices, Mask
from nnverify.model.grid_bounds import LOG_ZERO
from smc_engine.kernels import kernel

_SINGLE = 1.2e-7  # covers rounding to single precision, as a share of the sizes of all terms


@kernel
def fill_corners(
    planes: NDArray[np.float32],
    flipped: Mask,
    roles: NDArray[np.int8],
    floor: float,
    cells: Indices,
    shape: Indices,
    strides: Indices,
    envelopes: Field,
) -> None:
    """Write values whose interpolation bounds log Q, and -log(1 - Q + floor), on each of `cells`.

    A plane is its own interpolation, so it serves the envelope of its form as it is. For the other
    it is made affine. The logarithm of that is under its tangent, and minus it under its chord.
    """
    n = len(shape)
    for cell in cells:
        first, rest, reach = 0, cell, 0.0
        for d in range(n - 1, -1, -1):
            first, rest = first + 2 * (rest % shape[d]) * strides[d], rest // shape[d]
            reach += abs(planes[cell, 1 + d])
        offset, role, flips = np.float64(planes[cell, 0]), roles[cell], flipped[cell]
        if role == BY_PLANE and offset == LOG_ZERO and not flips:
            role = AS_ZERO
        reach = reach if role == BY_PLANE else 0.0
        q_low, q_high, r_low, r_high = affine_bounds(offset, reach, flips, role)
        middle = (q_low + q_high) / 2 + floor
        height, rate = math.log(middle), (q_high - q_low) / (2 * middle)
        for corner in range(1 << n):
            node, rise = first, 0.0
            for d in range(n):
                node += strides[d] * (corner >> d & 1)
                rise += planes[cell, 1 + d] if corner >> d & 1 else -planes[cell, 1 + d]
            place = rise / reach if reach > 0.0 else 0.0
            above = offset + rise if role == BY_PLANE and not flips else height + rate * place
            if role == BY_PLANE and flips:
                below: float = -(offset + rise)
            else:
                below = -math.log((r_low * (1 - place) + r_high * (1 + place)) / 2 + floor)
            envelopes[0, node] = above + _SINGLE * (abs(above) + reach) + 1e-12
            envelopes[1, node] = below + _SINGLE * (abs(below) + reach) + 1e-12
