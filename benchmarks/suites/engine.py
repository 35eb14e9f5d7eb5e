"""Motion planning and secure estimation beside Z3 and a big-M MILP; random QF_LRA against Z3.

Every solver gets the same linear instance, one core and the same limit. The solve call is timed,
and the table of runs also has the time with the model's construction, which for us is cvxpy's. A
solver that times out on one size is not run on the larger ones.
"""

from collections.abc import Callable
from functools import partial
from time import perf_counter
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from threadpoolctl import threadpool_limits

from benchmarks.cactus import solved
from benchmarks.formulas import compare_with_z3
from benchmarks.harness import Bench, WrongAnswer
from benchmarks.hybrid import Instance, estimation, planning, solve_with_engine
from benchmarks.peers.hybrid import solve_with_highs, solve_with_z3
from benchmarks.peers.network_query import Timed

Solve = Callable[[Instance, float], Timed]
Run = dict[str, Any]

DEFAULT = "support"
OURS = (DEFAULT, "iis", "prefix", "trivial")
FAMILIES = {
    "planning": (planning, "walls", (1, 2, 4, 8)),
    "estimation": (estimation, "sensors", (20, 40, 60, 120)),
}


def run(bench: Bench) -> None:
    solvers: dict[str, Solve] = {kind: partial(solve_with_engine, conflicts=kind) for kind in OURS}
    solvers["HiGHS big-M"] = solve_with_highs
    if bench.has_peer("z3"):
        solvers["Z3"] = solve_with_z3
        _formulas(bench, 200 if bench.quick else 2000)
    limit, runs, summary = 0.5 if bench.quick else 4.0, [], []
    figure = Figure(figsize=(11, 7), layout="constrained")
    panels = iter(figure.subplots(2, 2, sharey=True).flat)
    for family, (make, unit, sizes) in FAMILIES.items():
        for feasible in (True, False):
            instances = {size: make(size, feasible) for size in sizes[: 2 if bench.quick else None]}
            title = f"{family}, {'sat' if feasible else 'unsat'}"
            series = {
                name: _series(name, solve, instances, limit) for name, solve in solvers.items()
            }
            runs += [{"problem": title, **each} for found in series.values() for each in found]
            summary += [_compare(title, size, series, limit) for size in instances]
            _draw(next(panels), title, unit, series, limit)
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside right upper")
    bench.table("runs", runs, show=False)
    bench.table("seconds", summary)
    bench.figure("growth", figure)


def _formulas(bench: Bench, count: int) -> None:
    tally = compare_with_z3(count)
    if tally["wrong"]:
        raise WrongAnswer(f"{tally['wrong']} of {count} random formulas differ from Z3")
    outcomes = {key: tally[key] for key in ("sat", "unsat", "unknown", "wrong")}
    bench.table("random-formulas", [{"formulas": count, **outcomes}])


def _series(solver: str, solve: Solve, instances: dict[int, Instance], limit: float) -> list[Run]:
    runs: list[Run] = []
    with threadpool_limits(1):
        solve(estimation(8, True), limit)  # Loads the solver's modules.
        for size, instance in instances.items():
            start = perf_counter()
            timed = solve(instance, limit)
            whole = perf_counter() - start
            status = timed.status if solved(timed) and timed.seconds <= limit else "timeout"
            replays = timed.point is None or instance.holds(timed.point)
            if solved(timed) and not (timed.status == instance.expected and replays):
                if solver in OURS:
                    raise WrongAnswer(f"{timed.status} at size {size} with {solver} conflicts")
                status = "wrong"
            times = {"seconds": timed.seconds, "with construction": whole}
            runs.append({"size": size, "solver": solver, "status": status, **times})
            if status == "timeout":
                break
    return runs


def _compare(title: str, size: int, series: dict[str, list[Run]], limit: float) -> Run:
    """One row: each solver's seconds, then each peer's time over that of our default."""
    cells = {name: _cell(runs, size) for name, runs in series.items()}
    ratios = {
        f"{name} / ours": _ratio(cells[name], cells[DEFAULT], limit)
        for name in cells
        if name not in OURS
    }
    return {"problem": title, "size": size, **cells, **ratios}


def _cell(runs: list[Run], size: int) -> float | str:
    found = next((run for run in runs if run["size"] == size), {"status": "not run"})
    return found["seconds"] if found["status"] in ("sat", "unsat") else found["status"]


def _ratio(theirs: float | str, ours: float | str, limit: float) -> float | str | None:
    if isinstance(ours, str):
        return (
            f"under {theirs / limit:.2g}"
            if ours == "timeout" and not isinstance(theirs, str)
            else None
        )
    if isinstance(theirs, str):
        return f"over {limit / ours:.3g}" if theirs == "timeout" else None
    return theirs / ours


def _draw(axes: Axes, title: str, unit: str, series: dict[str, list[Run]], limit: float) -> None:
    for (name, runs), marker in zip(series.items(), "os^vDP", strict=False):
        done = [run for run in runs if run["status"] in ("sat", "unsat")]
        sizes, seconds = [run["size"] for run in done], [run["seconds"] for run in done]
        axes.plot(sizes, seconds, "-" if name in OURS else "--", marker=marker, label=name)
    axes.axhline(limit, color="grey", linestyle=":", label="time limit")
    axes.set(title=title, xlabel=unit, ylabel="seconds in the solve call", yscale="log")
    axes.set_xticks(sorted({run["size"] for runs in series.values() for run in runs}))
    axes.grid(alpha=0.3)
