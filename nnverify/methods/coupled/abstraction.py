"""All that a sweep on one grid starts from, and what that sweep will cost."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from nnverify.methods.coupled.certainty import Reach, cell_ranges, covered_by
from nnverify.methods.coupled.lattice import Covers, Lattice, lay_lattice
from nnverify.methods.grid.cells import CellClasses, classify
from nnverify.methods.grid.images import TooLarge, cell_images
from nnverify.methods.job import Job
from nnverify.model.grid import Grid, Indices, Mask
from nnverify.model.problem import FOREVER
from nnverify.step.frame import Frame
from nnverify.step.images import Draws, Images, draws_of, join_images
from smc_engine.arrays import Array

_FEWEST_NODES = (2**10, 2**14)  # by dimension; the last holds beyond
_MULTIPLICATIONS_A_NODE = 750
_NODE_BYTES = 36  # three fields, and the workers' scratch
_MASS_BYTES = 24  # a mass, a moment, and scratch
_EXACT_HORIZONS = 12
_TAIL_SHARE = 1e-4  # of the threshold, for all the tails that are given up
_LONG_RUN = 1_000  # steps that the tails of an unbounded horizon are planned for
# With time windows every horizon needs its own sweep. Beyond so many cells times steps, only the
# full horizon gets one.
_ALL_HORIZONS_UP_TO = 1e6
_MOST_FRONTS = 200  # steps for which runs are followed to the cells that they reach

WORK_A_MULTIPLICATION = 0.25


@dataclass(frozen=True, eq=False)
class Abstraction:
    """A grid with its cells' classes, which hold at every step, and their images."""

    job: Job
    frame: Frame
    grid: Grid
    classes: CellClasses
    draws: Draws
    images: Images
    near: bool  # whether only the runs from the initial set matter
    _lattices: dict[bytes, tuple[Lattice, Covers]] = field(default_factory=dict)

    @cached_property
    def one_horizon(self) -> bool:
        """Whether the sweep serves the full horizon alone. Its rows are then stages of that."""
        job, horizon = self.job, self.job.settings.horizon
        if horizon == FOREVER or not job.problem.changes or job.settings.cells is not None:
            return horizon == FOREVER
        return self.grid.size * sum(_own_horizons(horizon)) > _ALL_HORIZONS_UP_TO

    @cached_property
    def horizons(self) -> list[int]:
        """The horizons that are swept. Any others are bounded by their neighbours."""
        horizon = self.job.settings.horizon
        if self.one_horizon:
            return [horizon]
        return _own_horizons(horizon) if self._varies else list(range(1, horizon + 1))

    @property
    def _varies(self) -> bool:
        return len(self.frame.deviations) > 1 or bool(self.job.problem.changes)

    def schedule(self) -> list[tuple[int, int, int]]:
        """Return each step of the sweep as (its time, row read, row written).

        Under an unbounded horizon these are the steps before the last change of the shapes.
        """
        horizon = self.job.settings.horizon
        if horizon == FOREVER:
            return [(t, 1, 1) for t in reversed(range(max(self.job.problem.changes, default=0)))]
        if self.one_horizon or not self._varies:
            return [(horizon - k, k - 1, k) for k in range(1, horizon + 1)]
        # Every horizon needs its own sweep, last step first. They go back through time together.
        times = reversed(range(horizon))
        return [(t, 0 if k == t + 1 else k, k) for t in times for k in self.horizons if k > t]

    @cached_property
    def hull(self) -> Array:
        """The (n, 2) box around all images."""
        boxes = self.images.boxes
        boxes = boxes[self.images.undefined == 0] if self.images.undefined.any() else boxes
        if not len(boxes):
            return self.grid.extent
        return np.array([(ends[:, 0].min(), ends[:, 1].max()) for ends in boxes.swapaxes(0, 1)])

    @cached_property
    def imaged(self) -> Mask:
        """The cells (size,) that have a patch."""
        return np.bincount(self.images.cells, minlength=self.grid.size) > 0

    @cached_property
    def initial_cells(self) -> Indices:
        return _initial_cells(self.job, self.grid)

    @cached_property
    def reach(self) -> Reach | None:
        """Where each cell may step to, unless additive noise may take it anywhere."""
        if self.frame.deviations.any():
            return None
        images = self.images
        if self.draws.beyond:
            whole = self.draws._replace(ranges=np.array([law.support for law in self.draws.laws]))
            images = cell_images(self.job, self.grid, self.imaged, whole)
        return Reach(self.grid, self.frame.open_sides, images)

    def lattice(self, std: Array) -> tuple[Lattice, Covers]:
        """Return the lattice for noise of `std`, and the images' places on it."""
        if std.tobytes() not in self._lattices:
            self._lattices.clear()
            lattice = self._lay(std)
            self.job.check_time()
            covers = lattice.covers(self.images.boxes, self.images.undefined)
            self._lattices[std.tobytes()] = lattice, covers
        return self._lattices[std.tobytes()]

    def _lay(self, std: Array) -> Lattice:
        n = self.grid.dimension
        nodes = max(self.grid.size * 2.0**n, _FEWEST_NODES[:n][-1])
        # Bands widen as cells shrink. Where the user sets the cells, the cost must follow them.
        most = np.inf if self.job.settings.cells is None else _MULTIPLICATIONS_A_NODE * nodes
        tail, sides = _tail(self.job) / n, self.frame.open_sides
        while True:
            lattice = lay_lattice(self.grid, std, self.hull, nodes, tail, sides)
            if lattice.multiplications <= most:
                return lattice
            nodes *= 0.8

    @property
    def image_work(self) -> float:
        """Estimate the cost of the images, in about nanoseconds of one core."""
        a_patch = 300 * (self.grid.dimension + 2 * len(self.draws.laws))
        return WORK_A_MULTIPLICATION * self.images.work + a_patch * len(self.images.cells)

    @cached_property
    def _fitting_work(self) -> Array:
        """For each cell, in one step of both sides."""
        costs = 150 * self.grid.dimension + 3 * self._first_lattice()[1].sizes
        return np.asarray(np.bincount(self.images.cells, costs, self.grid.size), dtype=float)

    @cached_property
    def step_work(self) -> float:
        lattice, n = self._first_lattice()[0], self.grid.dimension
        averaging = WORK_A_MULTIPLICATION * lattice.multiplications + (25 + 4 * n) * lattice.size
        if not self.frame.deviations.any():  # nothing is averaged
            forever = self.job.settings.horizon == FOREVER
            averaging = 50 * self.grid.size + 20 * lattice.size * (not forever)
        return float(3e5 + self._fitting_work.sum() + averaging)

    def share_of_a_step(self, active: Mask) -> float:
        """Return the share of `step_work` that a step costs if it fits only the `active` cells."""
        return 1 - float(self._fitting_work.sum(where=~active)) / self.step_work

    def sweep_work(self, settling: float) -> float:
        """Return the cost of the sweep, if an unbounded horizon takes so many steps to settle."""
        lattice, covers = self._first_lattice()
        a_laying = 100 * (sum(lattice.entries) + self.grid.dimension * len(covers.sizes))
        steps = len(self.schedule()) + settling
        return len(self.frame.deviations) * a_laying + steps * self.step_work

    @property
    def memory(self) -> float:
        """Bound the bytes that the sweep holds at once."""
        lattice, covers = self._first_lattice()
        n, r = self.grid.dimension, len(self.draws.laws)
        patches = len(covers.sizes) * _bytes_per_patch(n, r)
        cells = self.grid.size * (
            bytes_per_cell(n, self.job.settings.horizon) - _bytes_per_patch(n)
        )
        return cells + patches + _MASS_BYTES * sum(lattice.entries)

    def _first_lattice(self) -> tuple[Lattice, Covers]:
        return self.lattice(self.frame.deviations[-1])


