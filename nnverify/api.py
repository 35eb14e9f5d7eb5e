"""`verify`: checks its arguments, and runs a method to its end."""

from collections import deque
from collections.abc import Iterator
from dataclasses import replace
from importlib import import_module
from typing import Any

from nnverify.clock import paced
from nnverify.formats.saved import Result
from nnverify.methods.job import DEFAULT_MEMORY, Job, Settings
from nnverify.model.features import require_plain, require_snn_smc
from nnverify.model.problem import Problem
from nnverify.parallel import Workers
from smc_engine.arrays import checked_array, checked_count
from smc_engine.errors import InputError
from smc_engine.outcome import OutOfTime

METHODS = ("coupled", "paper", "imc", "barrier")
ORACLES = ("dense", "ecos")
THEORIES = ("facets", "mass")
_PURPOSES = {
    "paper": "the paper's method",
    "imc": "an interval Markov chain",
    "coupled": "the grid",
}


def verify(
    problem: Problem,
    method: str = "coupled",
    *,
    horizon: float | None = None,
    tolerance: float | None = None,
    time_limit: float | None = None,
    memory_limit: float | None = None,
    workers: Any = None,
    oracle: str = "dense",
    cells: int | None = None,
    merge: bool = True,
    normalize: bool = True,
    refine: bool = True,
    theory: str = "facets",
) -> Result:
    """Bound the probability of failing within k steps, from every state, for every k.

    Args:
        method: "coupled" (two-sided, refines by itself), "paper" (Sun et al., upper bounds only),
            "imc" (an interval Markov chain) or "barrier" (upper bounds on the initial set).
        horizon: the greatest k, in place of the problem's own.
        tolerance: the gap between the bounds at which the coupled method stops refining.
        time_limit: seconds, after which the best bounds so far are returned.
        memory_limit: GiB for the method's arrays.
        workers: a number of local cores, a `dask.distributed.Client`, or a scheduler's address.
            By default, this machine's cores, up to 8.
        oracle: "dense" or "ecos", for the SNN-SMC queries of the paper's method.
        cells: a fixed grid, so many cells an axis.
        merge, normalize, refine: the three improvements of the paper's method.
        theory: "facets", the paper to the letter, or "mass", which bounds its edges far tighter.
    """
    settings = checked_settings(
        problem,
        method=method,
        horizon=horizon,
        tolerance=tolerance,
        time_limit=time_limit,
        memory_limit=memory_limit,
        oracle=oracle,
        cells=cells,
        merge=merge,
        normalize=normalize,
        refine=refine,
        theory=theory,
    )
    with Workers(workers) as means:
        return deque(improve(Job(problem, settings, means)), maxlen=1)[0]


def improve(job: Job) -> Iterator[Result]:
    """Yield ever better results of `job`, at least one."""
    if job.settings.horizon == 0:
        yield job.result((), finished=True, stopped="with no steps the bounds are exact")
        return
    method, best = import_module(f"nnverify.methods.{job.settings.method}"), job.resume
    try:
        for best in paced(method.run(job), job.check_time):
            yield best
    except OutOfTime:  # in work that the method did not know to be long
        stopped, advice = "the time limit was reached", "raise the time limit"
        yield replace(best or job.result(()), finished=False, stopped=stopped, advice=advice)


def checked_settings(
    problem: Problem,
    *,
    method: str = "coupled",
    horizon: float | None = None,
    tolerance: float | None = None,
    time_limit: float | None = None,
    memory_limit: float | None = None,
    oracle: str = "dense",
    cells: int | None = None,
    theory: str = "facets",
    **switches: bool,
) -> Settings:
    """Check the arguments of `verify`."""
    if not isinstance(problem, Problem):
        raise InputError("problem: expected a Problem, such as load_problem returns")
    for field, value, choices in (
        ("method", method, METHODS),
        ("oracle", oracle, ORACLES),
        ("theory", theory, THEORIES),
    ):
        if value not in choices:
            raise InputError(f"{field}: expected one of {', '.join(choices)}; got {value!r}")
    memory, steps = _checked_amount(memory_limit, "memory_limit"), problem.checked_horizon(horizon)
    if method in _PURPOSES:
        require_snn_smc(problem, _PURPOSES[method])
        require_plain(problem, steps, _PURPOSES[method])
    return Settings(
        horizon=steps,
        method=method,
        tolerance=_checked_amount(tolerance, "tolerance"),
        time_limit=_checked_amount(time_limit, "time_limit"),
        memory=DEFAULT_MEMORY if memory is None else int(memory * 2**30),
        cells=None if cells is None else checked_count(cells, "cells", 1),
        oracle=oracle,
        theory=theory,
        **{name: bool(value) for name, value in switches.items()},
    )


def _checked_amount(value: float | None, field: str) -> float | None:
    if value is None or (field == "time_limit" and value == float("inf")):
        return None
    amount = float(checked_array(value, field, 0))
    if amount < 0:
        raise InputError(f"{field}: must not be negative, got {amount:g}")
    return amount
