"""What follows an undecided verdict: an estimate and a quick sampled interval. Neither counts."""

from collections import deque
from dataclasses import replace
from typing import TYPE_CHECKING

from nnverify import clock
from nnverify.cli import allowances
from nnverify.cli.progress import announcing_compilation, showing_progress
from nnverify.cli.signals import interrupts
from smc_engine.outcome import OutOfTime

if TYPE_CHECKING:
    from nnverify.estimation import Estimate
    from nnverify.formats.saved import Result
    from nnverify.methods.job import Job

_SEED = 0  # not the default, so that what is seen here says nothing of a later run's samples


def seconds_kept(job: "Job") -> float:
    return allowances.kept_for_sampling(job.settings.time_limit) if _may_sample(job) else 0.0


def sentences(
    job: "Job", result: "Result", sampled: "Result", estimate: "Estimate | None"
) -> list[str]:
    from nnverify.estimation.wording import beside_proof

    if estimate is None:
        lines = ["`nnverify estimate` suggests, without proof, whether the property holds."]
        lines *= sampled is result
    else:
        lines = beside_proof(estimate, sampled)  # which suggests a verdict only if there is none
    return lines + [_offer(result, sampled)] * _may_sample(job)


def _may_sample(job: "Job") -> bool:
    problem, system = job.problem, job.problem.system
    is_random = bool(system.laws) or system.adds_noise
    return is_random and problem.initial is not None and job.settings.confidence is None


def with_samples(job: "Job", result: "Result", deadline: float) -> "Result":
    """Return `result` with what a few seconds of sampling add to it, or else itself."""
    from nnverify.api import DEFAULT_CONFIDENCE
    from nnverify.methods.job import Job, Settings
    from nnverify.scheduler import improve

    seconds = min(deadline - clock.now(), allowances.SAMPLING)
    if seconds <= 0 or interrupts.number or not _may_sample(job):
        return result
    settings = Settings(result.horizon, "sampled", time_limit=seconds, until="verdict")
    settings = replace(settings, confidence=DEFAULT_CONFIDENCE, seed=_SEED)

    def check() -> None:
        if interrupts.number:
            raise OutOfTime

    with announcing_compilation(), showing_progress() as progress, clock.limited_by(check):
        found = deque(improve(Job(job.problem, settings, job.workers, progress)), maxlen=1)[0]
    both = replace(result, bounds=result.bounds + found.bounds, certificates=())
    return result if both.initial_bounds() == result.initial_bounds() else both


def _offer(result: "Result", sampled: "Result") -> str:
    from nnverify.api import DEFAULT_CONFIDENCE
    from nnverify.model.wording import confidence_text, range_text

    flag, bounds = f"`--confidence {DEFAULT_CONFIDENCE}`", sampled.initial_bounds()
    if sampled is result or bounds is None:
        return f"With {flag}, sampled bounds count too. They are no proof, but often decide."
    ending = (
        f". With {flag}, sampling goes on and counts in the verdict."
        if sampled.verdict == "undecided"
        else f", so the property {sampled.verdict}. With {flag}, that counts in the verdict."
    )
    return (
        f"Quick sampled bounds, not a proof: {confidence_text(sampled)}, the worst probability is "
        f"{range_text(bounds, result.problem.threshold)}{ending}"
    )
