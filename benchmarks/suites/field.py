"""The field's published closed loops, and ours: the verdict, the bound, and the time to reach it.

The problem files are in loops/. Other people's networks are looked for in DATA/loops.
"""

import json
import shutil
import tempfile
import time
import tomllib
from pathlib import Path
from typing import Any

import numpy as np

import nnverify as nv
from benchmarks.fresh import in_fresh_process
from benchmarks.harness import DEMOS, Bench, Row, WrongAnswer
from benchmarks.reference import check_counts
from nnverify.cli.demo import EXAMPLES
from nnverify.model.problem import Problem
from nnverify.model.result import Result

LOOPS = {
    **{path.stem: path for path in sorted((Path(__file__).parent.parent / "loops").glob("*.toml"))},
    **{f"demo-{name}": DEMOS / f"{example.stem}.toml" for name, example in EXAMPLES.items()},
}
_PUBLISHED = {
    "slalom": "logRASM: 1e-6 in 217 s on an RTX 4090, with retraining",
    "swing": "logRASM: 1e-6 in 106 s on an RTX 4090, with retraining",
    "triple-integrator": "neuralstoc's scripts aim at 0.05",
}
_QUICK = ("one-sided", "regulator-5d", "demo-pendulum")
_WORKERS = 2
_SECONDS, _QUICK_SECONDS = 300.0, 10.0  # for each loop
_RUNS = 2_000


def run(bench: Bench) -> None:
    chosen = bench.chosen(LOOPS, _QUICK if bench.quick else LOOPS)
    limit = _QUICK_SECONDS if bench.quick else _SECONDS
    rows: list[Row] = []
    with tempfile.TemporaryDirectory() as folder:
        paths = [(path.stem, path) for path in bench.own_problems] or [
            (name, path) for name in chosen if (path := _gathered(bench, name, Path(folder)))
        ]
        for name, path in paths:
            row, peak = in_fresh_process(_measure, path, limit)
            if row["verdict"] == "fails" and not bench.own_problems:
                raise WrongAnswer(f"{name}: the verdict is fails, but the property holds")
            published = None if bench.own_problems else _PUBLISHED.get(name)
            rows.append({"loop": name, **row, "peak MB": round(peak / 1e6), "published": published})
            print(f"{name}: {row['verdict']} after {row['seconds']:.1f} s", flush=True)
            bench.table("field", rows, show=len(rows) == len(paths))


def _gathered(bench: Bench, name: str, folder: Path) -> Path | None:
    """Copy a problem file into `folder`, with its network and any reference from where they are."""
    path = LOOPS[name]
    network = tomllib.loads(path.read_text("utf-8"))["controller"]["file"]
    homes = [path.parent, *([bench.data / "loops", bench.data] if bench.data else [])]
    if (home := next((home for home in homes if (home / network).is_file()), None)) is None:
        bench.skip(name, f"loops/{network} is not under --data")
        return None
    (folder / name).mkdir()
    for file in (path, home / network, home / f"{path.stem}.reference.json"):
        if file.is_file():
            shutil.copyfile(file, folder / name / file.name)
    return folder / name / path.name


def _measure(path: Path, limit: float) -> dict[str, Any]:
    small = nv.load_problem(DEMOS / "pendulum.toml")
    nv.verify(small, horizon=2, cells=4, workers=1)  # these two load the kernels
    nv.verify(small, "barrier", horizon=2, until="verdict", workers=1)
    problem = nv.load_problem(path)
    started = time.perf_counter()
    result = nv.verify(problem, until="verdict", time_limit=limit, workers=_WORKERS)
    seconds = time.perf_counter() - started
    reference = _reference(problem, path)
    _check(result, reference, path.stem)
    bounds = result.initial_bounds()
    return {
        "states": problem.dimension,
        "steps": str(problem.horizon),
        "threshold": problem.threshold,
        "verdict": result.verdict or f"{result.shares.safe:.0%} of the states proven safe",
        "bound": None if bounds is None else bounds.upper,
        "reference": _worst(reference),
        "method": result.method,
        "seconds": seconds,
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


def _worst(reference: dict[str, Any]) -> float | str | None:
    probability = reference.get("worst", {}).get("probability")
    return "no failure found" if probability == 0 else probability
