"""What the checker derives from a grid before it sweeps: the frame, the classes and the images."""

from functools import cached_property

import numpy as np

from nnverify import clock
from nnverify.certificates.grid import GridCertificate
from nnverify.checker import Checker, require
from nnverify.checker.grid.cells import classify
from nnverify.checker.grid.images import bytes_of, cell_images, require_room
from nnverify.checker.grid.invariants import Reach, cell_ranges, covered_by
from nnverify.checker.grid.lattice import BAND, FLOOR, Covers, Lattice, lay_lattice
from nnverify.model.grid import Indices, Mask
from nnverify.model.problem import FOREVER
from nnverify.model.working import within_domain
from nnverify.numerics.gaussian import deviations_leaving
from nnverify.step.frame import noise_frame
from nnverify.step.images import Images, draws_of, join_images
from smc_engine.arrays import Array

_NODE_BYTES = 36  # three fields, and the workers' scratch
_MASS_BYTES = 24  # a mass, a moment, and scratch
_LONG_RUN = 1_000  # steps over which an unbounded horizon shares out what is negligible
_MOST_FRONTS = 200  # steps for which runs are followed; then every cell counts as reached


class Abstraction:
    """A certificate's grid with its cells' classes, which hold at every step, and their images.

    The frame and its open sides come from the problem, and the grid always fills the frame.
    """

    def __init__(self, checker: Checker, certificate: GridCertificate) -> None:
        problem, horizon, n = checker.problem, checker.horizon, checker.problem.dimension
        self.checker, self.certificate, region = checker, certificate, certificate.region
        require(0 <= certificate.negligible <= 1e-3, "too much is given up as negligible")
        require(not certificate.cut_off or 3 <= certificate.cut_off <= BAND, "a bad cut-off")
        require(1 <= certificate.nodes <= 2**20, "the lattice has an absurd size")
        require(region is None or np.shape(region) == (n, 2), "the region is not a box of states")
        box = problem.domain.bounds if region is None else within_domain(problem, region)
        require(np.isfinite(box).all() and box[:, 0] <= box[:, 1], "there is no box to cover")
        require_room(checker, abs(certificate.cells) ** n * bytes_per_cell(n, horizon))
        self.frame = noise_frame(problem, horizon, box)
        self.grid = grid = self.frame.grid(certificate.cells, certificate.lines)
        for edges in grid.edges:  # a slope across a narrower cell could overflow
            require(np.diff(edges) > 1e-60 * np.ptp(edges), "two lines all but coincide")
        require_room(checker, grid.size * bytes_per_cell(n, horizon))
        self.near = region is not None and problem.initial is not None  # only its runs matter
        self.classes = classify(problem, grid, self.frame.noiseless)
        self._tail = certificate.negligible / (_LONG_RUN if horizon == FOREVER else horizon)
        self.draws = draws_of(problem.system, self._tail / max(len(problem.system.laws), 1))
        self.images = self._images()
        self._lattices: dict[bytes, tuple[Lattice, Covers]] = {}
        require_room(checker, self.memory)

    def _images(self) -> Images:
        """Cells that the runs which matter cannot reach get none, and keep the bounds 0 and 1."""
        checker, grid, deviations = self.checker, self.grid, self.frame.deviations
        halves = np.array([np.median(np.diff(edges)) / 2 for edges in grid.edges])
        scales = np.maximum(halves, deviations.min(axis=0) / 2)
        left, wanted, parts = self.classes.live, self.classes.live, list[Images]()
        if self.near and not deviations.any():
            wanted = np.zeros(grid.shape, dtype=bool)
            wanted.flat[self.initial_cells] = True
        while len(parts) < checker.horizon:
            wanted = left & (wanted if len(parts) < _MOST_FRONTS else left)
            parts.append(found := cell_images(checker, grid, wanted, self.draws, scales))
            left = left & ~wanted
            if not (left.any() and wanted.any()):
                break
            require_room(checker, sum(map(bytes_of, parts)))
            wanted = covered_by(cell_ranges(grid, found.boxes[found.undefined == 0]), grid.shape)
        return join_images(parts, grid.dimension, len(self.draws.laws)) if parts[1:] else parts[0]

    @cached_property
    def hull(self) -> Array:
        """The (n, 2) box around all images."""
        boxes = self.images.boxes
        boxes = boxes[self.images.undefined == 0] if self.images.undefined.any() else boxes
        if not len(boxes):
            return self.grid.extent
        return np.array([(ends[:, 0].min(), ends[:, 1].max()) for ends in boxes.swapaxes(0, 1)])

    @cached_property
    def imaged(self) -> Mask:
        """The cells (size,) that have a patch."""
        return np.bincount(self.images.cells, minlength=self.grid.size) > 0

    @cached_property
    def initial_cells(self) -> Indices:
        closed = np.ones(self.grid.dimension, dtype=bool)
        parts = [part for region in self.checker.problem.initial_sets for part in region.parts]
        found = [self.grid.cells_meeting(part, closed) for part in parts]
        return np.concatenate([np.empty(0, np.int64), *found])

    @cached_property
    def reach(self) -> Reach | None:
        """Where each cell may step to, unless additive noise may take it anywhere."""
        if self.frame.deviations.any():
            return None
        images = self.images
        if self.draws.beyond:
            whole = self.draws._replace(ranges=np.array([law.support for law in self.draws.laws]))
            images = cell_images(self.checker, self.grid, self.imaged, whole)
        return Reach(self.grid, self.frame.open_sides, images)

    def lattice(self, step: int = -1) -> tuple[Lattice, Covers]:
        """Return the lattice for the noise of `step`, and the images' places on it."""
        std, grid = self.frame.std(step), self.grid
        if std.tobytes() not in self._lattices:
            self._lattices.clear()
            nodes = max(grid.size * 2.0**grid.dimension, self.certificate.nodes)
            most, cut_off = self.certificate.effort * nodes, self.certificate.cut_off
            least = deviations_leaving(max(self._tail / grid.dimension, FLOOR))
            reach = (cut_off, cut_off) if cut_off else (least, BAND)
            while True:
                clock.check()
                lattice = lay_lattice(grid, std, self.hull, nodes, reach, self.frame.open_sides)
                if lattice.multiplications <= most or (nodes := 0.8 * nodes) < 1:
                    break
            covers = lattice.covers(self.images.boxes, self.images.undefined)
            self._lattices[std.tobytes()] = lattice, covers
        return self._lattices[std.tobytes()]

    @property
    def memory(self) -> float:
        """Bound the bytes that the sweep holds at once."""
        n, r = self.grid.dimension, len(self.draws.laws)
        patches = len(self.images.cells) * _bytes_per_patch(n, r)
        cells = self.grid.size * (bytes_per_cell(n, self.checker.horizon) - _bytes_per_patch(n))
        return cells + patches + _MASS_BYTES * sum(self.lattice()[0].entries)


def bytes_per_cell(n: int, horizon: int) -> float:
    """Return the memory of a cell: its bounds, targets, one patch and its share of the lattice."""
    rows = 4 if horizon == FOREVER else horizon
    return (rows + 3) * (8 * n + 11) + _bytes_per_patch(n) + _NODE_BYTES * 2.0**n


def _bytes_per_patch(n: int, draws: int = 0) -> int:
    """An image is held twice while the tasks' results are joined. Then comes its cover."""
    return 16 * ((n + 2) ** 2 + (n + 2) * draws) - 8 * n
