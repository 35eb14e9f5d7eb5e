"""Planning, hybrid, estimation and loop models beside Z3 and a big-M MILP; random formulas.

Every solver gets the same instance, one core and the same limit, and CPU time is taken. Ours covers
adding the formulas and solving; the time that cvxpy takes to build the user's expressions is shown
beside it. A peer's is its solve call alone, and counts as what it had used if it timed out.
"""

import gc
from collections import Counter
from collections.abc import Callable, Iterator
from functools import partial
from statistics import geometric_mean
from typing import Any

from matplotlib.figure import Figure
from threadpoolctl import threadpool_limits

from benchmarks import formulas
from benchmarks.engine_models import estimation, hybrid, loop, planning
from benchmarks.harness import Bench, WrongAnswer
from benchmarks.hybrid import Instance, Run, solve_script, solve_with_engine
from benchmarks.peers.hybrid import solve_script_with_z3, solve_with_highs, solve_with_z3

Solve = Callable[[Instance, float], Run]
Row = dict[str, Any]

SEEDS = (101, 102, 103)  # None of them was used in tuning.
SIZES: dict[Callable[..., Instance], list[tuple[Any, ...]]] = {
    planning: [(16, 15), (20, 10), (18, 30), (40, 10)],  # Steps and boxes.
    hybrid: [(12,), (16,), (20,), (30,)],  # Steps.
    estimation: [(20, 3), (20, 4), (40, 7), (40, 8)],  # Sensors, and liars allowed for.
    loop: [(2, 0.05), (2, -0.05), (3, 0.05), (3, -0.05)],  # Steps and margin.
}
OURS, SCRIPT, Z3_SCRIPT, PEERS = "ours", "smc solve", "Z3 on the script", ("Z3", "HiGHS")
KINDS = ("iis", "prefix", "trivial")


def run(bench: Bench) -> None:
    solvers: dict[str, Solve] = {OURS: solve_with_engine, SCRIPT: solve_script}
    solvers["HiGHS"] = solve_with_highs
    solvers |= {kind: partial(solve_with_engine, conflicts=kind) for kind in KINDS}
    if bench.has_peer("z3"):
        solvers |= {"Z3": solve_with_z3, Z3_SCRIPT: solve_script_with_z3}
        _formulas(bench, 0.02 if bench.quick else 1.0)
    limit = 0.5 if bench.quick else 4.0
    with threadpool_limits(1):
        for solve in solvers.values():  # Loads modules and kernels.
            solve(planning(0, 16, 3), limit)
            solve(loop(0, 2, 0.05, width=3), 100.0)
        rows = [_row(names, each, solvers, limit) for names, each in _instances(bench.quick)]
    groups = {make.__name__: [r for r in rows if r["model"] == make.__name__] for make in SIZES}
    bench.table("runs", rows, show=False)
    bench.table("speed", [_summary(name, some) for name, some in (groups | {"all": rows}).items()])
    bench.table("conflicts", [_by_kind(name, some) for name, some in groups.items()])
    bench.figure("speed", _figure(groups))


def _formulas(bench: Bench, share: float) -> None:
    tallies: dict[str, Counter[str]] = {
        "QF_LRA scripts": formulas.compare_with_z3(int(11000 * share)),
        "linear": formulas.compare_sessions(formulas.linear_session, int(2000 * share)),
        "networks": formulas.compare_sessions(formulas.network_session, int(600 * share)),
    }
    if wrong := sum(tally["wrong"] for tally in tallies.values()):
        raise WrongAnswer(f"{wrong} random formulas differ from Z3")
    keys = ("sat", "unsat", "unknown", "wrong")
    rows = [{"formulas": name, **{k: tally[k] for k in keys}} for name, tally in tallies.items()]
    bench.table("random-formulas", rows)


def _instances(quick: bool) -> Iterator[tuple[Row, Instance]]:
    for make, sizes in SIZES.items():
        for size in sizes[: 2 if quick else None]:
            for seed in SEEDS[: 1 if quick else None]:
                yield {"model": make.__name__, "size": str(size), "seed": seed}, make(seed, *size)


def _row(names: Row, instance: Instance, solvers: dict[str, Solve], limit: float) -> Row:
    runs = {}
    for name, solve in solvers.items():
        gc.collect()
        runs[name] = solve(instance, limit)
    answers = {name: run.status for name, run in runs.items() if run.status != "unknown"}
    missed = any(run.point is not None and not instance.holds(run.point) for run in runs.values())
    if missed or len(set(answers.values())) > 1:
        raise WrongAnswer(f"{names}: the answers {answers} differ, or a point misses the instance")
    return {
        **names,
        "answer": runs[OURS].status,
        "cvxpy": runs[OURS].writing,
        **{name: run.seconds for name, run in runs.items()},
        "timed out": ", ".join(name for name in runs if name not in answers),
    }


def _faster_peer(row: Row) -> float:
    return min(row[peer] for peer in PEERS if peer in row)


def _summary(name: str, rows: list[Row]) -> Row:
    """Speeds are the peer's time over ours: the geometric mean, and the worst."""
    speeds = {
        "speed": [_faster_peer(row) / row[OURS] for row in rows],
        "with cvxpy": [_faster_peer(row) / (row[OURS] + row["cvxpy"]) for row in rows],
        SCRIPT: [row[Z3_SCRIPT] / row[SCRIPT] for row in rows if Z3_SCRIPT in row],
    }
    summary: Row = {"model": name}
    summary |= {status: sum(r["answer"] == status for r in rows) for status in ("sat", "unsat")}
    summary["unknown"] = len(rows) - summary["sat"] - summary["unsat"]
    summary["our seconds"] = geometric_mean(row[OURS] for row in rows)
    for key, ratios in speeds.items():
        if ratios:
            summary |= {key: geometric_mean(ratios), f"{key}, worst": min(ratios)}
    return summary


def _by_kind(name: str, rows: list[Row]) -> Row:
    """The geometric mean of our seconds with each kind of conflict clause."""
    means = {kind: geometric_mean(row[kind] for row in rows) for kind in (OURS, *KINDS)}
    return {"model": name, "support": means.pop(OURS), **means}


def _figure(groups: dict[str, list[Row]]) -> Figure:
    figure = Figure(figsize=(6.5, 6), layout="constrained")
    axes = figure.subplots()
    for (name, rows), marker in zip(groups.items(), "os^D", strict=True):
        axes.scatter(
            list(map(_faster_peer, rows)), [r[OURS] for r in rows], marker=marker, label=name
        )
    axes.plot([1e-3, 4], [1e-3, 4], ":", color="grey", label="equal time")
    axes.set(xscale="log", xlabel="the faster peer's solve call (s)")
    axes.set(yscale="log", ylabel="our adding and solving (s)")
    axes.legend()
    axes.grid(alpha=0.3)
    return figure
