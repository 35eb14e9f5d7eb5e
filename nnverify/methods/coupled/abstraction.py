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

_FEWEST_NODES = 2**14
_NODE_BYTES = 28
_EXACT_HORIZONS = 12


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

    @property
    def steps(self) -> int:
        return count_steps(self.frame, self.job.settings.horizon)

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
            settings, n = self.job.settings, self.grid.dimension
            # Over all steps, the tails that are given up stay far below the threshold.
            tail = 1e-4 * min(self.job.problem.threshold, 0.1) / (settings.horizon * n)
            nodes = _nodes_for(self.grid.size, n)
            lattice = lay_lattice(self.grid, std, self.hull, nodes, tail)
            self._lattices[std.tobytes()] = lattice, lattice.covers(self.boxes)
        return self._lattices[std.tobytes()]

    @cached_property
    def work(self) -> float:
        """Estimate the cost of the images and the sweep, in about nanoseconds of one core."""
        lattice, covers = self.lattice(self.frame.std(self.horizons[-1] - 1))
        n, patches = self.grid.dimension, len(covers.sizes)
        products, masses, rest = 0.0, 0, float(self.grid.size)
        for d, (cells, bands) in enumerate(zip(self.grid.shape, lattice.bands, strict=True)):
            entries = sum((a.stop - a.start) * (b.stop - b.start) for a, b in bands)
            products += (1 + n - d) * entries * rest / cells
            rest *= lattice.shape[d] / cells
            masses += entries
        step = 3e5 + 150 * n * patches + 3 * covers.sizes.sum() + 0.25 * products
        step += (25 + 4 * n) * lattice.size
        lattices = len(self.frame.deviations)
        once = 0.25 * self.images.work + 300 * n * patches
        return float(once + lattices * (100 * masses + 100 * n * patches) + self.steps * step)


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


def bytes_per_cell(dimension: int, horizon: int) -> float:
    """Bound the memory that a cell takes: its bounds, images, targets and share of the lattice."""
    n = dimension
    bounds = (horizon + 1) * (8 * (1 + n) + 3)
    images = 2 * 8 * (n * n + 2 * n + 1) + 24 * n + 32
    return bounds + images + 16 * (1 + n) + _NODE_BYTES * 2.0**n


def _nodes_for(cells: int, dimension: int) -> float:
    return max(cells * 2.0**dimension, _FEWEST_NODES if dimension > 1 else _FEWEST_NODES / 16)
