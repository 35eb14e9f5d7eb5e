"""The paper's three experiments on the maze: to the letter, with the mass theory, and coupled."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

import nnverify as nv
from benchmarks.harness import Bench, Row
from benchmarks.reference import Reference, check_counts
from nnverify.api import checked_settings, improve
from nnverify.methods.job import Job
from nnverify.model.cell_bounds import CellBounds
from nnverify.model.simulation import Simulation, failures_by_step
from nnverify.model.working import safe_sample
from nnverify.parallel import Workers
from nnverify.report import plot_bounds
from nnverify.report.style import BLUE, GREEN, GREY, INK, ORANGE, SKY, VERMILION
from smc_engine.arrays import Array

NAIVE, PLAIN, MERGED, REFINED = "naive sum", "normalised", "merged", "refined"
BOTH, MASS, COUPLED = "merged and refined", "mass theory", "coupled"
COARSE_CHAIN, FINE_CHAIN = "coarse chain", "fine chain"

_VARIANTS: dict[str, dict[str, Any]] = {
    BOTH: {},
    NAIVE: {"merge": False, "refine": False, "normalize": False},
    PLAIN: {"merge": False, "refine": False},
    MERGED: {"refine": False},
    REFINED: {"merge": False},
}
_PURPLE = "#cc79a7"
_COLOURS = {NAIVE: GREY, PLAIN: ORANGE, MERGED: SKY, REFINED: GREEN, BOTH: VERMILION}
_COLOURS |= {MASS: _PURPLE, COUPLED: BLUE}
_QUICK_TOLERANCE = 0.45  # of the mass theory: a few rounds
_FINE_CELLS = 60**2
_STARTS, _RUNS_A_START = 100, 100
_NOTICEABLE = 0.9  # a mean bound under this share of another is noticeably tighter

Results = dict[str, nv.Result]


def run(bench: Bench) -> None:
    for path in bench.problems("maze-32"):
        _experiments(bench, path)
    for path in [] if bench.quick or bench.own_problems else bench.problems("maze-192"):
        problem = _load(path)
        results = {BOTH: nv.verify(problem, "paper")} | _rivals(problem, quick=False)
        _side_by_side(bench, path, Reference.of(problem, path), results)


def _load(path: Path) -> nv.Problem:
    """Read the problem, and run each timed method briefly, which loads its kernels."""
    problem = nv.load_problem(path)
    nv.verify(problem, horizon=1, cells=1, workers=1)
    for theory in ("facets", "mass"):
        nv.verify(problem, "paper", theory=theory, horizon=1, cells=2, refine=False, workers=1)
    return problem


def _side_by_side(bench: Bench, path: Path, reference: Reference, results: Results) -> None:
    rows: list[Row] = []
    for name, label in (("the letter", BOTH), (MASS, MASS), (COUPLED, COUPLED)):
        result = results[label]
        reference.check(result)
        upper, initial = result.upper(reference.states), result.initial_bounds()
        rows.append(
            {
                "method": name,
                "cells": result.cells,
                "seconds": result.seconds,
                "mean bound": float(upper.mean()),
                "certified %": 100 * reference.certified(upper),
                "initial bound": initial and initial.upper,
                "verdict": result.verdict,
            }
        )
    bench.table(f"{path.stem}-side-by-side", rows)


def _experiments(bench: Bench, path: Path) -> None:
    problem, name = _load(path), path.stem
    reference, results = Reference.of(problem, path), _results(problem, bench.quick)
    for result in results.values():
        reference.check(result)
    _side_by_side(bench, path, reference, results)
    horizons = sorted({-(-third * problem.horizon // 3) for third in (1, 2, 3)})
    means = {
        label: np.array([result.upper(reference.states, k).mean() for k in horizons])
        for label, result in results.items()
    }
    bench.table(
        f"{name}-mean-bounds",
        [
            {"bound": label, "cells": result.cells}
            | {f"T = {k}": mean for k, mean in zip(horizons, means[label].tolist(), strict=True)}
            | {"certified %": 100 * reference.certified(result.upper(reference.states))}
            for label, result in results.items()
        ],
    )
    middle = horizons[len(horizons) // 2]
    compared = [
        [(label, k) for label in (COARSE_CHAIN, FINE_CHAIN, BOTH, MASS, COUPLED)] for k in horizons
    ]
    switched = [
        [(label, middle) for label in line]
        for line in ((NAIVE, PLAIN, MERGED), (REFINED, BOTH, COUPLED))
    ]
    if not bench.quick:
        bench.figure(f"{name}-horizons", _maps(results, compared))
        bench.figure(f"{name}-switches", _maps(results, switched))
    curves = _one_cell(results)
    bench.table(
        f"{name}-one-cell",
        [
            {"T": k + 1} | {label: float(curve[k]) for label, curve in curves.items()}
            for k in range(problem.horizon)
        ],
    )
    bench.figure(f"{name}-one-cell", _curves(curves))
    bench.table(f"{name}-claims", list(_claims(horizons, means, curves)))


def _results(problem: nv.Problem, quick: bool) -> Results:
    """The variants share their partitions, so each takes the first one's edges by resuming it."""
    results, edges = {}, None
    with Workers(None) as workers:
        for label, switches in _VARIANTS.items():
            settings = checked_settings(problem, method="paper", **switches)
            *earlier, results[label] = improve(Job(problem, settings, workers), edges)
            edges = edges or replace(earlier[-2], bounds=(), certificates=())
    for label, size in ((COARSE_CHAIN, results[BOTH].cells), (FINE_CHAIN, _FINE_CELLS)):
        results[label] = nv.verify(problem, "imc", cells=round(size ** (1 / problem.dimension)))
    return results | _rivals(problem, quick)


