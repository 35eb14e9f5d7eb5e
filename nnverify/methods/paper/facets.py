"""The first partition to the letter of the paper, and its refinement by Section V."""

from functools import partial

import numpy as np

from nnverify.certificates.partition import Partition
from nnverify.checker.paper import Round, round_of
from nnverify.checker.paper.cells import Cell, half
from nnverify.checker.paper.facets import FacetGraph, Queries
from nnverify.checker.paper.graph import noise_steps
from nnverify.checker.paper.propagation import Recursion, failure_bounds
from nnverify.geometry.polytope import Polytope
from nnverify.methods.job import Job, Stop
from nnverify.model.problem import Problem
from nnverify.model.sensors import Lidar
from nnverify.step.spread import answers
from smc_engine.arrays import Array

_PRECISION = 0.02
_MARGINS = (0.5, 1.0, 1.5, 2.0, 3.0, 4.5)  # The paper leaves the merging threshold to the user.

# The facet bound gives a cell that is small against the noise about 1/2 whatever its real mass,
# so a grid finer than a few standard deviations is both slower and looser.
_STDS_A_CELL = 3.0
_MOST_CELLS_AN_AXIS = 128
_NEIGHBOURS_AN_AXIS = 6
_EDGE_BUDGET = 25_000  # in the plane; an edge costs about the square of the dimension

# Refinement follows this recursion whatever is switched on. The partition then does not depend on
# the switches, and since the best of all recursions allowed counts, no switch can loosen a bound.
_STEERING = Recursion((), normalize=True)
_MOST_ROUNDS = 3
_SHARE_OF_CELLS = 0.25  # cut in one round, at most
_LEAST_GAIN = 0.05  # as a share of the greatest
_SAMPLES = 256
_SLIDES = np.array([0.2, 0.35, 0.5, 0.65, 0.8])  # shares of the cell's volume
_MOST_HORIZONS = 16

_END = Stop("the paper's method ran to its end", 'use method="coupled"')


def first_partition(job: Job, far: float) -> Partition:
    asked, margins = job.settings.cells, _MARGINS if job.settings.merge else ()
    counts = _default_grid(job) if asked is None else [asked] * job.problem.dimension
    return Partition("facets", tuple(counts), far, _PRECISION, margins)


def refinement(job: Job, partition: Partition, work: int) -> tuple[Array | Stop, int]:
    """Return the next round of cuts, or why there is none. The rounds are counted, not `work`."""
    last, rounds = round_of(job.checker, partition), len(partition.rounds)
    graph, edges = last.graph, sum(len(edges.bounds) for edges in last.edges)
    assert isinstance(graph, FacetGraph)
    if rounds >= _MOST_ROUNDS or (rounds and _is_over_budget(job.problem, edges)):
        return _END, work
    chosen = {cell: (graph.sources[cell], to) for cell, to in edges_to_refine(graph, last).items()}
    planes: dict[int, Array | None] = {}
    for found in answers(job.workers, partial(witness_hyperplane, graph.queries), chosen):
        planes |= found
        job.progress("Refining", len(planes), len(chosen))
    cuts = [[cell, *plane] for cell, plane in planes.items() if plane is not None]
    return np.array(cuts) if cuts else _END, work


