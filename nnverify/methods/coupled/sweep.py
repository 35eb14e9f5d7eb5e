"""The backward recursion on one grid."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from typing import NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray

from nnverify.methods.coupled import envelopes
from nnverify.methods.coupled.abstraction import Abstraction
from nnverify.methods.coupled.averaging import Scratch, average_slab
from nnverify.methods.coupled.fitting import Patches, fit_planes, workspace
from nnverify.methods.coupled.lattice import FLOOR, Block, Lattice
from nnverify.methods.coupled.targets import AS_ONE, AS_ZERO, BY_PLANE, fill_targets
from nnverify.methods.grid.cells import CellClasses
from nnverify.methods.grid.images import check_time
from nnverify.methods.job import Job
from nnverify.model.grid import Mask
from nnverify.model.grid_bounds import LOG_ZERO, GridBounds, Planes
from smc_engine.arrays import Array

Value = TypeVar("Value")

_TASK_CELLS = 2**15
_TASK_NODES = 2**22  # that one task of fitting visits, roughly
_CELL_AS_NODES = 100  # the cost of fitting a cell, beside its nodes


class Side(NamedTuple):
    """Upper bounds on Q: the failure probability, or the success probability. See `targets`."""

    planes: NDArray[np.float32]  # (horizon + 1, cells, 1 + n)
    flipped: Mask  # (horizon + 1, cells)
    roles: NDArray[np.int8]  # (cells,)
    outside: float  # Q beyond the grid


def sides_of(bounds: GridBounds, classes: CellClasses) -> tuple[Side, Side]:
    """Return the two sides that `bounds` describe: that of failure, then that of success."""
    lower, upper = bounds.lower, bounds.upper
    return (
        Side(
            upper.coefficients, upper.complement, _roles(classes.meets_unsafe, classes.in_goal), 1.0
        ),
        Side(
            lower.coefficients,
            ~lower.complement,
            _roles(classes.meets_goal, classes.in_unsafe),
            0.0,
        ),
    )


def _roles(ones: Mask, zeros: Mask) -> NDArray[np.int8]:
    """A cell that is cut by a set counts as the worse of its two parts."""
    return np.select([zeros, ones], [AS_ZERO, AS_ONE], BY_PLANE).astype(np.int8).ravel()


def sweep(job: Job, model: Abstraction) -> GridBounds:
    """Return the bounds for every horizon on the model's grid, or raise OutOfTime."""
    horizon, grid = job.settings.horizon, model.grid
    failure, success = sides = sides_of(_first_bounds(job, model), model.classes)
    step = None
    for done, (time, source, target) in enumerate(model.schedule(), start=1):
        if step is None or not np.array_equal(step.std, model.frame.std(time)):
            step = None  # frees its arrays first
            step = _prepare(job, model, model.frame.std(time))
        for side in sides:
            step.apply(side, source, target)
        job.progress(f"Bounds on {grid.size:,} cells", done, model.steps)
    # Failure grows with the horizon under safety, and shrinks under reach-avoid.
    growing, shrinking = sides if job.problem.kind == "safety" else sides[::-1]
    for earlier, later in pairwise(model.horizons if len(model.horizons) < horizon else []):
        for side, source in ((growing, later), (shrinking, earlier)):
            side.planes[earlier + 1 : later] = side.planes[source]
            side.flipped[earlier + 1 : later] = side.flipped[source]
    lower = Planes(success.planes, ~success.flipped)
    return GridBounds(grid, lower, Planes(failure.planes, failure.flipped))


def _first_bounds(job: Job, model: Abstraction) -> GridBounds:
    """Return bounds that are exact at horizon 0 and in the goals, and trivial elsewhere."""
    grid = model.grid
    shape = job.settings.horizon + 1, grid.size
    lower, upper = (np.zeros((*shape, 1 + grid.dimension), dtype=np.float32) for _ in range(2))
    (upper if job.problem.kind == "safety" else lower)[0, :, 0] = LOG_ZERO
    upper[:, model.classes.in_goal.ravel(), 0] = LOG_ZERO
    return GridBounds(
        grid, Planes(lower, np.ones(shape, bool)), Planes(upper, np.zeros(shape, bool))
    )


