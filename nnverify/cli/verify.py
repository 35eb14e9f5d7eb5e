"""`nnverify verify`."""

import json
import math
from contextlib import nullcontext, suppress
from dataclasses import replace
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

from typer import Option

from nnverify import clock
from nnverify.cli import allowances, options, outlook
from nnverify.cli.answer import print_result
from nnverify.cli.progress import announcing_compilation, note, showing_progress
from nnverify.cli.signals import interrupts
from nnverify.cli.status import DoesNotHold
from smc_engine.outcome import OutOfTime

if TYPE_CHECKING:
    from nnverify.checkpoint import Checkpoints
    from nnverify.estimation import Estimate
    from nnverify.formats.saved import Result
    from nnverify.methods.job import Job

_INTERRUPTED = "it was interrupted"
_ESTIMATE_SECONDS = 15.0  # the most that an undecided verdict waits for its estimate
_ESTIMATE_GRACE = 0.3  # seconds past the method's deadline


def verify(
    problem_file: options.ProblemFile,
    out: Annotated[
        Path | None,
        Option(metavar="DIR", help="Save the result and a report here; take up an earlier run."),
    ] = None,
    as_json: options.AsJson = False,
    check: Annotated[
        bool, Option("--check", help="Exit with status 1 unless the property holds.")
    ] = False,
    method: Annotated[
        str,
        Option(metavar="NAME", help="auto, sets, coupled, barrier, witness, sampled, paper, imc."),
    ] = "auto",
    confidence: Annotated[
        float | None,
        Option(metavar="C", help="Also count sampled bounds of this confidence, as 0.999999."),
    ] = None,
    seed: Annotated[
        int | None, Option(metavar="N", help="Of the samples. Default: made from the problem.")
    ] = None,
    until: Annotated[
        str, Option(metavar="tolerance|verdict", help="verdict: stop once that is decided.")
    ] = "tolerance",
    horizon: options.Horizon = None,
    tolerance: Annotated[
        float | None, Option(metavar="GAP", help="Refine until the bounds are this close.")
    ] = None,
    time_limit: options.TimeLimit = None,
    memory_limit: Annotated[
        float | None, Option(metavar="GIB", help="Memory for the method's arrays. Default: 3.")
    ] = None,
    cells: Annotated[int | None, Option(metavar="N", help="A fixed grid, N cells an axis.")] = None,
    workers: options.WorkerCount = None,
    scheduler: options.Scheduler = None,
    oracle: options.Oracle = "dense",
    theory: Annotated[
        str, Option(metavar="facets|mass", help="The paper's method: how edges are bounded.")
    ] = "facets",
    merge: Annotated[bool, Option(help="The paper's method: merge targets.")] = True,
    normalize: Annotated[bool, Option(help="The paper's method: normalise rows.")] = True,
    refine: Annotated[bool, Option(help="The paper's method: split cells.")] = True,
) -> None:
    """Bound the probability of failure from every state."""
    started = clock.now()
    from nnverify.api import checked_settings
    from nnverify.formats.problem_file import load_problem
    from nnverify.methods.job import Job
    from nnverify.model.initial import initial_set
    from nnverify.parallel import Workers

    overtime = _overtime(math.inf if time_limit is None else started + time_limit)
    try:
        with announcing_compilation(), overtime.up_to(allowances.READING, patient=True):
            problem = load_problem(problem_file)
            initial_set(problem)
    except OutOfTime:
        print(_unread(as_json))
        if check:
            raise DoesNotHold from None
        return
    settings = checked_settings(
        problem,
        method=method,
        until=until,
        horizon=options.parse_horizon(horizon),
        tolerance=tolerance,
        time_limit=time_limit,
        memory_limit=memory_limit,
        oracle=oracle,
        cells=cells,
        merge=merge,
        normalize=normalize,
        refine=refine,
        theory=theory,
        confidence=confidence,
        seed=seed,
    )
    job = Job(problem, settings, started=started)
    with Workers(options.means(workers, scheduler), job.seconds_left()) as means:
        result = run_and_report(replace(job, workers=means), out, as_json, overtime=overtime)
    if check and result.verdict != "holds":
        raise DoesNotHold


def _overtime(deadline: float) -> clock.Overtime:
    return clock.Overtime(deadline, lambda: interrupts.number)


def _unread(as_json: bool) -> str:
    """The answer when there was no time even to take in the problem."""
    from nnverify.formats.saved import SUMMARY_FORMAT

    stopped, advice = (
        "the time limit was reached while the problem was read",
        "raise the time limit",
    )
    if not as_json:
        return f"Verdict: undecided\nIt stopped because {stopped}.\nFor bounds, {advice}."
    answer = {"verdict": "undecided", "finished": False, "stopped": stopped, "advice": advice}
    return json.dumps({"format": SUMMARY_FORMAT, **answer}, indent=1)


