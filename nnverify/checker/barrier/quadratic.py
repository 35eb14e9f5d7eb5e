"""Convex quadratics: the expectation of their exponential, and where they are negative."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from nnverify.certificates.barrier import Frame, Quadratic
from nnverify.checker import require
from smc_engine.arrays import EPSILON, Array

# Outside these limits the bounds on rounding below would not hold.
_LEAST_SPARE = 1e-3  # an eigenvalue of I - T W Tᵀ
_LEAST_EIGENVALUE = 1e-11  # of a Hessian with unit diagonal
_RANGE = 1e100  # of a certificate's numbers, and of a Hessian's scales: no square leaves the floats
_YOUNG = 1e-8  # (a + e)² <= (1 + y) a² + (1 + 1 / y) e² parts a rounding error e from a


class SubGaussian(NamedTuple):
    """A random w with log E exp(t·w) <= tᵀ proxy t / 2 + offset for every t."""

    proxy: Array
    offset: float = 0.0


def require_numbers(array: Array, shape: tuple[int, ...]) -> None:
    fits = array.shape == shape and array.dtype == float
    require(fits and np.abs(array).max(initial=0.0) < _RANGE, "an array is not of the right kind")


def well_formed(q: Quadratic, size: int) -> Quadratic:
    require_numbers(q.centre, (size,))
    require_numbers(q.rows, (1 + size, size))
    require_numbers(q.offsets, (1 + size,))
    return q


def raised(q: Quadratic, amount: float) -> Quadratic:
    """Return q + amount, rounded up."""
    constant = np.nextafter(q.offsets[0] + amount, np.inf)
    return Quadratic(q.centre, q.rows, np.append(constant, q.offsets[1:]))


def lowered(q: Quadratic, amount: float) -> Quadratic:
    """Return q - amount, rounded down."""
    constant = np.nextafter(q.offsets[0] - amount, -np.inf)
    return Quadratic(q.centre, q.rows, np.append(constant, q.offsets[1:]))


def seen_from(q: Quadratic, frame: Frame) -> tuple[Array, Array]:
    """Return q's v as a matrix on (1, y), and the sizes that bound its rounding, alike in shape."""
    gap, sizes = frame.origin - q.centre, np.abs(q.rows)
    return (
        np.column_stack([q.offsets + q.rows @ gap, q.rows @ frame.basis]),
        np.column_stack([np.abs(q.offsets) + sizes @ np.abs(gap), sizes @ np.abs(frame.basis)]),
    )


def rounding(dimension: int) -> float:
    """Bounds the relative error of the sums, products and factorisations on so many axes."""
    return 8 * (dimension + 4) ** 2 * EPSILON


def expectation(q: Quadratic, noise: SubGaussian) -> Quadratic:
    """Return a quadratic that is at least log E exp q(x + w), at every x.

    With g and T the rows of q, and b the offsets of T, that is at most
    q's affine part + gᵀWg / 2 - log det(M) / 2 + |T e + b + T W g|² / 2 in the norm of M⁻¹,
    where M = I - T W Tᵀ. Every step below rounds this up.
    """
    unit, root = rounding(len(q.centre)), q.rows[1:]
    spread = q.rows @ noise.proxy @ q.rows.T
    doubt = unit * (np.abs(q.rows) @ np.abs(noise.proxy) @ np.abs(q.rows).T)
    require(np.isfinite(doubt), "a quadratic is not finite")
    spares, turn = np.linalg.eigh(np.eye(len(root)) - spread[1:, 1:])
    spares = spares - doubt[1:, 1:].sum() - unit
    require(spares.min() >= _LEAST_SPARE, "a quadratic is too steep for the noise")
    # The product mix @ root is off by at most `drift` times the length of its value.
    drift = unit / np.sqrt(_flattest(root.T @ root) * spares.min())
    mix = (1 + 2 * drift + _YOUNG) * turn.T / np.sqrt(spares)[:, None]
    shift = q.offsets[1:] + spread[1:, 0]
    length = np.linalg.norm(np.abs(q.offsets[1:]) + np.abs(spread[1:, 0]))
    stray = 2 * (np.linalg.norm(doubt[1:, 0]) + 2 * drift * length) / np.sqrt(spares.min())
    gain = (spread[0, 0] + doubt[0, 0] - np.log(spares).sum()) / 2 + noise.offset
    gain += unit * (abs(gain) + 1) + stray**2 / max(_YOUNG, drift)
    rows, offsets = np.vstack([q.rows[0], mix @ root]), np.append(q.offsets[0], mix @ shift)
    return raised(Quadratic(q.centre, rows, offsets), gain)


