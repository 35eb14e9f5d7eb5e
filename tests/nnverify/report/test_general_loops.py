"""The report on loops with formulas, curved and timed shapes, open domains and no horizon."""

import dataclasses
import html
import math

import numpy as np
import pytest
import shapely
from matplotlib.figure import Figure
from scipy.stats import norm

import nnverify as nv
from nnverify.estimation import Estimate
from nnverify.model.bounds import Cause
from nnverify.report import plot_horizon, plot_regions, write_report
from nnverify.report.causes import cause_rows
from nnverify.report.planes import Plane, chosen_planes
from nnverify.report.timeline import timeline
from tests.support.commands import nnverify
from tests.support.painted import Ramp, painted

box, where = nv.Shape.box, nv.Shape.where


def swinging(**changes):
    arguments = {
        "states": ["θ", "速度"],
        "controls": ["u"],
        "derivative": ["速度", "where(θ<0, u, -u) - sin(θ) - 速度"],
        "period": 0.5,
        "controller": nv.Network([np.eye(2), np.eye(2)], [[0, 0], [0, 0]], ["tanh"]),
        "actions": [[0.01], [-0.01]],
        "obstacles": [where("hypot(θ - 1, 速度) <= 0.2").during(5)],
        "goals": [where("hypot(θ, 速度) <= 0.1")],
        "initial": [box([[0.9, 1], [0, 0]]), box([[-1, -0.9], [0, 0.1]])],
        "kind": "reach-avoid",
        "horizon": math.inf,
        "threshold": 0.01,
    }
    return nv.Problem(**arguments | changes)


@pytest.mark.filterwarnings("error")
def test_the_page_describes_the_problem_and_marks_the_estimate(tmp_path):
    estimate = Estimate(np.array([1.0, 0.0]), 2.3e-7, (1e-7, 5e-7), 1005)
    page = write_report(nv.Result(swinging(), "coupled", math.inf), tmp_path, estimate)
    source = page.read_text("utf-8")
    assert "θ<0" not in source
    for expected in (
        "d(速度)/dt = where(θ<0, u, -u)",
        "not for the exact flow",
        "from step 5 on: hypot(θ - 1, 速度) <= 0.2",
        "θ in [0.9, 1], 速度 = 0\nθ in [-1, -0.9], 速度 in [0, 0.1]",
        "2 → 2 → 2, tanh",
        "[0.01]\n[-0.01]",
        "the safe part of the working region",
        "Estimate, not a proof",
        "about 2.3e-7",
        "suggests that the property holds",
        "The simulation stops after 1,005 steps",
    ):
        assert expected in html.unescape(source)


def test_axes_carry_names_and_timed_shapes_are_told_apart():
    problem = swinging(
        states=["p", "v"],
        derivative=["v", "-p"],
        goals=[where("p <= 0")],
        obstacles=[where("p**2 >= 0.5").during(5, 9)],
    )
    ax = plot_regions(nv.Result(problem, "coupled", math.inf), Figure().add_subplot())
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("p", "v")
    assert "timed obstacle" in [text.get_text() for text in ax.get_legend().get_texts()]


@pytest.mark.parametrize("axes", [(0, 1), (2, 0), (1,)])
def test_curved_sections_agree_with_membership(axes):
    shell = where(["hypot(x0, x1, x2) <= 3", "hypot(x0, x1) >= 1", "sqrt(x1 + 2) >= 0.5"])
    problem = painted(3, obstacles=[shell]).problem
    plane = Plane(problem, axes, np.array([0.3, 0.2, 1.1]))
    states = plane.pixel_centres(90).reshape(-1, 3)
    places = np.column_stack([states[:, axes], np.full(len(states), 0.5)])[:, :2]
    drawn = shapely.intersects_xy(plane.section(problem.obstacles), places)
    inside = problem.obstacles[0].contains(states)
    assert (drawn != inside).mean() < 0.02 * inside.mean()


def test_a_huge_domain_is_shown_close_up_and_whole():
    near, whole = chosen_planes(painted(domain=box([[-1e6, 4], [-4, 4]])))
    assert -50 < near.box[0, 0] < -2 and whole.box[0, 0] == -1e6


def test_bounds_for_one_horizon_are_not_drawn_at_others():
    class Alone(Ramp):
        only = 3

    result = painted(bounds=(Alone(),))
    ax = plot_horizon(result, Figure().add_subplot(), runs=10)
    (upper,) = (line.get_ydata() for line in ax.lines if line.get_label() == "upper bound, 3 steps")
    np.testing.assert_allclose(upper, result.initial_bounds().upper)


def test_the_timeline_has_the_true_spread_and_the_hazards_at_their_steps():
    wall = where("x1 >= 2.5").during(2, 3)
    problem = painted(A=np.zeros((2, 2)), obstacles=[wall], goals=()).problem
    line = timeline(problem, np.zeros(2), 4, None)
    np.testing.assert_allclose(
        line.spread[4, 1:4, 0], norm.ppf([0.05, 0.5, 0.95], 0, 0.4), atol=0.1
    )
    heights = np.linspace(*line.views[1], line.shapes.shape[1])
    assert line.shapes[1, np.searchsorted(heights, 2.6)].tolist() == [0, 0, 2, 2, 0]
    assert not line.shapes[1, np.abs(heights) < 2.4].any()


def test_causes_are_grouped_by_hazard_and_shown_only_for_the_bound_that_counts():
    class Summed(Ramp):
        def causes(self, polytope, steps):
            total = self.worst(polytope, steps)[0]
            parts = [("a", 1, 0.01), ("b", 3, 0.3), ("a", 2, 0.2), ("a", 3, 0.49)]
            return [Cause(name, (step, step), share * total) for name, step, share in parts]

    class Better(Ramp):
        def worst(self, polytope, steps):
            return 1e-9, np.empty((0, 2))

    result = painted(bounds=(Summed(),))
    rows = [(row.hazard, row.steps, round(row.share, 6)) for row in cause_rows(result)]
    assert rows == [("a", "2 to 3, most at 3", 0.7), ("b", "3", 0.3)]
    assert cause_rows(dataclasses.replace(result, bounds=(Summed(), Better()))) == []


def test_an_undecided_verdict_comes_with_an_estimate(cases):
    arguments = ["verify", cases / "maze-32.toml", "--horizon", 1, "--cells", 1, "--workers", 1]
    out = nnverify(*arguments).out
    assert out.startswith("Verdict: undecided") and "Estimate, not a proof" in out


def test_a_saved_barrier_names_the_hazard_and_the_step_that_matter(tmp_path):
    walls = [where("x0 <= -9"), where("x1 >= 1.5").during(2, 2)]
    problem = painted(A=np.zeros((2, 2)), obstacles=walls, goals=()).problem
    nv.verify(problem, "barrier", workers=1).save(tmp_path)
    result = nv.load_result(tmp_path)
    rows = cause_rows(result)
    assert rows[0][:2] == ("obstacle[1]", "2") and rows[0].bound >= norm.sf(1.5 / 0.4)
    assert sum(row.bound for row in rows) == pytest.approx(result.initial_bounds().upper)
