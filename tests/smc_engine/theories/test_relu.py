"""The ReLU theory against brute force and exact arithmetic, and under a faulty oracle."""

from fractions import Fraction
from functools import cache

import numpy as np
import pytest

from smc_engine.conflicts import REDUCTIONS
from smc_engine.errors import InputError
from smc_engine.network import Network
from smc_engine.oracles import dense, ecos_lp
from smc_engine.oracles.program import FAILED, INFEASIBLE, OPTIMAL
from smc_engine.outcome import deadline_after
from smc_engine.search import Search
from smc_engine.theories.relu import theory as theory_module
from smc_engine.theories.relu.attack import attack
from smc_engine.theories.relu.query import decide
from smc_engine.theories.relu.region import Region, Rows
from smc_engine.theories.relu.theory import ReluTheory
from smc_engine.theory import Conflict, TheoryError
from tests.support.phase_patterns import box_rows, depth, pieces, random_network

SHAPES = [(1, 5, 4, 1), (2, 4, 4, 2), (3, 3, 3, 2), (2, 3, 3, 3, 2), (14, 3, 3, 2), (2, 2)]
IDENTITY = Network([[[1.0], [-1.0]], [[1.0, -1.0]]], [[0.0, 0.0], [0.0]])


@cache
def instance(seed):
    """A network, a polytope, its pieces, and disjuncts whose deepest solution has depth 0."""
    rng = np.random.default_rng(seed)
    widths = SHAPES[seed % len(SHAPES)]
    network, d = random_network(rng, widths), widths[0]
    A, b = box_rows([[-2, 2]] * d)
    A, b = np.vstack([A, rng.normal(size=(2, d))]), np.append(b, [1.0, 1.5])
    parts, disjuncts = pieces(network, A, b), []
    for k in rng.integers(1, 4, 1 + seed % 2):
        P, Q, r = (
            0.3 * rng.normal(size=(k, d)),
            rng.normal(size=(k, widths[-1])),
            rng.normal(size=k),
        )
        disjuncts.append(Rows(P, Q, r - max(depth(part, P, Q, r) for part in parts)))
    return network, A, b, parts, disjuncts


def find_input(network, A, b, disjuncts, deadline=np.inf, oracle="dense", conflicts="support"):
    return decide(Region(network, A, b, oracle), disjuncts, deadline, conflicts)


def moved(disjuncts, by):
    return [rows._replace(r=rows.r + by) for rows in disjuncts]


def solves(x, network, A, b, disjuncts, tolerance=1e-12):
    y = network(x)
    met = any((P @ x + Q @ y <= r + tolerance).all() for P, Q, r in disjuncts)
    return met and (A @ x <= b + tolerance).all()


def at_least(value):
    return Rows(np.zeros((1, 1)), -np.ones((1, 1)), np.array([-value]))


def at_most(value):
    return Rows(np.zeros((1, 1)), np.ones((1, 1)), np.array([value]))


@pytest.mark.parametrize("conflicts", REDUCTIONS)
@pytest.mark.parametrize(("oracle", "seeds"), [("dense", 24), ("ecos", 6)])
def test_agrees_with_brute_force_on_either_side_of_the_threshold(oracle, seeds, conflicts):
    for seed in range(seeds):
        network, A, b, _, disjuncts = instance(seed)
        options = {"oracle": oracle, "conflicts": conflicts}
        assert find_input(network, A, b, moved(disjuncts, -1e-5), **options).status == "unsat"
        easier = [*moved(disjuncts[:-1], -1e-5), *moved(disjuncts[-1:], 1e-5)]
        outcome = find_input(network, A, b, easier, **options)
        assert outcome.status == "sat"
        assert solves(outcome.model, network, A, b, easier)


def test_the_threshold_itself_is_never_unsat_after_rounding_outward():
    for seed in range(24):
        network, A, b, _, disjuncts = instance(seed)
        outcome = find_input(network, A, b, moved(disjuncts, 1e-11))
        assert outcome.status == "sat"
        assert solves(outcome.model, network, A, b, disjuncts, 1e-7)


