"""The transition graph, from the cells' findings alone, and the normalised propagation over it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csc_array, csr_array

from nnverify.geometry.polytope_list import Indices
from nnverify.methods.job import Job
from nnverify.methods.paper.mass.sources import Findings
from nnverify.step.box_targets import BoxTargets, greatest_masses, rounded_up
from smc_engine.arrays import EPSILON, Array
from smc_engine.kernels import entry_point

_UNDERFLOW = 1e-300
_CELLS_A_TASK = 64

Row = tuple[NDArray[np.int32], Array, NDArray[np.float32]]


@dataclass(frozen=True, eq=False)
class Graph:
    """The edges under one noise: `bounds` (cells, nodes), and `exits` (cells,) to the value 1.

    `typical` and `typical_exits` are the masses under one typical mean of each cell. They prove
    nothing, and only guide the refinement.
    """

    bounds: csc_array
    exits: Array
    typical: csr_array
    typical_exits: Array

    @classmethod
    def of(
        cls,
        job: Job,
        findings: Sequence[Findings],
        noise: int,
        nodes: BoxTargets,
        names: Indices,
        far: float,
    ) -> "Graph":
        row = partial(_row, noise=noise, nodes=nodes, names=names)
        tasks = [findings[i : i + _CELLS_A_TASK] for i in range(0, len(findings), _CELLS_A_TASK)]
        rows = [
            row for rows in job.workers.threads(partial(_rows, job, row), tasks) for row in rows
        ]
        starts = np.cumsum([0, *(len(row[0]) for row in rows)]).astype(np.int32)
        targets, bounds, typical = map(np.concatenate, zip(*rows, strict=True))
        del rows
        shape = len(findings), len(names)
        exits = np.array([found.unsafe[noise] for found in findings]) + far
        return cls(
            csr_array((bounds, targets, starts), shape).tocsc(),
            np.minimum(exits * (1 + 2 * EPSILON), 1.0),
            csr_array((typical, targets, starts), shape),
            np.array([found.unsafe_at_centre[noise] for found in findings]),
        )

    def step(self, values: Array, normalize: bool) -> Array:
        """Bound P_(k + 1) on the cells, from the `values` (nodes,) that bound P_k."""
        edges = self.bounds
        worst_first = np.argsort(-values, kind="stable")
        budget = 1.0 if normalize else np.inf
        sums = _hand_out(
            edges.indptr, edges.indices, edges.data, self.exits, values, worst_first, budget
        )
        # Rounded up. What the mass left over is off by meets no value above the sum itself.
        return np.minimum(sums * (1 + 4 * (len(values) + 3) * EPSILON) + _UNDERFLOW, 1.0)

    def typical_step(self, values: Array) -> Array:
        """Estimate P_(k + 1) on the cells, from P_k on the nodes."""
        return np.asarray(self.typical_exits + self.typical @ values.astype(np.float32))


def _rows(job: Job, row: Callable[[Findings], Row], findings: Sequence[Findings]) -> list[Row]:
    job.check_time()
    return list(map(row, findings))


def _row(found: Findings, noise: int, nodes: BoxTargets, names: Indices) -> Row:
    """Return the near nodes of one cell, with the bound and the typical mass of each."""
    if found.hull is None:
        return np.empty(0, np.int32), np.empty(0), np.empty(0, np.float32)
    near, upper, witnessed, *_ = greatest_masses(found.hull, nodes, found.centre[None])
    for its_noise, name, cap in found.caps.tolist():
        if its_noise == noise:
            np.minimum(upper, cap, out=upper, where=names[near] == name)
    # Boxes overlap each other and the unsafe set where a side is slanted.
    typical, left = np.nan_to_num(np.exp(witnessed), False), 1 - found.unsafe_at_centre[noise]
    if (total := typical.sum()) > left:
        typical *= left / total
    return near.astype(np.int32), rounded_up(upper), typical.astype(np.float32)


@entry_point
def _hand_out(
    starts: NDArray[np.int32],
    sources: NDArray[np.int32],
    bounds: Array,
    exits: Array,
    values: Array,
    worst_first: Indices,
    budget: float,
) -> Array:
    """Proposition 3 for all cells at once, so that the nodes are sorted only once.

    Each cell hands out its `budget` of probability, worst value first. With no limit to the
    budget, this is Proposition 1.
    """
    sums, left = np.empty(len(exits)), np.empty(len(exits))
    for cell in range(len(exits)):
        sums[cell], left[cell] = exits[cell], budget - exits[cell]
    for node in worst_first:
        for edge in range(starts[node], starts[node + 1]):
            cell = sources[edge]
            mass = min(bounds[edge], left[cell])
            sums[cell] += mass * values[node]
            left[cell] -= mass
    return sums
