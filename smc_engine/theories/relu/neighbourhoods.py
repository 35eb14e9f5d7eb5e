"""Refutes a few phases at a time, on the part of a sparse network that reads a few inputs.

A certificate on a whole branch sums over every decided neuron, and so blames most of them. On a
*neighbourhood* of a few inputs all other neurons keep the lines that bound them at the root,
which need no phase. What is refuted there is a short clause that prunes everywhere.
"""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from itertools import combinations, product

import numpy as np

from smc_engine.arrays import Array
from smc_engine.certificates import TINY
from smc_engine.kernels import entry_point, inner
from smc_engine.oracles.choice import run
from smc_engine.oracles.program import Oracle
from smc_engine.theories.relu.exploring import explore
from smc_engine.theories.relu.node import Integers, Node, bit, blamed, new_node, open_count, unpack
from smc_engine.theories.relu.relaxation import relax

# A neighbourhood has at most this many inputs, and all 2^this patterns of as many phases are tried.
_WIDEST = 6
_CHECKS = 8  # for one pattern: enough to split the one or two neurons that read all its inputs

Phase = tuple[int, int]  # a split's index and sign
Lemma = tuple[list[int], list[Phase]]  # guards and phases that cannot hold together


def refuted_patterns(
    oracle: Oracle | None, top: Array, guards: Sequence[int]
) -> Iterator[list[Lemma]]:
    """What each neighbourhood refutes. `top` is the root with the rows that `guards` switch on.

    Phases that exclude each other whatever the rows say are left out. A check sees that at once,
    and deciding them would bring the search no nearer its end.
    """
    node = unpack(top)
    dimension, tags = node.box.shape[1], node.facts["tag"].tolist()
    for inputs, neurons in _neighbourhoods(node):
        part = restricted(top, np.array(inputs, np.int64))
        lemmas: list[Lemma] = []
        for signs in product((1, -1), repeat=len(neurons)):
            phases = [(dimension + tags[k], sign) for k, sign in zip(neurons, signs, strict=True)]
            if any(set(known).issubset(phases) for _, known in lemmas):
                continue
            splits = np.array([(index - dimension + len(inputs), 0.0, s) for index, s in phases])
            child, blame, *_ = run(explore, oracle, part, splits, len(guards), _CHECKS)
            if len(child) == 0:
                needed = [phase for p, phase in enumerate(phases, len(guards)) if blame & bit(p)]
                lemmas.append((blamed(guards, blame), needed))
        yield [(used, phases) for used, phases in lemmas if used]


def _neighbourhoods(node: Node) -> Iterator[tuple[tuple[int, ...], list[int]]]:
    """The inputs of each row that reads few, and the neurons that read only some of those.

    Such neurons are what neighbourhoods have in common. Of twins, whose phases say the same, the
    first stands for all.
    """
    base, count = len(node.sizes), open_count(node)
    reads: list[frozenset[int] | None] = [frozenset([j]) for j in range(base - 1)]  # by column - 1
    readers: dict[frozenset[int], dict[bytes, int]] = defaultdict(dict)
    for k, end in enumerate(node.facts["end"].tolist()):
        row = node.rows[k, :end]
        columns = np.flatnonzero(row[1:])
        reads.append(inputs := _union(map(reads.__getitem__, columns)))
        if inputs and k < count:
            with np.errstate(all="ignore"):
                shape = np.append(row[0], row[1 + columns]) / row[1 + columns[0]] + 0.0
            readers[inputs].setdefault(np.append(shape, columns).tobytes(), k)
    for inputs in dict.fromkeys(filter(None, reads)):
        ordered = tuple(sorted(inputs))
        subsets = (part for size in range(1, len(inputs)) for part in combinations(ordered, size))
        if shared := [k for part in subsets for k in readers.get(frozenset(part), {}).values()]:
            yield ordered, shared[:_WIDEST]


def _union(parts: Iterable[frozenset[int] | None]) -> frozenset[int] | None:
    """None stands for too many inputs."""
    whole: frozenset[int] = frozenset()
    for part in parts:
        if part is None or len(whole := whole | part) > _WIDEST:
            return None
    return whole


@entry_point
def restricted(packed: Array, inputs: Integers) -> Array:
    """A node on some of the inputs, in rising order, that has a solution wherever this one has.

    It keeps the neurons that read no other input. In the constraints, the other neurons are
    relaxed and the other inputs put at their best. The node must have no splits; its cuts are
    dropped.
    """
    node = unpack(packed)
    base, count, width = len(node.sizes), open_count(node), node.rows.shape[1]
    places, sizes = np.empty(width, np.int64), np.empty(1 + len(inputs))  # of columns; -1 if gone
    for j in range(width):
        places[j] = -1
    for j in range(len(sizes)):
        column = 1 + inputs[j - 1] if j else 0
        places[column], sizes[j] = j, node.sizes[column]
    # To `relax`, a kept neuron is made to look inactive, so that it leaves its weight alone.
    facts, neurons, kept = node.facts.copy(), np.empty(count, np.int64), len(sizes)
    relaxing = Node(
        packed, node.gamma, node.sizes, node.box, node.cuts, node.blames, facts, node.rows
    )
    for k in range(count):
        neurons[k] = k
        if _reads_only(node, k, places):
            places[base + k], kept, relaxing.facts[k]["high"] = kept, kept + 1, 0.0
    row = kept - len(sizes)
    part = new_node(node.gamma, sizes, 0, row + len(node.rows) - count, kept)
    for j in range(len(inputs)):
        part.box[0, j], part.box[1, j] = node.box[0, inputs[j]], node.box[1, inputs[j]]
    for k in range(count):
        if places[base + k] >= 0:
            _gather(node, k, node.rows[k], places, part, places[base + k] - len(sizes))
    line = np.empty(width)
    for i in range(count, len(node.rows)):
        relax(relaxing, i, 1.0, neurons, line)
        _gather(node, i, line, places, part, row + i - count)
    return part.packed


@inner
def _reads_only(node: Node, k: int, places: Integers) -> bool:
    for j in range(node.facts[k]["end"]):  # noqa: SIM110 (numba has no generators here)
        if places[j] < 0 and node.rows[k, j] != 0.0:
            return False
    return True


@inner
def _gather(node: Node, i: int, line: Array, places: Integers, part: Node, k: int) -> None:
    """Write `line`, which stands for row i, to row k of `part`, least over the other inputs."""
    base, end, magnitude = len(node.sizes), len(part.sizes), 0.0
    for j in range(node.facts[i]["end"]):
        if j < base:
            magnitude += abs(line[j]) * node.sizes[j]
        elif places[j] >= 0:
            magnitude += abs(line[j]) * node.facts[j - base]["size"]
        if places[j] >= 0:
            part.rows[k, places[j]], end = line[j], max(end, places[j] + 1)
        elif j < base:
            part.rows[k, 0] += min(line[j] * node.box[0, j - 1], line[j] * node.box[1, j - 1])
    part.facts[k] = node.facts[i]
    part.facts[k]["end"] = end
    # Once for the sum above, and once for the next one that the row enters.
    part.facts[k]["slack"] += 2 * node.gamma * magnitude + TINY
