"""The first partition under the mass theory, and the work and memory that refinement may take."""

import math

import numpy as np

from nnverify.certificates.partition import Partition
from nnverify.checker.paper import round_of
from nnverify.checker.paper.graph import noise_steps
from nnverify.checker.paper.mass import fits
from nnverify.methods.job import Job, Stop
from nnverify.methods.paper.steering import SHARE_OF_NODES, Steering
from nnverify.step.pieces import Frames
from smc_engine.arrays import Array

_TOLERANCE = 0.05  # by default; in the plane, half of it takes over four times the work
_UNITS_A_NODE = 2.0  # at first; much wider nodes would all get the bound 1
_MOST_FIRST_NODES = 256

# Work is counted in about microseconds of one core, so that a run ends alike on every machine.
_WORK = 20e6
_MORE_FOR_A_TOLERANCE = 10
_WORK_A_SOURCE, _WORK_A_CHECK, _WORK_A_WEIGHT = 1500.0, 150.0, 0.01
_WORK_A_ROW, _WORK_A_STEP = 100.0, 100.0
_WORK_AN_EDGE, _WORK_AN_EDGE_A_STEP = 0.25, 0.005  # the first times the cube of the dimension

_OR_COUPLED = ', or use method="coupled"'
_MET = Stop("the tolerance was met, by an estimate", "lower the tolerance" + _OR_COUPLED)
_NO_GAIN = Stop("no cut would gain", "raise the threshold" + _OR_COUPLED)
_SPENT = Stop("the limit on work was reached", "give a time limit" + _OR_COUPLED, "work")
_FULL = Stop(
    "a finer graph might not fit the memory limit", "raise the memory limit" + _OR_COUPLED, "memory"
)


def first_partition(job: Job, far: float) -> Partition:
    if (asked := job.settings.cells) is not None:
        return Partition("mass", (asked,) * job.problem.dimension, far)
    frames = Frames.of(job.problem, noise_steps(job.problem, job.settings.horizon), far)
    lengths = np.ptp(frames.extent, axis=1) / frames.units
    counts = [max(round(length / _UNITS_A_NODE), 1) for length in lengths]
    while math.prod(counts) > _MOST_FIRST_NODES:
        counts[int(np.argmax(counts))] -= 1
    return Partition("mass", tuple(counts), far)


def refinement(job: Job, partition: Partition, work: int) -> tuple[Array | Stop, int]:
    """Return the next round of cuts, or why there is none; and the `work` with the last round's."""
    last, tolerance = round_of(job.checker, partition), job.settings.tolerance
    steering, edges = Steering(last), sum(len(edges.bounds) for edges in last.edges)
    weights = steering.weights(_TOLERANCE if tolerance is None else tolerance, job.seeks_verdict())
    work, growth = work + _work_of(steering, edges), 1 + SHARE_OF_NODES
    if not weights.any():
        return _MET, work
    # The nodes that are halved tend to be neighbours, so their edges may go up fourfold.
    if not fits(last.graph.setting, growth * len(weights), 2 * growth * edges):
        return _FULL, work
    if not job.patient and work > _WORK * (1 if tolerance is None else _MORE_FOR_A_TOLERANCE):
        return _SPENT, work
    return cuts if len(cuts := steering.cuts(weights)) else _NO_GAIN, work


def _work_of(steering: Steering, edges: int) -> int:
    """The work of one round: its new cells' queries, bounding so many `edges`, and propagating."""
    setting, fresh = steering.graph.setting, steering.findings[steering.graph.fresh :]
    problem, horizon, noises = setting.problem, setting.horizon, len(setting.steps)
    weights = sum(weight.size for weight in problem.saturated_controller.weights)
    checks = sum(found.theory_checks for found in fresh)
    asking = noises * len(fresh) * _WORK_A_SOURCE + checks * (
        _WORK_A_CHECK + _WORK_A_WEIGHT * weights
    )
    rows = noises * len(steering.findings)
    building = _WORK_A_ROW * rows + _WORK_AN_EDGE * problem.dimension**3 * edges
    steps = horizon if noises == 1 else horizon * (horizon + 1) / 2
    return round(asking + building + steps * (_WORK_A_STEP + _WORK_AN_EDGE_A_STEP * edges / noises))
