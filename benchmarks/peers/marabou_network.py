"""Marabou on a reachability query, with bounds on the inputs and only its solve call timed."""

import math
import time
import warnings

import numpy as np

from benchmarks.peers.network_query import NetworkQuery, Timed
from smc_engine.arrays import Array

with warnings.catch_warnings():
    warnings.simplefilter("ignore")  # about its optional TensorFlow parser
    from maraboupy import Marabou, MarabouCore

_STATUSES = {"sat": "sat", "unsat": "unsat", "TIMEOUT": "timeout"}


def solve(query: NetworkQuery, time_limit: float) -> Timed:
    encoded = _encode(query)
    options = Marabou.createOptions(verbosity=0, timeoutInSeconds=math.ceil(time_limit))
    start = time.perf_counter()
    code, values, _ = MarabouCore.solve(encoded, options, "")
    seconds = time.perf_counter() - start
    point = np.array([values[j] for j in range(len(query.box))]) if code == "sat" else None
    return Timed(_STATUSES.get(code, "error"), seconds, point)


def _encode(query: NetworkQuery) -> MarabouCore.InputQuery:
    encoded = MarabouCore.InputQuery()
    encoded.setNumberOfVariables(0)  # the constructor leaves it uninitialised
    inputs = layer = _new_variables(encoded, len(query.box))
    for variable, (low, high) in zip(inputs, query.box, strict=True):
        encoded.markInputVariable(variable, variable)
        encoded.setLowerBound(variable, low)
        encoded.setUpperBound(variable, high)
    *hidden, last = zip(query.network.weights, query.network.biases, strict=True)
    for weight, bias in hidden:
        before = _affine(encoded, layer, weight, bias)
        layer = _new_variables(encoded, len(bias))
        for argument, value in zip(before, layer, strict=True):
            MarabouCore.addReluConstraint(encoded, argument, value)
            encoded.setLowerBound(value, 0.0)
    outputs = _affine(encoded, layer, *last)
    for index, variable in enumerate(outputs):
        encoded.markOutputVariable(variable, index)

    slanted = np.count_nonzero(query.A, axis=1) > 1  # the box says what the other rows say
    for equation in _at_most(inputs, query.A[slanted], query.b[slanted]):
        encoded.addEquation(equation)
    cases = [_at_most(inputs + outputs, np.hstack([P, Q]), r) for P, Q, r in query.disjuncts]
    if len(cases) == 1:
        for equation in cases[0]:
            encoded.addEquation(equation)
    else:
        MarabouCore.addDisjunctionConstraint(encoded, cases)
    return encoded


def _new_variables(encoded: MarabouCore.InputQuery, count: int) -> list[int]:
    first = encoded.getNumberOfVariables()
    encoded.setNumberOfVariables(first + count)
    return list(range(first, first + count))


def _affine(
    encoded: MarabouCore.InputQuery, layer: list[int], weight: Array, bias: Array
) -> list[int]:
    """New variables that equal weight @ layer + bias."""
    results = _new_variables(encoded, len(bias))
    for result, row, constant in zip(results, weight, bias, strict=True):
        terms = np.append(row, -1.0)
        encoded.addEquation(_equation(MarabouCore.Equation.EQ, [*layer, result], terms, -constant))
    return results


def _at_most(variables: list[int], rows: Array, bounds: Array) -> list[MarabouCore.Equation]:
    pairs = zip(rows, bounds, strict=True)
    return [_equation(MarabouCore.Equation.LE, variables, row, bound) for row, bound in pairs]


def _equation(kind: object, variables: list[int], row: Array, side: float) -> MarabouCore.Equation:
    equation = MarabouCore.Equation(kind)
    for j in np.flatnonzero(row):
        equation.addAddend(row[j], variables[j])
    equation.setScalar(side)
    return equation
