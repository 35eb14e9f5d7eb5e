"""`nnverify export`."""

from dataclasses import replace
from pathlib import Path
from typing import Annotated

from typer import Option

from nnverify.cli import options
from nnverify.cli.progress import announcing_compilation, showing_progress


def export(
    problem_file: options.ProblemFile,
    cells: Annotated[int, Option(metavar="N", help="The grid: N cells an axis.")],
    drn: Annotated[Path, Option(metavar="FILE", help="Where to write the chain.")],
    horizon: options.Horizon = None,
    workers: options.WorkerCount = None,
    scheduler: options.Scheduler = None,
) -> None:
    """Write the interval Markov chain for the Storm model checker."""
    from nnverify.formats.problem_file import load_problem
    from nnverify.methods.imc.export import export_chain

    problem = load_problem(problem_file)
    problem = replace(problem, horizon=problem.checked_horizon(options.parse_horizon(horizon)))
    with announcing_compilation(), showing_progress() as progress:
        written = export_chain(problem, cells, drn, options.means(workers, scheduler), progress)
    print(f"Chain: {written.chain}\nCells: {written.cell_map}")
    print(f"Property: {written.property} ({written.reading})")
