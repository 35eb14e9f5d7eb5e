"""A case of a property in floating point, rounded so that no solution is lost."""

from __future__ import annotations

import math
import threading
from collections.abc import Callable
from dataclasses import dataclass, replace
from fractions import Fraction

import numpy as np
from gmpy2 import mpq

from nnverify import clock
from nnverify.formats.vnnlib import Case, Conjunction, Inequality
from nnverify.geometry.exact import bounding_box, exact_row, rounded_up
from smc_engine.arrays import Array
from smc_engine.certificates import LARGEST
from smc_engine.errors import InputError
from smc_engine.network import Network
from smc_engine.outcome import TIME_LIMIT, Outcome, Status, watch_clock
from smc_engine.theories.relu.query import decide
from smc_engine.theories.relu.region import Region, Rows

ExactBox = list[tuple[mpq | float, mpq | float]]  # a float is an infinite end

# Bounding each neuron through the layers before it takes about neurons times weights
# multiplications, in compiled code that cannot look at the clock. So many take some 0.1 s.
_SHORT_STEP = 1e8
_GRACE_SECONDS = 0.25  # for a search to notice its deadline, and hand in its statistics


@dataclass(frozen=True)
class Query:
    """Is there an x in `box` (inputs, 2) with A x <= b that meets one of the `alternatives`?"""

    box: Array
    A: Array
    b: Array
    alternatives: tuple[Rows, ...]

    def solve(self, network: Network, oracle: str, deadline: float) -> Outcome:
        def search() -> Outcome:
            region = Region(network, self.A, self.b, oracle, box=self.box)
            return decide(region, self.alternatives, deadline, conflicts="support")

        if clock.now() >= deadline:
            return Outcome(Status.UNKNOWN, reason=TIME_LIMIT)
        step = sum(map(len, network.biases)) * sum(weight.size for weight in network.weights)
        return search() if step <= _SHORT_STEP or deadline == math.inf else _until(search, deadline)

    def tightened(self, input_margin: Array, output_margin: Array) -> Query:
        """The query whose solutions still meet this one's rows when moved by the margins."""
        alternatives = tuple(
            Rows(row.P, row.Q, row.r - np.abs(row.P) @ input_margin - np.abs(row.Q) @ output_margin)
            for row in self.alternatives
        )
        return replace(self, b=self.b - np.abs(self.A) @ input_margin, alternatives=alternatives)


def _until(search: Callable[[], Outcome], deadline: float) -> Outcome:
    """Run a search on a thread, and leave it to finish its step alone if that overruns."""
    seconds = deadline + _GRACE_SECONDS - clock.now()
    try:
        return clock.in_background(search).result(min(seconds, threading.TIMEOUT_MAX))
    except TimeoutError:
        return Outcome(Status.UNKNOWN, reason=TIME_LIMIT)


def exact_box(case: Case, inputs: int) -> ExactBox:
    """What the bounds on single inputs allow, with strict ones taken as closed."""
    box: ExactBox = [(-math.inf, math.inf)] * inputs
    for form, limit, _ in case.domain:
        if len(form) == 1:
            ((axis, factor),) = form
            low, high = box[axis]
            end = limit / factor
            box[axis] = (low, min(high, end)) if factor > 0 else (max(low, end), high)
    return box


def relax(case: Case, network: Network, deadline: float = math.inf) -> Query | None:
    """A query that every solution of the case solves, or None if the domain is plainly empty."""
    watch_clock(deadline)
    box = _outer_box(case, network.inputs)
    if box is None:
        return None
    sizes = np.abs(box).max(axis=1)
    sizes = np.concatenate([sizes, _output_sizes(network, sizes)])
    A, b = _rows(tuple(atom for atom in case.domain if len(atom.form) > 1), sizes, deadline)
    n = network.inputs
    tables = (_rows(alternative, sizes, deadline) for alternative in case.alternatives)
    return Query(box, A[:, :n], b, tuple(Rows(M[:, :n], M[:, n:], r) for M, r in tables))


def _outer_box(case: Case, inputs: int) -> Array | None:
    ends = exact_box(case, inputs)
    if any(low > high for low, high in ends):
        return None
    box = np.array([(-_up(-low), _up(high)) for low, high in ends])
    if not np.isfinite(box).all() and any(len(atom.form) > 1 for atom in case.domain):
        rows = [exact_row(map(_fraction, [*_dense(a, inputs), a.limit])) for a in case.domain]
        if (bounds := bounding_box(rows, inputs)) is None:
            return None
        box = np.array(bounds)
    for axis, side in np.argwhere(np.abs(box) > LARGEST)[:1]:
        raise InputError(
            f"X_{axis} has no {('lower', 'upper')[side]} bound within {LARGEST:g} of 0; "
            "every input needs both"
        )
    return box


def _output_sizes(network: Network, sizes: Array) -> Array:
    """Upper bounds on |y| where |x| <= sizes. The doubling far outweighs the rounding."""
    with np.errstate(over="ignore", invalid="ignore"):
        for weight, bias in zip(network.weights, network.biases, strict=True):
            sizes = np.abs(weight) @ sizes + np.abs(bias) + np.finfo(float).tiny
        sizes = 2 * sizes
    if not np.isfinite(sizes).all():
        raise InputError("within these bounds on its inputs, the network may overflow a float")
    return sizes


def _rows(atoms: Conjunction, sizes: Array, deadline: float) -> tuple[Array, Array]:
    """M v <= r, implied by the atoms wherever |v| <= sizes.

    Coefficients round to nearest. Each limit takes up what that can change, and then rounds up.
    """
    matrix, limits = np.zeros((len(atoms), len(sizes))), np.zeros(len(atoms))
    for row, (form, limit, _) in enumerate(atoms):
        watch_clock(deadline)
        scale = max(abs(factor) for _, factor in form)
        limit = limit / scale
        for position, factor in form:
            matrix[row, position] = nearest = float(factor / scale)
            limit += abs(mpq(nearest) - factor / scale) * mpq(sizes[position])
        limits[row] = _up(limit)
    return matrix[limits < math.inf], limits[limits < math.inf]


def _dense(atom: Inequality, width: int) -> list[mpq]:
    factors = dict(atom.form)
    return [factors.get(position, mpq(0)) for position in range(width)]


def _fraction(value: mpq) -> Fraction:
    return Fraction(int(value.numerator), int(value.denominator))


def _up(value: mpq | float) -> float:
    return rounded_up(_fraction(value)) if isinstance(value, mpq) else float(value)
