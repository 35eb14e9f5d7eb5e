"""Images of a grid's cells under one step, before its additive noise."""

from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from nnverify.graph.graph import Enclosures
from nnverify.model.grid import Grid, Indices, Mask
from nnverify.model.laws import MOMENT_ERROR, Law
from nnverify.model.system import System
from nnverify.step.noise_cells import NoiseCells, cut_noise
from smc_engine.arrays import EPSILON, Array

_ROUNDING = 1e-13  # covers the sums here and in the sweep, as a share of the sizes of their terms
_TASK_CELLS = 16_384
_TASK_MULTIPLICATIONS = 1e9
_TASK_CELLS_WITH_DRAWS = 1_024
_HUGE = 1e300  # stands for infinity


class Images(NamedTuple):
    """Patches in order of cell: for each of its noise cells, one for each branch that it may take.

    Let u in [-1, 1]^n be a state's place in the cell of patch p, and v the draws' place in the
    noise cell, less its mean there. In the grid's coordinates, the next state before additive
    noise is in `boxes[p]`, and within `errors[p]` of `centres[p] + slopes[p] @ u + gains[p] @ v`.
    """

    cells: Indices  # (P,)
    centres: Array  # (P, n)
    slopes: Array  # (P, n, n)
    errors: Array  # (P, n)
    boxes: Array  # (P, n, 2)
    undefined: NDArray[np.int8]  # (P,), as in `Enclosures`
    masses: Array  # (P,): a noise cell's at its first patch, and -1 at its others
    gains: Array  # (P, n, r); 0 where a noise cell has several patches
    moments: Array  # (P, r, 2): the mean of the place in [-1, 1], and a bound on its variance
    work: int  # multiplications spent

    def cell_boxes(self, size: int) -> Array:
        """Return the box (size, n, 2) around each cell's image; the whole space without a patch."""
        boxes = np.tile([-np.inf, np.inf], (size, self.centres.shape[1], 1))
        cells, firsts = np.unique(self.cells, return_index=True)
        boxes[cells, :, 0] = np.minimum.reduceat(self.boxes[:, :, 0], firsts)
        boxes[cells, :, 1] = np.maximum.reduceat(self.boxes[:, :, 1], firsts)
        return boxes


class Draws(NamedTuple):
    """The random variables that the step uses, and the range of them that is looked at."""

    used: Mask  # among all of the loop's
    laws: list[Law]
    bent: Mask  # (r,)
    ranges: Array  # (r, 2)
    beyond: float  # bounds the mass outside the ranges


def draws_of(loop: System, tail: float) -> Draws:
    """Cut each normal variable off where it leaves about `tail` of its mass."""
    plain, gains = loop.additive if loop.laws else (np.ones(0, bool), np.empty((0, 0)))
    used = ~plain | gains.any(axis=0)
    laws = [law for law, needed in zip(loop.laws, used, strict=True) if needed]
    ranges = np.array([law.range(tail) for law in laws]).reshape(-1, 3)
    return Draws(used, laws, ~plain[used], ranges[:, :2], float(ranges[:, 2].sum()))


class ImageTask(NamedTuple):
    """Some cells, and how to enclose the step on them. It can be sent to another process."""

    enclose: Callable[..., Enclosures]
    grid: Grid
    cells: Indices
    draws: Draws
    scales: Array | None  # see `cut_noise`; None leaves the range of the draws whole


def image_tasks(
    loop: System, grid: Grid, wanted: Mask, draws: Draws, scales: Array | None
) -> Iterator[ImageTask]:
    """Split the work on the `wanted` cells into short tasks for `compute_images`."""
    most = _TASK_CELLS_WITH_DRAWS if draws.laws else _TASK_CELLS
    length = int(np.clip(_TASK_MULTIPLICATIONS / loop.graph.cost(grid.dimension), 1, most))
    # The reading jumps at a face's border, so a cell that only touches a face meets it.
    closed = np.ones(grid.dimension, dtype=bool)
    # With draws, the patches of all faces must share their noise cells.
    for face in [None] if draws.laws else loop.partition.faces:
        cells = np.arange(grid.size) if face is None else grid.cells_meeting(face.region, closed)
        cells = cells[wanted.ravel()[cells]]
        if cells.size:
            enclose = loop.enclose if face is None else loop.graph_on(face).enclose
            for first in range(0, len(cells), length):
                yield ImageTask(enclose, grid, cells[first : first + length], draws, scales)


