import numpy as np
import pytest

import nnverify as nv
from nnverify.model.grid import Grid
from nnverify.model.grid_bounds import GridBounds, Planes

EDGES = np.array([0.0, 1.0, 1.5, 4.0]), np.array([-1.0, 0.0, 2.0])
GRID = Grid(np.eye(2), np.zeros(2), EDGES)


def test_values_are_stored_rounded_outward():
    values = np.array([0.0, 1e-300, 1e-30, 0.1, 1 - 1e-12, 1.0])
    stored = np.tile(values, (2, 1))
    bounds = GridBounds.from_arrays(GridBounds.from_values(GRID, stored, stored).to_arrays())
    lower, upper = bounds.lookup(np.mean(GRID.corners(np.arange(6)), axis=0), 1)
    assert np.all((lower <= values) & (values <= upper))
    assert upper == pytest.approx(lower, rel=1e-3, abs=0)


@pytest.mark.parametrize("transform", [np.eye(2), np.array([[1.0, 0.0], [-0.4, 1.0]])])
@pytest.mark.parametrize(
    "vertices",
    [
        [[0.2, 0.1], [1.2, 0.1], [1.2, 1.5], [0.2, 1.5]],
        [[0.2, 0.1], [3, 1.5], [1, 1.9]],
        [[1.5, 0.2], [1.5, 1.0]],
        [[1.0, 0.0]],
    ],
)
def test_the_worst_bound_covers_every_state_of_a_polytope(transform, vertices):
    random = np.random.default_rng(1)
    coefficients = random.uniform([-4, -1, -1], [-2, 1, 1], (2, 6, 3)).astype(np.float32)
    for complement in (False, True):
        planes = Planes(coefficients, np.full((2, 6), complement))
        slack = np.full(2, 1e-9 * (transform[1, 0] != 0))
        bounds = GridBounds(Grid(transform, slack, EDGES), planes, planes)
        states = np.vstack([vertices, random.dirichlet([0.3] * len(vertices), 3_000) @ vertices])
        worst, _ = bounds.worst(nv.Polytope.from_vertices(vertices), 1)
        assert bounds.lookup(states, 1)[1].max() <= worst * (1 + 1e-12) < 1


def test_the_worst_bound_on_a_box_is_attained():
    planes = Planes(np.tile(np.float32([-3, 1, -1]), (2, 6, 1)), np.zeros((2, 6), bool))
    worst, hints = GridBounds(GRID, planes, planes).worst(nv.Polytope.box([[0, 0.5], [1, 2]]), 1)
    assert worst == pytest.approx(np.exp(-3))
    assert hints[0].tolist() == [0.5, 1.0]
