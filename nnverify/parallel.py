"""Spreads independent work over threads, processes or a Dask cluster. Results keep their order."""

import logging
import math
import os
import signal
import threading
import time
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import BrokenExecutor, Executor, ThreadPoolExecutor
from functools import cached_property
from typing import Any, Self, TypeVar
from weakref import WeakSet

from nnverify import clock
from nnverify.cluster import Cluster
from smc_engine.arrays import checked_count
from smc_engine.outcome import OutOfTime

Task = TypeVar("Task")
Value = TypeVar("Value")

MAX_WORKERS = 256
_MOST_BY_DEFAULT = 8
_WATCH_SECONDS = 0.2  # how long a worker process may outlive a parent that was killed
_SINGLE_THREADED = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"), "1")

_log = logging.getLogger("nnverify")


class Workers:
    """The means of one run: a number of local cores, and perhaps a cluster.

    `workers` is a count, None for this machine's cores, a scheduler's address, or a
    `dask.distributed.Client`. Work that a lost process or cluster leaves undone is done here,
    and no cluster is waited for once `time_limit` seconds have passed.
    """

    def __init__(self, workers: Any = 1, time_limit: float | None = None) -> None:
        self._cluster = None
        if isinstance(workers, str) or hasattr(workers, "scheduler_info"):
            seconds = math.inf if time_limit is None else time_limit
            self._cluster = Cluster(workers, clock.now() + seconds)
        if workers is None or self._cluster:
            self.count = min(_local_cores(), _MOST_BY_DEFAULT)
        else:
            self.count = checked_count(workers, "workers", 1, MAX_WORKERS)
        self._under_way: WeakSet[Generator[Any, None, None]] = WeakSet()
        self._closing = False

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        for values in list(self._under_way):  # a traceback can keep an abandoned loop alive
            values.close()
        if pool := vars(self).pop("_thread_pool", None):
            self._closing = True
            pool.shutdown(cancel_futures=True)
            self._closing = False
        if self._cluster:
            self._cluster.close()

    def threads(self, function: Callable[[Task], Value], tasks: Iterable[Task]) -> list[Value]:
        """Run tasks that share this process's memory. `function` should release the GIL."""
        return list(self._on_threads(function, list(tasks)))

    def map(
        self, function: Callable[[Task], Value], tasks: Iterable[Task], releases_gil: bool = False
    ) -> Iterator[Value]:
        """Yield each task's value, wherever it ran. Leaving the loop early cancels the rest.

        The function and the tasks must be picklable.
        """
        todo = list(tasks)
        if self._cluster:
            values = self._cluster.map(function, todo)
        elif releases_gil or self.count == 1 or len(todo) < 2:
            return self._on_threads(function, todo)
        else:
            values = _on_processes(self.count, function, todo)
        self._under_way.add(values)
        return values

    @cached_property
    def _thread_pool(self) -> Executor:
        return ThreadPoolExecutor(self.count)

    def _on_threads(self, function: Callable[[Task], Value], tasks: list[Task]) -> Iterator[Value]:
        if self.count == 1 or len(tasks) < 2:
            return map(function, tasks)
        with clock.limited_by(self._check_open):
            return self._thread_pool.map(clock.carried(function), tasks)

    def _check_open(self) -> None:
        """End the tasks that are left running, as after Ctrl-C, which only one thread hears."""
        if self._closing:
            raise OutOfTime


def _local_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _on_processes(
    count: int, function: Callable[[Task], Value], tasks: list[Task]
) -> Generator[Value, None, None]:
    # loky starts fresh interpreters without running the user's script again, so the script needs
    # no `if __name__ == "__main__"`.
    import loky

    pool = loky.get_reusable_executor(
        count, initializer=_serve, initargs=(os.getpid(),), env=_SINGLE_THREADED, reuse="auto"
    )
    done = 0
    try:
        for future in [pool.submit(function, task) for task in tasks]:
            value = future.result()
            done += 1
            yield value
    except BrokenExecutor:
        _log.warning("A worker process died; its work goes on in this one.")
        yield from map(function, tasks[done:])
    finally:
        if done < len(tasks):
            pool.shutdown(kill_workers=True)


def _serve(parent: int) -> None:
    """Set up a worker process: it leaves Ctrl-C to its parent, and does not outlive it."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(_WATCH_SECONDS)
        os._exit(0)

    if os.name == "posix":  # elsewhere an orphan keeps its parent's number
        threading.Thread(target=watch, daemon=True).start()
