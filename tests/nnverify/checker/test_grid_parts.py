import numpy as np
import pytest

import nnverify as nv
from nnverify.checker import Checker
from nnverify.checker.grid.cells import classify
from nnverify.checker.grid.images import cell_images
from nnverify.step.frame import noise_frame
from tests.support.closed_loops import free_states, random_closed_loop
from tests.support.problems import random_walk


@pytest.mark.parametrize("seed", range(28))
def test_frames_classes_and_images_hold_at_sampled_states(seed):
    problem = random_closed_loop(seed)
    frame = noise_frame(problem, problem.horizon)
    for step in range(problem.horizon):
        transformed = frame.transform @ problem.covariance(step) @ frame.transform.T
        assert transformed == pytest.approx(np.diag(frame.std(step) ** 2), abs=1e-9)

    grid = frame.grid([40, 24, 10, 6][seed % 4])
    classes = classify(problem, grid, frame.noiseless)
    points = np.random.default_rng(seed).uniform(*grid.extent.T, (5_000, grid.dimension))
    states, cells = points @ grid.inverse.T, grid.locate(points)
    for holds, within, meets in (
        (problem.is_unsafe(states), classes.in_unsafe, classes.meets_unsafe),
        (problem.is_goal(states), classes.in_goal, classes.meets_goal),
    ):
        assert np.all((within.ravel()[cells] <= holds) & (holds <= meets.ravel()[cells]))

    images = cell_images(Checker(problem, 1), grid, classes.live)
    states = free_states(problem, 3_000)
    points, means = states @ grid.transform.T, problem.mean(states) @ grid.transform.T
    cells = grid.locate(points)
    boxes = images.cell_boxes(grid.size)[cells]
    assert np.all((boxes[..., 0] <= means) & (means <= boxes[..., 1]))
    low, high = grid.corners(cells)
    alone = np.bincount(images.cells)[cells] == 1
    patches, places = np.searchsorted(images.cells, cells), 2 * (points - low) / (high - low) - 1
    affine = images.centres[patches] + np.einsum("pij,pj->pi", images.slopes[patches], places)
    assert np.all((np.abs(means - affine) <= images.errors[patches])[alone])


def test_a_shared_edge_is_an_overlap_only_without_noise_across_it():
    problem = random_walk(noise=nv.Noise(std=[1, 0]), obstacles=[nv.Shape.box([[0, 1], [0, 1]])])
    frame = noise_frame(problem, 1)
    meets = classify(problem, frame.grid(8), frame.noiseless).meets_unsafe
    assert np.flatnonzero(meets[4]).tolist() == [3, 4, 5]
    assert np.flatnonzero(meets[:, 4]).tolist() == [4]


def test_noises_with_no_common_coordinates_are_refused():
    covariances = np.eye(2), np.diag([1, 2]), [[1, 0.5], [0.5, 1]]
    problem = random_walk(noise=[nv.Noise(covariance=c) for c in covariances])
    assert noise_frame(problem, 2).slack.max() == 0
    with pytest.raises(nv.InputError, match='method="paper"'):
        nv.verify(problem)
