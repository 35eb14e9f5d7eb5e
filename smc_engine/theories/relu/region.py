"""A network on a polytope of inputs: the root that every query on that polytope starts from."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from smc_engine.arrays import Array
from smc_engine.certificates import EPSILON, LARGEST, TINY
from smc_engine.errors import InputError
from smc_engine.kernels import entry_point
from smc_engine.network import Network
from smc_engine.oracles.choice import named_oracle, run
from smc_engine.oracles.program import Oracle
from smc_engine.theories.relu.bounding_box import bounding_box
from smc_engine.theories.relu.narrowing import INWARD, lower_bound, narrow, new_scratch
from smc_engine.theories.relu.node import (
    FACTS,
    NEURON,
    OUTPUT,
    Node,
    Tags,
    open_count,
    with_constraints,
)
from smc_engine.theories.relu.relaxation import relax

# The relative error allowed for in a reading's coefficients, and in folding them into a layer.
_READING_ERROR = 2.0**-44


class Rows(NamedTuple):
    """The constraints P x + Q net(x) <= r, with shapes (k, inputs), (k, outputs) and (k,)."""

    P: Array
    Q: Array
    r: Array

    def table(self) -> Array:
        """(k, 1 + inputs + outputs): the constraints as table @ (1, x, y) <= 0."""
        return np.concatenate((-self.r[:, None], self.P, self.Q), axis=1, dtype=np.float64)


class Region:
    """`network` on the bounded polytope A x <= b, with the neurons that are stable there removed.

    `box` (d, 2) confines x further, and spares the search for a box. With `reading` = (gain,
    offset) the network's input is gain @ x + offset.
    """

    def __init__(
        self,
        network: Network,
        A: Array,
        b: Array,
        oracle: str = "dense",
        *,
        box: Array | None = None,
        reading: tuple[Array, Array] | None = None,
    ) -> None:
        self.network, self.A, self.b, self._reading = network, A, b, reading
        self.oracle: Oracle | None = named_oracle(oracle)
        self.neurons = sum(map(len, network.biases[:-1]))
        corners = np.array((bounding_box(A, b) if box is None else box).T, order="C")
        self.empty = bool((corners[0] > corners[1]).any())
        if self.empty:
            corners[:] = 0.0
        self.sizes = np.concatenate(((1.0,), np.maximum(-corners[0], corners[1])))
        if not self.sizes.max() <= LARGEST:
            raise InputError(f"the inputs must be bounded, and within {LARGEST:g} of 0")
        self.gamma = 2 * EPSILON * (len(self.sizes) + self.neurons + network.outputs + 8)
        whole = self._whole_network(corners)
        possible, self.root, _, _, points = run(narrow, self.oracle, whole, self.sizes, self.gamma)
        self.empty |= not possible
        self._points = points

    def magnitudes(self) -> Array:
        """(1 + d + outputs,): bounds on |(1, x, net(x))|, and on the terms that sum to them."""
        # A row's slack holds gamma times the magnitude of its terms.
        outputs = self.root.facts["slack"][-self.network.outputs :] * (2 / self.gamma)
        return np.concatenate((self.sizes, outputs))

    def clearance(self) -> float:
        """How far a central point is from the nearest facet of a non-empty polytope."""
        room = (self.b - self.A @ self._points[1]) / (np.abs(self.A).sum(axis=1) + TINY)
        return float(room.min(initial=np.inf))

    def sample(self, count: int) -> Array:
        """(N, d): some vertices and up to `count` more points of the polytope, always the same."""
        if self.empty:
            return np.empty((0, len(self.sizes) - 1))
        centre, vertices = self._points[1], self._points[1:]
        # Skewed weights favour the boundary, where extremes tend to be.
        weights = np.random.default_rng(0).random((count, len(vertices))) ** (2 * len(vertices))
        points = np.concatenate((vertices, weights @ vertices / weights.sum(axis=1)[:, None]))
        points += INWARD * (centre - points)
        return points[(points @ self.A.T <= self.b).all(axis=1)]

    def outputs(self, inputs: Array) -> Array:
        """The network as it was given: (N, d) -> (N, outputs), or (d,) -> (outputs,)."""
        if self._reading is not None:
            inputs = inputs @ self._reading[0].T + self._reading[1]
        return self.network(inputs)

    def constrained(self, table: Array, tags: Tags) -> Node:
        """The root under the constraints table @ (1, x, y) <= 0."""
        return with_constraints(self.root, table, tags, self.sizes, self.gamma)

    def lower_bounds(self, P: Array, Q: Array, r: Array) -> Array:
        """(k,): proven lower bounds of P x + Q net(x) - r on the polytope, without a search."""
        if self.empty:
            return np.full(len(P), np.inf)
        node = self.constrained(Rows(P, Q, r).table(), np.zeros(len(P), np.int64))
        return run(_lower_bounds, self.oracle, node, self.sizes, self.gamma)

    def output_bounds(self, P: Array, Q: Array) -> Array:
        """(k, 2): proven lower and upper bounds of P x + Q net(x) on the polytope."""
        zero = np.zeros(len(P))
        return np.column_stack((self.lower_bounds(P, Q, zero), -self.lower_bounds(-P, -Q, zero)))

    def _whole_network(self, corners: Array) -> Node:
        network, base = self.network, len(self.sizes)
        count = self.neurons + network.outputs
        rows, ends = np.zeros((count, base + self.neurons)), np.empty(count, np.int64)
        first, slack = network.weights[0], np.zeros(count)
        row, start = len(first), base
        rows[:, 0], ends[:row] = np.concatenate(network.biases), base
        if self._reading is None:
            rows[:row, 1:base] = first
        else:
            reading = np.concatenate((self._reading[1][:, None], self._reading[0]), axis=1)
            rows[:row, :base] += first @ reading
            error = _READING_ERROR + len(reading) * EPSILON
            slack[:row] = np.abs(first) @ (np.abs(reading) @ self.sizes) * error
        for weight in network.weights[1:]:
            height, width = weight.shape
            rows[row : row + height, start : start + width] = weight
            ends[row : row + height] = start + width
            row, start = row + height, start + width
        cuts = np.concatenate((-self.b[:, None], self.A), axis=1, dtype=np.float64)
        facts = _first_facts(ends, slack, self.neurons)
        return Node(rows, facts, corners, np.ascontiguousarray(cuts), np.zeros(len(cuts), np.int64))


@entry_point
def _first_facts(ends: Tags, slack: Array, neurons: int) -> Array:
    facts = np.empty(len(ends), FACTS)
    for i in range(len(ends)):
        row = facts[i]
        row["slack"], row["low"], row["high"], row["size"] = slack[i], -np.inf, np.inf, np.inf
        row["end"], row["role"], row["tag"] = ends[i], NEURON if i < neurons else OUTPUT, i
    return facts


@entry_point
def _lower_bounds(oracle: Oracle | None, node: Node, sizes: Array, gamma: float) -> Array:
    scratch, neurons = new_scratch(node, sizes, gamma), open_count(node)
    bounds = np.empty(len(node.rows) - neurons)
    for i in range(len(bounds)):
        relax(node, neurons + i, 1.0, scratch.neurons, gamma, scratch.lines)
        bounds[i] = lower_bound(oracle, scratch, np.inf)
    return bounds
