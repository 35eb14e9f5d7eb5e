"""`nnverify demo`."""

from importlib.resources import files
from pathlib import Path
from typing import Annotated

from typer import Argument

from nnverify.cli.progress import note
from nnverify.cli.verify import run_and_report

_PROBLEM, _CONTROLLER = "maze-32.toml", "maze-32.onnx"


def demo(
    folder: Annotated[
        Path, Argument(metavar="[DIR]", help="Where the problem and the report go.")
    ] = Path("nnverify-demo"),
) -> None:
    """Write out a LiDAR robot in a maze, and verify it."""
    from nnverify.api import checked_settings
    from nnverify.formats.atomic import check_writable, write_atomically
    from nnverify.formats.problem_file import load_problem
    from nnverify.methods.job import Job
    from nnverify.parallel import Workers

    check_writable(folder)
    for name in (_PROBLEM, _CONTROLLER):
        path, shipped = folder / name, (files("nnverify") / "demo" / name).read_bytes()
        if not path.is_file():
            write_atomically(path, shipped)
        elif path.read_bytes() != shipped:
            note(f"Keeping your own {path}, which differs from the demo's.")
    note(f"Verifying {folder / _PROBLEM}")
    problem = load_problem(folder / _PROBLEM)
    with Workers(None) as workers:
        run_and_report(Job(problem, checked_settings(problem), workers), folder, resume=False)
