from decimal import Decimal

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import nnverify as nv
from nnverify.model import wording
from nnverify.model.bounds import Bounds
from nnverify.model.initial import initial_set
from tests.support.problems import random_walk


class Ramp(Bounds):
    """Bounds that rise along the first axis, from 0 at -4 to `low` and `high` at 4."""

    kind = "ramp"
    to_arrays = from_arrays = None

    def __init__(self, low, high):
        self.low, self.high = low, high

    def lookup(self, states, steps):
        return self.low * (states[:, 0] + 4) / 8, self.high * (states[:, 0] + 4) / 8

    def worst(self, polytope, steps):
        corner = polytope.bounds[None, :, 1]
        return self.lookup(corner, steps)[1][0], corner + 100


def result_of(*bounds, **changes):
    return nv.Result(random_walk(**changes), "test", 3, bounds=bounds)


def box(*bounds):
    return nv.Shape.box(bounds)


def test_states_are_classified_before_any_bound_is_looked_up():
    shapes = {"obstacles": [box([0, 1], [0, 1])], "goals": [box([0, 2], [0, 1])]}
    states = [[1, 1], [2, 1], [5, 0], [0, -4]]
    result = result_of(Ramp(0.5, 1), Ramp(0.25, 0.75), **shapes)
    assert result.lower(states).tolist() == [1, 0, 1, 0.25]
    assert result.upper(states).tolist() == [1, 0, 1, 0.375]
    assert result.upper(states, horizon=0).tolist() == [1, 0, 1, 0]
    assert result_of(kind="reach-avoid", **shapes).lower(states, 0).tolist() == [1, 0, 1, 1]
    assert result.upper(np.empty((0, 2))).shape == (0,)


@pytest.mark.parametrize(
    ("threshold", "verdict"), [(0.5, "holds"), (0.25, "undecided"), (0.24, "fails")]
)
def test_the_verdict_compares_both_bounds_with_the_threshold(threshold, verdict):
    result = result_of(Ramp(0.5, 1), initial=box([-1, 0], [-1, 0]), threshold=threshold)
    assert result.verdict == verdict
    assert result.initial_bounds() == (0.25, 0.5)
    assert result.worst_state[0] == 0


@pytest.mark.parametrize(
    "initial",
    [
        box([-1, 0], [-1, 0]),
        box([2, np.nextafter(4, 5)], [2, 3]),
        nv.Shape.box([[-2, -1]], axes=[0]),
        nv.Shape.polygon([[-3, -3], [3, -3], [3, 0.5], [1, 0.5], [2, -2], [-3, -2]]),
    ],
)
def test_an_initial_set_that_touches_the_unsafe_set_fails_at_a_state_in_both(initial):
    result = result_of(Ramp(0, 0), initial=initial, obstacles=[box([0, 1], [0, 1])])
    assert result.verdict == "fails"
    assert result.problem.initial.contains(result.worst_state).all()
    assert result.problem.is_unsafe(result.worst_state).all()


def test_an_initial_set_may_fill_the_domain_or_lie_in_the_goals():
    assert result_of(Ramp(0, 0), initial=box([-4, 4], [-4, 4])).verdict == "holds"
    goals = [box([0, 1], [0, 2]), box([1, 2], [0, 2])]
    inside = result_of(initial=box([0, 2], [0, 1]), goals=goals, kind="reach-avoid")
    assert inside.initial_bounds() == (0, 0)
    astride = result_of(initial=box([0, 2.001], [0, 1]), goals=goals, kind="reach-avoid")
    assert astride.initial_bounds(0) == (1, 1)


def test_shares_are_of_the_safe_set():
    result = result_of(Ramp(0.5, 1), obstacles=[box([2, 4], [-4, 4])], threshold=0.25)
    assert result.verdict is None
    assert result.shares == pytest.approx((1 / 3, 1 / 3, 1 / 3), abs=1e-3)


@pytest.mark.parametrize(
    ("states", "horizon", "message"),
    [([[0, 0]], 4, "beyond the 3 steps"), ([[0]], 1, "shape"), ([[0, np.nan]], 1, "NaN")],
)
def test_bad_lookups_are_refused(states, horizon, message):
    with pytest.raises(nv.InputError, match=message):
        result_of().upper(states, horizon)


@settings(derandomize=True, database=None, deadline=None)
@given(st.floats(0, 1))
def test_printed_bounds_round_outward(value):
    lower, upper = Decimal(wording.lower_text(value)), Decimal(wording.upper_text(value))
    assert lower <= Decimal(value) <= upper <= lower * Decimal("1.01")


def test_the_sentence_has_the_digits_to_bear_its_verdict_out():
    result = result_of(Ramp(0.20003, 1), initial=box([-1, 0], [-1, 0]))
    assert "between 0.10001 and 0.5, above the threshold 0.1" in wording.verdict_sentence(result)


@pytest.mark.parametrize(
    ("initial", "ending"),
    [
        (box([-2, -1], [-2, -1]), "within the threshold 0.1."),
        (box([-1, 0], [-1, 0]), "is 1, above the threshold 0.1. The initial set touches an"),
        (nv.Shape.box([[-2, -1]], axes=[0]), "The initial set is unbounded on axis 1"),
    ],
)
def test_the_sentence_says_when_the_initial_set_is_at_fault(initial, ending):
    result = result_of(Ramp(0, 0), initial=initial, obstacles=[box([0, 1], [0, 1])])
    sentence = wording.verdict_sentence(result)
    assert ending in sentence
    assert ("The initial set" in sentence) == (result.verdict == "fails")


def test_an_initial_set_that_is_unsafe_only_between_floats_fails_too():
    third = nv.Shape.halfspaces([[3, 0], [-3, 0]], [1, -1])
    result = result_of(Ramp(0, 0), initial=box([0, 1], [0, 1]), obstacles=[third])
    assert (result.verdict, result.initial_bounds(), result.worst_state) == ("fails", (1, 1), None)


def test_an_initial_set_may_reach_beyond_the_range_of_floats():
    sliver = nv.Shape.halfspaces([[1e-320, 0], [-1, 0], [0, 1], [0, -1]], [1, 1, 1, 1])
    result = result_of(Ramp(0, 0), initial=sliver)
    assert result.verdict == "fails"
    assert result.problem.is_unsafe(result.worst_state).all()


def test_an_initial_set_without_a_float_has_bounds_and_a_middle():
    third = nv.Shape.halfspaces([[3, 0], [-3, 0], [0, 1], [0, -1]], [1, -1, 1, 1])
    result = result_of(Ramp(0, 0.1), initial=third)
    assert (result.verdict, result.worst_state) == ("holds", None)
    assert initial_set(result.problem).middle == pytest.approx([1 / 3, 0])


def test_a_proof_outranks_a_sampled_bound_that_has_missed():
    missed, start = Ramp(0, 0), {"initial": box([3, 4], [0, 1]), "threshold": 0.1}
    missed.confidence = 0.9
    assert result_of(missed, **start).verdict == "holds"
    assert result_of(missed, Ramp(0.5, 1), **start).verdict == "fails"
