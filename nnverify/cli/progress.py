"""Progress on standard error: a bar on a terminal, an occasional line elsewhere."""

import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from nnverify.methods.job import Progress

_SECONDS_BETWEEN_LINES = 3.0


def note(text: str) -> None:
    with suppress(OSError):  # a log that is full or closed is no reason to lose a run
        print(text, file=sys.stderr, flush=True)


@contextmanager
def showing_progress() -> Iterator["Progress"]:
    if not sys.stderr.isatty():
        yield _occasional_lines()
        return
    from rich import progress
    from rich.console import Console

    columns = [
        progress.SpinnerColumn(),
        progress.TextColumn("{task.description}", markup=False),
        progress.BarColumn(),
        progress.TimeElapsedColumn(),
    ]
    console = Console(stderr=True)
    with progress.Progress(*columns, console=console, transient=True, redirect_stdout=False) as bar:
        task = bar.add_task("Working", total=None)
        # The bar is never quite full, since a full one would stop its clock.
        yield lambda text, done, total: bar.update(
            task, description=text, completed=0.999 * done / total if total else 0, total=1
        )


def _occasional_lines() -> "Progress":
    due = time.monotonic() + _SECONDS_BETWEEN_LINES

    def report(text: str, done: float, total: float) -> None:
        nonlocal due
        if time.monotonic() >= due:
            due = time.monotonic() + _SECONDS_BETWEEN_LINES
            note(f"{text}: {done / total:.0%}" if total else text)

    return report


@contextmanager
def announcing_compilation() -> Iterator[None]:
    """Say so, once, if numba finds a kernel missing from its cache."""
    from numba.core import event

    class Announcer(event.Listener):
        announced = False

        def on_start(self, _: Any) -> None:
            if not self.announced:
                self.announced = True
                note("Compiling the numerical kernels. This is done once, and takes a while.")

        def on_end(self, _: Any) -> None:
            """The end of one kernel's compilation says nothing about the next."""

    with event.install_listener("numba:compile", Announcer()):
        yield
