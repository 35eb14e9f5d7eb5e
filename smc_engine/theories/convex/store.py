"""Every convex constraint of a solver, each behind the literals that switch it on."""

from __future__ import annotations

import math
import time
from collections.abc import Collection, Iterable, Iterator, Sequence
from contextlib import suppress
from typing import NamedTuple

import cvxpy as cp
import numpy as np

from smc_engine.arrays import EPSILON, Array
from smc_engine.oracles.cone_oracle import decide, minimise, optimum
from smc_engine.oracles.cone_system import LINEAR, ZERO, ConeSystem, Indices, Mask
from smc_engine.outcome import TIME_LIMIT
from smc_engine.theories.convex.affine import Reader, Unreadable
from smc_engine.theories.convex.balls import is_norm, read_ball
from smc_engine.theories.convex.block import Block, Index
from smc_engine.theories.convex.canonical import Columns, check_variable, describe
from smc_engine.theories.convex.replay import TOLERANCE, violation
from smc_engine.theory import Conflict, Model, Unknown, Verdict

SLACK = 1e-9  # A point that misses a new block by less is kept, which spares a solve.
_MARGINS = (1e-7, 1e-5, 1e-3)  # How far below the solver's minimum a proof is attempted.
_ROUNDINGS = 1000  # More than cvxpy and we can differ by, in evaluating one row.
_NOTHING = ConeSystem.of(LINEAR, np.zeros((0, 0)), [])

Place = tuple[Block, int]  # One of a block's rows.


class Rows(NamedTuple):
    """Part of the store: a system, and the block that each of its rows came from."""

    system: ConeSystem
    owners: Indices


