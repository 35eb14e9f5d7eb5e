import numpy as np
import pytest
import shapely

import nnverify as nv
from nnverify.geometry.overlap import common_point, uncovered_point
from nnverify.geometry.region import Region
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
