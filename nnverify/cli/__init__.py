"""The `nnverify` command: argument parsing and printing.

Commands import what they need when they run, so that `--help` loads no numerical package.
"""

import atexit
import gc
import sys
from contextlib import nullcontext
from typing import Annotated

import typer

from nnverify import __version__
from nnverify.cli.audit import audit
from nnverify.cli.check import check
from nnverify.cli.demo import demo
from nnverify.cli.estimate import estimate
from nnverify.cli.export import export
from nnverify.cli.query import query
from nnverify.cli.simulate import simulate
from nnverify.cli.status import exit_status, native_exits_as_crashes
from nnverify.cli.verify import verify

app = typer.Typer(
    help="Proven bounds on the failure probability of a noisy system under a neural network.",
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
for command in (demo, verify, audit, query, simulate, estimate, export, check):
    app.command()(command)


def _print_version(is_asked: bool) -> None:
    if is_asked:
        print(f"nnverify {__version__}")
        raise typer.Exit


@app.callback()
def _options(
    _: Annotated[
        bool,
        typer.Option(
            "--version", help="Print the version.", callback=_print_version, is_eager=True
        ),
    ] = False,
) -> None:
    pass


def main(arguments: list[str] | None = None) -> None:
    """Run a command, and exit with its status."""
    atexit.register(gc.freeze)  # collecting numba's objects at exit would take half a second
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="backslashreplace")  # a name may not fit the code page
    # With `arguments`, the process is another program's, and so is the way that it ends.
    with native_exits_as_crashes() if arguments is None else nullcontext():
        sys.exit(exit_status(lambda: app(arguments, prog_name="nnverify")))
