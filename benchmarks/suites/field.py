"""The field's published closed loops, and ours: the verdict, the bound, and the time to reach it.

The problem files are in loops/. Other people's networks are looked for in DATA/loops.
"""

from benchmarks.closed_loops import LOOPS, Case, own_cases, run_cases
from benchmarks.harness import Bench

_PUBLISHED = {
    "slalom": "logRASM: 1e-6 in 217 s on an RTX 4090, with retraining",
    "swing": "logRASM: 1e-6 in 106 s on an RTX 4090, with retraining",
    "triple-integrator": "neuralstoc's scripts aim at 0.05",
}
# Loops whose names begin so belong to the suites `sampled` and `sets`, and run here if asked for.
_ELSEWHERE = ("arm", "ball-beam", "heating", "lane", "quadcopter")
_QUICK = ("one-sided", "regulator-5d", "demo-pendulum")
_SECONDS = 60.0  # for each loop


def run(bench: Bench) -> None:
    usual = _QUICK if bench.quick else [name for name in LOOPS if not name.startswith(_ELSEWHERE)]
    cases = {
        name: Case(LOOPS[name], _SECONDS, published=_PUBLISHED.get(name))
        for name in bench.chosen(LOOPS, usual)
    }
    run_cases(bench, "field", own_cases(bench, _SECONDS) or cases)
