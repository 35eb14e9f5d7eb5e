"""Networks that feed one another, and the equations between them, as one network.

Nothing is multiplied out, which would round. Each value v that a later stage needs rides through
the layers as relu(v + s) - relu(-v - s) - s, which is v whatever the shift s. With s above
|v| all three neurons are stable, and cost the ReLU theory next to nothing.
"""

from __future__ import annotations

from collections.abc import Collection, Sequence
from graphlib import CycleError, TopologicalSorter
from typing import NamedTuple

import numpy as np

from smc_engine.arrays import Array
from smc_engine.network import Network
from smc_engine.oracles.cone_system import Indices, Row

# Of the shift over the values seen. Less makes neurons unstable. More adds rounding error, which
# each later step of a loop multiplies.
_HEADROOM = 3
_LARGEST_SHIFT = 2.0**60
_SIGNS = (1.0, -1.0, -1.0)


class Stage(NamedTuple):
    """The columns `outputs` are the network's values at the columns `inputs`."""

    network: Network
    inputs: Indices
    outputs: Indices


class Chain:
    """`stages` in an order in which they can be evaluated, from the columns `inputs`.

    `used` lists the columns whose definitions it holds.
    """

    def __init__(self, stages: list[Stage], used: list[int]) -> None:
        self.stages, self.used = stages, used
        self.defined = np.concatenate([stage.outputs for stage in stages])
        self.inputs = np.setdiff1d(np.concatenate([s.inputs for s in stages]), self.defined)

    @staticmethod
    def through(networks: Sequence[Stage], definitions: dict[int, Row]) -> Chain | None:
        """The networks, with the definitions that lead to or from them. None if they form a circle.

        A definition is an equation in which its column has the factor 1 or -1.
        """
        makers = {int(c): ~i for i, stage in enumerate(networks) for c in stage.outputs}
        if len(makers) < sum(len(stage.outputs) for stage in networks):
            return None
        reads = {~i: stage.inputs.tolist() for i, stage in enumerate(networks)}
        for column, (form, _, _) in definitions.items():
            if column not in makers and len(form) > 1:
                makers[column] = column
                reads[column] = [other for other, _ in form if other != column]
        needs = {node: {makers[c] for c in read if c in makers} for node, read in reads.items()}
        try:
            order = list(TopologicalSorter(needs).static_order())
        except CycleError:
            return None
        after, before = ({node for node in order if node < 0} for _ in range(2))
        for node in order:
            if needs[node] & after:
                after.add(node)
        for node in reversed(order):
            if node in before:
                before |= needs[node]
        stages: list[Stage] = []
        batch: list[int] = []
        wanted = after | before
        for node in filter(wanted.__contains__, order):
            if batch and (node < 0 or needs[node].intersection(batch)):
                stages.append(_affine_stage(batch, definitions))
                batch = []
            if node < 0:
                stages.append(networks[~node])
            else:
                batch.append(node)
        if batch:
            stages.append(_affine_stage(batch, definitions))
        return Chain(stages, [node for node in wanted if node >= 0])

    def evaluate(self, point: Array) -> None:
        """Fill in the defined columns of `point`."""
        for network, inputs, outputs in self.stages:
            point[outputs] = network(point[inputs])

    def network(self, outputs: Indices, typical: Array) -> Network:
        """From `inputs` to these defined columns. `typical` is a point with ordinary inputs."""
        typical = typical.copy()
        self.evaluate(typical)
        size = np.abs(typical[np.append(self.inputs, self.defined)]).max() or 1.0
        layers = _Layers(self.inputs.tolist(), float(np.fmin(_HEADROOM * size, _LARGEST_SHIFT)))
        for done, stage in enumerate(self.stages, 1):
            later = np.concatenate([outputs, *(each.inputs for each in self.stages[done:])])
            layers.append(stage, set(later.tolist()))
        last = layers.reading(outputs.tolist())
        return Network([*layers.weights, last], [*layers.biases, np.zeros(len(last))])


def _affine_stage(columns: list[int], definitions: dict[int, Row]) -> Stage:
    forms = [dict(definitions[column][0]) for column in columns]
    signs = np.array([-form.pop(column) for form, column in zip(forms, columns, strict=True)])
    inputs = sorted(set().union(*forms))
    weight = np.array([[form.get(column, 0.0) for column in inputs] for form in forms])
    bias = np.array([definitions[column][1] for column in columns])
    network = Network([signs[:, None] * weight], [signs * bias])
    return Stage(network, np.array(inputs), np.array(columns))


class _Layers:
    """Hidden layers under construction. The last has the constant s, then three neurons for each
    column of `_riding`, then those of the present stage."""

    def __init__(self, inputs: list[int], shift: float) -> None:
        self._shift, self._riding = shift, inputs
        self.weights = [np.vstack((np.zeros(len(inputs)), _tripled(np.eye(len(inputs)))))]
        self.biases = [shift * np.append(1.0, np.tile([1.0, -1.0, 1.0], len(inputs)))]

    def reading(self, columns: list[int]) -> Array:
        """The weights that give these columns from the last layer."""
        weight = np.zeros((len(columns), len(self.biases[-1])))
        for row, column in zip(weight, columns, strict=True):
            row[1 + 3 * self._riding.index(column) :][:3] = _SIGNS
        return weight

    def append(self, stage: Stage, needed: Collection[int]) -> None:
        weights, biases = stage.network.weights, stage.network.biases
        # Each entry of a product with `reading` has one term, so it is exact.
        reading = self.reading(stage.inputs.tolist())
        for weight, bias in zip(weights[:-1], biases, strict=False):
            self._layer(weight @ reading, bias, needed)
            reading = np.eye(len(self.biases[-1]))[-len(bias) :]
        made = [i for i, column in enumerate(stage.outputs.tolist()) if column in needed]
        weight, bias = _tripled(weights[-1][made] @ reading), _tripled(biases[-1][made, None])
        weight[:, 0] = np.tile([1.0, -1.0, 1.0], len(made))
        self._layer(weight, bias[:, 0], needed)
        self._riding += stage.outputs[made].tolist()

    def _layer(self, weight: Array, bias: Array, needed: Collection[int]) -> None:
        kept = [i for i, column in enumerate(self._riding) if column in needed]
        carried = [0, *(1 + 3 * i + k for i in kept for k in range(3))]
        self._riding = [self._riding[i] for i in kept]
        self.weights.append(np.vstack((np.eye(len(self.biases[-1]))[carried], weight)))
        self.biases.append(np.append(np.zeros(len(carried)), bias))


def _tripled(rows: Array) -> Array:
    """For each row v: v, -v and 0."""
    return np.kron(rows, np.array([[1.0], [-1.0], [0.0]]))
