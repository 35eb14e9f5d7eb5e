"""Averages under the noise, one banded matrix product an axis, with no transition matrix."""

from collections.abc import Sequence

import numpy as np

from nnverify.methods.coupled.lattice import Block
from smc_engine.arrays import Array


def average_slab(
    function: Array, outside: float, slab: Block, others: Sequence[Sequence[Block]]
) -> Array:
    """Return E[function(node + noise)] at the nodes of one slab, flattened.

    `function` (1 + n, *grid.shape) holds each cell's value at its centre and its slopes in u.
    Beyond the grid it equals `outside`. `others` holds the blocks of every axis but the first.
    """
    parts = [part[slab.cells] for part in function]
    alone = slab._replace(nodes=slice(0, len(slab.outside)), cells=slice(None))
    lengths = [len(slab.masses), *function.shape[2:]]
    for blocks, cells in zip([[alone], *others], lengths, strict=True):
        # A product takes the leading axis and puts its nodes last, so n of them restore the order.
        value, slope, *later = (part.reshape(cells, -1).T for part in parts)
        parts = [np.empty((len(value), blocks[-1].nodes.stop)) for _ in range(1 + len(later))]
        for block in blocks:
            averaged = value[:, block.cells] @ block.masses
            averaged += slope[:, block.cells] @ block.moments
            np.add(averaged, outside * block.outside, out=parts[0][:, block.nodes])
            for source, part in zip(later, parts[1:], strict=True):
                np.matmul(source[:, block.cells], block.masses, out=part[:, block.nodes])
    return parts[0].ravel()


def spread(weights: Array, axes: Sequence[Sequence[Block]], shape: Sequence[int]) -> Array:
    """Return where `weights` on the nodes land among the cells of a grid of `shape`, flattened."""
    for blocks, cells in zip(axes, shape, strict=True):
        source = weights.reshape(blocks[-1].nodes.stop, -1).T
        weights = np.zeros((len(source), cells))
        for block in blocks:
            weights[:, block.cells] += source[:, block.nodes] @ block.masses.T
    return weights.ravel()
