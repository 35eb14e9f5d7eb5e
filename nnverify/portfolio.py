"""The methods: what each needs of a problem, and what it expects to cost."""

import math
from collections.abc import Callable, Iterator
from contextlib import suppress
from importlib import import_module
from typing import Any, NamedTuple

import numpy as np

from nnverify.checker.grid.sweep import is_doomed
from nnverify.methods.job import Job, Proposal
from nnverify.model.features import require_plain, require_snn_smc
from nnverify.model.simulation import simulated_steps
from nnverify.model.working import working_box
from nnverify.step.frame import noise_frame
from smc_engine.errors import InputError

_FEW_AXES = 4  # up to here a grid is expected to decide; beyond, only if the noise is wide
_MOST_GRID_AXES = 6  # beyond, it is a last resort
# Cells one deviation wide. Between the scaling suite's regulator in five dimensions (1e6), which
# only a grid decides, and the loop regulator-5d (8e7), which the barrier decides at once.
_MOST_NOISE_CELLS = 3e7
_SMALLER = 0.5  # of the domain's volume: a larger working region gains nothing
# Expected seconds. They only order the turns, so their size is all that matters.
_AT_ONCE, _SOON, _GRID, _LAST_RESORT = 0.0, 2.0, 20.0, 600.0
_SEARCH_A_STEP = 0.015  # of the horizon, in the search for the worst start


class Method(NamedTuple):
    """A row of the table. The functions may simulate, but should be quick."""

    name: str  # `method=` asks for it by this, and a result is named after it
    run: Callable[[Job], Iterator[Proposal]]
    needs: Callable[[Job], Any] = lambda job: None  # raises an InputError that names what is amiss
    cost: Callable[[Job], float] = lambda job: _SOON  # seconds to the verdict; inf for never
    tightens: Callable[[Job], bool] | None = None  # whether it also runs once the verdict is known
    joins: tuple[str, ...] = ("auto",)  # the other values of `method=` that take it in
    counts_work: bool = False  # as `spent` in its state, by which rows of one name take turns

    def goes_on(self, job: Job) -> bool:
        """By default, only a method that was asked for by name runs on past the verdict."""
        return self.tightens(job) if self.tightens else job.settings.method == self.name


def _module(name: str, /, **options: Any) -> Callable[[Job], Iterator[Proposal]]:
    """Import a method only when it runs."""
    return lambda job: import_module(f"nnverify.methods.{name}").run(job, **options)


def _is_bounded(job: Job) -> bool:
    return bool(np.isfinite(job.problem.domain.bounds).all())


def _is_calm(job: Job) -> bool:
    return not job.problem.system.adds_noise


def _grid_alone(job: Job) -> bool:
    problem, settings = job.problem, job.settings
    is_set = problem.initial is None or settings.cells is not None
    return is_set or is_doomed(problem, settings.horizon)


def _needs_frame(job: Job) -> None:
    noise_frame(job.problem, job.settings.horizon, np.tile([0.0, 1.0], (job.problem.dimension, 1)))


def _grids_domain(job: Job) -> bool:
    """Without additive noise, a grid of the region leaves out all that runs cannot reach."""
    if _grid_alone(job) or not _is_bounded(job) or _is_calm(job):
        return _grid_alone(job) and _is_bounded(job)
    widths = np.ptp(working_box(job.problem, job.settings.horizon), axis=1)
    return bool(np.prod(widths / np.ptp(job.problem.domain.bounds, axis=1)) >= _SMALLER)


def _grid_cost(job: Job, of_domain: bool) -> float:
    return _affordable(job, of_domain) if _grids_domain(job) == of_domain else math.inf


def _affordable(job: Job, of_domain: bool) -> float:
    problem, horizon = job.problem, job.settings.horizon
    if problem.dimension <= _FEW_AXES or _grid_alone(job) or job.settings.method == "coupled":
        return _GRID
    if problem.dimension > _MOST_GRID_AXES:
        return _LAST_RESORT if of_domain else math.inf
    frame = noise_frame(problem, horizon, working_box(problem, horizon))
    shares = frame.deviations.min(axis=0) / np.ptp(frame.extent, axis=1)
    return _GRID if np.minimum(shares, 1.0).prod() * _MOST_NOISE_CELLS >= 1 else _LAST_RESORT


