"""The plots on a user's own axes, read back and compared with the result."""

import numpy as np
import pytest
import shapely
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from scipy.stats import norm

import nnverify as nv
from nnverify.report import plot_bounds, plot_horizon, plot_regions, plot_trajectories
from nnverify.report.planes import Plane, chosen_planes
from nnverify.report.scale import Scale
from tests.support.painted import painted


@pytest.fixture
def ax():
    return Figure(layout="constrained").add_subplot()


def colours_at(ax, *points):
    canvas = FigureCanvasAgg(ax.figure)
    canvas.draw()
    pixels = np.asarray(canvas.buffer_rgba())[::-1, :, :3].astype(int)
    return [pixels[int(y), int(x)] for x, y in ax.transData.transform(points)]


def lines(ax):
    return {line.get_label(): line.get_xydata() for line in ax.lines}


@pytest.mark.parametrize("bound", ["upper", "lower"])
def test_a_bound_has_the_colour_that_the_bar_gives_it(ax, bound):
    result = painted(4)
    options = {"bound": bound, "horizon": 2, "axes": (3, 0), "through": [0, -1, 0, 0]}
    assert plot_bounds(result, ax, **options) is ax
    points = np.array([[2.0, -1.5], [-2.0, 2.0], [2.0, 0.5], [-1.5, -1.0]])
    values = getattr(result, bound)([[x0, -1, 0, x3] for x3, x0 in points], 2)
    shown = colours_at(ax, *points)
    on_bar = colours_at(ax.figure.axes[1], *([0.5, min(value, 0.9)] for value in values))
    np.testing.assert_allclose(shown, on_bar, atol=8)


def test_regions_take_each_bound_on_its_own_side(ax):
    plot_regions(painted(), ax)
    # At x0 = 0 the upper bound passes the threshold at x1 = 1.22, and the lower one at 2.22.
    shown = colours_at(ax, (0, 1.0), (0, 1.4), (0, 2.0), (0, 2.4), (-2.5, 1.5))
    keys = {patch.get_label(): patch.get_facecolor() for patch in ax.get_legend().get_patches()}
    names = ["proven safe", "undecided", "undecided", "proven unsafe", "obstacle"]
    np.testing.assert_allclose(shown, [np.multiply(keys[n][:3], 255) for n in names], atol=1.5)


@pytest.mark.parametrize("threshold", [0, 1e-300, 1e-30, 0.01, 0.05, 0.999])
def test_the_colour_turns_exactly_at_the_threshold(threshold):
    scale = Scale(threshold)
    levels = scale.levels(np.array([0, threshold, np.nextafter(threshold, 1), 1]))
    red, _, blue, _ = scale.colours(levels.astype(int)).T
    assert (red > blue).tolist() == [False, False, True, True]


def test_the_horizon_plot_shows_the_bounds_and_a_true_simulation(ax):
    result = painted(1, obstacles=(), goals=(), initial=nv.Shape.box([[0, 3.9]]))
    drawn = lines(plot_horizon(result, ax, runs=20_000))
    bounds = np.array([result.initial_bounds(k) for k in (1, 2, 3)])
    np.testing.assert_allclose(drawn["lower bound"][1:, 1], bounds[:, 0])
    np.testing.assert_allclose(drawn["upper bound"][1:, 1], bounds[:, 1])
    truth = norm.sf(4, 0.9 * 3.9, 0.4)
    assert drawn["20,000 runs, 95% interval"][1, 1] == pytest.approx(truth, rel=0.1)


def test_trajectories_start_at_the_worst_state_and_failures_are_marked(ax):
    result = painted(noise=nv.Noise(std=2))
    drawn = lines(plot_trajectories(result, ax, runs=30))
    np.testing.assert_array_equal(drawn.pop("start"), [result.worst_state])
    assert sum(map(len, drawn.values())) == 30
    for label, ends in drawn.items():
        assert len(ends) and (result.problem.is_unsafe(ends) == label.endswith("fail")).all()


def test_sections_agree_with_membership():
    notched = nv.Shape.polygon([[-3, -3], [3, -2], [0, 0], [2, 3], [-2, 2]], axes=(2, 0))
    slanted = nv.Shape.halfspaces([[1, 1, 1], [-1, 2, 0.5]], [1, 1])
    problem = painted(3, obstacles=[notched, slanted]).problem
    for axes in [(0, 2), (2, 1), (0, 1)]:
        plane = Plane(problem, axes, np.array([0.31, -0.73, 1.17]))
        states = plane.pixel_centres(37).reshape(-1, 3) + 1e-4 * np.isin(range(3), axes[0])
        for region in problem.obstacles:
            drawn = shapely.intersects_xy(plane.section([region]), states[:, axes])
            np.testing.assert_array_equal(drawn, region.contains(states))


@pytest.mark.parametrize("n", range(1, 9))
def test_the_chosen_slices_show_every_axis(n):
    pairs = [plane.axes for plane in chosen_planes(painted(n))]
    assert {axis for pair in pairs for axis in pair} == set(range(n))
    assert len(set(pairs)) == len(pairs) <= 4


@pytest.mark.parametrize(
    "options",
    [{"bound": "mean"}, {"horizon": 4}, {"axes": (0, 2)}, {"axes": (1, 1)}, {"through": [0]}],
)
def test_wrong_arguments_are_named(ax, options):
    with pytest.raises(nv.InputError, match=next(iter(options))):
        plot_bounds(painted(), ax, **options)


def test_slices_stay_in_the_domain_when_the_worst_state_is_outside_it():
    result = painted(3, initial=nv.Shape.box([[0, 1], [0, 1]], axes=[0, 1]))
    assert not result.problem.domain.contains(result.worst_state).any()
    for plane in chosen_planes(result):
        assert plane.section([result.problem.domain]).area == pytest.approx(64)


def test_a_slice_is_named_to_the_precision_of_its_domain():
    domain = nv.Shape.box([[-4, 4], [-4, 4], [-4, 4], [5e6, 5e6 + 2]])
    plane = Plane(painted(4, domain=domain).problem, (0, 1), np.array([0, 0, -3e-17, 5e6 + 0.25]))
    assert plane.fixed == "x₂ = 0, x₃ = 5000000.25"


def test_the_horizon_plot_reaches_down_to_a_tiny_upper_bound(ax):
    shapes = {"domain": nv.Shape.box([[-40, 4]]), "initial": nv.Shape.box([[-31, -30]])}
    result = painted(1, **shapes)
    assert plot_horizon(result, ax, runs=10).get_ylim()[0] < result.initial_bounds().upper < 1e-40
