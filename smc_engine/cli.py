"""The `smc` command: argument parsing and printing, nothing else."""

from __future__ import annotations

import sys
from pathlib import Path
from typing import Annotated

import typer

from smc_engine.errors import InputError
from smc_engine.text import read_text

BAD_INPUT = 2

app = typer.Typer(add_completion=False, no_args_is_help=True, rich_markup_mode=None)


@app.callback()
def smc() -> None:
    """A solver for Boolean combinations of convex constraints."""


@app.command()
def solve(
    file: Annotated[Path, typer.Argument(help="An SMT-LIB script in the logic QF_LRA.")],
    time_limit: Annotated[
        float | None,
        typer.Option(metavar="S", help="Seconds for the whole script; then answer unknown."),
    ] = None,
) -> None:
    """Run an SMT-LIB script in exact arithmetic, and print its responses."""
    from smc_engine.smtlib.script import run_script

    try:
        for response in run_script(read_text(file), str(file), time_limit):
            print(response, flush=True)
    except InputError as error:
        print(f"error: {error}", file=sys.stderr)
        raise typer.Exit(BAD_INPUT) from None


def main() -> None:
    """The entry point. Typer turns Ctrl-C into exit status 130."""
    sys.stdout.reconfigure(errors="backslashreplace")  # type: ignore[union-attr]
    app(prog_name="smc")
