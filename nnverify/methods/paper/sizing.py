"""How fine a partition the paper's method takes by default, and which it refuses."""

import math
from collections.abc import Sequence

import numpy as np

from nnverify.methods.job import Job
from nnverify.methods.paper.cells import Cell, initial_cells
from nnverify.model.problem import Problem
from nnverify.model.sensors import Lidar
from smc_engine.errors import InputError

# The facet bound gives a cell that is small against the noise about 1/2 whatever its real mass,
# so a grid finer than a few standard deviations is both slower and looser.
_STDS_A_CELL = 3.0
_MOST_CELLS_AN_AXIS = 128
_NEIGHBOURS_AN_AXIS = 6
_EDGE_BUDGET = 25_000  # in the plane; an edge costs about the square of the dimension

_BYTES_AN_EDGE = 64  # in the graph and in the journal, if every target is near
_BYTES_A_VALUE = 128  # in all recursions, before and after a round


def first_partition(job: Job, steps: Sequence[int]) -> list[Cell]:
    """Return the cells to start from, for a graph under the noise of each of `steps`."""
    problem, asked = job.problem, job.settings.cells
    counts = _default_grid(problem, steps) if asked is None else [asked] * problem.dimension
    most = min(
        math.isqrt(job.settings.memory // (_BYTES_AN_EDGE * len(steps))),
        job.settings.memory // (_BYTES_A_VALUE * (job.settings.horizon + 1)),
    )
    if asked is not None and math.prod(counts) > most:
        raise _too_many_cells(job, most)
    cells = []
    for cell in initial_cells(problem, counts):
        cells.append(cell)
        job.check_time()
        if len(cells) > most:
            raise _too_many_cells(job, most)
    return cells


def is_over_budget(problem: Problem, edges: float) -> bool:
    """Whether bounding so many edges takes more than some tens of seconds."""
    return edges * (problem.dimension / 2) ** 2 > _EDGE_BUDGET


def _too_many_cells(job: Job, most: int) -> InputError:
    return InputError(
        f"cells: within the memory limit of {job.settings.memory / 2**30:.3g} GiB the paper's "
        f"method takes {most:,} cells in all, and this partition has more; use fewer, or "
        'method="coupled"'
    )


def _default_grid(problem: Problem, steps: Sequence[int]) -> list[int]:
    """Return the cells an axis. A LiDAR's faces stay whole on its axes."""
    stds = np.sqrt(np.max([problem.covariance(step).diagonal() for step in steps], axis=0))
    widths = np.ptp(problem.domain.bounds, axis=1)
    wanted = np.divide(widths, _STDS_A_CELL * stds, out=np.full_like(stds, np.inf), where=stds > 0)
    counts = np.clip(np.round(wanted), 1, _MOST_CELLS_AN_AXIS)
    if isinstance(problem.sensor, Lidar):
        counts[list(problem.sensor.axes)] = 1
    faces = len(problem.faces)
    while counts.max() > 1:
        neighbours = faces**0.75 * np.minimum(counts, _NEIGHBOURS_AN_AXIS).prod()
        if not is_over_budget(problem, len(steps) * faces * counts.prod() * neighbours):
            break
        counts[counts.argmax()] -= 1
    return [int(count) for count in counts]
