"""The pipeline with the mass theory: bound the edges, propagate, refine, and again."""

import time
from collections.abc import Generator, Iterator
from contextlib import suppress
from functools import cached_property
from typing import Any

import numpy as np

from nnverify.methods.job import Job
from nnverify.methods.paper.graph import noise_owners
from nnverify.methods.paper.journal import workers_in_time
from nnverify.methods.paper.mass import budget
from nnverify.methods.paper.mass.frames import Frames
from nnverify.methods.paper.mass.graph import Graph
from nnverify.methods.paper.mass.progress import Progress
from nnverify.methods.paper.mass.sources import Inquiry
from nnverify.methods.paper.mass.steering import Steering
from nnverify.methods.paper.mass.unsafe import UnsafeSet, unsafe_sets
from nnverify.model.result import Result
from nnverify.parallel import Workers
from smc_engine.arrays import Array
from smc_engine.outcome import OutOfTime

_TOLERANCE = 0.05  # by default; in the plane, half of it takes over four times the work
_CELLS_A_BUNDLE = 48  # each bundle carries the whole problem
_SECONDS_BETWEEN_RESULTS = 1.0

_OR_COUPLED = ', or use method="coupled"'


def run(job: Job) -> Iterator[Result]:
    """Yield the upper bounds of each graph, and in between the findings towards the next."""
    rounds = _Rounds(job)
    with suppress(OutOfTime):
        stopped, advice = yield from rounds.run()
        yield rounds.result(finished=True, stopped=stopped, advice=advice + _OR_COUPLED)
        return
    yield rounds.result(
        stopped="the time limit was reached", advice="raise the time limit" + _OR_COUPLED
    )


class _Rounds:
    def __init__(self, job: Job) -> None:
        self._job = job
        owners = noise_owners(job.problem, job.settings.horizon)
        self._steps = sorted(set(owners))
        self._noises = np.searchsorted(self._steps, owners).tolist()  # of each step
        self._frames = Frames.of(job.problem, self._steps)
        self._progress = Progress.resumed(job, self._frames)
        # Bounds that came with no state of ours are still valid, and are kept.
        self._inherited = job.resume.bounds[bool(self._progress) :] if job.resume else ()

    def run(self) -> Generator[Result, None, tuple[str, str]]:
        """Returns why it stopped, and what would tighten the bounds."""
        job, frames = self._job, self._frames
        tolerance = _TOLERANCE if job.settings.tolerance is None else job.settings.tolerance
        if self._progress is None:
            partition = budget.first_partition(job, frames)
            if not partition.cells:
                return "every state is unsafe or in a goal", "change the problem"
            self._progress = Progress.fresh(job, partition)
        while True:
            progress = self._progress
            steering, edges = yield from self._finish(progress)
            yield (result := self.result())
            if not job.settings.refine:
                return "refinement is switched off", "switch refinement on"
            if not (weights := steering.weights(tolerance, result.verdict)).any():
                return "the tolerance was met, by an estimate", "lower the tolerance"
            cells = len(progress.partition.cells)
            work = progress.work + budget.work_of_graph(job, len(frames), cells, edges)
            if reasons := budget.limit_reached(job, work, cells, edges):
                return reasons
            if not (axes := steering.cuts(weights, frames)):
                return "no cut would gain", "raise the threshold"
            del steering  # Its graphs make room for the next.
            self._progress = progress.split(frames, axes, work)

    def result(self, finished: bool = False, **reasons: Any) -> Result:
        job, progress = self._job, self._progress
        return job.result(
            [*([progress.bounds()] if progress else []), *self._inherited],
            cells=len(progress.partition.cells) if progress else 0,
            finished=finished,
            state=progress.state(job) if progress and not finished else {},
            **reasons,
        )

    @cached_property
    def _unsafe(self) -> list[UnsafeSet]:
        return unsafe_sets(self._job.problem, self._frames, self._steps)

    def _finish(self, progress: Progress) -> Generator[Result, None, tuple[Steering, int]]:
        """Complete the partition's graph and propagate over it. Also returns its count of edges."""
        job, frames, partition = self._job, self._frames, progress.partition
        nodes = [frames.targets(noise, partition.boxes[:, noise]) for noise in range(len(frames))]
        names, deadline = partition.names[partition.starts], time.time() + job.seconds_left()
        oracle = job.settings.oracle
        yield from self._inquire(
            progress, Inquiry(job.problem, frames, self._unsafe, nodes, names, oracle, deadline)
        )
        findings = [progress.findings[cell] for cell in range(len(partition.cells))]
        graphs = [
            Graph.of(job, findings, noise, targets, names, frames.far)
            for noise, targets in enumerate(nodes)
        ]
        by_step = [graphs[noise] for noise in self._noises]
        trace = self._propagate(progress, by_step)
        steering = Steering(job, partition, findings, by_step, trace, progress.upper[-1])
        return steering, sum(graph.bounds.nnz for graph in graphs)

    def _inquire(self, progress: Progress, inquiry: Inquiry) -> Iterator[Result]:
        """Ask the engine about each cell that has no findings yet."""
        job, cells = self._job, progress.partition.cells
        todo = [
            (index, cell.piece.polytope, cell.face)
            for index, cell in enumerate(cells)
            if index not in progress.findings
        ]
        spread = budget.repays_processes(progress.work, len(todo))
        workers = workers_in_time(job) if spread else Workers(1)
        bundles = [todo[i : i + _CELLS_A_BUNDLE] for i in range(0, len(todo), _CELLS_A_BUNDLE)]
        text, yielded = f"Transition graph of {len(cells):,} cells", time.perf_counter()
        job.progress(text, len(progress.findings), len(cells))
        # Past the deadline a bundle returns at once with what it has, so no answer is lost.
        for found in workers.map(inquiry.answer, bundles):
            for cell, packed in found:
                progress.take(cell, packed, self._frames)
                progress.work += budget.work_of_findings(job, progress.findings[cell])
            job.progress(text, len(progress.findings), len(cells))
            if time.perf_counter() - yielded >= _SECONDS_BETWEEN_RESULTS:
                yield self.result()
                yielded = time.perf_counter()
        if len(progress.findings) < len(cells):
            raise OutOfTime

    def _propagate(self, progress: Progress, graphs: list[Graph]) -> list[Array]:
        """Algorithm 3, with a graph for each step. Returns the nodes' values on the longest sweep.

        Each cell keeps its earlier bound where that is less.
        """
        job, starts = self._job, progress.partition.starts
        upper = progress.upper = progress.upper.copy()  # Earlier results hold the old one.
        trace = [np.maximum.reduceat(upper[0], starts)]
        for k in range(1, len(upper)):
            # Horizons share their iterates only under constant noise. The last step goes first.
            del trace[k if len(self._frames) == 1 else 1 :]
            for step in range(k - len(trace), -1, -1):
                job.check_time()
                values = graphs[step].step(trace[-1], job.settings.normalize)
                if step == 0:
                    values = np.minimum(upper[k], values, out=upper[k])
                trace.append(np.maximum.reduceat(values, starts))
        return trace
