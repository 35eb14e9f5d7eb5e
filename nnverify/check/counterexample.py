"""Turns a point that floating point found into one that meets the property exactly."""

from __future__ import annotations

import time
from collections.abc import Sequence
from dataclasses import dataclass
from decimal import Context, Decimal, Inexact

import numpy as np
from gmpy2 import mpq

from nnverify.check import exact
from nnverify.check.relaxation import Query, exact_box
from nnverify.formats.vnnlib import Case
from smc_engine.arrays import Array
from smc_engine.network import Network
from smc_engine.outcome import Status

_POLISH_SECONDS = 2.0  # for a sturdier point, when a valid one is in hand already
_FLOAT32_STEP = 2.0**-23
_FLOAT64_SHARE = 2.0**-20  # of a margin for float32: still far above the rounding of float64


@dataclass(frozen=True)
class Counterexample:
    """An input and the network's output there, both exact."""

    inputs: list[mpq]
    outputs: list[mpq]

    def text(self) -> str:
        """The form of VNN-COMP. Inputs are exact as printed; outputs are rounded to nearest."""
        lines = [f"(X_{i} {_spelled(x)})" for i, x in enumerate(self.inputs)]
        lines += [f"(Y_{j} {_spelled(_printed(float(y)))})" for j, y in enumerate(self.outputs)]
        return "(" + "\n ".join(lines) + ")"


def checked(network: Network, case: Case, point: Sequence[mpq]) -> Counterexample | None:
    """The counterexample at `point`, if it is one."""
    outputs = exact.evaluate(network, point)
    return Counterexample([*point], outputs) if exact.satisfies(case, [*point, *outputs]) else None


def confirm(
    network: Network, case: Case, query: Query, point: Array, oracle: str, deadline: float
) -> Counterexample | None:
    """A counterexample at `point`, which solves the relaxed `query`, or else farther inside.

    Others replay it in float32, so one with room for that rounding is preferred.
    """
    found = _rounded(network, case, point)
    margins = _float32_errors(network, point)
    if found and _has_room(case, found, margins[1]):
        return found
    for share in (2.0, _FLOAT64_SHARE):
        until = deadline if not found else min(deadline, time.perf_counter() + _POLISH_SECONDS)
        inner = query.tightened(share * margins[0], share * margins[1]).solve(
            network, oracle, until
        )
        if inner.status is Status.SAT:
            found = _rounded(network, case, inner.model) or found
        if found:
            break
    return found


def _rounded(network: Network, case: Case, point: Array) -> Counterexample | None:
    """Try the nearest float32 point inside the box, and then the point itself."""
    box = exact_box(case, network.inputs)
    for kind in (np.float32, np.float64):
        values = [_inside(kind, x, low, high) for x, (low, high) in zip(point, box, strict=True)]
        if found := checked(network, case, values):
            return found
    return checked(network, case, list(map(_printed, point.tolist())))  # it may be on a bound


def _inside(kind: type[np.floating], value: float, low: mpq | float, high: mpq | float) -> mpq:
    """A number of this type near `value` and within the bounds, or else the nearer bound."""
    with np.errstate(over="ignore"):
        nearest = kind(value)
    around = [nearest, np.nextafter(nearest, kind(np.inf)), np.nextafter(nearest, kind(-np.inf))]
    options = [_printed(float(x)) for x in around if np.isfinite(x)]
    # A bound itself comes second, because it may be strict.
    inner = [x for x in options if low < x < high] or [x for x in options if low <= x <= high]
    return inner[0] if inner else min(max(_printed(float(value)), low), high)


def _float32_errors(network: Network, point: Array) -> tuple[Array, Array]:
    """Generous estimates of how far float32 moves the inputs, and the outputs near `point`."""
    nearby = point * (
        1 + 8 * _FLOAT32_STEP * np.random.default_rng(0).normal(size=(16, len(point)))
    )
    with np.errstate(over="ignore", invalid="ignore"):
        values = nearby.astype(np.float32)
        for layer, (weight, bias) in enumerate(zip(network.weights, network.biases, strict=True)):
            values = np.maximum(values, 0) if layer else values
            values = values @ weight.T.astype(np.float32) + bias.astype(np.float32)
        error = np.nan_to_num(np.abs(values - network(point)).max(axis=0), posinf=0.0)
    size = np.abs(network(point)) + np.abs(network.weights[-1]).max(axis=1)
    return 2 * _FLOAT32_STEP * np.abs(point), 2 * error + _FLOAT32_STEP * size


def _has_room(case: Case, found: Counterexample, errors: Array) -> bool:
    values, n = found.inputs + found.outputs, len(found.inputs)
    return any(
        all(
            atom.slack(values) >= sum(abs(a) * mpq(errors[i - n]) for i, a in atom.form if i >= n)
            for atom in alternative
        )
        for alternative in case.alternatives
    )


def _printed(value: float) -> mpq:
    """The shortest decimal that reads back as `value`, which is what a reader of the text gets."""
    return mpq(*Decimal(repr(value)).as_integer_ratio())


def _spelled(value: mpq) -> str:
    """A decimal where there is one, and otherwise a quotient."""
    numerator, denominator = int(value.numerator), int(value.denominator)
    digits = numerator.bit_length() + denominator.bit_length() + 1
    try:
        text = f"{Context(digits, traps=[Inexact]).divide(numerator, denominator):f}"
    except Inexact:
        return f"(/ {value.numerator} {value.denominator})"
    return text if "." in text else f"{text}.0"