@pytest.mark.parametrize("conflicts", ["support", "iis"])
def test_every_conflict_is_valid(conflicts):
    total = 0
    for seed in range(1, 16, 2):
        network, A, b, parts, disjuncts = instance(seed)
        refuted = []

        class Recording(ReluTheory):
            def check_partial(self, literals, refuted=refuted):
                verdict = super().check_partial(literals)
                if isinstance(verdict, Conflict):
                    refuted.append(frozenset(verdict.literals))
                return verdict

        search = Search(conflicts)
        theory = Recording(Region(network, A, b), search.new_variable)
        search.attach(theory)
        # Guards that can and cannot be met, so that a clause which forgot one would be false.
        options = [*moved(disjuncts, -1e-3), *moved(disjuncts, 1e-3)]
        guarded = {search.new_variable(): rows for rows in options}
        for guard, rows in guarded.items():
            theory.require(rows, guard)
        for assumptions in [1], [3], [2], [4], [3, 4], [4, 1]:
            search.solve(assumptions)
        for literals in set(refuted):
            rows = [guarded[literal] for literal in literals if literal in guarded]
            splits = [theory.splits[literal] for literal in literals if literal not in guarded]
            assert rows or splits
            assert not any(meets(part, rows, splits) for part in parts)
            total += 1
    assert total > 30


def meets(piece, rows, splits):
    """Whether a piece has an inner point that follows the splits and meets the rows."""
    phases, A, _, gain, _ = piece
    d, rows = A.shape[1], [Rows(0 * A[:1], np.zeros((1, len(gain))), np.ones(1)), *rows]
    for index, value, sign in splits:
        if index < d:
            rows.append(Rows(-sign * np.eye(1, d, index), rows[0].Q, np.array([-sign * value])))
        elif phases[index - d] != sign:
            return False
    return depth(piece, *map(np.concatenate, zip(*rows, strict=True))) > 1e-9


@pytest.mark.parametrize("widths", [(2, 24, 24, 24, 1), (4, 16, 16, 16, 1), (100, 12, 12, 1)])
def test_larger_networks_are_sat_wherever_a_point_is_known(widths):
    """These halve their inputs, or have too many to. The attack is left out."""
    rng = np.random.default_rng(2)
    network, d = random_network(rng, widths), widths[0]
    region = Region(network, *box_rows([[-2 / d, 2 / d]] * d))
    rows = Rows(np.zeros((1, d)), np.ones((1, 1)), np.zeros(1))
    least = network(attack(region, rows.table(), rng))[0]
    assert least <= network(rng.uniform(-2 / d, 2 / d, (2000, d))).min() + 1e-2
    search = Search("support", restarts=False)
    theory = ReluTheory(region, search.new_variable)
    theory.require(rows._replace(r=np.array([least + 1e-9])))
    search.attach(theory)
    outcome = search.solve()
    assert outcome.status == "sat"
    assert network(outcome.model)[0] <= least + 1e-7


def test_an_attack_ends_a_search_that_is_deep_in_another_disjunct():
    rng = np.random.default_rng(4)
    network, (A, b) = random_network(rng, (6, 30, 30, 30, 1)), box_rows([[-2, 2]] * 6)
    outputs = network(rng.uniform(-2, 2, (5000, 6)))
    nowhere = Rows(
        np.zeros((2, 6)), np.array([[1.0], [-1.0]]), outputs.mean() * np.r_[1, -1] - 1e-3
    )
    pocket = Rows(np.zeros((1, 6)), np.ones((1, 1)), outputs.min(axis=0))
    for disjuncts in [nowhere, pocket], [pocket, nowhere]:
        outcome = find_input(network, A, b, disjuncts)
        assert solves(outcome.model, network, A, b, [pocket])
        assert outcome.statistics.theory_checks < 500


