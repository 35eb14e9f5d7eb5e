"""Time and peak memory against neurons, cells, horizon, rays, dimension and workers."""

import hashlib
import time
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator

import nnverify as nv
from benchmarks import scaled_problems
from benchmarks.fresh import in_fresh_process
from benchmarks.harness import Bench, Row, WrongAnswer
from benchmarks.reference import Reference
from nnverify.report.style import BLUE, INK, VERMILION

_GRID = 120  # cells an axis, where something else varies
_TIME_LIMIT = 20.0


class Case(NamedTuple):
    series: str
    size: int
    problem: nv.Problem
    settings: dict[str, Any]
    path: Path | None = None


def run(bench: Bench) -> None:
    rows = [_measure(case) for case in _growing_cases(bench.quick)]
    bench.table("scaling", [_without_digest(row) for row in rows])
    bench.figure("scaling", _plot(rows))
    bench.table("workers", [row for case in _worker_cases(bench) for row in _speed_up(case)])


def _growing_cases(quick: bool) -> Iterator[Case]:
    """The coupled method: on a fixed grid, but against dimension with its own refinement."""

    def sizes(*all_sizes: int) -> tuple[int, ...]:
        return all_sizes[1:2] if quick else all_sizes

    limit, maze = {"time_limit": _TIME_LIMIT / (5 if quick else 1)}, scaled_problems.maze()
    fixed = limit | {"cells": _GRID}
    for neurons in sizes(32, 64, 128, 256, 512, 1024):
        yield Case("neurons", neurons, scaled_problems.maze(neurons=neurons), fixed)
    for cells in sizes(120, 240, 480, 960):
        yield Case("cells", cells**2, maze, limit | {"cells": cells})
    for horizon in sizes(9, 30, 90, 300):
        yield Case("horizon", horizon, replace(maze, horizon=horizon), fixed)
    for rays in sizes(4, 8, 16, 32):
        yield Case("rays", rays, scaled_problems.maze(rays=rays), fixed)
    for dimension in sizes(2, 3, 4, 5, 6):
        yield Case("dimension", dimension, scaled_problems.regulator(dimension), limit)


def _worker_cases(bench: Bench) -> Iterator[Case]:
    """With no time limit, which would make the work depend on the speed."""
    runs: dict[str, dict[str, Any]] = (
        {"hover-4d": {"cells": 12}}
        if bench.quick
        else {"hover-4d": {}, "maze-192": {"method": "paper"}}
    )
    for path in bench.problems(*runs):
        yield Case(path.stem, 1, nv.load_problem(path), runs.get(path.stem, {}), path)


def _speed_up(case: Case) -> list[Row]:
    one, two = (
        _measure(case._replace(size=count, settings=case.settings | {"workers": count}))
        for count in (1, 2)
    )
    if one["digest"] != two["digest"]:
        raise WrongAnswer(f"{case.series}: two workers gave other bounds than one")
    return [
        {"problem": case.series, "method": case.settings.get("method", "coupled")}
        | {"workers": row["size"]}
        | {key: row[key] for key in ("seconds", "peak MB")}
        | {"speed-up": one["seconds"] / row["seconds"]}
        for row in (one, two)
    ]


def _measure(case: Case) -> Row:
    print(f"{case.series}: {case.size:,}", flush=True)
    figures, peak = in_fresh_process(_verify, case)
    return {"series": case.series, "size": case.size, "peak MB": peak / 1e6} | figures


def _verify(case: Case) -> dict[str, Any]:
    """Time one run, LiDAR partition included, once every process has loaded its kernels."""
    method = case.settings.get("method", "coupled")
    nv.verify(_warm_up(), method, cells=8, workers=case.settings.get("workers"), refine=False)
    problem = replace(case.problem)
    started = time.perf_counter()
    result = nv.verify(problem, **(case.settings | {"method": method}))
    seconds = time.perf_counter() - started
    reference = Reference.of(problem, case.path)
    reference.check(result)
    lower, upper = result.interval(reference.states)
    return {
        "seconds": seconds,
        "timed out": not result.finished,
        "cells": result.cells,
        "mean gap": float((upper - lower).mean()),
        "verdict": result.verdict,
        "digest": hashlib.sha256(np.append(lower, upper).tobytes()).hexdigest(),
    }


def _warm_up() -> nv.Problem:
    return nv.Problem(
        A=np.eye(2),
        B=np.eye(2),
        noise=nv.Noise(std=0.3),
        controller=nv.Network([np.eye(2), -np.eye(2)], [np.full(2, 0.3), np.zeros(2)]),
        domain=nv.Shape.box([[-1, 1]] * 2),
        horizon=2,
        threshold=0.1,
    )


def _without_digest(row: Row) -> Row:
    return {key: value for key, value in row.items() if key != "digest"}


def _plot(rows: list[Row]) -> Figure:
    names = list(dict.fromkeys(row["series"] for row in rows))
    figure = Figure((3 * len(names), 5.5), layout="constrained")
    panels = figure.subplots(2, len(names), sharex="col", sharey="row", squeeze=False)
    for name, column in zip(names, panels.T, strict=True):
        series = [row for row in rows if row["series"] == name]
        sizes, late = [row["size"] for row in series], [row for row in series if row["timed out"]]
        for ax, key, colour in zip(column, ("seconds", "peak MB"), (BLUE, VERMILION), strict=True):
            ax.plot(sizes, [row[key] for row in series], "o-", color=colour)
            ax.plot([row["size"] for row in late], [row[key] for row in late], "x", c=INK, ms=12)
            ax.set(xscale="linear" if name == "dimension" else "log")
            ax.grid(alpha=0.3)
        column[1].set_xticks(sizes, [f"{size:,}" for size in sizes])
        column[1].set_xticks([], minor=True)
        column[1].set_xlabel(name)
    panels[0, 0].set(ylabel="seconds", yscale="log")
    panels[0, 0].yaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    panels[0, 0].yaxis.set_major_formatter("{x:g}")
    panels[0, 0].tick_params(which="minor", labelleft=False)
    panels[1, 0].set(ylabel="peak memory, MB", ylim=(0, 1.1 * max(r["peak MB"] for r in rows) + 1))
    figure.suptitle("The coupled method. A cross marks a run that met its time limit.")
    return figure
