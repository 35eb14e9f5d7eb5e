"""Z3 on a reachability query, with the phases that interval arithmetic decides fixed."""

import time
from fractions import Fraction

import numpy as np
import z3

from benchmarks.peers.network_query import NetworkQuery, Timed
from smc_engine.arrays import Array


def solve(query: NetworkQuery, time_limit: float) -> Timed:
    solver = z3.SolverFor("QF_LRA")
    solver.set(timeout=max(1, round(1000 * time_limit)))
    inputs = layer = z3.RealVector("x", len(query.box))
    for variable, (low, high) in zip(inputs, query.box, strict=True):
        solver.add(number(low) <= variable, variable <= number(high))
    solver.add(at_most(inputs, query.A, query.b))
    network = query.network
    for depth, (lows, highs) in enumerate(query.neuron_intervals()):
        sums = affine(layer, network.weights[depth], network.biases[depth])
        layer = z3.RealVector(f"h{depth}", len(sums))
        for output, value, low, high in zip(layer, sums, lows, highs, strict=True):
            relu = value if low >= 0 else 0 if high <= 0 else z3.If(value >= 0, value, 0)
            solver.add(output == relu)
    both = inputs + affine(layer, network.weights[-1], network.biases[-1])
    solver.add(z3.Or([at_most(both, np.hstack([P, Q]), r) for P, Q, r in query.disjuncts]))

    start = time.perf_counter()
    answer = solver.check()
    seconds = time.perf_counter() - start
    if answer != z3.sat:
        return Timed("unsat" if answer == z3.unsat else "timeout", seconds)
    values = (solver.model().eval(variable, model_completion=True) for variable in inputs)
    return Timed("sat", seconds, np.array([float(value.as_fraction()) for value in values]))


def number(value: float) -> z3.RatNumRef:
    return z3.RealVal(Fraction(value))


def affine(variables: list[z3.ArithRef], weight: Array, bias: Array) -> list[z3.ArithRef]:
    return [
        z3.Sum([number(constant), *(number(row[j]) * variables[j] for j in np.flatnonzero(row))])
        for row, constant in zip(weight, bias, strict=True)
    ]


def at_most(variables: list[z3.ArithRef], rows: Array, bounds: Array) -> z3.BoolRef:
    return z3.And([excess <= 0 for excess in affine(variables, rows, -bounds)])
