"""The frames in which each step's noise is independent, and polytopes with their boxes in them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import chdtri

from nnverify.geometry.holes import SLIVER
from nnverify.geometry.hull import Hull
from nnverify.geometry.polytope import Polytope, with_bounds
from nnverify.geometry.polytope_list import Indices, is_slanted
from nnverify.model.noise import Noise
from nnverify.model.problem import Problem
from nnverify.step.box_targets import BoxTargets
from nnverify.step.frame import Frame, noise_frame
from smc_engine.arrays import Array
from smc_engine.errors import InputError
from smc_engine.oracles.program import affine_rows

# The far mass must be well above what a frame's slack leaves out, and so small that twice its
# radius leaves under a hundredth of it.
FAR_MASSES = 1e-40, 1e-6

_SLIGHT = 100.0  # times the far mass: an edge under this is not worth a linear program
_THINNEST = 1e-7  # in standard deviations; the mass of a thinner box would lose its digits
_FINEST_UNIT = 1 / 256  # of the domain; it stands in for a standard deviation that is smaller


class Piece(NamedTuple):
    """A polytope, with a box round it in the frame of each noise: (noises, n, 2)."""

    polytope: Polytope
    boxes: Array


@dataclass(frozen=True, eq=False)
class Frames:
    """A frame for each distinct covariance. They are one and the same wherever that can be.

    Pieces are cut along the axes of the first. All boxes that are far from a mean together get
    at most the mass `far`, which also covers what a frame's slack leaves out.
    """

    transforms: Array  # (noises, n, n)
    stds: Array  # (noises, n)
    slacks: Array  # (noises, n)
    extent: Array  # (n, 2): the domain's box in the first frame
    far: float

    @classmethod
    def of(cls, problem: Problem, steps: Sequence[int], far: float) -> "Frames":
        """Return the frames for the noise of each of `steps`, which ascend."""
        try:
            frames = [noise_frame(problem, steps[-1] + 1)] * len(steps)
        except InputError:
            frames = [_own_frame(problem, step) for step in steps]
        stds = np.array([frame.std(step) for frame, step in zip(frames, steps, strict=True)])
        transforms, slacks = [f.transform for f in frames], [f.slack for f in frames]
        far = far if any(problem.covariance(step).any() for step in steps) else 0.0
        return cls(np.array(transforms), stds, np.array(slacks), frames[0].extent, far)

    def __len__(self) -> int:
        return len(self.stds)

    @cached_property
    def radius(self) -> float:
        """A standard normal vector is longer than this with under 0.9 of the probability `far`."""
        return float(np.sqrt(chdtri(len(self.extent), 0.89 * self.far))) if self.far else 0.0

    @cached_property
    def units(self) -> Array:
        """(n,): the length along each axis of the first frame that counts as small."""
        own = (self.transforms == self.transforms[0]).all(axis=(1, 2))
        return np.maximum(self.stds[own].max(axis=0), _FINEST_UNIT * np.ptp(self.extent, axis=1))

    @cached_property
    def inverse(self) -> Array:
        """(n, n): from the first frame to the state, but for rounding."""
        return np.asarray(np.linalg.inv(self.transforms[0]), np.float64)

    def targets(self, noise: int, boxes: Array) -> BoxTargets:
        """Return `boxes` (N, n, 2) in the frame of one noise as targets, widened by its slack."""
        std = self.stds[noise]
        room = self.slacks[noise] + _THINNEST * std
        wide = np.nextafter(boxes + np.outer(room, [-1, 1]), [-np.inf, np.inf])
        wide = np.ascontiguousarray(np.where(room[:, None] > 0, wide, boxes))
        slight = float(np.log(_SLIGHT * self.far)) if self.far else -1.0
        return BoxTargets(self.transforms[noise], std, wide, self.radius, slight)

    def piece(self, normals: Array, offsets: Array, box: Array) -> Piece | None:
        """Return the part of the finite `box` with normals @ x <= offsets, unless it is empty."""
        if (box[:, 0] > box[:, 1]).any():
            return None
        if len(offsets):
            if (hull := Hull(box, affine_rows(-offsets, normals)).shrunk()) is None:
                return None
            box = hull.box
        # A row that is dropped though rounding hid that it binds only makes the piece larger.
        kept = np.maximum(normals * box[:, 0], normals * box[:, 1]).sum(axis=1) > offsets
        axes = np.eye(len(box))
        rows = np.concatenate((normals[kept], axes, 0.0 - axes))
        ends = np.concatenate((offsets[kept], box[:, 1], 0.0 - box[:, 0]))
        polytope = with_bounds(Polytope(rows, ends), box)
        boxes = self.boxes(polytope)
        return Piece(polytope, boxes) if (boxes[..., 0] <= boxes[..., 1]).all() else None

    def boxes(self, polytope: Polytope) -> Array:
        """Return (noises, n, 2) the bounding box of a bounded polytope in each frame."""
        directions, places = self._directions
        ranges = polytope.bounds
        if len(directions):
            more = Hull(ranges, affine_rows(-polytope.b, polytope.A)).ranges(directions)
            ranges = np.concatenate((ranges, more))
        return ranges[places]

    def within(self, polytope: Polytope, box: Array) -> Piece | None:
        """Return the part of `polytope` in the finite `box`, unless it is empty."""
        low, high = polytope.bounds.T
        shared = np.column_stack([np.fmax(low, box[:, 0]), np.fmin(high, box[:, 1])])
        slanted = is_slanted(polytope.A)
        return self.piece(polytope.A[slanted], polytope.b[slanted], shared)

    def halves(self, piece: Piece, axis: int, position: float) -> tuple[Piece | None, Piece | None]:
        """Return the closed parts below and above `position` on an axis of the first frame.

        A piece that crosses it by no more than a hair stays whole.
        """
        (low, high), hair = piece.boxes[0, axis], self.hair(axis)
        if high <= position + hair:
            return piece, None
        if low >= position - hair:
            return None, piece
        return self._half(piece, axis, position, 1), self._half(piece, axis, position, 0)

    def hair(self, axis: int) -> float:
        return SLIVER * float(self.extent[axis, 1] - self.extent[axis, 0])

    def keeps(self, axis: int) -> bool:
        """Whether this axis of the first frame is the state's own."""
        return bool(self._directions[1][0, axis] == axis)

    def _half(self, piece: Piece, axis: int, position: float, moved_end: int) -> Piece | None:
        polytope, box = piece.polytope, piece.polytope.bounds.copy()
        slanted = is_slanted(polytope.A)
        normals, offsets = polytope.A[slanted], polytope.b[slanted]
        if self.keeps(axis):
            box[axis, moved_end] = position
        else:
            sign = 2 * moved_end - 1
            normal = sign * self.transforms[0, axis]
            tighter = (normals != normal).any(axis=1) | (offsets < sign * position)
            normals = np.vstack([normals[tighter], normal])
            offsets = np.append(offsets[tighter], sign * position)
        return self.piece(normals, offsets, box)

    @cached_property
    def _directions(self) -> tuple[Array, Indices]:
        """The frames' axes but for the state's own; and where (noises, n) each axis comes.

        The state's own axes count as the first n.
        """
        n = len(self.extent)
        rows = [*map(tuple, np.eye(n)), *map(tuple, self.transforms.reshape(-1, n))]
        places = {row: place for place, row in enumerate(dict.fromkeys(rows))}
        return np.array(list(places)[n:]), np.reshape([places[row] for row in rows[n:]], (-1, n))


def _own_frame(problem: Problem, step: int) -> Frame:
    return noise_frame(replace(problem, noise=Noise(covariance=problem.covariance(step))), 1)
