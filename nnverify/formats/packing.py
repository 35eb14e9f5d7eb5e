"""Makes a large result small on disk, while it stays an `.npz` file with the same arrays."""

import zipfile
from collections.abc import Mapping
from dataclasses import replace
from typing import IO, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from nnverify import clock
from nnverify.model.bounds import Bounds
from nnverify.model.grid_bounds import GridBounds, Planes

LARGE_BYTES = 50e6  # of arrays. Smaller results are saved as they are, which is quicker

_BITS = 8  # kept of a plane's largest coefficient. One more halves the loss, for a tenth more bytes
_DEFLATE_LEVEL = 4  # the usual 6 takes three times as long, for a tenth fewer bytes
_PLANES_A_BATCH = 2**14  # stays in the processor's cache
_BYTES_A_LOOK = 2**20
_SUM_ERROR = 1e-12  # far above the relative error of a sum of a few doubles


def shortened(bounds: Bounds) -> Bounds:
    """Round a grid's bounds outward to a few bits, at every horizon but the last.

    The verdict and the shares are of the last, so they stay as they were printed.
    """
    if not isinstance(bounds, GridBounds):
        return bounds
    return replace(bounds, lower=_rounded(bounds.lower, -1.0), upper=_rounded(bounds.upper, 1.0))


def write_compressed(file: IO[bytes], arrays: Mapping[str, NDArray[Any]]) -> None:
    """Like `np.savez_compressed`. Fortran order puts a cell's horizons, often equal, in a row."""
    with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED, compresslevel=_DEFLATE_LEVEL) as archive:
        for name, array in arrays.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.save(_InTime(member), np.asarray(array, order="F"), allow_pickle=False)


class _InTime(NamedTuple):
    """Writes to `file` a little at a time, with a look at the clock before each part."""

    file: IO[bytes]

    def write(self, data: bytes, /) -> None:
        for first in clock.in_time(range(0, len(data), _BYTES_A_LOOK)):
            self.file.write(data[first : first + _BYTES_A_LOOK])


def _rounded(planes: Planes, side: float) -> Planes:
    """Round the bound up for `side` 1, and down for -1."""
    coefficients = planes.coefficients.copy(order="C")
    rows = coefficients[:-1].reshape(-1, coefficients.shape[2])
    complement = planes.complement[:-1].ravel()
    for first in clock.in_time(range(0, len(rows), _PLANES_A_BATCH)):
        batch = slice(first, first + _PLANES_A_BATCH)
        signs = np.where(complement[batch], -side, side)  # 1 - exp(t) falls as t rises
        rows[batch] = (signs * _raised(signs * np.ascontiguousarray(rows[batch].T))).T + 0.0
    return Planes(coefficients, planes.complement)


def _raised(planes: NDArray[np.float64]) -> NDArray[np.float64]:
    """Return planes (1 + n, N) of few bits that lie on or above `planes` throughout [-1, 1]ⁿ.

    The unit is a power of two, so scaling is exact, and single precision holds the result.
    """
    unit = np.ldexp(1.0, np.frexp(np.abs(planes).max(axis=0))[1] - 1 - _BITS)
    scaled = planes / unit
    whole = np.rint(scaled)
    whole[0] = np.floor(scaled[0])
    # The constant rises by all that was cut off it, and by the most that the slopes' change adds.
    whole[0] += np.ceil(np.abs(scaled - whole).sum(axis=0) * (1 + _SUM_ERROR))
    return whole * unit
