"""The compiled loop behind `enclose`: affine forms pushed forward through the layers.

A layer's values are the columns of `forms`. Row 0 holds their values at the box's centre, the
next rows their derivatives by each input, and every later row the coefficients of one unknown in
[-1, 1], which stands for the relaxation error of one unstable ReLU.
"""

import numpy as np

from smc_engine.arrays import Array
from smc_engine.kernels import entry_point, inner

_LONGEST_RUN = 64


@inner
def _affine(forms: Array, rows: int, layer: Array, inputs: int, outputs: int, out: Array) -> None:
    """Apply a layer that is packed as its transposed weights and then its bias."""
    for row in range(rows):
        target = out[row]
        for j in range(outputs):
            target[j] = layer[inputs * outputs + j] if row == 0 else 0.0
        for i in range(inputs):
            value = forms[row, i]
            if value != 0.0:
                weights = layer[i * outputs :]
                for j in range(outputs):
                    target[j] += value * weights[j]


@inner
def _relu(forms: Array, rows: int, width: int, radius: Array) -> int:
    """Apply the ReLUs in place, and return the number of rows with one added for each unstable."""
    inputs, known = len(radius), rows
    for j in range(width):
        spread = 0.0
        for row in range(1, known):
            spread += abs(forms[row, j]) * (radius[row - 1] if row <= inputs else 1.0)
        low, high = forms[0, j] - spread, forms[0, j] + spread
        if low >= 0.0:
            continue
        slope = high / (high - low) if high > 0.0 else 0.0
        for row in range(known):
            forms[row, j] *= slope
        if high > 0.0:
            # On [low, high], relu(t) - slope t lies in [0, -slope low].
            half_gap = -0.5 * slope * low
            for i in range(width):
                forms[rows, i] = 0.0
            forms[rows, j] = half_gap
            forms[0, j] += half_gap
            rows += 1
    return rows


@entry_point
def enclose_boxes(
    layers: Array,
    widths: np.ndarray,
    centres: Array,
    radii: Array,
    values: Array,
    jacobians: Array,
    errors: Array,
) -> int:
    """Fill `values`, `jacobians` and `errors`, and return the multiplications spent, at most.

    Runs of consecutive boxes are tried together. Where their hull lies in one affine piece, they
    all inherit that piece; otherwise the run is split, down to a single box and its relaxation.
    """
    count, inputs = centres.shape
    capacity, widest = 1, 0
    for width in widths:
        capacity += width
        widest = max(widest, width)
    forms, spare = np.empty((capacity, widest)), np.empty((capacity, widest))
    centre, radius = np.empty(inputs), np.empty(inputs)
    first, run, work = 0, 1, 0
    while first < count:
        run = min(run, count - first)
        for d in range(inputs):
            low, high = np.inf, -np.inf
            for box in range(first, first + run):
                low = min(low, centres[box, d] - radii[box, d])
                high = max(high, centres[box, d] + radii[box, d])
            centre[d], radius[d] = 0.5 * (low + high), 0.5 * (high - low)
            forms[0, d] = centre[d]
            for row in range(inputs):
                forms[1 + row, d] = 1.0 if row == d else 0.0
        rows, start = 1 + inputs, 0
        for depth in range(1, len(widths)):
            _affine(forms, rows, layers[start:], widths[depth - 1], widths[depth], spare)
            forms, spare = spare, forms
            work += rows * widths[depth - 1] * widths[depth]
            start += (widths[depth - 1] + 1) * widths[depth]
            if depth < len(widths) - 1:
                rows = _relu(forms, rows, widths[depth], radius)
                if run > 1 and rows > 1 + inputs:
                    break
        exact = rows == 1 + inputs
        if not exact and run > 1:
            run = max(1, run // 4)
            continue
        for box in range(first, first + run):
            for j in range(widths[-1]):
                value, error = forms[0, j], 0.0
                for d in range(inputs):
                    value += forms[1 + d, j] * (centres[box, d] - centre[d])
                    jacobians[box, j, d] = forms[1 + d, j]
                for row in range(1 + inputs, rows):
                    error += abs(forms[row, j])
                values[box, j], errors[box, j] = value, error
        first += run
        run = min(2 * run, _LONGEST_RUN) if exact else 1
    return work
