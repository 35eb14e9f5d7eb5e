"""The sampled upper bound: count the samples whose ball may hold a failure, and erode their rate.

Let F be the standard normals under which some state of a part fails. A sample that is clear lies
farther than the radius from F. So the rate of the others bounds the measure of F's neighbourhood,
and isoperimetry that of F. Only the worst part's bound must be true, so parts share their doubt.
"""

from dataclasses import replace
from functools import partial

import numpy as np
from numpy.typing import NDArray

from nnverify.certificates.sampled import BallsCertificate
from nnverify.checker import Checker, require
from nnverify.checker.sampled.noise import followed_under
from nnverify.checker.sampled.samples import UPPER_END, Counts, Tally, counted, design_of, doubt_of
from nnverify.checker.sets.kernel import UPPER, WORK
from nnverify.geometry.region import boxes_meeting
from nnverify.model.box_bounds import BoxBounds, nodes_of
from nnverify.model.limits import MAX_HORIZON
from nnverify.model.problem import Problem
from nnverify.model.simulation import normals_a_step
from nnverify.numerics.binomial import eroded, greatest_rate
from smc_engine.arrays import Array

Mask = NDArray[np.bool_]

_DEEPEST = 12  # halvings
_NUMBERS_AT_ONCE = 2**21


def check(checker: Checker, certificate: BallsCertificate) -> BoxBounds:
    certificate = replace(certificate, box=np.asarray(certificate.box, float))
    problem, box, attempt = checker.problem, certificate.box, certificate.attempt
    require(box.shape == (problem.dimension, 2), "the box is not of the problem's states")
    require(np.isfinite(box) & (box[:, :1] <= box[:, 1:]), "the box is not one")
    require(len(certificate.axes) <= _DEEPEST, "the parts are too many")
    require(certificate.axes >= 0, "an axis is not one")
    steps = max(min(manner.steps, checker.horizon) for _, manner in certificate.stages)
    require(1 <= steps <= MAX_HORIZON, "the steps are out of range")
    tree, nodes, wanted = parts_of(problem, certificate)

    def bound(tally: Tally) -> float:
        assert checker.confidence is not None
        doubt = doubt_of(checker.confidence, attempt)
        return eroded(greatest_rate(tally.counts.max(), tally.samples, doubt), certificate.radius)

    tally = counted(
        checker,
        UPPER_END,
        attempt,
        design_of(certificate.radius, box, certificate.axes, steps),
        certificate.samples,
        partial(_judge, problem, checker.horizon, certificate, nodes, wanted, steps),
        lambda tally: bound(tally) <= problem.threshold,
    )
    ends = np.tile([0.0, 1.0], (len(tree), 1))
    ends[len(tree) // 2 :][wanted, 1] = bound(tally)
    assert checker.confidence is not None
    return BoxBounds(
        box, tree, ends, checker.horizon, checker.confidence, tally.stored(UPPER_END, attempt)
    )


def parts_of(problem: Problem, certificate: BallsCertificate) -> tuple[Counts, Array, Mask]:
    """Return the tree's axes and boxes, and which of its leaves may meet the initial set."""
    tree = np.repeat([*certificate.axes, -1], 2 ** np.arange(len(certificate.axes) + 1))
    nodes = nodes_of(certificate.box, tree)
    lows, highs = nodes[len(tree) // 2 :].transpose(2, 0, 1)
    shapes = [part for region in problem.initial_sets for part in region.parts]
    met = [boxes_meeting(shape, lows, highs) for shape in shapes]
    return tree, nodes, np.logical_or.reduce([np.zeros(len(lows), bool), *met])


def unclear(
    problem: Problem,
    horizon: int,
    certificate: BallsCertificate,
    nodes: Array,
    doubted: Mask,
    normals: Array,
) -> float:
    """Strike out of `doubted` (samples, parts) all that the stages show clear. Return the work."""
    work, at_once = 0.0, max(_NUMBERS_AT_ONCE // normals[0].size, 1)
    for depth, manner in certificate.stages:
        require(0 <= depth <= len(certificate.axes), "a stage is deeper than the parts")
        groups = doubted.reshape(len(doubted), 2**depth, -1)
        pairs = np.argwhere(groups.any(axis=2))
        for first in range(0, len(pairs), at_once):
            samples, places = pairs[first : first + at_once].T
            boxes = nodes[2**depth - 1 + places]
            outcomes = followed_under(
                problem, horizon, manner, certificate.radius, boxes, normals[samples]
            )
            is_clear = outcomes[:, UPPER] == 0
            groups[samples[is_clear], places[is_clear]] = False
            work += outcomes[:, WORK].sum()
    return work


def _judge(
    problem: Problem,
    horizon: int,
    certificate: BallsCertificate,
    nodes: Array,
    wanted: Mask,
    steps: int,
    random: np.random.Generator,
    count: int,
) -> Counts:
    normals = random.standard_normal((count, steps, normals_a_step(problem)))
    doubted = np.tile(wanted, (count, 1))
    unclear(problem, horizon, certificate, nodes, doubted, normals)
    return doubted.sum(axis=0)
