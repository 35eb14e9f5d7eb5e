"""A failing run as CSV, to replay in any simulator."""

import csv
import io
from contextlib import suppress
from pathlib import Path

import numpy as np

from nnverify import clock
from nnverify.model.noise import square_root
from nnverify.model.problem import FOREVER, Problem
from nnverify.model.simulation import draws_of
from smc_engine.arrays import Array

NAME = "failure.csv"
_OPENING = b"step,state_"


@np.errstate(all="ignore")
def failing_run(problem: Problem, horizon: int, start: Array, normals: Array) -> bytes | None:
    """Return the run that `normals` (steps, n + r) drive from `start`, unless it does not fail.

    A row has the state at a step, and what takes it to the next. Floats read back exactly.
    """
    system, n, state, text = problem.system, problem.dimension, start[None], io.StringIO()
    table = csv.writer(text, lineterminator="\n")
    # The prefix keeps a name from clashing with another, and from being read as a date or formula.
    kinds = {"state": system.states, "control": system.controls, "draw": system.random}
    kinds["noise"] = system.states if system.adds_noise else ()
    header = ["step", *(f"{kind}_{name}" for kind, names in kinds.items() for name in names)]
    table.writerow(header)
    last = int(min(len(normals), horizon))
    for step in clock.in_time(range(last + 1)):
        row, is_unsafe = [step, *state[0].tolist()], problem.is_unsafe(state, step)[0]
        is_late = step == last and horizon in (last, FOREVER) and problem.property.terminal == 1
        if problem.is_goal(state, step)[0]:
            break
        if is_unsafe or is_late:
            table.writerow(row + [""] * (len(header) - len(row)))
            return text.getvalue().encode()
        if step < last:
            draws = draws_of(problem, normals[step, None])
            noise = normals[step, :n] @ square_root(problem.covariance(step)).T + 0.0  # no -0.0
            inputs = [
                *system.controls_at(state, draws)[0],
                *draws[0],
                *noise[: len(kinds["noise"])],
            ]
            table.writerow([*row, *map(float, inputs)])
            state = system.step(state, draws) + noise
            if not np.isfinite(state).all():
                return text.getvalue().encode()
    return None


def is_run(path: Path) -> bool:
    """Tell a file that a report wrote from any other, such as the user's own of the same name."""
    with suppress(OSError):
        if path.name == NAME and path.is_file():
            with path.open("rb") as file:
                return file.read(len(_OPENING)) == _OPENING
    return False
