"""The share of truly safe states that the default method certifies, and how long that takes."""

import time
from pathlib import Path
from typing import Any, NamedTuple

from matplotlib.figure import Figure

import nnverify as nv
from benchmarks.fresh import in_fresh_process, peak_memory
from benchmarks.harness import Bench, Row, WrongAnswer
from benchmarks.reference import Reference, audit_columns

_WORKERS = 2
_MEGABYTES = 4_000
_QUICK = ("maze-32", "corridor", "cart")


class Target(NamedTuple):
    certified: float
    verdict: str | None
    seconds: float | None


TARGETS = {
    "maze-32": Target(0.99, "holds", 5),
    "maze-192": Target(0.99, "holds", 15),
    "ground-robot": Target(0.95, "holds", 20),
    "ground-robot-faulty": Target(0.95, "fails", 20),
    "double-integrator": Target(0.65, "fails", 20),
    "hover-4d": Target(0.85, "holds", 120),
    "corridor": Target(0.98, None, None),
    "courtyard": Target(0.98, None, None),
    "cart": Target(0.98, None, None),
}


def run(bench: Bench) -> None:
    rows = []
    for path in bench.problems(*bench.chosen(TARGETS, _QUICK if bench.quick else TARGETS)):
        row, _ = in_fresh_process(_measure, path)
        if not bench.own_problems:
            row |= _against(TARGETS[path.stem], row)
        rows.append(row)
    bench.table("certification", rows)
    if rows:
        bench.figure("certification", _plot(rows))


def _measure(path: Path) -> dict[str, Any]:
    nv.verify(nv.load_problem(path), horizon=1, cells=1, workers=1)  # loads the kernels
    problem = nv.load_problem(path)
    started = time.perf_counter()
    result = nv.verify(problem, workers=_WORKERS)
    seconds, peak = time.perf_counter() - started, peak_memory()
    reference = Reference.of(problem, path)
    reference.check(result)
    lower, upper = result.interval(reference.states)
    truths = reference.probabilities
    return {
        "problem": path.stem,
        "certified %": 100 * reference.certified(upper),
        "verdict": result.verdict,
        "seconds": seconds,
        "cells": result.cells,
        "mean lower": float(lower.mean()),
        "mean truth": None if truths is None else float(truths.mean()),
        "mean upper": float(upper.mean()),
        "peak MB": round(peak / 1e6),
        **audit_columns(result, _WORKERS),
    }


def _against(target: Target, row: Row) -> Row:
    if row["verdict"] not in (target.verdict, "undecided"):
        raise WrongAnswer(f"{row['problem']}: the verdict is {row['verdict']}")
    met = (
        row["certified %"] >= 100 * target.certified
        and row["verdict"] == target.verdict
        and (target.seconds is None or row["seconds"] <= target.seconds)
        and row["peak MB"] <= _MEGABYTES
    )
    limit = f" in {target.seconds:g} s" if target.seconds else ""
    return {"target": f"{target.certified:.0%}{limit}", "met": "yes" if met else "NO"}


def _plot(rows: list[dict[str, Any]]) -> Figure:
    figure = Figure(figsize=(9, 1.2 + 0.35 * len(rows)), layout="constrained")
    panels = figure.subplots(1, 2, sharey=True)
    for axes, column, label in zip(
        panels,
        ("certified %", "seconds"),
        ("Certified, % of the truly safe states", f"Seconds on {_WORKERS} cores"),
        strict=True,
    ):
        bars = axes.barh(range(len(rows)), [row[column] for row in rows], color="#0072B2")
        axes.bar_label(bars, fmt="%.1f", padding=3)
        axes.margins(x=0.15)
        axes.set_xlabel(label)
    panels[0].set_yticks(range(len(rows)), [row["problem"] for row in rows], parse_math=False)
    panels[0].invert_yaxis()
    return figure
