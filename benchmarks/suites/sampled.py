"""Sampled bounds: verdicts on ordinary loops, and the time to one beside plain Monte Carlo."""

import time

import numpy as np

import nnverify as nv
from benchmarks import monte_carlo
from benchmarks.closed_loops import LOOPS, WORKERS, Case, own_cases, run_cases
from benchmarks.harness import Bench, Row, WrongAnswer
from benchmarks.reference import check_counts

CONFIDENCE = 0.999999

_LIMITS = {"lane": 60, "ball-beam": 60, "heating": 60, "arm": 120, "quadcopter": 120}  # seconds
_TIGHTER = {"quadrotor": 1e-5, "cruise": 1e-4, "platoon": 5e-6}
# For each threshold, the wall at which about a tenth as many runs fail: by importance sampling from
# `_WORST`, that is within a third. No other corner of the initial set was found to be worse.
_WALLS = {
    "1e-2": 0.1255,
    "1e-3": 0.1415,
    "1e-4": 0.156,
    "1e-5": 0.17,
    "1e-6": 0.185,
    "1e-7": 0.201,
    "1e-8": 0.221,
    "1e-9": 0.243,
}
_WORST = np.full(4, 0.05)
_RACE_SECONDS = 30.0  # for us, at each threshold
_MOST_RUNS, _QUICK_RUNS = 400_000, 20_000  # beyond, Monte Carlo's time is extrapolated
_QUICK = ("platoon", "pendulums-1e-2", "pendulums-1e-3")


def run(bench: Bench) -> None:
    cases, races = _cases(), {f"pendulums-{text}": text for text in _WALLS}
    known = [*cases, *races, "pendulums"]
    chosen = bench.chosen(known, _QUICK if bench.quick else known)
    own = own_cases(bench, max(_LIMITS.values()), CONFIDENCE)
    run_cases(bench, "loops", own or {name: cases[name] for name in chosen if name in cases})
    texts = [text for name, text in races.items() if {name, "pendulums"} & set(chosen)]
    if texts and not own:
        small = monte_carlo.pendulums(1.0, 0.5)
        nv.verify(small, "sampled", horizon=2, until="verdict", workers=1)  # loads the kernels
        most = _QUICK_RUNS if bench.quick else _MOST_RUNS
        bench.table("monte-carlo", [_race(float(text), _WALLS[text], most) for text in texts])


def _cases() -> dict[str, Case]:
    def case(name: str, seconds: float, truth: str, threshold: float | None = None) -> Case:
        return Case(LOOPS[name], seconds, truth, threshold, CONFIDENCE)

    limits = {"tora": 60, "platoon": 60, **_LIMITS}
    cases = {name: case(name, seconds, "holds") for name, seconds in limits.items()}
    for name in _LIMITS:
        hundredth = nv.load_problem(LOOPS[name]).threshold / 100
        cases[f"{name}-hundredth"] = case(name, 60, "fails", hundredth)
    return cases | {f"{name}-tight": case(name, 120, "holds", t) for name, t in _TIGHTER.items()}


def _race(threshold: float, wall: float, most_runs: int) -> Row:
    """Monte Carlo is told the worst start and how many runs to make. We are told neither."""
    problem, started = monte_carlo.pendulums(wall, threshold), time.perf_counter()
    result = nv.verify(
        problem,
        "sampled",
        until="verdict",
        confidence=CONFIDENCE,
        time_limit=_RACE_SECONDS,
        workers=WORKERS,
    )
    seconds = time.perf_counter() - started
    if result.verdict == "fails":
        raise WrongAnswer(f"the pendulums fail at {threshold:g}, which they meet")
    needed = monte_carlo.runs_needed(threshold / 10, threshold, 1 - CONFIDENCE)
    runs = min(needed, most_runs)
    failures, taken = monte_carlo.simulate(_WORST, wall, runs, WORKERS)
    check_counts(failures, runs, *result.interval([_WORST]), result.method)
    return {
        "threshold": threshold,
        "verdict": result.verdict,
        "bound": (result.initial_bounds() or (0.0, 1.0))[1],
        "seconds": seconds,
        "Monte Carlo: seconds": taken * needed / runs,
        "extrapolated": "yes" if runs < needed else "no",
        "runs needed": needed,
        "runs a second": runs / taken,
        "times as long": taken * needed / runs / seconds if result.verdict == "holds" else None,
    }
