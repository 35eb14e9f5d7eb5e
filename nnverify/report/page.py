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

from nnverify import clock
from nnverify.estimation import Estimate, estimate_beside
from nnverify.estimation.wording import beside_proof
from nnverify.formats import run_csv
from nnverify.formats.atomic import write_atomically
from nnverify.model import wording
from nnverify.model.result import Result
from nnverify.model.simulation import normals_a_step
from nnverify.report.causes import cause_rows
from nnverify.report.curves import bounds_at, shown_horizons, shown_steps
from nnverify.report.facts import grounds, problem_facts, run_facts
from nnverify.report.figures import Figures, Slice, render
from nnverify.report.planes import focus
from nnverify.report.timeline import MOST_STATES, keys
from smc_engine.errors import InputError
from smc_engine.outcome import OutOfTime

ESTIMATE_SECONDS = 6.0  # after which the report goes without an estimate
_PICTURE = re.compile(r"((bounds|regions)(-x\d+-x\d+|-whole)?|horizon|trajectories|states)\.png")


def write_report(
    result: Result, folder: str | PathLike[str], estimate: Estimate | bool = True
) -> Path:
    """Write index.html, the figures and any failing run into `folder`. Return the page's path.

    The page needs no other file and no network. Each file is written whole or not at all.

    Args:
        estimate: one to show, or False for none. By default a quick one is made, unless the state
            has at most two dimensions and the verdict is "holds" or None.
    """
    if estimate is True and shows_estimate(result):
        check = clock.until(clock.now() + ESTIMATE_SECONDS)
        estimate = estimate_beside(result, check) or False
    shown = estimate if isinstance(estimate, Estimate) else None
    if shown is not None and len(shown.state) != result.problem.dimension:
        raise InputError("estimate: is of a problem with another number of states")
    files: dict[str, bytes] = {}
    try:
        files |= _failing_run(result, shown)
        figures = render(result, shown)
        text = _page(result, figures, shown, has_run=bool(files))
        files |= _files(figures)
    except OutOfTime:
        with clock.unlimited():
            text = _framed(result, _asset("brief.html"))
    for name, content in files.items():
        write_atomically(Path(folder, name), content)
    page = Path(folder, "index.html")
    write_atomically(page, text)
    for path in page.parent.iterdir():  # files of an earlier report would pass for this one's
        is_ours = _PICTURE.fullmatch(path.name) or run_csv.is_run(path)
        if is_ours and path.name not in files:
            with suppress(OSError):
                path.unlink()
    return page


def _failing_run(result: Result, estimate: Estimate | None) -> dict[str, bytes]:
    problem = result.problem
    if estimate is None or (normals := estimate.normals) is None:
        return {}
    fits = normals.shape[1] == normals_a_step(problem)  # it may be of another problem
    table = fits and run_csv.failing_run(problem, result.horizon, estimate.state, normals)
    return {run_csv.NAME: table} if table else {}


def _files(figures: Figures) -> dict[str, bytes]:
    files = {"horizon.png": figures.horizon, "trajectories.png": figures.trajectories}
    files["states.png"] = figures.all_states
    for index, each in enumerate(figures.slices):
        suffix = "".join(f"-x{axis}" for axis in each.plane.axes) if index else ""
        suffix = "-whole" if each.plane.is_whole else suffix
        files |= {f"bounds{suffix}.png": each.bounds, f"regions{suffix}.png": each.regions}
    return files


def shows_estimate(result: Result) -> bool:
    return result.verdict in ("undecided", "fails") or result.problem.dimension > 2


def _page(result: Result, figures: Figures, estimate: Estimate | None, has_run: bool) -> str:
    horizons, proven = shown_horizons(result), result.proven  # the maps show proofs alone
    bounds = [
        proven.initial_bounds(k) or bounds_at(proven, focus(result), k)
        for k in clock.in_time(horizons)
    ]
    data = {
        "steps": [wording.steps_text(horizon) for horizon in horizons],
        "lower": [wording.lower_text(each.lower) for each in bounds],
        "upper": [wording.upper_text(each.upper) for each in bounds],
        "slices": [_slice_data(each) for each in figures.slices],
    }
    texts = {key: escape(text) for key, text in _texts(result, estimate).items()}
    body = Template(_asset("pictures.html")).substitute(
        texts,
        last=len(horizons) - 1,
        horizon_figure=_address(figures.horizon),
        trajectories_figure=_address(figures.trajectories),
        cause_rows=(causes := _causes(result)),
        causes_hidden="" if causes else "hidden",
        slider_hidden="hidden" if len(horizons) == 1 else "",
        state_figures=_states(result, figures),
        sets_hidden="" if (hulls := figures.timeline.hulls) else "hidden",
        sets_origin=hulls.origin if hulls else "",
        run_hidden="" if has_run else "hidden",
        state_keys=_keys(figures),
        problem_rows=_rows(problem_facts(result)),
    )
    numbers = json.dumps(data).replace("<", "\\u003c")
    scripts = f'<script id="data" type="application/json">{numbers}</script>\n'
    scripts += f"<script>\n{_asset('page.js')}</script>"
    return _framed(result, body, texts["estimate"], scripts)


