"""Networks and properties in rational arithmetic, for what floating point cannot settle."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
from gmpy2 import mpq

from nnverify.check.relaxation import exact_box
from nnverify.formats.vnnlib import Case, Conjunction
from smc_engine.arrays import Array
from smc_engine.network import Network
from smc_engine.outcome import TIME_LIMIT, Outcome, OutOfTime, Status, watch_clock
from smc_engine.smtlib.arithmetic import ONE, Arithmetic, Linear, combine, constant
from smc_engine.smtlib.query import Query

_ZERO = constant(mpq(0))
_BLOCK_ENTRIES = 2**16  # of a matrix at a time, to stay in the cache


def evaluate(network: Network, point: Sequence[mpq], deadline: float = math.inf) -> list[mpq]:
    """The network's outputs at `point`, without rounding."""
    values = list(point)
    for layer, (weight, bias) in enumerate(zip(network.weights, network.biases, strict=True)):
        values = [max(value, mpq(0)) for value in values] if layer else values
        products = _product(weight, values, deadline)
        values = [total + mpq(b) for total, b in zip(products, bias.tolist(), strict=True)]
    return values


def _product(matrix: Array, vector: list[mpq], deadline: float) -> list[mpq]:
    """Both factors are cut into whole numbers so short that floating point multiplies them and
    sums a row exactly (Ozaki's scheme)."""
    denominator = math.lcm(*(int(value.denominator) for value in vector))
    whole = [int(value * denominator) for value in vector]
    count = max(abs(number).bit_length() for number in whole) // 16 + 1
    raw = b"".join(abs(number).to_bytes(2 * count, "little") for number in whole)
    signs = np.array([[-1.0 if number < 0 else 1.0] for number in whole])
    digits = signs * np.frombuffer(raw, "<u2").reshape(len(whole), count)
    powers = np.array([1 << 16 * place for place in range(count)], object)
    bits = 53 - 16 - len(whole).bit_length()
    results: list[mpq] = []
    for rest in np.array_split(matrix, -(-matrix.size // _BLOCK_ENTRIES)):
        totals = np.full(len(rest), mpq(0), object)
        while rest.any():
            watch_clock(deadline)
            exponent = math.frexp(np.abs(rest).max())[1] - bits
            leading = np.trunc(np.ldexp(rest, -exponent))
            rest = rest - np.ldexp(leading, exponent)
            sums = (leading @ digits).astype(np.int64).astype(object) @ powers
            totals += sums * (mpq(2) ** exponent / denominator)
        results += totals.tolist()
    return results


def is_unrounded(network: Network) -> bool:
    """Whether the weights are float32 numbers, as those are that a reader took over unchanged.

    Others may come of rounding, such as the 1/3 of a division by 3. An unsat that hangs on their
    last bit would be about this network and not about the file.
    """
    with np.errstate(over="ignore"):
        return all((a == a.astype(np.float32)).all() for a in network.weights + network.biases)


def satisfies(case: Case, values: Sequence[mpq]) -> bool:
    """Whether the inputs followed by the outputs meet the case."""
    return all(atom.holds(values) for atom in case.domain) and any(
        all(atom.holds(values) for atom in alternative) for alternative in case.alternatives
    )


def decide(network: Network, case: Case, deadline: float, near: Array | None = None) -> Outcome:
    """Decide the case as a formula of QF_LRA. The model is the input, as a list of rationals.

    This is exact on boundaries and equalities, but fast only where few neurons can switch.
    With `near`, none can: only the affine piece of that point is searched, so unsat proves nothing.
    """
    try:
        return _decide(network, case, deadline, near)
    except OutOfTime:
        return Outcome(Status.UNKNOWN, reason=TIME_LIMIT)


def _decide(network: Network, case: Case, deadline: float, near: Array | None) -> Outcome:
    circuit = Arithmetic(deadline)
    inputs = [
        constant(low) if low == high else circuit.real(circuit.fresh())
        for low, high in exact_box(case, network.inputs)
    ]
    outputs, phases = _outputs(circuit, network, inputs, near)
    terms = inputs + outputs

    def literal(atoms: Conjunction) -> int:
        watch_clock(deadline)
        return circuit.all_of(
            circuit.less(combine((a, terms[i]) for i, a in form), constant(limit), strict=strict)
            for form, limit, strict in atoms
        )

    required = [*phases, literal(case.domain), circuit.any_of(map(literal, case.alternatives))]
    outcome = Query(circuit, required, [], deadline).outcome
    if outcome.status is not Status.SAT:
        return outcome
    point = [outcome.model.get(x.form[0][0], mpq(0)) if x.form else x.constant for x in inputs]
    return Outcome(Status.SAT, outcome.statistics, point)


def _outputs(
    circuit: Arithmetic, network: Network, values: list[Linear], near: Array | None
) -> tuple[list[Linear], list[int]]:
    """The outputs as terms, and the literals that hold each neuron in the phase it has `near`."""
    phases: list[int] = []
    for layer, (weight, bias) in enumerate(zip(network.weights, network.biases, strict=True)):
        if layer and near is None:
            values = [circuit.choose(circuit.less(_ZERO, v, strict=True), v, _ZERO) for v in values]
        elif layer and near is not None:
            ordered = [
                (_ZERO, v) if z > 0 else (v, _ZERO) for v, z in zip(values, near, strict=True)
            ]
            phases += [circuit.less(low, high, strict=False) for low, high in ordered]
            values, near = [high for _, high in ordered], np.maximum(near, 0.0)
        near = None if near is None else weight @ near + bias
        sums = []
        for row, offset in zip(weight, bias.tolist(), strict=True):
            watch_clock(circuit.deadline)
            terms = [
                (mpq(w), v) for w, v in zip(row.tolist(), values, strict=True) if w and v != _ZERO
            ]
            sums.append(combine([(mpq(offset), constant(ONE)), *terms]))
        values = sums
    return values, phases
