"""What the controller reads, when that is not the state itself."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from nnverify.geometry.shape import checked_axes
from nnverify.model.limits import MAX_RAYS
from smc_engine.arrays import Array, checked_array, checked_count
from smc_engine.errors import InputError


@dataclass(frozen=True, eq=False, init=False)
class LinearSensor:
    """Reads C x + offset, with C (readings, n)."""

    C: Array
    offset: Array

    def __init__(self, C: ArrayLike, offset: ArrayLike | None = None) -> None:
        gain = checked_array(C, "C", 2)
        shift = checked_array(np.zeros(len(gain)) if offset is None else offset, "offset", 1)
        if len(shift) != len(gain):
            raise InputError(f"offset: has {len(shift)} entries, but C has {len(gain)} rows")
        object.__setattr__(self, "C", gain)
        object.__setattr__(self, "offset", shift)


@dataclass(frozen=True, eq=False, init=False)
class Lidar:
    """Reads (r cos θ, r sin θ) for each ray, where r is the range to the nearest wall.

    Give `rays`, evenly spaced counter-clockwise from 0°, or `angles_deg`. `axes` are the state
    coordinates of the position.
    """

    angles_deg: tuple[float, ...]
    axes: tuple[int, ...]

    def __init__(
        self,
        *,
        rays: int | None = None,
        angles_deg: ArrayLike | None = None,
        axes: Sequence[int] | None = (0, 1),
    ) -> None:
        if (rays is None) == (angles_deg is None):
            raise InputError("rays: give exactly one of rays and angles_deg")
        if rays is not None:
            count = checked_count(rays, "rays", 1, MAX_RAYS)
            angles = [360 * ray / count for ray in range(count)]
        else:
            angles = checked_array(angles_deg, "angles_deg", 1).tolist()
            checked_count(len(angles), "angles_deg: the number of rays", 1, MAX_RAYS)
        object.__setattr__(self, "angles_deg", tuple(angles))
        object.__setattr__(self, "axes", checked_axes(axes, [2]) or (0, 1))


Sensor = LinearSensor | Lidar | None