def run_and_report(
    job: "Job",
    out: Path | None,
    as_json: bool = False,
    resume: bool = True,
    overtime: clock.Overtime | None = None,
) -> "Result":
    """Run `job`, print its answer and write it into `out`; if interrupted, the best so far."""
    from nnverify.formats.folder import owning

    with nullcontext() if out is None else owning(out):
        return _run_and_report(job, out, as_json, resume, overtime or _overtime(job.deadline))


def _run_and_report(
    job: "Job", out: Path | None, as_json: bool, resume: bool, overtime: clock.Overtime
) -> "Result":
    from nnverify.checkpoint import Checkpoints
    from nnverify.scheduler import is_spent

    deadline = job.deadline  # of the method and the estimate
    if out is not None:
        import_module("nnverify.report")  # now, as it would take half of the overtime
        deadline -= allowances.kept_for_report(job.settings.time_limit)
    checkpoints = None if out is None else Checkpoints(out)
    earlier = checkpoints.earlier(job) if checkpoints and resume else None
    if earlier and is_spent(earlier, job):
        note(f"{out} already holds the finished result of this run.")
        result = earlier
    else:
        if earlier:
            note(f"Resuming the run saved in {out}.")
        kept = 0.0 if as_json else outlook.seconds_kept(job)
        result = _run(job, earlier, checkpoints, deadline, kept, overtime)
    with interrupts.held():
        estimate, is_written = None, False
        try:
            try:
                with overtime.up_to(allowances.SHARES):
                    _ = result.shares  # kept for all that follows
                print_result(result, as_json)
            finally:  # a closed pipe must not cost the result
                is_written = out is not None and (result is earlier or _save(result, out, overtime))
            if not as_json and result.verdict == "undecided":
                estimate = _print_outlook(job, result, deadline)
        finally:
            if out is not None and is_written:
                with overtime.up_to(allowances.REPORT):
                    _report(result, out, estimate, deadline)
    if result.stopped == _INTERRUPTED:
        raise KeyboardInterrupt
    return result


def _estimate(result: "Result", deadline: float, seconds: float) -> "Estimate | Literal[False]":
    from nnverify.estimation import estimate_beside

    limit = clock.until(min(deadline + _ESTIMATE_GRACE, clock.now() + seconds))

    def check() -> None:
        if interrupts.number:
            raise OutOfTime
        limit()

    return estimate_beside(result, check) or False


def _print_outlook(job: "Job", result: "Result", deadline: float) -> "Estimate | Literal[False]":
    """Say what is known of an undecided verdict without proof. None of it enters the result."""
    ending = clock.now() + _ESTIMATE_SECONDS
    sampled = outlook.with_samples(job, result, min(deadline, ending))
    estimate = _estimate(result, deadline, ending - clock.now())
    print("\n".join(outlook.sentences(job, result, sampled, estimate or None)), flush=True)
    return estimate


def _save(result: "Result", out: Path, overtime: clock.Overtime) -> bool:
    from nnverify.formats.saved import holds_result, save_result

    # Interrupted before its first bounds, a run has nothing to put in an earlier result's place.
    if not (result.bounds or result.finished) and holds_result(out):
        return False
    try:
        with overtime.up_to(allowances.PACKING):
            save_result(result, out)
    except OutOfTime:
        save_result(result, out, pack=False)
    return True


def _report(
    result: "Result", out: Path, estimate: "Estimate | bool | None", deadline: float
) -> None:
    from nnverify.formats import run_csv
    from nnverify.report import write_report
    from nnverify.report.page import ESTIMATE_SECONDS, shows_estimate

    if estimate is None:
        estimate = shows_estimate(result) and _estimate(result, deadline, ESTIMATE_SECONDS)
    note(f"The report is {write_report(result, out, estimate)}")
    if run_csv.is_run(out / run_csv.NAME):
        note(f"The likeliest failing run found is in {out / run_csv.NAME}")


def _run(
    job: "Job",
    earlier: "Result | None",
    checkpoints: "Checkpoints | None",
    deadline: float,
    kept: float,
    overtime: clock.Overtime,
) -> "Result":
    """Run the methods until `deadline`, or `kept` seconds less if the verdict is then open."""
    from nnverify.scheduler import improve, unbounded

    best, is_open = earlier or unbounded(job), True

    def check_while_open() -> None:
        if clock.now() >= deadline - kept and is_open:
            raise OutOfTime

    try:
        with announcing_compilation(), showing_progress() as progress:
            results = improve(replace(job, progress=progress), earlier)
            results = clock.paced(results, check_while_open) if kept else results
            for best in clock.paced(results, clock.until(deadline)):
                is_open = best.verdict == "undecided"
                if checkpoints:
                    with suppress(OutOfTime), overtime.up_to(allowances.SHARES):
                        checkpoints.offer(best)
    except BaseException as error:
        # Compiled code and imports wrap an interrupt in errors of their own.
        if not (interrupts.number or isinstance(error, KeyboardInterrupt)):
            raise
        advice = "run the same command again to go on" if checkpoints else "let it run to its end"
        return replace(best, finished=False, stopped=_INTERRUPTED, advice=advice)
    return best
