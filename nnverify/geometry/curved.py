"""The part of a shape that inequalities between formulas give."""

from collections.abc import Mapping, Sequence
from math import lcm
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from nnverify.graph.builder import Builder, Value
from nnverify.graph.formula import Formula, parse
from nnverify.graph.functions import UNDEFINED
from nnverify.graph.graph import Graph
from nnverify.graph.scope import Scope, check_names
from smc_engine.arrays import Array

Mask = NDArray[np.bool_]

_LADDER = 2.0 ** np.arange(-60, 101, 2)  # where the search for a bounding box starts
_NARROWINGS, _RUNGS = 4, 33
_SLABS = 64  # an axis, for a rough bounding box
_PIECES = 4_096  # boxes that tighten a bounding box once it is finite


class Names(NamedTuple):
    """What the formulas of a shape may use, and what they may not."""

    states: Sequence[str]
    lets: Mapping[str, Formula]
    others: Sequence[str] = ()


def lower_inequalities(texts: Sequence[str], names: Names) -> tuple[Array, Graph | None]:
    """Return the linear inequalities as rows (a, b) of a x <= b, and a graph g for g(x) <= 0."""
    formulas = [parse(t, f"where[{i}]" if texts[1:] else "where") for i, t in enumerate(texts)]
    check_names(formulas, [*names.states, *names.lets, *names.others])
    n = len(names.states)
    builder = Builder(n)
    scope = Scope(builder, names.lets)
    scope.bind(dict(zip(names.states, builder.inputs, strict=True)), "a shape has only the state")
    margins = [margin for formula in formulas for margin in scope.condition(formula).margins]
    rows = [_row(margin, n) for margin in margins if max(margin.terms, default=0) < n]
    bent = [builder.sum([(-1, margin)]) for margin in margins if max(margin.terms, default=0) >= n]
    return np.array(rows).reshape(-1, n + 1), builder.graph(bent) if bent else None


def _row(margin: Value, n: int) -> list[float]:
    """Scale the row so that floats hold it, if they can: x / 3 <= 1 is x <= 3."""
    numbers = [*(-margin.terms.get(axis, 0) for axis in range(n)), margin.constant]
    if len(margin.terms) == 1:
        scale = 1 / abs(*margin.terms.values())
    else:
        common = lcm(*(int(number.denominator) for number in numbers))
        odd = common // (common & -common)
        scale = odd if odd < 2**20 else 1
    return [float(number * scale) for number in numbers]


def classify(
    graph: Graph, lows: Array, highs: Array, basis: Array | None = None, origin: Array | None = None
) -> tuple[Mask, Mask]:
    """Return which boxes may meet the set of g(x) <= 0, and which surely lie in it."""
    found = graph.enclose(lows, highs, basis, origin)
    meets = (found.lows <= 0).all(axis=1) & (found.undefined != UNDEFINED)
    leaves = (found.highs > 0).any(axis=1) | (found.undefined != 0)
    hits, misses = (np.bincount(found.boxes[mask], None, len(lows)) for mask in (meets, leaves))
    return hits > 0, misses == 0


def bounding_box(graph: Graph, box: Array) -> Array:
    """Cut from `box` (n, 2) the slabs that the set is proven not to meet."""
    box = box.copy()
    for axis, side in [*np.ndindex(box.shape)] * 2:
        sign = 2.0 * side - 1
        inner, outer = sign * box[axis, 1 - side], sign * box[axis, side]
        cuts = np.concatenate([-_LADDER[::-1], [0.0], _LADDER])
        for _ in range(_NARROWINGS):
            cuts = cuts[(inner < cuts) & (cuts < outer)]
            slabs = np.tile(box, (len(cuts), 1, 1))
            slabs[:, axis, 1 - side] = sign * cuts
            meets = classify(graph, slabs[:, :, 0], slabs[:, :, 1])[0]
            outer = cuts[~meets].min(initial=outer)
            inner = cuts[meets & (cuts < outer)].max(initial=inner)
            if not np.isfinite(outer - inner):
                break
            cuts = np.linspace(inner, outer, _RUNGS)
        box[axis, side] = sign * outer
    return _tightened(graph, box) if np.isfinite(box).all() else box


def rough_box(graph: Graph, box: Array) -> Array:
    """As `bounding_box`, but to a sixty-fourth, and in one enclosure if `box` is bounded.

    If the set misses `box`, a low exceeds its high.
    """
    for _ in range(_NARROWINGS):
        is_bounded = np.isfinite(box).all()
        edges = [_slab_edges(low, high) for low, high in box.tolist()]
        stops = np.cumsum([len(each) - 1 for each in edges])
        lows, highs = (np.tile(ends, (stops[-1], 1)) for ends in box.T)
        spans = [slice(stop - len(each) + 1, stop) for each, stop in zip(edges, stops, strict=True)]
        for axis, span in enumerate(spans):
            lows[span, axis], highs[span, axis] = edges[axis][:-1], edges[axis][1:]
        meets = classify(graph, lows, highs)[0]
        met = [each[:-1][meets[span]] for each, span in zip(edges, spans, strict=True)]
        if not all(map(len, met)):
            return np.tile([1.0, 0.0], (len(box), 1))
        box = np.array(
            [[met[axis][0], highs[span, axis][meets[span]][-1]] for axis, span in enumerate(spans)]
        )
        if is_bounded:
            break
    return box


def _slab_edges(low: float, high: float) -> Array:
    if np.isfinite(high - low):
        cuts = low + (high - low) * np.arange(1, _SLABS) / _SLABS
    else:
        cuts = np.concatenate([-_LADDER[::-1], _LADDER])
    return np.concatenate([[low], cuts[(low < cuts) & (cuts < high)], [high]])


def _tightened(graph: Graph, box: Array) -> Array:
    count = max(int(_PIECES ** (1 / len(box))), 1)
    edges = np.linspace(box[:, 0], box[:, 1], count + 1)
    places, axes = np.array([*np.ndindex((count,) * len(box))]), np.arange(len(box))
    lows, highs = edges[places, axes], edges[places + 1, axes]
    meets = classify(graph, lows, highs)[0]
    return np.column_stack([lows[meets].min(0), highs[meets].max(0)]) if meets.any() else box
