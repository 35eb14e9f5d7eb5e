"""Bounds that are constant on the parts of a box, for one horizon."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from nnverify.geometry.polytope import Polytope
from nnverify.geometry.region import boxes_meeting
from nnverify.model.bounds import Bounds
from smc_engine.arrays import Array

Integers = NDArray[np.int64]

_HINTS = 4


def points_of(states: Array) -> Array:
    """Return `states` (N, n) as boxes (N, n, 2)."""
    return states[:, :, None].repeat(2, axis=2)


def halves(boxes: Array, axes: NDArray[np.integer]) -> Array:
    """Cut each of the `boxes` (B, n, 2) along its axis. Return (2 B, n, 2), the lower first."""
    both, each = boxes.repeat(2, axis=0), np.arange(len(boxes))
    low, high = boxes[each, axes].T
    both[2 * each, axes, 1] = both[2 * each + 1, axes, 0] = np.clip(low / 2 + high / 2, low, high)
    return both


def nodes_of(box: Array, axes: Integers) -> Array:
    """Return the boxes (nodes, n, 2) of a tree: see `SetsCertificate`. Its leaves cover `box`."""
    levels, first = [box[None]], 0
    while len(levels[-1]):
        own, first = axes[first : first + len(levels[-1])], first + len(levels[-1])
        if len(own) < len(levels[-1]):
            break
        levels.append(halves(levels[-1][own >= 0], own[own >= 0]))
    if axes.shape != (first,):
        raise ValueError("the nodes are not those of a tree")
    return np.concatenate(levels)


@dataclass(frozen=True, eq=False)
class BoxBounds(Bounds):
    """Each leaf's `ends` are its lower and upper bound. Outside the box they are 0 and 1.

    Saved as its fields.
    """

    kind = "boxes"

    box: Array  # (n, 2)
    axes: Integers  # (nodes,)
    ends: Array  # (nodes, 2)
    only: int | None = None
    confidence: float = 1.0
    tally: Integers = field(default_factory=lambda: np.zeros(0, np.int64))  # to resume sampling

    @cached_property
    def nodes(self) -> Array:
        return nodes_of(self.box, self.axes)

    def lookup(self, states: Array, steps: int) -> tuple[Array, Array]:
        inside = ((self.box[:, 0] <= states) & (states <= self.box[:, 1])).all(axis=1)
        points, firsts = states[inside], 2 * np.cumsum(self.axes >= 0) - 1
        at, ends = np.zeros(len(points), np.int64), np.tile([0.0, 1.0], (len(states), 1))
        while (rows := np.flatnonzero(self.axes[at] >= 0)).size:
            axes, first = self.axes[at[rows]], firsts[at[rows]]
            at[rows] = first + (points[rows, axes] > self.nodes[first, axes, 1])
        ends[inside] = self.ends[at]
        return ends[:, 0], ends[:, 1]

    def worst(self, polytope: Polytope, steps: int) -> tuple[float, Array]:
        boxes, ends, (low, high) = self.nodes[self.axes < 0], self.ends[self.axes < 0], self.box.T
        met = boxes_meeting(polytope, boxes[..., 0], boxes[..., 1])
        boxes, ends = boxes[met], ends[met]
        is_covered = (low <= polytope.bounds[:, 0]).all() and (polytope.bounds[:, 1] <= high).all()
        notable = np.argsort(-ends, axis=0, kind="stable")[:_HINTS].ravel()
        hints = boxes[notable, :, 0] / 2 + boxes[notable, :, 1] / 2
        return float(ends[:, 1].max()) if is_covered and len(ends) else 1.0, hints

    def to_arrays(self) -> dict[str, NDArray[Any]]:
        numbers = {"only": np.array(self.only, float), "confidence": np.array(self.confidence)}
        return {
            "box": self.box,
            "axes": self.axes,
            "ends": self.ends,
            "tally": self.tally,
        } | numbers

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, NDArray[Any]]) -> Self:
        box, axes, ends, only = arrays["box"], arrays["axes"], arrays["ends"], arrays["only"].item()
        if ends.shape != (len(nodes_of(box, axes)), 2):
            raise ValueError("the bounds do not fit the boxes")
        horizon = int(only) if np.isfinite(only) else only
        return cls(box, axes, ends, horizon, arrays["confidence"].item(), arrays["tally"])
