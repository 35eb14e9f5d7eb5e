"""Refinement by the witness's hyperplane: the paper's Section V."""

import numpy as np

from nnverify.geometry.polytope import Polytope
from nnverify.methods.paper.cells import half
from nnverify.methods.paper.edges import Queries
from nnverify.methods.paper.graph import Graph
from smc_engine.arrays import Array

_SHARE_OF_CELLS = 0.25  # cut in one round, at most
_LEAST_GAIN = 0.05  # as a share of the greatest
_SAMPLES = 256
_SLIDES = np.array([0.2, 0.35, 0.5, 0.65, 0.8])  # shares of the cell's volume
_MOST_HORIZONS = 16


def edges_to_refine(graph: Graph, values: Array) -> dict[int, int]:
    """Choose cells, each with a target, given the cells' bounds `values` (horizons, cells).

    An edge is to blame for its bound times the rise in value along it. The cells chosen are those
    where the worst edge's blame, times the cell's volume, is greatest.
    """
    nodes = graph.nodes
    some = values[:: -(-len(values) // _MOST_HORIZONS)]
    by_node = np.hstack([np.ones((len(some), nodes.first_cell)), some])
    whole = np.ptp(nodes.polytopes.boxes[nodes.first_cell :], axis=(0, 2))
    gains, targets = np.zeros(len(graph.rows)), []
    for cell, row in enumerate(graph.rows):
        rises = np.maximum(by_node[:, row.targets] - some[:, [cell]], 0.0).mean(axis=0)
        blame = row.bounds.max(axis=0) * rises
        polytope = nodes.cell(cell).polytope
        volume = (np.ptp(polytope.bounds, axis=1) / whole).prod() * len(_sample(polytope))
        gains[cell] = blame[1:].max(initial=0.0) * volume
        targets.append(int(row.targets[np.append(0.0, blame[1:]).argmax()]))
    ranked = np.argsort(-gains, kind="stable")[: int(np.ceil(_SHARE_OF_CELLS * len(gains)))]
    chosen = ranked[gains[ranked] > _LEAST_GAIN * gains.max()]
    return {cell: targets[cell] for cell in sorted(chosen.tolist())}


def witness_hyperplane(queries: Queries, cell: int, target: int) -> Array:
    """Find the cut of Section V for one edge: (normal, offset) as (n + 1,), or (0,) for none.

    The hyperplane is normal to m(x) - x at the edge's witness x. It slides to where the half
    without the witness gains most. The gain is weighted by that half's volume: its bound alone is
    least for a sliver.
    """
    nodes, problem = queries.nodes, queries.problem
    (polytope, face), aim = nodes.cell(cell), nodes.polytopes[target]
    source = queries.source(polytope, face)
    step, edge = max(
        ((step, queries.bound(source, aim, step)) for step in nodes.steps),
        key=lambda found: found[1].upper,
    )
    best, cut = 0.0, np.empty(0)
    if edge.witness is None or not len(points := _sample(polytope)):
        return cut
    control = problem.control_network(problem.faces[face])(edge.witness)
    motion = problem.A @ edge.witness + problem.B @ control + problem.c - edge.witness
    if not motion.any():
        return cut
    normal = motion / np.abs(motion).max()
    for share, offset in zip(_SLIDES, np.quantile(points @ normal, _SLIDES), strict=True):
        side = 1.0 if normal @ edge.witness > offset else -1.0
        if (away := half(polytope, side * normal, side * offset)) is not None:
            bound = queries.bound(queries.source(away, face), aim, step)
            gain = (share if side > 0 else 1 - share) * (edge.probability - bound.probability)
            if gain > best:
                best, cut = gain, np.append(normal, offset)
    return cut


def halves(polytope: Polytope, cut: Array) -> tuple[Polytope, Polytope] | None:
    """Return the closed halves on the two sides of `cut`, if it is one and passes through."""
    if not len(cut):
        return None
    one, other = half(polytope, cut[:-1], cut[-1]), half(polytope, -cut[:-1], -cut[-1])
    return None if one is None or other is None else (one, other)


def _sample(polytope: Polytope) -> Array:
    """Return those of a fixed set of points of the bounding box that lie in `polytope`."""
    shares = np.random.default_rng(0).random((_SAMPLES, polytope.dimension))
    points = polytope.bounds[:, 0] + shares * np.ptp(polytope.bounds, axis=1)
    return points[(points @ polytope.A.T <= polytope.b).all(axis=1)]
