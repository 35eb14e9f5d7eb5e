"""Which hazards, and which of their steps, make up the upper bound on the initial set."""

from __future__ import annotations

from collections import defaultdict
from typing import NamedTuple

from nnverify.model.bounds import Cause
from nnverify.model.initial import initial_set
from nnverify.model.result import Result

_MOST_ROWS = 6
_BULK = 0.9  # of a hazard's part: the steps that give this much are named
_SAME = 1.01  # a sum this close to the result's bound is that bound


class Row(NamedTuple):
    hazard: str
    steps: str
    bound: float
    share: float


def cause_rows(result: Result) -> list[Row]:
    """The greatest parts first. There are none unless the bound is a sum over hazards."""
    initial, overall = initial_set(result.problem), result.initial_bounds()
    if initial is None or overall is None or not 0 < overall.upper < 1 or not result.horizon:
        return []
    for bounds in result.bounds:
        if bounds.only in (None, result.horizon):
            each = [bounds.causes(part, result.horizon) for part in initial.parts]
            near = [c for c in each if overall.upper / _SAME <= _sum(c) <= overall.upper * _SAME]
            if near:
                return _rows(max(near, key=_sum))
    return []


def _rows(causes: list[Cause]) -> list[Row]:
    by_hazard, total = defaultdict(list), _sum(causes)
    for cause in causes:
        by_hazard[cause.hazard].append(cause)
    groups = sorted(by_hazard.values(), key=_sum, reverse=True)
    shown = [group for group in groups[:_MOST_ROWS] if _sum(group) >= 1e-3 * total]
    rows = [
        Row(group[0].hazard, _steps(group), _sum(group), _sum(group) / total) for group in shown
    ]
    if rest := sum(map(_sum, groups[len(shown) :])):
        rows.append(Row("all else", "", rest, rest / total))
    return rows


def _steps(causes: list[Cause]) -> str:
    ranked, missing = sorted(causes, key=lambda cause: -cause.bound), _BULK * _sum(causes)
    steps: list[int] = []
    for cause in ranked:
        steps += cause.steps
        if (missing := missing - cause.bound) <= 0:
            break
    first, last = min(steps), max(steps)
    if first == last:
        return str(first)
    peak = ranked[0].steps
    return f"{first} to {last}" + f", most at {peak[0]}" * (peak[0] == peak[1])


def _sum(causes: list[Cause]) -> float:
    return sum(cause.bound for cause in causes)
