"""Z3 and a big-M MILP on HiGHS, for the linear SMC instances."""

from __future__ import annotations

from time import process_time
from typing import Any

import numpy as np
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, milp

from benchmarks.hybrid import Instance, Rows, Run


def solve_with_z3(instance: Instance, limit: float) -> Run:
    """Only the call of `check` is timed."""
    import z3

    x = z3.RealVector("x", len(instance.bounds))

    def number(value: float) -> Any:
        return z3.RealVal(f"{value:.12f}")

    def sides(rows: Rows) -> list[tuple[Any, Any]]:
        sums = (z3.Sum([number(row[j]) * x[j] for j in np.flatnonzero(row)]) for row in rows.A)
        return list(zip(sums, map(number, rows.b), strict=True))

    solver = z3.SolverFor("QF_LRA")
    solver.set(timeout=int(1000 * limit))
    for variable, (low, high) in zip(x, instance.bounds, strict=True):
        solver.add(variable >= number(low), variable <= number(high))
    solver.add([left == right for left, right in sides(instance.equations)])
    solver.add([left <= right for left, right in sides(instance.inequalities)])
    for count, options in instance.choices:
        holds = [z3.And([left <= right for left, right in sides(rows)]) for rows in options]
        solver.add(z3.Or(holds) if count == 1 else z3.AtLeast(*holds, count))
    start = process_time()
    status = str(solver.check())
    seconds = process_time() - start
    if status != "sat":
        return Run(status, seconds)
    values = (solver.model().eval(variable, model_completion=True) for variable in x)
    return Run(status, seconds, np.array([float(value.as_fraction()) for value in values]))


def solve_script_with_z3(instance: Instance, limit: float) -> Run:
    """From the text to the answer."""
    import z3

    text, solver = instance.script(), z3.SolverFor("QF_LRA")
    solver.set(timeout=int(1000 * limit))
    start = process_time()
    solver.from_string(text)
    return Run(str(solver.check()), process_time() - start)


def solve_with_highs(instance: Instance, limit: float) -> Run:
    """One binary an option. Each row's M is the most that it can be violated within the bounds.

    Only the call of `milp` is timed.
    """
    low, high = instance.bounds.T
    options = [rows for choice in instance.choices for rows in choice.options]
    A, b = np.vstack([rows.A for rows in options]), np.concatenate([rows.b for rows in options])
    big = np.maximum(np.maximum(A * low, A * high).sum(axis=1) - b, 0.0)
    owner = np.repeat(np.arange(len(options)), [len(rows.b) for rows in options])
    switches = sparse.csr_array((big, (np.arange(len(b)), owner)))
    counts = sparse.block_diag([np.ones((1, len(choice.options))) for choice in instance.choices])
    (E, equal), (G, most) = instance.equations, instance.inequalities
    matrix = sparse.block_array(
        [[A, switches], [None, counts], [sparse.csr_array(np.vstack((E, G))), None]]
    )
    wanted = [choice.needed for choice in instance.choices]
    # Two options then share one binary after presolve, as in the usual encoding of a ReLU.
    allowed = [count if len(pair) == 2 else np.inf for count, pair in instance.choices]
    constraints = LinearConstraint(
        matrix,
        np.concatenate((np.full(len(b), -np.inf), wanted, equal, np.full(len(most), -np.inf))),
        np.concatenate((b + big, allowed, equal, most)),
    )
    binary = np.repeat([0, 1], [len(low), len(options)])
    bounds = Bounds(np.append(low, np.zeros(len(options))), np.append(high, np.ones(len(options))))
    start = process_time()
    result = milp(
        0.0 * binary,
        integrality=binary,
        bounds=bounds,
        constraints=constraints,
        options={"time_limit": limit},
    )
    seconds = process_time() - start
    if result.x is not None:
        return Run("sat", seconds, result.x[: len(low)])
    return Run("unsat" if result.status == 2 else "unknown", seconds)
