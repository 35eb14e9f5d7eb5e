"""Seeded random QF_LRA scripts and `Solver` sessions, and their comparison with Z3."""

from __future__ import annotations

import random
from collections import Counter
from collections.abc import Callable, Iterator
from typing import Any
from unittest.mock import patch

import cvxpy as cp
import numpy as np

import smc_engine as smc
from smc_engine.smtlib import query
from smc_engine.smtlib.script import run_script


def random_script(seed: int) -> str:
    """Few variables and tiny coefficients, so that strict and degenerate cases are common."""
    rng = random.Random(seed)
    reals = [f"x{i}" for i in range(rng.randint(1, 5))]

    def number() -> str:
        size = rng.choice(["0", "1", "1", "2", "3", "0.5", "(/ 1 3)"])
        return f"(- {size})" if rng.random() < 0.4 else size

    def term(depth: int) -> str:
        if depth and rng.random() < 0.1:
            return f"(ite {formula(depth - 1)} {term(depth - 1)} {term(depth - 1)})"
        parts = [f"(* {number()} {rng.choice(reals)})" for _ in range(rng.randint(1, 3))]
        return rng.choice(
            [number(), rng.choice(reals), f"({rng.choice('+-')} {' '.join(parts)} 1)"]
        )

    def formula(depth: int) -> str:
        kind = rng.random()
        if kind < 0.08:
            return rng.choice("pq")
        if depth == 0 or kind < 0.5:
            relation = rng.choice(["<", "<=", ">", ">=", "=", "distinct"])
            return f"({relation} {' '.join(term(depth) for _ in range(rng.choice([2, 2, 2, 3])))})"
        if kind < 0.6:
            bindings = f"({rng.choice(reals)} {term(depth - 1)}) (p {formula(depth - 1)})"
            return f"(let ({bindings}) {formula(depth - 1)})"
        name = rng.choice(["and", "or", "or", "=>", "xor", "=", "not", "ite"])
        count = {"not": 1, "ite": 3}.get(name, rng.randint(2, 3))
        return f"({name} {' '.join(formula(depth - 1) for _ in range(count))})"

    lines = [f"(declare-const {name} Real)" for name in reals]
    lines += [f"(declare-const {name} Bool)" for name in "pq"]
    lines += [f"(assert {formula(3)})" for _ in range(rng.randint(1, 6))]
    return "\n".join(lines)


def compare_with_z3(count: int) -> Counter[str]:
    """Count our answers; "wrong" counts disagreements, and models that Z3 finds false.

    Every other script goes to the compiled theory, as a large one would.
    """
    import z3

    def z3_answer(script: str) -> str:
        solver = z3.SolverFor("QF_LRA")
        solver.from_string(script)
        return str(solver.check())

    tally: Counter[str] = Counter()
    for seed in range(count):
        script = random_script(seed)
        with patch.object(query, "FEW_BOUNDS", -1 if seed % 2 else query.FEW_BOUNDS):
            answer, model = run_script(f"{script}(check-sat)(get-model)", f"seed {seed}")
        tally[answer] += 1
        if answer == "sat":  # The model's definitions take the place of the declarations.
            script = model[1:-1] + script[script.index("(assert") :]
        tally["wrong"] += answer != "unknown" and answer != z3_answer(script)
    return tally


