"""One step of the backward recursion: targets, averages, envelopes and planes."""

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
from nnverify.methods.coupled.corners import fill_corners
from nnverify.methods.coupled.fitting import Patches, fit_planes, workspace
from nnverify.methods.coupled.lattice import FLOOR, Block, Lattice
from nnverify.methods.coupled.targets import fill_targets
from nnverify.methods.job import Job
from nnverify.model.grid import Indices, Mask
from smc_engine.arrays import Array

Value = TypeVar("Value")

_TASK_CELLS = 2**14
_TASK_NODES = 2**20  # that one task of fitting visits, roughly
_CELL_AS_NODES = 100  # the cost of fitting a cell, beside its nodes


class Side(NamedTuple):
    """Upper bounds on Q: the failure probability, or the success probability. See `targets`."""

    planes: NDArray[np.float32]  # (horizon + 1, cells, 1 + n)
    flipped: Mask  # (horizon + 1, cells)
    roles: NDArray[np.int8]  # (cells,)
    outside: float  # Q outside the domain. Beyond an open side of the grid it is taken as 1


@dataclass(eq=False)
class Step:
    """One step back under one noise. Work is split in the same way for any number of workers."""

    job: Job
    std: Array
    patches: Patches
    chunks: list[tuple[int, int]]  # of cells, by the cost of fitting them
    maker: "Averages | Corners"

    def apply(self, side: Side, source: int, target: int, active: Mask | None = None) -> None:
        """Bound Q one step before the planes of row `source`, into those of `target`.

        With `active`, only those cells are written, and the steps before it of this side must have
        been steps like it.
        """
        fields = self.maker.make(side, source, active)
        active = np.ones(len(side.roles), dtype=bool) if active is None else active
        chunks = [chunk for chunk in self.chunks if active[slice(*chunk)].any()]
        on_threads(self.job, self._fit, [(fields, side, target, active, *c) for c in chunks])

    def _fit(
        self, fields: envelopes.Field, side: Side, target: int, active: Mask, first: int, stop: int
    ) -> None:
        patches, planes, flipped = self.patches, side.planes[target], side.flipped[target]
        largest = patches.sizes[patches.starts[first] : patches.starts[stop]].max(initial=2)
        work = workspace(len(self.std), int(largest) // 2)
        fit_planes(fields, patches, side.outside, active, first, stop, planes, flipped, work)


class Corners:
    """Makes the envelopes of a step with no additive noise, and remakes only what has changed."""

    def __init__(self, job: Job, shape: tuple[int, ...], strides: Indices) -> None:
        self._job, self._shape, self._strides = job, np.array(shape), strides
        self._kept: dict[float, tuple[envelopes.Field, Mask | None]] = {}

    def make(self, side: Side, source: int, active: Mask | None) -> envelopes.Field:
        if side.outside not in self._kept:
            self._kept[side.outside] = np.empty((2, np.prod(2 * self._shape)), np.float32), None
        fields, stale = self._kept[side.outside]
        cells = (
            np.arange(len(side.roles)) if stale is None or active is None else stale.nonzero()[0]
        )
        self._kept[side.outside] = fields, None if active is None else active.copy()
        given = side.planes[source], side.flipped[source], side.roles, FLOOR
        runs = (cells[first : first + _TASK_CELLS] for first in range(0, len(cells), _TASK_CELLS))
        tasks = [(*given, run, self._shape, self._strides, fields) for run in runs]
        on_threads(self._job, fill_corners, tasks)
        return fields


class Averages:
    """Makes the envelopes of the averages under Gaussian noise."""

    def __init__(self, job: Job, shape: tuple[int, ...], lattice: Lattice) -> None:
        self.job, self.lattice, self.blocks = job, lattice, blocks_of(job, lattice)
        self.targets = np.empty((2, 1 + len(shape), *shape))  # above Q, and below 1 - Q
        self.fields = np.empty((3, lattice.size), np.float32)  # the envelopes; logs for the second
        self.scratch = Scratch()

    def make(self, side: Side, source: int, _: Mask | None) -> envelopes.Field:
        each, slabs = partial(on_threads, self.job), self.blocks[0]
        spans = pairwise([*range(0, len(side.roles), _TASK_CELLS), len(side.roles)])
        least = min(each(self._fill, [(side, source, *span) for span in spans]))
        each(self._average, [(side.outside, least, slab) for slab in slabs])
        each(self._lower_slab, [(slab,) for slab in slabs])
        return self.fields

    def _fill(self, side: Side, source: int, first: int, stop: int) -> float:
        above, below = self.targets.reshape(*self.targets.shape[:2], -1)
        planes, flipped = side.planes[source], side.flipped[source]
        return fill_targets(planes, flipped, side.roles, FLOOR, first, stop, above, below)

    def _average(self, outside: float, least: float, slab: Block) -> None:
        (above, below), others, lattice = self.targets, self.blocks[1:], self.lattice
        averages = average_slab(above, outside + FLOOR, 1 + FLOOR, slab, others, self.scratch)
        if lattice.tail:
            averages += lattice.tail
        least = min(least, outside + FLOOR)
        self._rows(0, slab)[:] = envelopes.upper_envelope(averages, least, lattice.axes)
        averages = average_slab(below, 1 - outside + FLOOR, FLOOR, slab, others, self.scratch)
        self._rows(2, slab)[:] = np.log(averages, out=averages)

    def _rows(self, field: int, slab: Block) -> envelopes.Field:
        return self.fields[field].reshape(self.lattice.shape[0], -1)[slab.nodes].reshape(-1)

    def _lower_slab(self, slab: Block) -> None:
        lattice = self.lattice
        envelopes.lower_envelope(
            self.fields[2],
            np.array(lattice.shape),
            np.array([axis.squared_spacing for axis in lattice.axes]),
            envelopes.log_error(len(lattice.axes)) + lattice.tail,  # log(1 - x) >= -2 x
            slab.nodes.start,
            slab.nodes.stop,
            self.scratch.take(0, len(self._rows(1, slab))),
            self.fields[1],
        )


def prepare_step(model: Abstraction, std: Array) -> Step:
    job, grid, images = model.job, model.grid, model.images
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
        images.masses,
        images.gains,
        images.moments,
        *covers,
        nodes,
        np.cumprod([1, *lattice.shape[:0:-1]])[::-1].copy(),
        np.array([0.0 if axis.smoothed else axis.std**2 for axis in lattice.axes]),
        float(lattice.tail),
        model.draws.beyond,
    )
    costs = np.append(0.0, np.cumsum(covers.sizes + _CELL_AS_NODES))[starts]
    cuts = np.unique([*np.searchsorted(costs, np.arange(0, costs[-1], _TASK_NODES)), grid.size])
    maker = (
        Averages(job, grid.shape, lattice)
        if std.any()
        else Corners(job, grid.shape, patches.strides)
    )
    return Step(job, std, patches, list(pairwise(cuts.tolist())), maker)


def blocks_of(job: Job, lattice: Lattice) -> list[list[Block]]:
    """Compute the Gaussian masses of every axis."""
    return [
        on_threads(job, a.block, bands)
        for a, bands in zip(lattice.axes, lattice.bands, strict=True)
    ]


def on_threads(job: Job, function: Callable[..., Value], tasks: Sequence[tuple]) -> list[Value]:
    """Return function(*task) for each of `tasks`, on the job's threads, or raise OutOfTime."""

    def call(arguments: tuple) -> Value:
        job.check_time()
        return function(*arguments)

    return job.workers.threads(call, tasks)
