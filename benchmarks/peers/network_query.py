"""A reachability query as the peers take it, and a way to hold a peer to its time limit."""

from __future__ import annotations

import multiprocessing
import os
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from importlib import import_module
from multiprocessing.connection import Connection
from multiprocessing.process import BaseProcess
from typing import NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits

from smc_engine.arrays import Array
from smc_engine.network import Network
from smc_engine.theories.relu.region import Rows

# What a peer may spend on encoding a query and on noticing its own limit, before it is killed.
_GRACE_SECONDS = 1.0


@dataclass(frozen=True)
class NetworkQuery:
    """Is there an x in `box` (d, 2) with A x <= b that meets all rows of some disjunct?"""

    network: Network
    box: Array
    A: Array
    b: Array
    disjuncts: Sequence[Rows]

    def miss(self, point: Array, outputs: Array) -> float:
        """The most by which a point and its outputs miss the query; 0 for a solution."""
        rows = min((P @ point + Q @ outputs - r).max(initial=0.0) for P, Q, r in self.disjuncts)
        outside = np.concatenate([self.box[:, 0] - point, point - self.box[:, 1]])
        return float(max(rows, outside.max(), (self.A @ point - self.b).max(initial=0.0)))

    def neuron_intervals(self) -> list[tuple[Array, Array]]:
        """The low and high pre-activations of each hidden layer, by interval arithmetic."""
        low, high = self.box.T
        intervals = []
        for weight, bias in zip(self.network.weights[:-1], self.network.biases, strict=False):
            centre, radius = weight @ (low + high) / 2 + bias, np.abs(weight) @ (high - low) / 2
            intervals.append((centre - radius, centre + radius))
            low, high = np.maximum(centre - radius, 0), np.maximum(centre + radius, 0)
        return intervals


class Timed(NamedTuple):
    """sat, unsat, timeout or error; the seconds of the solve call alone; and the point, if sat."""

    status: str
    seconds: float
    point: Array | None = None


class Peer:
    """The `solve(query, time_limit)` of a module in this package, in a process of its own.

    Some peers overrun their limit by minutes, or crash. The process is then killed and replaced.
    """

    def __init__(self, module: str) -> None:
        self._module = f"{__package__}.{module}"
        self._worker: tuple[BaseProcess, Connection] | None = None

    def solve(self, query: NetworkQuery, time_limit: float) -> Timed:
        if self._worker is None:
            self._worker = self._start()
        pipe, start = self._worker[1], time.perf_counter()
        try:
            pipe.send((query, time_limit))
            if pipe.poll(time_limit + _GRACE_SECONDS):
                answer: Timed = pipe.recv()
                return answer if answer.seconds <= time_limit else Timed("timeout", time_limit)
            answer = Timed("timeout", time_limit)
        except (EOFError, OSError):
            answer = Timed("error", time.perf_counter() - start)
        self.close()
        return answer

    def close(self) -> None:
        if self._worker is not None:
            process, pipe = self._worker
            process.kill()
            process.join()
            pipe.close()
            self._worker = None

    def _start(self) -> tuple[BaseProcess, Connection]:
        context = multiprocessing.get_context("spawn")
        ours, theirs = context.Pipe()
        process = context.Process(target=_serve, args=(self._module, theirs), daemon=True)
        process.start()
        theirs.close()
        ours.recv()  # its imports are done
        return process, ours


def _serve(module: str, pipe: Connection) -> None:
    os.dup2(os.open(os.devnull, os.O_WRONLY), 1)  # peers print from native code
    solve: Callable[[NetworkQuery, float], Timed] = import_module(module).solve
    with threadpool_limits(1), suppress(EOFError):
        pipe.send(None)
        while True:
            pipe.send(solve(*pipe.recv()))
