"""What reading a network may cost in memory."""

import math
from collections.abc import Sequence

from nnverify import clock
from smc_engine.errors import InputError

MAX_FILE_BYTES = 2**29
MAX_ENTRIES = 2**26  # in one array: half a gigabyte of float64


def require_size(shape: Sequence[int]) -> None:
    """Refuse an array of this shape before anything allocates it, and look at the clock."""
    clock.check()
    sizes = [int(size) for size in shape]
    if any(size < 0 for size in sizes):
        raise InputError(f"the shape {sizes} has a negative size")
    if math.prod(max(size, 1) for size in sizes) > MAX_ENTRIES:
        raise InputError(
            f"too large: it needs an array of shape {sizes}, and the limit is "
            f"{MAX_ENTRIES:,} entries"
        )
