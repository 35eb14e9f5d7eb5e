"""The array type of both packages, and the check that a user's numbers pass to become one."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from smc_engine.errors import InputError

Array = NDArray[np.float64]
EPSILON = 2.0**-52  # twice the unit roundoff

_SHAPES = ("a number", "a list of numbers", "a matrix: a list of rows of numbers, all one length")


def checked_array(value: Any, field: str, ndim: int | None, *, infinite: bool = False) -> Array:
    """Return a read-only float64 copy of `value`, or raise an InputError that names `field`.

    `ndim` is the number of axes required, if any. NaN is always refused, and infinities are
    unless `infinite`.
    """
    expected = "numbers, in rows of one length" if ndim is None else _SHAPES[ndim]
    try:
        given = np.asarray(value)
        array = np.array(given, dtype=np.float64, order="C") if given.dtype.kind in "iufO" else None
    except (TypeError, ValueError, OverflowError):
        array = None
    if array is None or value is None or ndim not in (None, array.ndim):
        raise InputError(f"{field}: expected {expected}")
    if not np.isfinite(array).all():
        if np.isnan(array).any():
            raise InputError(f"{field}: contains NaN, which is not a number")
        if not infinite:
            raise InputError(f"{field}: contains an infinite value; every number must be finite")
    array.flags.writeable = False
    return array


def checked_rows(value: Any, field: str, width: int) -> Array:
    """Return `value` as (N, width) finite numbers. A flat list of `width` numbers is one row."""
    rows = checked_array(value, field, None)
    if rows.shape in ((width,), (0,)):
        return rows.reshape(-1, width)
    if rows.ndim != 2 or rows.shape[1] != width:
        raise InputError(f"{field}: expected shape (N, {width}), got {rows.shape}")
    return rows


def checked_count(value: Any, field: str, low: int, high: int | None = None) -> int:
    """Return `value` as an int from `low` to `high`, or raise an InputError naming `field`."""
    if isinstance(value, bool) or not isinstance(value, int | np.integer):
        raise InputError(f"{field}: expected a whole number, got {value!r}")
    if value < low:
        raise InputError(f"{field}: must be at least {low}, got {value}")
    if high is not None and value > high:
        raise InputError(f"{field}: {value} is over the limit of {high}")
    return int(value)
