import numpy as np
import pytest
import shapely

import nnverify as nv
from nnverify.checker.paper.cells import initial_cells, unsafe_targets
from tests.support.problems import random_walk, star_polygon


def cluttered(seed, **changes):
    random = np.random.default_rng(seed)
    rings = [star_polygon(random, 6, radius=6, snap=0.5)]
    rings += [star_polygon(random, 4, random.uniform(-2, 2, 2), 1.5, snap=0.25) for _ in range(2)]
    domain, obstacle, goal = map(nv.Shape.polygon, rings)
    return random_walk(domain=domain, obstacles=[obstacle], goals=[goal], **changes), rings


def covered(polytopes, points):
    return np.any([polytope.contains(points) for polytope in polytopes], axis=0)


@pytest.mark.parametrize(("seed", "sensor"), [(0, None), (1, None), (2, nv.Lidar(rays=3))])
def test_cells_and_unsafe_targets_cover_all_but_the_goals(seed, sensor):
    problem, rings = cluttered(seed, sensor=sensor)
    cells = [cell.polytope for cell in initial_cells(problem, [3, 3])]
    shares = np.linspace(0, 1, 30)[:, None, None]
    on_edges = [shares * ring + (1 - shares) * np.roll(ring, 1, axis=0) for ring in rings]
    spread = np.random.default_rng(0).uniform(-7, 7, (4000, 2))
    points = np.vstack([spread, *(edge.reshape(-1, 2) for edge in on_edges)])
    unsafe = problem.is_unsafe(points)
    running = ~unsafe & ~problem.is_goal(points)
    assert covered(cells, points[running]).all()
    assert covered(unsafe_targets(problem), points[unsafe]).all()

    assert not covered(cells, spread[~running[: len(spread)]]).any()
    assert np.sum([cell.contains(spread) for cell in cells], axis=0).max() == 1


def test_each_cell_lies_in_its_face():
    problem, _ = cluttered(3, sensor=nv.Lidar(rays=4))
    for polytope, face in initial_cells(problem, [2, 2]):
        points = np.random.default_rng(0).uniform(*polytope.bounds.T, (50, 2))
        outline = shapely.Polygon(problem.faces[face].vertices).buffer(1e-8)
        assert shapely.intersects_xy(outline, points[polytope.contains(points)]).all()


def test_the_maze_starts_from_its_faces(maze):
    assert len(list(initial_cells(maze, [1, 1]))) == len(maze.faces)
