"""The first partition, and the work and the memory that refinement may take."""

import math
from collections.abc import Sequence

import numpy as np

from nnverify.methods.job import Job
from nnverify.methods.paper.mass.frames import Frames
from nnverify.methods.paper.mass.partition import Partition, first_nodes
from nnverify.methods.paper.mass.sources import Findings
from nnverify.methods.paper.mass.steering import SHARE_OF_NODES
from smc_engine.errors import InputError

_UNITS_A_NODE = 2.0  # at first; much wider nodes would all get the bound 1
_MOST_FIRST_NODES = 256

# Work is counted in about microseconds of one core, so that a run ends alike on every machine.
_WORK = 20e6
_MORE_FOR_A_TOLERANCE = 10
_WORK_TO_START_PROCESSES = 3e6
_WORK_A_SOURCE, _WORK_A_CHECK, _WORK_A_WEIGHT = 1500.0, 150.0, 0.01
_WORK_A_ROW, _WORK_A_STEP = 100.0, 100.0
_WORK_AN_EDGE, _WORK_AN_EDGE_A_STEP = 0.25, 0.005  # the first times the cube of the dimension

_BYTES_AN_EDGE, _BYTES_A_CELL, _BYTES_A_VALUE = 64, 6000, 48
_MOST_EDGES = 2**31 - 1  # the graph's indices have 32 bits


def first_partition(job: Job, frames: Frames) -> Partition:
    """Return the partition to start from, or refuse one that would not fit the memory."""
    asked, widths = job.settings.cells, np.ptp(frames.extent, axis=1)
    counts = _default_grid(widths / frames.units) if asked is None else [asked] * len(widths)
    if asked is not None:
        across = np.minimum(2 + 2 * frames.radius * frames.stds * asked / widths, asked)
        cells = float(asked) ** len(widths)
        if not _fits(job, cells, cells * across.prod(axis=1).sum()):
            raise InputError(
                f"cells: a graph on {asked:,} cells an axis does not fit the memory limit of "
                f'{job.settings.memory / 2**30:.3g} GiB; use fewer, or method="coupled"'
            )
    return Partition.of(list(first_nodes(job.problem, frames, counts)))


def work_of_findings(job: Job, found: Findings) -> int:
    """The work of one cell's findings. A whole number, so that the order of a sum is no matter."""
    weights = sum(weight.size for weight in job.problem.saturated_controller.weights)
    searches = found.theory_checks * (_WORK_A_CHECK + _WORK_A_WEIGHT * weights)
    return round(len(found.unsafe) * _WORK_A_SOURCE + searches)


def work_of_graph(job: Job, noises: int, cells: int, edges: int) -> int:
    """The work of bounding so many edges by their hulls, and of propagating over them."""
    horizon = job.settings.horizon
    steps = horizon if noises == 1 else horizon * (horizon + 1) / 2
    building = _WORK_A_ROW * noises * cells + _WORK_AN_EDGE * job.problem.dimension**3 * edges
    return round(building + steps * (_WORK_A_STEP + _WORK_AN_EDGE_A_STEP * edges / noises))


def repays_processes(work: float, cells: int) -> bool:
    """Whether a run with this `work` done and so many cells to do should start other processes.

    Until then this one compiles the kernels, which the others find ready.
    """
    return work + cells * _WORK_A_SOURCE > _WORK_TO_START_PROCESSES


def limit_reached(job: Job, work: float, cells: int, edges: int) -> tuple[str, str] | None:
    """Return why no round may follow a graph of this size, and what would allow one; or None."""
    settings, growth = job.settings, 1 + SHARE_OF_NODES
    # The nodes that are halved tend to be neighbours, so their edges may go up fourfold.
    if not _fits(job, growth * cells, (2 * growth) * edges):
        return "a finer graph might not fit the memory limit", "raise the memory limit"
    allowed = _WORK * (1 if settings.tolerance is None else _MORE_FOR_A_TOLERANCE)
    if settings.time_limit is None and work > allowed:
        return "the limit on work was reached", "give a time limit, which removes that on work"
    return None


def _fits(job: Job, cells: float, edges: float) -> bool:
    a_cell = _BYTES_A_CELL + _BYTES_A_VALUE * (job.settings.horizon + 1)
    return edges <= _MOST_EDGES and cells * a_cell + edges * _BYTES_AN_EDGE <= job.settings.memory


def _default_grid(lengths: Sequence[float]) -> list[int]:
    counts = [max(round(length / _UNITS_A_NODE), 1) for length in lengths]
    while math.prod(counts) > _MOST_FIRST_NODES:
        counts[int(np.argmax(counts))] -= 1
    return counts
