"""One row of the transition graph. Rows are independent, and may be computed anywhere."""

import math
import time
from dataclasses import dataclass

import numpy as np

from nnverify.geometry.polytope import Polytope
from nnverify.methods.grid.images import OutOfTime
from nnverify.methods.paper.graph import FAR, Nodes, Row
from nnverify.model.grid import Indices
from nnverify.model.problem import Problem
from nnverify.step.augmented import probability, quantile
from nnverify.step.source import Bound, Source
from smc_engine.arrays import Array

PRECISION = 0.02
"""Of Algorithm 1, in standard deviations: 0.008 at q = 1/2, and 8% of a bound of 1e-4."""

# A target whose tail bound is under this share of the threshold is far, and gets no query.
_FAR_SHARE = 1e-7
_SMALLEST_TAIL = 1e-40


@dataclass(frozen=True)
class Queries:
    """What every task on one partition needs. `deadline` is a reading of `time.time`."""

    problem: Problem
    nodes: Nodes
    oracle: str
    deadline: float

    def source(self, polytope: Polytope, face: int) -> Source:
        return Source(self.problem, polytope, self.problem.faces[face], self.oracle)

    def bound(self, source: Source, target: Polytope, step: int) -> Bound:
        """Run Algorithm 1 on one edge, or raise OutOfTime: work cut short is not kept."""
        left = self.deadline - time.time()
        bound = source.bound(target, step, PRECISION, time.perf_counter() + left)
        if time.time() >= self.deadline:
            raise OutOfTime
        return bound


def bound_row(queries: Queries, cell: int, targets: Indices) -> Array:
    """Bound the edges from `cell` to `targets`: by Algorithm 1 if near, and by a tail if far.

    No edge is dropped. The far targets' tails add up to the edge to the far node. Returns the
    packed row.
    """
    nodes = queries.nodes
    source = queries.source(*nodes.cell(cell))
    if source.empty:
        return Row(np.array([FAR]), np.zeros((len(nodes.steps), 1))).packed()
    distances = nodes.distances(source.image_box())[targets]
    reach = -quantile(max(_FAR_SHARE * queries.problem.threshold, _SMALLEST_TAIL))
    near, far = targets[distances < reach], distances[distances >= reach]
    tails = math.nextafter(math.fsum(probability(-z) for z in far.tolist()), math.inf)
    polytopes = [nodes.polytopes[target] for target in near.tolist()]
    bounds = [
        [tails, *(queries.bound(source, target, step).probability for target in polytopes)]
        for step in nodes.steps
    ]
    return Row(np.append(FAR, near), np.array(bounds)).packed()
