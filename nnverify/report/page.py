"""Writes the report: one page with everything in it, and its figures as files."""

from __future__ import annotations

import base64
import json
import re
from collections.abc import Mapping
from contextlib import suppress
from html import escape
from importlib import resources
from os import PathLike
from pathlib import Path
from string import Template

from nnverify.formats.atomic import write_atomically
from nnverify.model import wording
from nnverify.model.result import Result
from nnverify.model.sensors import Lidar, LinearSensor
from nnverify.report.curves import MOST_SIMULATED_STEPS, bounds_at, shown_horizons
from nnverify.report.figures import Figures, Slice, render
from nnverify.report.planes import focus

_PAPER_SETTINGS = ("oracle", "merge", "normalize", "refine")
_SLICE_FILE = re.compile(r"(bounds|regions)-x\d+-x\d+\.png")


def write_report(result: Result, folder: str | PathLike[str]) -> Path:
    """Write index.html and the figures into `folder`, and return the page's path.

    The page needs no other file and no network. Each file is written whole or not at all.
    """
    figures = render(result)
    files = {"horizon.png": figures.horizon, "trajectories.png": figures.trajectories}
    for index, each in enumerate(figures.slices):
        suffix = "".join(f"-x{axis}" for axis in each.plane.axes) if index else ""
        files |= {f"bounds{suffix}.png": each.bounds, f"regions{suffix}.png": each.regions}
    for name, content in files.items():
        write_atomically(Path(folder, name), content)
    page = Path(folder, "index.html")
    write_atomically(page, _page(result, figures))
    for path in page.parent.iterdir():  # slices of an earlier report would pass for this one's
        if _SLICE_FILE.fullmatch(path.name) and path.name not in files:
            with suppress(OSError):
                path.unlink()
    return page


def _page(result: Result, figures: Figures) -> str:
    horizons = shown_horizons(result)
    bounds = [result.initial_bounds(k) or bounds_at(result, focus(result), k) for k in horizons]
    data = {
        "steps": [wording.steps_text(horizon) for horizon in horizons],
        "lower": [wording.lower_text(each.lower) for each in bounds],
        "upper": [wording.upper_text(each.upper) for each in bounds],
        "slices": [_slice_data(each) for each in figures.slices],
    }
    return Template(_asset("page.html")).substitute(
        {key: escape(text) for key, text in _texts(result).items()},
        last=len(horizons) - 1,
        horizon_figure=_address(figures.horizon),
        trajectories_figure=_address(figures.trajectories),
        problem_rows=_rows(_problem_facts(result)),
        run_rows=_rows(_run_facts(result)),
        source_rows=_rows(result.problem.sources or {"none": "the problem was built in Python"}),
        css=_asset("page.css"),
        script=_asset("page.js"),
        data=json.dumps(data).replace("<", "\\u003c"),
    )


def _texts(result: Result) -> dict[str, str]:
    """Every piece of plain text in the page. The caller escapes them all."""
    problem = result.problem
    safe, unsafe, undecided = wording.share_texts(result)
    start = wording.state_text(focus(result))
    notes = [] if result.finished else ["The run is unfinished; its bounds are valid all the same."]
    at_worst = result.worst_state is not None
    if at_worst and result.verdict == "fails":
        notes.append(f"It fails from the initial state {start}.")
    notes += [f"For tighter bounds, {result.advice}."] if result.advice else []
    cut = result.horizon > MOST_SIMULATED_STEPS
    return {
        "name": problem.name or "Unnamed problem",
        "verdict": result.verdict or "no verdict",
        "verdict_class": result.verdict or "none",
        "sentence": wording.verdict_sentence(result),
        "notes": " ".join(notes),
        "safe": safe,
        "unsafe": unsafe,
        "undecided": undecided,
        "threshold": str(problem.threshold),
        "steps": wording.steps_text(result.horizon),
        "subject": "the worst initial state" if problem.initial else "a sample state",
        "origin": "the worst initial state" if at_worst else "a sample state",
        "start": start,
        "coverage": "The upper bound holds on the whole initial set." if at_worst else "",
        "projection": "They are projected on this plane." if problem.dimension > 2 else "",
        "cut": f"The simulation stops after {MOST_SIMULATED_STEPS:,} steps." if cut else "",
    }


def _problem_facts(result: Result) -> dict[str, str]:
    problem, sensor = result.problem, result.problem.sensor
    widths = [problem.controller.inputs, *map(len, problem.controller.biases)]
    reading = "linear" if isinstance(sensor, LinearSensor) else "none"
    return {
        "property": problem.kind,
        "horizon": wording.steps_text(result.horizon),
        "threshold": str(problem.threshold),
        "state dimension": str(problem.dimension),
        "sensor": f"LiDAR, {len(sensor.angles_deg)} rays" if isinstance(sensor, Lidar) else reading,
        "controller": " → ".join(map(str, widths)),
        "control limits": "none" if problem.limits is None else str(problem.limits.tolist()),
        "obstacles, goals": f"{len(problem.obstacles)}, {len(problem.goals)}",
    }


def _run_facts(result: Result) -> dict[str, str]:
    facts = {"method": result.method}
    for key, value in result.settings.items():
        if key == "memory":
            facts["memory limit"] = f"{value / 2**30:.3g} GiB"
        elif key != "horizon" and (result.method == "paper" or key not in _PAPER_SETTINGS):
            facts[key.replace("_", " ")] = "default" if value is None else str(value)
    return facts | {
        "cells used": f"{result.cells:,}",
        "time taken": f"{result.seconds:.1f} s",
        "stopped because": result.stopped or "it has not stopped yet",
    }


def _slice_data(each: Slice) -> dict[str, object]:
    return {
        "name": each.plane.name,
        "fixed": each.plane.fixed,
        "overlay": _address(each.overlay),
        "regions": _address(each.regions),
        "windows": each.windows,
        "frames": [list(map(_address, pair)) for pair in each.frames],
    }


def _rows(facts: Mapping[str, str]) -> str:
    return "\n".join(
        f"<dt>{escape(key)}</dt><dd>{escape(text)}</dd>" for key, text in facts.items()
    )


def _address(png: bytes) -> str:
    return "data:image/png;base64," + base64.b64encode(png).decode()


def _asset(name: str) -> str:
    return resources.files("nnverify.report").joinpath(name).read_text(encoding="utf-8")