def _sets_cost(job: Job) -> float:
    choice = job.settings.method
    if choice != "sets" and (_grid_alone(job) or (choice == "coupled" and not _is_calm(job))):
        return math.inf
    return _AT_ONCE if _is_calm(job) or job.problem.dimension >= _FEW_AXES else _GRID + _SOON / 2


def _witness_cost(job: Job) -> float:
    """It cannot prove that a property holds, so the others first get as long as it takes."""
    if _grid_alone(job):
        return math.inf
    search = 2 * _SOON + _SEARCH_A_STEP * simulated_steps(job.problem, job.settings.horizon)
    return search + (0.0 if _is_calm(job) and not job.problem.system.laws else _GRID)


def _grids_from_one_start(job: Job, alone: Job) -> Iterator[Proposal]:
    """There are none unless they are affordable, and unlike those that `job` gets anyway."""
    with suppress(InputError):
        _needs_frame(alone)
        small, large = (np.ptp(working_box(j.problem, j.settings.horizon), 1) for j in (alone, job))
        is_new = np.prod(small / large) < _SMALLER or job.settings.method == "witness"
        if is_new and _affordable(alone, of_domain=False) == _GRID:
            yield from _module("coupled", near=True)(alone)


def _maps_domain(job: Job) -> bool:
    is_wanted = _grid_alone(job) or job.settings.method == "coupled"
    return _is_bounded(job) and (is_wanted or job.problem.dimension <= _MOST_GRID_AXES)


def _needs_confidence(job: Job) -> None:
    if job.settings.confidence is None:
        raise InputError("confidence: is needed for a sampled bound")
    if job.problem.initial is None:
        raise InputError("initial: a sampled bound is about the initial set, and there is none")


def _sampled(module: str) -> Method:
    """Its two ends join any method, once there is a confidence. Few axes suit a proof better."""
    return Method(
        "sampled",
        _module(f"sampled.{module}"),
        _needs_confidence,
        lambda job: _SOON if job.problem.dimension >= _FEW_AXES else _GRID + _SOON,
        lambda job: job.settings.method == "sampled" or job.settings.time_limit is not None,
        ("auto", "sets", "coupled", "barrier", "paper", "imc"),
        counts_work=True,
    )


def _needs_snn_smc(job: Job) -> None:
    require_snn_smc(job.problem, "the paper's method")
    require_plain(job.problem, job.settings.horizon, "the paper's method")


def _needs_plain(job: Job) -> None:
    require_plain(job.problem, job.settings.horizon, "an interval Markov chain", curved=True)


# A saved result keeps each method's state under its key. Of equal costs, the first goes first.
PORTFOLIO = {
    "sets": Method("sets", _module("sets"), cost=_sets_cost, joins=("auto", "coupled")),
    "witness": Method(
        "witness", _module("sets.witness", grids=_grids_from_one_start), cost=_witness_cost
    ),
    "domain": Method(
        "coupled",
        _module("coupled"),
        _needs_frame,
        lambda job: _grid_cost(job, of_domain=True),
        _maps_domain,
    ),
    "region": Method(
        "coupled",
        _module("coupled", near=True),
        _needs_frame,
        lambda job: _grid_cost(job, of_domain=False),
        lambda job: _grid_alone(job) and not _is_bounded(job),
    ),
    "barrier": Method(
        "barrier",
        _module("barrier"),
        cost=lambda job: (
            math.inf if _grid_alone(job) and job.settings.method == "auto" else _GRID + _SOON
        ),
    ),
    "sampled upper": _sampled("upper"),
    "sampled lower": _sampled("lower"),
    "paper": Method(
        "paper",
        _module("paper"),
        _needs_snn_smc,
        joins=(),
    ),
    "imc": Method(
        "imc",
        _module("imc"),
        _needs_plain,
        joins=(),
    ),
}


def choices() -> list[str]:
    """Return the values of `method=`."""
    return list(dict.fromkeys(["auto", *(method.name for method in PORTFOLIO.values())]))


def methods_for(job: Job, choice: str) -> dict[str, Method]:
    """Return those of `choice` that serve the job. One that is asked for by name may refuse it."""
    serving, refusals = {}, []
    for key, method in PORTFOLIO.items():
        if choice in (method.name, *method.joins):
            try:
                method.needs(job)
            except InputError as refusal:
                if choice == method.name:
                    raise
                refusals.append(refusal)
            else:
                serving[key] = method
    if refusals and not any(m.goes_on(job) or m.cost(job) < math.inf for m in serving.values()):
        raise refusals[0]
    return serving
