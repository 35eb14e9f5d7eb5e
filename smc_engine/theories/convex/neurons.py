"""A network's neurons as columns of the store, with one Boolean for the phase of each."""

from __future__ import annotations

from collections.abc import Callable, Collection

import numpy as np
from numpy.typing import ArrayLike

from smc_engine.arrays import EPSILON, Array
from smc_engine.network import Network
from smc_engine.oracles.cone_system import LINEAR, ZERO, ConeSystem, Indices
from smc_engine.theories.convex.block import Block
from smc_engine.theories.convex.store import Store
from smc_engine.theories.relu.region import Region

_WIDEST_SHIFT = 200  # Rescaling by more powers of two could overflow or underflow a weight.


class Neurons:
    """Each neuron has post >= pre and post >= 0; its phase turns one of them into an equation.

    The outputs are tied to the last layer while `guard` holds.
    """

    def __init__(
        self,
        store: Store,
        network: Network,
        ends: tuple[Indices, Indices],
        guard: int,
        new_variable: Callable[[], int],
    ) -> None:
        self._store, self._network = store, _balanced(network)
        sizes = [len(bias) for bias in network.biases[:-1]]
        self._layer = np.repeat(np.arange(len(sizes)), sizes)
        count = len(self._layer)
        self._pre, self._post = store.columns.fresh(count), store.columns.fresh(count)
        self.phases = [new_variable() for _ in range(count)]
        self.blocks: list[Block] = []
        below = ends[0]
        layers = zip(self._network.weights, self._network.biases, strict=True)
        for layer, (weight, bias) in enumerate(layers):
            last = layer == len(sizes)
            above = ends[1] if last else self._pre[self._layer == layer]
            rows = np.hstack((weight, -np.eye(len(bias))))
            self._add(ZERO, rows, bias, np.append(below, above), (guard,) if last else ())
            below = self._post[self._layer == layer]
        for phase, pre, post in zip(self.phases, self._pre, self._post, strict=True):
            self._add(ZERO, [[1.0, -1.0]], np.zeros(1), np.array([post, pre]), (phase,))
            self._add(ZERO, [[1.0]], np.zeros(1), np.array([post]), (-phase,))
        for slope in (0.0, -1.0):
            self._add_each(np.full(count, slope), 1.0, np.zeros(count), ())

    def phases_at(self, inputs: Array) -> list[int]:
        """The phases that the real network has at `inputs`."""
        signs: list[float] = []
        for weight, bias in zip(self._network.weights[:-1], self._network.biases, strict=False):
            inputs = np.maximum(weight @ inputs + bias, 0.0)
            signs.extend(inputs)
        return [phase if sign else -phase for phase, sign in zip(self.phases, signs, strict=True)]

    def branch(self, point: Array, decided: Collection[int]) -> int | None:
        """A phase for the open neuron that `point` gets most wrong, in the first layer with one."""
        pre = point[self._pre]
        error = point[self._post] - np.maximum(pre, 0.0)
        undecided = [i for i, phase in enumerate(self.phases) if phase not in decided]
        if not undecided:
            return None
        neuron = min(undecided, key=lambda i: (error[i] < 1e-7, self._layer[i], -error[i]))
        return self.phases[neuron] if pre[neuron] > 0 else -self.phases[neuron]

    def relax(self, A: Array, b: Array, guard: tuple[int, ...]) -> None:
        """Add the triangle relaxation for inputs with A x <= b, which `guard` ensures."""
        weights, biases = self._network.weights, self._network.biases
        bounds = [np.empty((0, 2))]
        for depth, bias in enumerate(biases[:-1], 1):
            region = Region(Network(weights[:depth], biases[:depth]), A, b)
            bounds.append(
                region.output_bounds(np.zeros((len(bias), A.shape[1])), np.eye(len(bias)))
            )
        low, high = np.concatenate(bounds).T
        if not np.isfinite([low, high]).all():
            return
        unstable = (low < 0) & (high > 0)
        slope = np.where(unstable, high / np.where(unstable, high - low, 1.0), low >= 0)
        # A line above the ReLU at both ends is above it in between. Rounded up.
        lift = np.maximum(-slope * low, (1 - slope) * high) * (1 + 4 * EPSILON)
        self._add_each(slope, -1.0, np.where(unstable, lift, 0.0), guard)

    def _add_each(self, pre: Array, post: float, h: Array, guard: tuple[int, ...]) -> None:
        """For each neuron i the row pre[i] * its input + post * its output + h[i] >= 0."""
        if len(h):
            rows = np.hstack((np.diag(pre), post * np.eye(len(h))))
            self._add(LINEAR, rows, h, np.append(self._pre, self._post), guard)

    def _add(
        self, kind: int, rows: ArrayLike, h: Array, columns: Indices, guard: tuple[int, ...]
    ) -> None:
        block = Block(ConeSystem.of(kind, rows, h, columns), guard)
        self.blocks.append(self._store.add(block))


def _balanced(network: Network) -> Network:
    """The same function, with each neuron's weights scaled to about 1 by an exact power of two."""
    weights, biases = list(network.weights), list(network.biases)
    for layer in range(len(weights) - 1):
        size = np.maximum(np.abs(weights[layer]).max(axis=1), np.abs(biases[layer]))
        shift = np.frexp(size)[1].clip(-_WIDEST_SHIFT, _WIDEST_SHIFT)
        weights[layer] = np.ldexp(weights[layer], -shift[:, None])
        biases[layer] = np.ldexp(biases[layer], -shift)
        weights[layer + 1] = np.ldexp(weights[layer + 1], shift)
    return Network(weights, biases)
