"""The unsafe set as one target: disjoint convex pieces, each covered by boxes."""

import heapq
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import count

import numpy as np
from numpy.typing import NDArray

from nnverify.clock import in_time
from nnverify.geometry.holes import Holes
from nnverify.geometry.hull import Hull
from nnverify.geometry.polytope_list import Indices, PolytopeList, is_slanted, widened
from nnverify.model.problem import Problem
from nnverify.step.augmented import probability, stds_across
from nnverify.step.box_targets import BoxTargets, greatest_masses, rounded_up
from nnverify.step.pieces import Frames, Piece
from smc_engine.arrays import EPSILON, Array

_MOST_CUTS = 600  # in covering the slanted sides of all pieces
_OVERSHOOT = 0.1  # in standard deviations: a box may reach so far past a slanted side
_BORDER = 3.0  # in standard deviations: further from the domain's box, a cover may stay coarse
_MOST_HALVINGS = 4  # of one image
_CLOSE = 1.02  # times what the unsafe set gets from one mean: no halving can gain more than that


@dataclass(frozen=True, eq=False)
class UnsafeSet:
    """The unsafe states within reach of a mean in `window` (n, 2), under one noise.

    They lie in `pieces`, across whose rows the noise has the `stds`. Box i of `cover` covers a part
    of the piece `owners[i]`.
    """

    window: Array
    pieces: PolytopeList
    slanted: NDArray[np.bool_]  # (pieces,): whether it may be no box in this noise's frame
    stds: Array
    cover: BoxTargets
    owners: Indices

    def bound(self, hull: Hull, caps: dict[int, float], units: Array) -> float:
        """Bound the mass of the unsafe states, but for far ones, over all means in the hull.

        Boxes cannot all get their greatest mass from one mean, so the hull is halved where the sum
        is greatest. `caps` are known log bounds on some boxes.
        """
        if not self._sees(hull):
            return 1.0
        limits = np.zeros(len(self.owners))
        limits[list(caps)] = list(caps.values())
        parts = [(*self._sum(hull, limits), hull)]
        for _ in range(_MOST_HALVINGS):
            total, greatest, part = parts[0]
            if total <= _CLOSE * max(greatest, np.exp(self.cover.slight)):
                break
            axis = (np.ptp(part.box, axis=1) / units).argmax()
            halves = [Hull(part.box.copy(), part.cuts) for _ in range(2)]
            halves[0].box[axis, 1] = halves[1].box[axis, 0] = part.box[axis].mean()
            parts[:1] = [(*self._sum(half, limits), half) for half in halves]
            parts.sort(key=lambda part: -part[0])
        return min(parts[0][0], 1.0)

    def at(self, mean: Array) -> float:
        """About the mass of the unsafe states under one mean."""
        point = Hull(np.column_stack([mean, mean]), np.empty((0, 1 + len(mean))))
        return (
            min(self._sum(point, np.zeros(len(self.owners)))[0], 1.0) if self._sees(point) else 1.0
        )

    def _sees(self, hull: Hull) -> bool:
        return bool(((self.window[:, :1] <= hull.box) & (hull.box <= self.window[:, 1:])).all())

    def _sum(self, hull: Hull, limits: Array) -> tuple[float, float]:
        """Return the sum of the pieces' bounds, rounded up, and the greatest bound of a box."""
        masses = greatest_masses(hull, self.cover, hull.box.T[:0])
        if not len(masses.near):
            return 0.0, 0.0
        boxes = rounded_up(np.minimum(masses.upper, limits[masses.near]))
        sums = np.bincount(self.owners[masses.near], boxes, len(self.pieces))
        for piece in np.flatnonzero((sums > np.exp(self.cover.slight)) & self.slanted).tolist():
            sums[piece] = min(sums[piece], self._by_facets(hull, piece))
        return float(sums.sum() * (1 + (len(self.owners) + 4) * EPSILON)), float(boxes.max())

    def _by_facets(self, hull: Hull, piece: int) -> float:
        """The paper's bound, which is exact beside a long straight wall."""
        rows = slice(self.pieces.starts[piece], self.pieces.starts[piece + 1])
        room = self.pieces.offsets[rows] - hull.ranges(self.pieces.normals[rows])[:, 0]
        with np.errstate(divide="ignore", invalid="ignore"):  # A larger deviation errs upward.
            return probability(float(np.where(room < 0, room / self.stds[rows], np.inf).min()))


