"""A network between real variables."""

from __future__ import annotations

from collections.abc import Callable

import cvxpy as cp
import numpy as np

from smc_engine.arrays import Array
from smc_engine.formula import Maps
from smc_engine.oracles.cone_system import Indices
from smc_engine.theories.convex.block import Block
from smc_engine.theories.convex.canonical import check_leaves
from smc_engine.theories.convex.chain import Stage
from smc_engine.theories.convex.neurons import Neurons
from smc_engine.theories.convex.replay import TOLERANCE, violation
from smc_engine.theories.convex.store import Store


class Link:
    """outputs == network(inputs), while `guard` holds."""

    def __init__(
        self, store: Store, source: Maps, guard: int, new_phase: Callable[[], int], oracle: str
    ) -> None:
        self._store, self.source, self.guard, self.oracle = store, source, guard, oracle
        self._network = source.network
        self.inputs = self._columns_of(source.inputs, np.zeros(0, np.intp))
        self._outputs = self._columns_of(source.outputs, self.inputs)
        self.stage = Stage(self._network, self.inputs, self._outputs)
        self._new_phase = new_phase
        self._neurons: Neurons | None = None

    @property
    def blocks(self) -> list[Block]:
        return self._neurons.blocks if self._neurons else []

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
        store.declare(side.variables())
        columns = store.picked(side)
        if len(np.setdiff1d(columns[columns >= 0], taken)) == side.size:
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
