"""Networks and properties in rational arithmetic, for what floating point cannot settle."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from gmpy2 import mpq

from nnverify.check.relaxation import exact_box
from nnverify.formats.vnnlib import Case, Conjunction
from smc_engine.network import Network
from smc_engine.outcome import TIME_LIMIT, Outcome, OutOfTime, Status
from smc_engine.smtlib.arithmetic import ONE, Arithmetic, Linear, combine, constant
from smc_engine.smtlib.query import Query

_ZERO = constant(mpq(0))


def evaluate(network: Network, point: Sequence[mpq]) -> list[mpq]:
    """The network's outputs at `point`, without rounding."""
    return [y.constant for y in _outputs(Arithmetic(), network, list(map(constant, point)))]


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


def decide(network: Network, case: Case, deadline: float) -> Outcome:
    """Decide the case as a formula of QF_LRA. The model is the input, as a list of rationals.

    This is exact on boundaries and equalities, but fast only where few neurons can switch.
    """
    try:
        return _decide(network, case, deadline)
    except OutOfTime:
        return Outcome(Status.UNKNOWN, reason=TIME_LIMIT)


def _decide(network: Network, case: Case, deadline: float) -> Outcome:
    circuit = Arithmetic(deadline)
    inputs = [
        constant(low) if low == high else circuit.real(circuit.fresh())
        for low, high in exact_box(case, network.inputs)
    ]
    terms = inputs + _outputs(circuit, network, inputs)

    def literal(atoms: Conjunction) -> int:
        return circuit.all_of(
            circuit.less(combine((a, terms[i]) for i, a in form), constant(limit), strict=strict)
            for form, limit, strict in atoms
        )

    required = [literal(case.domain), circuit.any_of(map(literal, case.alternatives))]
    outcome = Query(circuit, required, [], deadline).outcome
    if outcome.status is not Status.SAT:
        return outcome
    point = [outcome.model.get(x.form[0][0], mpq(0)) if x.form else x.constant for x in inputs]
    return Outcome(Status.SAT, outcome.statistics, point)


def _outputs(circuit: Arithmetic, network: Network, values: list[Linear]) -> list[Linear]:
    """The outputs as terms. On constants the circuit folds them to constants."""
    for layer, (weight, bias) in enumerate(zip(network.weights, network.biases, strict=True)):
        if layer:
            values = [circuit.choose(circuit.less(_ZERO, v, strict=True), v, _ZERO) for v in values]
        values = [
            combine(
                [(mpq(offset), constant(ONE))]
                + [(mpq(w), v) for w, v in zip(row, values, strict=True) if w and v != _ZERO]
            )
            for row, offset in zip(weight.tolist(), bias.tolist(), strict=True)
        ]
    return values