def test_ecos_decides_a_branch_that_the_kernel_cannot(monkeypatch):
    real_run = theory_module.run

    def run(function, oracle, *arguments):
        return real_run(function, oracle or giving_up, *arguments)

    monkeypatch.setattr(theory_module, "run", run)
    network, A, b, _, disjuncts = instance(1)
    assert find_input(network, A, b, moved(disjuncts, -1e-5)).status == "unsat"
    monkeypatch.setattr(ecos_lp, "minimize", giving_up)
    assert find_input(network, A, b, moved(disjuncts, -1e-5)).status == "unknown"


def test_a_full_stack_changes_no_answer(monkeypatch):
    monkeypatch.setattr(theory_module, "_STACK_BYTES", 0)
    for seed in range(12):
        network, A, b, _, disjuncts = instance(seed)
        assert find_input(network, A, b, moved(disjuncts, -1e-5)).status == "unsat"
        assert find_input(network, A, b, moved(disjuncts, 1e-5)).status == "sat"


def test_pruned_and_repeated_neurons_do_not_multiply_the_search():
    network, A, b, _, disjuncts = instance(1)
    (first, second, last), (bias, *others) = network.weights, network.biases
    padded = Network(
        (np.vstack([first] * 8 + [0 * first] * 8), np.hstack([second / 8] * 16), last),
        (np.concatenate([bias] * 8 + [0 * bias] * 8), *others),
    )
    for shift, status in (-1e-7, "unsat"), (1e-11, "sat"):
        outcome = find_input(padded, A, b, moved(disjuncts, shift))
        assert outcome.status == status
        assert outcome.statistics.theory_checks < 60


def exact_output(network, point):
    values = list(map(Fraction, point))
    for weight, bias in zip(network.weights, network.biases, strict=True):
        sums = [
            Fraction(constant) + sum(Fraction(w) * v for w, v in zip(row, values, strict=True))
            for row, constant in zip(weight, bias, strict=True)
        ]
        values = [max(value, 0) for value in sums]
    return sums[0]


def test_bounds_hold_in_exact_arithmetic_when_digits_cancel():
    rng = np.random.default_rng(3)
    for case in range(150):
        plain = random_network(rng, (2, 5, 5, 1))
        point = rng.normal(size=2) * 10.0 ** rng.integers(0, 12)
        shifted = plain.biases[0] - plain.weights[0] @ point
        network = Network(plain.weights, (shifted, *plain.biases[1:]))
        A, b = box_rows(np.column_stack([point, point + (case % 2) * rng.random(2)]))
        [(low, high)] = Region(network, A, b).output_bounds(np.zeros((1, 2)), np.ones((1, 1)))
        value = exact_output(network, point)
        assert low <= value <= high
        rows = Rows(np.zeros((1, 2)), np.ones((1, 1)), np.nextafter([float(value)], np.inf))
        assert find_input(network, A, b, [rows]).status != "unsat"


@pytest.mark.parametrize("oracle", ["dense", "ecos"])
class TestReportedFaults:
    def test_crossed_bounds(self, oracle):
        A, b = box_rows([[1.5, 0.5]])
        assert find_input(IDENTITY, A, b, [at_most(9.0)], oracle=oracle).status == "unsat"

    def test_a_variable_that_cancels_within_a_row(self, oracle):
        A, b = np.array([[0.0], [0.0], [1.0], [-1.0]]), np.array([0.0, 0.0, 5.0, -5.0])
        same = Rows(np.array([[1.0], [-1.0]]), np.array([[-1.0], [1.0]]), np.zeros(2))
        assert find_input(IDENTITY, A, b, [same], oracle=oracle).model == [5.0]

    def test_a_single_point(self, oracle):
        A, b = box_rows([[0.25, 0.25]])
        for value, status in (0.25, "sat"), (0.25 + 1e-12, "unsat"):
            assert find_input(IDENTITY, A, b, [at_least(value)], oracle=oracle).status == status

    def test_a_tiny_input_with_a_large_weight(self, oracle):
        network, (A, b) = Network([[[1e6]]], [[0.0]]), box_rows([[0, 5e-6]])
        assert find_input(network, A, b, [at_least(4.0)], oracle=oracle).status == "sat"
        assert find_input(network, A, b, [at_least(5.001)], oracle=oracle).status == "unsat"

    @pytest.mark.parametrize("scale", [1e-10, 1e10])
    def test_rescaled_layers(self, oracle, scale):
        for seed in range(4):
            network, A, b, _, disjuncts = instance(seed)
            (first, second, *rest), (bias, *others) = network.weights, network.biases
            rescaled = Network((first * scale, second / scale, *rest), (bias * scale, *others))
            for shift, status in (1e-5, "sat"), (-1e-5, "unsat"):
                outcome = find_input(rescaled, A, b, moved(disjuncts, shift), oracle=oracle)
                assert outcome.status == status

    def test_a_disjunction_around_the_range(self, oracle):
        A, b = box_rows([[-0.5, 0.5]])
        either = [at_least(1.0), at_most(-1.0)]
        assert find_input(IDENTITY, A, b, either, oracle=oracle).status == "unsat"
        assert find_input(IDENTITY, A, b, [], oracle=oracle).status == "unsat"


