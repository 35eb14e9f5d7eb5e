"""What was verified and how, as rows of plain text."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from nnverify.certificates.base import Unrecorded
from nnverify.geometry.region import Region
from nnverify.model import wording
from nnverify.model.problem import FOREVER, Problem
from nnverify.model.result import Result
from nnverify.model.sensors import Lidar, LinearSensor
from smc_engine.network import Network

_PAPER_SETTINGS = ("oracle", "merge", "normalize", "refine", "theory")
_MOST_LINES, _LONGEST_LINE = 12, 240  # a traced plant can have thousands of formulas


def problem_facts(result: Result) -> dict[str, str]:
    problem, names = result.problem, result.problem.system.states
    is_open = not np.isfinite(problem.domain.bounds).all()
    actions = [] if problem.actions is None else problem.actions.tolist()
    facts = {
        "property": problem.kind,
        "horizon": "unbounded" if result.horizon == FOREVER else wording.steps_text(result.horizon),
        "threshold": str(problem.threshold),
        "states": _lines([f"{len(names)}: {', '.join(names)}"]),
        **_plant(problem),
        "where": _lines(f"{name} = {formula}" for name, formula in problem.let.items()),
        "random": _lines(
            f"{name}: " + ", ".join(f"{key} {numbers}" for key, numbers in law.items())
            for name, law in problem.random.items()
        ),
        "additive noise": _noise(problem),
        "sensor": _sensor(problem),
        "controller": _network(problem.controller),
        "actions": _lines(map(str, actions)),
        "control limits": "" if problem.limits is None else _lines([str(problem.limits.tolist())]),
        "domain": _lines([_shape(problem.domain, names)]),
        "obstacles": _lines(_shape(region, names) for region in problem.obstacles),
        "goals": _lines(_shape(region, names) for region in problem.goals),
        "initial set": _lines(_shape(region, names) for region in problem.initial_sets),
        "working region": _lines([wording.working_region_text(problem)]) if is_open else "",
    }
    return {key: text for key, text in facts.items() if text}


def run_facts(result: Result) -> dict[str, str]:
    facts, unused = {"method": result.method}, ["horizon", "method"]
    unused += _PAPER_SETTINGS * (result.method != "paper")
    unused += ("confidence", "seed") * (result.settings.get("confidence") is None)
    for key, value in result.settings.items():
        if key == "memory":
            facts["memory limit"] = f"{value / 2**30:.3g} GiB"
        elif key not in unused:
            facts[key.replace("_", " ")] = "default" if value is None else str(value)
    return facts | {
        "cells used": f"{result.cells:,}",
        "time taken": f"{result.seconds:.1f} s",
        "stopped because": result.stopped or "it has not stopped yet",
    }


def grounds(result: Result) -> dict[str, str]:
    """What the bounds were made from, by which release, and how to check them."""
    facts = {
        "certificates": _lines(certificate.describe() for certificate in result.certificates)
        or "None: the bounds follow from where the initial set lies, or are 0 and 1.",
        "made by": f"nnverify {result.version or 'of a release that did not record its version'}",
    }
    if not all(isinstance(certificate, Unrecorded) for certificate in result.certificates):
        facts["to check them"] = (
            "Run “nnverify audit DIR” on the folder of the saved result. "
            "It works out every bound again from the certificates, with no search."
        )
    return facts


def _plant(problem: Problem) -> dict[str, str]:
    names = problem.system.states
    if problem.next is not None:
        return {"plant": _lines(map("next {} = {}".format, names, problem.next))}
    if problem.derivative is None:
        return {"plant": "linear"}
    return {
        "plant": _lines(map("d({})/dt = {}".format, names, problem.derivative)),
        "integrator": wording.integrator_text(problem),
    }


def _noise(problem: Problem) -> str:
    if not problem.constant_noise:
        return "normal, changing from step to step"
    covariance = problem.covariance()
    if not covariance.any():
        return "none"
    deviations = [f"{value:.4g}" for value in np.sqrt(covariance.diagonal())]
    listed = ", ".join(deviations[: 1 if len(set(deviations)) == 1 else None])
    correlated = np.count_nonzero(covariance) > np.count_nonzero(covariance.diagonal())
    return _lines([f"{'correlated ' * bool(correlated)}normal, standard deviation {listed}"])


def _sensor(problem: Problem) -> str:
    if problem.reads is not None:
        return _lines(["reads " + "; ".join(map(str, problem.reads))])
    if isinstance(problem.sensor, Lidar):
        return f"LiDAR, {len(problem.sensor.angles_deg)} rays"
    return "linear" if isinstance(problem.sensor, LinearSensor) else "reads the state"


def _network(network: Network) -> str:
    widths = " → ".join(map(str, [network.inputs, *map(len, network.biases)]))
    kinds = sorted({name for layer in network.activations for name in layer})
    return ", ".join([widths, *kinds, *([f"then {network.head}"] if network.head else [])])


def _shape(region: Region, names: tuple[str, ...]) -> str:
    shape, terms = region.shape, []
    if shape.ring is not None:
        across, up = (names[axis] for axis in region.polygon_axes)
        terms.append(f"a polygon of {len(shape.ring)} corners in {across} and {up}")
    if shape.intervals is not None:
        axes = [a for a in shape.axes or () if a not in region.polygon_axes]
        axes = axes or [a for a in range(len(names)) if a not in region.polygon_axes]
        terms.append(wording.box_text([names[axis] for axis in axes], shape.intervals))
    if shape.rows is not None:
        box = wording.box_text(names, region.bounds)
        is_box = (np.count_nonzero(region.halfspaces.A, axis=1) == 1).all() and not region.curved
        terms.append(box if is_box else f"A x ≤ b, {len(shape.rows.b)} × {shape.rows.dimension}")
    text = " and ".join(filter(None, [*terms, *shape.inequalities])) or "the whole space"
    if region.steps is None:
        return text
    first, last = region.steps
    return f"from step {first} {'on' if last == FOREVER else f'to {last}'}: {text}"


def _lines(texts: Iterable[str]) -> str:
    lines = [t if len(t) <= _LONGEST_LINE else t[:_LONGEST_LINE] + "…" for t in texts]
    if len(lines) > _MOST_LINES + 1:
        lines[_MOST_LINES:] = [f"and {len(lines) - _MOST_LINES:,} more"]
    return "\n".join(lines)
