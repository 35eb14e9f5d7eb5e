"""The lattice of means, at whose nodes expectations under one step's noise are computed."""

from dataclasses import dataclass, replace
from functools import cached_property
from math import frexp, ldexp, prod
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtr

from nnverify.model.grid import Grid, Indices, Mask
from nnverify.numerics.gaussian import interval_moments, mass_outside
from smc_engine.arrays import Array

FLOOR = 1e-40  # added to every function before it is averaged, so that no average is less
BAND = 15.0  # standard deviations; the mass beyond is under 1e-10 of FLOOR

_OVERHANG = 4.0  # standard deviations by which the lattice may reach beyond the grid
_FINEST, _COARSEST = 1 / 128, 2.5  # spacings of nodes, in standard deviations
_EXACT = 1e-12  # of a coordinate: a finer spacing would be lost in its rounding
_BLOCK = 64  # nodes to one matrix product
_SLAB = 2**17  # nodes to one task, roughly


class Block(NamedTuple):
    """For some nodes of an axis and the cells in their band: the averages of 1 and of u."""

    nodes: slice
    cells: slice
    masses: Array  # (cells, nodes)
    moments: Array  # (cells, nodes)
    outside: Array  # (nodes,), the mass beyond the grid's walls
    astray: Array  # (nodes,), and beyond its open sides


