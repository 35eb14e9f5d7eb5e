"""Initial states as a function of normal numbers, and a local search for the worst."""

from collections.abc import Callable

import numpy as np

from nnverify.estimation.runs import Normals
from nnverify.model.initial import InitialSet
from smc_engine.arrays import Array

_EDGE = 0.6  # a normal beyond this is at the end of its axis: worst states are mostly at corners
_ANCHORS, _HALVINGS = 64, 12
_STRIDES = (2.0, 2.0, 0.5, 0.15, 0.04)  # of the local search, as shares of half the box


class Starts:
    """A place is a row of `size` numbers: one picks the shape, and the rest a point of its box."""

    def __init__(self, initial: InitialSet) -> None:
        self.size, self._shapes = 1 + len(initial.box), []
        for region in initial.regions:
            anchors = initial.states[region.contains(initial.states)][:_ANCHORS]
            if len(anchors):
                box = np.clip(region.bounds, initial.box[:, :1], initial.box[:, 1:])
                self._shapes.append((region, box, anchors))

    def at(self, places: Array | Normals) -> Array:
        """Return states (N, n) of the initial set. A point outside its shape is drawn into it."""
        from scipy.special import ndtr

        count = len(self._shapes)
        picks = np.minimum(ndtr(places[:, 0]) * count, count - 1).astype(int)
        states = (1 + np.clip(places[:, 1:].astype(float) / _EDGE, -1, 1)) / 2
        for pick in np.unique(picks):
            region, box, anchors = self._shapes[pick]
            shares = states[picks == pick]
            points = np.clip((1 - shares) * box[:, 0] + shares * box[:, 1], *box.T)
            if (out := ~region.contains(points)).any():
                outer, widths = points[out], np.ptp(box, axis=1)
                gaps = (outer[:, None] - anchors) / np.where(widths > 0, widths, 1.0)
                inner = anchors[(gaps**2).sum(axis=2).argmin(axis=1)]
                for _ in range(_HALVINGS):
                    middle = (inner + outer) / 2
                    inside = region.contains(middle)[:, None]
                    inner, outer = np.where(inside, middle, inner), np.where(inside, outer, middle)
                points[out] = inner
            states[picks == pick] = points
        return states

    def worst(self, places: Normals, risk: Callable[[Array], Array]) -> Array:
        """Return the state (n,) of most `risk`, searching from the best of `places`."""
        tried = places.astype(float)
        tried[:, 1:] = np.clip(tried[:, 1:], -_EDGE, _EDGE)
        best, axes = tried[risk(self.at(tried)).argmax()], np.eye(self.size)[1:]
        for stride in _STRIDES:
            tried = best + _EDGE * stride * np.vstack([0 * best, axes, -axes])
            tried[:, 1:] = np.clip(tried[:, 1:], -_EDGE, _EDGE)
            states, places_of = np.unique(self.at(tried), axis=0, return_inverse=True)
            risks = risk(states)[places_of.ravel()]
            up, down = risks[1:].reshape(2, -1)
            together = best.copy()
            moves = np.where(up > down, *tried[1:, 1:].reshape(2, len(axes), -1)).diagonal()
            together[1:] = np.where(np.maximum(up, down) > risks[0], moves, best[1:])
            is_better = risk(self.at(together[None]))[0] >= risks.max()
            best = together if is_better else tried[risks.argmax()]
        return self.at(best[None])[0]
