"""Random 3-SAT as a ReLU network: `nnverify check`, and what its conflict clauses save.

The time of `check` includes reading both files. The searches with each kind of conflict clause
start from the network itself. MiniSat gives the answers, from the formula. Then Z3 confirms
the conflicts on small seeded networks.
"""

import tempfile
import time
from collections.abc import Iterator
from itertools import count, islice
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks.harness import Bench, WrongAnswer
from benchmarks.three_sat import Formula
from benchmarks.training import write_onnx
from nnverify.check import check_property
from smc_engine.outcome import deadline_after
from smc_engine.theories.relu.query import compile_kernels, decide
from smc_engine.theories.relu.region import Region, Rows

Row = dict[str, object]


def run(bench: Bench) -> None:
    sizes, each, limit = ([20], 1, 2.0) if bench.quick else ([20, 40, 60, 100], 3, 20.0)
    compile_kernels()
    with tempfile.TemporaryDirectory() as folder, threadpool_limits(1):
        rows = [
            {
                "variables": variables,
                "seed": seed,
                "answer": answer,
                **_checked(formula, answer, Path(folder), limit),
                **_searched(formula, answer, "support", limit),
                **_searched(formula, answer, "trivial", limit),
            }
            for variables in sizes
            for answer in ("sat", "unsat")
            for seed, formula in islice(_formulas(variables, answer), each)
        ]
    bench.table("instances", rows)
    if bench.has_peer("z3"):
        from benchmarks.learned import check_seed

        seeds = range(20 if bench.quick else 2000)
        conflicts, shortened = np.sum([check_seed(seed) for seed in seeds], axis=0)
        row = {"networks": len(seeds), "conflicts": conflicts, "shorter than the branch": shortened}
        bench.table("confirmed-by-z3", [row])


def _formulas(variables: int, answer: str) -> Iterator[tuple[int, Formula]]:
    for seed in count():
        if (formula := Formula.random(variables, seed)).answer() == answer:
            yield seed, formula


def _checked(formula: Formula, answer: str, folder: Path, limit: float) -> Row:
    network, claim = folder / "formula.onnx", folder / "formula.vnnlib"
    write_onnx(formula.network(), network)
    claim.write_text(formula.vnnlib())
    start = time.perf_counter()
    found = check_property(network, claim, time_limit=limit)
    seconds = time.perf_counter() - start
    if found.status not in (answer, "unknown"):
        raise WrongAnswer(f"{found.status} for a formula in {formula.variables} variables")
    if found.counterexample and not formula.holds(list(map(float, found.counterexample.inputs))):
        raise WrongAnswer(f"{found.counterexample.inputs} does not satisfy the formula")
    return {"check": str(found.status), "check s": seconds}


def _searched(formula: Formula, answer: str, conflicts: str, limit: float) -> Row:
    n, start = formula.variables, time.perf_counter()
    region = Region(formula.network(), np.empty((0, n)), np.empty(0), box=np.tile([0.0, 1], (n, 1)))
    rows = Rows(np.zeros((2, n)), np.eye(2), np.zeros(2))
    outcome = decide(region, [rows], deadline_after(limit), conflicts)
    if outcome.status not in (answer, "unknown"):
        raise WrongAnswer(f"{outcome.status} with {conflicts} for a formula in {n} variables")
    return {
        conflicts: str(outcome.status),
        f"{conflicts} s": time.perf_counter() - start,
        f"{conflicts} checks": outcome.statistics.theory_checks,
        f"{conflicts} literals": outcome.statistics.mean_clause_length,
    }
