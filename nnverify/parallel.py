"""Spreads independent work over threads, processes or a Dask cluster. Results keep their order."""

import logging
import os
import signal
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import BrokenExecutor, CancelledError, Executor, ThreadPoolExecutor
from functools import cached_property, partial
from typing import Any, Self, TypeVar

from smc_engine.arrays import checked_count
from smc_engine.errors import InputError

Task = TypeVar("Task")
Value = TypeVar("Value")

MAX_WORKERS = 256
_MOST_BY_DEFAULT = 8
_CONNECT_SECONDS = 4
_PATIENCE_SECONDS = 20  # how long a cluster may stand without a worker
_SINGLE_THREADED = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"), "1")

_log = logging.getLogger("nnverify")


class Workers:
    """The means of one run: a number of local cores, and perhaps a cluster.

    `workers` is a count, None for this machine's cores, a scheduler's address, or a
    `dask.distributed.Client`. Work that a lost process or cluster leaves undone is done here.
    """

    def __init__(self, workers: Any = 1) -> None:
        self._owns_client = isinstance(workers, str)
        self._client = _connect(workers) if self._owns_client else None
        if hasattr(workers, "scheduler_info"):
            self._client = workers
        if workers is None or self._client is not None:
            self.count = min(_local_cores(), _MOST_BY_DEFAULT)
        else:
            self.count = checked_count(workers, "workers", 1, MAX_WORKERS)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if pool := vars(self).pop("_thread_pool", None):
            pool.shutdown(cancel_futures=True)
        if self._owns_client and self._client is not None:
            self._client.close()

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
        if self._client is not None:
            return _on_cluster(self._client, function, todo)
        if releases_gil or self.count == 1 or len(todo) < 2:
            return self._on_threads(function, todo)
        return _on_processes(self.count, function, todo)

    @cached_property
    def _thread_pool(self) -> Executor:
        return ThreadPoolExecutor(self.count)

    def _on_threads(self, function: Callable[[Task], Value], tasks: list[Task]) -> Iterator[Value]:
        if self.count == 1 or len(tasks) < 2:
            return map(function, tasks)
        return self._thread_pool.map(function, tasks)


def _local_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _on_processes(
    count: int, function: Callable[[Task], Value], tasks: list[Task]
) -> Iterator[Value]:
    # loky starts fresh interpreters without running the user's script again, so the script needs
    # no `if __name__ == "__main__"`. Ctrl-C is the parent's to handle.
    import loky

    pool = loky.get_reusable_executor(
        count, initializer=_ignore_interrupts, env=_SINGLE_THREADED, reuse="auto"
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


def _ignore_interrupts() -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)


def _connect(address: str) -> Any:
    try:
        from dask.distributed import Client
    except ImportError:
        raise InputError(
            'scheduler: a cluster needs the extra "cluster": pip install ".[cluster]"'
        ) from None
    try:
        return Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(
            f"scheduler: cannot reach a Dask scheduler at {address}: {error}"
        ) from None


def _on_cluster(
    client: Any, function: Callable[[Task], Value], tasks: list[Task]
) -> Iterator[Value]:
    from dask.distributed import KilledWorker

    futures, done = [], 0
    try:
        # `partial` hides the task from Dask, which would search its tuples for work of its own.
        if client.status == "running":
            futures = [client.submit(_call, partial(function, t), pure=False) for t in tasks]
        while done < len(futures):
            value = _awaited(client, futures[done])
            futures[done].release()
            done += 1
            yield value
    except (CancelledError, KilledWorker, OSError) as error:
        _log.warning("The cluster was lost (%s); its work goes on in this process.", error)
    finally:
        for future in futures[done:]:
            future.release()
    yield from map(function, tasks[done:])


def _call(work: Callable[[], Value]) -> Value:
    return work()


def _awaited(client: Any, future: Any) -> Any:
    """Return the future's value. Dask hands a dead worker's tasks to the others, if any is left."""
    # The timeout of `future.result` would also cut off a long transfer, so it is not used.
    settled, last_staffed = threading.Event(), time.monotonic()
    future.add_done_callback(lambda _: settled.set())
    while not (future.done() or settled.wait(timeout=1)):
        if client.status == "running" and client.nthreads():
            last_staffed = time.monotonic()
        elif time.monotonic() - last_staffed > _PATIENCE_SECONDS:
            raise ConnectionError("it has no workers")
    return future.result()
