"""One row of the transition graph. Rows are independent, and may be computed anywhere."""

import math
import time
from dataclasses import dataclass

import numpy as np

from nnverify.geometry.polytope import Polytope
from nnverify.methods.paper.graph import FAR, Nodes, Row
from nnverify.model.grid import Indices
from nnverify.model.problem import Problem
from nnverify.step.augmented import AugmentedSet, probability, quantile
from nnverify.step.source import Bound, Source
from smc_engine.arrays import Array
from smc_engine.outcome import OutOfTime

_PRECISION = 0.02  # of Algorithm 1 in z = Φ⁻¹(q), near q = 1/2
_FAR_SHARE = 1e-6  # of the threshold: an edge below it is far, and worth no more queries
_SMALLEST_TAIL = 1e-40


@dataclass(frozen=True)
class Queries:
    """What every task on one partition needs. `deadline` is a reading of `time.time`."""

    problem: Problem
    nodes: Nodes
    oracle: str
    deadline: float

    @property
    def far(self) -> float:
        """The z = Φ⁻¹(q) below which an edge is far."""
        return quantile(far_mass(self.problem))

    def source(self, polytope: Polytope, face: int) -> Source:
        return Source(self.problem, polytope, self.problem.faces[face], self.oracle)

    def bound(self, source: Source, target: Polytope, step: int) -> Bound:
        """Run Algorithm 1 on one edge, or raise OutOfTime: work cut short is not kept."""
        augmented = AugmentedSet(target, self.problem.covariance(step))
        deadline = time.perf_counter() + (self.deadline - time.time())
        bound = source.bisect(augmented, _good_enough, deadline, floor=self.far - 1)
        if time.perf_counter() >= deadline:
            raise OutOfTime
        return bound


def far_mass(problem: Problem) -> float:
    """The probability below which an edge is far."""
    return max(_FAR_SHARE * problem.threshold, _SMALLEST_TAIL)


def bound_row(queries: Queries, cell: int, targets: Indices) -> Array:
    """Return the packed row from `cell` to `targets`: by Algorithm 1 if near, by a tail if far.

    No edge is dropped: the far targets' bounds add up to the edge to the far node.
    """
    nodes, far = queries.nodes, queries.far
    source = queries.source(*nodes.cell(cell))
    if source.empty:
        return Row(np.array([FAR]), np.zeros((len(nodes.steps), 1))).packed()
    depths = np.tile(-nodes.distances(source.image_box())[targets], (len(nodes.steps), 1))
    for edge in np.flatnonzero(depths[0] > far).tolist():
        target = nodes.polytopes[targets[edge]]
        depths[:, edge] = [queries.bound(source, target, step).upper for step in nodes.steps]
    near = (depths > far).any(axis=0)
    bounds = np.array([[probability(z) for z in row] for row in depths.tolist()])
    tails = [math.nextafter(math.fsum(row), math.inf) for row in bounds[:, ~near]]
    return Row(np.append(FAR, targets[near]), np.column_stack([tails, bounds[:, near]])).packed()


def _good_enough(z: float) -> float:
    """Where the bisection may stop, given a witness at z. Little rides on the two tails."""
    return z + _PRECISION * max(1.0, z * z / 4)
