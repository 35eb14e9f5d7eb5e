"""`nnverify estimate`."""

import json
from typing import Annotated

from typer import Option

from nnverify.cli import options
from nnverify.cli.progress import showing_progress
from smc_engine.errors import InputError


def estimate(
    problem_file: options.ProblemFile,
    state: Annotated[
        str | None, Option(metavar="X,Y,...", help="The start. Default: the worst one found.")
    ] = None,
    seed: Annotated[int, Option(metavar="N", help="The seed of the noise.")] = 0,
    horizon: options.Horizon = None,
    as_json: options.AsJson = False,
) -> None:
    """Estimate even a tiny probability of failure, without proof."""
    from nnverify import estimation
    from nnverify.estimation.wording import estimate_sentences
    from nnverify.formats.problem_file import load_problem
    from nnverify.model.problem import FOREVER

    problem = load_problem(problem_file)
    if state is None and not problem.initial_sets:
        raise InputError("--state: is needed, as the problem has no initial set to search")
    start = None if state is None else options.parse_state(state)
    steps = problem.checked_horizon(options.parse_horizon(horizon))
    with showing_progress() as progress:
        progress("Estimating", 0, 0)
        found = estimation.estimate(problem, seed, horizon=steps, state=start)
    if not as_json:
        print("\n".join(estimate_sentences(found, problem, steps, searched=state is None)))
        return
    answer = {
        "format": 1,
        "state": found.state.tolist(),
        "horizon": "inf" if steps == FOREVER else steps,
        **({} if found.steps == steps else {"cut_off": found.steps}),
        "probability": found.probability,
        "interval": found.interval,
        "run": None if found.run is None else found.run.tolist(),
        "cause": found.cause or None,
    }
    print(json.dumps(answer))
