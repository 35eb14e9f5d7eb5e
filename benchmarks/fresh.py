"""Runs a case in a process of its own, so that its peak memory is its own."""

import multiprocessing
import re
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeVar

Value = TypeVar("Value")


def in_fresh_process(function: Callable[..., Value], *arguments: Any) -> tuple[Value, int]:
    """Return function(*arguments), and the peak resident bytes of its process and its workers.

    The peak is 0 on a system that has no /proc.
    """
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_measured, function, *arguments).result()


def _measured(function: Callable[..., Value], *arguments: Any) -> tuple[Value, int]:
    value = function(*arguments)
    peak = peak_memory()
    if multiprocessing.active_children():
        import loky

        loky.get_reusable_executor(reuse=True).shutdown()  # or this process waits for them
    return value, peak


def peak_memory() -> int:
    """Return the peak resident bytes so far of this process and its workers."""
    processes = [multiprocessing.current_process(), *multiprocessing.active_children()]
    return sum(_peak(process.pid) for process in processes)


def _peak(pid: int | None) -> int:
    # getrusage will not do: its peak starts from that of the process which started this one.
    with suppress(OSError):
        if found := re.search(r"VmHWM:\s*(\d+) kB", Path(f"/proc/{pid}/status").read_text()):
            return 1024 * int(found[1])
    return 0
