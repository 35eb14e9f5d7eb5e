"""A box around the image of each cell, kept tight by cutting the cell up.

A LiDAR's reading jumps at the border of a face, and on a map of round numbers those borders run
along grid lines. A cell that only touches a face would take on its reading. So each cell's thin
rim is set apart: a run lands on it with negligible probability, and only a query there needs it.
"""

from typing import NamedTuple

import numpy as np

from nnverify.checker import Checker
from nnverify.checker.grid.images import cell_images
from nnverify.model.grid import Grid, Mask
from nnverify.model.problem import Problem
from nnverify.model.sensors import Lidar
from nnverify.step.frame import Frame
from smc_engine.arrays import Array

_RIM = 4e-11  # as a share of the map's largest coordinate: more than faces are widened by


class Rims(NamedTuple):
    widths: Array  # (n,), 0 on an axis without rims
    mass: float  # no step puts more than this on all the rims together


def rims_for(problem: Problem, frame: Frame, grid: Grid, most: float) -> Rims:
    """Return rims on the LiDAR's axes, if their mass is at `most` so much, or else none."""
    widths, sensor = np.zeros(grid.dimension), problem.sensor
    if not isinstance(sensor, Lidar) or frame.noiseless[axes := list(sensor.axes)].any():
        return Rims(widths, 0.0)
    width = _RIM * np.abs(grid.extent[axes]).max()
    # At points a spacing apart, the densities add up to at most the peak plus 1 / spacing. Twice
    # the rims' widths times that is ample for the rounding of their edges.
    spacings = np.array([np.diff(grid.edges[axis]).min() for axis in axes])
    mass = float(4 * width * (0.4 / frame.deviations[:, axes].min(axis=0) + 1 / spacings).sum())
    if not mass <= min(most, 1.0):  # a mass of 1 or less leaves room between the rims
        return Rims(widths, 0.0)
    widths[axes] = width
    return Rims(widths, mass)


def subdivided(grid: Grid, rims: Rims, parts: int) -> Grid:
    """Cut each cell into `parts` on each axis, and between its two rims where it has them."""
    edges = []
    for lines, width in zip(grid.edges, rims.widths, strict=True):
        cuts = np.linspace(lines[:-1] + width, lines[1:] - width, parts + 1, axis=1)
        cuts = np.column_stack([lines[:-1], cuts]) if width else cuts[:, :-1]
        edges.append(np.append(cuts, lines[-1]))
    return Grid(grid.transform, grid.slack, tuple(edges))


def image_boxes(
    checker: Checker, grid: Grid, rims: Rims, parts: int, live: Mask
) -> tuple[Array, Array]:
    """Return the boxes (L, n, 2) of the `live` cells: without their rims, and whole."""
    n = grid.dimension
    fine, wanted = subdivided(grid, rims, parts), live
    counts = [many // few for many, few in zip(fine.shape, grid.shape, strict=True)]
    for axis, count in enumerate(counts):
        wanted = wanted.repeat(count, axis)
    boxes = cell_images(checker, fine, wanted).cell_boxes(fine.size)
    boxes[np.isinf(boxes)] *= -1  # a part on no face has no free state: its image is empty
    inner = whole = boxes.reshape(*fine.shape, -1)
    for axis, count in enumerate(counts):
        rim = int(rims.widths[axis] > 0)
        inner = _hull(inner, axis, count, slice(rim, count - rim))
        whole = _hull(whole, axis, count, slice(None))
    # Sorting turns an image that is still empty into the whole space.
    return np.sort(inner[live].reshape(-1, n, 2)), np.sort(whole[live].reshape(-1, n, 2))


def _hull(boxes: Array, axis: int, count: int, kept: slice) -> Array:
    """Join the `kept` of each `count` boxes along `axis`. The last axis is low, high, low, ..."""
    moved = np.moveaxis(boxes, axis, 0)
    groups = moved.reshape(-1, count, *moved.shape[1:])[:, kept]
    hull = groups.max(axis=1)
    hull[..., ::2] = groups[..., ::2].min(axis=1)
    return np.moveaxis(hull, 0, axis)
