"""Gaussian noise."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from nnverify.model.limits import MAX_MAGNITUDE
from smc_engine.arrays import Array, checked_array
from smc_engine.errors import InputError

# A singular covariance typed in decimals is off by rounding. This much, in the correlation matrix,
# still counts as symmetric and positive semi-definite.
_ROUNDING = 1e-12


@dataclass(frozen=True, eq=False, init=False)
class Noise:
    """Zero-mean Gaussian noise, by exactly one of `variance`, `std` and `covariance`.

    The first two are a number, or one an axis. Zeros are allowed.
    """

    key: str
    values: Array

    def __init__(
        self,
        *,
        variance: ArrayLike | None = None,
        std: ArrayLike | None = None,
        covariance: ArrayLike | None = None,
    ) -> None:
        choices = {"variance": variance, "std": std, "covariance": covariance}
        given = [key for key, value in choices.items() if value is not None]
        if len(given) != 1:
            raise InputError(
                f"{given[-1] if given else 'variance'}: give exactly one of variance, std and "
                f"covariance; got {' and '.join(given) or 'none'}"
            )
        key = given[0]
        values = checked_array(choices[key], key, 2 if key == "covariance" else None)
        sizes = np.abs(values if key != "covariance" else values.diagonal())
        if (sizes > MAX_MAGNITUDE).any() or ((sizes > 0) & (sizes < 1 / MAX_MAGNITUDE)).any():
            raise InputError(
                f"{key}: must be 0, or between {1 / MAX_MAGNITUDE:g} and {MAX_MAGNITUDE:g}"
            )
        if key == "covariance":
            _check_covariance(values)
        elif values.ndim > 1:
            raise InputError(f"{key}: expected a number or one an axis; a matrix is a `covariance`")
        elif (values < 0).any():
            raise InputError(f"{key}: must not be negative, got {values.min():g}")
        object.__setattr__(self, "key", key)
        object.__setattr__(self, "values", values)


def covariance_of(noise: Noise, dimension: int) -> Array:
    """Return the (n, n) covariance of `noise` on a state of `dimension` axes."""
    values = noise.values
    if values.ndim and len(values) != dimension:
        raise InputError(f"{noise.key}: is for {len(values)} axes, but the state has {dimension}")
    if noise.key == "covariance":
        matrix = (values + values.T) / 2
    else:
        matrix = np.eye(dimension) * (values**2 if noise.key == "std" else values)
    return checked_array(matrix, noise.key, 2)


def square_root(covariance: Array) -> Array:
    """Return F (n, n) with F Fᵀ = covariance, whose row is zero where an axis has no noise."""
    std = np.sqrt(covariance.diagonal())
    sizes, directions = np.linalg.eigh(_correlation(covariance))
    return std[:, None] * directions * np.sqrt(np.where(sizes > _ROUNDING, sizes, 0.0))


def _correlation(covariance: Array) -> Array:
    std = np.sqrt(covariance.diagonal())
    scale = np.where(std > 0, std, 1.0)
    return covariance / np.outer(scale, scale)


def _check_covariance(matrix: Array) -> None:
    if matrix.shape[0] != matrix.shape[1] or matrix.size == 0:
        raise InputError(f"covariance: must be square, got {matrix.shape[0]} x {matrix.shape[1]}")
    indefinite = "covariance: is not positive semi-definite"
    if (matrix.diagonal() < 0).any():
        raise InputError(f"{indefinite}: a variance on its diagonal is negative")
    correlation = _correlation(matrix)
    if np.abs(correlation - correlation.T).max() > _ROUNDING:
        raise InputError("covariance: is not symmetric")
    silent = matrix.diagonal() == 0
    if matrix[silent].any() or matrix[:, silent].any():
        raise InputError(f"{indefinite}: an axis of zero variance has a covariance with another")
    if np.linalg.eigvalsh(correlation).min() < -_ROUNDING:
        raise InputError(
            f"{indefinite}: its least eigenvalue is {np.linalg.eigvalsh(matrix).min():.3g}"
        )
