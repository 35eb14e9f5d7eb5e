"""Every convex constraint of a solver, each behind the literals that switch it on."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass
from typing import NamedTuple

import cvxpy as cp
import numpy as np

from smc_engine.arrays import Array
from smc_engine.oracles.cone_oracle import decide, minimise
from smc_engine.oracles.cone_system import LINEAR, ConeSystem, Indices, Mask
from smc_engine.theories.convex.canonical import Columns, check_leaves
from smc_engine.theory import Conflict, Model, Unknown, Verdict

TOLERANCE = 1e-6  # What the user is promised.
SLACK = 1e-9  # A point that misses a new block by less is kept, which spares a solve.
_MARGINS = (1e-6, 1e-3)  # How far below the solver's minimum a proof is attempted.
_NOTHING = ConeSystem.of(LINEAR, np.zeros((0, 0)), np.zeros(0))


@dataclass(eq=False)
class Block:
    """`system` holds whenever all literals of `guard` do. `source` is the user's own form of it.

    A `lifted` system has variables of its own, so only `source` can say if a point meets it.
    A `derived` block serves the search only: a model need not meet it.
    """

    system: ConeSystem
    guard: tuple[int, ...] = ()
    source: cp.Constraint | None = None
    lifted: bool = False
    derived: bool = False


class Rows(NamedTuple):
    """Part of the store: a system, and the block that each of its rows came from."""

    system: ConeSystem
    owners: Indices


class Store:
    """Blocks over common columns. A selection of them is a mask over `blocks`."""

    def __init__(self) -> None:
        self.columns = Columns()
        self.variables: dict[int, cp.Variable] = {}  # The user's, by id.
        self.blocks: list[Block] = [Block(_NOTHING)]
        self._stacked: Rows | None = None
        self._measured: tuple[Array, Array] | None = None

    def convert(self, constraint: cp.Constraint) -> Block:
        """The block of a constraint, not yet added. Raises an InputError if there is none."""
        system = self.columns.cone_system(constraint)
        own = np.concatenate([[], *map(self.columns.of, constraint.variables())])
        return Block(system, (), constraint, not np.isin(system.M.indices, own).all())

    def declare(self, item: cp.Constraint | cp.Expression) -> None:
        """Take in the variables of `item`. Their signs and bounds always hold."""
        check_leaves(item)
        for variable in item.variables():
            if variable.id not in self.variables:
                self.columns.of(variable)
                self.variables[variable.id] = variable
                self._changed()
                for bound in variable.domain:
                    self.add(self.convert(bound))

    def add(self, block: Block) -> Block:
        if block.source is not None:
            self.declare(block.source)
        self.blocks.append(block)
        self._changed()
        return block

    def remove(self, block: Block) -> None:
        """Take out a block that others imply, or whose guard will never hold again."""
        self.blocks.remove(block)
        self._changed()

    def _changed(self) -> None:
        self._stacked = self._measured = None

    def active(self, true: Collection[int]) -> Mask:
        holds = frozenset(true).issuperset
        return np.array([holds(block.guard) for block in self.blocks])

    def rows(self, selection: Mask) -> Rows:
        system, owners = self._all_rows()
        chosen = np.flatnonzero(selection[owners])
        return Rows(system.select(chosen), owners[chosen])

    def guards(self, owners: Indices) -> list[int]:
        return list(
            {literal for owner in np.unique(owners) for literal in self.blocks[owner].guard}
        )

    def _all_rows(self) -> Rows:
        if self._stacked is None or self._stacked.system.M.shape[1] != self.columns.width:
            systems = [block.system for block in self.blocks]
            owners = np.repeat(np.arange(len(systems)), [len(system.h) for system in systems])
            self._stacked = Rows(ConeSystem.stack(systems, self.columns.width), owners)
        return self._stacked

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
        if self._measured is None or self._measured[0] is not point:
            system, owners = self._all_rows()
            worst = np.full(len(self.blocks), -np.inf)
            missed = system.violations(self.padded(point)) / np.minimum(system.scales, 1.0)
            np.maximum.at(worst, owners, np.nan_to_num(missed, nan=np.inf))
            worst[[block.derived for block in self.blocks]] = -np.inf
            unsure = [i for i in np.flatnonzero(worst > SLACK) if self.blocks[i].lifted]
            if unsure:
                self.publish(point)
                worst[unsure] = [violation(self.blocks[i].source) for i in unsure]
            self._measured = point, worst
        return self._measured[1]

    def replay(self, point: Array, selection: Mask) -> str:
        """Evaluate the user's own constraints at `point`. Gives the complaint, if there is one."""
        self.publish(point)
        for index in np.flatnonzero(selection):
            source = self.blocks[index].source
            if source is not None and not violation(source) <= TOLERANCE:
                return f"the point found misses {source} by more than the tolerance"
        return ""

    # Questions for the oracle.

    def decide(self, selection: Mask, also: ConeSystem = _NOTHING) -> Verdict:
        """Whether the selected blocks and `also` have a common point."""
        system, owners = self.rows(selection)
        if len(also.h):
            system = ConeSystem.stack([system, also])
            owners = np.pad(owners, (0, len(also.h)))  # Block 0 has no guard.
        unguarded = np.array([not block.guard for block in self.blocks])
        point, support = decide(system, unguarded[owners])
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
        least = cost @ minimise(ConeSystem.stack([self.rows(selection).system, also]), cost).point
        for margin in _MARGINS:
            bound = float(least - margin * max(1.0, abs(least)))
            below = ConeSystem.of(LINEAR, -cost[None], np.array([bound]))
            verdict = self.decide(selection, ConeSystem.stack([also, below]))
            if isinstance(verdict, Conflict):
                return bound, tuple(verdict.literals or ())
        return None


def violation(constraint: cp.Constraint) -> float:
    """By how much the variables' values miss a constraint, relative to its sides if they exceed 1."""
    with np.errstate(all="ignore"):
        if isinstance(constraint, cp.constraints.Inequality | cp.constraints.Equality):
            left, right = (np.asarray(side.value, dtype=float) for side in constraint.args)
            equation = isinstance(constraint, cp.constraints.Equality)
            missed = np.abs(left - right) if equation else left - right
            relative = missed / np.maximum(1.0, np.minimum(np.abs(left), np.abs(right)))
        else:
            relative = constraint.violation()
    worst = float(np.max(relative))
    return np.inf if np.isnan(worst) else worst
