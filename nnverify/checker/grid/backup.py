"""One Bellman backup: targets, averages, envelopes and planes."""

from collections.abc import Callable, Sequence
from functools import partial
from itertools import pairwise
from typing import NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray

from nnverify import clock
from nnverify.checker.grid import envelopes
from nnverify.checker.grid.abstraction import Abstraction
from nnverify.checker.grid.averaging import Scratch, average_slab
from nnverify.checker.grid.corners import fill_corners
from nnverify.checker.grid.lattice import FLOOR, Block, Lattice
from nnverify.checker.grid.planes import Patches, workspace, write_planes
from nnverify.checker.grid.targets import fill_targets
from nnverify.model.grid import Indices, Mask
from nnverify.parallel import Workers

Value = TypeVar("Value")

_TASK_CELLS = 2**14
_TASK_NODES = 2**20  # that one task of planes visits, roughly
_CELL_AS_NODES = 100  # the cost of a cell's plane, beside its nodes


class Side(NamedTuple):
    """Upper bounds on Q: the failure probability, or the success probability. See `targets`."""

    planes: NDArray[np.float32]  # (horizon + 1, cells, 1 + n)
    flipped: Mask  # (horizon + 1, cells)
    roles: NDArray[np.int8]  # (cells,)
    outside: float  # Q outside the domain. Beyond an open side of the grid it is taken as 1


class Backup:
    """One step back under one noise. Work is split in the same way for any number of workers."""

    def __init__(self, model: Abstraction, step: int) -> None:
        grid, images, (lattice, covers) = model.grid, model.images, model.lattice(step)
        self.workers, self.std = model.checker.workers, model.frame.std(step)
        nodes = np.zeros((grid.dimension, max(lattice.shape)))
        for row, axis in zip(nodes, lattice.axes, strict=True):
            row[: len(axis.nodes)] = axis.nodes
        starts = np.searchsorted(images.cells, np.arange(grid.size + 1))
        self.patches = Patches(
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
        self.chunks = list(pairwise(cuts.tolist()))  # of cells, by the cost of their planes
        self.maker = (
            Averages(self.workers, grid.shape, lattice)
            if self.std.any()
            else Corners(self.workers, grid.shape, self.patches.strides)
        )

    def apply(self, side: Side, source: int, target: int, active: Mask | None = None) -> None:
        """Bound Q one step before the planes of row `source`, into those of `target`.

        With `active`, only those cells are written, and the steps before it of this side must have
        been steps like it.
        """
        fields = self.maker.make(side, source, active)
        active = np.ones(len(side.roles), dtype=bool) if active is None else active
        chunks = [chunk for chunk in self.chunks if active[slice(*chunk)].any()]
        on_threads(self.workers, self._planes, [(fields, side, target, active, *c) for c in chunks])

    def _planes(
        self, fields: envelopes.Field, side: Side, target: int, active: Mask, first: int, stop: int
    ) -> None:
        patches, planes, flipped = self.patches, side.planes[target], side.flipped[target]
        largest = patches.sizes[patches.starts[first] : patches.starts[stop]].max(initial=2)
        work = workspace(len(self.std), int(largest) // 2)
        write_planes(fields, patches, side.outside, active, first, stop, planes, flipped, work)


class Corners:
    """Makes the envelopes of a step with no additive noise, and remakes only what has changed."""

    def __init__(self, workers: Workers, shape: tuple[int, ...], strides: Indices) -> None:
        self._workers, self._shape, self._strides = workers, np.array(shape), strides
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
        on_threads(self._workers, fill_corners, tasks)
        return fields


class Averages:
    """Makes the envelopes of the averages under Gaussian noise."""

    def __init__(self, workers: Workers, shape: tuple[int, ...], lattice: Lattice) -> None:
        self.workers, self.lattice, self.blocks = workers, lattice, blocks_of(workers, lattice)
        self.targets = np.empty((2, 1 + len(shape), *shape))  # above Q, and below 1 - Q
        self.fields = np.empty((3, lattice.size), np.float32)  # the envelopes; logs for the second
        self.scratch = Scratch()

    def make(self, side: Side, source: int, _: Mask | None) -> envelopes.Field:
        each, slabs = partial(on_threads, self.workers), self.blocks[0]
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


def blocks_of(workers: Workers, lattice: Lattice) -> list[list[Block]]:
    """Compute the Gaussian masses of every axis."""
    return [
        on_threads(workers, a.block, bands)
        for a, bands in zip(lattice.axes, lattice.bands, strict=True)
    ]


def on_threads(
    workers: Workers, function: Callable[..., Value], tasks: Sequence[tuple]
) -> list[Value]:
    """Return function(*task) for each of `tasks`, on threads, or raise OutOfTime."""

    def call(arguments: tuple) -> Value:
        clock.check()
        return function(*arguments)

    return workers.threads(call, tasks)