def _rivals(problem: nv.Problem, quick: bool) -> Results:
    mass = nv.verify(problem, "paper", theory="mass", tolerance=_QUICK_TOLERANCE if quick else None)
    return {MASS: mass, COUPLED: nv.verify(problem)}


def _one_cell(results: Results) -> dict[str, Array]:
    """Average each bound over starts in one cell, and simulate from them: (horizon,) each.

    The cell is that of the first partition which holds the middle of the initial set.
    """
    problem, (bounds,) = results[PLAIN].problem, results[PLAIN].bounds
    assert isinstance(bounds, CellBounds)
    states = safe_sample(problem)
    middle = (*problem.initial_sets, problem.domain)[0].bounds.mean(axis=1)
    running = states[~problem.is_goal(states)]
    anchor = running[np.linalg.norm(running - middle, axis=1).argmin()]
    cell = next(c for i in range(len(bounds.cells)) if (c := bounds.cells[i]).contains(anchor)[0])
    starts = np.resize(states[cell.contains(states)], (_STARTS, problem.dimension))
    counts = [failures_by_step(problem, x, _RUNS_A_START, seed) for seed, x in enumerate(starts)]
    failures = np.sum(counts, axis=0)[1:]
    runs, steps = _STARTS * _RUNS_A_START, range(1, problem.horizon + 1)
    curves = {}
    for label in _COLOURS:
        lower, upper = np.mean([results[label].interval(starts, k) for k in steps], axis=2).T
        check_counts(failures, runs, lower, upper, results[label].method)
        curves[label] = upper
    low, high = np.transpose([Simulation(runs, int(count)).interval for count in failures])
    return curves | {"simulated": failures / runs, "95% from": low, "95% to": high}


def _claims(
    horizons: list[int], means: dict[str, Array], curves: dict[str, Array]
) -> Iterator[Row]:
    """Hold the paper's claims against our figures. "Noticeably" is taken to mean by a tenth."""
    for claim, tighter, looser, below in (
        ("tighter than the interval chain, on a coarse partition", BOTH, COARSE_CHAIN, 1.0),
        ("tighter than the interval chain on a fine grid (not claimed)", BOTH, FINE_CHAIN, 1.0),
        ("Algorithm 3 is noticeably tighter than the naive sum", MERGED, NAIVE, _NOTICEABLE),
        ("merging tightens noticeably", MERGED, PLAIN, _NOTICEABLE),
        ("refinement tightens noticeably", REFINED, PLAIN, _NOTICEABLE),
    ):
        ratios = means[tighter] / means[looser]
        yield {
            "claim": claim,
            "borne out at T": ", ".join(map(str, np.compress(ratios < below, horizons))) or "none",
            "measured": f"{tighter} / {looser}: " + ", ".join(f"{r:.3g}" for r in ratios),
        }
    gaps = curves[BOTH] - curves["simulated"]
    yield {
        "claim": "the gap to simulation grows with the horizon",
        "borne out at T": "all" if (np.diff(gaps) >= 0).all() else "not all",
        "measured": f"from {gaps[0]:.3g} to {gaps[-1]:.3g}",
    }


def _maps(results: Results, layout: list[list[tuple[str, int]]]) -> Figure:
    figure = Figure((4.4 * len(layout[0]), 3.7 * len(layout)), layout="constrained")
    panels = figure.subplots(len(layout), len(layout[0]), squeeze=False)
    for ax, (label, k) in zip(
        panels.flat, (entry for line in layout for entry in line), strict=True
    ):
        plot_bounds(results[label], ax, horizon=k)
        ax.set_title(f"{label}, {results[label].cells:,} cells, T = {k}")
        if legend := ax.get_legend():
            legend.remove()
    return figure


def _curves(curves: dict[str, Array]) -> Figure:
    figure = Figure((7.5, 4.5), layout="constrained")
    ax = figure.add_subplot(yscale="log", xlabel="horizon", ylabel="probability of failure")
    steps = np.arange(1, len(curves[BOTH]) + 1)
    for label, colour in _COLOURS.items():
        line = "--" if label in (MERGED, BOTH) else "o-"  # these all but hide the unmerged ones
        ax.plot(steps, curves[label], line, color=colour, ms=4, label=label)
    seen = np.where(curves["simulated"] > 0, curves["simulated"], np.nan)
    errors = np.abs([curves["95% from"] - seen, curves["95% to"] - seen])
    label = f"{_STARTS * _RUNS_A_START:,} runs, 95% interval"
    ax.errorbar(steps, seen, errors, fmt="x", color=INK, capsize=3, label=label)
    ax.set_title("Upper bounds, averaged over one cell")
    ax.grid(alpha=0.3)
    figure.legend(loc="outside right center", frameon=False)
    return figure
