"""`nnverify query`."""

import json
import math
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

from nnverify import clock
from nnverify.cli import allowances, options
from nnverify.cli.progress import announcing_compilation
from smc_engine.outcome import TIME_LIMIT, OutOfTime, Status, deadline_after

if TYPE_CHECKING:
    from nnverify.step.answer import Answer

_STATISTICS = ("decisions", "theory_checks", "conflicts", "mean_clause_length", "oracle_seconds")


def query(
    problem_file: options.ProblemFile,
    source: Annotated[str, Option(metavar="SHAPE", help=f"From: {options.SHAPE_NOTATION}.")],
    target: Annotated[str, Option(metavar="SHAPE", help="To, in the same notation.")],
    q: Annotated[
        float | None, Option("--q", metavar="Q", help="Decide the instance at this probability.")
    ] = None,
    precision: Annotated[
        float, Option(metavar="P", help="Without --q: how far the bound may be above its best.")
    ] = 1e-3,
    step: Annotated[int, Option(metavar="T", help="The step whose noise applies.")] = 0,
    theory: Annotated[
        str, Option(metavar="facets|mass", help="mass: the exact probability of a box target.")
    ] = "facets",
    oracle: options.Oracle = "dense",
    conflicts: Annotated[
        str | None, Option(metavar="iis|prefix|trivial", help="The kind of conflict clause.")
    ] = None,
    time_limit: options.TimeLimit = None,
    as_json: options.AsJson = False,
) -> None:
    """Decide one SNN-SMC instance, or bound one transition."""
    deadline = deadline_after(time_limit)
    from nnverify.formats.problem_file import load_problem
    from nnverify.model.wording import upper_text
    from nnverify.step.answer import Answer
    from nnverify.step.transition import solve_transition, transition_bound

    cells = options.parse_shape(source, "--source"), options.parse_shape(target, "--target")
    try:
        with clock.Overtime(deadline).up_to(allowances.READING, patient=True):
            problem = load_problem(problem_file)
            _ = problem.faces
    except OutOfTime:
        if q is None:
            print(json.dumps({"format": 1, "bound": 1.0}) if as_json else 1)
        else:
            _print_answer(Answer(Status.UNKNOWN, reason=TIME_LIMIT), as_json)
        return
    left = None if time_limit is None else max(deadline - clock.now(), 0.0)
    how: dict[str, Any] = {"step": step, "theory": theory, "oracle": oracle}
    how |= {"time_limit": left} | ({"conflicts": conflicts} if conflicts else {})
    with announcing_compilation():
        if q is not None:
            _print_answer(solve_transition(problem, *cells, q, **how), as_json)
            return
        bound = transition_bound(problem, *cells, precision=precision, **how)
    digits = max(4, 2 - math.floor(math.log10(precision)))
    print(json.dumps({"format": 1, "bound": bound}) if as_json else upper_text(bound, digits))


def _print_answer(answer: "Answer", as_json: bool) -> None:
    from nnverify.model.wording import state_text

    if as_json:
        state = None if answer.state is None else answer.state.tolist()
        found = {"status": answer.status, "state": state, "reason": answer.reason}
        statistics = {name: getattr(answer.statistics, name) for name in _STATISTICS}
        print(json.dumps({"format": 1, **found, "statistics": statistics}))
        return
    print(answer.status)
    if answer.state is not None:
        print(f"witness: {state_text(answer.state)}")
    if answer.reason:
        print(f"reason: {answer.reason}")
