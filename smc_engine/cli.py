"""The `smc` command: argument parsing and printing, nothing else."""

from __future__ import annotations

import os
import sys
from contextlib import suppress
from pathlib import Path
from typing import Annotated

import typer

from smc_engine.errors import InputError
from smc_engine.text import read_text

BAD_INPUT, CRASHED, INTERRUPTED, CLOSED_OUTPUT = 2, 3, 130, 141

app = typer.Typer(
    add_completion=False,
    pretty_exceptions_enable=False,
    no_args_is_help=True,
    rich_markup_mode=None,
)


@app.callback()
def smc() -> None:
    """A solver for Boolean combinations of convex constraints."""


@app.command()
def solve(
    file: Annotated[Path, typer.Argument(help="An SMT-LIB script in the logic QF_LRA or QF_RDL.")],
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
    """The entry point. Python and Typer would end most failures with status 1."""
    try:
        if hasattr(sys.stdout, "reconfigure"):
            sys.stdout.reconfigure(errors="backslashreplace")
        app(prog_name="smc")
    except BaseException as error:
        if isinstance(error, SystemExit) and error.code != 1:
            raise
        sys.exit(_failed(error))


def _failed(error: BaseException) -> int:
    """Say in one line what went wrong, and give the exit status."""
    causes = [error]
    while (cause := causes[-1].__context__) and cause not in causes:
        causes.append(cause)
    if any(isinstance(cause, KeyboardInterrupt) for cause in causes):
        return INTERRUPTED
    closed = any(isinstance(cause, BrokenPipeError) for cause in causes)
    if not closed:
        with suppress(OSError):
            print(f"error: smc has failed: {causes[-1]!r}", file=sys.stderr)
    with suppress(OSError, AttributeError):  # Python would try to write it once more at exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    return CLOSED_OUTPUT if closed else CRASHED
