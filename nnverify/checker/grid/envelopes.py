"""Values at the nodes whose multilinear interpolation bounds log G between the nodes as well.

G is a Gaussian average of a non-negative function. docs/coupled.md proves the inequalities.
"""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from nnverify.checker.grid.lattice import Axis
from smc_engine.arrays import Array
from smc_engine.kernels import inner, kernel

Field = NDArray[np.float32]


def log_error(dimension: int) -> float:
    """Bound the error of a computed log G: single precision up to 128, and that of each axis."""
    return 4e-6 + 5e-7 * dimension


def interpolation_term(axes: Sequence[Axis]) -> float:
    """Return the most by which log G can exceed its multilinear interpolation."""
    return sum(axis.squared_spacing for axis in axes) / 8


def upper_envelope(averages: Array, least: float, axes: Sequence[Axis]) -> Array:
    """Turn the `averages` on a slab, of a function that is at least `least`, into an envelope."""
    # The interpolation term is relative, so it is charged on the excess over `least` alone.
    factor, error = np.exp(interpolation_term(axes)), log_error(len(axes))
    averages *= factor * (1 + 2 * error)
    averages -= (factor - 1) * least
    logs = np.log(averages, out=averages)
    stride = 1
    for axis in reversed(axes):
        if not axis.smoothed:
            # Across a slice G is affine, and Hoeffding's lemma bounds its logarithm by the chord.
            ends = logs.reshape(-1, 2, stride)
            rise = np.abs(ends[:, 1] - ends[:, 0])
            ends += np.minimum(rise * rise / 8, rise)[:, None]
        stride *= len(axis.nodes)
    return logs


@inner
def _sag(four_point: float, squared_spacing: float) -> float:
    """Bound how far log G sinks below its chord on an edge of the lattice.

    `four_point` is the sum of the second differences of log G at the edge's two ends.
    """
    bend = max(four_point + 2 * squared_spacing, 0.0)
    rise = bend / 2 + min(bend / 2, bend * bend * (0.125 + 0.1 * bend))
    return max(rise - squared_spacing / 2, 0.0) / 4


@kernel
def lower_envelope(
    logs: Field,
    shape: NDArray[np.int64],
    squared_spacings: Array,
    error: float,
    first: int,
    stop: int,
    total: Array,
    out: Field,
) -> None:
    """Write minus the lower envelope of `logs` into `out`, for rows `first` to `stop` of axis 0.

    Each node is lowered, for each axis, by the sag of the worse of its two edges. The two
    outermost nodes of a smoothed axis get no valid value. `total` is scratch for these rows.
    """
    size = len(logs)
    row = size // shape[0]
    start, count = first * row, (stop - first) * row
    for i in range(count):
        total[i] = 2 * error - logs[start + i]
    stride = size
    for d in range(len(shape)):
        stride //= shape[d]
        spacing, line = squared_spacings[d], stride * shape[d]
        if spacing == 0.0:
            continue
        for base in range(start // line * line, start + count, line):
            # Next to an outermost node only the inner edge counts: its stencil stands in twice.
            for low, high, back, ahead in (
                (1, 2, 0, 0),
                (2, shape[d] - 2, -stride, 0),
                (shape[d] - 2, shape[d] - 1, -stride, -stride),
            ):
                begin = max(base + low * stride, start)
                length = min(base + high * stride, start + count) - begin
                if length > 0:
                    target = total[begin - start : begin - start + length]
                    behind, before = logs[begin + back - stride :], logs[begin + ahead - stride :]
                    _add_sags(target, behind, before, stride, spacing, error)
    for i in range(count):
        out[start + i] = total[i] + 1e-7 * abs(total[i])  # up, for single precision


@inner
def _add_sags(
    total: Array, behind: Field, ahead: Field, stride: int, squared_spacing: float, error: float
) -> None:
    """Add the worse sag of two edges, whose four-node stencils start in `behind` and `ahead`."""
    one, two, three = np.uint64(stride), np.uint64(2 * stride), np.uint64(3 * stride)
    for index in range(len(total)):
        i = np.uint64(index)
        first = np.float64(behind[i]) - behind[i + one] - behind[i + two] + behind[i + three]
        second = np.float64(ahead[i]) - ahead[i + one] - ahead[i + two] + ahead[i + three]
        total[i] += _sag(max(first, second) + 4 * error, squared_spacing)