def giving_up(program, cost):
    program.multipliers[:] = program.point[:] = np.nan
    return FAILED


def always_infeasible(program, cost):
    dense.minimize(program, cost)
    program.multipliers[:] += 1.0
    return INFEASIBLE


def corrupting(program, cost):
    dense.minimize(program, cost)
    program.multipliers[:] = program.multipliers[::-1] * 3 - 0.1
    return OPTIMAL


@pytest.mark.parametrize("faulty", [giving_up, always_infeasible, corrupting])
def test_a_faulty_oracle_never_gives_a_wrong_answer(faulty, monkeypatch):
    monkeypatch.setattr(ecos_lp, "minimize", faulty)
    for seed in range(4):
        network, A, b, _, disjuncts = instance(seed)
        assert find_input(network, A, b, moved(disjuncts, 1e-4), oracle="ecos").status != "unsat"
        assert find_input(network, A, b, moved(disjuncts, -1e-4), oracle="ecos").status != "sat"


def test_an_oracle_that_raises_gives_an_error():
    network, A, b, _, disjuncts = instance(1)
    region = Region(network, A, b)
    region.oracle = lambda program, cost: 1 / 0
    with pytest.raises(TheoryError, match="ZeroDivisionError"):
        decide(region, disjuncts, np.inf, "support")


def test_a_spent_time_limit_gives_unknown():
    network, A, b, _, disjuncts = instance(1)
    outcome = find_input(network, A, b, moved(disjuncts, -1e-5), deadline=deadline_after(0))
    assert outcome.status == "unknown"


def test_overflow_gives_no_unsat():
    network = Network([[[1e200], [-1e200]], [[1e200, 1e200]], [[1.0]]], [[0, 0], [0], [0]])
    with np.errstate(all="ignore"):
        assert find_input(network, *box_rows([[-1, 1]]), [at_least(1.0)]).status != "unsat"


def test_slanted_rows_alone_may_bound_the_inputs():
    network = Network([[[1.0, 0.0]]], [[0.0]])
    A, b = np.array([[1.0, 1.0], [1.0, -1.0], [-1.0, 1.0], [-1.0, -1.0]]), np.full(4, 5000.0)
    for value, status in (4999.0, "sat"), (5001.0, "unsat"):
        rows = at_least(value)._replace(P=np.zeros((1, 2)))
        assert find_input(network, A, b, [rows]).status == status
    with pytest.raises(InputError, match="bounded"):
        find_input(network, A[:3], b[:3], [rows])


@pytest.mark.parametrize("bounds", [[[-1, 1]], [[1, -1]]])
def test_a_smooth_network_is_refused(bounds):
    network = Network(IDENTITY.weights, IDENTITY.biases, activations=["tanh"])
    with pytest.raises(InputError, match="hidden layer 1 has tanh"):
        Region(network, *box_rows(bounds))
