import numpy as np
import pytest

import nnverify as nv
from nnverify.geometry.polytope_list import PolytopeList
from nnverify.model.cell_bounds import CellBounds

# The square [0, 2]², cut along its diagonal.
TRIANGLES = [[[0, 0], [2, 0], [2, 2]], [[0, 0], [0, 2], [2, 2]]]
CELLS = PolytopeList.of([nv.Polytope.from_vertices(vertices) for vertices in TRIANGLES])
BOUNDS = CellBounds(CELLS, np.array([[0, 0], [0.1, 0.3]]))


def test_a_state_gets_the_worst_of_its_cells_and_one_outside_them():
    lower, upper = BOUNDS.lookup(np.array([[3.0, 0.0], [1.5, 0.5], [1.0, 1.0], [0.0, 2.0]]), 1)
    assert upper.tolist() == [1.0, 0.1, 0.3, 0.3]
    assert not lower.any()


@pytest.mark.parametrize(
    ("vertices", "expected"),
    [([[0.2, 0.1], [1.9, 1.8], [2, 0]], 0.1), ([[1, 0], [1, 1]], 0.3), ([[1.5, 0.5]], 0.1)],
)
def test_the_worst_bound_counts_just_the_cells_that_are_met(vertices, expected):
    assert BOUNDS.worst(nv.Polytope.from_vertices(vertices), 1)[0] == expected


def test_the_saved_arrays_keep_their_names_and_meaning():
    arrays = {
        "normals": np.array([[1.0], [-1.0], [1.0], [-1.0]]),
        "offsets": np.array([1.0, 0.0, 2.0, -1.0]),
        "starts": np.array([0, 2, 4]),
        "boxes": np.array([[[0.0, 1.0]], [[1.0, 2.0]]]),
        "upper": np.array([[0, 0], [0.25, 0.5]]),
    }
    bounds = CellBounds.from_arrays(arrays)
    assert bounds.lookup(np.array([[0.5], [1.5]]), 1)[1].tolist() == [0.25, 0.5]
    assert bounds.to_arrays().keys() == arrays.keys()
    with pytest.raises(ValueError, match="do not fit"):
        CellBounds.from_arrays(arrays | {"upper": np.zeros((2, 3))})


def test_clearances_are_zero_for_a_box_that_touches_and_take_unbounded_boxes():
    assert CELLS.clearances(np.array([[2.0, np.inf], [-np.inf, np.inf]])).tolist() == [0, 0]
    distances = CELLS.clearances(np.array([[5.0, np.inf], [0.0, 1.0]]), 2.0)
    assert distances == pytest.approx([1.5, 2.0])


@pytest.mark.parametrize("dimension", [1, 2, 3])
def test_containing_finds_the_pairs_that_each_polytope_finds(dimension):
    random = np.random.default_rng(dimension)
    corners = random.integers(0, 9, (40, 1, dimension)) + random.integers(0, 4, (40, 5, dimension))
    cells = PolytopeList.of([nv.Polytope.from_vertices(vertices) for vertices in corners])
    points = random.integers(0, 24, (600, dimension)) / 2  # many on facets
    found = np.zeros((len(points), len(cells)), dtype=bool)
    found[cells.containing(points)] = True
    assert np.array_equal(found.T, [cells[i].contains(points) for i in range(len(cells))])