@dataclass(eq=False)
class _Step:
    """One step back under one noise. Work is split in the same way for any number of workers."""

    job: Job
    std: Array
    lattice: Lattice
    blocks: list[list[Block]]
    patches: Patches
    chunks: list[tuple[int, int]]  # of cells, by the cost of fitting them
    targets: Array  # (2, 1 + n, *grid.shape): above Q, and below 1 - Q
    fields: envelopes.Field  # (3, nodes): the two envelopes, and the logarithms for the second
    scratch: Scratch

    def apply(self, side: Side, source: int, target: int) -> None:
        """Bound Q one step before the planes of horizon `source`, into those of `target`."""
        above, below = self.targets.reshape(*self.targets.shape[:2], -1)
        fill = partial(fill_targets, side.planes[source], side.flipped[source], side.roles, FLOOR)
        cuts = [*range(0, len(side.roles), _TASK_CELLS), len(side.roles)]
        least = min(self._each(lambda *ends: fill(*ends, above, below), list(pairwise(cuts))))
        least = min(least, side.outside + FLOOR)
        slabs = self.blocks[0]
        self._each(
            lambda method, slab: method(side.outside, least, slab),
            [(method, slab) for slab in slabs for method in (self._upper_slab, self._logs_slab)],
        )
        self._each(self._lower_slab, [(slab,) for slab in slabs])
        self._each(partial(self._fit, side, target), self.chunks)

    def _each(self, function: Callable[..., Value], tasks: Sequence[tuple]) -> list[Value]:
        return on_threads(self.job, function, tasks)

    def _rows(self, field: int, slab: Block) -> envelopes.Field:
        return self.fields[field].reshape(self.lattice.shape[0], -1)[slab.nodes].reshape(-1)

    def _upper_slab(self, outside: float, least: float, slab: Block) -> None:
        averages = average_slab(
            self.targets[0], outside + FLOOR, slab, self.blocks[1:], self.scratch
        )
        if tail := self.lattice.tail:
            averages += tail
        self._rows(0, slab)[:] = envelopes.upper_envelope(averages, least, self.lattice.axes)

    def _logs_slab(self, outside: float, _: float, slab: Block) -> None:
        averages = average_slab(
            self.targets[1], 1 - outside + FLOOR, slab, self.blocks[1:], self.scratch
        )
        self._rows(2, slab)[:] = np.log(averages, out=averages)

    def _lower_slab(self, slab: Block) -> None:
        lattice = self.lattice
        envelopes.lower_envelope(
            self.fields[2],
            np.array(lattice.shape),
            np.array([axis.squared_spacing for axis in lattice.axes]),
            envelopes.log_error(len(lattice.axes)) + lattice.tail,
            slab.nodes.start,
            slab.nodes.stop,
            self.scratch.take(0, len(self._rows(1, slab))),
            self.fields[1],
        )

    def _fit(self, side: Side, target: int, first: int, stop: int) -> None:
        patches, planes, flipped = self.patches, side.planes[target], side.flipped[target]
        largest = patches.sizes[patches.starts[first] : patches.starts[stop]].max(initial=2)
        work = workspace(len(self.lattice.axes), int(largest) // 2)
        fit_planes(self.fields, patches, side.outside, first, stop, planes, flipped, work)


def _prepare(job: Job, model: Abstraction, std: Array) -> _Step:
    grid, images = model.grid, model.images
    lattice, covers = model.lattice(std)
    nodes = np.zeros((grid.dimension, max(lattice.shape)))
    for row, axis in zip(nodes, lattice.axes, strict=True):
        row[: len(axis.nodes)] = axis.nodes
    starts = np.searchsorted(images.cells, np.arange(grid.size + 1))
    patches = Patches(
        starts,
        images.centres,
        images.slopes,
        images.errors,
        *covers,
        nodes,
        np.cumprod([1, *lattice.shape[:0:-1]])[::-1].copy(),
        np.array([0.0 if axis.smoothed else axis.std**2 for axis in lattice.axes]),
        float(lattice.tail),
    )
    costs = np.append(0.0, np.cumsum(covers.sizes + _CELL_AS_NODES))[starts]
    cuts = np.unique([*np.searchsorted(costs, np.arange(0, costs[-1], _TASK_NODES)), grid.size])
    return _Step(
        job,
        std,
        lattice,
        blocks_of(job, lattice),
        patches,
        list(pairwise(cuts.tolist())),
        np.empty((2, 1 + grid.dimension, *grid.shape)),
        np.empty((3, lattice.size), dtype=np.float32),
        Scratch(),
    )


def blocks_of(job: Job, lattice: Lattice) -> list[list[Block]]:
    """Compute the Gaussian masses of every axis."""
    return [
        on_threads(job, a.block, bands)
        for a, bands in zip(lattice.axes, lattice.bands, strict=True)
    ]


def on_threads(job: Job, function: Callable[..., Value], tasks: Sequence[tuple]) -> list[Value]:
    """Return function(*task) for each of `tasks`, on the job's threads, or raise OutOfTime."""

    def call(arguments: tuple) -> Value:
        check_time(job)
        return function(*arguments)

    return job.workers.threads(call, tasks)
