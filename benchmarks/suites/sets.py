"""Followed sets: ARCH-COMP's problems and calm loops, and the speed of the kernel.

The problem files are in arch/ and loops/. Other people's networks are looked for under DATA.
"""

import tempfile
import time
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import numpy as np

import nnverify as nv
from benchmarks.closed_loops import LOOPS, Case, gathered, own_cases, run_cases
from benchmarks.harness import Bench, Row
from nnverify.checker.sets.follower import Prover
from nnverify.checker.sets.kernel import SET_STEPS, WORK
from nnverify.methods.sets.survey import survey_of
from nnverify.model.problem import Problem
from smc_engine.arrays import Array

_SECONDS = 60.0  # for each problem
_FAILING = ("airplane", "double-pendulum-more")
CASES = {
    **{
        f"arch-{path.stem}": Case(path, _SECONDS, "fails" if path.stem in _FAILING else "holds")
        for path in sorted((Path(__file__).parent.parent / "arch").glob("*.toml"))
    },
    **{
        name: Case(LOOPS[name], _SECONDS)
        for name in ("lane-linear", "lane-calm", "ball-beam-calm", "docking")
    },
}
_QUICK = ("lane-linear", "arch-single-pendulum", "kernel")

_TIMED = ("lane", "heating", "quadcopter", "docking", "tora")  # the loops of the case `kernel`
_BOXES, _WIDTH, _RADIUS = 8, 0.05, 1.0  # sets that stay narrow, so that each goes all the way
_SIDE = 512  # of the dense matrices


def run(bench: Bench) -> None:
    known = [*CASES, "kernel"]
    chosen = bench.chosen(known, _QUICK if bench.quick else known)
    cases = {name: CASES[name] for name in chosen if name in CASES}
    run_cases(bench, "verdicts", own_cases(bench, _SECONDS) or cases)
    if "kernel" in chosen and not bench.own_problems:
        bench.table("kernel", _kernel_rows(bench))


def _kernel_rows(bench: Bench) -> list[Row]:
    seconds, rows = 0.1 if bench.quick else 1.0, list[Row]()
    matrix = np.random.default_rng(0).random((_SIDE, _SIDE))
    dense = _SIDE**3 * _timed(lambda: matrix @ matrix, seconds)[1]
    for name in _TIMED[:1] if bench.quick else _TIMED:
        with tempfile.TemporaryDirectory() as folder:
            if path := gathered(bench, name, LOOPS[name], folder):
                rows.append({"loop": name, **_speed(nv.load_problem(path), dense, seconds)})
    return rows


def _speed(problem: Problem, dense: float, seconds: float) -> Row:
    """Set the kernel beside a matrix product that does `dense` multiplications a second."""
    survey = survey_of(problem, problem.horizon)
    prover = Prover(problem, problem.horizon, replace(survey.plain, radius=_RADIUS))
    reach = _WIDTH / 2 * np.ptp(survey.starts, axis=0)
    boxes = survey.starts[:_BOXES, :, None] + reach[:, None] * [-1, 1]
    outcomes, rate = _timed(lambda: prover.follow(boxes), seconds)
    steps, work = outcomes[:, [SET_STEPS, WORK]].sum(axis=0).tolist()
    return {
        "states": problem.dimension,
        "neurons": sum(map(len, problem.controller.biases[:-1])),
        "set-steps a second": steps * rate,
        "multiplications a set-step": work / steps,
        "a dense product's, a second": dense / (work / steps),
        "times slower": dense / (work * rate),
    }


def _timed(work: Callable[[], Array], seconds: float) -> tuple[Array, float]:
    """Return what `work` gives, and its calls a second of one core, however many it uses."""
    value, calls, started = work(), 0, time.process_time()
    while (spent := time.process_time() - started) < seconds:
        value, calls = work(), calls + 1
    return value, calls / spent