def _framed(result: Result, body: str, estimate: str = "", scripts: str = "") -> str:
    """Return the page with its verdict and its settings. The arguments are HTML."""
    problem = result.problem
    notes = [] if result.finished else ["The run is unfinished; its bounds are valid all the same."]
    notes.append(wording.start_sentence(result))
    notes += [f"For tighter bounds, {result.advice}."] if result.advice else []
    notes.append(wording.flow_sentence(problem))
    parts = {
        "name": escape(problem.name or "Unnamed problem"),
        "verdict": wording.verdict_text(result) if result.verdict else "no verdict",
        "verdict_class": (result.verdict or "none") + " sampled" * wording.rests_on_samples(result),
        "sentence": escape(wording.verdict_sentence(result)),
        "notes": escape(" ".join(notes).strip()),
        "ground_rows": _rows(grounds(result)),
        "run_rows": _rows(run_facts(result)),
        "source_rows": _rows(problem.sources or {"none": "the problem was built in Python"}),
        "css": _asset("page.css"),
    }
    page = Template(_asset("page.html"))
    return page.substitute(parts, body=body, estimate=estimate, scripts=scripts)


def _texts(result: Result, estimate: Estimate | None) -> dict[str, str]:
    """The plain text that goes with the pictures. The caller escapes them all."""
    problem = result.problem
    safe, unsafe, undecided = wording.share_texts(result)
    start, at_worst = wording.state_text(focus(result)), result.worst_state is not None
    cut, is_undecided = result.horizon > shown_steps(result), result.verdict == "undecided"
    estimated = "" if estimate is None else " ".join(beside_proof(estimate, result))
    left_out = f"Of the {problem.dimension} states, {MOST_STATES} are shown."
    return {
        "estimate": estimated if is_undecided else "",
        "late_estimate": "" if is_undecided else estimated,
        "timeline_start": start if estimate is None else wording.state_text(estimate.state),
        "left_out": left_out if problem.dimension > MOST_STATES else "",
        "whole": wording.whole_text(problem),
        "local": (local := wording.local_sentence(result)),
        "shares_hidden": "hidden" if local else "",
        "safe": safe,
        "unsafe": unsafe,
        "undecided": undecided,
        "threshold": str(problem.threshold),
        "steps": wording.steps_text(result.horizon),
        "subject": "the worst initial state" if problem.initial else "a sample state",
        "origin": "the worst initial state" if at_worst else "a sample state",
        "start": start,
        "coverage": "The upper bound holds on the whole initial set." if at_worst else "",
        "proofs_alone": "The maps and these figures show proofs alone." * (result.confidence < 1),
        "band_proviso": f", {wording.confidence_text(result)}" * (result.confidence < 1),
        "projection": "They are projected on this plane." if problem.dimension > 2 else "",
        "cut": f"The simulation stops after {shown_steps(result):,} steps." if cut else "",
    }


def _causes(result: Result) -> str:
    return "\n".join(
        f"<tr><td>{escape(row.hazard)}</td><td>{escape(row.steps)}</td>"
        f"<td>{wording.upper_text(row.bound)}</td>"
        f'<td><i style="width: {row.share:.1%}"></i></td><td>{row.share:.0%}</td></tr>'
        for row in cause_rows(result)
    )


def _states(result: Result, figures: Figures) -> str:
    names = (result.problem.system.states[axis] for axis in figures.timeline.axes)
    return "\n".join(
        f'<img src="{_address(png)}" alt="{escape(name)} against time">'
        for name, png in zip(names, figures.states, strict=True)
    )


def _keys(figures: Figures) -> str:
    return "\n".join(
        f'<li><i class="{"line" * is_line}" style="background: {colour}"></i>{label}</li>'
        for label, colour, is_line in keys(figures.timeline)
    )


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
