import itertools
import math

import cvxpy as cp
import numpy as np
import pytest
from gmpy2 import mpq

import smc_engine as smc
from smc_engine import theory as core
from smc_engine.smtlib.arithmetic import Bound
from smc_engine.smtlib.theory import RationalTheory
from smc_engine.theories.convex.theory import ConvexTheory
from smc_engine.theories.relu.region import Region, Rows
from smc_engine.theories.relu.theory import ReluTheory
from tests.support.mixed_problems import random_convex, random_formula

KINDS = ["trivial", "prefix", "iis", "support"]
a, b, c = (smc.Bool(name) for name in "abc")
x = cp.Variable(2, name="x")


class Given(smc.Theory):
    def __init__(self, check, atoms=(a, b, c), variables=()):
        self._check, self.atoms, self.variables = check, atoms, variables

    def check(self, active):
        return self._check(active)


def disc(centre, atom=None):
    """x is within 1 of `centre`, if `atom` is true or there is none."""

    def check(active):
        distance = np.linalg.norm(x.value - centre)
        if (atom is not None and not active) or distance <= 1 + 1e-6:
            return True
        return smc.Cut((x.value - centre) / distance @ (x - centre) <= 1, active)

    return Given(check, [] if atom is None else [atom], [x])


def solver_with(*theories, **options):
    solver = smc.Solver(**options)
    for theory in theories:
        solver.add_theory(theory)
    return solver


@pytest.mark.parametrize("conflicts", KINDS)
@pytest.mark.parametrize("seed", range(5))
def test_a_knapsack_theory_agrees_with_brute_force(seed, conflicts):
    rng, booleans = np.random.default_rng(seed), [smc.Bool(f"b{i}") for i in range(6)]
    weights = {atom: rng.integers(1, 9) for atom in [*booleans, ~booleans[0], ~booleans[1]]}
    solver = solver_with(
        Given(lambda active: sum(map(weights.get, active)) <= 18, list(weights)),
        conflicts=conflicts,
    )
    formula, truth = random_formula(rng, booleans, 2)
    solver.add(formula)
    expected = []
    for values in itertools.product((False, True), repeat=6):
        assignment = dict(zip(booleans, values, strict=True))
        load = sum(weights.get(p if value else ~p, 0) for p, value in assignment.items())
        expected += [values] * bool(load <= 18 and truth(assignment))
    assert sorted(tuple(m[p] for p in booleans) for m in solver.models(booleans)) == expected


@pytest.mark.parametrize(("conflicts", "length"), [("trivial", 3), ("iis", 2), ("support", 2)])
def test_a_bare_false_is_reduced_to_an_irreducible_conflict(conflicts, length):
    solver = solver_with(Given(lambda active: not {a, c} <= active), conflicts=conflicts)
    answer = solver.solve(assuming=[a, b, c])
    assert (answer.core, answer.statistics.mean_clause_length) == (("a", "c"), length)


def test_theories_and_constraints_agree_on_one_point():
    centres = np.array([[3, 0], [4.9, 0], [5.1, 0]])
    solver = solver_with(disc(centres[0]), disc(centres[1], a), disc(centres[2], b))
    solver.add(x[1] >= 0.2)
    point = solver.solve(assuming=a)[x]
    assert point[1] >= 0.2 - 1e-6
    assert np.linalg.norm(centres[:2] - point, axis=1).max() <= 1 + 1e-6
    assert solver.solve(assuming=b).core == ("b",)
    highest = solver.minimize(-x[1], assuming=a, precision=1e-4)
    assert highest.lower_bound <= -math.sqrt(1 - 0.95**2) <= highest.objective + 1e-5
    assert highest.objective - highest.lower_bound <= 1.01e-4


@pytest.mark.parametrize(
    ("theory", "message"),
    [
        (Given(lambda active: 1 / 0), "Given raised ZeroDivisionError"),
        (Given(lambda active: None), "answered None"),
        (Given(lambda active: smc.Conflict([c])), r"does not conflict: \[c\] are not active"),
        (Given(lambda active: b not in active or smc.Conflict([a])), r"it accepts \[a\]"),
        (Given(lambda active: smc.Conflict(a)), "raised TypeError"),
        (Given(lambda active: False, variables=[x]), "answered False"),
        (Given(lambda active: smc.Cut(x <= x.value + 1), variables=[x]), "does not violate"),
        (Given(lambda active: smc.Cut(cp.norm(x) >= 9), variables=[x]), "not convex"),
        (Given(lambda active: smc.Cut(x >= 9)), "not its own"),
    ],
)
def test_a_faulty_theory_gives_an_error_and_no_answer(theory, message):
    with pytest.raises(smc.TheoryError, match=message):
        solver_with(theory).solve(assuming=[a, b, ~c])


