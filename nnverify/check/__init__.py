"""Decides a VNN-LIB property of a network, on the same ReLU theory as the verifier.

Calling this package calls its function `check`, so `nnverify.check` serves as both.
"""

from __future__ import annotations

import sys
from contextlib import nullcontext
from dataclasses import dataclass, field, replace
from os import PathLike
from types import ModuleType
from typing import Any

from nnverify import clock
from nnverify.check import exact, spreading
from nnverify.check.counterexample import Counterexample, checked, confirm
from nnverify.check.descent import descend
from nnverify.check.relaxation import Query, exact_box, relax
from nnverify.check.screening import screened
from nnverify.formats.messages import located
from nnverify.formats.networks import load_network
from nnverify.formats.vnnlib import Case, Property, read_property
from nnverify.parallel import Workers
from smc_engine.errors import InputError
from smc_engine.float_errors import default_float_errors
from smc_engine.network import Network, require_piecewise_linear
from smc_engine.outcome import (
    TIME_LIMIT,
    Outcome,
    OutOfTime,
    Statistics,
    Status,
    any_sat,
    deadline_after,
)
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


@default_float_errors
def check(
    network: Network | str | PathLike[str] | object,
    property: str | PathLike[str],
    *,
    output: str | int | None = None,
    time_limit: float | None = None,
    oracle: str = "dense",
    workers: Any = None,
) -> PropertyAnswer:
    """Is there an input that satisfies a VNN-LIB file's assertions together with its output?

    Args:
        network: a piecewise-linear `Network`, or anything that `load_network` reads.
        property: the path of the VNN-LIB file.
        output: which output, if the network's file has several.
        time_limit: seconds, reading included, after which the answer is unknown.
        oracle: "dense" or "ecos".
        workers: as for `verify`.
    """
    deadline_after(time_limit)  # refuses a bad limit before a cluster is asked for
    with Workers(workers, time_limit) as means:
        return check_property(
            network, property, output=output, time_limit=time_limit, oracle=oracle, workers=means
        )


def check_property(
    network_path: Network | str | PathLike[str] | object,
    property_path: str | PathLike[str],
    *,
    output: str | int | None = None,
    time_limit: float | None = None,
    oracle: str = "dense",
    workers: Workers | None = None,
) -> PropertyAnswer:
    """`check`, on workers that the caller owns."""
    if not isinstance(property_path, str | PathLike):
        kind = type(property_path).__name__
        raise InputError(f"property: expected the path of a VNN-LIB file, not {kind}")
    deadline = start_clock(time_limit, oracle)
    try:
        network = _network(network_path, output, deadline)
        claim = read_property(property_path, deadline)
        with located(property_path):
            _check_sizes(network, claim)
            queries = [relax(case, network, deadline) for case in claim.cases]
        outcome = any_sat(
            _decide(network, case, query, oracle, deadline, workers)
            for case, query in zip(claim.cases, queries, strict=True)
            if query is not None
        )
    except OutOfTime:
        return PropertyAnswer(Status.UNKNOWN, reason=TIME_LIMIT)
    return PropertyAnswer(outcome.status, outcome.model, outcome.reason, outcome.statistics)


def _network(source: object, output: str | int | None, deadline: float) -> Network:
    if isinstance(source, Network) and output is not None:
        raise InputError("output: a Network has one output; pick it when you load the network")
    with clock.limited_by(clock.until(deadline)):
        network = source if isinstance(source, Network) else load_network(source, output)
    with located(source) if isinstance(source, str | PathLike) else nullcontext():
        require_piecewise_linear(network, "`check`")
    return network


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
) -> Outcome:
    """Search in floating point, and turn to rationals only if that leaves the case open.

    The model is a Counterexample.
    """
    query = screened(query, network, deadline)
    if not query.alternatives:
        return Outcome(Status.UNSAT)
    box = exact_box(case, network.inputs)
    if all(low == high for low, high in box):
        found = checked(network, case, [low for low, _ in box], deadline)
        if found or exact.is_unrounded(network):
            return Outcome(Status.SAT if found else Status.UNSAT, model=found)
    point = descend(network, query, deadline)
    if point is not None and (found := confirm(network, case, query, point, oracle, deadline)):
        return Outcome(Status.SAT, model=found)
    outcome = spreading.solve(network, query, oracle, deadline, workers)
    work = outcome.statistics
    if outcome.status is Status.UNSAT or outcome.reason == TIME_LIMIT:
        return outcome
    if outcome.status is Status.SAT and (
        found := confirm(network, case, query, outcome.model, oracle, deadline)
    ):
        return replace(outcome, model=found)
    rational = exact.decide(network, case, min(deadline, clock.now() + _EXACT_SECONDS))
    if rational.status is Status.UNSAT and exact.is_unrounded(network):
        return Outcome(Status.UNSAT, work)
    if rational.status is Status.SAT and (
        found := checked(network, case, rational.model, deadline)
    ):
        return Outcome(Status.SAT, work, found)
    late = clock.now() >= deadline
    reason = TIME_LIMIT if late else outcome.reason or _ON_THE_BOUNDARY
    return Outcome(Status.UNKNOWN, work, reason=reason)


class _CallablePackage(ModuleType):
    __call__ = __wrapped__ = staticmethod(check)  # `inspect.signature` follows the second


sys.modules[__name__].__class__ = _CallablePackage
