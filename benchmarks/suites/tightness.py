"""Certified share against time, for each method and for Storm on the exported chain."""

import json
import statistics
import time
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import NamedTuple

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator

import nnverify as nv
from benchmarks.harness import Bench, Row, WrongAnswer
from benchmarks.peers.storm import check_chain
from benchmarks.reference import Reference
from nnverify.api import checked_settings, improve
from nnverify.methods.imc import export_chain
from nnverify.methods.job import Job
from nnverify.parallel import Workers
from nnverify.report.style import BLUE, GREEN, ORANGE, VERMILION
from smc_engine.arrays import Array

_PROBLEMS = ("maze-32", "maze-192", "hover-4d")
_THIRD_PARTY = ("ground-robot", "ground-robot-faulty", "double-integrator")
_COLOURS = {"coupled": BLUE, "imc": GREEN, "Storm": ORANGE, "paper": VERMILION}
_SECONDS_IN_THE_PLANE, _SECONDS_BEYOND = 4.0, 12.0
_CHAIN_SIZES = (15**2, 30**2, 60**2, 120**2, 240**2)  # cells in all
_GROWTH = 4  # of the cells from one size to the next; the time grows at least as much


class Point(NamedTuple):
    seconds: float
    cells: int
    upper: Array  # at the reference's states
    timed_out: bool = False


def run(bench: Bench) -> None:
    storm = bench.has_peer("stormpy")
    names = _PROBLEMS[:1] if bench.quick else (*_PROBLEMS, *_THIRD_PARTY)
    rows: list[Row] = []
    for path in bench.problems(*names):
        problem = nv.load_problem(path)
        reference = Reference.of(problem, path)
        limit = _SECONDS_IN_THE_PLANE if problem.dimension <= 2 else _SECONDS_BEYOND
        limit /= 3 if bench.quick else 1
        for method in _COLOURS:
            if method != "Storm" or storm:
                points = _curve(bench, method, problem, reference, limit)
                rows += [{**_row(path.stem, method, p, reference), "limit": limit} for p in points]
    bench.table("curves", rows, show=False)
    bench.table("best", list({(row["problem"], row["method"]): row for row in rows}.values()))
    bench.figure("tightness", _plot(rows))
    if storm and (maze := bench.find("maze-32")) and not bench.own_problems:
        bench.table("against-storm", _against_storm(maze, repeats=1 if bench.quick else 3))


def _curve(
    bench: Bench, method: str, problem: nv.Problem, reference: Reference, limit: float
) -> Iterator[Point]:
    try:
        if method in ("coupled", "paper"):
            yield from _anytime(problem, reference, method, limit)
        else:
            yield from _growing_chains(problem, reference, method, limit)
    except nv.InputError as refusal:
        bench.skip(f"{method} on {problem.name}", str(refusal))


def _anytime(
    problem: nv.Problem, reference: Reference, method: str, limit: float
) -> Iterator[Point]:
    """One run's results as they come. The clock stands still while each is looked at."""
    nv.verify(problem, method, time_limit=0.5, workers=1)  # loads the kernels
    with Workers(None) as workers:
        settings = checked_settings(problem, method=method, time_limit=limit)
        job = Job(replace(problem), settings, workers)
        for result in improve(job):
            paused = time.perf_counter()
            reference.check(result)
            late = bool(result.stopped) and not result.finished
            yield Point(result.seconds, result.cells, result.upper(reference.states), late)
            job.started += time.perf_counter() - paused


def _growing_chains(
    problem: nv.Problem, reference: Reference, method: str, limit: float
) -> Iterator[Point]:
    """One run for each grid, until the next would take too long. Storm's export is not timed."""
    nv.verify(problem, "imc", cells=2, workers=1)  # loads the kernels
    for cells in sorted({round(size ** (1 / problem.dimension)) for size in _CHAIN_SIZES}):
        result = nv.verify(replace(problem), "imc", cells=cells, time_limit=limit)
        reference.check(result)
        if not result.finished:
            return
        point = Point(result.seconds, result.cells, result.upper(reference.states))
        if method == "Storm":
            point = _storm(result, cells, reference)
        if point.seconds <= limit:
            yield point
        if _GROWTH * point.seconds > limit:
            return


