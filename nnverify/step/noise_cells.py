"""Cuts the range of the random variables into cells, as finely as each state cell's image needs."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from nnverify.graph.graph import Enclosures, merged
from nnverify.model.grid import Indices, Mask
from nnverify.model.laws import MOST_HALVINGS, Law
from smc_engine.arrays import Array

# A noise cell may move the image by so many times the scale on which the bounds are resolved.
# Less is tighter beside a wall, and costs its power of the number of variables.
_WIDEST = 1.5
_MOST_CUTS = 9  # of one noise cell along all variables, so a state cell has at most 512
_ROUNDS = 4

Enclose = Callable[[Indices, Array], Enclosures]
"""Encloses the step on pairs of a state cell (N,) and a box of draws (N, r, 2)."""


class NoiseCells(NamedTuple):
    """For each state cell, boxes of draws that share no mass and fill their range."""

    owners: Indices  # (N,)
    boxes: Array  # (N, r, 2)
    cuts: Indices  # (N, r), how often each was halved

    def taken(self, which: Mask | Indices) -> "NoiseCells":
        return NoiseCells._make(part[which] for part in self)


def cut_noise(
    enclose: Enclose, count: int, laws: Sequence[Law], whole: Array, bent: Mask, scales: Array
) -> tuple[NoiseCells, Enclosures]:
    """Return the noise cells of `count` state cells, and the patches of each.

    `whole` (r, 2) is the range to cut, `bent` (r,) marks the variables that reach a non-linear
    node, and `scales` (n,) is the finest detail worth resolving on each axis.
    """
    n, owners = len(scales), np.arange(count)
    cells = NoiseCells(owners, np.tile(whole, (count, 1, 1)), np.zeros((count, len(laws)), int))
    calm = np.tile([[law.mean] * 2 for law in laws], (count, 1, 1))
    # Side by side, the two boxes of a state cell share the network where it sees no draw.
    both = enclose(
        owners.repeat(2), np.stack([cells.boxes, calm], axis=1).reshape(-1, len(laws), 2)
    )
    found, undisturbed = (_patches_of(both, np.arange(2 * count) % 2 == k) for k in range(2))
    found = found._replace(work=both.work)
    own_errors = _spreads(undisturbed, count, n)[2]  # which no cut of the draws would mend
    done: list[tuple[NoiseCells, Enclosures]] = []
    for _ in range(_ROUNDS - 1):
        reach, gains, errors = _spreads(found, len(cells.owners), n)
        allowed = _WIDEST * np.maximum(scales, np.minimum(reach, 4 * scales))
        excess = (np.maximum(errors - 2 * own_errors[cells.owners], 0.0) / allowed).max(axis=1)
        # An error cannot be traced to its variable, so the widest of the bent ones gets the blame.
        left = np.where(bent & (np.ptp(cells.boxes, axis=2) > 0), 0.5**cells.cuts, 0.0)
        blamed = (left > 0) & (left == left.max(axis=1, keepdims=True))
        urges = (gains / allowed[:, :, None]).max(axis=1) + blamed * np.minimum(excess, 4)[:, None]
        finer, wanted = _halved(cells, urges, laws, at_first=not done)
        done.append((cells.taken(~wanted), _patches_of(found, ~wanted)._replace(work=found.work)))
        cells, found = finer, enclose(finer.owners, finer.boxes)
        if not wanted.any():
            break
    return _joined([*done, (cells, found)])


def _spreads(found: Enclosures, count: int, n: int) -> tuple[Array, Array, Array]:
    """Return how far each box's image reaches: by the state, by each draw, and otherwise."""
    reach, errors = np.zeros((2, count, n))
    gains = np.zeros((count, n, found.slopes.shape[2] - n))
    boxes, firsts = np.unique(found.boxes, return_index=True)
    if boxes.size:
        sizes = np.maximum.reduceat(np.abs(found.slopes), firsts)
        reach[boxes], gains[boxes] = sizes[:, :, :n].sum(axis=2), sizes[:, :, n:]
        jumps = np.maximum.reduceat(found.centres, firsts) - np.minimum.reduceat(
            found.centres, firsts
        )
        doubtful = np.where(found.undefined[:, None] == 1, np.inf, found.errors)
        errors[boxes] = np.minimum(np.maximum.reduceat(doubtful, firsts) + jumps / 2, 1e100)
    return reach, gains, errors


def _halved(
    cells: NoiseCells, urges: Array, laws: Sequence[Law], at_first: bool
) -> tuple[NoiseCells, Mask]:
    """Halve cells until no urge (N, r) is over 1. Return the parts, and the cells they replace."""
    replaced, sources = np.zeros(len(urges), dtype=bool), np.arange(len(urges))
    discrete = np.array([law.discrete for law in laws])
    while True:
        can = (np.ptp(cells.boxes, axis=2) > 0) & (cells.cuts < MOST_HALVINGS)
        urges = urges * (can & (cells.cuts.sum(axis=1, keepdims=True) < _MOST_CUTS))
        wanted = urges.max(axis=1, initial=0.0) > 1
        if not wanted.any():
            return cells.taken(replaced[sources]), replaced
        replaced[sources[wanted]] = True
        copies = np.arange(len(wanted)).repeat(1 + wanted)
        lower = (np.cumsum(1 + wanted) - 2)[wanted]
        chosen = (urges + np.where(discrete & (urges > 1), np.inf, 0.0))[wanted].argmax(axis=1)
        cells, urges, sources = cells.taken(copies), urges[copies], sources[copies]
        for k, law in enumerate(laws):
            rows = lower[chosen == k]
            ends = law.halves(cells.boxes[rows, k, 0], cells.boxes[rows, k, 1])
            cells.boxes[rows, k, 1], cells.boxes[rows + 1, k, 0] = ends
            for half in (rows, rows + 1):
                cells.cuts[half, k] += 1
                urges[half, k] /= 2
            if law.discrete and at_first:  # under each value, the others matter more or less
                urges[np.append(rows, rows + 1)] *= discrete


def _patches_of(found: Enclosures, kept: Mask) -> Enclosures:
    """Keep the patches of the `kept` boxes, and number those boxes anew."""
    mask = kept[found.boxes]
    boxes = (np.cumsum(kept) - 1)[found.boxes[mask]]
    return Enclosures._make([boxes, *(array[mask] for array in found[1:-1]), 0])


def _joined(parts: list[tuple[NoiseCells, Enclosures]]) -> tuple[NoiseCells, Enclosures]:
    cells = NoiseCells(*map(np.concatenate, zip(*(cells for cells, _ in parts), strict=True)))
    order = np.argsort(cells.owners, kind="stable")
    places, starts = np.argsort(order), np.cumsum([0, *(len(part.owners) for part, _ in parts)])
    renumbered = (
        found._replace(boxes=places[start + found.boxes])
        for (_, found), start in zip(parts, starts, strict=False)
    )
    return cells.taken(order), merged(renumbered)
