"""Refinement by the witness's hyperplane: the paper's Section V."""

import numpy as np

from nnverify.geometry.polytope import Polytope
from nnverify.methods.paper.cells import boxed, half
from nnverify.methods.paper.edges import Queries
from nnverify.methods.paper.graph import Graph
from smc_engine.arrays import Array

_SHARE_OF_CELLS = 0.25  # cut in one round, at most
_LEAST_GAIN = 0.05  # as a share of the greatest
_SAMPLES = 256
_SLIDES = np.array([0.2, 0.35, 0.5, 0.65, 0.8])  # shares of the cell's volume
_MOST_HORIZONS = 16
_NO_CUT = np.empty(0)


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
    """Find the cut of Section V for one edge, packed for `halves`; empty if no cut gains.

    The hyperplane is normal to m(x) - x at the edge's witness x. It slides to where the half
    without the witness gains most. The gain is weighted by that half's volume: its bound alone is
    least for a sliver.
    """
    nodes, problem = queries.nodes, queries.problem
    (polytope, face), aim = nodes.cell(cell), nodes.polytopes[target]
    source = queries.source(polytope, face)
    edges = {step: queries.bound(source, aim, step) for step in nodes.steps}
    step = max(edges, key=lambda step: edges[step].upper)
    witness, points = edges[step].witness, _sample(polytope)
    if witness is None or not len(points):
        return _NO_CUT
    with np.errstate(over="ignore", invalid="ignore"):
        control = problem.control_network(problem.faces[face])(witness)
        motion = problem.A @ witness + problem.B @ control + problem.c - witness
    if not motion.any() or not np.isfinite(motion).all():
        return _NO_CUT
    normal, best, chosen = motion / np.abs(motion).max(), 0.0, None
    for share, offset in zip(_SLIDES, np.quantile(points @ normal, _SLIDES), strict=True):
        side = 1.0 if normal @ witness > offset else -1.0
        if (away := half(polytope, side * normal, side * offset)) is not None:
            bound = queries.bound(queries.source(away, face), aim, step).probability
            gain = (share if side > 0 else 1 - share) * (edges[step].probability - bound)
            if gain > best:
                best, chosen = gain, offset
    return _NO_CUT if chosen is None else _packed(polytope, normal, chosen)


def _packed(polytope: Polytope, normal: Array, offset: float) -> Array:
    """The halves' bounding boxes go along: they take exact programs, which workers can share."""
    one, other = half(polytope, normal, offset), half(polytope, -normal, -offset)
    if one is None or other is None:
        return _NO_CUT
    return np.concatenate([normal, [offset], one.bounds.ravel(), other.bounds.ravel()])


def halves(polytope: Polytope, cut: Array) -> tuple[Polytope, Polytope]:
    """Return the closed halves on the two sides of a packed cut."""
    n = polytope.dimension
    normals, offsets = np.vstack([polytope.A, cut[:n]]), np.append(polytope.b, cut[n])
    one, other = cut[n + 1 :].reshape(2, n, 2)
    flip = np.append(np.ones(len(polytope.b)), -1.0)
    return (
        boxed(Polytope(normals, offsets), one),
        boxed(Polytope(flip[:, None] * normals, flip * offsets), other),
    )


def _sample(polytope: Polytope) -> Array:
    """Return those of a fixed set of points of the bounding box that lie in `polytope`."""
    shares = np.random.default_rng(0).random((_SAMPLES, polytope.dimension))
    points = polytope.bounds[:, 0] + shares * np.ptp(polytope.bounds, axis=1)
    return points[(points @ polytope.A.T <= polytope.b).all(axis=1)]
