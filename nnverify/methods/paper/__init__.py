"""The method of Sun, Zhang, Luo, Vlantis, Pajic and Zavlanos (ICRA 2022), with its slips mended.

The checker builds the graph of a partition and propagates over it. The search is the refinement.
"""

from collections.abc import Generator, Iterator
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from nnverify import clock
from nnverify.certificates.partition import Partition
from nnverify.checker import Rejected, TooLarge, paper
from nnverify.methods.job import Job, Proposal, Stop
from nnverify.methods.paper import facets, mass
from nnverify.step.pieces import FAR_MASSES
from smc_engine.errors import InputError
from smc_engine.outcome import OutOfTime

_FAR_SHARE = 1e-6  # of the threshold: an edge below it is far, and worth no query
_SECONDS_BETWEEN_PROPOSALS = 1.0
_WORK_A_PREVIEW = 20  # bounds from a part of the first graph take at most that share of the run
_SECONDS_OF_GRACE = 0.1  # for those bounds, even past the deadline


def run(job: Job) -> Iterator[Proposal]:
    """Propose a partition after each round of refinement, and in between the answers so far."""
    search = _Search(job)
    try:
        stop = yield from search.rounds()
    except OutOfTime:
        with clock.unlimited(), clock.within(_SECONDS_OF_GRACE), suppress(OutOfTime):
            search.preview()
        yield search.proposal()
        raise
    except TooLarge as error:
        raise InputError(
            f"cells: within the memory limit of {job.settings.memory / 2**30:.3g} GiB, "
            f'{error}; use fewer, or method="coupled"'
        ) from None
    except Rejected as error:
        stop = Stop(str(error), "change the problem")
    yield search.proposal(stop)


class _Search:
    """`proposed` are the certificates that count, and `partition` is the one under way."""

    def __init__(self, job: Job) -> None:
        self._job, self._theory = job, mass if job.settings.theory == "mass" else facets
        settings, last = job.settings, job.resume or Proposal()
        far = max(_FAR_SHARE * job.problem.threshold, FAR_MASSES[0])
        first = self._theory.first_partition(job, far)
        self._partition = replace(first, normalize=settings.normalize, oracle=settings.oracle)
        self._proposed, self._cells = list(last.certificates), last.cells
        self._work = self._done = 0  # of the earlier rounds; and cells, of the one under way
        own = [c for c in self._proposed if isinstance(c, Partition) and c.asked is None]
        resumed = next((c for c in own if c.refines(self._partition)), None)
        self._earlier = resumed, last.state.get("answers", {})
        if resumed:
            self._work, cuts = last.state.get("work", 0), last.state.get("cuts")
            self._partition = resumed.refined(np.array(cuts)) if cuts else resumed

    def rounds(self) -> Generator[Proposal, None, Stop]:
        """The paper's framework: bound the edges, propagate, refine, and again."""
        job = self._job
        paper.resume(job.checker, *self._earlier)
        while True:
            yield from self._ask()
            self._propose(self._partition)
            yield self.proposal()
            if not job.settings.refine:
                return Stop("refinement is switched off", "switch refinement on")
            cuts, work = self._theory.refinement(job, self._partition, self._work)
            if isinstance(cuts, Stop):
                return cuts
            self._partition, self._work = self._partition.refined(cuts), work

    def preview(self) -> None:
        """Before the first graph is complete, propose the rows of it that are known."""
        if self._done and not self._partition.rounds and self._partition not in self._proposed:
            self._propose(replace(self._partition, asked=self._done))

    def proposal(self, stop: Stop | None = None) -> Proposal:
        state: dict[str, Any] = {}
        if stop is None or stop.limit == "work":
            answers = dict(paper.journal_of(self._job.checker).texts)
            state = {"answers": answers, "work": self._work}
            if self._partition.rounds and self._partition not in self._proposed:
                state["cuts"] = self._partition.rounds[-1].tolist()
        return Proposal(tuple(self._proposed), state, self._cells, stop)

    def _ask(self) -> Iterator[Proposal]:
        """Have the checker ask the queries of the partition, with a proposal now and then."""
        proposed = preview_due = clock.now()
        for done in paper.round_of(self._job.checker, self._partition).graph.ask():
            self._done = done
            if (now := clock.now()) - proposed >= _SECONDS_BETWEEN_PROPOSALS:
                if now >= preview_due:
                    self.preview()
                    preview_due = now + _WORK_A_PREVIEW * (clock.now() - now)
                yield self.proposal()
                proposed = clock.now()

    def _propose(self, partition: Partition) -> None:
        """It takes the place of those that it refines. Any others came with the resumed run."""
        checker = self._job.checker
        if checker.bounds(partition) is None:
            raise Rejected(checker.rejections[-1])
        self._proposed = [partition, *(c for c in self._proposed if not partition.refines(c))]
        self._cells = len(paper.round_of(checker, partition).graph.cells)
