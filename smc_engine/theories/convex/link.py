"""A network between real variables, and its exchange with the ReLU theory.

The ReLU theory is fast but knows only linear rows on one network's inputs and outputs. It is
handed the active rows of that kind. What the other constraints imply reaches it as further such
rows, each proven by the cone oracle: this is Benders' decomposition.
"""

from __future__ import annotations

from collections.abc import Callable, Collection

import cvxpy as cp
import numpy as np

from smc_engine.arrays import Array
from smc_engine.errors import InputError
from smc_engine.formula import Maps
from smc_engine.oracles.cone_oracle import minimise
from smc_engine.oracles.cone_system import LINEAR, SECOND_ORDER, ZERO, ConeSystem, Indices, Mask
from smc_engine.outcome import Status
from smc_engine.theories.convex.canonical import check_leaves, is_plain
from smc_engine.theories.convex.neurons import Neurons
from smc_engine.theories.convex.replay import TOLERANCE, violation
from smc_engine.theories.convex.store import Block, Store
from smc_engine.theories.relu.query import decide
from smc_engine.theories.relu.region import Region, Rows
from smc_engine.theory import Conflict, Model


class Link:
    """outputs == network(inputs), while `guard` holds."""

    def __init__(
        self, store: Store, source: Maps, guard: int, new_phase: Callable[[], int], oracle: str
    ) -> None:
        self._store, self.source, self.guard, self._oracle = store, source, guard, oracle
        self._network = source.network
        self.inputs = self._columns_of(source.inputs, np.zeros(0, np.intp))
        self._outputs = self._columns_of(source.outputs, self.inputs)
        self._ends = np.append(self.inputs, self._outputs)
        self._new_phase = new_phase
        self._neurons: Neurons | None = None
        self._region: Region | None = None  # The last one asked about,
        self._region_guard: tuple[int, ...] = ()  # and the literals that confine the inputs to it.
        self._relaxed: set[frozenset[int]] = set()

    def neurons(self) -> Neurons:
        """The neurons, put into the store if they are not yet. Many queries never need them."""
        if self._neurons is None:
            ends = (self.inputs, self._outputs)
            self._neurons = Neurons(self._store, self._network, ends, self.guard, self._new_phase)
        return self._neurons

    def _columns_of(self, side: cp.Expression, taken: Indices) -> Indices:
        """The columns that `side` picks out, or new ones that equal it."""
        store = self._store
        check_leaves(side)
        store.declare(side)
        if side.variables() and is_plain(side):
            entries = store.columns.affine([side])
            columns = entries.columns[np.argsort(entries.rows)]
            one_each = np.array_equal(np.sort(entries.rows), np.arange(side.size))
            picks = one_each and (entries.values == 1).all() and not entries.h.any()
            if picks and len(np.setdiff1d(columns, taken)) == side.size:
                return columns
        copy = cp.Variable(side.shape)
        store.add(store.convert(copy == side))
        return store.columns.of(copy)

    def agrees(self, point: Array) -> bool:
        """Whether the real network gives the outputs that `point` has, with room to spare."""
        outputs = self._network(point[self.inputs])
        allowed = TOLERANCE / 10 * np.maximum(1.0, np.abs(outputs))
        return bool((np.abs(outputs - point[self._outputs]) <= allowed).all())

    def replays(self) -> bool:
        """Whether the user's own expressions, at their present values, meet the network."""
        outputs = self._network(np.asarray(self.source.inputs.value).ravel())
        return (
            violation(self.source.outputs == outputs.reshape(self.source.outputs.shape))
            <= TOLERANCE
        )

    def placed(self, point: Array, inputs: Array) -> Array:
        """A copy of `point` with these inputs and the network's outputs for them."""
        point = self._store.padded(point).copy()
        point[self.inputs], point[self._outputs] = inputs, self._network(inputs)
        return point

    def propose(
        self, atoms: Collection[int], deadline: float, conflicts: str
    ) -> Model | Conflict | None:
        """The ReLU theory's verdict on the rows that it can take. A model holds the inputs."""
        rows = self._rows(atoms)
        if rows is None and self._bound_inputs(atoms):
            rows = self._rows(atoms)
        if rows is None or self._region is None:
            return None
        outcome = decide(self._region, [rows[0]], deadline, conflicts)
        if outcome.status is Status.UNSAT:
            return Conflict([self.guard, *rows[1]])
        return Model(outcome.model) if outcome.status is Status.SAT else None

    def _rows(self, atoms: Collection[int]) -> tuple[Rows, list[int]] | None:
        """Set the region; give the rows on the outputs and all guards. None if it is unbounded."""
        store, count = self._store, len(self.inputs)
        system, owners = store.rows(store.active(atoms))
        foreign = system.row_sums(~np.isin(system.columns, self._ends)) > 0
        own = (system.kinds <= LINEAR) & ~foreign
        owners = np.append(owners[own], owners[own & (system.kinds == ZERO)])
        system = system.select(own).inequalities()
        table, limits = -system.dense(self._ends), system.h
        on_outputs = table[:, count:].any(axis=1)
        A, b = table[~on_outputs, :count], limits[~on_outputs]
        known = self._region
        if not (known and np.array_equal(A, known.A) and np.array_equal(b, known.b)):
            try:
                self._region = Region(self._network, A, b, self._oracle)
            except InputError:
                return None
        self._region_guard = tuple(store.guards(owners[~on_outputs]))
        rows = Rows(table[on_outputs, :count], table[on_outputs, count:], limits[on_outputs])
        return rows, store.guards(owners)

    def _bound_inputs(self, atoms: Collection[int]) -> bool:
        axes = np.eye(len(self._ends))[: len(self.inputs)]
        return all(self._derive(atoms, direction) for direction in (*axes, *-axes))

    def relax(self) -> None:
        """Tell the cone oracle what the last region implies for the neurons and the outputs."""
        region, guard = self._region, self._region_guard
        if region is None or frozenset(guard) in self._relaxed:
            return
        self._relaxed.add(frozenset(guard))
        self.neurons().relax(region.A, region.b, guard)
        axes = np.eye(len(self._outputs))
        low, high = region.output_bounds(np.zeros((len(axes), len(self.inputs))), axes).T
        if np.isfinite([low, high]).all():
            self._add(np.vstack((axes, -axes)), np.append(-low, high), self._outputs, guard)

    def separate(self, atoms: Collection[int], point: Array) -> bool:
        """Add a row that the other constraints imply and `point` violates, if one can be proven."""
        store, count = self._store, len(self._ends)
        distance = store.columns.width  # One column more, for this solve only.
        ball = ConeSystem.of(
            SECOND_ORDER, np.eye(1 + count), np.append(0.0, -point[self._ends]),
            np.append(distance, self._ends),
        )  # fmt: skip
        system = ConeSystem.stack([store.rows(self._others(atoms)).system, ball])
        nearest = minimise(system, np.eye(1, distance + 1, distance)[0]).point
        normal = nearest[self._ends] - point[self._ends]
        size = np.abs(normal).max()
        if not size > TOLERANCE / 5:
            return False
        # Tiny entries are mostly the solver's noise, and a proof would have to account for each.
        tidy = np.where(np.abs(normal) > 1e-3 * size, normal, 0.0)
        return any(self._derive(atoms, row / size, point[self._ends]) for row in (tidy, normal))

    def _others(self, atoms: Collection[int]) -> Mask:
        selection = self._store.active(atoms)
        selection[self._store.numbers(self._neurons.blocks if self._neurons else ())] = False
        return selection

    def _derive(self, atoms: Collection[int], normal: Array, outside: Array | None = None) -> bool:
        """Add the best row normal.(inputs, outputs) >= bound, provided it cuts off `outside`."""
        cost = np.zeros(self._store.columns.width)
        cost[self._ends] = normal
        proven = self._store.lower_bound(self._others(atoms), cost)
        if proven is None or (outside is not None and normal @ outside >= proven[0]):
            return False
        self._add(normal[None], np.array([-proven[0]]), self._ends, proven[1])
        return True

    def _add(self, rows: Array, h: Array, columns: Indices, guard: tuple[int, ...]) -> None:
        system = ConeSystem.of(LINEAR, rows, h, columns)
        self._store.add(Block(system, tuple({self.guard, *guard})))
