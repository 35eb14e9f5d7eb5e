"""`nnverify simulate`."""

import json
from typing import TYPE_CHECKING, Annotated

from typer import Option

from nnverify.cli import options
from nnverify.cli.progress import showing_progress
from smc_engine.errors import InputError

if TYPE_CHECKING:
    from nnverify.model.problem import Problem


def simulate(
    problem_file: options.ProblemFile,
    state: Annotated[
        str | None, Option(metavar="X,Y,...", help="The start. Default: amid the initial set.")
    ] = None,
    runs: Annotated[int, Option(metavar="N", help="How many runs.")] = 10_000,
    seed: Annotated[int, Option(metavar="N", help="The seed of the noise.")] = 0,
    horizon: options.Horizon = None,
    as_json: options.AsJson = False,
) -> None:
    """Estimate the probability of failure by Monte Carlo."""
    import numpy as np

    from nnverify.formats.problem_file import load_problem
    from nnverify.model import wording
    from nnverify.model.simulation import CONFIDENCE, simulate_by_step

    problem = load_problem(problem_file)
    start = _amid_initial_set(problem) if state is None else options.parse_state(state)
    steps = problem.checked_horizon(options.parse_horizon(horizon))
    with showing_progress() as progress:
        simulation, failures = simulate_by_step(
            problem, start, runs, seed, steps, lambda done: progress("Simulating", done, runs)
        )
    length, cut_off = len(failures) - 1, len(failures) - 1 != steps
    low, high = simulation.interval
    if as_json:
        counts = {"runs": runs, "failures": simulation.failures}
        estimate = {"probability": simulation.probability, "interval": [low, high]}
        if cut_off:
            counts |= {"cut_off": length, "unfinished": simulation.unfinished}
        asked = {"state": start, "horizon": "inf" if cut_off else steps}
        print(json.dumps({"format": 1, **asked, **counts, **estimate}))
        return
    print(
        f"From {wording.state_text(np.array(start))}, {simulation.failures} of {runs} runs failed "
        f"within {wording.steps_text(length)}.\n"
        f"Estimated probability {simulation.probability:.3g}; {CONFIDENCE:.0%} confidence interval "
        f"[{wording.lower_text(low)}, {wording.upper_text(high)}]."
    )
    if cut_off:
        counted = "as failures" if problem.property.terminal == 1 else "as safe"
        print(
            f"Cut off there, {simulation.unfinished} runs were still going. They count {counted}."
        )


def _amid_initial_set(problem: "Problem") -> list[float]:
    from nnverify.model.initial import initial_set

    initial = initial_set(problem)
    if initial is None or not len(initial.states):
        raise InputError("--state: is needed, as the problem has no initial set to start from")
    return initial.middle.tolist()
