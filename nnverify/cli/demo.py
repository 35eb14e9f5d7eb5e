"""`nnverify demo`."""

from importlib.resources import files
from pathlib import Path
from typing import Annotated, Any, NamedTuple

from typer import Argument, Option

from nnverify.cli.progress import note
from nnverify.cli.verify import run_and_report
from smc_engine.errors import InputError


class _Example(NamedTuple):
    stem: str  # of its problem file and its controller, in nnverify/demo
    summary: str
    flags: dict[str, Any]  # of `verify`, which keep the run short


EXAMPLES = {
    "maze": _Example("maze-32", "A LiDAR robot in a maze: a linear plant, a ReLU network", {}),
    "pendulum": _Example(
        "pendulum", "A pendulum in gusts: a plant as formulas, a tanh policy", {"tolerance": 0.05}
    ),
    "drone": _Example(
        "drone", "A drone over a tree: six dimensions, one crash in a million", {"until": "verdict"}
    ),
}


def demo(
    folder: Annotated[
        Path, Argument(metavar="[DIR]", help="Where the problem and the report go.")
    ] = Path("nnverify-demo"),
    example: Annotated[str, Option(metavar="NAME", help=f"One of {', '.join(EXAMPLES)}.")] = "maze",
    listing: Annotated[bool, Option("--list", help="Describe the examples, and stop.")] = False,
) -> None:
    """Write out an example problem, and verify it."""
    if listing:
        print("\n".join(f"{name:10}{each.summary}" for name, each in EXAMPLES.items()))
    elif example in EXAMPLES:
        _run(EXAMPLES[example], folder)
    else:
        raise InputError(f"--example: expected one of {', '.join(EXAMPLES)}; got {example!r}")


def _run(example: _Example, folder: Path) -> None:
    from nnverify.api import checked_settings
    from nnverify.formats.atomic import check_writable, write_atomically
    from nnverify.formats.problem_file import load_problem
    from nnverify.methods.job import Job
    from nnverify.parallel import Workers

    check_writable(folder)
    problem_file = folder / f"{example.stem}.toml"
    for path in (problem_file, problem_file.with_suffix(".onnx")):
        shipped = (files("nnverify") / "demo" / path.name).read_bytes()
        if not path.is_file():
            write_atomically(path, shipped)
        elif path.read_bytes() != shipped:
            note(f"Keeping your own {path}, which differs from the demo's.")
    flags = "".join(f" --{flag} {value}" for flag, value in example.flags.items())
    note(f"Verifying, as by `nnverify verify {problem_file}{flags}`")
    problem = load_problem(problem_file)
    settings = checked_settings(problem, **example.flags)
    with Workers(None) as workers:
        run_and_report(Job(problem, settings, workers), folder, resume=False)
