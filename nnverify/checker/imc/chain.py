"""The interval Markov chain of a problem on a uniform grid."""

from functools import partial

import numpy as np
from numpy.typing import NDArray

from nnverify import clock
from nnverify.certificates.imc import ChainCertificate
from nnverify.checker import Checker, require
from nnverify.checker.grid.backup import on_threads
from nnverify.checker.grid.images import require_room
from nnverify.checker.imc.classes import sharp_classes
from nnverify.checker.imc.images import image_boxes, rims_for, subdivided
from nnverify.checker.imc.kernel import extreme_expectations
from nnverify.checker.imc.rows import Rows, interval_rows, windows
from nnverify.model.grid_bounds import GridBounds
from nnverify.model.problem import Problem
from nnverify.model.sensors import Lidar
from nnverify.numerics.gaussian import deviations_leaving
from nnverify.step.frame import Frame
from smc_engine.arrays import Array

_SAME_IMAGE = 1e-3  # as a share of a cell's width
_BEYOND_SLACK = 1e-44  # the chance that a step moves a state by more than the frame's slack
_EDGES_A_BATCH = 500_000
_MASSES_A_BATCH = 50_000


class Chain:
    """One row for each of the cells `sources`, then one for each whose rim has another image."""

    def __init__(self, checker: Checker, frame: Frame, certificate: ChainCertificate) -> None:
        self._checker, self.frame, n = checker, frame, checker.problem.dimension
        size, parts = certificate.cells**n, certificate.parts
        require(1e-40 <= certificate.tail <= 0.1, "the rows end too near or too far")
        require(parts == 1 or 1 < parts <= (2**20 / size) ** (1 / n), "the parts are absurd")
        require_room(checker, memory_of(checker.problem, checker.horizon, size, 0))
        self.grid = frame.grid(certificate.cells)
        self.classes = sharp_classes(checker.problem, frame, self.grid)
        self.sources = np.flatnonzero(self.classes.live)
        self.shape = np.array(self.grid.shape, dtype=np.int64)
        self._reach = deviations_leaving(2 * certificate.tail)
        self._rims = rims_for(checker.problem, frame, self.grid, certificate.rim_mass)
        self.rimmed_grid = subdivided(self.grid, self._rims, 1)
        inner, whole = image_boxes(checker, self.grid, self._rims, parts, self.classes.live)
        sizes = np.ptp(self.grid.extent, axis=1) / self.shape
        differs = ~np.isclose(inner, whole, rtol=0, atol=_SAME_IMAGE * sizes[:, None]).all((1, 2))
        self._rimmed = self.sources[differs]
        inner[~differs] = whole[~differs]
        self._batches = self._batched(np.concatenate([inner, whole[differs]]))
        self._rows: dict[bytes, list[Rows]] = {}

    def rows(self, step: int) -> list[Rows]:
        """Return the rows under the noise of `step`, in batches."""
        std = self.frame.std(step)
        if std.tobytes() not in self._rows:
            self._rows.clear()  # those of one step are all that is sure to fit
            build = partial(interval_rows, self.grid, std=std, reach=self._reach)
            self._rows[std.tobytes()] = on_threads(self._checker.workers, build, self._batches)
        return self._rows[std.tobytes()]

    def start(self) -> Array:
        """Return the lower and upper bounds (2, rows) on P_0."""
        shape = 2, len(self.sources) + len(self._rimmed)
        return np.full(shape, self._checker.problem.property.terminal)

    def step(self, values: Array, step: int) -> Array:
        """Given bounds (2, rows) for the steps after `step`, return those from `step` on."""
        clock.check()  # a chain may have no rows
        meets_unsafe, in_unsafe, meets_goal, _ = (mask.ravel() for mask in self.classes)
        lower, upper = self._by_cell(values)
        lower[meets_goal], lower[in_unsafe], upper[meets_unsafe] = 0.0, 1.0, 1.0
        tasks = [(rows, self.shape, lower, upper) for rows in self.rows(step)]
        found = on_threads(self._checker.workers, extreme_expectations, tasks)
        doubt = (self._rims.mass + _BEYOND_SLACK) * np.array([-1.0, 1.0])
        return np.clip(np.vstack([np.empty((0, 2)), *found]) + doubt, 0.0, 1.0).T

    def logarithms(self, values: Array) -> list[NDArray[np.float32]]:
        """Lay the bounds (2, rows) out on `rimmed_grid`, as the coefficients of `Planes`."""
        inner = self._by_cell(values)
        whole = inner.copy()
        whole[:, self._rimmed] = values[:, len(self.sources) :]
        table = whole.reshape(2, *self.grid.shape)
        for axis in np.flatnonzero(self._rims.widths):
            table = table.repeat(3, axis=1 + axis)
        middles = (slice(1, None, 3) if width else slice(None) for width in self._rims.widths)
        table[:, *middles] = inner.reshape(2, *self.grid.shape)
        found = GridBounds.from_values(self.rimmed_grid, table[:1], table[1:])
        return [found.lower.coefficients[0], found.upper.coefficients[0]]

    def _by_cell(self, values: Array) -> Array:
        """Turn (2, rows) into (2, cells), for the free states of each cell.

        One can lie on the border of a cell in the unsafe set, which therefore gets [0, 1].
        """
        table = np.zeros((2, self.grid.size))
        table[1] = self.classes.in_unsafe.ravel()
        table[:, self.sources] = values[:, : len(self.sources)]
        return table

    def _batched(self, images: Array) -> list[tuple[Array]]:
        lengths = windows(self.grid, images, self.frame.deviations.max(axis=0), self._reach)[1]
        checker, masses = self._checker, int(lengths.sum())
        require_room(checker, memory_of(checker.problem, checker.horizon, self.grid.size, masses))
        shares = lengths.prod(axis=1) / _EDGES_A_BATCH + lengths.sum(axis=1) / _MASSES_A_BATCH
        ends = np.flatnonzero(np.diff(np.floor(np.cumsum(shares)))) + 1
        return [(batch,) for batch in np.split(images, ends) if len(batch)]


def memory_of(problem: Problem, horizon: int, size: int, masses: int) -> int:
    """Bound the bytes for `size` cells, with so many `masses` on their axes."""
    n, copies = problem.dimension, 9 if isinstance(problem.sensor, Lidar) else 1  # a cell and rims
    return size * ((48 + 40 * copies) * (horizon + 1) + 24 * copies * n * (n + 6)) + 16 * masses
