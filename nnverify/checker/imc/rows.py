"""Rows of the interval Markov chain. Masses are kept by axis: an edge's interval is a product."""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from nnverify.model.grid import Grid, Indices
from nnverify.numerics.gaussian import MASS_ERROR, interval_moments, mass_outside
from smc_engine.arrays import Array

_MARGIN = 2 * MASS_ERROR  # relative; its second half pays for the products over the axes
_NEGLIGIBLE = 1e-50  # absolute; covers the masses beyond 16 standard deviations
_OUT_OF_SIGHT = 50.0  # standard deviations at which a mass underflows to 0


class Rows(NamedTuple):
    """The edges out of C cells, to a window of cells around each one's image.

    Row c reaches the intervals `firsts[c, d] + j` of axis d, for j under `lengths[c, d]`. Interval
    j has the least and greatest mass `masses[starts[c, d] + j]`.
    """

    firsts: Indices  # (C, n)
    lengths: Indices  # (C, n)
    starts: Indices  # (C, n)
    masses: Array  # (M, 2)
    escape: Array  # (C, 2): at least the mass outside the grid, at most that outside the window
    tail: float  # no more than this is inside the grid but outside a window


def windows(grid: Grid, images: Array, std: Array, reach: float) -> tuple[Indices, Indices]:
    """Return the first index and the length, each (C, n), of the cells that an image may reach.

    Those are the closed cells within `reach` standard deviations of `images` (C, n, 2), and at
    least one.
    """
    firsts, lengths = np.empty((2, *images.shape[:2]), dtype=np.int64)
    for d, edges in enumerate(grid.edges):
        low, high = images[:, d, 0] - reach * std[d], images[:, d, 1] + reach * std[d]
        firsts[:, d] = np.clip(edges.searchsorted(low, "left") - 1, 0, len(edges) - 2)
        stops = np.clip(edges.searchsorted(high, "right"), 1, len(edges) - 1)
        lengths[:, d] = stops - firsts[:, d]
    return firsts, lengths


def interval_rows(grid: Grid, images: Array, std: Array, reach: float) -> Rows:
    """Return the rows of the cells whose means lie in `images` (C, n, 2), rounded outward."""
    firsts, lengths = windows(grid, images, std, reach)
    starts = (np.cumsum(lengths.T) - lengths.T.ravel()).reshape(lengths.T.shape).T.copy()
    masses, leaving = [], []
    for d, edges in enumerate(grid.edges):
        sight = _OUT_OF_SIGHT * std[d] + np.ptp(edges)
        means = np.clip(images[:, d], edges[0] - sight, edges[-1] + sight)
        owners = np.repeat(np.arange(len(images)), lengths[:, d])
        index = firsts[owners, d] + np.arange(len(owners)) - (starts[owners, d] - starts[0, d])
        masses.append(_mass_ranges(edges[index], edges[index + 1], means[owners], std[d]))
        window = edges[firsts[:, d]], edges[firsts[:, d] + lengths[:, d]]
        least = _least_outside(edges[0], edges[-1], means, std[d])
        leaving.append(np.column_stack([least, _most_outside(*window, means, std[d])]))
    with np.errstate(divide="ignore"):
        escape = -np.expm1(np.log1p(-np.minimum(leaving, 1.0)).sum(axis=0))
    tail = 2 * grid.dimension * float(ndtr(-reach)) * (1 + _MARGIN) + _NEGLIGIBLE
    return Rows(firsts, lengths, starts, _outward(np.vstack(masses)), _outward(escape), tail)


def _outward(intervals: Array) -> Array:
    return np.clip(intervals * [1 - _MARGIN, 1 + _MARGIN] + [-_NEGLIGIBLE, _NEGLIGIBLE], 0.0, 1.0)


def _mass_ranges(low: Array, high: Array, means: Array, std: float) -> Array:
    """Return (M, 2) the least and the greatest mass of [low, high] over `means` (M, 2).

    The mass falls with the mean's distance from the interval's centre.
    """
    if std == 0:
        inside = (low < means[:, 0]) & (means[:, 1] < high)
        return np.column_stack([inside, (low <= means[:, 1]) & (means[:, 0] <= high)]).astype(float)
    at_ends = interval_moments(low[:, None], high[:, None], means, std)[0]
    centre, radius = (low + high) / 2, (high - low) / 2
    centred = interval_moments(-radius, radius, np.zeros(1), std)[0]
    covered = (means[:, 0] <= centre) & (centre <= means[:, 1])
    return np.column_stack([at_ends.min(axis=1), np.where(covered, centred, at_ends.max(axis=1))])


def _least_outside(low: float, high: float, means: Array, std: float) -> Array:
    nearest = np.clip((low + high) / 2, means[:, 0], means[:, 1])
    if std == 0:
        return ((nearest < low) | (nearest > high)).astype(float)
    return mass_outside(low, high, nearest, std)


def _most_outside(low: Array, high: Array, means: Array, std: float) -> Array:
    if std == 0:
        return ((means[:, 0] < low) | (means[:, 1] > high)).astype(float)
    return mass_outside(low, high, means.T, std).max(axis=0)
