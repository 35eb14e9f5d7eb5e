"""Every convex constraint of a solver, each behind the literals that switch it on."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

from smc_engine.arrays import Array
from smc_engine.oracles.cone_oracle import decide, minimise
from smc_engine.oracles.cone_system import LINEAR, ZERO, ConeSystem, Indices, Mask
from smc_engine.theories.convex.canonical import Columns, check_leaves, describe
from smc_engine.theories.convex.replay import TOLERANCE, violation
from smc_engine.theory import Conflict, Model, Unknown, Verdict

SLACK = 1e-9  # A point that misses a new block by less is kept, which spares a solve.
_MARGINS = (1e-7, 1e-5, 1e-3)  # How far below the solver's minimum a proof is attempted.
_MOST_BOUNDS = 100  # On one variable, compared in pairs before the search. It finds the rest.
_NOTHING = ConeSystem.of(LINEAR, np.zeros((0, 0)), [])


@dataclass(eq=False)
class Block:
    """`system` holds whenever all literals of `guard` do.

    `source` is the user's own form of it. A block without one is derived: it serves the search,
    and a model need not meet it. A `lifted` system has variables of its own, so only `source` can
    say that a point misses it.
    """

    system: ConeSystem
    guard: tuple[int, ...] = ()
    source: Any = None
    lifted: bool = False


class Rows(NamedTuple):
    """Part of the store: a system, and the block that each of its rows came from."""

    system: ConeSystem
    owners: Indices


class _Index:
    """The blocks as arrays, which every check reads."""

    def __init__(self, blocks: list[Block]) -> None:
        numbers = np.arange(len(blocks))
        self.numbers: dict[Block | None, int] = {block: i for i, block in enumerate(blocks)}
        self.system = ConeSystem.stack([block.system for block in blocks])
        self.owners = np.repeat(numbers, [len(block.system.h) for block in blocks])
        self.literals = np.array([each for block in blocks for each in block.guard], np.intp)
        self.guarded = np.repeat(numbers, [len(block.guard) for block in blocks])
        self.derived = np.array([block.source is None for block in blocks])
        self.lifted = np.array([block.lifted for block in blocks])
        self.measured: tuple[Array, Array] | None = None  # The last point, and its violations.


class Store:
    """Blocks over common columns. A selection of them is a mask over `blocks`."""

    def __init__(self) -> None:
        self.columns = Columns()
        self.variables: dict[int, cp.Variable] = {}  # The user's, by id.
        self.blocks: list[Block] = [Block(_NOTHING)]
        self._built: _Index | None = None
        self._unseen: list[Block] = []  # By `clashes`.

    def convert(self, constraint: cp.Constraint) -> Block:
        """The block of a constraint, not yet added. Raises an InputError if there is none."""
        system, lifted = self.columns.cone_system(constraint)
        return Block(system, (), constraint, lifted)

    def declare(self, item: cp.Constraint | cp.Expression) -> None:
        """Take in the variables of `item`. Their signs and bounds always hold."""
        for variable in item.variables():
            if variable.id not in self.variables:
                check_leaves(variable)
                bounds = [self.convert(bound) for bound in variable.domain]
                self.columns.of(variable)
                self.variables[variable.id] = variable
                for block in bounds:
                    self.add(block)

    def add(self, block: Block) -> Block:
        if block.source is not None:
            self.declare(block.source)
        self._built = None
        self.blocks.append(block)
        self._unseen.append(block)
        return block

    def remove(self, block: Block) -> None:
        """Take out a block that others imply, or whose guard will never hold again."""
        self._built = None
        self.blocks.remove(block)

    @property
    def _index(self) -> _Index:
        self._built = self._built or _Index(self.blocks)
        return self._built

    # Selections.

    def active(self, true: Collection[int]) -> Mask:
        index, selection = self._index, np.ones(len(self.blocks), bool)
        holding = np.isin(index.literals, np.fromiter(true, np.intp, len(true)), kind="table")
        selection[index.guarded[~holding]] = False
        return selection

    def numbers(self, blocks: Collection[Block | None]) -> Indices:
        """Where each block is in a selection. None stands for an empty block."""
        return np.array([self._index.numbers.get(block, 0) for block in blocks], np.intp)

    def rows(self, selection: Mask) -> Rows:
        index = self._index
        chosen = selection[index.owners]
        return Rows(index.system.select(chosen), index.owners[chosen])

    def guards(self, owners: Indices) -> list[int]:
        return list({each for owner in np.unique(owners) for each in self.blocks[owner].guard})

    def clashes(self) -> set[frozenset[int]]:
        """Guards that cannot hold together, because their blocks' bounds on a variable cross.

        Each is reported once, when one of its two blocks is new.
        """
        if not self._unseen:
            return set()
        rows, columns, lows, highs = self._index.system.bounds()
        owners = self._index.owners[rows]
        new = np.isin(owners, self.numbers(self._unseen))
        self._unseen, found = [], set()
        for column in np.unique(columns[new]):
            own = np.flatnonzero(columns == column)[:_MOST_BOUNDS]
            crossing = (lows[own, None] > highs[own]) & (new[own, None] | new[own])
            for low, high in owners[own[np.argwhere(crossing)]].tolist():
                found.add(frozenset(self.blocks[low].guard + self.blocks[high].guard))
        return found

    # Points.

    def padded(self, point: Array) -> Array:
        """`point`, with zeros for the columns that came after it."""
        missing = self.columns.width - len(point)
        return np.pad(point, (0, missing)) if missing else point

    def publish(self, point: Array) -> None:
        """Put `point` into the `value` of the user's variables."""
        self.columns.assign(self.variables.values(), self.padded(point))

    def violations(self, point: Array) -> Array:
        """(blocks,): how far `point` is from each block. It meets those at most SLACK away."""
        index = self._index
        if index.measured is None or index.measured[0] is not point:
            system, worst = index.system, np.full(len(self.blocks), -np.inf)
            missed = system.violations(self.padded(point)) / np.minimum(system.scales, 1.0)
            np.maximum.at(worst, index.owners, np.where(np.isnan(missed), np.inf, missed))
            worst[index.derived] = -np.inf
            if len(unsure := np.flatnonzero((worst > SLACK) & index.lifted)):
                self.publish(point)
                worst[unsure] = [violation(self.blocks[i].source) for i in unsure]
            index.measured = point, worst
        return index.measured[1]

    def replay(self, point: Array, selection: Mask) -> str:
        """Evaluate the user's own constraints at `point`. Gives the complaint, if there is one."""
        self.publish(point)
        for number in np.flatnonzero(selection & ~self._index.derived):
            source = self.blocks[number].source
            if violation(source) > TOLERANCE:
                return f"the point found misses {describe(source)} by more than the tolerance"
        return ""

    # Questions for the oracle.

    def decide(self, selection: Mask, also: ConeSystem | None = None) -> Verdict:
        """Whether the selected blocks and `also` have a common point."""
        system, owners = self.rows(selection)
        if also is not None:
            system = ConeSystem.stack([system, also])
            owners = np.pad(owners, (0, len(also.h)))  # Block 0 has no guard.
        point, support = decide(system, self.columns.width, self.active(())[owners])
        if support is not None:
            return Conflict(self.guards(owners[support]))
        if point is not None:
            measured = self.violations(point)  # Another solve would do no better on these.
            measured[selection] = np.minimum(measured[selection], SLACK)
            return Model(point)
        return Unknown(
            "the cone solver found neither a point nor a certificate that could be checked; "
            "bounds on the variables, or better scaling, may help"
        )

    def lower_bound(
        self, selection: Mask, cost: Array, also: ConeSystem = _NOTHING
    ) -> tuple[float, tuple[int, ...]] | None:
        """A proven lower bound on cost.x over the selection, and the literals that it rests on."""
        system = ConeSystem.stack([self.rows(selection).system, also])
        least = float(cost @ minimise(system, cost).point)
        for margin in _MARGINS:
            bound = least - margin * max(1.0, abs(least))
            below = ConeSystem.of(LINEAR, -cost[None], [bound])
            verdict = self.decide(selection, ConeSystem.stack([also, below]))
            if isinstance(verdict, Conflict):
                return bound, tuple(verdict.literals or ())
        return None

    def compromise(self, wanted: Collection[Block]) -> Array:
        """A point of the unguarded blocks with the least sum of violations of the `wanted`.

        Like any 1-norm, the sum favours points that violate few of them.
        """
        width, count = self.columns.width, len(wanted)
        system, owners = self.rows(np.isin(np.arange(len(self.blocks)), self.numbers(wanted)))
        shifts = width + np.unique(owners, return_inverse=True)[1]
        grown = system.inequalities().widened(np.append(shifts, shifts[system.kinds == ZERO]))
        signs = ConeSystem.of(LINEAR, np.eye(count), np.zeros(count), width + np.arange(count))
        whole = ConeSystem.stack([self.rows(self.active(())).system, grown, signs])
        return minimise(whole, np.repeat([0.0, 1.0], [width, count])).point[:width]