def unsafe_sets(problem: Problem, frames: Frames, steps: Sequence[int]) -> list[UnsafeSet]:
    """Return the unsafe set under the noise of each of `steps`."""
    covariances = [problem.covariance(step) for step in steps]
    domain = problem.domain.bounds
    # The noise goes further along some axis with under a hundredth of the far mass.
    reach = 2 * frames.radius * np.sqrt(np.max([c.diagonal() for c in covariances], axis=0))
    window = domain + np.outer(reach + np.ptp(domain, axis=1), [-1, 1])
    world = np.nextafter(window + np.outer(reach, [-1, 1]), [-np.inf, np.inf])
    pieces = list(_disjoint_pieces(problem, frames, world))
    polytopes = PolytopeList.of([piece.polytope for piece in pieces])
    owners, boxes = zip(*_cover(frames, pieces), strict=True)
    return [
        UnsafeSet(
            window,
            polytopes,
            np.array([_is_slanted(piece, frames.transforms[noise]) for piece in pieces]),
            stds_across(polytopes.normals, covariance),
            frames.targets(noise, np.array(boxes)[:, noise]),
            np.array(owners),
        )
        for noise, covariance in enumerate(covariances)
    ]


def _is_slanted(piece: Piece, transform: Array) -> bool:
    return bool(is_slanted(piece.polytope.A).any() or is_slanted(transform).any())


def _disjoint_pieces(problem: Problem, frames: Frames, world: Array) -> Iterator[Piece]:
    """Each convex part of the unsafe set in `world`, less the parts that come after it."""
    holes = Holes(problem.domain, problem.obstacles)
    for index, part in enumerate(in_time(holes.parts)):
        if (whole := frames.within(widened(part, world), world)) is not None:
            for rest in holes.cut_from(whole.polytope, index + 1):
                if (piece := frames.within(rest, world)) is not None:
                    yield piece


def _cover(frames: Frames, pieces: list[Piece]) -> list[tuple[int, Array]]:
    """Halve the boxes that reach furthest past their piece. Returns each with its piece's index."""
    order = count()

    def entry(owner: int, piece: Piece) -> tuple[float, int, int, int, Piece]:
        overshoot, axis = _overshoot(frames, piece)
        return -overshoot, next(order), axis, owner, piece

    heap = sorted(entry(owner, piece) for owner, piece in enumerate(pieces))
    for _ in in_time(range(_MOST_CUTS)):
        if -heap[0][0] <= _OVERSHOOT:
            break
        *_, axis, owner, piece = heapq.heappop(heap)
        for half in frames.halves(piece, axis, piece.boxes[0, axis].mean()):
            if half is not None:
                heapq.heappush(heap, entry(owner, half))
    return [(owner, piece.boxes) for *_, owner, piece in heap]


def _overshoot(frames: Frames, piece: Piece) -> tuple[float, int]:
    """How far the piece's box in the first frame reaches past it, and the axis that adds most."""
    box, units = piece.boxes[0], frames.units
    around = frames.extent + np.outer(_BORDER * units, [-1, 1])
    if ((box[:, 0] > around[:, 1]) | (box[:, 1] < around[:, 0])).any():
        return 0.0, 0
    normals = piece.polytope.A @ frames.inverse
    excess = np.maximum(normals * box[:, 0], normals * box[:, 1]).sum(axis=1) - piece.polytope.b
    excess /= np.linalg.norm(normals * units, axis=1)
    row = excess.argmax()
    return float(excess[row]), int((np.abs(normals[row]) * np.ptp(box, axis=1)).argmax())
