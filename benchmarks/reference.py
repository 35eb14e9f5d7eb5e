"""What a result is held against: simulated runs for soundness, and the truth for tightness."""

import json
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.stats import binom

from benchmarks.harness import WrongAnswer
from nnverify.auditing import audited
from nnverify.formats.saved import save_result
from nnverify.model.problem import Problem
from nnverify.model.result import Result
from nnverify.model.simulation import simulate
from nnverify.model.working import safe_sample
from nnverify.parallel import Workers
from smc_engine.arrays import Array

_ALL_BUT_IMPOSSIBLE = 1e-7
_UNIFORM_STATES = 1_500
_SIMULATED_STATES = 12
_RUNS = 1_000


@dataclass(frozen=True)
class Reference:
    """`failures` of `runs` from each of `starts`, and the true `probabilities` at `states`."""

    starts: Array
    runs: int
    failures: Array
    states: Array
    probabilities: Array | None
    threshold: float

    @classmethod
    def of(cls, problem: Problem, path: Path | None = None) -> "Reference":
        """Read NAME.reference.json beside the problem file `path`, or else simulate a little."""
        if path is not None and (file := path.with_suffix(".reference.json")).is_file():
            tables = json.loads(file.read_text())
            simulated, uniform = tables["simulated"], tables["uniform"]
            return cls(
                np.array(simulated["states"]),
                simulated["runs"],
                np.array(simulated["failures"]),
                np.array(uniform["states"]),
                np.array(uniform["probability"]),
                problem.threshold,
            )
        states = safe_sample(problem)[:_UNIFORM_STATES]
        starts = states[:_SIMULATED_STATES]
        failures = [simulate(problem, x, _RUNS, seed).failures for seed, x in enumerate(starts)]
        return cls(starts, _RUNS, np.array(failures), states, None, problem.threshold)

    def check(self, result: Result) -> None:
        """Raise WrongAnswer if the simulated runs contradict either bound."""
        check_counts(self.failures, self.runs, *result.interval(self.starts), result.method)

    def certified(self, upper: Array) -> float:
        """Given bounds at `states`, return how many are certified over how many are truly safe.

        Where the truth is not known, the share is of all the states.
        """
        truly = (
            len(upper)
            if self.probabilities is None
            else (self.probabilities <= self.threshold).sum()
        )
        return float((upper <= self.threshold).sum() / max(truly, 1))


def audit_columns(result: Result, workers: int) -> dict[str, Any]:
    """Save `result` and audit it. Return how long that takes, and whether it confirms."""
    if not result.certificates:
        return {"audit seconds": None, "confirmed": "no certificate"}
    with tempfile.TemporaryDirectory() as folder, Workers(workers) as means:
        save_result(result, folder, pack=False)
        started = time.perf_counter()
        confirms = audited(folder, None, means).confirms
        seconds = time.perf_counter() - started
    return {"audit seconds": seconds, "confirmed": "yes" if confirms else "NO"}


def check_counts(
    failures: ArrayLike, runs: int, lower: ArrayLike, upper: ArrayLike, method: str
) -> None:
    """Raise WrongAnswer if a count of `failures` is all but impossible under its bounds."""
    too_many = binom.sf(np.subtract(failures, 1), runs, upper)
    if np.minimum(too_many, binom.cdf(failures, runs, lower)).min(initial=1) < _ALL_BUT_IMPOSSIBLE:
        raise WrongAnswer(f"simulation contradicts a bound of the {method} method")
