import numpy as np
import pytest
import shapely

import nnverify as nv
from nnverify.clock import limited_by
from nnverify.geometry import partition
from nnverify.geometry.walls import Walls, direction
from tests.support.problems import random_walk, scattered_boxes, star_polygon


def cast(rings, angles_deg, point):
    """The LiDAR image at `point`, by solving for each ray and each wall."""
    image = []
    for angle in np.radians(angles_deg):
        ray, ranges = np.array([np.cos(angle), np.sin(angle)]), []
        for ring in map(np.asarray, rings):
            for start, end in zip(ring, np.roll(ring, -1, axis=0), strict=True):
                system = np.column_stack([ray, start - end])
                if abs(np.linalg.det(system)) > 1e-12:
                    reach, along = np.linalg.solve(system, start - point)
                    ranges += [reach] if reach > 0 and 0 <= along <= 1 else []
        image += list(min(ranges) * ray)
    return np.array(image)


def assert_reads_like_ray_casting(problem, rings, random, count=25):
    axes = list(problem.sensor.axes)
    states = random.uniform(*problem.domain.bounds.T, (10 * count, problem.dimension))
    states = states[~problem.is_unsafe(states)][:count]
    assert len(states) == count
    holds = np.array([face.region.contains(states) for face in problem.faces])
    assert (holds.sum(axis=0) == 1).all()
    for state, index, read in zip(
        states, holds.argmax(axis=0), problem.system.partition.read(states), strict=True
    ):
        face, truth = problem.faces[index], cast(rings, problem.sensor.angles_deg, state[axes])
        assert face.gain @ state + face.offset == pytest.approx(truth, abs=1e-8)
        assert read == pytest.approx(truth, abs=1e-8)


def test_the_maze_has_87_faces(maze):
    assert len(maze.faces) == 87
    rings = [region.shape.ring for region in (maze.domain, *maze.obstacles)]
    assert_reads_like_ray_casting(maze, rings, np.random.default_rng(0))