@dataclass(frozen=True, eq=False)
class Axis:
    """The nodes on one axis.

    A smoothed axis has evenly spaced nodes, of which the first and the last only serve to measure
    curvature. If the noise is too small for that, the axis has a node at both ends of every cell,
    and the noise is taken to stay within `reach`, but with probability `tail`.
    """

    edges: Array
    std: float
    nodes: Array
    smoothed: bool
    reach: float = 0.0
    tail: float = 0.0
    open_sides: tuple[bool, bool] = (False, False)  # beyond these, nothing is known

    @property
    def squared_spacing(self) -> float:
        """In variances, and 0 if the axis is not smoothed."""
        return ((self.nodes[1] - self.nodes[0]) / self.std) ** 2 if self.smoothed else 0.0

    def around(self, lows: Array, highs: Array) -> tuple[Indices, Indices]:
        """Return the nodes on either side of each interval and its reach: past the ends if none."""
        if self.std > 0:
            below = np.searchsorted(self.nodes, lows - self.reach, "left") - 1
            return below, np.searchsorted(self.nodes, highs + self.reach, "right")
        # With no noise the cells are closed, so a state on a line needs only one of its two.
        last = len(self.nodes) - 1
        below = np.searchsorted(self.nodes, lows, "right") - 1 - (lows == self.nodes[last])
        above = np.searchsorted(self.nodes, highs, "left") + (highs == self.nodes[0])
        on_line = (lows == highs) & (below > above)
        return below, np.where(on_line, below + 1, above)

    def bands(self, length: int) -> list[tuple[slice, slice]]:
        """Split the nodes into runs of even `length`; pair each with the cells that it reaches."""
        count, found = len(self.nodes), []
        for first in range(0, count, length):
            stop = min(first + length, count)
            cells = first // 2, stop // 2
            if self.smoothed:
                ends = self.nodes[[first, stop - 1]] + np.array([-BAND, BAND]) * self.std
                low, high = np.searchsorted(self.edges, ends)
                cells = max(low - 1, 0), min(high, len(self.edges) - 1)
            found.append((slice(first, stop), slice(*cells)))
        return found

    def block(self, nodes: slice, cells: slice) -> Block:
        means = self.nodes[nodes]
        if not self.smoothed:
            masses = np.repeat(np.eye(len(means) // 2), 2, axis=1)
            ends = np.tile([-1.0, 1.0], len(masses))
            return Block(nodes, cells, masses, masses * ends, *np.zeros((2, len(means))))
        low, high = self.edges[:-1][cells, None], self.edges[1:][cells, None]
        masses, moments = interval_moments(low, high, means, self.std)
        far = np.maximum(low - means, means - high) > BAND * self.std
        masses[far] = moments[far] = 0.0
        walls = np.where(self.open_sides, [-np.inf, np.inf], self.edges[[0, -1]])
        gates = np.where(self.open_sides, self.edges[[0, -1]], [-np.inf, np.inf])
        outside, astray = (mass_outside(low, high, means, self.std) for low, high in (walls, gates))
        return Block(nodes, cells, masses, moments, outside, astray)


class Covers(NamedTuple):
    """For each patch, the nodes around its image, and what holds where it leaves the lattice."""

    ranges: NDArray[np.int32]  # (P, n, 2), first and last; with first >= last, there is no node
    sizes: Array  # (P,), the number of nodes
    returns: (
        Array  # (P,), from beyond, bounds the chance not to fail at once; -1 if it stays within
    )


@dataclass(frozen=True, eq=False)
class Lattice:
    """The tensor product of `axes`."""

    axes: tuple[Axis, ...]

    @cached_property
    def shape(self) -> tuple[int, ...]:
        return tuple(len(axis.nodes) for axis in self.axes)

    @property
    def size(self) -> int:
        return prod(self.shape)

    @property
    def tail(self) -> float:
        return sum(axis.tail for axis in self.axes)

    @cached_property
    def bands(self) -> list[list[tuple[slice, slice]]]:
        """Each axis in runs. One run of the first axis, with all the others, is a slab."""
        # Few rows make a slow matrix product, and many a long task with large scratch arrays.
        rows = max(_SLAB * self.shape[0] // self.size, min(8, self.shape[0] // 8), 2)
        lengths = [min(rows // 2 * 2, _BLOCK)] + [_BLOCK] * (len(self.axes) - 1)
        return [axis.bands(length) for axis, length in zip(self.axes, lengths, strict=True)]

    @cached_property
    def entries(self) -> list[int]:
        """For each axis, the number of Gaussian masses in its bands."""
        return [
            sum((n.stop - n.start) * (c.stop - c.start) for n, c in runs) for runs in self.bands
        ]

    @cached_property
    def multiplications(self) -> float:
        """The cost of one average over the whole lattice."""
        total, rest = 0.0, float(prod(len(axis.edges) - 1 for axis in self.axes))
        for d, (axis, entries) in enumerate(zip(self.axes, self.entries, strict=True)):
            rest /= len(axis.edges) - 1
            total += (1 + len(self.axes) - d) * entries * rest
            rest *= len(axis.nodes)
        return total

    def covers(self, boxes: Array, undefined: NDArray[np.int8]) -> Covers:
        """Find the nodes around each of `boxes` (P, n, 2). See `Enclosures` for `undefined`."""
        ranges = np.empty(boxes.shape, dtype=np.int32)
        sizes, returns = np.ones(len(boxes)), np.full(len(boxes), -1.0)
        for d, axis in enumerate(self.axes):
            first, last = int(axis.smoothed), len(axis.nodes) - 1 - axis.smoothed
            low, high = axis.around(boxes[:, d, 0], boxes[:, d, 1])
            for leaves, is_open in zip((low < first, high > last), axis.open_sides, strict=True):
                chance = 1.0 if is_open else ndtr(-_OVERHANG) * axis.smoothed
                returns[leaves] = np.maximum(returns[leaves], chance)
            low, high = np.clip(low, first, last), np.clip(high, first, last)
            ranges[:, d, 0], ranges[:, d, 1] = low, high
            sizes *= np.where(low < high, high - low + 1, 0)
        gone = np.flatnonzero(sizes == 0)
        for d, axis in enumerate(self.axes):
            distances = axis.edges[0] - boxes[gone, d, 1], boxes[gone, d, 0] - axis.edges[-1]
            for distance, is_open in zip(distances, axis.open_sides, strict=True):
                if not is_open:
                    back = ndtr(-distance / axis.std) if axis.smoothed else distance <= axis.reach
                    returns[gone] = np.minimum(returns[gone], back)
        # An undefined step fails at once, as one that leaves the domain does.
        sizes[undefined > 0], returns[undefined == 1], returns[undefined == 2] = 0.0, 1.0, 0.0
        return Covers(ranges, sizes, returns)


def lay_lattice(
    grid: Grid, std: Array, hull: Array, nodes: float, reach: tuple[float, float], sides: Mask
) -> Lattice:
    """Lay about so many `nodes` over the means in `hull` (n, 2), at one spacing in `std` units.

    Axes whose noise is too small for that are not smoothed. It is cut off after a number of
    standard deviations in the range `reach`. `sides` (n, 2) are the open ones.
    """
    widened = grid.extent + np.outer(std, [-_OVERHANG, _OVERHANG])
    spans = np.clip(hull, widened[:, :1], widened[:, 1:])
    # Nodes must be whole multiples of their spacing, exactly.
    finest = _EXACT * np.abs(widened).max(axis=1)
    smoothed = std > finest
    lengths = np.ptp(spans, axis=1) / np.where(smoothed, std, 1.0)
    spacings = np.geomspace(_FINEST, _COARSEST, 160)
    while True:
        counts = np.where(smoothed, lengths / spacings[:, None] + 4, 2 * np.array(grid.shape))
        fitting = spacings[counts.prod(axis=1) <= nodes]
        savings = counts[-1] / (2 * np.array(grid.shape))
        if fitting.size or savings.max() <= 1:
            break
        smoothed[savings.argmax()] = False
    spacing = fitting[0] if fitting.size else _COARSEST
    axes = (
        _smoothed_axis(edges, std[d], spans[d], max(spacing * std[d], finest[d]))
        if smoothed[d]
        else _sliced_axis(edges, std[d], reach)
        for d, edges in enumerate(grid.edges)
    )
    ends = sides.tolist()
    return Lattice(tuple(replace(a, open_sides=tuple(s)) for a, s in zip(axes, ends, strict=True)))


def _smoothed_axis(edges: Array, std: float, span: Array, spacing: float) -> Axis:
    mantissa, exponent = frexp(spacing)
    step = ldexp(round(mantissa * 256), exponent - 8)
    # The usable nodes reach strictly beyond `span`, by more than the rounding of the quotients.
    first, last = np.floor(span[0] / step - 1e-3), np.ceil(span[1] / step + 1e-3)
    return Axis(edges, std, np.arange(first - 1, last + 2) * step, smoothed=True)


def _sliced_axis(edges: Array, std: float, reach: tuple[float, float]) -> Axis:
    nodes = np.repeat(edges, 2)[1:-1]
    if std == 0:
        return Axis(edges, std, nodes, smoothed=False)
    # Reaching over a small part of a cell costs little, and leaves a smaller tail.
    deviations = float(np.clip(np.median(np.diff(edges)) / (8 * std), *reach))
    return Axis(edges, std, nodes, False, deviations * std, 2.01 * ndtr(-deviations))