def abstract(job: Job, frame: Frame, grid: Grid, near: bool) -> Abstraction:
    """Classify the cells of `grid` and compute their images, or raise OutOfTime.

    If only the runs from the initial set matter, and they stay `near`, cells that they cannot
    reach get no image. Those keep the bounds 0 and 1.
    """
    loop, classes = job.problem.system, classify(job.problem, grid, frame.noiseless)
    draws = draws_of(loop, _tail(job) / max(len(loop.laws), 1))
    halves = np.array([np.median(np.diff(edges)) / 2 for edges in grid.edges])
    scales = np.maximum(halves, frame.deviations.min(axis=0) / 2)
    left, wanted, parts = classes.live, classes.live, list[Images]()
    if near and not frame.deviations.any():
        wanted = np.zeros(grid.shape, dtype=bool)
        wanted.flat[_initial_cells(job, grid)] = True
    while len(parts) < job.settings.horizon:
        wanted = left & (wanted if len(parts) < _MOST_FRONTS else left)
        parts.append(cell_images(job, grid, wanted, draws, scales))
        left, found = left & ~wanted, parts[-1]
        if not (left.any() and wanted.any()):
            break
        if sum(array.nbytes for part in parts for array in part[:-1]) > job.settings.memory / 2:
            raise TooLarge
        wanted = covered_by(cell_ranges(grid, found.boxes[found.undefined == 0]), grid.shape)
    images = join_images(parts, grid.dimension, len(draws.laws)) if parts[1:] else parts[0]
    return Abstraction(job, frame, grid, classes, draws, images, near)


def _initial_cells(job: Job, grid: Grid) -> Indices:
    closed = np.ones(grid.dimension, dtype=bool)
    parts = [part for region in job.problem.initial_sets for part in region.parts]
    return np.concatenate([grid.cells_meeting(part, closed) for part in parts])


def _tail(job: Job) -> float:
    """Return the mass that one step may give up."""
    steps = _LONG_RUN if job.settings.horizon == FOREVER else job.settings.horizon
    return _TAIL_SHARE * min(job.problem.threshold, 0.1) / steps


def _own_horizons(horizon: int) -> list[int]:
    """Return the horizons that get a sweep of their own, where each needs one."""
    if horizon <= 2 * _EXACT_HORIZONS:
        return list(range(1, horizon + 1))
    later = np.geomspace(_EXACT_HORIZONS, horizon, _EXACT_HORIZONS + 1).round().astype(int)
    return sorted({*range(1, _EXACT_HORIZONS), *later.tolist()})


def count_steps(job: Job, frame: Frame) -> int:
    """Return about the steps of a sweep, but for those in which an unbounded horizon settles."""
    horizon = job.settings.horizon
    if horizon == FOREVER:
        return max(job.problem.changes, default=0)
    return horizon if len(frame.deviations) == 1 else sum(_own_horizons(horizon))


def bytes_per_cell(n: int, horizon: int) -> float:
    """Return the memory of a cell: its bounds, targets, one patch and its share of the lattice."""
    rows = 4 if horizon == FOREVER else horizon
    return (rows + 3) * (8 * n + 11) + _bytes_per_patch(n) + _NODE_BYTES * 2.0**n


def _bytes_per_patch(n: int, draws: int = 0) -> int:
    """An image is held twice while the tasks' results are joined. Then comes its cover."""
    return 16 * ((n + 2) ** 2 + (n + 2) * draws) - 8 * n
