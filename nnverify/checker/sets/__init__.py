"""The rule for followed sets: each leaf of the tree gets the bounds of its own run."""

import threading
from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import numpy as np

from nnverify.certificates.sets import Manner, SetsCertificate
from nnverify.checker import Checker, require
from nnverify.checker.sets.follower import Prover
from nnverify.checker.sets.kernel import BLAME, LOWER, UPPER
from nnverify.model.box_bounds import BoxBounds, nodes_of
from nnverify.model.problem import Problem
from smc_engine.arrays import Array

Tool = TypeVar("Tool")

_TASKS_A_WORKER = 4
_KEPT_A_THREAD = 8

_own = threading.local()


def check(checker: Checker, certificate: SetsCertificate) -> BoxBounds:
    box, axes, choices = np.asarray(certificate.box, float), certificate.axes, certificate.choices
    require(box.shape == (checker.problem.dimension, 2), "the box is not of the problem's states")
    require(np.isfinite(box) & (box[:, :1] <= box[:, 1:]), "the box is not one")
    nodes = nodes_of(box, axes)
    ends = np.tile([0.0, 1.0], (len(nodes), 1))
    for index, manner in enumerate(certificate.manners):
        leaves = (axes < 0) & (choices == index)
        ends[leaves] = followed(checker, manner, nodes[leaves])[:, [LOWER, UPPER]]
    return BoxBounds(box, axes, ends, checker.horizon)


def followed(checker: Checker, manner: Manner, boxes: Array, hopeless: float = 1.0) -> Array:
    """Return the kernel's outcome for each of the `boxes` (B, n, 2), on all workers.

    A run ends early once its upper bound is sure to be `hopeless`. Any other is made only once.
    """
    known, boxes = checker.lemmas.setdefault(("sets", manner.key), {}), np.asarray(boxes, float)
    found = {key: known.get(key) for key in map(np.ndarray.tobytes, boxes)}
    new = [key for key, outcome in found.items() if outcome is None]
    count = min(len(new), _TASKS_A_WORKER * checker.workers.count)
    shares = [new[first::count] for first in range(count)]
    tasks = [np.frombuffer(b"".join(keys)).reshape(len(keys), -1, 2) for keys in shares]
    work = partial(_follow, checker.problem, checker.horizon, manner, hopeless)
    for keys, outcomes in zip(shares, checker.workers.map(work, tasks, True), strict=True):
        for key, outcome in zip(keys, outcomes, strict=True):
            found[key] = outcome
            if outcome[UPPER] <= hopeless:
                known[key] = outcome
    outcomes = np.array([found[box.tobytes()] for box in boxes])
    return outcomes.reshape(len(boxes), BLAME + checker.problem.dimension)


def _follow(problem: Problem, horizon: int, manner: Manner, hopeless: float, boxes: Array) -> Array:
    prover = kept(
        problem, ("prover", horizon, manner.key), lambda: Prover(problem, horizon, manner)
    )
    return prover.follow(boxes, hopeless)


def kept(problem: Problem, key: Any, make: Callable[[], Tool]) -> Tool:
    """Return this thread's tool for `key`. It is kept for a while, with the tiles it has proven."""
    tools = vars(_own).setdefault("tools", {})
    tools[problem, key] = tools.pop((problem, key), None) or make()
    if len(tools) > _KEPT_A_THREAD:
        del tools[next(iter(tools))]
    return tools[problem, key]
