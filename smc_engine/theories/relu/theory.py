"""The ReLU theory: the Booleans, and the stack of nodes that follows the SAT solver's trail."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from smc_engine.arrays import Array
from smc_engine.oracles.choice import named_oracle, run
from smc_engine.oracles.program import Oracle
from smc_engine.theories.relu.narrowing import narrow
from smc_engine.theories.relu.node import with_constraints
from smc_engine.theories.relu.region import NO_SPLITS, Region, Rows
from smc_engine.theory import Conflict, Hint, Model, Theory, Unknown, Verdict

# Where the solutions are too thin to hit exactly, each input and output may be off by this share
# of the largest magnitude that it takes in the region.
TOLERANCE = 1e-9
_STACK_BYTES = 2**28
_TAG_BITS = 62


class _Level(NamedTuple):
    """A node that was checked, and neither refuted nor solved."""

    splits: list[int]
    node: Array
    used: int  # the tags of the constraints that its bounds rest on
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
        self._tags: dict[int, int] = {}  # one bit a guard; guards that share one share the blame
        self.splits: dict[int, tuple[int, float, int]] = {}  # by literal; see `with_splits`
        self._split_variables: dict[tuple[int, float], int] = {}
        self._guards: list[int] | None = None
        self._stack: list[_Level] = []

    def require(self, rows: Rows, guard: int = 0) -> None:
        """Make the rows hold whenever `guard` is true, or always."""
        table = rows.table()
        if guard in self._tables:
            table = np.concatenate((self._tables[guard], table))
        elif guard and -guard not in self._tables:
            self.variables.append(abs(guard))
        self._tables[guard] = table
        self._tags.setdefault(guard, 1 << len(self._tags) % _TAG_BITS)
        self._guards = None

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
        stack = self._stack
        done, parent, used, size = stack[-1][:4] if stack else ([], self._top(guards), 0, 0)
        new = [self.splits[literal] for literal in splits[len(done) :]]
        node, tags, points, violation, (index, value, above) = run(
            narrow, oracle, parent, np.array(new, np.float64) if new else NO_SPLITS
        )
        used |= tags
        if len(node) == 0:
            return Conflict([guard for guard in guards if self._tags[guard] & used] + splits)
        affine = index < 0
        if violation <= 0.0 and (model := self._replay(points[0], guards, exactly=True)):
            return model
        if affine and (model := self._replay(points[1], guards, exactly=False)):
            return model
        verdict: Hint | Unknown = Unknown("a branch is too close to call in floating point")
        if not affine:
            variable = self._split_variable(int(index), float(value))
            verdict = Hint(variable if above else -variable)
        if size > _STACK_BYTES:  # Keep the deepest node only; those between are made again.
            size -= stack.pop().node.nbytes
        stack.append(_Level(splits, node, used, size + node.nbytes, verdict))
        return verdict

    def _in_force(self, guards: list[int]) -> list[int]:
        return [0, *guards] if 0 in self._tables else guards

    def _top(self, guards: list[int]) -> Array:
        """The region's root under the rows in force."""
        region, guards = self._region, self._in_force(guards)
        nothing = np.empty((0, region.cuts.shape[1] + region.network.outputs))
        table = np.concatenate([nothing, *map(self._tables.__getitem__, guards)])
        tags = [self._tags[guard] for guard in guards for _ in range(len(self._tables[guard]))]
        return with_constraints(region.root, table, np.array(tags, np.int64))

    def _split_variable(self, index: int, value: float) -> int:
        if (index, value) not in self._split_variables:
            variable = self._split_variables[index, value] = self._new_variable()
            self.splits[variable], self.splits[-variable] = (index, value, 1), (index, value, -1)
            self.variables.append(variable)
        return self._split_variables[index, value]

    def _replay(self, point: Array, guards: list[int], *, exactly: bool) -> Model | None:
        """A model, if the point meets the polytope and the rows on the network as it was given."""
        region = self._region
        values = region.values(point)
        leeway = None if exactly else TOLERANCE * np.maximum(np.abs(values), region.scales)
        met = {guard for guard, table in self._tables.items() if holds(table, values, leeway)}
        if not (met.issuperset(self._in_force(guards)) and holds(region.cuts, values, leeway)):
            return None
        # The point serves whatever the splits say, and whichever guards are off.
        literals = [guard for guard in self._tables if guard and guard in met]
        literals += [-g for g in self._tables if g and (-g not in self._tables or -g in met)]
        return Model(point.copy(), [*literals, *self.splits])


def holds(table: Array, values: Array, leeway: Array | None = None) -> bool:
    """Whether table @ values <= 0, if the values may be off by `leeway`."""
    width = table.shape[1]
    excess = table @ values[:width]
    if leeway is not None:
        excess -= np.abs(table) @ leeway[:width]
    return all(value <= 0.0 for value in excess.tolist())