def edges_to_refine(graph: FacetGraph, last: Round) -> dict[int, int]:
    """Choose cells, each with a target.

    An edge loses its bound times the rise in value along it. The cells chosen are those where the
    worst edge's loss, times the cell's volume, is greatest.
    """
    values = failure_bounds(graph, last.edges, _STEERING)[:-1]
    some = values[:: -(-len(values) // _MOST_HORIZONS)]
    by_node = np.array([graph.node_values(each) for each in some])
    whole, (starts, nodes, _) = np.ptp(graph.cells.boxes, axis=(0, 2)), last.edges[0]
    bounds = np.max([edges.bounds for edges in last.edges], axis=0)
    gains, targets = np.zeros(len(graph.sources)), []
    for cell, (polytope, _) in enumerate(graph.sources):
        row = slice(starts[cell], starts[cell + 1])
        losses = bounds[row] * np.maximum(by_node[:, nodes[row]] - some[:, [cell]], 0.0).mean(
            axis=0
        )
        losses[0] = 0.0  # No cut helps the far edge.
        volume = (np.ptp(polytope.bounds, axis=1) / whole).prod() * len(_sample(polytope))
        gains[cell] = losses.max() * volume
        targets.append(int(nodes[row][losses.argmax()]))
    ranked = np.argsort(-gains, kind="stable")[: int(np.ceil(_SHARE_OF_CELLS * len(gains)))]
    chosen = ranked[gains[ranked] > _LEAST_GAIN * gains.max()]
    return {cell: targets[cell] for cell in sorted(chosen.tolist())}


def witness_hyperplane(queries: Queries, cell: Cell, target: int) -> Array | None:
    """Find the cut of Section V for one edge, as a normal and an offset; None if no cut gains.

    The hyperplane is normal to m(x) - x at the edge's witness x. It slides to where the half
    without the witness gains most. The gain is weighted by that half's volume: its bound alone is
    least for a sliver.
    """
    problem, source = queries.problem, queries.source(cell)
    edges = {step: queries.bound(source, target, step) for step in queries.steps}
    step = max(edges, key=lambda step: edges[step].upper)
    witness, points = edges[step].witness, _sample(cell.polytope)
    if witness is None or not len(points):
        return None
    with np.errstate(over="ignore", invalid="ignore"):
        control = problem.control_network(problem.faces[cell.face])(witness)
        motion = problem.A @ witness + problem.B @ control + problem.c - witness
    if not motion.any() or not np.isfinite(motion).all():
        return None
    normal, best, chosen = motion / np.abs(motion).max(), 0.0, None
    for share, offset in zip(_SLIDES, np.quantile(points @ normal, _SLIDES), strict=True):
        side = 1.0 if normal @ witness > offset else -1.0
        if (away := half(cell.polytope, side * normal, side * offset)) is not None:
            bound = queries.bound(queries.source(Cell(away, cell.face)), target, step).probability
            gain = (share if side > 0 else 1 - share) * (edges[step].probability - bound)
            if gain > best:
                best, chosen = gain, np.append(normal, offset)
    return chosen


def _sample(polytope: Polytope) -> Array:
    """Return those of a fixed set of points of the bounding box that lie in `polytope`."""
    shares = np.random.default_rng(0).random((_SAMPLES, polytope.dimension))
    points = polytope.bounds[:, 0] + shares * np.ptp(polytope.bounds, axis=1)
    return points[(points @ polytope.A.T <= polytope.b).all(axis=1)]


def _is_over_budget(problem: Problem, edges: float) -> bool:
    """Whether bounding so many edges takes more than some tens of seconds."""
    return edges * (problem.dimension / 2) ** 2 > _EDGE_BUDGET


def _default_grid(job: Job) -> list[int]:
    """Return the cells an axis. A LiDAR's faces stay whole on its axes."""
    problem, faces = job.problem, len(job.problem.faces)
    steps = noise_steps(problem, job.settings.horizon)
    stds = np.sqrt(np.max([problem.covariance(step).diagonal() for step in steps], axis=0))
    widths = np.ptp(problem.domain.bounds, axis=1)
    wanted = np.divide(widths, _STDS_A_CELL * stds, out=np.full_like(stds, np.inf), where=stds > 0)
    counts = np.clip(np.round(wanted), 1, _MOST_CELLS_AN_AXIS)
    if isinstance(problem.sensor, Lidar):
        counts[list(problem.sensor.axes)] = 1
    while counts.max() > 1:
        neighbours = faces**0.75 * np.minimum(counts, _NEIGHBOURS_AN_AXIS).prod()
        if not _is_over_budget(problem, len(steps) * faces * counts.prod() * neighbours):
            break
        counts[counts.argmax()] -= 1
    return [int(count) for count in counts]
