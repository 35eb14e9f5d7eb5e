"""`verify`: checks its arguments, and runs a method to its end."""

from collections import deque
from dataclasses import replace
from typing import Any

from nnverify import portfolio
from nnverify.formats.saved import Result
from nnverify.methods.job import Job, Settings
from nnverify.model.problem import Problem
from nnverify.parallel import Workers
from nnverify.scheduler import improve
from smc_engine.arrays import checked_array, checked_count
from smc_engine.errors import InputError
from smc_engine.float_errors import default_float_errors

DEFAULT_CONFIDENCE = 0.999999

_CHOICES = {
    "until": ("tolerance", "verdict"),
    "oracle": ("dense", "ecos"),
    "theory": ("facets", "mass"),
}


@default_float_errors
def verify(
    problem: Problem,
    method: str = Settings.method,
    *,
    until: str = Settings.until,
    horizon: float | None = None,
    tolerance: float | None = None,
    time_limit: float | None = None,
    memory_limit: float | None = None,
    workers: Any = None,
    oracle: str = Settings.oracle,
    cells: int | None = None,
    merge: bool = Settings.merge,
    normalize: bool = Settings.normalize,
    refine: bool = Settings.refine,
    theory: str = Settings.theory,
    confidence: float | None = None,
    seed: int | None = None,
) -> Result:
    """Bound the probability of failing within k steps, from every state, for every k.

    Args:
        method: "auto" runs whichever of the next three can help. "sets" follows the initial set in
            any dimension, "coupled" is a grid that refines itself, and "barrier" looks for a
            supermartingale. "sampled" gives sampled bounds alone, and "witness" only looks for a
            failure. "paper" is Sun et al., and "imc" an interval Markov chain.
        until: "verdict" stops as soon as the verdict is decided, and "tolerance" goes on.
        horizon: the greatest k, or `math.inf`, in place of the problem's own.
        tolerance: the gap between the bounds at which refining stops.
        time_limit: seconds, after which the best bounds so far are returned.
        memory_limit: GiB for the method's arrays.
        workers: a number of local cores, a `dask.distributed.Client`, or a scheduler's address.
            By default, this machine's cores, up to 8.
        oracle: "dense" or "ecos", for the SNN-SMC queries of the paper's method.
        cells: a fixed grid, so many cells an axis.
        merge, normalize, refine: the three improvements of the paper's method.
        theory: "facets", the paper to the letter, or "mass", which bounds its edges far tighter.
        confidence: with it, sampled bounds that hold with this confidence join the proofs.
        seed: of their samples, in place of one that is made from the problem.
    """
    settings = checked_settings(**{key: v for key, v in locals().items() if key != "workers"})
    job = Job(problem, settings)
    with Workers(workers, job.seconds_left()) as means:
        return deque(improve(replace(job, workers=means)), maxlen=1)[0]


def checked_settings(problem: Problem, **given: Any) -> Settings:
    """Check arguments of `verify`, and that the method can take the problem."""
    if not isinstance(problem, Problem):
        raise InputError("problem: expected a Problem, such as load_problem returns")
    for field, choices in {"method": portfolio.choices(), **_CHOICES}.items():
        if field in given and given[field] not in choices:
            raise InputError(f"{field}: expected one of {', '.join(choices)}; got {given[field]!r}")
    if (memory := _checked_amount(given.pop("memory_limit", None), "memory_limit")) is not None:
        given["memory"] = int(memory * 2**30)
    given |= {key: _checked_amount(given.get(key), key) for key in ("tolerance", "time_limit")}
    given |= {key: bool(given[key]) for key in given.keys() & {"merge", "normalize", "refine"}}
    if given.get("cells") is not None:
        given["cells"] = checked_count(given["cells"], "cells", 1)
    given["confidence"] = _checked_confidence(given.get("confidence"), given.get("method"))
    if given.get("seed") is not None:
        given["seed"] = checked_count(given["seed"], "seed", 0)
        if given["confidence"] is None:
            raise InputError("seed: is for sampled bounds, so give a confidence too")
    given["horizon"] = problem.checked_horizon(given.get("horizon"))
    settings = Settings(**given)
    if settings.method != "auto":
        portfolio.methods_for(Job(problem, settings), settings.method)
    return settings


def _checked_confidence(value: float | None, method: str | None) -> float | None:
    if value is None:
        return DEFAULT_CONFIDENCE if method == "sampled" else None
    if not 0 < (confidence := float(checked_array(value, "confidence", 0))) < 1:
        raise InputError(
            f"confidence: must lie between 0 and 1, such as 0.999999; got {confidence:g}"
        )
    return confidence


def _checked_amount(value: float | None, field: str) -> float | None:
    if value is None or (field == "time_limit" and value == float("inf")):
        return None
    amount = float(checked_array(value, field, 0))
    if amount < 0:
        raise InputError(f"{field}: must not be negative, got {amount:g}")
    return amount
