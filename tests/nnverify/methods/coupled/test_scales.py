"""Loops whose noise, or whose motion, is small against their coordinates."""

import math

import numpy as np
import pytest
from scipy.special import ndtr

import nnverify as nv
from nnverify.methods.coupled import budget, mesh
from nnverify.model.working import working_box
from nnverify.step.frame import noise_frame
from tests.support.problems import idle, random_walk

box = nv.Shape.box


def loop(formulas, **given):
    controller = idle(len(formulas), 1)
    return nv.Problem(
        states=["x", "y"][: len(formulas)], next=formulas, controller=controller, **given
    )


@pytest.mark.parametrize("load", [0.7, -1e6 / 3, 0.0])
def test_a_state_that_never_changes_gets_cells_that_floats_can_tell_apart(load, monkeypatch):
    monkeypatch.setattr(budget, "_WORK", (3e7,))
    start, wall = box([[0, 0.1], [load, load]]), nv.Shape.where("x >= 1")
    problem = loop(["x + 0.4", "y"], obstacles=[wall], initial=start, horizon=10, threshold=0.01)
    assert np.ptp(working_box(problem, 10)[1]) > 0.1
    assert nv.verify(problem, "coupled", workers=1).verdict == "fails"


def test_lines_follow_the_runs_in_a_domain_that_is_a_few_floats_wide():
    problem = random_walk(noise=nv.Noise(std=0), domain=box([[0, 1], [0.7, 0.7 + 1e-15]]))
    frame, states = noise_frame(problem, 1), np.array([[0.5, 0.7]])
    grid = mesh.grid_along(frame, mesh.wall_lines(problem, frame), 2_500, states)
    assert all((np.diff(edges) > 0).all() for edges in grid.edges) and grid.shape[0] > 40


@pytest.mark.parametrize(("deviations", "verdict"), [(6, "holds"), (-9, "fails")])
def test_a_wall_some_deviations_from_the_peak_of_a_wide_image(deviations, verdict):
    wall = nv.Shape.where(f"y >= {2000 / 27**0.5 + 0.1 * deviations}")
    given = {"noise": nv.Noise(std=[0, 0.1]), "initial": box([[-10, 10], [0, 0]])}
    problem = loop(["x", "x**3 - 100 * x"], obstacles=[wall], horizon=1, threshold=1e-6, **given)
    result = nv.verify(problem, "coupled", until="verdict", workers=1)
    lower, upper = result.initial_bounds()
    assert result.verdict == verdict and lower <= ndtr(-deviations) <= upper


@pytest.mark.parametrize("centre", [1e9, -3e11])
@pytest.mark.parametrize("below", [6, 1e9, math.inf])
def test_the_first_grid_serves_a_state_that_is_far_larger_than_its_noise(centre, below):
    given = {"noise": nv.Noise(std=1), "initial": box([[centre - 1, centre + 1]]), "horizon": 1}
    domain = box([[centre - below, centre + 6]])
    problem = loop([f"{centre} + 0.5 * (x - {centre})"], domain=domain, threshold=1e-6, **given)
    result = nv.verify(problem, until="verdict", workers=1)
    lower, upper = result.initial_bounds()
    assert (result.verdict, result.method, result.cells) == ("holds", "coupled", 200)
    assert lower <= ndtr(-5.5) + ndtr(-0.5 - below) <= upper


@pytest.mark.parametrize(
    ("name", "verdict"), [("constant-state", "fails"), ("wide-image", "holds")]
)
def test_the_reported_problems(shared, name, verdict, monkeypatch):
    monkeypatch.setattr(budget, "_WORK", (3e8,))
    problem = nv.load_problem(shared / "plants" / f"{name}.toml")
    assert nv.verify(problem, "coupled", workers=1).verdict == verdict
