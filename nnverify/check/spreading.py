"""Solves a query, and cuts a hard one into parts for several workers."""

from __future__ import annotations

import time
from dataclasses import replace
from functools import partial

import numpy as np

from nnverify import clock
from nnverify.check.relaxation import Query
from nnverify.parallel import Workers
from smc_engine.network import Network
from smc_engine.outcome import TIME_LIMIT, Outcome, any_sat, watch_clock

ALONE_SECONDS = 3.0  # most queries end sooner than worker processes start
_FEWEST_PARTS = 32  # parts differ widely in cost, and a cluster's size is not known here
_PARTS_PER_WORKER = 8
_MAX_CUT_INPUTS = 16  # with more inputs free, half of a box is as hard as the whole
_MAX_SENT_WEIGHTS = 2**22  # each part takes a copy of the network to its worker


def solve(
    network: Network, query: Query, oracle: str, deadline: float, workers: Workers | None
) -> Outcome:
    """Decide the query. It is unsat only if every part is."""
    free = np.count_nonzero(query.box[:, 0] < query.box[:, 1])
    large = sum(weight.size for weight in network.weights) > _MAX_SENT_WEIGHTS
    if workers is None or workers.count == 1 or large or not 0 < free <= _MAX_CUT_INPUTS:
        return query.solve(network, oracle, deadline)
    outcome = query.solve(network, oracle, min(deadline, clock.now() + ALONE_SECONDS))
    if outcome.reason != TIME_LIMIT or clock.now() >= deadline:
        return outcome
    parts = [query]
    while len(parts) < max(_FEWEST_PARTS, _PARTS_PER_WORKER * workers.count):
        watch_clock(deadline)
        parts += _halves(network, parts.pop(0))
    # Only the wall clock means the same in another process.
    end = time.time() + (deadline - clock.now())
    whole = any_sat(workers.map(partial(_solve_part, network, oracle, end), parts))
    return replace(whole, statistics=whole.statistics + outcome.statistics)


def _solve_part(network: Network, oracle: str, end: float, query: Query) -> Outcome:
    return query.solve(network, oracle, clock.now() + (end - time.time()))


def _halves(network: Network, query: Query) -> list[Query]:
    """Cut the box across the input along which the outputs change most."""
    low, high = query.box.T
    samples = np.random.default_rng(0).uniform(low, high, (16, len(low)))
    changes = [
        np.abs(network(np.where(axis, high, samples)) - network(np.where(axis, low, samples))).sum()
        for axis in np.eye(len(low), dtype=bool)
    ]
    axis = int(np.argmax(changes if any(changes) else high - low))
    lower, upper = query.box.copy(), query.box.copy()
    lower[axis, 1] = upper[axis, 0] = np.clip(query.box[axis].mean(), low[axis], high[axis])
    return [replace(query, box=lower), replace(query, box=upper)]
