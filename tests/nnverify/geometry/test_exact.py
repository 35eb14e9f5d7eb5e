from fractions import Fraction

import numpy as np
import pytest
from scipy.optimize import linprog

from nnverify.geometry.exact import bounding_box, exact_row, find_point, rounded_up


@pytest.mark.parametrize("seed", range(4))
def test_bounding_boxes_agree_with_highs_on_degenerate_programs(seed):
    random = np.random.default_rng(seed)
    outcomes = set()
    for _ in range(25):
        n = int(random.integers(1, 4))
        rows = random.integers(-2, 3, (random.integers(1, 9), n + 1))
        box = bounding_box([tuple(row) for row in rows.tolist()], n)

        def solve(cost, rows=rows):
            limits = {"bounds": (None, None), "options": {"presolve": False}}
            return linprog(cost, rows[:, :-1], rows[:, -1], **limits)

        assert (box is None) == (solve(np.zeros(n)).status == 2)
        outcomes.add("empty" if box is None else "bounded" if np.isfinite(box).all() else "open")
        for axis, (low, high) in enumerate(box or []):
            for sign, end in ((1, low), (-1, -high)):
                answer = solve(sign * np.eye(n)[axis])
                assert end == pytest.approx(answer.fun if answer.status == 0 else -np.inf)
    assert outcomes == {"empty", "bounded", "open"}


def test_strict_rows_are_decided_exactly():
    at_most_one, at_least_one = (1, 1), (-1, -1)
    assert find_point([at_most_one, at_least_one], [], 1) == [1]
    assert find_point([at_most_one], [at_least_one], 1) is None
    just_below_one = exact_row([-1, -np.nextafter(1, 0)])
    assert np.nextafter(1, 0) < find_point([], [at_most_one, just_below_one], 1)[0] < 1


def test_ends_are_rounded_outward():
    [(low, high)] = bounding_box([(3, 1), (-3, -1)], 1)
    assert Fraction(low) < Fraction(1, 3) < Fraction(high) == Fraction(np.nextafter(low, 1))
    assert rounded_up(Fraction(10**400)) == np.inf
