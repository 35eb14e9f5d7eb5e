"""A large result is rounded on disk: outward, by little, and not at its last horizon."""

from fractions import Fraction

import numpy as np
import pytest

import nnverify as nv
from nnverify.formats import packing
from nnverify.model.grid_bounds import LOG_ZERO, Planes
from nnverify.model.sampling import spread_over
from tests.support.problems import random_walk


@pytest.mark.parametrize("side", [-1, 1])
@pytest.mark.parametrize("dimension", [0, 1, 4])
def test_planes_move_outward_and_little_in_exact_arithmetic(monkeypatch, side, dimension):
    monkeypatch.setattr(packing, "_PLANES_A_BATCH", 70)
    random, shape = np.random.default_rng(dimension), (3, 200, 1 + dimension)
    sizes = random.choice([0, 1e-44, 1e-30, 1e-7, 0.3, 1, 30, LOG_ZERO], shape)
    factors = np.where(random.random(shape) < 0.2, 1, random.normal(size=shape))
    planes = Planes((sizes * factors).astype(np.float32), random.random(shape[:2]) < 0.5)
    rounded = packing._rounded(planes, side)
    exact = np.vectorize(lambda number: Fraction(float(number)), otypes=[object])
    change = exact(rounded.coefficients) - exact(planes.coefficients)
    outward = np.where(planes.complement, -side, side) * change[..., 0]
    tilt = np.abs(change[..., 1:]).sum(axis=2)
    assert (outward >= tilt).all()
    assert (outward + tilt <= (dimension + 1) / 256 * np.abs(planes.coefficients).max(2)).all()
    assert change[:-1].any()
    assert not change[-1].any()


@pytest.mark.parametrize("method", ["coupled", "imc"])
def test_a_large_result_shrinks_and_keeps_its_answers(tmp_path, monkeypatch, method):
    problem = random_walk(initial=nv.Shape.box([[0, 1]] * 2), horizon=10)
    result = nv.verify(problem, method, cells=40, workers=1)
    result.save(tmp_path / "whole")
    monkeypatch.setattr(packing, "LARGE_BYTES", 0)
    result.save(tmp_path / "packed")
    whole, packed = (next((tmp_path / name).glob("*.npz")) for name in ("whole", "packed"))
    assert packed.stat().st_size < whole.stat().st_size / 2.5
    with np.load(whole) as first, np.load(packed) as second:
        assert {k: (a.shape, a.dtype) for k, a in first.items()} == {
            k: (a.shape, a.dtype) for k, a in second.items()
        }
    loaded, states = nv.load_result(packed.parent), spread_over(problem.domain.bounds, 500)
    assert (loaded.initial_bounds(), loaded.shares) == (result.initial_bounds(), result.shares)
    for steps in range(1, 10):
        lost = np.subtract(loaded.interval(states, steps), result.interval(states, steps))
        assert -0.01 < lost[0].min() <= lost[0].max() <= 0 <= lost[1].min() <= lost[1].max() < 0.01
