"""Z3 and a big-M MILP on HiGHS, for the planning and estimation instances."""

from __future__ import annotations

from time import perf_counter
from typing import Any

import numpy as np
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, milp

from benchmarks.hybrid import Instance, Rows
from benchmarks.peers.network_query import Timed


def solve_with_z3(instance: Instance, limit: float) -> Timed:
    import z3

    x = z3.RealVector("x", len(instance.bounds))

    def slacks(rows: Rows) -> list[tuple[Any, float]]:
        sums = (z3.Sum([float(row[j]) * x[j] for j in np.flatnonzero(row)]) for row in rows.A)
        return list(zip(sums, rows.b.tolist(), strict=True))

    solver = z3.Solver()
    solver.set(timeout=int(1000 * limit))
    for variable, (low, high) in zip(x, instance.bounds.tolist(), strict=True):
        solver.add(variable >= low, variable <= high)
    solver.add([left == right for left, right in slacks(instance.equations)])
    for count, options in instance.choices:
        holds = [z3.And([left <= right for left, right in slacks(rows)]) for rows in options]
        solver.add(z3.Or(holds) if count == 1 else z3.AtLeast(*holds, count))
    start = perf_counter()
    status = str(solver.check())
    seconds = perf_counter() - start
    if status != "sat":
        return Timed(status, seconds, None)
    values = (solver.model().eval(variable, model_completion=True) for variable in x)
    return Timed(status, seconds, np.array([float(value.as_fraction()) for value in values]))


def solve_with_highs(instance: Instance, limit: float) -> Timed:
    """One binary an option. Each row's M is the most that it can be violated within the bounds."""
    low, high = instance.bounds.T
    options = [rows for choice in instance.choices for rows in choice.options]
    A, b = np.vstack([rows.A for rows in options]), np.concatenate([rows.b for rows in options])
    big = np.maximum(np.maximum(A * low, A * high).sum(axis=1) - b, 0.0)
    owner = np.repeat(np.arange(len(options)), [len(rows.b) for rows in options])
    switches = sparse.csr_array((big, (np.arange(len(b)), owner)))
    counts = sparse.block_diag([np.ones((1, len(choice.options))) for choice in instance.choices])
    matrix = sparse.block_array(
        [[A, switches], [None, counts], [sparse.csr_array(instance.equations.A), None]]
    )
    wanted, equal = [choice.needed for choice in instance.choices], instance.equations.b
    constraints = LinearConstraint(
        matrix,
        np.concatenate((np.full(len(b), -np.inf), wanted, equal)),
        np.concatenate((b + big, np.full(len(wanted), np.inf), equal)),
    )
    binary = np.repeat([0, 1], [len(low), len(options)])
    bounds = Bounds(np.append(low, np.zeros(len(options))), np.append(high, np.ones(len(options))))
    start = perf_counter()
    result = milp(
        0.0 * binary,
        integrality=binary,
        bounds=bounds,
        constraints=constraints,
        options={"time_limit": limit},
    )
    seconds = perf_counter() - start
    if result.x is not None:
        return Timed("sat", seconds, result.x[: len(low)])
    return Timed("unsat" if result.status == 2 else "unknown", seconds, None)
