import numpy as np
import pytest
import shapely

import nnverify as nv
from nnverify.geometry.overlap import common_point, uncovered_point
from nnverify.geometry.region import Region
from nnverify.geometry.region import in_any as in_any_region
from tests.support.problems import star_polygon

ELL = Region(nv.Shape.polygon([[0, 0], [2, 0], [2, 1], [1, 1], [1, 2], [0, 2]]), 2)


def box(*bounds):
    return Region(nv.Shape.box(bounds), len(bounds))


def in_any(parts, points):
    return np.any([part.contains(points) for part in parts], axis=0)


@pytest.mark.parametrize("seed", range(12))
def test_the_parts_make_up_the_shape_and_the_complement_its_outside(seed):
    random = np.random.default_rng(seed)
    vertices = star_polygon(random, 4 + seed, snap=0.125 if seed % 2 else None)
    region = Region(nv.Shape.polygon(vertices, axes=[2, 0], box=[[-0.5, 0.8]]), 3)
    points = random.uniform(-1.2, 1.2, (2000, 3))
    truth = shapely.contains_xy(shapely.Polygon(vertices), points[:, 2], points[:, 0])
    truth &= (points[:, 1] >= -0.5) & (points[:, 1] <= 0.8)
    assert (region.contains(points) == truth).all()
    assert (in_any(region.parts, points) == truth).all()
    assert (in_any(region.complement, points) == ~truth).all()
    for part in region.parts:
        assert nv.Polytope.box(part.bounds).contains(points[part.contains(points)]).all()


def test_shapes_are_closed():
    assert ELL.contains([[0, 0], [1, 1], [1.5, 1], [2, 0.5]]).all()
    assert not ELL.contains([[np.nextafter(2, 3), 0.5], [1.5, np.nextafter(1, 2)]]).any()


@pytest.mark.parametrize("seed", range(30))
def test_meeting_and_covering_agree_with_shapely_on_lattice_polygons(seed):
    random = np.random.default_rng(seed)
    large = star_polygon(random, 7, radius=6, snap=1)
    small = star_polygon(random, 4, centre=random.uniform(-3, 3, 2), radius=2, snap=1)
    outer, inner = (Region(nv.Shape.polygon(ring), 2) for ring in (large, small))
    outline, other = shapely.Polygon(large), shapely.Polygon(small)
    assert (common_point(inner, outer) is not None) == outline.intersects(other)
    assert (uncovered_point(inner, [outer]) is None) == outline.covers(other)


def test_touching_counts_as_meeting_and_as_covered():
    assert common_point(box([2, 3], [1, 5]), ELL) == [2, 1]
    assert uncovered_point(ELL, [ELL]) is None
    assert uncovered_point(ELL, [box([0, 2], [0, 1]), box([0, 1], [1, 2])]) is None


def test_a_point_on_the_mouth_of_a_pocket_is_outside():
    assert uncovered_point(box([1.5, 1.5], [1.5, 1.5]), [ELL]) == [1.5, 1.5]


@pytest.mark.parametrize("seed", range(20))
def test_covers_leave_a_point_exactly_when_some_point_of_a_fine_lattice_is_left(seed):
    """With whole corners, what is left of a box or of a flat one holds a point of halves."""
    rng = np.random.default_rng(seed)
    ends = np.sort(rng.integers(0, 4, (2, 2)))
    boxes = np.sort(rng.integers(-1, 5, (8, 2, 2)))
    inner, *covers = (Region(nv.Shape.box(box), 2) for box in (ends, *boxes))
    lattice = np.array([*np.ndindex(9, 9)]) / 2
    left = inner.contains(lattice) & ~np.any([c.contains(lattice) for c in covers], axis=0)
    point = uncovered_point(inner, covers)
    assert (point is not None) == left.any()
    if point is not None:
        state = [list(map(float, point))]
        assert inner.contains(state)[0]
        assert not any(cover.contains(state)[0] for cover in covers)


@pytest.mark.parametrize("window", [[[-1, 1], [-1, 1]], [[-np.inf, np.inf], [-1, np.inf]]])
def test_the_boxes_of_many_curved_shapes_lose_none_of_their_states(window):
    rng = np.random.default_rng(0)
    texts = [f"hypot(x0 - ({x}), x1 - ({y})) <= 0.1" for x, y in rng.uniform(-1.2, 1.2, (12, 2))]
    texts += ["x0 * x1 >= 0.7", "sqrt(x0) <= 0.2", "sin(9 * x1) >= 0.99", "x0**2 <= -1"]
    regions = [Region(nv.Shape.where(text), 2) for text in texts]
    points = np.vstack([rng.uniform(-1, 1, (5000, 2)), np.array([*np.ndindex(3, 3)]) - 1])
    truth = np.any([region.contains(points) for region in regions], axis=0)
    assert (in_any_region(regions, points, 0, np.array(window, float)) == truth).all()
    assert np.ptp(regions[0].bounds_within(np.array(window, float)), axis=1).max() < 0.3