class Store:
    """Blocks over common columns. A selection of them is a mask over `blocks`."""

    def __init__(self) -> None:
        self.columns = Columns()
        self.variables: dict[int, cp.Variable] = {}  # The user's, by id.
        self.blocks: list[Block] = [Block(None)]
        self.news: dict[Block, None] = {}  # The blocks that the linear theory has yet to take.
        self.deadline = math.inf
        self._built: Index | None = None
        self._reader = Reader(self.columns.of)

    def convert(self, constraint: cp.Constraint) -> Block:
        """The block of a constraint, not yet added. Raises an InputError if there is none."""
        reader, sources = self._reader, (constraint,)
        kind: type = type(constraint.args[0])
        reader.begin()
        try:
            if not is_norm(kind):
                return Block(None, (), reader.rows(constraint), sources, reader.variables, True)
            rows, cone = read_ball(reader, constraint)
            return Block(cone, (), rows, sources, reader.variables)
        except Unreadable:
            pass
        system, lifted = self.columns.cone_system(constraint)
        cones, variables = None if system.polyhedral else system, constraint.variables()
        return Block(cones, (), system.linear_rows(), sources, variables, lifted=lifted)

    def picked(self, expression: cp.Expression) -> Indices:
        """For each entry, the column that it is, or -1 if it is more than a column."""
        self._reader.begin()
        with suppress(Unreadable):
            entries = self._reader.entries(expression)
            return np.array([min(e) if list(e.values()) == [1.0] else -1 for e in entries], np.intp)
        return np.full(expression.size, -1)

    def declare(self, variables: Iterable[cp.Variable]) -> None:
        """Take in variables. Their signs and bounds always hold."""
        for variable in variables:
            if variable.id not in self.variables:
                check_variable(variable)
                bounds = [self.convert(bound) for bound in variable.domain]
                self.columns.of(variable)
                self.variables[variable.id] = variable
                for block in bounds:
                    self.add(block)

    def add(self, block: Block) -> Block:
        self.declare(block.variables)
        self._built = None
        self.blocks.append(block)
        self.news[block] = None
        return block

    def remove(self, blocks: Collection[Block]) -> None:
        """Take out blocks that others imply, or whose guards will never hold again."""
        self._built, gone = None, set(blocks)
        self.blocks = [block for block in self.blocks if block not in gone]
        for block in gone:
            self.news.pop(block, None)

    @property
    def _index(self) -> Index:
        self._built = self._built or Index(self.blocks)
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

    def given(self) -> Mask:
        """The blocks that the user gave, whether they are on or off."""
        return ~self._index.derived

    def rows(self, selection: Mask, without: Sequence[Place] = ()) -> Rows:
        index = self._index
        chosen = selection[index.owners]
        for block, row in without:
            chosen[np.searchsorted(index.owners, index.numbers[block]) + row] = False
        return Rows(index.system.select(chosen), index.owners[chosen])

    def guards(self, owners: Indices) -> list[int]:
        return list({each for owner in np.unique(owners) for each in self.blocks[owner].guard})

    def definitions(self, true: Collection[int], taken: Iterable[int]) -> dict[int, Place]:
        """Each column not `taken` that stands alone on one side of an equation in force."""
        found: dict[int, Place] = {}
        closed = set(taken)
        for block in self._in_force(true):
            for row, sides in enumerate(self._lone_sides(block) if block.plain else ()):
                factors = dict(block.rows[row][0])
                free = [c for c in sides if c not in closed and abs(factors.get(c, 0)) == 1]
                if free and len(factors) > 1:
                    found[free[0]] = block, row
                    closed.add(free[0])
        return found

    def _lone_sides(self, block: Block) -> Iterator[Sequence[int]]:
        """For each row of a plain block, what `picked` says of its sides if it is an equation."""
        for source in block.sources:
            sides = source.args if isinstance(source, cp.constraints.Equality) else []
            picks = [self.picked(side).tolist() for side in sides if side.shape == source.shape]
            yield from zip(*picks, strict=True) if picks else [()] * source.size

    def _in_force(self, true: Collection[int]) -> list[Block]:
        holds = frozenset(true).issuperset
        return [block for block in self.blocks if block.sources and holds(block.guard)]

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
                worst[unsure] = [max(map(violation, self.blocks[i].sources)) for i in unsure]
            index.measured = point, worst
        return index.measured[1]

    def replay(self, point: Array, true: Collection[int]) -> str:
        """Evaluate the user's own constraints at `point`. Gives the complaint, if there is one.

        cvxpy is spared the plain blocks whose rows are met with room for any rounding.
        """
        self.publish(point)
        blocks, point = self._in_force(true), self.padded(point)
        plain = [block for block in blocks if block.plain]
        system = ConeSystem.of_rows([row for block in plain for row in block.rows])
        sizes = np.abs(system.h) + system.row_sums(np.abs(system.values * point[system.columns]))
        clear = system.violations(point) + _ROUNDINGS * EPSILON * sizes <= TOLERANCE / 2
        owners = np.repeat(np.arange(len(plain)), [len(block.rows) for block in plain])
        doubtful = [plain[i] for i in np.unique(owners[~clear])]
        for block in doubtful + [block for block in blocks if not block.plain]:
            for source in block.sources:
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
        point, support = decide(system, self.columns.width, self.active(())[owners], self.deadline)
        if support is not None:
            return Conflict(self.guards(owners[support]))
        if point is not None:
            measured = self.violations(point)  # Another solve would do no better on these.
            measured[selection] = np.minimum(measured[selection], SLACK)
            return Model(point)
        if time.perf_counter() >= self.deadline:
            return Unknown(TIME_LIMIT)
        return Unknown(
            "the cone solver found neither a point nor a certificate that could be checked; "
            "bounds on the variables, or better scaling, may help"
        )

    def lower_bound(
        self, selection: Mask, cost: Array, also: ConeSystem = _NOTHING
    ) -> tuple[float, tuple[int, ...]] | None:
        """A proven lower bound on cost.x over the selection, and the literals that it rests on."""
        system = ConeSystem.stack([self.rows(selection).system, also])
        least = float(cost @ optimum(system, cost)[1])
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
