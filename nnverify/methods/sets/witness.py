"""Proves failure from one start: by following it as a set, or else by a grid around its runs."""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from nnverify.certificates.sets import SetsCertificate
from nnverify.checker.sets import followed
from nnverify.checker.sets.kernel import LOWER, UPPER
from nnverify.geometry.shape import Shape
from nnverify.methods.job import Job, Proposal, Stop
from nnverify.methods.sets.ladder import LEAST_THRESHOLD, ladder_of
from nnverify.methods.sets.survey import survey_of
from nnverify.methods.sets.worst import worst_run
from nnverify.model.box_bounds import points_of
from nnverify.model.initial import initial_set
from smc_engine.arrays import Array

# A small ball suits a loop that bends, but what it leaves out is taken off the lower bound. So the
# tails of one step go from the greatest down to where all steps together hardly count.
_RADII, _GREATEST_TAIL, _NEGLIGIBLE = 6, 0.02, 0.01

_SHOWN = Stop("the property fails from the worst start found")
_NOT_SHOWN = Stop("failure could not be proven from the worst start found")
_NOT_FOUND = Stop("no start was found from which the property seems to fail")


class Witness:
    """The greatest lower bound that sets have given at any one start, and its certificate."""

    def __init__(self, job: Job) -> None:
        self.job, self.lower = job, 0.0
        self.certificates: list[SetsCertificate] = []

    def refutes(self, starts: Array, with_tiles: bool = False) -> bool:
        """Follow the `starts` (N, n), and say whether the verdict is now "fails"."""
        problem, aim = self.job.problem, self.job.problem.threshold
        initial, survey = initial_set(problem), survey_of(problem, self.job.settings.horizon)
        assert initial is not None
        points = points_of(starts[initial.contains(starts)])
        least = _NEGLIGIBLE * max(min(aim, 1 - aim), LEAST_THRESHOLD) / survey.plain.steps
        for manner in ladder_of(problem, survey, [*np.geomspace(_GREATEST_TAIL, least, _RADII)]):
            if not len(points) or (manner.tiles and (self.lower > aim or not with_tiles)):
                break
            manner = replace(manner, refutes=True)
            lower, upper = followed(self.job.checker, manner, points)[:, [LOWER, UPPER]].T
            if lower.max() > self.lower:
                self.lower = lower.max()
                self.certificates = [SetsCertificate.whole(points[lower.argmax()], manner)]
            elif self.lower > aim:  # it is decided, and a larger ball gives no more
                break
            points = points[(upper > aim) & (lower == lower.max()) & (lower < 1)]
        return self.lower > aim


def run(job: Job, grids: Callable[[Job, Job], Iterator[Proposal]]) -> Iterator[Proposal]:
    """Search for the worst start. `grids` takes `job` and the same from that start alone."""
    problem, horizon = job.problem, job.settings.horizon
    job.progress("Searching for the worst start", 0, 0)
    if (worst := worst_run(problem, horizon)) is None:
        yield Proposal(stop=_NOT_FOUND, outlook=math.inf)
        return
    witness, is_likely = Witness(job), worst.probability > problem.threshold
    is_shown = witness.refutes(worst.start[None], with_tiles=is_likely)
    if is_shown or not is_likely:
        yield Proposal(witness.certificates, stop=_SHOWN if is_shown else _NOT_FOUND)
        return
    # A result seeks its worst state where a certificate points, and a small grid points nowhere.
    point = points_of(worst.start[None])[0]
    manner = ladder_of(problem, survey_of(problem, horizon), [_GREATEST_TAIL])[0]
    known = witness.certificates or [SetsCertificate.whole(point, replace(manner, refutes=True))]
    start: Any = Shape.box(point)
    alone = replace(job, problem=replace(problem, initial=start), resume=None, shared=None)
    stop = _NOT_SHOWN
    for grid in grids(job, alone):
        verdict = alone.checker.result(grid.certificates).verdict
        if verdict == "fails":  # only this one is worth checking against the real problem
            yield Proposal([*grid.certificates, *known], cells=grid.cells, stop=_SHOWN)
            return
        if verdict == "holds" or not job.seeks_verdict():
            break
        stop = grid.stop if grid.stop and grid.stop.limit else _NOT_SHOWN
        yield Proposal(witness.certificates)
    yield Proposal(witness.certificates, stop=stop)
