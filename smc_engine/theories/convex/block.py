"""A convex constraint as the solver holds it, and the arrays in which checks read many of them."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from itertools import groupby
from typing import Any

import cvxpy as cp
import numpy as np

from smc_engine.arrays import Array
from smc_engine.oracles.cone_system import ConeSystem, Row


@dataclass(eq=False, slots=True)
class Block:
    """`cones`, or else `rows`, hold whenever all literals of `guard` do. Cones imply the rows.

    `sources` are the user's own form of it, and `variables` theirs. A block without sources is
    derived: it serves the search, and a model need not meet it. The rows of a `plain` block are the
    differences of its sources' sides. A `lifted` one has variables of its own, so only its sources
    can say that a point misses it.
    """

    cones: ConeSystem | None
    guard: tuple[int, ...] = ()
    rows: tuple[Row, ...] = ()
    sources: tuple[Any, ...] = ()
    variables: Collection[cp.Variable] = ()
    plain: bool = False
    lifted: bool = False

    @property
    def system(self) -> ConeSystem:
        return self.cones or ConeSystem.of_rows(self.rows)

    @property
    def size(self) -> int:
        return len(self.cones.h if self.cones else self.rows)

    @staticmethod
    def joined(blocks: Sequence[Block]) -> Block:
        """The conjunction of blocks without cones."""
        return Block(
            None,
            rows=tuple(row for block in blocks for row in block.rows),
            sources=tuple(source for block in blocks for source in block.sources),
            variables=[variable for block in blocks for variable in block.variables],
            plain=all(block.plain for block in blocks),
            lifted=any(block.lifted for block in blocks),
        )


class Index:
    """The rows of all blocks in one system, in order."""

    def __init__(self, blocks: list[Block]) -> None:
        numbers, systems = np.arange(len(blocks)), []
        self.numbers: dict[Block | None, int] = {block: i for i, block in enumerate(blocks)}
        for cones, run in groupby(blocks, lambda block: block.cones):
            rows = [] if cones else [row for block in run for row in block.rows]
            systems.append(cones or ConeSystem.of_rows(rows))
        self.system = ConeSystem.stack(systems)
        self.owners = np.repeat(numbers, [block.size for block in blocks])
        self.literals = np.array([each for block in blocks for each in block.guard], np.intp)
        self.guarded = np.repeat(numbers, [len(block.guard) for block in blocks])
        self.derived = np.array([not block.sources for block in blocks])
        self.lifted = np.array([block.lifted for block in blocks])
        self.measured: tuple[Array, Array] | None = None  # The last point, and its violations.
