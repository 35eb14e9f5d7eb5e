"""The paper's verification framework: build the graph, propagate, refine, and again."""

import time
from collections.abc import Callable, Generator, Iterator, Mapping
from contextlib import suppress
from typing import Any

import numpy as np

from nnverify.methods.job import Job
from nnverify.methods.paper.edges import Queries, bound_row
from nnverify.methods.paper.graph import Graph, Nodes, noise_owners
from nnverify.methods.paper.journal import Journal, Task
from nnverify.methods.paper.propagation import Recursion, failure_bounds
from nnverify.methods.paper.refinement import edges_to_refine, halves, witness_hyperplane
from nnverify.methods.paper.sizing import first_partition, is_over_budget
from nnverify.model.cell_bounds import CellBounds
from nnverify.model.result import Result
from smc_engine.arrays import Array
from smc_engine.outcome import OutOfTime

_MOST_ROUNDS = 3

# Refinement follows this recursion whatever is switched on. The partition then does not depend on
# the switches, and since the best of all recursions allowed counts, no switch can loosen a bound.
_STEERING = Recursion(merge=False, normalize=True)

_SECONDS_BETWEEN_RESULTS = 1.0
_SECONDS_OF_GRACE = 0.1  # to turn the edges found into bounds, even past the deadline


def run(job: Job) -> Iterator[Result]:
    """Yield the paper's upper bounds as the graph grows and after each round of refinement."""
    verification = _Verification(job)
    with suppress(OutOfTime):
        yield from verification.rounds()
        yield verification.result(
            finished=True,
            stopped="the paper's method ran to its end",
            advice='use method="coupled"',
        )
        return
    yield verification.result(
        stopped="the time limit was reached", advice='raise the time limit, or use method="coupled"'
    )


class _Verification:
    def __init__(self, job: Job) -> None:
        self._job, self._journal = job, Journal(job)
        self._allowed = Recursion(job.settings.merge, job.settings.normalize).and_weaker()
        self._first_graph: Graph | None = None
        self._values: dict[Recursion, Array] = {}  # (horizon + 1, cells), on the newest partition
        self._bounds: CellBounds | None = None  # of the last graph that was finished

    def rounds(self) -> Iterator[Result]:
        job = self._job
        steps = sorted(set(noise_owners(job.problem, job.settings.horizon)))
        if not (cells := first_partition(job, steps)):
            return
        graph = self._first_graph = Graph.unexplored(Nodes.of(job.problem, cells, steps))
        yield from self._finish(graph)
        for _ in range(_MOST_ROUNDS if job.settings.refine else 0):
            graph = yield from self._refined(graph)
            if not graph.open:
                break
            yield from self._finish(graph)
            if is_over_budget(job.problem, graph.edges().bounds.size):
                break

    def result(self, finished: bool = False, **reasons: Any) -> Result:
        """A resumed run keeps the bounds that it was given until it has surely caught up."""
        own = self._bounds or self._preview()
        earlier = self._job.resume.bounds if self._job.resume and not finished else ()
        return self._job.result(
            [*earlier, *([own] if own else [])],
            cells=len(own.cells) if own else 0,
            finished=finished,
            state={} if finished else self._journal.state(),
            **reasons,
        )

    def _finish(self, graph: Graph) -> Iterator[Result]:
        """Bound the graph's open edges, then run Algorithm 3 on it."""
        text = f"Transition graph of {len(graph.rows):,} cells"
        yield from self._work(text, bound_row, graph.nodes, dict(graph.open), graph.finish)
        for recursion in dict.fromkeys([*self._allowed, _STEERING]):
            self._values[recursion] = self._propagated(graph, recursion, self._job.deadline)
        best = np.min([self._values[recursion] for recursion in self._allowed], axis=0)
        self._bounds = CellBounds(graph.nodes.cell_polytopes(), best)
        self._job.check_time()
        yield self.result()

    def _refined(self, graph: Graph) -> Generator[Result, None, Graph]:
        """Cut the cells that are most to blame. Both halves start from their parent's bounds."""
        cuts: dict[int, Array] = {}
        chosen = edges_to_refine(graph, self._values[_STEERING][:-1])
        yield from self._work("Refining", witness_hyperplane, graph.nodes, chosen, cuts.__setitem__)
        pairs = {
            cell: halves(graph.nodes.cell(cell).polytope, cuts[cell])
            for cell in chosen
            if len(cuts[cell])
        }
        parents = [*range(len(graph.rows)), *pairs]
        self._values = {recursion: values[:, parents] for recursion, values in self._values.items()}
        return graph.split(self._job.problem, pairs)

    def _work(
        self,
        text: str,
        task: Task,
        nodes: Nodes,
        arguments: Mapping[int, Any],
        take: Callable[[int, Array], None],
    ) -> Iterator[Result]:
        job = self._job
        queries = Queries(job.problem, nodes, job.settings.oracle, time.time() + job.seconds_left())
        job.progress(text, 0, len(arguments))
        yielded = time.perf_counter()
        for done, (cell, answer) in enumerate(self._journal.answers(task, queries, arguments), 1):
            take(cell, answer)
            job.progress(text, done, len(arguments))
            job.check_time()
            if time.perf_counter() - yielded >= _SECONDS_BETWEEN_RESULTS:
                yield self.result()
                yielded = time.perf_counter()

    def _preview(self) -> CellBounds | None:
        """Bounds from the rows of the first graph that are known so far."""
        if (graph := self._first_graph) is None:
            return None
        recursion = Recursion(merge=False, normalize=self._job.settings.normalize)
        return CellBounds(graph.nodes.cell_polytopes(), self._propagated(graph, recursion, 0.0))

    def _propagated(self, graph: Graph, recursion: Recursion, deadline: float) -> Array:
        job = self._job
        earlier = self._values.get(recursion, np.ones((job.settings.horizon + 1, len(graph.rows))))
        deadline = max(deadline, time.perf_counter() + _SECONDS_OF_GRACE)
        return failure_bounds(job.problem, graph, recursion, earlier, deadline)
