"""The transition graph of the paper's Definition 1, whichever theory bounds its edges."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from nnverify.certificates.partition import Partition
from nnverify.checker import Progress, Rejected, require
from nnverify.checker.paper.journal import Journal
from nnverify.geometry.polytope_list import Indices, PolytopeList
from nnverify.model.problem import Problem
from nnverify.parallel import Workers
from nnverify.step.spread import answers
from smc_engine.arrays import Array

FAR = 0
"""The node that stands for all of a row's far targets at once. Its value is 1."""

Row = tuple[NDArray[Any], Array]
"""The targets (T,) of one cell under one noise, and the bounds (T,) of the edges to them."""


class Edges(NamedTuple):
    """All rows under one noise: cell i has the edges from `starts[i]` up to `starts[i + 1]`."""

    starts: Indices
    targets: NDArray[np.int32]
    bounds: Array

    @classmethod
    def of(cls, rows: Sequence[Row]) -> "Edges":
        targets, bounds = zip(*rows, strict=True)
        starts = np.cumsum([0, *map(len, targets)], dtype=np.int64)
        return cls(starts, np.concatenate(targets, dtype=np.int32), np.concatenate(bounds))


@dataclass(frozen=True, eq=False)
class Setting:
    """What the graphs of all rounds share. Of the certificate, they read only the `options`."""

    problem: Problem
    horizon: int
    options: Partition
    memory: int
    workers: Workers
    progress: Progress
    journal: Journal

    @cached_property
    def steps(self) -> list[int]:
        """One step for each distinct noise. An edge has a bound for each."""
        return noise_steps(self.problem, self.horizon)

    @cached_property
    def noises(self) -> list[int]:
        """The noise of every step, as an index of `steps`."""
        covariance = self.problem.covariance
        known = {covariance(step).tobytes(): noise for noise, step in enumerate(self.steps)}
        return [known[covariance(step).tobytes()] for step in range(self.horizon)]


def noise_steps(problem: Problem, horizon: int) -> list[int]:
    """Return the first step of each distinct covariance."""
    steps = reversed(range(1 if problem.constant_noise else horizon))
    return sorted({problem.covariance(step).tobytes(): step for step in steps}.values())


class TransitionGraph(ABC):
    """Closed `cells` that cover the states that are neither unsafe nor in a goal, and their edges.

    The cover is by construction: the first cells come from the problem, and a cut keeps both sides.
    Goals need no node: the mass that reaches one adds nothing to the chance of failure.
    """

    quick: ClassVar[bool]  # whether a question takes only some milliseconds
    setting: Setting

    @classmethod
    @abstractmethod
    def first(cls, setting: Setting) -> Self:
        """Return the graph on the certificate's grid."""

    @abstractmethod
    def split(self, cuts: Array) -> tuple[Self, Indices]:
        """Return the graph after a round of cuts, and the cell that each of its cells came from."""

    @property
    @abstractmethod
    def cells(self) -> PolytopeList: ...

    @property
    @abstractmethod
    def questions(self) -> Mapping[int, tuple[str, tuple[Any, ...]]]:
        """For each cell that needs one, the digest of a question and the arguments of `oracle`."""

    @abstractmethod
    def oracle(self) -> Callable[..., Array]:
        """Return what answers the questions. It can be sent to another process."""

    @abstractmethod
    def edges(self, found: Mapping[int, Array]) -> list[Edges]:
        """Return the edges under each noise, given the answers `found` for some cells."""

    @abstractmethod
    def node_values(self, values: Array) -> Array:
        """Bound the failure probability on each node, given the bounds `values` (cells,)."""

    def gap_levels(self, margins: Array) -> NDArray[np.uint8]:
        """Return (nodes, nodes) at how many of the `margins` the augmented sets are disjoint."""
        raise Rejected("only the facet theory merges targets")

    def ask(self, cells: int | None = None) -> Iterator[int]:
        """Ask what is not known about the first so many `cells`. Yields how many are done."""
        setting, known = self.setting, self.setting.journal.texts
        todo = {key: asked for key, asked in self._about(cells).values() if key not in known}
        text, total = f"Transition graph of {len(self.cells):,} cells", len(self.cells)
        setting.progress(text, done := total - len(todo), total)
        if todo:
            for found in answers(setting.workers, self.oracle(), todo, self.quick, len(known)):
                setting.journal.record(found)
                setting.progress(text, done := done + len(found), total)
                yield done

    def answers(self, cells: int | None = None) -> dict[int, Array]:
        """Return the answers about the first so many `cells`, or about all."""
        for _ in self.ask(cells):
            pass
        return {cell: self.setting.journal[key] for cell, (key, _) in self._about(cells).items()}

    def _about(self, cells: int | None) -> dict[int, tuple[str, tuple[Any, ...]]]:
        return {cell: q for cell, q in self.questions.items() if cells is None or cell < cells}


def indices(numbers: Array, count: int, what: str) -> list[int]:
    """Read a column of a round of cuts, whose entries each name one of `count` things."""
    require(np.isin(numbers, np.arange(count)), f"a cut names no {what}")
    return [int(number) for number in numbers]
