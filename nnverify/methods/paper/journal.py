"""Keeps the answer of every task, so that a run that was killed can replay its way back."""

import hashlib
from base64 import b64decode, b64encode
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from nnverify.methods.job import Job
from nnverify.methods.paper.edges import Queries
from nnverify.parallel import Workers
from smc_engine.arrays import Array

Task = Callable[[Queries, int, Any], Array]
"""Takes the queries, a cell and one more argument, and gives a vector."""

_FORMAT = 1
_STORED = np.dtype("<f8")
_LARGEST_BUNDLE = 4
_SECONDS_TO_START = 4.0  # a shorter time limit would go on starting other processes


class Journal:
    """A run is deterministic, so its answers so far are all the state that it has.

    Each is filed under a digest of its partition and its arguments. A run that takes another
    course, as it may on another machine, finds no answer where it would find a wrong one.
    """

    def __init__(self, job: Job) -> None:
        self._workers = workers_in_time(job)
        state = job.resume.state if job.resume else {}
        self._answers: dict[str, str] = {}
        if state.get("format") == _FORMAT:
            self._answers.update(state["answers"])

    def state(self) -> dict[str, Any]:
        return {"format": _FORMAT, "answers": dict(self._answers)}

    def answers(
        self, task: Task, queries: Queries, arguments: Mapping[int, Any]
    ) -> Iterator[tuple[int, Array]]:
        """Yield each cell in `arguments` with the task's answer, those on file first."""
        keys = {cell: _key(task, queries, cell, argument) for cell, argument in arguments.items()}
        todo = [(cell, arguments[cell]) for cell, key in keys.items() if key not in self._answers]
        for cell, key in keys.items():
            if key in self._answers:
                yield cell, np.frombuffer(b64decode(self._answers[key]), _STORED)
        bundles = _bundles(todo, self._workers.count)
        for found in self._workers.map(partial(_run_bundle, task, queries), bundles):
            for cell, answer in found:
                self._answers[keys[cell]] = b64encode(answer.astype(_STORED).tobytes()).decode()
                yield cell, answer


def workers_in_time(job: Job) -> Workers:
    """The job's workers, or this process alone if there is no time to start others."""
    return job.workers if job.seconds_left() > _SECONDS_TO_START else Workers(1)


def _bundles(todo: list[tuple[int, Any]], workers: int) -> Iterator[list[tuple[int, Any]]]:
    """Each bundle carries the whole problem. The last are small, so that workers end together."""
    first = 0
    while first < len(todo):
        size = min(1 + (len(todo) - first) // (8 * workers), _LARGEST_BUNDLE)
        yield todo[first : first + size]
        first += size


def _run_bundle(
    task: Task, queries: Queries, bundle: Sequence[tuple[int, Any]]
) -> list[tuple[int, Array]]:
    return [(cell, task(queries, cell, argument)) for cell, argument in bundle]


def _key(task: Task, queries: Queries, cell: int, argument: Any) -> str:
    name = f"{task.__name__} {queries.nodes.digest} {queries.nodes.steps} {cell} "
    return hashlib.sha256(name.encode() + np.asarray(argument).tobytes()).hexdigest()[:24]
