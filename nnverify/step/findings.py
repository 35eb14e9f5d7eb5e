"""All that the engine is asked about one cell. Cells are independent, and may be done anywhere."""

from collections.abc import Sequence
from contextlib import closing
from dataclasses import dataclass
from itertools import accumulate, pairwise
from typing import NamedTuple

import numpy as np

from nnverify.geometry.hull import Hull
from nnverify.geometry.polytope import Polytope
from nnverify.model.problem import Problem
from nnverify.step.box_targets import BoxTargets
from nnverify.step.pieces import Frames
from nnverify.step.shared_image import SharedImage
from nnverify.step.source import Source
from nnverify.step.unsafe_set import UnsafeSet
from smc_engine.arrays import Array


class Findings(NamedTuple):
    """What is proven about a cell's next step. It stays true however the targets are cut later.

    With no hull, the bounds on the unsafe set are all there is: 0 if the cell is empty, else 1.
    """

    unsafe: Array  # (noises,): bounds on the edge to the unsafe set
    hull: Hull | None
    caps: Array  # (k, 2 + 2n): a noise, a log bound from an edge's own search, and the target's box
    # The rest only guides the refinement.
    centre: Array  # (n,): a typical mean
    unsafe_at_centre: Array  # (noises,)
    stretch: Array  # (n,): how far the mean moves with each axis of the first frame, in its units
    volume: float  # as a share of the domain's box
    theory_checks: int

    def packed(self) -> Array:
        hull = () if self.hull is None else self.hull
        numbers = len(self.caps), self.volume, self.theory_checks
        head = numbers, self.unsafe, self.unsafe_at_centre, self.centre
        return np.concatenate([*head, self.stretch, self.caps, *hull], axis=None)

    @classmethod
    def unpacked(cls, vector: Array, noises: int, n: int) -> "Findings":
        sizes = 0, 3, noises, noises, n, n, (2 + 2 * n) * int(vector[0]), 2 * n, len(vector)
        parts = (vector[start:end] for start, end in pairwise(accumulate(sizes)))
        head, unsafe, at_centre, centre, stretch, caps, box, cuts = parts
        caps = caps.reshape(-1, 2 + 2 * n)
        hull = Hull(box.reshape(n, 2), cuts.reshape(-1, 1 + n)) if len(box) else None
        return cls(unsafe, hull, caps, centre, at_centre, stretch, head[1], int(head[2]))


@dataclass(frozen=True)
class Inquiry:
    """What every cell of one partition needs."""

    problem: Problem
    frames: Frames
    unsafe: Sequence[UnsafeSet]  # for each noise
    nodes: Sequence[BoxTargets]  # for each noise
    oracle: str

    @np.errstate(over="ignore", invalid="ignore")
    def findings(self, polytope: Polytope, face: int) -> Array:
        """Return the packed findings about the cell `polytope` on a face."""
        return self._findings(polytope, face).packed()

    def _findings(self, polytope: Polytope, face: int) -> Findings:
        problem, frames = self.problem, self.frames
        source = Source(problem, polytope, problem.faces[face], self.oracle)
        if source.empty:
            return self._without_hull(0.0)
        units = np.abs(frames.inverse) @ frames.units
        with closing(SharedImage(source, units)) as image:
            if not image.bounded:
                return self._without_hull(1.0)
            caps, on_unsafe = [], []
            for noise, nodes in enumerate(self.nodes):
                on_unsafe.append(image.settle(self.unsafe[noise].cover))
                settled = image.settle(nodes).items()
                caps += [(noise, cap, *nodes.boxes[i].ravel()) for i, cap in settled]
        pairs = zip(self.unsafe, on_unsafe, strict=True)
        in_frame = frames.transforms[0] @ image.slopes @ frames.inverse
        shares = np.ptp(polytope.bounds, axis=1) / np.ptp(problem.domain.bounds, axis=1)
        return Findings(
            np.array([unsafe.bound(image.hull, known, units) for unsafe, known in pairs]),
            image.hull,
            np.array(caps),
            image.centre,
            np.array([unsafe.at(image.centre) for unsafe in self.unsafe]),
            np.linalg.norm(in_frame * frames.units / frames.units[:, None], axis=0),
            float(shares.prod()) * image.filled,
            image.theory_checks,
        )

    def _without_hull(self, unsafe: float) -> Findings:
        bounds, nothing = np.full(len(self.frames), unsafe), np.zeros(self.problem.dimension)
        return Findings(bounds, None, np.empty(0), nothing, bounds, nothing, 0.0, 0)
