"""The interval Markov chain of a problem on a uniform grid."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import TypeVar

import numpy as np

from nnverify.methods.imc.classes import sharp_classes
from nnverify.methods.imc.images import image_boxes, rims_for, subdivided
from nnverify.methods.imc.kernel import extreme_expectations
from nnverify.methods.imc.rows import Rows, interval_rows, windows
from nnverify.methods.imc.sizing import check_memory, reach_for
from nnverify.methods.job import Job
from nnverify.model.grid_bounds import GridBounds
from nnverify.step.frame import Frame
from smc_engine.arrays import Array

Batch = TypeVar("Batch")
Value = TypeVar("Value")

_SAME_IMAGE = 1e-3  # as a share of a cell's width
_BEYOND_SLACK = 1e-44  # the chance that a step moves a state by more than the frame's slack
_EDGES_A_BATCH = 500_000
_MASSES_A_BATCH = 50_000
_BATCHES_BETWEEN_CHECKS = 16


class Chain:
    """One row for each of the cells `sources`, then one for each whose rim has another image.

    Building it may raise OutOfTime, as may a step.
    """

    def __init__(self, job: Job, frame: Frame, cells: int) -> None:
        self._job, self._frame = job, frame
        self.grid = frame.uniform_grid(cells)
        self.classes = sharp_classes(job.problem, frame, self.grid)
        self.sources = np.flatnonzero(self.classes.live)
        self.shape = np.array(self.grid.shape, dtype=np.int64)
        self._reach = reach_for(job.problem)
        self._rims = rims_for(job, frame, self.grid)
        inner, whole = image_boxes(job, self.grid, self._rims, self.classes.live)
        job.check_time()
        sizes = np.ptp(self.grid.extent, axis=1) / self.shape
        differs = ~np.isclose(inner, whole, rtol=0, atol=_SAME_IMAGE * sizes[:, None]).all((1, 2))
        self._rimmed = self.sources[differs]
        inner[~differs] = whole[~differs]
        self._batches = self._batched(np.concatenate([inner, whole[differs]]))
        job.check_time()
        self._rows: dict[bytes, list[Rows]] = {}

    def rows(self, step: int) -> list[Rows]:
        """Return the rows under the noise of `step`, in batches."""
        std = self._frame.std(step)
        if std.tobytes() not in self._rows:
            self._rows.clear()  # those of one step are all that is sure to fit
            build = partial(interval_rows, self.grid, std=std, reach=self._reach)
            self._rows[std.tobytes()] = list(self._in_time(build, self._batches))
        return self._rows[std.tobytes()]

    def start(self) -> Array:
        """Return the lower and upper bounds (2, rows) on P_0."""
        shape = 2, len(self.sources) + len(self._rimmed)
        return np.full(shape, self._job.problem.property.terminal)

    def step(self, values: Array, step: int) -> Array:
        """Given bounds (2, rows) for the steps after `step`, return those from `step` on."""
        self._job.check_time()  # a chain may have no rows
        meets_unsafe, in_unsafe, meets_goal, _ = (mask.ravel() for mask in self.classes)
        lower, upper = self._by_cell(values)
        lower[meets_goal], lower[in_unsafe], upper[meets_unsafe] = 0.0, 1.0, 1.0
        found = self._in_time(
            lambda rows: extreme_expectations(rows, self.shape, lower, upper), self.rows(step)
        )
        doubt = (self._rims.mass + _BEYOND_SLACK) * np.array([-1.0, 1.0])
        return np.clip(np.vstack([np.empty((0, 2)), *found]) + doubt, 0.0, 1.0).T

    def bounds(self, values: Array) -> GridBounds:
        """Lay the bounds (horizons, 2, rows) out on the grid, with each rim as cells of its own."""
        inner = self._by_cell(values)
        whole = inner.copy()
        whole[..., self._rimmed] = values[..., len(self.sources) :]
        table = whole.reshape(len(values), 2, *self.grid.shape)
        for axis in np.flatnonzero(self._rims.widths):
            table = table.repeat(3, axis=2 + axis)
        middles = (slice(1, None, 3) if width else slice(None) for width in self._rims.widths)
        table[:, :, *middles] = inner.reshape(len(values), 2, *self.grid.shape)
        grid = subdivided(self.grid, self._rims, 1)
        return GridBounds.from_values(grid, table[:, 0], table[:, 1])

    def _by_cell(self, values: Array) -> Array:
        """Turn (..., 2, rows) into (..., 2, cells), for the free states of each cell.

        One can lie on the border of a cell in the unsafe set, which therefore gets [0, 1].
        """
        table = np.zeros((*values.shape[:-1], self.grid.size))
        table[..., 1, :] = self.classes.in_unsafe.ravel()
        table[..., self.sources] = values[..., : len(self.sources)]
        return table

    def _batched(self, images: Array) -> list[Array]:
        lengths = windows(self.grid, images, self._frame.deviations.max(axis=0), self._reach)[1]
        check_memory(self._job, self.grid.size, int(lengths.sum()))
        shares = lengths.prod(axis=1) / _EDGES_A_BATCH + lengths.sum(axis=1) / _MASSES_A_BATCH
        ends = np.flatnonzero(np.diff(np.floor(np.cumsum(shares)))) + 1
        return np.split(images, ends) if len(images) else []

    def _in_time(self, function: Callable[[Batch], Value], batches: list[Batch]) -> Iterator[Value]:
        for first in range(0, len(batches), _BATCHES_BETWEEN_CHECKS):
            self._job.check_time()
            some = batches[first : first + _BATCHES_BETWEEN_CHECKS]
            yield from self._job.workers.threads(function, some)
