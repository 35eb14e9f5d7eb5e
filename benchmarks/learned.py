"""Checks the ReLU theory's answers and conflicts in Z3, on small seeded networks.

Weights are multiples of a quarter. That keeps Z3 quick, and makes ties, twins and zeros common.
"""

from collections.abc import Iterator, Sequence
from itertools import chain, count, pairwise
from typing import Any

import numpy as np
import z3

from benchmarks.harness import WrongAnswer
from benchmarks.peers.z3_network import affine, at_most, number
from smc_engine.arrays import Array
from smc_engine.network import Network
from smc_engine.theories.relu.neighbourhoods import refuted_patterns
from smc_engine.theories.relu.node import bit, with_constraints
from smc_engine.theories.relu.query import decide
from smc_engine.theories.relu.region import Region, Rows
from smc_engine.theories.relu.theory import ReluTheory
from smc_engine.theory import Conflict, Hint

# Widths, and how many weights a neuron has. The last two are sparse, and so have lemmas.
_SHAPES = [
    ((1, 4, 4, 1), 4),
    ((2, 4, 3, 2), 4),
    ((3, 3, 3, 3, 2), 3),
    ((2, 8, 2), 8),
    ((13, 4, 3, 2), 13),
    ((13, 16, 2), 2),
    ((14, 12, 4, 2), 2),
]
_WALKS = 6


def check_seed(seed: int) -> tuple[int, int]:
    """How many conflicts Z3 confirms, and how many of those spare some of their branch."""
    rng = np.random.default_rng(seed)
    region = _region(rng, *_SHAPES[seed % len(_SHAPES)])
    disjuncts = [_rows(rng, region) for _ in range(2)]
    exact = _Exact(region)
    for rows in disjuncts:
        status = decide(region, [rows], np.inf, "support").status
        if status != "unknown" and status != exact.status([exact.meets(rows)]):
            raise WrongAnswer(f"{status} for the network of seed {seed}")
    theory = ReluTheory(region, count(len(disjuncts) + 1).__next__)
    meanings = {guard: exact.meets(rows) for guard, rows in enumerate(disjuncts, 1)}
    for guard, rows in enumerate(disjuncts, 1):
        theory.require(rows, guard)
    conflicts = dict([*_lemmas(theory, region, disjuncts[0]), *_conflicts(rng, theory, region)])
    for literals in conflicts:
        facts = [meanings[k] if k in meanings else exact.split(*theory.splits[k]) for k in literals]
        if exact.status(facts) != "unsat":
            raise WrongAnswer(f"the conflict {sorted(literals)} of seed {seed} has a solution")
    return len(conflicts), sum(len(literals) < length for literals, length in conflicts.items())


def _quarters(rng: np.random.Generator, *shape: int) -> Array:
    return np.round(4 * rng.normal(size=shape)) / 4


def _region(rng: np.random.Generator, widths: Sequence[int], reads: int) -> Region:
    weights = [_quarters(rng, after, before) for before, after in pairwise(widths)]
    for weight in weights[:-1]:
        used = 5 if reads < len(weight[0]) and weight is weights[0] else len(weight[0])
        for row in weight:  # a sparse layer reads few inputs in all, so that its neurons meet
            row[np.isin(np.arange(len(row)), rng.permutation(used)[:reads], invert=True)] = 0
            row *= rng.random(len(row)) < 0.8
    network = Network(weights, [_quarters(rng, width) / 2 for width in widths[1:]])
    A = _quarters(rng, int(rng.integers(2)), widths[0])
    return Region(network, A, np.ones(len(A)), box=np.tile([-1.0, 2.0], (widths[0], 1)))


def _rows(rng: np.random.Generator, region: Region) -> Rows:
    """Rows that few sampled points meet, or none."""
    network, k = region.network, int(rng.integers(1, 3))
    P = _quarters(rng, k, network.inputs) * (rng.random() < 0.3)
    Q = _quarters(rng, k, network.outputs)
    points = rng.uniform(region.box[:, 0], region.box[:, 1], (50, network.inputs))
    values = points @ P.T + network(points) @ Q.T
    # Off the grid of the weights, so that the answer seldom hangs on a tie.
    return Rows(P, Q, np.round(4 * (values.min(axis=0) + rng.normal(size=k))) / 4 + 2.0**-9 * 1.3)


def _conflicts(
    rng: np.random.Generator, theory: ReluTheory, region: Region
) -> Iterator[tuple[frozenset[int], int]]:
    """Each conflict and the length of its branch, on walks that mix hints with any other split."""
    inputs, neurons = len(region.box), sum(map(len, region.network.biases[:-1]))
    branch: list[int] = []
    for _ in range(_WALKS):
        branch = branch[: rng.integers(len(branch) + 1)] or rng.permutation([1, 2])[1:].tolist()
        for _ in range(inputs + neurons):
            verdict = theory.check_partial(branch)
            if isinstance(verdict, Conflict):
                yield frozenset(verdict.literals or ()), len(branch)
                branch = branch[:-1]
                break
            index, sign = int(rng.integers(-2, inputs + neurons)), int(rng.choice([-1, 1]))
            if index < 0:
                literal = -index
            elif isinstance(verdict, Hint) and rng.random() < 0.5:
                literal = sign * verdict.literal
            else:
                literal = theory.literal(index, rng.integers(-3, 8) / 4 * (index < inputs), sign)
            if literal not in branch and -literal not in branch and literal not in (-1, -2):
                branch = [*branch, literal]


def _lemmas(theory: ReluTheory, region: Region, rows: Rows) -> Iterator[tuple[frozenset[int], int]]:
    """Every lemma under guard 1, since a walk meets few of them. Each is its own branch."""
    if region.empty:
        return
    top = with_constraints(region.root, rows.table(), np.full(len(rows.r), bit(0)))
    for guards, phases in chain.from_iterable(refuted_patterns(None, top, [1])):
        lemma = frozenset([*guards, *(theory.literal(index, 0.0, sign) for index, sign in phases)])
        yield lemma, len(lemma)


class _Exact:
    """A region in Z3."""

    def __init__(self, region: Region) -> None:
        self._solver = solver = z3.SimpleSolver()
        self._inputs = values = z3.RealVector("x", len(region.box))
        self._quantities = list(values)  # by a split's index
        for x, (low, high) in zip(values, region.box, strict=True):
            solver.add(number(low) <= x, x <= number(high))
        solver.add(at_most(values, region.A, region.b))
        for weight, bias in zip(region.network.weights, region.network.biases, strict=True):
            self._outputs = affine(values, weight, bias)
            self._quantities += self._outputs
            values = [z3.If(value > 0, value, 0) for value in self._outputs]

    def meets(self, rows: Rows) -> Any:
        return at_most(self._inputs + self._outputs, np.hstack(rows[:2]), rows.r)

    def split(self, index: int, value: float, sign: int) -> Any:
        return sign * (self._quantities[index] - number(value)) >= 0

    def status(self, facts: Sequence[Any]) -> str:
        return str(self._solver.check(*facts))
