"""Linear SMC instances in one form that every solver can read, and the engine's runs on them."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from decimal import Decimal
from time import process_time
from typing import Any, NamedTuple

import numpy as np

import smc_engine as smc
from smc_engine.arrays import Array
from smc_engine.smtlib.script import run_script

TOLERANCE = 1e-5


class Run(NamedTuple):
    """The answer and its CPU seconds. `writing` is the time that cvxpy took over the operands."""

    status: str
    seconds: float
    point: Array | None = None
    writing: float = 0.0


class Rows(NamedTuple):
    """A x <= b, or A x = b."""

    A: Array
    b: Array


class Choice(NamedTuple):
    """At least `needed` of the options hold."""

    needed: int
    options: list[Rows]


class Written(NamedTuple):
    """An instance as a user would write it: her formulas, and the instance's x in her model."""

    formulas: list[Any]
    point: Callable[[smc.Answer], Array]


@dataclass(frozen=True)
class Instance:
    """Find x within `bounds` (n, 2) that meets the equations, the inequalities and every choice."""

    bounds: Array
    equations: Rows
    inequalities: Rows
    choices: list[Choice]
    write: Callable[[], Written]

    def holds(self, x: Array) -> bool:
        low, high = self.bounds.T
        return bool(
            ((low - TOLERANCE <= x) & (x <= high + TOLERANCE)).all()
            and (np.abs(self.equations.A @ x - self.equations.b) <= TOLERANCE).all()
            and (self.inequalities.A @ x <= self.inequalities.b + TOLERANCE).all()
            and all(
                sum((A @ x <= b + TOLERANCE).all() for A, b in options) >= count
                for count, options in self.choices
            )
        )

    def script(self) -> str:
        """In SMT-LIB, which has no counting: that is done by a sequential counter."""
        lines = []
        for i, (low, high) in enumerate(self.bounds):
            lines += [f"(declare-const x{i} Real)"]
            lines += [f"(assert (<= {_number(low)} x{i} {_number(high)}))"]
        lines += [f"(assert {row})" for row in _terms("=", self.equations)]
        lines += [f"(assert {row})" for row in _terms("<=", self.inequalities)]
        for k, (count, options) in enumerate(self.choices):
            holds = [_joined("and", _terms("<=", rows)) for rows in options]
            if count == 1:
                lines.append(f"(assert {_joined('or', holds)})")
                continue
            failed = ["true"] + ["false"] * (len(options) - count + 1)  # At least so many did.
            for i, option in enumerate(holds):
                lines += [f"(declare-const b{k}_{i} Bool)", f"(assert (or b{k}_{i} {option}))"]
                for j in range(len(failed) - 1, 0, -1):
                    more = f"(or {failed[j]} (and {failed[j - 1]} b{k}_{i}))"
                    failed[j] = f"c{k}_{i}_{j}"
                    lines.append(f"(define-fun {failed[j]} () Bool {more})")
            lines.append(f"(assert (not {failed[-1]}))")
        return "\n".join([*lines, "(check-sat)"])


def _number(value: float) -> str:
    digits = f"{Decimal(f'{abs(value):.12g}'):f}"
    digits += "" if "." in digits else ".0"
    return f"(- {digits})" if value < 0 else digits


def _joined(operator: str, parts: list[str]) -> str:
    return parts[0] if len(parts) == 1 else f"({operator} {' '.join(parts)})"


def _terms(relation: str, rows: Rows) -> list[str]:
    def total(row: Array) -> str:
        used = np.flatnonzero(row)
        products = [f"x{j}" if row[j] == 1 else f"(* {_number(row[j])} x{j})" for j in used]
        return _joined("+", products or ["0.0"])

    return [f"({relation} {total(row)} {_number(b)})" for row, b in zip(*rows, strict=True)]


def solve_with_engine(instance: Instance, limit: float, conflicts: str = "support") -> Run:
    """The time covers making the solver, adding each formula, and solving."""
    start = process_time()
    formulas, point = instance.write()
    written = process_time()
    solver = smc.Solver(conflicts=conflicts)
    for formula in formulas:
        solver.add(formula)
    answer = solver.solve(time_limit=limit)
    seconds = process_time() - written
    found = point(answer) if answer.status == "sat" else None
    return Run(str(answer.status), seconds, found, written - start)


def solve_script(instance: Instance, limit: float) -> Run:
    """`smc solve`, from the text to the answer."""
    text = instance.script()
    start = process_time()
    (status,) = run_script(text, "instance", limit)
    return Run(status, process_time() - start)
