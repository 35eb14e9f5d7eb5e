"""What the ReLU theory blames: against Z3, against sampled points, and on 3-SAT."""

import numpy as np
import pytest

from benchmarks.learned import check_seed
from benchmarks.three_sat import Formula
from benchmarks.training import write_onnx
from nnverify.check import check_property
from smc_engine.network import Network
from smc_engine.theories.relu import query, theory
from smc_engine.theories.relu.attack import attack
from smc_engine.theories.relu.exploring import NO_SPLITS, explore
from smc_engine.theories.relu.node import NEURON, bit, blamed, unpack, with_constraints
from smc_engine.theories.relu.region import Region, Rows
from smc_engine.theories.relu.relaxation import relax
from tests.support.phase_patterns import box_rows, random_network


def test_z3_confirms_every_conflict():
    conflicts, shortened = np.sum([check_seed(seed) for seed in range(70)], axis=0)
    assert conflicts > 200
    assert shortened > 100


def quantities(network, points):
    """(N, inputs + neurons): what splits speak of, by their index."""
    columns, values = [points], points
    for weight, bias in zip(network.weights[:-1], network.biases, strict=False):
        columns.append(values @ weight.T + bias)
        values = np.maximum(columns[-1], 0)
    return np.hstack(columns)


def claims(node, values, excess):
    """Each fact of a node, as its blame and what it says is at most 0 at each point."""
    d = node.box.shape[1]
    points, neurons = values[:, :d], values[:, d + node.facts["tag"][node.facts["role"] == NEURON]]
    variables = np.column_stack([np.ones(len(points)), points, np.maximum(neurons, 0)])
    sides = [node.box[0] - points, points - node.box[1], variables[:, : 1 + d] @ node.cuts.T]
    yield from zip(node.blames, np.hstack(sides).T, strict=True)
    for k, (facts, row) in enumerate(zip(node.facts, node.rows, strict=True)):
        value = variables[:, : facts["end"]] @ row[: facts["end"]]
        if facts["role"] == NEURON:
            yield facts["blame_low"], facts["low"] - neurons[:, k]
            yield facts["blame_high"], neurons[:, k] - facts["high"]
            yield facts["blame_under"], value - neurons[:, k]
            yield facts["blame_over"], neurons[:, k] - value
            for sign in 1.0, -1.0:
                line = np.empty(len(row))
                blame = relax.__wrapped__(node, k, sign, np.arange(len(row)), line)
                yield blame, variables[:, : 1 + d] @ line[: 1 + d] - sign * neurons[:, k]
        else:
            yield facts["blame_under"], value - (excess if facts["tag"] else 0)


@pytest.mark.parametrize("first", [1, 60])  # from 60 on, the bits wrap around
@pytest.mark.parametrize("widths", [(2, 6, 6, 6, 1), (3, 12, 12, 1), (13, 5, 5, 5, 1)])
def test_each_fact_holds_wherever_the_literals_that_it_blames_do(widths, first):
    rng, d, off_the_branch = np.random.default_rng(first), widths[0], 0
    for _ in range(12):
        network = random_network(rng, widths)
        points = rng.uniform(-1.5, 1.5, (1500, d)).clip(-1, 1)
        values, outputs = quantities(network, points), network(points)[:, 0]
        level = np.quantile(outputs, 0.4)
        root = Region(network, *box_rows([[-1, 1]] * d)).root
        packed = with_constraints(root, np.r_[-level, np.zeros(d), 1][None], np.array([bit(0)]))
        true = {bit(0): outputs <= level}
        for position in range(first, first + 9):
            facts = unpack(packed).facts
            index = rng.choice([rng.integers(d), *(d + facts["tag"][facts["role"] == NEURON])])
            value, sign = rng.uniform(-1, 1) * (index < d), rng.choice([-1, 1])
            true[bit(position)] = true.get(bit(position), True) & (
                sign * (values[:, index] - value) >= 0
            )
            packed, blame, *_ = explore(None, packed, np.array([[index, value, sign]]), position, 1)
            said = claims(unpack(packed), values, outputs - level) if len(packed) else [(blame, 1)]
            for blame, excess in said:
                where = np.all([np.full(1500, True), *(true[b] for b in true if b & blame)], axis=0)
                assert (where * excess <= 1e-9).all()
                off_the_branch += (where & ~true[bit(position)]).any()
            if len(packed) == 0:
                break
    assert off_the_branch > 100


