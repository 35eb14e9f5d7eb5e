"""A graph, and the two things that it gives: values at points, and enclosures on boxes."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numpy.typing import NDArray

from nnverify import clock
from nnverify.graph.tape import (
    EXACT_SUM,
    MULTIPLICATIONS_AN_OPERATION,
    NETWORK,
    SUM,
    Integers,
    Tape,
    evaluate,
    joined,
    sums,
)
from smc_engine.arrays import Array
from smc_engine.network import Network

if TYPE_CHECKING:
    from nnverify.graph.layers import Layers
    from nnverify.graph.second_order import Net

_SPARE_PATCHES = 128  # room for a run of boxes, or for the branches of one


class Enclosures(NamedTuple):
    """One patch for each branch that a box may take. Each point of a box belongs to one of them.

    With u in [-1, 1]^d the point's place in its box, the outputs are within `errors` of
    `centres + slopes @ u`, and from `lows` to `highs`, wherever they are defined.
    """

    boxes: Integers  # (P,), in order
    centres: Array  # (P, outputs)
    slopes: Array  # (P, outputs, d)
    errors: Array  # (P, outputs), this and the next two infinite where nothing is known
    lows: Array
    highs: Array
    undefined: NDArray[np.int8]  # (P,): 0 nowhere, 1 perhaps somewhere, 2 throughout
    work: int  # multiplications: a measure of cost that does not depend on the machine


class Structure(NamedTuple):
    """graph(x) = gains @ x + f(views @ x) for some f, but for the rounding of both matrices."""

    gains: Array  # (outputs, inputs)
    views: Array  # (k, inputs)
    bent: NDArray[np.bool_]  # (inputs,): all that reach any node but a sum


def merged(parts: Iterable[Enclosures]) -> Enclosures:
    """Put at least one set of patches together, in the order of their boxes."""
    *columns, works = zip(*parts, strict=True)
    arrays = [column[0] if len(column) == 1 else np.concatenate(column) for column in columns]
    if (np.diff(arrays[0]) < 0).any():
        order = np.argsort(arrays[0], kind="stable")
        arrays = [array[order] for array in arrays]
    return Enclosures._make([*arrays, sum(works)])


@dataclass(frozen=True, eq=False)
class Graph:
    """A function of the first `inputs` of its `size` slots. `Builder` makes one."""

    inputs: int
    size: int
    tape: Tape
    results: Integers  # the slots of the outputs
    network: Network | None

    @property
    def outputs(self) -> int:
        return len(self.results)

    def __call__(self, points: Array) -> Array:
        """Return the outputs (N, outputs) at `points` (N, inputs): NaN where one is undefined."""
        values = evaluate(self.tape, self.network, self.size, points, self.results)
        if not np.isfinite(values).all():
            values[~np.isfinite(values).all(axis=1)] = np.nan
        return values

    def fed(self, matrix: Array, offset: Array) -> "Graph":
        """Return x -> graph(matrix @ x + offset)."""
        shift, tape = matrix.shape[1], self.tape
        moved = tape._replace(outs=tape.outs + shift, slots=tape.slots + shift)
        both = joined(sums(matrix, offset, np.arange(shift), shift), moved)
        graph = Graph(shift, self.size + shift, both, self.results + shift, self.network)
        vars(graph)["_layers"] = self._layers
        return graph

    def enclose(
        self,
        lows: Array,
        highs: Array,
        basis: Array | None = None,
        origin: Array | None = None,
        after: Array | None = None,
    ) -> Enclosures:
        """Enclose y -> after @ graph(origin + basis @ y) on the boxes `lows` to `highs` (N, d).

        Ends may be infinite. Neighbours should be consecutive, for they then share work.
        It looks at the clock before each compiled call, which is given a short budget of work.
        """
        from nnverify.graph.kernel import MOST_SYMBOLS, Patches, enclose_boxes  # slow to import
        from nnverify.graph.second_order import room_for

        lows, highs = (np.require(ends, np.float64, ["C", "W"]) for ends in (lows, highs))
        count, axes = lows.shape
        basis = np.eye(axes) if basis is None else basis
        after = np.eye(self.outputs) if after is None else after
        origin = np.zeros(self.inputs) if origin is None else origin
        tape = joined(
            sums(basis, origin, self.size + np.arange(axes), 0),
            self.tape,
            sums(after, np.zeros(len(after)), self.results, self.size + axes),
        )
        (layers, net), parts = self._layers, list[Enclosures]()
        curved = net and (net, room_for(net, int(net.widths[0])))
        # The work that is counted leaves out that long sums of long forms cost more than others.
        cost, uncounted = self.cost(axes) + 1, len(tape.slots) * min(len(tape.codes), MOST_SYMBOLS)
        first, budget = 0, int(clock.WORK_A_LOOK * cost / (cost + uncounted))
        most_boxes = budget // MULTIPLICATIONS_AN_OPERATION
        while first < count or not parts:
            clock.check()
            room = min(count - first, most_boxes) + _SPARE_PATCHES * 4 ** min(len(parts), 4)
            found = Patches(
                np.empty(room, np.int64),
                np.empty((room, len(after))),
                np.empty((room, len(after), axes)),
                np.empty((3, room, len(after))),
                np.empty(room, np.int8),
            )
            done, patches, work = enclose_boxes(
                tape, layers, curved, self.size, lows[first:], highs[first:], found, budget
            )
            columns = found.boxes + first, found.centres, found.slopes, *found.bounds
            arrays = (column[:patches] for column in (*columns, found.undefined))
            parts.append(Enclosures._make([*arrays, work]))
            first += done
        return merged(parts)

    def cost(self, axes: int) -> float:
        """Estimate the multiplications for a box, if an eighth of the ReLUs are unstable on it."""
        weights = self.network.weights if self.network else ()
        rows = 1 + axes + sum(len(weight) for weight in weights) / 8
        return MULTIPLICATIONS_AN_OPERATION * len(self.tape.codes) + rows * sum(
            w.size for w in weights
        )

    @cached_property
    def structure(self) -> "Structure":
        gains, seen = np.eye(self.size, self.inputs), [np.empty((0, self.inputs))]
        reached, bent, tape = gains != 0, np.zeros(self.inputs, dtype=bool), self.tape
        for i, code in enumerate(tape.codes.tolist()):
            span = slice(tape.starts[i], tape.starts[i + 1])
            rows, sources = gains[tape.slots[span]], reached[tape.slots[span]].any(axis=0)
            if code in (SUM, EXACT_SUM):
                gains[tape.outs[i]], reached[tape.outs[i]] = tape.weights[span] @ rows, sources
            else:
                first = self.network.weights[0] if code == NETWORK and self.network else None
                seen.append(rows if first is None else first @ rows)
                bent |= sources
        views = np.vstack(seen)
        return Structure(gains[self.results], np.unique(views[views.any(axis=1)], axis=0), bent)

    @cached_property
    def _layers(self) -> tuple["Layers", "Net | None"]:
        from nnverify.graph.layers import pack
        from nnverify.graph.second_order import has_curves, laid_out

        layers = pack(self.network)
        return layers, laid_out(layers) if has_curves(layers) else None