def negative_box(q: Quadratic, frame: Frame) -> Array:
    """Return a box (d, 2) in the coordinates of `frame` that holds every x with q(x) < 0."""
    values, sizes = seen_from(q, frame)
    unit, root = rounding(len(q.centre)), values[1:, 1:]
    hessian = root.T @ root
    # To the relative error `loss` the computed Hessian is the true one. So it is not singular,
    # and neither is the frame.
    cancelled = np.linalg.norm(sizes[1:, 1:], axis=0) / np.linalg.norm(root, axis=0)
    flattest = _flattest(hessian)
    loss = unit * (1 / flattest + cancelled.max() / np.sqrt(flattest))
    require(loss < 0.1, "a quadratic is too ill-conditioned in its frame")
    scale = np.sqrt(hessian.diagonal())
    inverse = np.linalg.inv(hessian / np.outer(scale, scale)) / np.outer(scale, scale)
    widths = np.sqrt(inverse.diagonal())
    slope = values[0, 1:] + values[1:, 0] @ root
    slope_doubt = unit * (sizes[0, 1:] + sizes[1:, 0] @ sizes[1:, 1:]) @ widths
    pull = np.sqrt(max(slope @ inverse @ slope, 0.0))
    level = values[0, 0] + values[1:, 0] @ values[1:, 0] / 2
    level -= unit * (sizes[0, 0] + sizes[1:, 0] @ sizes[1:, 0])
    radius = np.sqrt(max(pull**2 - 2 * level, 0.0))
    radius += (
        4 * np.sqrt(loss) * (pull + radius) + 4 * slope_doubt + np.sqrt(8 * slope_doubt * pull)
    )
    box = -(inverse @ slope)[:, None] + np.outer(radius * widths, [-1, 1])
    require(np.isfinite(box), "an ellipsoid is not bounded")
    return box


def hull_of(sections: Sequence[Quadratic], shape: Frame | None) -> Quadratic | None:
    """Return an ellipsoid {q < 0} that holds them all: the only one, or a multiple of `shape`."""
    if len(sections) < 2 or shape is None:
        return sections[0] if len(sections) == 1 else None
    size, norm = len(sections[0].centre), np.linalg.norm
    require_numbers(shape.origin, (size,))
    require_numbers(shape.basis, (size, size))
    rows, offsets = np.array([q.rows for q in sections]), np.array([q.offsets for q in sections])
    require(not (rows[:, 0].any() or offsets[:, 1:].any()), "a section is not about its centre")
    unit, root, inverses = rounding(size), np.linalg.inv(shape.basis), np.linalg.inv(rows[:, 1:])
    gaps = np.array([q.centre for q in sections]) - shape.origin
    # A section is centre + inverse @ y, with |y| under its radius over 1 - residue.
    residues = norm(np.eye(size) - rows[:, 1:] @ inverses, axis=(1, 2))
    residues += unit * norm(np.abs(rows[:, 1:]) @ np.abs(inverses), axis=(1, 2))
    require(residues < 0.5, "a section is too ill-conditioned")
    radii = np.sqrt(-2 * np.minimum(offsets[:, 0], 0.0)) / (1 - residues)
    # This is the triangle inequality, rounded up.
    reach = norm(gaps @ root.T, axis=1) + radii * norm(root @ inverses, 2, axis=(1, 2))
    reach += unit * norm(np.abs(gaps) @ np.abs(root).T, axis=1)
    reach += unit * radii * norm(np.abs(root) @ np.abs(inverses), axis=(1, 2))
    level = np.append(-((reach.max() * (1 + unit)) ** 2) / 2 - 1 / _RANGE, np.zeros(size))
    return well_formed(Quadratic(shape.origin, np.vstack([np.zeros(size), root]), level), size)


def _flattest(hessian: Array) -> float:
    """Return the least eigenvalue of `hessian` once it is scaled to a unit diagonal."""
    scale = np.sqrt(hessian.diagonal())
    require(1 / _RANGE < scale.min() <= scale.max() < _RANGE, "a quadratic is out of range")
    least = float(np.linalg.eigvalsh(hessian / np.outer(scale, scale))[0])
    require(least > _LEAST_EIGENVALUE, "a quadratic is too flat")
    return least
