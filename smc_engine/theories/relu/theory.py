"""The ReLU theory: the Booleans, and the stack of nodes that follows the SAT solver's trail."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from smc_engine.arrays import Array
from smc_engine.oracles.choice import named_oracle, run
from smc_engine.oracles.program import Oracle
from smc_engine.theories.relu.branching import choose_split
from smc_engine.theories.relu.narrowing import FEW_INPUTS, narrow
from smc_engine.theories.relu.node import Node, open_count, with_phases
from smc_engine.theories.relu.region import Region, Rows
from smc_engine.theory import Conflict, Hint, Model, Theory, Unknown, Verdict

# With no neuron left open, a point may miss a row by this share of the size of the row's terms.
TOLERANCE = 1e-9
_STACK_BYTES = 2**28
_TAG_BITS = 62
import os

MOST_OPEN = int(os.environ.get("MO", 30))
PARAMS = np.array([float(x) for x in os.environ.get("PP", "0,0,0,0").split(",")])


@dataclass(slots=True)
class _Level:
    """A checked node, after so many splits."""

    splits: list[int]
    node: Node
    used: int  # the tags of the constraints that its bounds rest on
    bytes: int  # of all nodes up to this one
    verdict: Hint | Unknown


class ReluTheory(Theory):
    """Decides whether some input in a region meets the required rows.

    A *guard* is a literal that switches rows on. The theory's other variables are *splits*: the
    phase of a neuron, or which half of an interval an input lies in. They are made as the search
    needs them and serve only to divide it, so a model need not follow them. `phases` supplies
    the neurons' variables instead, true for active.
    """

    variables: list[int]

    def __init__(
        self, region: Region, new_variable: Callable[[], int], phases: Sequence[int] | None = None
    ) -> None:
        self._region, self._new_variable = region, new_variable
        self.variables = list(phases or ())
        self._tables: dict[int, Array] = {}  # by guard; 0 is always on
        self._tags: dict[int, int] = {}
        # A split is (neuron, -1, 0) or (-1, axis, value); true means active, or below the value.
        self._splits = {v: (neuron, -1, 0.0) for neuron, v in enumerate(self.variables)}
        self._split_variables = {split: v for v, split in self._splits.items()}
        self._guards: list[int] | None = None
        self._stack: list[_Level] = []
        self._most_open = MOST_OPEN if region.A.shape[1] <= FEW_INPUTS else region.neurons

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
        guards = [literal for literal in literals if literal in self._tables]
        splits = [literal for literal in literals if abs(literal) in self._splits]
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
        region, stack = self._region, self._stack
        if stack:
            top = stack[-1]
            node, used, size, done = top.node, top.used, top.bytes, len(top.splits)
        else:
            node, used, size, done = self._first_node(guards), 0, 0, 0
        parent = self._apply(node, splits[done:])
        possible = parent is not None
        if possible:
            possible, node, tags, violation, points = run(
                narrow, oracle, parent, region.sizes, region.gamma
            )
            used |= tags
        if not possible:
            return Conflict([guard for guard in guards if self._tags[guard] & used] + splits)
        affine = open_count(node) == 0
        if violation <= 0.0 or affine:
            model = self._replay(points[0], guards, 0.0)
            if model is None and affine:
                model = self._replay(points[1], guards, TOLERANCE)
            if model is not None:
                return model
        verdict = Unknown(_TOO_CLOSE) if affine else self._hint(node, points[0])
        if size > _STACK_BYTES:  # Keep the deepest node only; those between are made again.
            size -= stack.pop().node.rows.nbytes
        stack.append(_Level(splits, node, used, size + node.rows.nbytes, verdict))
        return verdict

    def _in_force(self, guards: list[int]) -> list[int]:
        return [0, *guards] if 0 in self._tables else guards

    def _first_node(self, guards: list[int]) -> Node:
        region, guards = self._region, self._in_force(guards)
        nothing = np.empty((0, len(region.sizes) + region.network.outputs))
        table = np.concatenate([nothing, *(self._tables[guard] for guard in guards)])
        tags = [self._tags[guard] for guard in guards for _ in range(len(self._tables[guard]))]
        return region.constrained(np.ascontiguousarray(table), np.array(tags, np.int64))

    def _apply(self, node: Node, literals: list[int]) -> Node | None:
        """The node under more splits; None when they leave nothing of its box."""
        phases = None
        for literal in literals:
            neuron, axis, value = self._splits[abs(literal)]
            if neuron >= 0:
                if phases is None:
                    phases = np.zeros(self._region.neurons, np.int8)
                phases[neuron] = 1 if literal > 0 else -1
                continue
            box = node.box.copy()
            if literal > 0:
                box[1, axis] = min(box[1, axis], value)
            else:
                box[0, axis] = max(box[0, axis], value)
            if box[0, axis] > box[1, axis]:
                return None
            node = Node(node.rows, node.facts, box, node.cuts, node.cut_tags)
        return node if phases is None else with_phases(node, phases)

    def _hint(self, node: Node, point: Array) -> Hint:
        neuron, axis, side = choose_split(node, point, self._most_open, PARAMS)
        value = 0.0 if axis < 0 else float(node.box[0, axis] + node.box[1, axis]) / 2
        variable = self._split_variables.get((neuron, axis, value))
        if variable is None:
            variable = self._split_variables[neuron, axis, value] = self._new_variable()
            self._splits[variable] = neuron, axis, value
            self.variables.append(variable)
        return Hint(variable if side else -variable)

    def _replay(self, point: Array, guards: list[int], tolerance: float) -> Model | None:
        """A model, if the point meets the polytope and the rows on the network as it was given."""
        region = self._region
        values = np.concatenate(((1.0,), point, region.outputs(point)))
        excess = region.A @ point - region.b
        if tolerance:
            excess -= tolerance * (np.abs(region.A) @ region.sizes[1:] + np.abs(region.b))
        met = {guard for guard, table in self._tables.items() if _holds(table, values, tolerance)}
        if not (excess.max(initial=0.0) <= 0.0 and met.issuperset(self._in_force(guards))):
            return None
        literals = [guard if guard in met else -guard for guard in self._tables if guard]
        literals += [-guard for guard in met if guard and -guard not in self._tables]
        literals += [*self._splits, *(-variable for variable in self._splits)]
        return Model(point.copy(), literals)


_TOO_CLOSE = "a branch is too close to call in floating point"


def _holds(table: Array, values: Array, tolerance: float) -> bool:
    excess = table @ values
    if tolerance:
        excess -= tolerance * (np.abs(table) @ np.abs(values))
    return bool(excess.max(initial=0.0) <= 0.0)
