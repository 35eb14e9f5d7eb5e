"""Images of a grid's cells under the mean of the next state."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from nnverify.geometry.partition import Face
from nnverify.model.grid import Grid, Indices, Mask
from nnverify.model.problem import Problem
from smc_engine.arrays import Array
from smc_engine.network import Network, after_affine
from smc_engine.pieces import enclose, rounding_error

_ROUNDING = 1e-13  # covers the sums here and in the sweep, as a share of the sizes of their terms
_TASK_CELLS = 16_384
_TASK_MULTIPLICATIONS = 1e9
_HUGE = 1e300  # stands for an error that overflowed


class Images(NamedTuple):
    """One patch for each pair of a cell and a face of the sensor that meet, in order of cell.

    Let u in [-1, 1]^n be a state's place in the cell of patch p. In the grid's coordinates, the
    mean of the next state is within `errors[p]` of `centres[p] + slopes[p] @ u`.
    """

    cells: Indices  # (P,)
    centres: Array  # (P, n)
    slopes: Array  # (P, n, n)
    errors: Array  # (P, n)
    work: int  # multiplications spent on the network

    def patch_boxes(self) -> Array:
        """Return the box (P, n, 2) around each patch's image. `errors` covers its rounding."""
        radii = np.einsum("pij->pi", np.abs(self.slopes)) + self.errors
        return np.stack([self.centres - radii, self.centres + radii], axis=2)

    def cell_boxes(self, size: int) -> Array:
        """Return the box (size, n, 2) around each cell's image; the whole space without a patch."""
        boxes = np.tile([-np.inf, np.inf], (size, self.centres.shape[1], 1))
        cells, firsts = np.unique(self.cells, return_index=True)
        patches = self.patch_boxes()
        boxes[cells, :, 0] = np.minimum.reduceat(patches[:, :, 0], firsts)
        boxes[cells, :, 1] = np.maximum.reduceat(patches[:, :, 1], firsts)
        return boxes


class _Step(NamedTuple):
    """y -> A y + B network(y) + c on one face, in the grid's coordinates, good to `rounding`."""

    A: Array
    B: Array
    c: Array
    network: Network
    limits: Array | None
    rounding: Array


class ImageTask(NamedTuple):
    """Some cells on one face. It can be sent to another process."""

    step: _Step
    grid: Grid
    cells: Indices


def multiplications_a_cell(problem: Problem) -> float:
    """Estimate the cost of one cell's image, if an eighth of the ReLUs are unstable on it."""
    network = problem.saturated_controller
    forms = 1 + problem.dimension + sum(map(len, network.biases)) / 8
    return forms * sum(weight.size for weight in network.weights)


def image_tasks(problem: Problem, grid: Grid, wanted: Mask) -> Iterator[ImageTask]:
    """Split the work on the `wanted` cells into short tasks for `compute_images`."""
    length = int(np.clip(_TASK_MULTIPLICATIONS / multiplications_a_cell(problem), 1, _TASK_CELLS))
    # The reading jumps at a face's border, so a cell that only touches a face meets it.
    closed = np.ones(grid.dimension, dtype=bool)
    for face in problem.faces:
        cells = grid.cells_meeting(face.region, closed)
        cells = cells[wanted.ravel()[cells]]
        if cells.size:
            step = _step_on(problem, grid, face)
            for first in range(0, len(cells), length):
                yield ImageTask(step, grid, cells[first : first + length])


@np.errstate(over="ignore", invalid="ignore")
def compute_images(task: ImageTask) -> Images:
    step, grid, cells = task
    low, high = grid.corners(cells)
    middles, halves = (low + high) / 2, (high - low) / 2
    beyond = grid.slack + _ROUNDING * np.abs(grid.extent).max(axis=1)
    controls, gains, control_errors, work = enclose(step.network, middles, halves + beyond)
    if step.limits is not None:
        # Saturation alone encloses a control better than a relaxation that is wider than it.
        spans = np.ptp(step.limits, axis=1) / 2
        loose, control = np.nonzero(control_errors > spans)
        controls[loose, control] = step.limits[control].mean(axis=1)
        gains[loose, control], control_errors[loose, control] = 0.0, spans[control]
    jacobians = step.A + step.B @ gains
    centres = middles @ step.A.T + controls @ step.B.T + step.c
    sizes = np.abs(controls) + control_errors + np.einsum("pij,pj->pi", np.abs(gains), halves)
    errors = np.minimum(control_errors + _ROUNDING * sizes, _HUGE) @ np.abs(step.B).T
    errors += np.einsum("pij,j->pi", np.abs(jacobians), beyond) + step.rounding
    slopes = jacobians * halves[:, None, :]
    lost = ~(np.abs(centres) + errors + np.einsum("pij->pi", np.abs(slopes)) < _HUGE)
    centres[lost], slopes[lost], errors[lost] = 0.0, 0.0, _HUGE
    return Images(cells, centres, slopes, errors, work)


def join_images(parts: Iterable[Images], dimension: int) -> Images:
    """Put the results of all tasks together."""
    vectors, matrices = np.empty((0, dimension)), np.empty((0, dimension, dimension))
    nothing = Images(np.empty(0, dtype=np.int64), vectors, matrices, vectors, 0)
    *columns, works = zip(nothing, *parts, strict=True)
    arrays = [np.concatenate(column) for column in columns]
    if (np.diff(arrays[0]) < 0).any():
        order = np.argsort(arrays[0], kind="stable")
        arrays = [array[order] for array in arrays]
    cells, centres, slopes, errors = arrays
    return Images(cells, centres, slopes, errors, sum(works))


@np.errstate(over="ignore", invalid="ignore")
def _step_on(problem: Problem, grid: Grid, face: Face) -> _Step:
    forward, back, controller = grid.transform, grid.inverse, problem.saturated_controller
    states = np.abs(back) @ (np.abs(grid.extent).max(axis=1) + grid.slack)
    # Folding the sensor into the first layer rounds as evaluating the two in turn does.
    folding = rounding_error(controller, np.abs(face.gain) @ states + np.abs(face.offset))
    drift = _ROUNDING * (np.abs(problem.A) @ states + np.abs(problem.c))
    return _Step(
        forward @ problem.A @ back,
        forward @ problem.B,
        forward @ problem.c,
        after_affine(controller, face.gain @ back, face.offset),
        problem.limits,
        np.abs(forward) @ (np.abs(problem.B) @ folding + drift),
    )
