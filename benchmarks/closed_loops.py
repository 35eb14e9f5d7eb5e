"""Takes closed loops to their verdicts, each in a process of its own, and checks the answers."""

import json
import shutil
import tempfile
import time
import tomllib
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import nnverify as nv
from benchmarks.fresh import in_fresh_process, peak_memory
from benchmarks.harness import DEMOS, Bench, Row, WrongAnswer
from benchmarks.reference import audit_columns, check_counts
from nnverify.cli.demo import EXAMPLES
from nnverify.model.problem import Problem
from nnverify.model.result import Result

LOOPS = {
    **{path.stem: path for path in sorted((Path(__file__).parent / "loops").glob("*.toml"))},
    **{f"demo-{name}": DEMOS / f"{example.stem}.toml" for name, example in EXAMPLES.items()},
}
WORKERS = 2

_QUICK_SECONDS = 10.0  # for each case
_RUNS = 2_000


class Case(NamedTuple):
    path: Path
    seconds: float  # its time limit
    truth: str | None = "holds"  # the right verdict, if it is known
    threshold: float | None = None  # in place of the file's
    confidence: float | None = None  # None asks for a proof, which is then audited
    published: str | None = None


def own_cases(bench: Bench, seconds: float, confidence: float | None = None) -> dict[str, Case]:
    return {p.stem: Case(p, seconds, None, confidence=confidence) for p in bench.own_problems}


def run_cases(bench: Bench, table: str, cases: Mapping[str, Case]) -> None:
    """Record a row for each case whose network can be found."""
    rows: list[Row] = []
    for name, case in cases.items():
        with tempfile.TemporaryDirectory() as folder:
            path = case.path if bench.own_problems else gathered(bench, name, case.path, folder)
            if path is None:
                continue
            seconds = _QUICK_SECONDS if bench.quick else case.seconds
            row, _ = in_fresh_process(_measure, case._replace(path=path, seconds=seconds))
        if case.truth and {row["verdict"], case.truth} == {"holds", "fails"}:
            raise WrongAnswer(f"{name}: the verdict is {row['verdict']}, but it {case.truth}")
        rows.append(
            {"loop": name, **row} | ({"published": case.published} if case.published else {})
        )
        print(f"{name}: {row['verdict']} after {row['seconds']:.1f} s", flush=True)
        bench.table(table, rows, show=False)
    if rows:
        bench.table(table, rows)


def gathered(bench: Bench, name: str, path: Path, folder: str | Path) -> Path | None:
    """Copy a problem file into `folder`, with its network and any reference from where they are."""
    network = tomllib.loads(path.read_text("utf-8"))["controller"]["file"]
    homes = [path.parent, *([bench.data / path.parent.name] if bench.data else [])]
    # Folders use the same names for different networks, so only `loops` may be given bare.
    homes += [bench.data] if bench.data and path.parent.name == "loops" else []
    if (home := next((home for home in homes if (home / network).is_file()), None)) is None:
        bench.skip(name, f"{path.parent.name}/{network} is not under --data")
        return None
    for file in (path, home / network, home / f"{path.stem}.reference.json"):
        if file.is_file():
            shutil.copyfile(file, Path(folder, file.name))
    return Path(folder, path.name)


def load_kernels() -> None:
    small = nv.load_problem(DEMOS / "pendulum.toml")
    nv.verify(small, horizon=2, cells=4, workers=1)
    for method in ("barrier", "sets", "sampled"):
        nv.verify(small, method, horizon=2, until="verdict", workers=1)


def _measure(case: Case) -> dict[str, Any]:
    load_kernels()
    problem = nv.load_problem(case.path)
    problem = replace(problem, threshold=case.threshold) if case.threshold else problem
    started = time.perf_counter()
    result = nv.verify(
        problem,
        until="verdict",
        time_limit=case.seconds,
        workers=WORKERS,
        confidence=case.confidence,
    )
    seconds, peak = time.perf_counter() - started, peak_memory()
    reference = _reference(problem, case.path)
    _check(result, reference, case.path.stem)
    lower, upper = result.initial_bounds() or (None, None)
    worst = reference.get("worst", {}).get("probability")
    row = {
        "states": problem.dimension,
        "steps": str(problem.horizon),
        "threshold": problem.threshold,
        "verdict": result.verdict or f"{result.shares.safe:.0%} of the states proven safe",
        "lower": lower,
        "bound": upper,
        "reference": "no failure found" if worst == 0 else worst,
        "method": result.method,
        "seconds": seconds,
        "peak MB": round(peak / 1e6),
    }
    if case.confidence is None:
        return row | audit_columns(result, WORKERS)
    return row | {
        "by": "proof" if result.proven.verdict == result.verdict != "undecided" else "samples"
    }


def _reference(problem: Problem, path: Path) -> dict[str, Any]:
    """Read NAME.reference.json, or else estimate and simulate from the state that seems worst."""
    if (file := path.with_suffix(".reference.json")).is_file():
        return json.loads(file.read_text())
    if problem.initial is None:
        return {}
    found = nv.estimate(problem)
    failures = nv.simulate(problem, found.state, _RUNS).failures
    return {
        "worst": {"probability": found.probability},
        "simulated": {"runs": _RUNS, "states": [found.state], "failures": [failures]},
    }


def _check(result: Result, reference: dict[str, Any], name: str) -> None:
    if simulated := reference.get("simulated"):
        bounds = result.interval(np.array(simulated["states"]))
        try:
            check_counts(simulated["failures"], simulated["runs"], *bounds, result.method)
        except WrongAnswer as error:
            raise WrongAnswer(f"{name}: {error}") from None
