"""All that a run has found, in the form in which it is saved and taken up again."""

import hashlib
from base64 import b64decode, b64encode
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from nnverify.methods.job import Job
from nnverify.methods.paper.mass.frames import Frames, Piece
from nnverify.methods.paper.mass.partition import Cell, Partition
from nnverify.methods.paper.mass.sources import Findings
from nnverify.model.cell_bounds import CellBounds
from smc_engine.arrays import Array

_FORMAT = "mass 1"
_STORED = np.dtype("<f8")


@dataclass
class Progress:
    """The newest partition, valid bounds (horizon + 1, cells) on it, and the findings so far.

    `work` is what all findings, and the graphs before this one, have cost.
    """

    partition: Partition
    upper: Array
    findings: dict[int, Findings]
    texts: dict[int, str]  # the findings as they are saved
    work: float = 0.0

    @classmethod
    def fresh(cls, job: Job, partition: Partition) -> "Progress":
        upper = np.ones((job.settings.horizon + 1, len(partition.cells)))
        upper[0] = job.problem.property.terminal
        return cls(partition, upper, {}, {})

    @classmethod
    def resumed(cls, job: Job, frames: Frames) -> "Progress | None":
        """Return where the job's earlier run got to, if its state goes with its bounds."""
        if job.resume is None or not job.resume.bounds:
            return None
        bounds, state = job.resume.bounds[0], job.resume.state
        if not isinstance(bounds, CellBounds) or state.get("digest") != _digest(job, bounds):
            return None
        cells = []
        for index, face in enumerate(state["faces"]):
            polytope = bounds.cells[index]
            cells.append(Cell(Piece(polytope, frames.boxes(polytope)), face))
        progress = cls(Partition(cells, np.array(state["names"])), bounds.upper, {}, {})
        progress.work = state["work"]
        for cell, text in state["findings"].items():
            progress.take(int(cell), np.frombuffer(b64decode(text), _STORED), frames)
        return progress

    def take(self, cell: int, packed: Array, frames: Frames) -> None:
        self.findings[cell] = Findings.unpacked(packed, *frames.stds.shape)
        self.texts[cell] = b64encode(packed.astype(_STORED).tobytes()).decode()

    def split(self, frames: Frames, axes: Mapping[int, int], work: float) -> "Progress":
        """Halve some nodes. A new cell starts from its parent's bounds, and with no findings."""
        partition, parents = self.partition.split(frames, axes)
        same = {
            cell: parent
            for cell, parent in enumerate(parents.tolist())
            if partition.cells[cell].piece is self.partition.cells[parent].piece
        }
        return Progress(
            partition,
            self.upper[:, parents],
            {cell: self.findings[parent] for cell, parent in same.items()},
            {cell: self.texts[parent] for cell, parent in same.items()},
            work,
        )

    def bounds(self) -> CellBounds:
        return CellBounds(self.partition.polytopes, self.upper)

    def state(self, job: Job) -> dict[str, Any]:
        return {
            "digest": _digest(job, self.bounds()),
            "work": self.work,
            "faces": [cell.face for cell in self.partition.cells],
            "names": self.partition.names.tolist(),
            "findings": {str(cell): text for cell, text in self.texts.items()},
        }


def _digest(job: Job, bounds: CellBounds) -> str:
    """Names the cells and their faces, so that work on others is never taken for work on them."""
    digest = hashlib.sha256(f"{_FORMAT} {job.settings.horizon} {job.settings.cells}".encode())
    readings = [array for face in job.problem.faces for array in (face.gain, face.offset)]
    for array in (bounds.cells.normals, bounds.cells.offsets, *readings):
        digest.update(array.tobytes())
    return digest.hexdigest()[:16]