def test_a_refuted_subtree_blames_what_any_of_its_leaves_did():
    rng, deep = np.random.default_rng(0), 0
    for _ in range(60):
        network = random_network(rng, (3, 7, 7, 1))
        points = rng.uniform(-1.2, 1.2, (2000, 3)).clip(-1, 1)
        outputs = network(points)[:, 0]
        level = np.quantile(outputs, 0.1)
        values = quantities(network, points[outputs <= level])
        root = Region(network, *box_rows([[-1, 1]] * 3)).root
        top = with_constraints(root, np.array([[-level, 0, 0, 0, 1]]), np.zeros(1, np.int64))
        for _ in range(40):
            indices, signs = 3 + rng.permutation(14)[:3], rng.choice([-1.0, 1.0], 3)
            splits = np.column_stack([indices, np.zeros(3), signs])
            node, blame, *_, (checks, _, _) = explore(None, top, splits, 0, 40)
            if len(node) == 0:
                used = blamed(range(3), blame)
                assert not ((signs * values[:, indices])[:, used] >= 0).all(axis=1).any()
                deep += checks > 2
    assert deep > 100


def test_the_opening_hands_over_only_branches_that_are_refuted(monkeypatch):
    rng, total = np.random.default_rng(0), 0
    for budget in range(3, 30):
        monkeypatch.setattr(query, "_PATIENCE", budget)
        network = random_network(rng, (3, 9, 9, 9, 1))
        points = rng.uniform(-1.2, 1.2, (4000, 3)).clip(-1, 1)
        values, outputs = quantities(network, points), network(points)[:, 0]
        level = np.quantile(outputs, 0.001)
        region = Region(network, *box_rows([[-1, 1]] * 3))
        outcome, refuted = query._open(region, np.array([[-level, 0, 0, 0, 1]]))
        assert outcome.status != "unsat"
        for branch in refuted:
            inside = [sign * (values[:, index] - value) >= 0 for index, value, sign in branch]
            assert not np.all([outputs < level, *inside], axis=0).any()
        total += len(refuted)
    assert total > 5


def test_the_search_jumps_back_over_phases_that_do_not_matter():
    """relu(x) + relu(-x) >= 1.5 fails in either phase of x, whatever eight other inputs do."""
    network = Network(
        [np.vstack([np.eye(9), -np.eye(9)[:1]]), np.r_[1, np.zeros(8), 1][None]],
        [np.zeros(10), [0]],
    )
    root = Region(network, *box_rows([[-1, 1]] * 9)).root
    top = with_constraints(root, np.r_[1.5, np.zeros(9), -1][None], np.zeros(1, np.int64))
    splits = np.array([[9 + k, 0, 1] for k in (1, 2, 3, 0, 4)], float)
    node, blame, *_ = explore(None, top, splits, 0, 1)
    assert len(node) == 0
    assert blame & ~bit(3) == 0
    assert len(explore(None, top, NO_SPLITS, 0, 8)[0]) == 0


def searched(formula, conflicts):
    n = formula.variables
    region = Region(formula.network(), *box_rows([[0, 1]] * n))
    return query.decide(region, [Rows(np.zeros((2, n)), np.eye(2), np.zeros(2))], np.inf, conflicts)


def test_three_sat_agrees_with_a_sat_solver(tmp_path):
    answers = set()
    for seed in range(12):
        formula = Formula.random((6, 14, 30)[seed % 3], seed)
        write_onnx(formula.network(), tmp_path / "formula.onnx")
        (tmp_path / "formula.vnnlib").write_text(formula.vnnlib())
        found = check_property(tmp_path / "formula.onnx", tmp_path / "formula.vnnlib")
        assert found.status == formula.answer()
        assert not found.counterexample or formula.holds(found.counterexample.inputs)
        answers.add(found.status)
    assert answers == {"sat", "unsat"}


def test_short_clauses_prune():
    formulas = (Formula.random(60, seed) for seed in range(20))
    formula = next(formula for formula in formulas if formula.answer() == "unsat")
    support, trivial = (searched(formula, kind) for kind in ("support", "trivial"))
    assert support.status == trivial.status == "unsat"
    assert 2 * support.statistics.theory_checks < trivial.statistics.theory_checks


def test_lemmas_that_end_no_search_do_not_lead_it(monkeypatch):
    rng = np.random.default_rng(0)
    weight = np.zeros((60, 14))
    for row in weight:
        reads = (rng.integers(14) + np.arange(rng.integers(1, 4))) % 14
        row[reads] = rng.normal(size=len(reads))
    network = Network([weight, rng.normal(size=(1, 60))], [0.3 * rng.normal(size=60), [0]])
    region = Region(network, *box_rows([[-1, 1]] * 14))
    rows = Rows(np.zeros((1, 14)), np.ones((1, 1)), np.zeros(1))
    least = network(attack(region, rows.table(), rng))
    rows = rows._replace(r=0.85 * least + 0.15 * region.lower_bounds(rows))
    with_lemmas = query.decide(region, [rows], np.inf, "support")
    monkeypatch.setattr(theory, "refuted_patterns", lambda *arguments: iter(()))
    without = query.decide(region, [rows], np.inf, "support")
    assert with_lemmas.status == without.status == "unsat"
    assert 100 < with_lemmas.statistics.theory_checks < 1.5 * without.statistics.theory_checks
