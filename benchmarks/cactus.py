"""Summaries of timed runs in which some solvers fail on some instances."""

from collections.abc import Mapping, Sequence
from statistics import geometric_mean, median
from typing import Any

from matplotlib.axes import Axes

from benchmarks.peers.network_query import Timed

_MARKERS = "os^vDP<>X*"


def solved(run: Timed) -> bool:
    return run.status in ("sat", "unsat")


def charged(runs: Sequence[Timed], time_limit: float) -> list[float]:
    """The seconds of each run, with the whole limit for one that gave no right answer."""
    return [run.seconds if solved(run) else time_limit for run in runs]


def summary(runs: Sequence[Timed], time_limit: float) -> dict[str, Any]:
    """One solver's row of a table."""
    seconds = charged(runs, time_limit)
    return {
        "solved": f"{sum(map(solved, runs))}/{len(runs)}",
        "timed out": sum(run.status == "timeout" for run in runs),
        "wrong": sum(run.status == "wrong" for run in runs),
        "geometric mean ms": 1e3 * geometric_mean(seconds),
        "median ms": 1e3 * median(seconds),
        "total s": sum(seconds),
    }


def draw_cactus(
    axes: Axes, runs: Mapping[str, Sequence[Timed]], time_limit: float, title: str
) -> None:
    """For each solver, how many instances it solves within each time."""
    for index, (solver, timed) in enumerate(runs.items()):
        seconds = sorted(run.seconds for run in timed if solved(run))
        marker = _MARKERS[index % len(_MARKERS)]
        axes.plot(range(1, len(seconds) + 1), seconds, marker=marker, markersize=4, label=solver)
    axes.axhline(time_limit, color="grey", linestyle=":", label="time limit")
    axes.set(xlabel="instances solved", ylabel="seconds for one instance", yscale="log")
    axes.set_xlim(0.5, max(map(len, runs.values())) + 0.5)
    axes.set_title(title, parse_math=False)
    axes.locator_params(axis="x", integer=True)
    axes.grid(alpha=0.3)
