"""Turns a point that floating point found into one that meets the property exactly."""

from __future__ import annotations

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from decimal import Context, Decimal, Inexact
from fractions import Fraction

import numpy as np
from gmpy2 import mpq

from nnverify import clock
from nnverify.check import exact
from nnverify.check.relaxation import Query, exact_box
from nnverify.formats.vnnlib import Case
from smc_engine.arrays import Array
from smc_engine.network import Network
from smc_engine.outcome import TIME_LIMIT, OutOfTime, Status

_POLISH_SECONDS = 2.0  # for a sturdier point, when a valid one is in hand already
_PIECE_SECONDS = 2.0  # for one linear program in rationals, which is quick if inputs are few
_DIVISIONS = (1, 100, 10**5)  # from the nearest corner down to well above the search's tolerance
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


def checked(
    network: Network, case: Case, point: Sequence[mpq], deadline: float
) -> Counterexample | None:
    """The counterexample at `point`, if it is one."""
    outputs = exact.evaluate(network, point, deadline)
    return Counterexample([*point], outputs) if exact.satisfies(case, [*point, *outputs]) else None


def confirm(
    network: Network, case: Case, query: Query, point: Array, oracle: str, deadline: float
) -> Counterexample | None:
    """A counterexample at `point`, which solves the relaxed `query`, or else farther inside.

    Others replay it in float32, so one with room for that rounding is preferred.
    """
    found = _rounded(network, case, point, deadline)
    margins = _float32_errors(network, point)
    if found and _has_room(case, found, margins[1]):
        return found
    in_hand = found or _on_boundary(network, case, point, deadline)
    with suppress(OutOfTime):
        for share in (2.0, _FLOAT64_SHARE):
            until = min(deadline, clock.now() + _POLISH_SECONDS) if in_hand else deadline
            tight = query.tightened(share * margins[0], share * margins[1])
            if (inner := tight.solve(network, oracle, until)).status is Status.SAT:
                found = _rounded(network, case, inner.model, deadline) or found
            if found or inner.reason == TIME_LIMIT:
                break
    return found or in_hand


def _on_boundary(
    network: Network, case: Case, point: Array, deadline: float
) -> Counterexample | None:
    """Where solutions have no inside, floating point only comes near one, and that is often a
    corner of the box, a simple fraction of the way across it, or a vertex of an affine piece."""
    box = exact_box(case, network.inputs)
    for parts in _DIVISIONS:
        values = [_snapped(x, low, high, parts) for x, (low, high) in zip(point, box, strict=True)]
        if found := checked(network, case, values, deadline):
            return found
    piece = exact.decide(network, case, min(deadline, clock.now() + _PIECE_SECONDS), point)
    return checked(network, case, piece.model, deadline) if piece.status is Status.SAT else None


def _snapped(value: float, low: mpq | float, high: mpq | float, parts: int) -> mpq:
    """The nearest point that divides the range in a ratio of at most so many parts."""
    start, width = (low, high - low) if high - low < math.inf else (mpq(0), mpq(1))
    share = Fraction(float((mpq(value) - start) / width) if width else 0)
    return start + width * mpq(*share.limit_denominator(parts).as_integer_ratio())


def _rounded(network: Network, case: Case, point: Array, deadline: float) -> Counterexample | None:
    """Try the nearest float32 point inside the box, and then the point itself."""
    box = exact_box(case, network.inputs)
    for kind in (np.float32, np.float64):
        values = [_inside(kind, x, low, high) for x, (low, high) in zip(point, box, strict=True)]
        if found := checked(network, case, values, deadline):
            return found
    # It may be on a bound.
    return checked(network, case, list(map(_printed, point.tolist())), deadline)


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
