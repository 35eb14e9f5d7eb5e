"""Halves a box of initial states until each part is proven, in the cheapest manner that serves."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from nnverify.certificates.sets import Manner, SetsCertificate
from nnverify.checker import Checker
from nnverify.checker.sets import followed
from nnverify.checker.sets.kernel import BLAME, STEPS, UPPER, WORK
from nnverify.geometry.polytope import Polytope
from nnverify.geometry.region import boxes_meeting
from nnverify.model.box_bounds import halves, points_of
from smc_engine.arrays import Array

_WORK_A_ROUND = 4e9  # about a second
_MOST_A_ROUND = 512  # parts
_DEEPEST = 12  # halvings an axis


@dataclass(eq=False)
class _Part:
    box: Array
    rung: int  # its manner's place on the ladder
    depth: int = 0
    upper: float = math.inf  # until it is proven
    axis: int = -1
    halves: tuple["_Part", ...] = ()


class Cover:
    """The tree for one convex part of the initial set. `ladder` has ever dearer manners."""

    def __init__(
        self, checker: Checker, shape: Polytope, ladder: list[Manner], rung: int, aim: float
    ) -> None:
        self.checker, self.shape, self.ladder, self.aim = checker, shape, ladder, aim
        self.root = _Part(np.array(shape.bounds), rung)
        self.open = [self.root]  # the deepest last, so that a hopeless part is met early
        self.work, self.proven, self._a_part = 0.0, 0.0, math.inf
        self.stuck: Array | None = None  # a state from which no manner meets the aim

    def rounds(self) -> Iterator[None]:
        while self.open and self.stuck is None:
            count = int(min(max(_WORK_A_ROUND / self._a_part, 4), _MOST_A_ROUND))
            self.open, parts, before = self.open[:-count], self.open[-count:], self.work
            failing = self._follow(parts, [part.rung for part in parts])
            self._a_part = (self.work - before) / len(parts) + 1
            # Once in a halving of every axis, another manner is tried.
            due = [part for part, _ in failing if part.depth % len(part.box) == 0]
            for rung in (rung for rung, manner in enumerate(self.ladder) if not manner.tiles):
                others = [part for part in due if part.rung < rung and part.upper > self.aim]
                self._follow(others, [rung] * len(others))
            self._climb([part for part in due if part.upper > self.aim])
            failing = [(part, outcome) for part, outcome in failing if part.upper > self.aim]
            for part, outcome in sorted(failing, key=lambda pair: (pair[0].depth, -pair[1][STEPS])):
                self._halve(part, outcome)
            yield

    def _outcomes(self, rungs: list[int], boxes: list[Array]) -> Array:
        outcomes = np.empty((len(boxes), BLAME + len(self.root.box)))
        for rung in sorted(set(rungs)):
            own = np.equal(rungs, rung)
            manner = self.ladder[rung]
            outcomes[own] = followed(self.checker, manner, np.array(boxes)[own], self.aim)
        self.work += outcomes[:, WORK].sum()
        return outcomes

    def _follow(self, parts: list[_Part], rungs: list[int]) -> list[tuple[_Part, Array]]:
        """Return those that are not proven, with their outcomes."""
        outcomes = self._outcomes(rungs, [part.box for part in parts])
        for part, rung, outcome in zip(parts, rungs, outcomes, strict=True):
            if outcome[UPPER] <= self.aim:
                part.upper, part.rung = outcome[UPPER], rung
                self.proven += 0.5**part.depth
        return [pair for pair in zip(parts, outcomes, strict=True) if pair[0].upper > self.aim]

    def _climb(self, parts: list[_Part]) -> None:
        """No halving helps a part whose corner alone is not proven. It needs a dearer manner."""
        states: dict[_Part, Array] = {}
        for part in parts:
            sides = np.random.default_rng(part.depth).integers(0, 2, len(part.box))
            tried = np.array([part.box[np.arange(len(sides)), sides], part.box.mean(axis=1)])
            if (inside := self.shape.contains(tried)).any():
                states[part] = tried[inside][0]
        while states and self.stuck is None:
            points = list(points_of(np.array([*states.values()])))
            uppers = self._outcomes([part.rung for part in states], points)[:, UPPER]
            states = {
                p: s for (p, s), u in zip(states.items(), uppers, strict=True) if u > self.aim
            }
            for part, state in states.items():
                if part.rung + 1 == len(self.ladder):
                    self.stuck = state
                part.rung = min(part.rung + 1, len(self.ladder) - 1)

    def _halve(self, part: _Part, outcome: Array) -> None:
        """Cut along the axis that caused most error, unless that is far thinner than another."""
        whole = np.ptp(self.root.box, axis=1)
        shares = np.ptp(part.box, axis=1) / np.where(whole > 0, whole, 1.0)
        blame = np.nan_to_num(outcome[BLAME:], posinf=0.0)
        part.axis = int(
            np.argmax(blame / (blame.max() + 1e-300) + 1e-3 * shares / (shares.max() + 1e-300))
        )
        if shares[part.axis] < 0.5**_DEEPEST:
            part.axis, self.stuck = -1, part.box.mean(axis=1)
            return
        boxes = halves(part.box[None], np.array([part.axis]))
        part.halves = tuple(_Part(box, part.rung, part.depth + 1) for box in boxes)
        met = boxes_meeting(self.shape, boxes[..., 0], boxes[..., 1])
        self.open += [half for half, is_met in zip(part.halves, met, strict=True) if is_met]
        self.proven += 0.5 ** (part.depth + 1) * (2 - met.sum())

    def certificate(self) -> SetsCertificate:
        nodes = [self.root]
        for node in nodes:  # which grows, level by level
            nodes += node.halves
        choices = [node.rung if node.upper <= self.aim else -1 for node in nodes]
        axes = np.array([node.axis for node in nodes])
        return SetsCertificate(self.root.box, axes, np.array(choices), tuple(self.ladder))

    def resume(self, certificate: SetsCertificate) -> None:
        """Take over the tree of an earlier run, whose proven parts are not followed again."""
        nodes, self.open = [self.root], []
        for node, axis, choice in zip(nodes, certificate.axes, certificate.choices, strict=False):
            if axis >= 0:
                boxes, node.axis = halves(node.box[None], np.array([axis])), int(axis)
                node.halves = tuple(_Part(box, node.rung, node.depth + 1) for box in boxes)
                nodes += node.halves
            elif choice >= 0:
                node.rung, node.upper = int(choice), self.aim
                self.proven += 0.5**node.depth
            elif boxes_meeting(self.shape, *node.box.T[:, None])[0]:
                self.open.append(node)
