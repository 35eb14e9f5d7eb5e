"""One suite for both LP oracles, against HiGHS; and their certificates, against exact sums."""

from fractions import Fraction

import numpy as np
import pytest
from scipy.optimize import linprog

from smc_engine.certificates import dual_bound
from smc_engine.oracles import dense, ecos_lp
from smc_engine.oracles.program import INFEASIBLE, OPTIMAL, new_program


def generic(rng):
    d, m = rng.integers(1, 7), rng.integers(0, 12)
    box = np.sort(rng.normal(size=(2, d)), axis=0)
    return box, rng.normal(size=(m, 1 + d)) - np.eye(1, 1 + d), rng.normal(size=1 + d)


def degenerate(rng):
    """Small integers: repeated and opposite cuts, ties, flat boxes and costs with zeros."""
    d, m = rng.integers(1, 6), rng.integers(1, 9)
    box = np.sort(rng.integers(-2, 3, (2, d)), axis=0)
    cuts = rng.integers(-1, 2, (m, 1 + d))
    cuts = np.vstack([cuts, cuts[:2], -cuts[:1]])
    return box.astype(float), cuts.astype(float), rng.integers(-1, 2, 1 + d).astype(float)


def wide(rng):
    box = np.array([[-1.0] * 120, [1.0] * 120])
    return (
        box,
        rng.normal(size=(8, 121)) + rng.uniform(10, 45) * np.eye(1, 121),
        rng.normal(size=121),
    )


@pytest.mark.parametrize("minimize", [dense.minimize, ecos_lp.minimize], ids=["dense", "ecos"])
@pytest.mark.parametrize(("make", "count"), [(generic, 100), (degenerate, 150), (wide, 12)])
def test_agrees_with_highs_at_any_scale(minimize, make, count):
    rng, outcomes = np.random.default_rng(0), set()
    for case in range(count):
        box, cuts, cost = make(rng)
        reference = linprog(cost[1:], cuts[:, 1:], -cuts[:, 0], bounds=box.T)
        # Powers of two change the units, and nothing else.
        spread = 40 * (case % 2)
        units = np.append(1, 2.0 ** rng.integers(-spread, spread + 1, box.shape[1]))
        weights = 2.0 ** rng.integers(-spread, spread + 1, (len(cuts), 1))
        program, scaled_cost = new_program(box * units[1:], cuts * weights / units, 0), cost / units
        outcome = minimize(program, scaled_cost)
        outcomes.add(outcome)
        if reference.status == 2:
            assert outcome == INFEASIBLE
            assert dual_bound(program, scaled_cost, 0.0, len(cuts)) > 0
            continue
        optimum, point = cost[0] + reference.fun, np.append(1, program.point) / units
        assert outcome == OPTIMAL
        assert optimum - 1e-5 <= dual_bound(program, scaled_cost, 1.0, len(cuts)) <= optimum + 1e-9
        assert cost @ point == pytest.approx(optimum, abs=1e-5)
        assert (cuts @ point <= 1e-6).all()
    assert outcomes == {OPTIMAL, INFEASIBLE}


def test_no_multipliers_give_a_bound_above_a_feasible_point():
    rng = np.random.default_rng(1)
    for _ in range(300):
        point = rng.normal(size=3) * 10.0 ** rng.integers(-8, 9, 3)
        exact = [Fraction(1), *map(Fraction, point)]

        def value(row, exact=exact):
            return sum(Fraction(a) * x for a, x in zip(row, exact, strict=True))

        # Cuts through the point, to the last bit, so that only rounding could refute it.
        cuts, cost = rng.normal(size=(4, 4)), rng.normal(size=4)
        for cut in cuts:
            cut[0] = 0.0
            cut[0] = np.nextafter(float(-value(cut)), -np.inf)
        program = new_program(np.array([point, point]), cuts, 0)
        program.multipliers[:] = rng.choice([0, 1e-3, 1, 1e9, -5, np.nan, np.inf], 4)
        assert dual_bound(program, cost, 1.0, 4) <= value(cost)
        assert dual_bound(program, cost, 0.0, 4) <= 0
