"""Averages under the noise, one banded matrix product an axis, with no transition matrix."""

import threading
from collections.abc import Sequence
from math import prod

import numpy as np

from nnverify.checker.grid.lattice import Block
from smc_engine.arrays import Array
from smc_engine.kernels import kernel


class Scratch(threading.local):
    """Arrays that each thread reuses. Fresh ones cost more in page faults than the products do."""

    def __init__(self) -> None:
        self._buffers = [np.empty(0)] * 3

    def take(self, slot: int, *shape: int) -> Array:
        if len(self._buffers[slot]) < prod(shape):
            self._buffers[slot] = np.empty(prod(shape))
        return self._buffers[slot][: prod(shape)].reshape(shape)


def average_slab(
    function: Array,
    outside: float,
    astray: float,
    slab: Block,
    others: Sequence[Sequence[Block]],
    scratch: Scratch,
) -> Array:
    """Return E[function(node + noise)] at the nodes of one slab, flattened, in `scratch`.

    `function` (1 + n, *grid.shape) holds each cell's value at its centre and its slopes in u.
    Beyond the grid it equals `outside`, or `astray` beyond an open side; beyond both, either.
    `others` holds the blocks of every axis but the first.
    """
    parts = function[:, slab.cells]
    alone = slab._replace(nodes=slice(0, len(slab.outside)), cells=slice(None))
    for d, (blocks, cells) in enumerate(zip([[alone], *others], parts.shape[1:], strict=True)):
        # A product takes the leading axis and puts its nodes last, so n of them restore the order.
        value, slope, *later = (part.reshape(cells, -1).T for part in parts)
        parts = scratch.take(d % 2, 1 + len(later), len(value), blocks[-1].nodes.stop)
        tilts = scratch.take(2, *parts.shape[1:])
        for block in blocks:
            np.matmul(slope[:, block.cells], block.moments, out=tilts[:, block.nodes])
            for source, part in zip([value, *later], parts, strict=True):
                np.matmul(source[:, block.cells], block.masses, out=part[:, block.nodes])
        _add(
            parts[0],
            tilts,
            np.concatenate([outside * b.outside + astray * b.astray for b in blocks]),
        )
    return parts.ravel()


@kernel
def _add(total: Array, matrix: Array, row: Array) -> None:
    for i in range(total.shape[0]):
        for j in range(total.shape[1]):
            total[i, j] += matrix[i, j] + row[j]


def spread(weights: Array, axes: Sequence[Sequence[Block]], shape: Sequence[int]) -> Array:
    """Return where `weights` on the nodes land among the cells of a grid of `shape`, flattened."""
    for blocks, cells in zip(axes, shape, strict=True):
        source = weights.reshape(blocks[-1].nodes.stop, -1).T
        weights = np.zeros((len(source), cells))
        for block in blocks:
            weights[:, block.cells] += source[:, block.nodes] @ block.masses.T
    return weights.ravel()
