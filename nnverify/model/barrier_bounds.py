"""Upper bounds that are sums of exponentials of convex quadratics."""

import json
import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from nnverify.geometry.polytope import Polytope
from nnverify.model.bounds import Bounds, Cause
from smc_engine.arrays import EPSILON, Array

_MOST_CORNER_WORK = 2**24  # numbers; beyond it a box is bounded term by term
_CHUNK = 2**21  # numbers held at once
_TINY = 1e-300  # covers the terms that underflow


class Terms(NamedTuple):
    """Term t is exp(v[0] + |v[1:]|² / 2) + constants[t], with v = offsets + rows @ (x - centre)."""

    firsts: NDArray[np.int64]  # (T,): the least horizon at which each counts
    constants: Array  # (T,)
    centres: Array  # (T, n)
    rows: Array  # (T, 1 + k, n)
    offsets: Array  # (T, 1 + k)

    @classmethod
    def joined(cls, parts: Iterable["Terms"]) -> "Terms":
        return cls._make(map(np.concatenate, zip(*parts, strict=True)))

    def take(self, index: Any) -> "Terms":
        return Terms._make(column[index] for column in self)

    def exponents(self, middles: Array, halves: Array) -> Array:
        """Bound the exponents (T, N) on the boxes with `middles` (N, n) and the same `halves`."""
        unit = 4 * (self.rows.shape[1] + 4) * EPSILON  # every rounding is upward
        gaps, sizes = middles.T - self.centres[:, :, None], np.abs(self.rows)
        values = self.offsets[:, :, None] + self.rows @ gaps
        slack = unit * (np.abs(self.offsets)[:, :, None] + sizes @ np.abs(gaps))
        slack += (1 + unit) * (sizes @ halves)[:, :, None]
        squares = ((np.abs(values[:, 1:]) + slack[:, 1:]) ** 2).sum(axis=1)
        return values[:, 0] + slack[:, 0] + (1 + unit) * squares / 2

    def total(self, middles: Array, halves: Array) -> Array:
        """Bound the sum (N,) on such boxes."""
        stride, sums = max(1, _CHUNK // max(1, self.offsets.size)), []
        with np.errstate(all="ignore"):
            for start in range(0, len(middles), stride):
                sums.append(np.exp(self.exponents(middles[start : start + stride], halves)).sum(0))
            total = (np.concatenate([[], *sums]) + self.constants.sum()) * (1 + 1e-9) + _TINY
        return np.nan_to_num(total, nan=np.inf, posinf=np.inf)

    def peak(self, box: Array) -> tuple[float, Array]:
        """Bound the sum on `box` (n, 2). It is convex, so greatest at a corner; return one."""
        wide = np.flatnonzero(box[:, 0] < box[:, 1])
        affordable = int(math.log2(_MOST_CORNER_WORK / max(1, self.offsets.size)))
        effects = np.abs(self.rows).sum(axis=(0, 1)) * (box[:, 1] - box[:, 0])
        cornered = wide[np.argsort(-effects[wide])][: max(0, min(affordable, 14))]
        points = np.tile(box[:, 0] / 2 + box[:, 1] / 2, (2 ** len(cornered), 1))
        halves = np.maximum(box[:, 1] - points[0], points[0] - box[:, 0]) * (1 + 4 * EPSILON)
        for bit, axis in enumerate(cornered):
            points[:, axis], halves[axis] = box[axis, np.arange(len(points)) >> bit & 1], 0.0
        totals = self.total(points, halves)
        return float(totals.max()), points[totals.argmax()]


class Sum(NamedTuple):
    """Its terms sum to a bound at every state. It was made to be small on `box` (n, 2)."""

    box: Array
    since: int  # at shorter horizons it says nothing
    terms: Terms
    labels: Sequence[tuple[str, int, int]] = ()  # each term's hazard, and its first and last step

    def at(self, steps: float) -> Terms:
        return self.terms.take(self.terms.firsts <= steps)


@dataclass(frozen=True, eq=False)
class BarrierBounds(Bounds):
    """The least of the sums is an upper bound. The lower bound is 0.

    Saved as `boxes` (C, n, 2), `since` (C,), `starts` (C + 1,) and the fields of `Terms`.
    Sum i has the terms from `starts[i]` up to `starts[i + 1]`. `labels` holds JSON.
    """

    kind: ClassVar[str] = "barrier"

    sums: tuple[Sum, ...]

    def reaches(self, horizon: int, has_goals: bool) -> bool:
        """A sum has a term for the last step, unless it shows that runs end sooner, in a goal."""
        return has_goals or all(any(last >= horizon for *_, last in s.labels) for s in self.sums)

    def lookup(self, states: Array, steps: float) -> tuple[Array, Array]:
        upper = np.ones(len(states))
        for each in self.sums:
            if steps >= each.since:
                total = each.at(steps).total(states, np.zeros(states.shape[1]))
                upper = np.minimum(upper, total)
        return np.zeros(len(states)), upper

    def worst(self, polytope: Polytope, steps: float) -> tuple[float, Array]:
        upper, state = self.peak(polytope.bounds, steps)
        return upper, state[None]

    def causes(self, polytope: Polytope, steps: float) -> list[Cause]:
        state = self.peak(polytope.bounds, steps)[1][None]
        still = np.zeros(state.shape[1])
        found = (
            [
                Cause(name, (first, last), float(each.terms.take([t]).total(state, still)[0]))
                for t, (name, first, last) in enumerate(each.labels)
                if each.terms.firsts[t] <= steps
            ]
            for each in self.sums
            if steps >= each.since and each.labels
        )
        return min(found, key=lambda causes: sum(cause.bound for cause in causes), default=[])

    def peak(self, box: Array, steps: float) -> tuple[float, Array]:
        """Bound P_steps on `box`, cut along their boxes. Also return a worst corner."""
        usable = [each for each in self.sums if steps >= each.since]
        whole = [
            c
            for c in usable
            if (c.box[:, 0] <= box[:, 0]).all() and (box[:, 1] <= c.box[:, 1]).all()
        ]
        found = [(1.0, box.mean(axis=1)), *(c.at(steps).peak(box) for c in whole)]
        cuts = _cuts(box, [each.box for each in usable])
        if cuts is not None:
            found.append(max((self.peak(half, steps) for half in cuts), key=lambda pair: pair[0]))
        elif not whole:
            found += [each.at(steps).peak(box) for each in usable]
        return min(found, key=lambda pair: pair[0])

    def to_arrays(self) -> dict[str, NDArray[Any]]:
        boxes, since, terms, labels = zip(*self.sums, strict=True)
        return {
            "boxes": np.array(boxes),
            "since": np.array(since),
            "labels": np.frombuffer(json.dumps(labels).encode(), dtype=np.uint8),
            "starts": np.cumsum([0, *(len(each.firsts) for each in terms)]),
            **Terms.joined(terms)._asdict(),
        }

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, NDArray[Any]]) -> Self:
        terms = Terms._make(arrays[name] for name in Terms._fields)
        boxes, since, starts = arrays["boxes"], arrays["since"], arrays["starts"]
        count, size, n = terms.rows.shape
        shapes = [(count,), (count,), (count, n), (count, size, n), (count, size)]
        if (
            [column.shape for column in terms] != shapes
            or boxes.shape != (len(since), n, 2)
            or starts.shape != (len(since) + 1,)
            or (starts[0], starts[-1]) != (0, count)
            or (np.diff(starts) < 1).any()
        ):
            raise ValueError("the terms do not fit the sums")
        parts = (terms.take(slice(*ends)) for ends in pairwise(starts))
        labels = [
            [(str(name), int(first), int(last)) for name, first, last in each]
            for each in json.loads(arrays["labels"].tobytes())
        ]
        sizes = zip(labels, np.diff(starts), strict=True)
        if any(len(each) not in (0, size) for each, size in sizes):
            raise ValueError("the labels do not fit the terms")
        return cls(tuple(map(Sum, boxes, since.tolist(), parts, labels)))


def _cuts(box: Array, boxes: list[Array]) -> tuple[Array, Array] | None:
    """Cut `box` in two along the face, of one of `boxes`, that crosses the fewest of them."""
    others = np.array(boxes).reshape(-1, *box.shape)
    lows, highs = np.maximum(others[..., 0], box[:, 0]), np.minimum(others[..., 1], box[:, 1])
    others = others[np.where(box[:, 0] < box[:, 1], lows < highs, lows <= highs).all(axis=1)]
    faces = {
        (axis, end)
        for axis, (low, high) in enumerate(box)
        for end in others[:, axis].ravel()
        if low < end < high
    }
    if not faces:
        return None
    axis, end = min(
        sorted(faces),
        key=lambda f: ((others[:, f[0], 0] < f[1]) & (f[1] < others[:, f[0], 1])).sum(),
    )
    below, above = box.copy(), box.copy()
    below[axis, 1] = above[axis, 0] = end
    return below, above
