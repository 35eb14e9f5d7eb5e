"""How fine a grid the interval Markov chain gets by default, and which grids it refuses."""

from itertools import takewhile

import numpy as np
from scipy.special import ndtri

from nnverify.methods.grid.cells import classify
from nnverify.methods.job import Job
from nnverify.model.problem import Problem
from nnverify.model.sensors import Lidar
from nnverify.step.frame import Frame
from smc_engine.arrays import Array
from smc_engine.errors import InputError

# Work is counted in visits to an edge, of which a core makes some 50 million a second.
_DEFAULT_WORK = 5e8
_MOST_WORK = 2e11
_WORK_A_ROW = 50
_MOST_DEFAULT_CELLS = 2**18
_MOST_DEFAULT_CELLS_AN_AXIS = 2_000
_IMAGE_CELLS = 3  # a guess at how many cells an image touches on an axis
_ALIGNMENT_CANDIDATES = 48
_ALIGNMENT_SHARE = 0.2  # of the time left: with many shapes, each candidate is slow


def reach_for(problem: Problem) -> float:
    """Return the standard deviations at which rows are cut off: far below the threshold."""
    return float(-ndtri(np.clip(1e-6 * problem.threshold, 1e-40, 1e-10)))


def default_cells(job: Job, frame: Frame) -> int:
    """Return the cells an axis that take some seconds, and whose lines best follow the shapes."""
    finest = 1
    while finest < _MOST_DEFAULT_CELLS_AN_AXIS and _is_modest(job, frame, finest + 1):
        finest += 1
    counts = range(finest, max(finest - _ALIGNMENT_CANDIDATES, int(0.7 * finest)), -1)
    reserve = (1 - _ALIGNMENT_SHARE) * job.seconds_left()
    tried = takewhile(lambda _: job.seconds_left() >= reserve, counts)
    return min(tried, key=lambda cells: _cut_share(job.problem, frame, cells), default=finest)


def check_grid(job: Job, frame: Frame, cells: int) -> None:
    """Refuse a grid that cannot fit, or that would take hours with no time limit to stop it."""
    check_memory(job, cells**job.problem.dimension, 0)
    if job.settings.time_limit is None and _work(job, frame, cells) > _MOST_WORK:
        raise InputError(
            f"cells: with {cells} an axis the interval Markov chain would take hours; "
            'use fewer, set a time limit, or use method="coupled"'
        )


def check_memory(job: Job, size: int, masses: int) -> None:
    """Refuse `size` cells, with so many `masses` on their axes, if they exceed the budget."""
    if _memory(job, size, masses) > job.settings.memory:
        raise InputError(
            "cells: the interval Markov chain on this grid needs more than the memory limit of "
            f"{job.settings.memory / 2**30:.3g} GiB; use fewer cells or a shorter horizon"
        )


def _memory(job: Job, size: int, masses: int) -> int:
    n, horizon = job.problem.dimension, job.settings.horizon
    copies = 9 if isinstance(job.problem.sensor, Lidar) else 1  # a cell and its rims
    return size * ((48 + 40 * copies) * (horizon + 1) + 24 * copies * n * (n + 6)) + 16 * masses


def _window(job: Job, frame: Frame, cells: int) -> Array:
    """Estimate the (n,) lengths of a row's window."""
    spread = 2 * reach_for(job.problem) * frame.deviations.max(axis=0)
    return np.minimum(spread * cells / np.ptp(frame.extent, axis=1) + _IMAGE_CELLS, cells)


def _work(job: Job, frame: Frame, cells: int) -> float:
    horizon = job.settings.horizon
    steps = horizon if len(frame.deviations) == 1 else horizon * (horizon + 1) / 2
    a_row = _window(job, frame, cells).prod() + _WORK_A_ROW
    return float(steps * cells**job.problem.dimension * a_row)


def _is_modest(job: Job, frame: Frame, cells: int) -> bool:
    size = cells**job.problem.dimension
    return (
        size <= _MOST_DEFAULT_CELLS
        and _work(job, frame, cells) <= _DEFAULT_WORK
        and _memory(job, size, size * int(_window(job, frame, cells).sum()))
        <= job.settings.memory / 2
    )


def _cut_share(problem: Problem, frame: Frame, cells: int) -> float:
    """A cell that a shape's border cuts gets the trivial value on one side."""
    kinds = classify(problem, frame.uniform_grid(cells), frame.noiseless)
    return float((kinds.live & (kinds.meets_unsafe | kinds.meets_goal)).mean())
