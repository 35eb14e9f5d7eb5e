"""The `nnverify` command: argument parsing and printing.

Commands import what they need when they run, so that `--help` loads no numerical package.
"""

import atexit
import gc
import sys

import typer

from nnverify.cli.check import check
from nnverify.cli.demo import demo
from nnverify.cli.export import export
from nnverify.cli.query import query
from nnverify.cli.simulate import simulate
from nnverify.cli.verify import verify
from smc_engine.errors import InputError

app = typer.Typer(
    help="Proven bounds on the failure probability of a noisy linear system under a ReLU network.",
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
for command in (demo, verify, query, simulate, export, check):
    app.command()(command)


def main(arguments: list[str] | None = None) -> None:
    """Run a command. Exit status: 0 answered, 1 `--check` failed, 2 bad input, 130 interrupted."""
    atexit.register(gc.freeze)  # collecting numba's objects at exit would take half a second
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="backslashreplace")  # a name may not fit the code page
    try:
        app(arguments, prog_name="nnverify")
    except InputError as error:
        print(f"error: {error}", file=sys.stderr)
        sys.exit(2)
    except KeyboardInterrupt:
        sys.exit(130)
