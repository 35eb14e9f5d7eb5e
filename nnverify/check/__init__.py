"""Decides a VNN-LIB property of a network, on the same ReLU theory as the verifier."""

from __future__ import annotations

import time
from dataclasses import dataclass, field, replace
from os import PathLike

from nnverify.check import exact, spreading
from nnverify.check.counterexample import Counterexample, checked, confirm
from nnverify.check.descent import descend
from nnverify.check.relaxation import Query, exact_box, relax
from nnverify.formats.messages import located
from nnverify.formats.networks import load_network
from nnverify.formats.vnnlib import Case, Property, read_property
from nnverify.parallel import Workers
from smc_engine.errors import InputError
from smc_engine.network import Network, require_piecewise_linear
from smc_engine.outcome import TIME_LIMIT, Statistics, Status
from smc_engine.theories.relu.query import start_clock

_EXACT_SECONDS = 10.0  # rational search ends quickly or, on a large network, not at all
_ON_THE_BOUNDARY = "the only points found meet the property to within rounding, but not exactly"


@dataclass(frozen=True)
class PropertyAnswer:
    """Sat with a `counterexample`, unsat, or unknown with a `reason`."""

    status: Status
    counterexample: Counterexample | None = None
    reason: str = ""
    statistics: Statistics = field(default_factory=Statistics)

    def text(self) -> str:
        """The status, and under it any counterexample in the form of VNN-COMP."""
        return (
            f"{self.status}\n{self.counterexample.text()}" if self.counterexample else self.status
        )


def check_property(
    network_path: str | PathLike[str],
    property_path: str | PathLike[str],
    *,
    output: str | int | None = None,
    time_limit: float | None = None,
    oracle: str = "dense",
    workers: Workers | None = None,
) -> PropertyAnswer:
    """Is there an input that satisfies the file's assertions together with its output?"""
    deadline = start_clock(time_limit, oracle)
    network, claim = load_network(network_path, output), read_property(property_path)
    with located(network_path):
        require_piecewise_linear(network, "`check`")
    with located(property_path):
        _check_sizes(network, claim)
        queries = [relax(case, network) for case in claim.cases]
    statistics, result = Statistics(), PropertyAnswer(Status.UNSAT)
    for case, query in zip(claim.cases, queries, strict=True):
        if query is None:
            continue
        answer = _decide(network, case, query, oracle, deadline, workers)
        statistics += answer.statistics
        if answer.status is not Status.UNSAT:
            result = answer
        if answer.status is Status.SAT or answer.reason == TIME_LIMIT:
            break
    return replace(result, statistics=statistics)


def _check_sizes(network: Network, claim: Property) -> None:
    if (claim.inputs, claim.outputs) != (network.inputs, network.outputs):
        raise InputError(
            f"it declares {claim.inputs} inputs and {claim.outputs} outputs, "
            f"but the network has {network.inputs} and {network.outputs}"
        )


def _decide(
    network: Network,
    case: Case,
    query: Query,
    oracle: str,
    deadline: float,
    workers: Workers | None,
) -> PropertyAnswer:
    """Search in floating point, and turn to rationals only if that leaves the case open."""
    box = exact_box(case, network.inputs)
    if all(low == high for low, high in box):
        found = checked(network, case, [low for low, _ in box])
        if found or exact.is_unrounded(network):
            return PropertyAnswer(Status.SAT if found else Status.UNSAT, found)
    if time.perf_counter() >= deadline:
        return PropertyAnswer(Status.UNKNOWN, reason=TIME_LIMIT)
    point = descend(network, query)
    if point is not None and (found := confirm(network, case, query, point, oracle, deadline)):
        return PropertyAnswer(Status.SAT, found)
    outcome = spreading.solve(network, query, oracle, deadline, workers)
    work = outcome.statistics
    if outcome.status is Status.UNSAT or outcome.reason == TIME_LIMIT:
        return PropertyAnswer(outcome.status, None, outcome.reason, work)
    if outcome.status is Status.SAT and (
        found := confirm(network, case, query, outcome.model, oracle, deadline)
    ):
        return PropertyAnswer(Status.SAT, found, "", work)
    rational = exact.decide(network, case, min(deadline, time.perf_counter() + _EXACT_SECONDS))
    if rational.status is Status.UNSAT and exact.is_unrounded(network):
        return PropertyAnswer(Status.UNSAT, None, "", work)
    if rational.status is Status.SAT and (found := checked(network, case, rational.model)):
        return PropertyAnswer(Status.SAT, found, "", work)
    return PropertyAnswer(Status.UNKNOWN, None, outcome.reason or _ON_THE_BOUNDARY, work)
