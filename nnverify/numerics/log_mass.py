"""The logarithm of the Gaussian mass of a box, and its gradient, compiled."""

import math

from smc_engine.arrays import Array
from smc_engine.kernels import inner, kernel

ROUNDING = 1e-14  # Some fifty roundings, which covers `erfc` and the arithmetic round it.

_ROOT_TWO, _ROOT_TWO_PI = math.sqrt(2), math.sqrt(2 * math.pi)
# Φ underflows soon below this, and here so many terms of its series leave an error under 1e-19.
_FAR_TAIL, _TERMS = -30.0, 9


@kernel
def log_mass(box: Array, std: Array, mean: Array, gradient: Array) -> tuple[float, float]:
    """Return the log mass that N(mean, diag(std²)) gives `box` (n, 2), and a bound on its error.

    Fills in the `gradient` (n,), of which an entry is off by at most the error times its own
    magnitude plus 1 / std. Axes without noise are left out.
    """
    value = error = 0.0
    for axis in range(len(std)):
        gradient[axis] = 0.0
        if std[axis] > 0.0:
            far = (box[axis, 0] - mean[axis]) / std[axis]
            near = (box[axis, 1] - mean[axis]) / std[axis]
            sign = 1.0
            if far + near > 0.0:  # Mirror the axis into the lower tail, where Φ keeps its digits.
                far, near, sign = -near, -far, -1.0
            logarithm, slope, share = _interval(far, near)
            value += logarithm
            gradient[axis] = sign * slope / std[axis]
            # A logarithm is of the size near² in the tail, and `share` is a difference of two.
            error += ROUNDING * (1 + min(near, 0.0) ** 2) / share
    return value, error


@inner
def _interval(far: float, near: float) -> tuple[float, float, float]:
    """log(Φ(near) - Φ(far)), its slope in the mean, and that mass as a share of Φ(near)."""
    fall = math.expm1((near - far) * (near + far) / 2)  # φ(far) / φ(near) - 1
    if near > _FAR_TAIL:
        tail = math.erfc(-near / _ROOT_TWO) / 2
        mass = max(tail - math.erfc(-far / _ROOT_TWO) / 2, 0.0)
        density = math.exp(-near * near / 2) / _ROOT_TWO_PI
        return math.log(mass), fall * density / mass, mass / tail
    tail = _mills_ratio(near)
    mass = max(tail - (1 + fall) * _mills_ratio(far), 0.0)  # in units of φ(near)
    return math.log(mass / _ROOT_TWO_PI) - near * near / 2, fall / mass, mass / tail


@inner
def _mills_ratio(z: float) -> float:
    """Φ(z) / φ(z) in the far lower tail, by its asymptotic series."""
    total = 1.0
    for k in range(_TERMS, 0, -1):
        total = 1.0 - (2 * k - 1) * total / (z * z)
    return -total / z
