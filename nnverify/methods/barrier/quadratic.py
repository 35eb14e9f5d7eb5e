"""Convex quadratics: the expectation of their exponential, and where they are negative."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from smc_engine.arrays import EPSILON, Array

_LEAST_SPARE = 1e-3  # of I - T W Tᵀ: nearer to singular the expectation is of no use
_LEAST_EIGENVALUE = 1e-11  # of a Hessian with unit diagonal: flatter ones drown in rounding
_YOUNG = 1e-8  # (a + e)² <= (1 + y) a² + (1 + 1 / y) e² parts a rounding error e from a


class Degenerate(Exception):
    """A quadratic is too steep for the noise, too flat to bound an ellipsoid, or not finite."""


class Noise(NamedTuple):
    """A random w with log E exp(t·w) <= tᵀ proxy t / 2 + toll for every t."""

    proxy: Array
    toll: float = 0.0


class Frame(NamedTuple):
    """Coordinates y, with x = origin + basis @ y."""

    origin: Array
    basis: Array

    def points(self, places: Array) -> Array:
        return self.origin + places @ self.basis.T

    def places(self, points: Array) -> Array:
        return (points - self.origin) @ np.linalg.inv(self.basis).T


@dataclass(frozen=True, eq=False)
class Quadratic:
    """q(x) = v[0] + |v[1:]|² / 2, with v = offsets + rows @ (x - centre). It is convex by its form.

    The floats are taken as exact: they define q.
    """

    centre: Array  # (d,)
    rows: Array  # (1 + k, d)
    offsets: Array  # (1 + k,)

    @classmethod
    def within(cls, frame: Frame, constant: float, slope: Array, root: Array) -> "Quadratic":
        """About constant + slope·y + |root @ y|² / 2, in the coordinates y of `frame`."""
        rows = np.vstack([slope, root]) @ np.linalg.inv(frame.basis)
        return cls(frame.origin, rows, np.append(constant, np.zeros(len(root))))

    def __call__(self, points: Array) -> Array:
        values = self.offsets + (points - self.centre) @ self.rows.T
        return values[:, 0] + np.einsum("ij,ij->i", values[:, 1:], values[:, 1:]) / 2

    def raised(self, amount: float) -> "Quadratic":
        """Return q + amount, rounded up."""
        offsets = self.offsets.copy()
        offsets[0] = np.nextafter(offsets[0] + amount, np.inf)
        return replace(self, offsets=offsets)

    def lowered(self, amount: float) -> "Quadratic":
        """Return q - amount, rounded down."""
        offsets = self.offsets.copy()
        offsets[0] = np.nextafter(offsets[0] - amount, -np.inf)
        return replace(self, offsets=offsets)

    def seen_from(self, frame: Frame) -> tuple[Array, Array]:
        """Return v as a matrix on (1, y), and the sizes that bound its rounding, alike in shape."""
        gap = frame.origin - self.centre
        sizes = np.abs(self.rows)
        return (
            np.column_stack([self.offsets + self.rows @ gap, self.rows @ frame.basis]),
            np.column_stack(
                [np.abs(self.offsets) + sizes @ np.abs(gap), sizes @ np.abs(frame.basis)]
            ),
        )


def rounding(dimension: int) -> float:
    """Bounds the relative error of the sums, products and factorisations on so many axes."""
    return 8 * (dimension + 4) ** 2 * EPSILON


def expectation(q: Quadratic, noise: Noise) -> Quadratic:
    """Return a quadratic that is at least log E exp q(x + w), at every x.

    With g and T the rows of q, and b the offsets of T, that is at most
    q's affine part + gᵀWg / 2 - log det(M) / 2 + |T e + b + T W g|² / 2 in the norm of M⁻¹,
    where M = I - T W Tᵀ. Every step below rounds this up.
    """
    unit, root = rounding(len(q.centre)), q.rows[1:]
    spread = q.rows @ noise.proxy @ q.rows.T
    doubt = unit * (np.abs(q.rows) @ np.abs(noise.proxy) @ np.abs(q.rows).T)
    if not np.isfinite(doubt).all():
        raise Degenerate
    spares, turn = np.linalg.eigh(np.eye(len(root)) - spread[1:, 1:])
    spares = spares - doubt[1:, 1:].sum() - unit
    if spares.min() < _LEAST_SPARE:
        raise Degenerate
    # The product mix @ root is off by at most `drift` times the length of its value.
    drift = unit / np.sqrt(_flattest(root.T @ root) * spares.min())
    mix = (1 + 2 * drift + _YOUNG) * turn.T / np.sqrt(spares)[:, None]
    shift = q.offsets[1:] + spread[1:, 0]
    length = np.linalg.norm(np.abs(q.offsets[1:]) + np.abs(spread[1:, 0]))
    stray = 2 * (np.linalg.norm(doubt[1:, 0]) + 2 * drift * length) / np.sqrt(spares.min())
    gain = (spread[0, 0] + doubt[0, 0] - np.log(spares).sum()) / 2 + noise.toll
    gain += unit * (abs(gain) + 1) + stray**2 / max(_YOUNG, drift)
    rows, offsets = np.vstack([q.rows[0], mix @ root]), np.append(q.offsets[0], mix @ shift)
    return Quadratic(q.centre, rows, offsets).raised(gain)


def negative_box(q: Quadratic, frame: Frame) -> Array:
    """Return a box (d, 2) in the coordinates of `frame` that holds every x with q(x) < 0."""
    values, sizes = q.seen_from(frame)
    unit, root = rounding(len(q.centre)), values[1:, 1:]
    hessian = root.T @ root
    # To the relative error `loss` the computed Hessian is the true one. So it is not singular,
    # and neither is the frame.
    cancelled = np.linalg.norm(sizes[1:, 1:], axis=0) / np.linalg.norm(root, axis=0)
    flattest = _flattest(hessian)
    loss = unit * (1 / flattest + cancelled.max() / np.sqrt(flattest))
    if not loss < 0.1:
        raise Degenerate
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
    if not np.isfinite(box).all():
        raise Degenerate
    return box


def _flattest(hessian: Array) -> float:
    """Return the least eigenvalue of `hessian` once it is scaled to a unit diagonal."""
    scale = np.sqrt(hessian.diagonal())
    if not (np.isfinite(hessian).all() and scale.all()):
        raise Degenerate
    least = float(np.linalg.eigvalsh(hessian / np.outer(scale, scale))[0])
    if not least > _LEAST_EIGENVALUE:
        raise Degenerate
    return least
