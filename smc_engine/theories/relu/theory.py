"""The ReLU theory: the Booleans, and the stack of nodes that follows the SAT solver's trail."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from itertools import starmap
from typing import NamedTuple

import numpy as np

from smc_engine.arrays import Array
from smc_engine.oracles.choice import named_oracle, run
from smc_engine.oracles.program import Oracle
from smc_engine.theories.relu.branching import FEW_INPUTS
from smc_engine.theories.relu.exploring import NO_SPLITS, explore
from smc_engine.theories.relu.lemmas import Lemmas
from smc_engine.theories.relu.neighbourhoods import Phase, refuted_patterns
from smc_engine.theories.relu.node import bit, blamed, with_constraints
from smc_engine.theories.relu.region import Region, Rows
from smc_engine.theory import Conflict, Hint, Model, Theory, Unknown, Verdict

_STACK_BYTES = 2**28
# Where lemmas lead the search, the whole network is checked at one decision in at most this many.
_LONGEST_PAUSE = 64


class _Level(NamedTuple):
    """A node that was checked, and neither refuted nor solved."""

    splits: list[int]
    node: Array
    bytes: int  # of all nodes up to this one
    verdict: Hint | Unknown


class ReluTheory(Theory):
    """Decides whether some input in a region meets the required rows.

    A *guard* is a literal that switches rows on. The theory's other variables are *splits*: a
    neuron is active, or an input is above a value. They are made as the search needs them and
    serve only to divide it, so a model need not follow them.
    """

    variables: list[int]

    def __init__(self, region: Region, new_variable: Callable[[], int]) -> None:
        self._region, self._new_variable = region, new_variable
        self.variables = []
        self._tables: dict[int, Array] = {}  # by guard; 0 is always on
        self.splits: dict[int, tuple[int, float, int]] = {}  # by literal; see `with_splits`
        self._split_variables: dict[tuple[int, float], int] = {}
        self._guards: list[int] | None = None
        self._stack: list[_Level] = []
        self._lemmas: tuple[set[int], Lemmas] | None = None  # and the guards that they are for
        self._pause = self._paused = 0

    def require(self, rows: Rows, guard: int = 0) -> None:
        """Make the rows hold whenever `guard` is true, or always."""
        table = rows.table()
        if guard in self._tables:
            table = np.concatenate((self._tables[guard], table))
        elif guard and -guard not in self._tables:
            self.variables.append(abs(guard))
        self._tables[guard] = table
        self._guards = self._lemmas = None

    def literal(self, index: int, value: float, sign: float) -> int:
        """The literal of a split, made if it is new."""
        if (index, value) not in self._split_variables:
            variable = self._split_variables[index, value] = self._new_variable()
            self.splits[variable], self.splits[-variable] = (index, value, 1), (index, value, -1)
            self.variables.append(variable)
        return self._split_variables[index, value] * (1 if sign > 0 else -1)

    def check(self, literals: Sequence[int]) -> Verdict:
        verdict = self.check_partial(literals)
        return Unknown("some phases are undecided") if isinstance(verdict, Hint) else verdict

    def check_partial(self, literals: Sequence[int]) -> Verdict | Hint:
        if self._region.empty:
            return Conflict(())
        guards = list(filter(self._tables.__contains__, literals))
        splits = list(filter(self.splits.__contains__, literals))
        if guards != self._guards:
            self._guards, self._stack = guards, []
        if len(self._region.box) <= FEW_INPUTS:  # then a neighbourhood is most of the network
            return self._check_branch(guards, splits)
        if self._lemmas is None or self._lemmas[0] != set(guards):
            verdict = self._check_branch(guards, splits)
            if not isinstance(verdict, Hint):
                return verdict
            self._lemmas = set(guards), self._find_lemmas(guards)
        advice, forced = self._lemmas[1].consult(literals)
        if advice is None:
            return self._check_branch(guards, splits)
        if forced:
            return advice
        if self._paused < self._pause:
            self._paused += 1
            return advice
        # The network is checked ever more rarely, until that refutes something again.
        verdict = self._check_branch(guards, splits)
        undecided = isinstance(verdict, Hint)
        self._pause, self._paused = min(2 * self._pause + 1, _LONGEST_PAUSE) * undecided, 0
        return advice if undecided else verdict

    def _find_lemmas(self, guards: list[int]) -> Lemmas:
        def literals(used: list[int], phases: list[Phase]) -> list[int]:
            return [*filter(None, used), *(self.literal(i, 0.0, sign) for i, sign in phases)]

        in_force = self._in_force(guards)
        batches = refuted_patterns(self._region.oracle, self._top(in_force), in_force)
        return Lemmas(starmap(literals, batch) for batch in batches)

    def _check_branch(self, guards: list[int], splits: list[int]) -> Verdict | Hint:
        stack = self._stack
        while stack and stack[-1].splits != splits[: len(stack[-1].splits)]:
            stack.pop()
        if stack and len(stack[-1].splits) == len(splits):
            return stack[-1].verdict
        verdict = self._descend(self._region.oracle, guards, splits)
        if isinstance(verdict, Unknown) and self._region.oracle is None:
            stack.pop()
            return self._descend(named_oracle("ecos"), guards, splits)  # a second opinion
        return verdict

    def _descend(
        self, oracle: Oracle | None, guards: list[int], splits: list[int]
    ) -> Verdict | Hint:
        """Check the splits, starting from the deepest node that some of them lead to."""
        stack, in_force = self._stack, self._in_force(guards)
        done, parent, size = stack[-1][:3] if stack else ([], self._top(in_force), 0)
        new = [self.splits[literal] for literal in splits[len(done) :]]
        table = np.array(new, np.float64) if new else NO_SPLITS
        node, blame, points, violation, (index, value, above), _, _, _ = run(
            explore, oracle, parent, table, len(in_force) + len(done), 1
        )
        if len(node) == 0:
            return Conflict(list(filter(None, blamed(in_force + splits, blame))))
        tables = [self._tables[guard] for guard in in_force]
        if found := self._region.solution(tables, points, violation, affine=index < 0):
            return self._model(*found)
        verdict: Hint | Unknown = Unknown("a branch is too close to call in floating point")
        if index >= 0:
            verdict = Hint(self.literal(int(index), float(value), above))
        if size > _STACK_BYTES:  # Keep the deepest node only; those between are made again.
            size -= stack.pop().node.nbytes
        stack.append(_Level(splits, node, size + node.nbytes, verdict))
        return verdict

    def _in_force(self, guards: list[int]) -> list[int]:
        return [0, *guards] if 0 in self._tables else guards

    def _top(self, in_force: list[int]) -> Array:
        """The region's root under the rows of these guards, which head the branch."""
        region, tables = self._region, list(map(self._tables.__getitem__, in_force))
        nothing = np.empty((0, region.cuts.shape[1] + region.network.outputs))
        blames = [bit(position) for position, table in enumerate(tables) for _ in table]
        table = np.concatenate([nothing, *tables])
        return with_constraints(region.root, table, np.array(blames, np.int64))

    def _model(self, point: Array, meets: Callable[[Array], bool]) -> Model:
        """The point serves whatever the splits say, and whichever guards are off."""
        met = {guard for guard, table in self._tables.items() if meets(table)}
        literals = [guard for guard in self._tables if guard and guard in met]
        literals += [-g for g in self._tables if g and (-g not in self._tables or -g in met)]
        return Model(point, [*literals, *self.splits])