@np.errstate(over="ignore", invalid="ignore", under="ignore")
def compute_images(task: ImageTask) -> Images:
    grid, draws, n = task.grid, task.draws, task.grid.dimension
    low, high = grid.corners(task.cells)
    beyond = grid.slack + _ROUNDING * np.abs(grid.extent).max(axis=1) * (grid.slack > 0)
    basis = np.eye(n + len(draws.used))[:, np.append(np.ones(n, dtype=bool), draws.used)]
    basis[:n, :n] = grid.inverse

    def enclose(owners: Indices, boxes: Array) -> Enclosures:
        lows = np.hstack([low[owners] - beyond, boxes[:, :, 0]])
        highs = np.hstack([high[owners] + beyond, boxes[:, :, 1]])
        return task.enclose(lows, highs, basis, None, grid.transform)

    if draws.laws and task.scales is not None:
        noise, found = cut_noise(
            enclose, len(low), draws.laws, draws.ranges, draws.bent, task.scales
        )
        owners = noise.owners[found.boxes]
    else:
        noise, found = None, enclose(np.arange(len(low)), np.tile(draws.ranges, (len(low), 1, 1)))
        owners = found.boxes
    centres, slopes, errors = found.centres, found.slopes[:, :, :n], found.errors
    if beyond.any():  # the place in the widened cell is not quite that in the cell
        halves = (high - low)[owners] / 2
        shares = (beyond + 4 * EPSILON * np.abs(grid.extent).max(axis=1)) / (halves + beyond)
        errors = errors + np.einsum("pij,pj->pi", np.abs(slopes), shares)
        slopes = slopes * (halves / (halves + beyond))[:, None]
    masses, gains, moments = _conditioned(found, noise, draws, n)
    sizes = np.abs(centres) + np.einsum("pij->pi", np.abs(found.slopes))
    if draws.laws:
        errors = errors + np.einsum("pij->pi", np.abs(found.slopes[:, :, n:]) * (gains == 0))
        errors += np.einsum("pij,pj->pi", np.abs(gains), moments[:, :, 2])
        centres = centres + np.einsum("pij,pj->pi", gains, moments[:, :, 0])
    errors = errors + _ROUNDING * sizes
    boxes = np.clip(np.stack([found.lows, found.highs], axis=2), -_HUGE, _HUGE)
    boxes[found.undefined > 0] = -_HUGE, _HUGE
    lost = ~(sizes + errors < _HUGE)
    centres[lost], slopes[lost], gains[lost], errors[lost] = 0.0, 0.0, 0.0, _HUGE
    parts = centres, slopes, errors, boxes, found.undefined, masses, gains, moments[:, :, :2]
    return Images._make([task.cells[owners], *map(np.ascontiguousarray, parts), found.work])


def _conditioned(
    found: Enclosures, noise: NoiseCells | None, draws: Draws, n: int
) -> tuple[Array, Array, Array]:
    """Return `Images.masses`, `gains` and `moments`, the last with the error of each mean."""
    count, r = len(found.boxes), len(draws.laws)
    if noise is None:
        return np.ones(count), np.zeros((count, n, r)), np.zeros((count, r, 3))
    masses, moments = np.ones(len(noise.owners)), np.empty((len(noise.owners), r, 3))
    for k, law in enumerate(draws.laws):
        lows, highs = noise.boxes[:, k].T
        mass, mean, variance = law.moments(lows, highs)
        half = np.where(highs > lows, (highs - lows) / 2, np.inf)
        masses *= mass
        moments[:, k, 0] = np.clip(((mean - lows) - (highs - mean)) / (2 * half), -1.0, 1.0)
        moments[:, k, 1] = variance / half**2 * (1 + 1e-6)
        moments[:, k, 2] = 4 * MOMENT_ERROR + 8 * EPSILON * np.abs(mean) / half
    is_first = np.diff(found.boxes, prepend=-1) > 0
    # Which branch is taken depends on the draws, so with several their mean says nothing.
    alone = np.bincount(found.boxes)[found.boxes] == 1
    gains = found.slopes[:, :, n:] * alone[:, None, None]
    return np.where(is_first, masses[found.boxes], -1.0), gains, moments[found.boxes]


def join_images(parts: Iterable[Images], dimension: int, draws: int) -> Images:
    """Put the results of all tasks together."""
    n, r = dimension, draws
    shapes = (n,), (n, n), (n,), (n, 2), (), (), (n, r), (r, 2)
    nothing = [np.empty(0, np.int64), *(np.empty((0, *shape)) for shape in shapes), 0]
    nothing[5] = np.empty(0, np.int8)
    *columns, works = zip(nothing, *parts, strict=True)
    arrays = [np.concatenate(column) for column in columns]
    if (np.diff(arrays[0]) < 0).any():
        order = np.argsort(arrays[0], kind="stable")
        arrays = [array[order] for array in arrays]
    images = Images._make([*arrays, sum(works)])
    if not draws:  # all patches of a cell are alternatives
        images.masses[np.diff(images.cells, prepend=-1) == 0] = -1.0
    return images
