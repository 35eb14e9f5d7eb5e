"""All that a sweep on one grid starts from, and what that sweep will cost."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from nnverify.methods.coupled.lattice import Covers, Lattice, lay_lattice
from nnverify.methods.grid.cells import CellClasses, classify
from nnverify.methods.grid.frame import Frame
from nnverify.methods.grid.images import cell_images
from nnverify.methods.job import Job
from nnverify.model.grid import Grid
from nnverify.step.images import Images
from smc_engine.arrays import Array

_FEWEST_NODES = (2**10, 2**14)  # by dimension; the last holds beyond
_MULTIPLICATIONS_A_NODE = 750
_NODE_BYTES = 36  # three fields, and the workers' scratch
_MASS_BYTES = 24  # a mass, a moment, and scratch
_EXACT_HORIZONS = 12

WORK_A_MULTIPLICATION = 0.25


@dataclass(frozen=True, eq=False)
class Abstraction:
    """A grid with its cells' classes and images."""

    job: Job
    frame: Frame
    grid: Grid
    classes: CellClasses
    images: Images
    _lattices: dict[bytes, tuple[Lattice, Covers]] = field(default_factory=dict)

    @cached_property
    def horizons(self) -> list[int]:
        return swept_horizons(self.frame, self.job.settings.horizon)

    def schedule(self) -> list[tuple[int, int, int]]:
        """Return each step of the sweep as (time of its noise, horizon read, horizon written)."""
        if len(self.frame.deviations) == 1:
            return [(0, k - 1, k) for k in self.horizons]
        # Every horizon needs its own sweep, last noise first. They go back through time together.
        times = reversed(range(self.horizons[-1]))
        return [(t, 0 if k == t + 1 else k, k) for t in times for k in self.horizons if k > t]

    @cached_property
    def boxes(self) -> Array:
        return self.images.patch_boxes()

    @cached_property
    def hull(self) -> Array:
        """The (n, 2) box around all images."""
        if not len(self.boxes):
            return self.grid.extent
        return np.array(
            [(ends[:, 0].min(), ends[:, 1].max()) for ends in self.boxes.swapaxes(0, 1)]
        )

    def lattice(self, std: Array) -> tuple[Lattice, Covers]:
        """Return the lattice for noise of `std`, and the images' places on it."""
        if std.tobytes() not in self._lattices:
            self._lattices.clear()
            lattice = self._lay(std)
            self.job.check_time()
            self._lattices[std.tobytes()] = lattice, lattice.covers(self.boxes)
        return self._lattices[std.tobytes()]

    def _lay(self, std: Array) -> Lattice:
        settings, n = self.job.settings, self.grid.dimension
        # Over all steps, the tails that are given up stay far below the threshold.
        tail = 1e-4 * min(self.job.problem.threshold, 0.1) / (settings.horizon * n)
        nodes = max(self.grid.size * 2.0**n, _FEWEST_NODES[:n][-1])
        # Bands widen as cells shrink. Where the user sets the cells, the cost must follow them.
        most = np.inf if settings.cells is None else _MULTIPLICATIONS_A_NODE * nodes
        while True:
            lattice = lay_lattice(self.grid, std, self.hull, nodes, tail)
            if lattice.multiplications <= most:
                return lattice
            nodes *= 0.8

    @property
    def work(self) -> float:
        """Estimate the cost of the images and the sweep, in about nanoseconds of one core."""
        images = WORK_A_MULTIPLICATION * self.images.work
        return images + 300 * self.grid.dimension * len(self.images.cells) + self.sweep_work

    @cached_property
    def sweep_work(self) -> float:
        """The part of `work` that is still to be done."""
        lattice, covers = self._first_lattice()
        n, patches = self.grid.dimension, len(covers.sizes)
        fitting = 150 * n * patches + 3 * covers.sizes.sum()
        averaging = WORK_A_MULTIPLICATION * lattice.multiplications + (25 + 4 * n) * lattice.size
        laying = len(self.frame.deviations) * 100 * (sum(lattice.entries) + n * patches)
        steps = count_steps(self.frame, self.job.settings.horizon)
        return float(laying + steps * (3e5 + fitting + averaging))

    @property
    def memory(self) -> float:
        """Bound the bytes that the sweep holds at once."""
        lattice, covers = self._first_lattice()
        n, horizon = self.grid.dimension, self.job.settings.horizon
        further_patches = max(len(covers.sizes) - self.grid.size, 0) * _bytes_per_patch(n)
        masses = _MASS_BYTES * sum(lattice.entries)
        return self.grid.size * bytes_per_cell(n, horizon) + further_patches + masses

    def _first_lattice(self) -> tuple[Lattice, Covers]:
        return self.lattice(self.frame.std(self.horizons[-1] - 1))


def abstract(job: Job, frame: Frame, grid: Grid) -> Abstraction:
    """Classify the cells of `grid` and compute their images, or raise OutOfTime."""
    classes = classify(job.problem, grid, frame.noiseless)
    return Abstraction(job, frame, grid, classes, cell_images(job, grid, classes.live))


def swept_horizons(frame: Frame, horizon: int) -> list[int]:
    """Return the horizons that are swept. Any others are bounded by their neighbours."""
    if len(frame.deviations) == 1 or horizon <= 2 * _EXACT_HORIZONS:
        return list(range(1, horizon + 1))
    later = np.geomspace(_EXACT_HORIZONS, horizon, _EXACT_HORIZONS + 1).round().astype(int)
    return sorted({*range(1, _EXACT_HORIZONS), *later.tolist()})


def count_steps(frame: Frame, horizon: int) -> int:
    return horizon if len(frame.deviations) == 1 else sum(swept_horizons(frame, horizon))


def bytes_per_cell(n: int, horizon: int) -> float:
    """Return the memory of a cell: its bounds, targets, one patch and its share of the lattice."""
    return (horizon + 3) * (8 * n + 11) + _bytes_per_patch(n) + _NODE_BYTES * 2.0**n


def _bytes_per_patch(n: int) -> int:
    """An image is held twice while the tasks' results are joined. Then come its box and cover."""
    return 16 * (n + 1) ** 2 + 24 * n + 32