def test_a_theory_that_gives_up_never_gives_unsat():
    solver = solver_with(Given(lambda active: a not in active or smc.Unknown("too hard")))
    assert solver.solve(assuming=a).reason == "too hard"
    assert solver.solve(assuming=a | b).status == "sat"
    assert [answer.status for answer in solver.models([a])] == ["sat", "unknown"]


def overeager(active):
    return bool(x.value[0] <= 0.5) or smc.Cut(x[0] <= 0)


@pytest.mark.parametrize(
    ("theory", "message"),
    [
        (Given(lambda active: len(active) != 1), "but not without"),
        (Given(lambda active, coin=np.random.default_rng(0): coin.random() < 0.5), "changed"),  # noqa: B008
        (Given(overeager, variables=[x]), "cuts it off"),
        (Given(lambda active: x.value[0] < 0 or smc.Conflict(active), variables=[x]), "a conflict"),
        (disc(np.array([9, 9])), "accepted no trial"),
    ],
)
def test_the_conformance_tests_catch_a_broken_theory(theory, message):
    with pytest.raises(smc.TheoryError, match=message):
        smc.check_theory(theory)


def rational_theory(rng):
    forms = [((0, mpq(1)), (1, mpq(int(k)))) for k in rng.choice([-2, -1, 1], 6)]
    bounds = {i + 1: Bound(form, mpq(i % 2), i % 3 == 0) for i, form in enumerate(forms)}
    literals = [1, -2, 3, -4, 5, -6, -1]
    return RationalTheory(bounds, set(literals), math.inf), literals


def convex_theory(rng):
    theory, v = ConvexTheory("iis"), cp.Variable(2)
    for literal in range(1, 6):
        theory.add_atom(literal, theory.store.convert(random_convex(rng, v)))
    theory.begin(math.inf)
    return theory, theory.variables


def relu_theory(rng):
    network = smc.Network([np.eye(2), [[1, -1]]], [[2, 2], [0]])
    region = Region(network, np.vstack((np.eye(2), -np.eye(2))), np.ones(4))
    theory = ReluTheory(region, itertools.count(9).__next__)
    for guard in range(1, 6):
        theory.require(
            Rows(rng.normal(size=(1, 2)), rng.normal(size=(1, 1)), -rng.random(1)), guard
        )
    return theory, list(range(1, 6))


@pytest.mark.parametrize("make", [rational_theory, convex_theory, relu_theory])
def test_our_own_theories_pass_the_conformance_tests(make):
    inner, literals = make(np.random.default_rng(1))
    atoms = {literal: smc.Bool(str(literal)) for literal in literals}
    seen = set()

    def check(active):
        verdict = inner.check([literal for literal, atom in atoms.items() if atom in active])
        seen.add(type(verdict))
        return isinstance(verdict, core.Model) or smc.Conflict([atoms[i] for i in verdict.literals])

    smc.check_theory(Given(check, list(atoms.values())), trials=40)
    assert seen == {core.Model, core.Conflict}


def test_several_cuts_from_one_check():
    points, solver = [], smc.Solver()

    def check(active):
        points.append(x.value)
        return bool((x.value >= 1 - 1e-6).all()) or [smc.Cut(x[0] >= 1), smc.Cut(x[1] >= 1)]

    solver.add_theory(Given(check, [], [x]))
    solver.add(cp.sum(x) <= 1)
    assert solver.solve().status == "unsat"
    assert len(points) == 1


class Exclusive(smc.Theory):
    atoms = (a, b, c)

    def check(self, active):
        return len(active) <= 1

    def propagate(self, active):
        return {other: active for other in self.atoms if active and other not in active}


def test_propagation_spares_every_conflict():
    solver = smc.Solver()
    solver.add_theory(Exclusive())
    answers = list(solver.models())
    assert sorted(sum(answer[atom] for atom in (a, b, c)) for answer in answers) == [0, 1, 1, 1]
    assert sum(answer.statistics.conflicts for answer in answers) == 0
    smc.check_theory(Exclusive())


@pytest.mark.parametrize("ruled_out", [{a: []}, {a: [b]}, {smc.Bool("d"): []}, [a]])
def test_a_wrong_propagation_is_a_fault(ruled_out):
    solver, theory = smc.Solver(), Exclusive()
    theory.propagate = lambda active: ruled_out
    solver.add_theory(theory)
    for attempt in (solver.solve, lambda: smc.check_theory(theory)):
        with pytest.raises(smc.TheoryError):
            attempt()


def test_cuts_that_no_accepted_trial_could_test_do_not_pass():
    S = cp.Variable((4, 4))

    def check(active):
        negative = np.linalg.eigvalsh(S.value + S.value.T)[-1] <= -1
        return bool(not active or negative) or smc.Cut(S[0, 0] <= -1e6, active)

    with pytest.raises(smc.TheoryError, match="no cut was tested"):
        smc.check_theory(Given(check, [a], [S]))