class _Twins:
    """Makes each random formula twice: for a `Solver`, and for Z3."""

    def __init__(self, seed: int, width: int) -> None:
        import z3

        self.z3, self.rng = z3, np.random.default_rng(seed)
        self.x, self.reals = cp.Variable(width), z3.RealVector("x", width)
        self.booleans = [(smc.Bool(name), z3.Bool(name)) for name in "pqr"]
        kind = ("support", "support", "iis", "prefix")[seed % 4]
        self.ours, self.theirs = smc.Solver(conflicts=kind), z3.SolverFor("QF_LRA")

    def add(self, ours: Any, theirs: Any) -> None:
        self.ours.add(ours)
        self.theirs.add(theirs)

    def confine(self, entries: range, limit: int) -> None:
        for i in entries:
            self.add(cp.abs(self.x[i]) <= limit, self.z3.Abs(self.reals[i]) <= limit)

    def dot(self, row: Any, reals: Any) -> Any:
        terms = [float(factor) * real for factor, real in zip(row, reals, strict=True) if factor]
        return self.z3.Sum(terms) if terms else self.z3.RealVal(0)

    def atom(self) -> tuple[Any, Any]:
        """Small integers, so that rows often are parallel or just touch."""
        rng, width = self.rng, self.x.size
        row = rng.integers(-3, 4, width) * (rng.random(width) < 2.5 / width)
        ours, theirs, limit = row @ self.x, self.dot(row, self.reals), int(rng.integers(-4, 3))
        return (
            (ours == limit, theirs == limit)
            if rng.random() < 0.15
            else (ours <= limit, theirs <= limit)
        )

    def formula(self, depth: int) -> tuple[Any, Any]:
        rng, z3 = self.rng, self.z3
        if depth == 0 and rng.random() < 0.15:
            ours, theirs = self.booleans[rng.integers(3)]
            return (ours, theirs) if rng.random() < 0.5 else (~ours, z3.Not(theirs))
        if depth == 0:
            return self.atom()
        parts = [self.formula(int(rng.integers(depth))) for _ in range(rng.integers(2, 4))]
        count = int(rng.choice([1, 1, 1, 2, len(parts)]))
        return smc.at_least(count, (p for p, _ in parts)), z3.AtLeast(*(p for _, p in parts), count)

    def maps(self, inputs: slice, output: int, sizes: list[int]) -> None:
        """A network with weights in quarters, which Z3 reads exactly."""
        rng, layer = self.rng, self.reals[inputs]
        shapes = list(zip([*sizes, 1], [len(layer), *sizes], strict=True))
        weights = [rng.integers(-4, 5, shape) / 4 for shape in shapes]
        network = smc.Network(weights, [rng.integers(-4, 5, rows) / 4 for rows, _ in shapes])
        for weight, biases in zip(network.weights, network.biases, strict=True):
            sums = [self.dot(row, layer) + float(b) for row, b in zip(weight, biases, strict=True)]
            layer = [self.z3.If(each >= 0, each, 0) for each in sums]
        self.add(smc.maps(network, self.x[inputs], self.x[output]), self.reals[output] == sums[0])

    def ask(self, ours: Any = (), *theirs: Any) -> tuple[str, str]:
        return str(self.ours.solve(assuming=ours).status), str(self.theirs.check(*theirs))


def linear_session(seed: int) -> Iterator[tuple[str, str]]:
    """Our answer and Z3's to five queries, between additions, pushes and pops."""
    twins, depth = _Twins(seed, 2 + seed % 7), 0
    twins.confine(range(int(twins.rng.choice([0, 1, twins.x.size]))), 4)
    for _ in range(5):
        if depth and twins.rng.random() < 0.7:
            twins.ours.pop()
            twins.theirs.pop()
            depth -= 1
        if twins.rng.random() < 0.6:
            twins.ours.push()
            twins.theirs.push()
            depth += 1
        for _ in range(twins.rng.integers(1, 2 * twins.x.size)):
            twins.add(*twins.formula(int(twins.rng.integers(1, 3))))
        yield twins.ask(*twins.formula(int(twins.rng.integers(2))))


def network_session(seed: int) -> Iterator[tuple[str, str]]:
    """Five queries that close in on the greatest output of one network, or of two in a loop."""
    twins = _Twins(seed, 6)
    x, reals = twins.x, twins.reals
    twins.confine(range(2), 2)
    if seed % 2:
        twins.maps(slice(0, 2), 2, [3])
        for i in (3, 4):
            row = twins.rng.integers(-2, 3, 3) / 2
            twins.add(x[i] == row @ x[:3] + 0.25, reals[i] == twins.dot(row, reals[:3]) + 0.25)
        twins.maps(slice(3, 5), 5, [3, 2])
    else:
        twins.confine(range(2, 4), 2)
        twins.maps(slice(0, 4), 5, [5, 4])
    if seed % 3 == 0:
        twins.add(*twins.formula(1))
    level, stride = 0.01, 2.0  # Off the quarters, so that the level is never the maximum itself.
    for _ in range(5):
        yield (answers := twins.ask(x[5] >= level, reals[5] >= level))
        level, stride = level + (stride if answers[1] == "sat" else -stride), stride / 2


def compare_sessions(
    session: Callable[[int], Iterator[tuple[str, str]]], count: int
) -> Counter[str]:
    """As `compare_with_z3`, over `count` sessions."""
    tally: Counter[str] = Counter()
    for seed in range(count):
        for ours, theirs in session(seed):
            tally[ours] += 1
            tally["wrong"] += ours not in (theirs, "unknown")
    return tally
