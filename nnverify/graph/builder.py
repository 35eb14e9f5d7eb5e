"""Builds a graph. Sums are kept exactly and fused, equal operations are shared, unused ones go."""

import math
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
from gmpy2 import mpq

from nnverify.graph import functions, tape
from nnverify.graph.graph import Graph
from smc_engine.errors import InputError
from smc_engine.network import Network

MAX_OPERATIONS = 50_000

# A longer sum, or one with longer fractions, is computed where it stands and not fused further.
_LONGEST_SUM = 96
_LONGEST_FRACTION = 2_000  # bits
_LARGEST, _SMALLEST = mpq(1e300), mpq(1e-300)


class Value(NamedTuple):
    """An exact constant plus exact multiples of slots."""

    terms: dict[int, Any]
    constant: Any

    @property
    def number(self) -> float | None:
        """The value, if it is a constant."""
        return None if self.terms else float(self.constant)


class _Operation(NamedTuple):
    code: int
    slots: tuple[int, ...]
    weights: tuple[Any, ...] = ()
    parameters: tuple[Any, Any] = (0.0, 0.0)


def constant(number: float) -> Value:
    return Value({}, mpq(number))


class Builder:
    """Each method returns the `Value` of one more node. `graph` ends the work."""

    def __init__(self, inputs: int) -> None:
        self.inputs = [_whole(slot) for slot in range(inputs)]
        self._slots: dict[_Operation, int] = {}
        self._size = inputs
        self._partial: set[int] = set()  # slots that may be undefined
        self._network: Network | None = None

    def sum(self, parts: Iterable[tuple[Any, Value]], bias: float = 0.0) -> Value:
        """Return `bias` plus the sum of weight times value."""
        terms: dict[int, Any] = {}
        total = mpq(bias)
        for weight, value in parts:
            factor = mpq(weight)
            total += factor * value.constant
            for slot, own in value.terms.items():
                terms[slot] = terms.get(slot, 0) + factor * own
        # 0 times what is undefined stays undefined.
        value = Value({s: w for s, w in terms.items() if w or s in self._partial}, total)
        numbers = (total, *terms.values())
        if any(abs(number) > _LARGEST for number in numbers):
            raise InputError("a constant is too large for floating point")
        longest = max(number.denominator.bit_length() for number in numbers)
        if len(terms) > _LONGEST_SUM or longest > _LONGEST_FRACTION:
            return _whole(self._slot(value)) if value.terms else constant(float(total))
        return value

    def difference(self, left: Value, right: Value) -> Value:
        return self.sum([(1, left), (-1, right)])

    def product(self, left: Value, right: Value) -> Value:
        if not left.terms or not right.terms:
            factor, other = (right, left) if left.terms else (left, right)
            return self.sum([(factor.constant, other)])
        (one, first), (other, second) = self._factored(left), self._factored(right)
        if first == second:
            square = self.function(functions.POWER, _whole(first), 2.0)
            return self.sum([(one * other, square)])
        slot = self._emit(_Operation(tape.PRODUCT, (min(first, second), max(first, second))))
        return self.sum([(one * other, _whole(slot))])

    def quotient(self, left: Value, right: Value) -> Value:
        if right.number == 0:
            raise InputError("this divides by zero")
        if not right.terms:
            return self.sum([(1 / right.constant, left)])
        return self.product(left, self.function(functions.POWER, right, -1.0))

    def function(self, code: int, value: Value, first: float = 0.0, second: float = 0.0) -> Value:
        """Apply a function of one value. That of a constant is rounded to a float."""
        if code == functions.POWER and first in (0, 1):
            return self.sum([(first, value)], 1 - first)
        if value.number is not None:
            with np.errstate(all="ignore"):
                number = float(functions.AT_POINTS[code](np.array(value.number), first, second))
            if math.isfinite(number):
                return constant(number)
        return _whole(self._emit(_Operation(code, (self._slot(value),), (), (first, second))))

    def greater(self, left: Value, right: Value) -> Value:
        for limit, other in ((left, right), (right, left)):
            if limit.number is not None:
                return self.function(functions.CLIP, other, limit.number, math.inf)
        excess = self.function(functions.CLIP, self.difference(right, left), 0.0, math.inf)
        return self.sum([(1, left), (1, excess)])

    def lesser(self, left: Value, right: Value) -> Value:
        for limit, other in ((left, right), (right, left)):
            if limit.number is not None:
                return self.function(functions.CLIP, other, -math.inf, limit.number)
        excess = self.function(functions.CLIP, self.difference(left, right), 0.0, math.inf)
        return self.difference(left, excess)

    def clip(self, value: Value, low: Value, high: Value) -> Value:
        if low.number is None or high.number is None:
            return self.lesser(self.greater(value, low), high)
        if low.number > high.number:
            raise InputError(f"the low limit {low.number:g} exceeds the high one {high.number:g}")
        return self.function(functions.CLIP, value, low.number, high.number)

    def test(self, value: Value) -> Value:
        """Return the choice 0 where `value` is at least 0, and 1 elsewhere."""
        if not value.terms:
            return constant(value.constant < 0)
        # The slot of the value, or of its opposite, is the one that a branch is likely to use.
        if value.terms[min(value.terms)] < 0:
            return _whole(self._emit(_Operation(tape.AT_MOST, (self._slot(self._minus(value)),))))
        return _whole(self._emit(_Operation(tape.AT_LEAST, (self._slot(value),))))

    def greatest(self, values: Sequence[Value]) -> Value:
        """Return the choice that is the place of the greatest of `values`."""
        return _whole(self._emit(_Operation(tape.GREATEST, tuple(map(self._slot, values)))))

    def select(self, choice: Value, values: Sequence[Value]) -> Value:
        if choice.number is not None:
            return values[int(choice.number)]
        return _whole(
            self._emit(_Operation(tape.SELECT, tuple(map(self._slot, [choice, *values]))))
        )

    def angle(self, rise: Value, run: Value) -> Value:
        """Return atan2(rise, run), which jumps where it crosses the negative axis."""
        if rise.number is not None and run.number is not None:
            return constant(math.atan2(rise.number, run.number))
        choice, across = self.test(rise), self._slot(run)
        above, below = (
            _whole(self._emit(_Operation(tape.UPPER_ANGLE, (self._slot(side), across))))
            for side in (rise, self._minus(rise))
        )
        return self.select(choice, [above, self._minus(below)])

    def scores(self, network: Network, inputs: Sequence[Value]) -> list[Value]:
        """Return the last layer's values; if the network has a head, each less the first."""
        assert self._network is None, "a graph holds one network"
        self._network, count = network, len(network.biases[-1])
        first = self._emit(_Operation(tape.NETWORK, tuple(map(self._slot, inputs))), count)
        return [_whole(first + place) for place in range(count)]

    def graph(self, outputs: Sequence[Value]) -> Graph:
        results = [self._slot(value) for value in outputs]
        needed, kept, stop = set(results), [], self._size
        for operation, out in reversed(self._slots.items()):
            if not needed.isdisjoint(range(out, stop)):
                needed.update(operation.slots)
                kept.append((operation, out))
            stop = out
        operations = [operation for operation, _ in reversed(kept)]
        weights = [w for o in operations for w in (o.weights or [0.0] * len(o.slots))]
        recorded = tape.Tape(
            np.array([operation.code for operation in operations], dtype=np.int64),
            np.array([out for _, out in reversed(kept)], dtype=np.int64),
            np.cumsum([0, *(len(operation.slots) for operation in operations)], dtype=np.int64),
            np.array([s for operation in operations for s in operation.slots], dtype=np.int64),
            np.array([*map(_rounded, weights)]),
            np.array([[*map(_rounded, o.parameters)] for o in operations]).reshape(-1, 2),
        )
        return Graph(len(self.inputs), self._size, recorded, np.array(results), self._network)

    def _minus(self, value: Value) -> Value:
        return self.sum([(-1, value)])

    def _factored(self, value: Value) -> tuple[Any, int]:
        """Return a factor and a slot whose product is `value`."""
        if len(value.terms) == 1 and value.constant == 0:
            ((slot, weight),) = value.terms.items()
            return weight, slot
        return 1, self._slot(value)

    def _slot(self, value: Value) -> int:
        slots = tuple(sorted(value.terms))
        weights = tuple(value.terms[slot] for slot in slots)
        if weights == (1,) and value.constant == 0:
            return slots[0]
        exact = mpq(float(value.constant)) == value.constant and all(map(_scales_exactly, weights))
        code = tape.EXACT_SUM if exact else tape.SUM
        return self._emit(_Operation(code, slots, weights, (value.constant, 0.0)))

    def _emit(self, operation: _Operation, count: int = 1) -> int:
        if operation not in self._slots:
            if len(self._slots) >= MAX_OPERATIONS:
                raise InputError(f"the step takes more than the limit of {MAX_OPERATIONS:,} nodes")
            self._slots[operation] = self._size
            partial = operation.code in functions.MAY_BE_UNDEFINED
            if partial or not self._partial.isdisjoint(operation.slots):
                self._partial.update(range(self._size, self._size + count))
            self._size += count
        return self._slots[operation]


def _whole(slot: int) -> Value:
    return Value({slot: mpq(1)}, mpq(0))


def _rounded(number: Any) -> float:
    """Round to nearest. A number that would underflow has no relative error to speak of."""
    if number and abs(number) < _SMALLEST and mpq(float(number)) != number:
        raise InputError("a constant is too small for floating point")
    return float(number)


def _scales_exactly(weight: Any) -> bool:
    size = abs(float(weight))
    return weight == 0 or (
        2.0**-32 <= size <= 2.0**32 and math.frexp(size)[0] == 0.5 and mpq(size) == abs(weight)
    )