def _storm(ours: nv.Result, cells: int, reference: Reference, repeats: int = 1) -> Point:
    """Time Storm's loading and checking of the chain, and hold its answer against `ours`."""
    safety, times = ours.problem.kind == "safety", []
    with TemporaryDirectory() as folder:
        export = export_chain(ours.problem, cells, Path(folder) / "chain.drn")
        cell_map = json.loads(export.cell_map.read_text())
        for _ in range(repeats):
            started = time.perf_counter()
            (values,) = check_chain(
                export.chain, export.property, ["MAXIMIZE" if safety else "MINIMIZE"]
            )
            times.append(time.perf_counter() - started)
    boxes, points = (
        np.array(cell_map["cells"]),
        reference.states @ np.transpose(cell_map["transform"]),
    )
    states = [((boxes[..., 0] <= y) & (y <= boxes[..., 1])).all(axis=1).argmax() for y in points]
    upper = values[states] if safety else 1 - values[states]
    upper[ours.problem.is_goal(reference.states)] = 0.0
    if np.abs(upper - ours.upper(reference.states)).max() > 1e-6:
        raise WrongAnswer(f"Storm and the imc method differ at {cells} cells an axis")
    return Point(statistics.median(times), ours.cells, upper)


def _against_storm(path: Path, repeats: int) -> list[Row]:
    """The whole of nv.verify, LiDAR partition included, against Storm's part of the work alone."""
    problem = nv.load_problem(path)
    reference = Reference.of(problem, path)
    storm = _storm(nv.verify(problem, "imc", cells=60), 60, reference, repeats)
    points = {"Storm, only loading and checking the 60-cell chain": storm}
    for label, workers in (("nv.verify, one worker", 1), ("nv.verify", None)):
        results = [nv.verify(replace(problem), workers=workers) for _ in range(repeats)]
        reference.check(results[0])
        seconds = statistics.median(result.seconds for result in results)
        points[label] = Point(seconds, results[0].cells, results[0].upper(reference.states))
    return [
        {
            **_row(path.stem, label, point, reference),
            "Storm's time over this": storm.seconds / point.seconds,
        }
        for label, point in points.items()
    ]


def _row(problem: str, method: str, point: Point, reference: Reference) -> Row:
    return {
        "problem": problem,
        "method": method,
        "seconds": point.seconds,
        "cells": point.cells,
        "certified %": 100 * reference.certified(point.upper),
        "mean upper bound": float(point.upper.mean()),
        "timed out": point.timed_out,
    }


def _plot(rows: list[Row]) -> Figure:
    names = list(dict.fromkeys(row["problem"] for row in rows))
    columns = min(len(names), 3)
    lines = -(-len(names) // columns)
    figure = Figure((max(4.2 * columns, 6), 3.4 * lines + 0.6), layout="constrained")
    handles = {}
    for index, name in enumerate(names, 1):
        ax = figure.add_subplot(lines, columns, index)
        for method, colour in _COLOURS.items():
            curve = [row for row in rows if (row["problem"], row["method"]) == (name, method)]
            if curve:
                seconds, shares = (
                    [row[key] for row in curve] for key in ("seconds", "certified %")
                )
                (handles[method],) = ax.step(seconds, shares, "o-", where="post", c=colour, ms=4)
        ax.set(xscale="log", xlabel="seconds", ylabel="certified, %", ylim=(-4, 104))
        ax.set_title(name, parse_math=False)
        ax.xaxis.set_major_locator(LogLocator(subs=(1, 3)))
        ax.xaxis.set_major_formatter("{x:g}")
        ax.minorticks_off()
        ax.grid(alpha=0.3)
    figure.legend(
        handles.values(), list(handles), loc="outside lower center", ncols=4, frameon=False
    )
    figure.suptitle("States certified, of those that are truly safe")
    return figure
