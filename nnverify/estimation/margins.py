"""How deep a state lies in each hazard and each goal: a guide for sampling, in floating point."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from nnverify.geometry.polytope import Polytope
from nnverify.geometry.region import Region
from nnverify.graph.functions import LOG, POWER
from nnverify.graph.graph import Graph
from nnverify.graph.tape import evaluate
from nnverify.model.problem import Problem
from nnverify.model.sensors import Lidar
from nnverify.model.simulation import draws_of
from nnverify.model.wording import beyond_text
from smc_engine.arrays import Array

JUST_SHORT = -1e-100  # a state on the domain's boundary has not left it


class Piece(NamedTuple):
    """The states in `polytope` at which the `outputs` of the region's curved part allow it."""

    event: str  # what a run does by getting there
    region: Region
    polytope: Polytope
    outputs: tuple[int, ...] = ()


class Margins:
    """The hazards and then the goals, in pieces. A piece is where all its sides are at least 0."""

    def __init__(self, problem: Problem) -> None:
        outside = list(_outside(problem))
        hazards = [*outside, *_inside("obstacle", problem.obstacles)]
        self.pieces = [*hazards, *_inside("goal", problem.goals)]
        self.hazards = len(hazards)
        normals, offsets, firsts = [np.empty((0, problem.dimension))], [np.empty(0)], [0]
        self._curved: list[tuple[Graph, list[int], slice, bool]] = []
        for index, (_, region, polytope, outputs) in enumerate(self.pieces):
            spare = max(len(outputs), int(not len(polytope.b)))  # every piece has a side
            normals += [polytope.A, np.zeros((spare, problem.dimension))]
            offsets += [polytope.b, np.ones(spare)]
            firsts.append(firsts[-1] + len(polytope.b) + spare)
            if outputs and region.curved is not None:
                place = slice(firsts[-1] - spare, firsts[-1])
                self._curved.append((region.curved, list(outputs), place, index < len(outside)))
        self._normals, self._offsets = np.vstack(normals), np.concatenate(offsets)
        self._firsts, self._open = firsts, firsts[len(outside)]
        self.count = firsts[-1]
        windows = [piece.region.steps or (0, np.inf) for piece in self.pieces]
        self._windows = np.array(windows, dtype=float).reshape(-1, 2)

    @np.errstate(all="ignore")
    def sides(self, states: Array) -> Array:
        """Return the slack (count, steps, N) of every side at `states` (steps, N, n)."""
        points = states.reshape(-1, states.shape[-1])
        slack = self._offsets[:, None] - self._normals @ points.T
        for graph, outputs, place, is_outside in self._curved:
            values = np.nan_to_num(graph(points).T[outputs], nan=np.inf)
            slack[place] = values if is_outside else -values
        slack[: self._open] += JUST_SHORT
        return slack.reshape(self.count, *states.shape[:2])

    @np.errstate(all="ignore")
    def depths(self, sides: Array, steps: NDArray[np.int64]) -> Array:
        """Return each piece's least side (pieces, steps, N); -inf where it does not count."""
        depths = np.empty((len(self.pieces), *sides.shape[1:]))
        for depth, first, stop in zip(depths, self._firsts, self._firsts[1:], strict=False):
            sides[first:stop].min(axis=0, out=depth)
        depths[(steps < self._windows[:, :1]) | (steps > self._windows[:, 1:])] = -np.inf
        return np.fmax(depths, -np.inf, out=depths)

    def tightest(self, sides: Array, pieces: NDArray[np.int64]) -> NDArray[np.int64]:
        """Return for each column of `sides` (count, N) the least side of its piece."""
        ends = np.array(self._firsts)
        rows = np.arange(self.count)[:, None]
        is_own = (ends[pieces] <= rows) & (rows < ends[pieces + 1])
        return np.where(is_own, sides, np.inf).argmin(axis=0)


class Poles:
    """The arguments of the step's roots and logarithms, which must not be negative."""

    def __init__(self, problem: Problem) -> None:
        self._problem, tape = problem, problem.system.graph.tape
        roots = (tape.codes == POWER) & (tape.parameters[:, 0] % 1 != 0)
        watched = (roots | (tape.codes == LOG)) & (not isinstance(problem.sensor, Lidar))
        self._slots = np.unique(tape.slots[tape.starts[:-1][watched]])

    def __len__(self) -> int:
        return len(self._slots)

    def sides(self, states: Array, normals: Array) -> Array:
        """Return how far (poles, N) below 0 each is, in the step from `states` (N, n)."""
        graph = self._problem.system.graph
        points = np.hstack([states, draws_of(self._problem, normals)])
        return -evaluate(graph.tape, graph.network, graph.size, points, self._slots).T


def _outside(problem: Problem) -> Iterator[Piece]:
    domain = problem.domain
    event, everywhere = "leaves the domain", Polytope(np.empty((0, domain.dimension)), [])
    for part in domain.complement:
        where = beyond_text(problem, part)
        yield Piece(f"{event} ({where})" if where else event, domain, part)
    for output in range(0 if domain.curved is None else domain.curved.outputs):
        yield Piece(event, domain, everywhere, (output,))


def _inside(field: str, regions: tuple[Region, ...]) -> Iterator[Piece]:
    for index, region in enumerate(regions):
        outputs = tuple(range(0 if region.curved is None else region.curved.outputs))
        for part in region.parts:
            yield Piece(f"enters {field}[{index}]", region, part, outputs)
