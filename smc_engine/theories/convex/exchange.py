"""The exchange between the store and the ReLU theory, about one network or a chain of them.

The ReLU theory is fast but knows only linear rows on one network's inputs and outputs. It is
handed the active rows of that kind. What the other constraints imply reaches it as further such
rows, each proven by the cone oracle: this is Benders' decomposition.
"""

from __future__ import annotations

from collections.abc import Collection, Iterator, Sequence

import numpy as np

from smc_engine.arrays import Array
from smc_engine.errors import InputError
from smc_engine.network import Network
from smc_engine.oracles.cone_oracle import minimise
from smc_engine.oracles.cone_system import LINEAR, SECOND_ORDER, ZERO, ConeSystem, Indices, Mask
from smc_engine.outcome import Status
from smc_engine.theories.convex.block import Block
from smc_engine.theories.convex.chain import Chain
from smc_engine.theories.convex.link import Link
from smc_engine.theories.convex.replay import TOLERANCE
from smc_engine.theories.convex.store import SLACK, Place, Store
from smc_engine.theories.relu.bounding_box import bounding_box
from smc_engine.theories.relu.query import decide
from smc_engine.theories.relu.region import Region, Rows
from smc_engine.theory import Conflict, Model


def exchanges(
    store: Store, links: list[Link], atoms: Collection[int], known: dict[object, Exchange]
) -> Iterator[Exchange]:
    """One about all the links in a chain, if they form one; then one about each."""
    outputs = [column for link in links for column in link.stage.outputs.tolist()]
    places = store.definitions(atoms, outputs) if len(links) > 1 else {}
    definitions = {column: block.rows[row] for column, (block, row) in places.items()}
    chain = Chain.through([link.stage for link in links], definitions)
    if chain and len(links) > 1:
        used = [places[column] for column in chain.used]
        if (key := frozenset([*links, *used])) not in known:
            known[key] = Exchange(store, links, chain, used)
        yield known[key]
    for link in links:
        if link not in known:
            known[link] = Exchange(store, [link], Chain([link.stage], []), [])
        yield known[link]


class Exchange:
    """`chain` runs through the networks of `links` and the equations at `places`."""

    def __init__(
        self, store: Store, links: Sequence[Link], chain: Chain, places: Sequence[Place]
    ) -> None:
        self._store, self.links, self._chain, self._places = store, links, chain, places
        self._guard = {link.guard for link in links}.union(*(block.guard for block, _ in places))
        if len(chain.stages) == 1:
            network, self.inputs, outputs = chain.stages[0]
            self._watch(outputs, network)
        else:
            self.inputs = chain.inputs
            self._watch(chain.defined[-1:])

    def _watch(self, outputs: Indices, network: Network | None = None) -> None:
        self._outputs, self._ends, self._network = outputs, np.append(self.inputs, outputs), network
        self._region: Region | None = None  # The last one asked about,
        self._region_guard: tuple[int, ...] = ()  # and the literals that confine the inputs to it.
        self._relaxed: set[frozenset[int]] = set()

    def widen(self, atoms: Collection[int], point: Array) -> bool:
        """Make outputs of the chain's columns in rows that `point` misses, or else in any rows.

        Each output rides through all later layers, so those that never matter are best left out.
        """
        if len(self._chain.stages) == 1:
            return False
        store = self._store
        system = store.rows(store.active(atoms) & store.given(), without=self._places).system
        hidden = np.setdiff1d(self._chain.defined, self._outputs)
        missed = system.violations(point) > SLACK
        for columns in (system.columns[missed[system.rows]], system.columns):
            if len(more := np.intersect1d(hidden, columns)):
                self._watch(np.append(self._outputs, more))
                return True
        return False

    def placed(self, point: Array, inputs: Array) -> Array:
        """A copy of `point` with these inputs and all that follows from them."""
        point = self._store.padded(point).copy()
        point[self.inputs] = inputs
        self._chain.evaluate(point)
        return point

    def phases_at(self, point: Array) -> list[int]:
        return [p for link in self.links for p in link.neurons().phases_at(point[link.inputs])]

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
            return Conflict([*self._guard, *rows[1]])
        return Model(outcome.model) if outcome.status is Status.SAT else None

    def _rows(self, atoms: Collection[int]) -> tuple[Rows, list[int]] | None:
        """Set the region; give the rows on the outputs and all guards. None if it is unbounded."""
        store, count = self._store, len(self.inputs)
        system, owners = store.rows(store.active(atoms), without=self._places)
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
                self._region = Region(self._composed(A, b), A, b, self.links[0].oracle)
            except InputError:
                return None
        self._region_guard = tuple(store.guards(owners[~on_outputs]))
        rows = Rows(table[on_outputs, :count], table[on_outputs, count:], limits[on_outputs])
        return rows, store.guards(owners)

    def _composed(self, A: Array, b: Array) -> Network:
        if self._network is None:
            reach = np.abs(bounding_box(A, b)).max(axis=1)
            typical = np.zeros(self._store.columns.width)
            typical[self.inputs] = np.where(np.isfinite(reach), reach, 0.0)
            self._network = self._chain.network(self._outputs, typical)
        return self._network

    def _bound_inputs(self, atoms: Collection[int]) -> bool:
        axes = np.eye(len(self._ends))[: len(self.inputs)]
        return all(self._derive(atoms, direction) for direction in (*axes, *-axes))

    def relax(self) -> None:
        """Tell the cone oracle what the last region implies for the neurons and the outputs."""
        region, guard = self._region, self._region_guard
        if region is None or frozenset(guard) in self._relaxed:
            return
        self._relaxed.add(frozenset(guard))
        if len(self._chain.stages) == 1:
            self.links[0].neurons().relax(region.A, region.b, guard)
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
        for link in self.links:
            selection[self._store.numbers(link.blocks)] = False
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
        self._store.add(Block(system, tuple({*self._guard, *guard})))
