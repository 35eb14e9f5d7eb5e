"""Activations that exporters spell out as a value times a gate, such as x · sigmoid(x).

The parts (an erf, a square, a comparison) are units of kinds that no network has. A product that
completes an activation replaces them, whatever the order of its factors, and `lowering.py` refuses
any that remain.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from nnverify.formats.networks.tensor import Tensor
from smc_engine.errors import InputError

_CDF, _STEP, _SQUARE, _CUBE = "erf", "a comparison", "a square", "a cube"
# For a gate g with g(-w) = 1 - g(w), the activation w g(w).
_COMPLETED = {"sigmoid": "silu", _CDF: "gelu", _STEP: "relu"}

_SAME = 1e-13  # relative: two multiples of one number differ by a few roundings
_SAME_CONSTANT = 1e-6  # files hold the constants of GELU as float32
_GELU_SLOPE, _GELU_CUBIC = math.sqrt(2 / math.pi), 0.044715
SOFTPLUS_THRESHOLD = 20  # beyond, torch returns x, which is within 2.1e-9 of softplus(x)


class _Gate(NamedTuple):
    """offset + factor · kind(argument), entry by entry."""

    kind: str
    argument: Tensor
    factor: np.ndarray
    offset: np.ndarray


def erf(x: Tensor) -> Tensor:
    def normal_cdf(values: np.ndarray) -> np.ndarray:
        return np.vectorize(math.erfc, otypes=[float])(-values / math.sqrt(2)) / 2

    return (x * math.sqrt(2)).through(_CDF, normal_cdf) * 2.0 - 1.0


def exceeds(a: Tensor, b: Tensor) -> Tensor:
    """1 where a > b and 0 where a < b. Only uses for which a tie makes no difference are read."""
    return (a - b).through(_STEP, lambda values: np.heaviside(values, 0.0))


def log(x: Tensor) -> Tensor:
    """Of a sigmoid, that is a softplus."""
    gate = _as_gate(x)
    if gate and gate.kind == "sigmoid" and (gate.factor == 1).all() and not gate.offset.any():
        return -(-gate.argument).through("softplus")
    return x.through("log", np.log)


def power(x: Tensor, exponent: Tensor) -> Tensor:
    degrees = exponent.constant("the exponent")
    if degrees.size != 1 or degrees.item() not in (1, 2, 3):
        raise InputError("a power of a value that depends on the network's input is not supported")
    result = x = x.broadcast(degrees.shape)
    for _ in range(int(degrees.item()) - 1):
        result = product(result, x)
    return result


def choice(condition: Tensor, yes: Tensor, no: Tensor) -> Tensor:
    """`yes` where the condition holds, else `no`: a kink, or torch's guard round a softplus."""
    if _guards_softplus(condition, yes, no):
        return no
    gate = _as_gate(condition)
    if condition.terms and (gate is None or _ratio(yes - no, gate.argument) is None):
        raise InputError("the condition depends on the network's input, and the result may jump")
    return no + product(condition, yes - no)


def product(a: Tensor, b: Tensor) -> Tensor:
    """a times b, where one is a constant or the two make up an activation or a part of one."""
    if not (a.terms and b.terms):
        return a * b
    a, b = a.broadcast(b.shape), b.broadcast(a.shape)
    for x, other in ((a, b), (b, a)):
        if (gate := _as_gate(other)) and (result := _gated(x, gate)):
            return result
    if (ratio := _ratio(a, b)) is not None:
        return b.through(_SQUARE) * ratio
    raise InputError(
        "each factor depends on the network's input; such a product is supported only as a part "
        "of SiLU or GELU"
    )


def _gated(x: Tensor, gate: _Gate) -> Tensor | None:
    kind, w, factor, offset = gate
    if kind == "tanh":  # tanh(u) = 2 sigmoid(2 u) - 1
        kind, w, factor, offset = "sigmoid", w * 2.0, 2 * factor, offset - factor
    completed = _CUBE if kind == _SQUARE else _COMPLETED.get(kind)
    if kind == "sigmoid" and (inner := _within_gelu(w / 2.0)):
        completed, w = "gelu_tanh", inner
    if completed is None or (ratio := _ratio(x, w)) is None:
        return None
    if kind != _SQUARE and offset.any() and not (offset + factor).any():  # as erfc writes it
        return (-w).through(completed) * (factor * ratio)
    result = w.through(completed) * (factor * ratio)
    return result + x * offset if offset.any() else result


def _within_gelu(u: Tensor) -> Tensor | None:
    """The w with u = √(2/π) (w + 0.044715 w³), if there is one."""
    cubes = {units: term for units, term in u.terms.items() if units.kind == _CUBE}
    if (cube := _as_gate(Tensor(np.zeros(u.shape), cubes))) is None:
        return None
    rest = Tensor(u.offset, {units: term for units, term in u.terms.items() if units not in cubes})
    if (slope := _ratio(rest, cube.argument)) is None:
        return None
    scale = slope / _GELU_SLOPE
    fits = np.isclose(cube.factor, slope * _GELU_CUBIC * scale**2, rtol=_SAME_CONSTANT, atol=0)
    idle = _ratio(cube.argument, cube.argument) == 0
    return cube.argument * scale if (fits | idle).all() else None


def _guards_softplus(condition: Tensor, yes: Tensor, no: Tensor) -> bool:
    """Whether it reads: c z where z is past the threshold, and c softplus(z) elsewhere."""
    step, soft = _as_gate(condition), _as_gate(no)
    if not (step and soft and (step.kind, soft.kind) == (_STEP, "softplus")):
        return False
    z, u = soft.argument, step.argument
    if not yes.shape == z.shape == u.shape or step.offset.any() or soft.offset.any():
        return False
    multiple = _ratio(yes, z)
    slope = _ratio(*(Tensor(np.zeros(z.shape), each.terms) for each in (u, z)))
    if multiple is None or slope is None or not (slope > 0).all():
        return False
    far = z.offset - u.offset / slope >= SOFTPLUS_THRESHOLD * (1 - _SAME_CONSTANT)
    return bool(far.all()) and np.allclose(multiple, soft.factor, rtol=_SAME_CONSTANT, atol=0)


def _as_gate(x: Tensor) -> _Gate | None:
    if len(x.terms) != 1:
        return None
    ((units, term),) = x.terms.items()
    if term.taps is None or len(term.taps) != 1 or units.argument is None:
        return None
    return _Gate(units.kind, units.argument.taken(term.taps[0]), term.factors[0, ...], x.offset)


def _ratio(a: Tensor, b: Tensor) -> np.ndarray | None:
    """The r with a = r b, entry by entry, if there is one. It is 0 where both are."""
    a, b = a.broadcast(b.shape), b.broadcast(a.shape)
    everything = list({**a.terms, **b.terms})

    def table(x: Tensor) -> np.ndarray:
        blocks = [x.matrix(u) if u in x.terms else np.zeros((x.size, u.count)) for u in everything]
        return np.column_stack([x.offset.ravel(), *blocks])

    top, bottom = table(a), table(b)
    largest = np.arange(a.size), np.abs(bottom).argmax(axis=1)
    ratio = top[largest] / np.where(bottom[largest] == 0, np.inf, bottom[largest])
    if not np.allclose(top, ratio[:, None] * bottom, rtol=_SAME, atol=0):
        return None
    return ratio.reshape(a.shape)
