"""A Dask cluster that is never waited for blindly.

Any call to Dask may block for good if the scheduler freezes. So those that need an answer run on
threads that can be abandoned, and whenever the cluster does not serve, the next task is done here.
"""

import logging
from collections.abc import Callable, Generator
from concurrent.futures import CancelledError, Future, wait
from functools import partial
from typing import Any, TypeVar

from nnverify import clock
from smc_engine.errors import InputError

Task = TypeVar("Task")
Value = TypeVar("Value")

_CONNECT_SECONDS = 4.0
# These two add up to less than the 2 s by which a run may pass its time limit.
_SILENCE_SECONDS = 1.0  # a scheduler that takes longer to answer is not waited for
_CLOSE_SECONDS = 0.3
_LOOK_SECONDS = 0.1  # between two looks at the cluster's health

_log = logging.getLogger("nnverify")


class Cluster:
    """`source` is a scheduler's address or a client. `deadline` is a reading of the clock."""

    def __init__(self, source: Any, deadline: float) -> None:
        self._owns_client, self._deadline = isinstance(source, str), deadline
        self._client = _connect(source, deadline) if self._owns_client else source
        self._trouble, self._warned = "", False
        self._ask()

    def close(self) -> None:
        if self._owns_client:
            wait([clock.in_background(self._client.close)], _CLOSE_SECONDS)

    def map(
        self, function: Callable[[Task], Value], tasks: list[Task]
    ) -> Generator[Value, None, None]:
        # `partial` hides the task from Dask, which would search its tuples for work of its own.
        works = [partial(function, task) for task in tasks]
        futures: dict[int, Any] = {}
        try:
            for index, work in enumerate(works):
                # A cluster without workers gets the tasks too, since some grow on demand.
                if not futures and self._client.status == "running" and not self._is_silent():
                    for later in range(index, len(works)):
                        futures[later] = self._client.submit(_call, works[later], pure=False)
                fetched = self._fetched(futures.get(index))
                if index in futures:
                    futures.pop(index).release()
                yield fetched.result() if fetched else work()
        finally:
            for future in futures.values():
                future.release()

    def _fetched(self, future: Any) -> "Future[Any] | None":
        """Wait for the task's value or its own error; give None if it is to be done here."""
        from dask.distributed import KilledWorker

        fetch = None
        while self._serves() and future is not None and clock.now() < self._deadline:
            fetch = fetch or clock.in_background(future.result)
            if wait([fetch], _LOOK_SECONDS).done:
                # Dask hands a dead worker's tasks to the others, but gives up in the end.
                if not isinstance(fetch.exception(), CancelledError | KilledWorker | OSError):
                    return fetch
                self._warn(f"lost a task ({fetch.exception()})")
                break
        return None

    def _ask(self) -> None:
        self._asked, self._staff = clock.now(), clock.in_background(self._client.nthreads)

    def _is_silent(self) -> bool:
        return not self._staff.done() and clock.now() - self._asked > _SILENCE_SECONDS

    def _serves(self) -> bool:
        if self._client.status != "running":
            self._trouble = "was lost"
        elif self._is_silent():
            self._trouble = "does not answer"
        elif self._staff.done():
            if self._staff.exception():
                self._trouble = "does not answer"
            else:
                self._trouble = "" if self._staff.result() else "has no workers"
            if clock.now() - self._asked > _LOOK_SECONDS:
                self._ask()
        if self._trouble:
            self._warn(self._trouble)
        return not self._trouble

    def _warn(self, trouble: str) -> None:
        if not self._warned:
            self._warned = True
            _log.warning("The cluster %s; meanwhile its work is done in this process.", trouble)


def _connect(address: str, deadline: float) -> Any:
    try:
        from dask.distributed import Client
    except ImportError:
        raise InputError(
            'scheduler: a cluster needs the extra "cluster": pip install ".[cluster]"'
        ) from None
    seconds = min(_CONNECT_SECONDS, max(deadline - clock.now(), 0) + _SILENCE_SECONDS)
    connecting = clock.in_background(
        partial(Client, address, timeout=seconds, set_as_default=False)
    )
    try:
        return connecting.result(seconds + _CLOSE_SECONDS)
    except (OSError, ValueError) as error:
        cause = str(error) or "it does not answer"
        raise InputError(
            f"scheduler: cannot reach a Dask scheduler at {address}: {cause}"
        ) from None


def _call(work: Callable[[], Value]) -> Value:
    return work()
