"""The product in blocks is numpy's, and stays within the room that it asks for."""

import numpy as np
from numba import njit

from nnverify.numerics.product import multiply, padded


@njit
def compiled(a, turned, b, stride, c, rows, depth, columns):
    multiply(a, turned, b, stride, c, rows, depth, columns)


def test_every_small_shape_gives_the_product_whatever_lies_in_the_padding():
    rng = np.random.default_rng(0)
    for rows, depth, columns, turned in rng.integers(0, [20, 12, 42, 2], (600, 4)).tolist():
        left, right = rng.integers(-9, 10, (rows, depth)), rng.integers(-9, 10, (depth, columns))
        a, b, c = np.full((3, 64, 56), np.nan)
        (a.T if turned else a)[:rows, :depth], b[:depth, :columns] = left, right
        c[:] = 0.5
        compiled(a, bool(turned), b.ravel(), 56, c, rows, depth, columns)
        assert (c[:rows, :columns] == left @ right).all()
        assert (c[padded(rows) :] == 0.5).all() and (c[:, padded(columns) :] == 0.5).all()