@pytest.mark.parametrize("seed", range(12))
def test_random_maps_with_slanted_overlapping_and_protruding_obstacles(seed):
    random = np.random.default_rng(seed)
    snap = 1.0 if seed % 2 else None
    rings = [star_polygon(random, 7, radius=12, snap=snap)]
    rings += [star_polygon(random, 6, random.uniform(-6, 6, 2), 4, snap) for _ in range(3)]
    uneven = nv.Lidar(angles_deg=random.uniform(-400, 400, 3))
    problem = random_walk(
        sensor=nv.Lidar(rays=1 + seed % 8) if seed % 3 else uneven,
        domain=nv.Shape.polygon(rings[0]),
        obstacles=[nv.Shape.polygon(ring) for ring in rings[1:]],
    )
    assert_reads_like_ray_casting(problem, rings, random)
    free = shapely.Polygon(rings[0]) - shapely.union_all([*map(shapely.Polygon, rings[1:])])
    area = sum(shapely.Polygon(face.vertices).area for face in problem.faces)
    assert area == pytest.approx(free.area)
    for face in problem.faces[:: len(problem.faces) // 10 + 1]:
        middle = face.vertices.mean(axis=0)
        truth = cast(rings, problem.sensor.angles_deg, middle)
        assert face.gain @ middle + face.offset == pytest.approx(truth, abs=1e-7)


def test_walls_come_in_any_notation_and_only_from_shapes_on_the_sensor_axes():
    problem = random_walk(
        3,
        sensor=nv.Lidar(rays=5, axes=[2, 0]),
        domain=nv.Shape.box([[-4, 4], [-1, 1], [-3, 3]]),
        obstacles=[
            nv.Shape.polygon([[0, 0], [1, 0], [0, 2]], axes=[0, 2]),
            nv.Shape.halfspaces([[-1, -1]], [-5], axes=[0, 2]),
            nv.Shape.box([[-2, -2], [-1, 1]], axes=[2, 0]),
            nv.Shape.box([[-3, -2], [0.9, 1], [-1, 1]]),
        ],
    )
    rings = [
        [[-3, -4], [3, -4], [3, 4], [-3, 4]],
        [[0, 0], [0, 1], [2, 0]],
        [[0, 5], [5, 0], [9, 9]],
        [[-2, -1], [-2, 1]],
    ]
    assert_reads_like_ray_casting(problem, rings, np.random.default_rng(0), count=60)


def test_rays_along_walls_that_are_parallel_up_to_rounding_leave_no_wild_face():
    angles = np.radians(np.arange(0, 360, 60))
    hexagon = np.column_stack([np.cos(angles), np.sin(angles)])
    problem = random_walk(
        sensor=nv.Lidar(rays=12),
        domain=nv.Shape.polygon(4 * hexagon),
        obstacles=[nv.Shape.polygon(hexagon)],
    )
    assert max(np.abs(face.gain).max() for face in problem.faces) < 3
    assert_reads_like_ray_casting(problem, [4 * hexagon, hexagon], np.random.default_rng(0))


def test_a_state_on_a_wall_or_a_border_reads_as_in_a_face_that_holds_it(maze):
    states = np.array([[x, y] for x in range(61) for y in range(61)], dtype=float)
    states = states[~maze.is_unsafe(states)]
    read = maze.system.partition.read(states)
    matched = np.zeros(len(states), dtype=bool)
    for face in maze.faces:
        agrees = np.isclose(states @ face.gain.T + face.offset, read).all(axis=1)
        matched |= face.region.contains(states) & agrees
    assert matched.all()


def test_too_many_faces_are_refused(monkeypatch):
    monkeypatch.setattr(partition, "MAX_FACES", 100)
    problem = random_walk(sensor=nv.Lidar(rays=12), obstacles=[nv.Shape.box([[0, 1], [0, 2]])])
    with pytest.raises(nv.InputError, match=r"sensor\.rays: .* more than 100 faces"):
        problem.mean([[3, 3]])


@pytest.mark.parametrize(("rays", "side"), [(1024, 0), (8, 20)])
def test_a_map_far_past_the_limit_is_refused_before_a_face_is_built(monkeypatch, rays, side):
    monkeypatch.delattr(partition.Cell, "insert")
    problem = random_walk(sensor=nv.Lidar(rays=rays), obstacles=scattered_boxes(side))
    with pytest.raises(nv.InputError, match="more than 100000 faces"):
        problem.mean([[-3.99, -3.99]])


@pytest.mark.parametrize("seed", range(18))
def test_the_early_count_is_a_little_under_the_exact_one(monkeypatch, seed):
    random, snap = np.random.default_rng(seed), [None, 1.0][seed % 2]
    stars = [star_polygon(random, 5, random.uniform(-3, 3, 2), 2, snap) for _ in range(2)]
    shapes = [*map(nv.Shape.polygon, stars)] if seed % 3 else scattered_boxes(2, seed % 2)
    problem, foreseen = random_walk(obstacles=shapes), []
    monkeypatch.setattr(partition, "_foresee", lambda n, added: foreseen.append(n + sum(added)))
    headings = [direction(angle) for angle in nv.Lidar(rays=4 + seed).angles_deg]
    root = partition._arrangement(Walls(problem.domain, problem.obstacles, (0, 1)), headings)
    exact = sum(not cell.settled for cell in root.leaves())
    assert max(foreseen) <= exact
    assert foreseen[-1] >= (0.98 if seed % 3 and not snap else 0.7) * exact


def test_building_a_partition_looks_at_the_clock_throughout_and_can_be_taken_up_again():
    def problem():
        return random_walk(sensor=nv.Lidar(rays=5), obstacles=scattered_boxes(2))

    looks, whole = [], problem()
    with limited_by(lambda: looks.append(1)):
        faces = len(whole.faces)
    assert len(looks) > 3 * faces
    cut_short, allowed = problem(), iter(range(len(looks) - 1))

    def check():
        if next(allowed, None) is None:
            raise TimeoutError

    with limited_by(check), pytest.raises(TimeoutError):
        _ = cut_short.faces
    assert len(cut_short.faces) == faces


@pytest.mark.parametrize("origin", [0, 5e6])
@pytest.mark.parametrize("seed", range(4))
def test_boxes_on_a_lattice_that_touch_nest_or_have_no_width(seed, origin):
    random = np.random.default_rng(seed)
    lows = random.integers(-5, 4, (5, 2))
    boxes = np.stack([lows, lows + random.integers(0, 4, (5, 2))], axis=2)
    boxes = np.concatenate([[[[-4, 4], [-4, 4]]], boxes]) + origin
    domain, *obstacles = map(nv.Shape.box, boxes)
    problem = random_walk(sensor=nv.Lidar(rays=8), domain=domain, obstacles=obstacles)
    rings = [[[a, c], [b, c], [b, d], [a, d]] for (a, b), (c, d) in boxes]
    assert_reads_like_ray_casting(problem, rings, random)


@pytest.mark.parametrize("box", [[[1e12, 1e12 + 10], [0, 10]], [[0, 1e6], [0, 1e-8]]])
def test_a_map_whose_faces_rounding_would_swallow_is_refused(box):
    with pytest.raises(nv.InputError, match=r"sensor\.axes: the map is narrower"):
        random_walk(sensor=nv.Lidar(rays=8), domain=nv.Shape.box(box))
