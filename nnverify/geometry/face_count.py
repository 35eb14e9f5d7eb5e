"""Counts the faces of a LiDAR's partition in floating point, far sooner than they can be built.

Each piece into which earlier lines cut a segment adds one face. Lines that floats cannot tell
apart count as one, and a segment that may have met a wall ends there, so the count errs low. It
serves only to refuse a map early.
"""

from collections.abc import Iterable, Iterator, Sequence

import numpy as np
from numpy.typing import NDArray

from nnverify.geometry import planar
from nnverify.geometry.planar import Cell, Point
from nnverify.geometry.walls import Direction, Walls, frame
from smc_engine.arrays import Array

Indices = NDArray[np.intp]

_BLUR = 1e-10  # as a share of the largest coordinate: far above rounding, far below any real gap
_PAIRS_A_BATCH = 2**21  # of a ray and a line


def added_faces(
    walls: Walls, corners: Sequence[Point], headings: Iterable[Direction], cells: Iterable[Cell]
) -> Iterator[int]:
    """Yield, in batches, how many faces the segments from `corners` along `headings` add.

    `cells` are the free cells that the walls alone make. Without them the count is lower, but it
    takes the first segment to reach each island for a face.
    """
    origins = np.array([planar.coordinates(corner) for corner in corners])
    cuts = [[*map(planar.coordinates, edge[:2])] for cell in cells for edge in cell.outline]
    lines = np.concatenate([walls.ends, np.reshape(cuts, (-1, 2, 2))])
    blur = _BLUR * np.abs(walls.ends).max()
    for heading in headings:
        axes = np.transpose(frame(heading)) / np.linalg.norm(frame(heading)[1])
        turned, starts, new = lines @ axes, origins @ axes, []
        order = np.argsort(starts[:, 0])  # neighbouring rays pass few lines between them
        for batch in np.array_split(order, 1 + len(order) * len(lines) // _PAIRS_A_BATCH):
            if not batch.size:
                continue
            ray, line, near, far = _touches(starts[batch], turned, blur)
            stops = line < len(walls.segments)
            for pair in np.flatnonzero(stops & (near <= blur)).tolist():  # as in `Walls.cast`
                wall = walls.segments[line[pair]].line
                stops[pair] = planar.side(wall, corners[batch[ray[pair]]]) != 0
            lengths = np.full(len(batch), np.inf)
            np.minimum.at(lengths, ray[stops], near[stops])
            lengths[np.isinf(lengths)] = 0.0
            segments = origins[batch, None] + (lengths[:, None] * [0, 1])[..., None] * axes[:, 1]
            pieces = _gaps(ray, near, far, lengths, blur)
            middles = segments[pieces > 0].mean(axis=1).tolist()
            pieces[pieces > 0] *= np.array([walls.is_free(_point(*xy)) for xy in middles], bool)
            new.append(segments[pieces > 0])
            yield int(pieces.sum())
        lines = np.concatenate([lines, *new])


def _point(x: float, y: float) -> Point:
    """Like `planar.point_at`, which takes long to bring its result to lowest terms."""
    (a, b), (c, d) = x.as_integer_ratio(), y.as_integer_ratio()
    return a * d, c * b, b * d


def _touches(starts: Array, lines: Array, blur: float) -> tuple[Indices, Indices, Array, Array]:
    """Find the `lines` (L, 2, 2) that come within `blur` of the rays from `starts` (R, 2).

    The rays run along the second axis. Returns the pairs, and from where to where each touches.
    """
    low = np.minimum(lines[:, 0, 0], lines[:, 1, 0]) - blur
    high = np.maximum(lines[:, 0, 0], lines[:, 1, 0]) + blur
    close = np.flatnonzero((low <= starts[:, 0].max()) & (starts[:, 0].min() <= high))
    ahead = lines[close, :, 1].max(axis=1) + blur >= starts[:, 1:]
    ray, line = np.nonzero((low[close] <= starts[:, :1]) & (starts[:, :1] <= high[close]) & ahead)
    line = close[line]
    (x0, y0), (x1, y1) = (lines[line] - starts[ray, None]).transpose(1, 2, 0)
    with np.errstate(divide="ignore", invalid="ignore"):
        shares = np.nan_to_num((np.array([[-blur], [blur]]) - x0) / (x1 - x0))
    first, second = y0 + shares.clip(0, 1) * (y1 - y0)
    near, far = np.minimum(first, second), np.maximum(first, second)
    kept = far >= -blur
    return ray[kept], line[kept], near[kept], far[kept]


def _gaps(ray: Indices, near: Array, far: Array, lengths: Array, blur: float) -> Indices:
    """Count the stretches of each ray, up to its length, that nothing touches."""
    kept, each = near < lengths[ray], np.arange(len(lengths))
    rays = np.concatenate([ray[kept], each, each])
    # With beginnings and ends sorted apart, a gap lies between an end and the next beginning.
    begins = np.concatenate([near[kept], np.zeros(len(each)), lengths])
    ends = np.concatenate([far[kept], np.zeros(len(each)), lengths])
    by_begin, by_end = np.lexsort((begins, rays)), np.lexsort((ends, rays))
    rays = rays[by_begin]
    is_gap = (rays[1:] == rays[:-1]) & (begins[by_begin][1:] > ends[by_end][:-1] + blur)
    return np.bincount(rays[1:][is_gap], minlength=len(lengths)) * (lengths > blur)
