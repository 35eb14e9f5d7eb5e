"""The exit status. Python and Typer end with 1 on most failures, but here 1 is a verdict."""

import ctypes
import errno
import os
import signal
import sys
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

from nnverify.cli.progress import note
from nnverify.cli.signals import interrupts
from smc_engine.errors import InputError

_DOES_NOT_HOLD, _BAD_INPUT, _CRASHED = 1, 2, 3
_SIGNALLED = 128  # plus the signal's number, as shells report it
_BROKEN_PIPE = _SIGNALLED + 13
_NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


class DoesNotHold(Exception):
    """The verdict is not the one that `--check` or an audit asks for. Nothing else gives 1."""


def exit_status(command: Callable[[], object]) -> int:
    """Run `command`, and say on standard error what went wrong, if anything did."""
    try:
        with interrupts.handled():
            try:
                command()
            finally:
                if sys.stdout:
                    sys.stdout.flush()
    except BaseException as error:
        status = _reported(error)
        _drop_unwritable_output()
        return status
    return 0


@contextmanager
def native_exits_as_crashes() -> Iterator[None]:
    """OpenBLAS and LLVM call C's `exit(1)` when memory runs out. Under glibc, make that a crash.

    C runs its exit handlers newest first, and cannot withdraw one. So the first is disarmed by
    a second, which ends the process with the status that it was given.
    """
    libc = ctypes.CDLL(None) if sys.platform == "linux" else None
    if libc is None or not hasattr(libc, "on_exit"):
        yield
        return
    libc["__cxa_atexit"](libc._exit, ctypes.c_void_p(_CRASHED), None)
    try:
        yield
    finally:
        libc.on_exit(libc._exit, None)


def _reported(error: BaseException) -> int:
    if isinstance(error, DoesNotHold):
        return _DOES_NOT_HOLD
    if isinstance(error, SystemExit) and error.code in (None, 0, _BAD_INPUT):
        return int(error.code or 0)
    causes = [error]
    while (cause := causes[-1].__context__) and cause not in causes:
        causes.append(cause)
    if isinstance(error, InputError):
        note(f"error: {error}")
        return _BAD_INPUT
    # Compiled code and imports wrap an interrupt in errors of their own.
    if interrupts.number or any(isinstance(cause, KeyboardInterrupt) for cause in causes):
        return _SIGNALLED + (interrupts.number or signal.SIGINT)
    if any(isinstance(cause, BrokenPipeError) for cause in causes):
        return _BROKEN_PIPE
    if isinstance(error, OSError) and error.errno in _NO_ROOM:
        note(f"error: {error.filename or 'the output'}: cannot be written: {error.strerror}")
        return _BAD_INPUT
    if isinstance(error, MemoryError):
        note("error: out of memory. For `verify`, set --memory-limit to what is free")
    else:
        note("".join(traceback.format_exception(error)))
        note("error: nnverify has crashed. This says nothing about the property")
    return _CRASHED


def _drop_unwritable_output() -> None:
    """Python would try once more at exit, and put a status of its own in place of ours."""
    for stream in filter(None, (sys.stdout, sys.stderr)):
        try:
            stream.flush()
        except OSError:
            with suppress(OSError):
                os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())
