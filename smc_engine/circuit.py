"""Boolean structure as shared and-gates over signed integers, and its clauses."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence

from smc_engine.outcome import watch_clock
from smc_engine.search import Search

TRUE = 1
FALSE = -TRUE


class Circuit:
    """Numbers the Boolean variables. Constants are folded, and equal gates are one gate.

    Building or encoding it after `deadline` raises OutOfTime: a short text can be a huge circuit.
    """

    def __init__(self, deadline: float = math.inf) -> None:
        self.deadline = deadline
        self._size = TRUE
        self._gates: dict[tuple[int, ...], int] = {(): TRUE}
        self.inputs: dict[int, tuple[int, ...]] = {TRUE: ()}

    def fresh(self) -> int:
        watch_clock(self.deadline)
        self._size += 1
        return self._size

    def all_of(self, literals: Iterable[int]) -> int:
        distinct = set(literals) - {TRUE}
        if FALSE in distinct or any(-literal in distinct for literal in distinct):
            return FALSE
        if len(distinct) == 1:
            return distinct.pop()
        inputs = tuple(sorted(distinct))
        if inputs not in self._gates:
            self._gates[inputs] = gate = self.fresh()
            self.inputs[gate] = inputs
        return self._gates[inputs]

    def any_of(self, literals: Iterable[int]) -> int:
        return -self.all_of(-literal for literal in literals)

    def conjuncts(self, literals: Iterable[int]) -> list[int]:
        """Literals that are no and-gates, and that together say what these do."""
        waiting, seen, found = list(literals)[::-1], set(), []
        while waiting:
            if (literal := waiting.pop()) not in seen:
                seen.add(literal)
                if literal in self.inputs:
                    waiting += self.inputs[literal][::-1]
                else:
                    found.append(literal)
        return found

    def if_then_else(self, condition: int, then: int, otherwise: int) -> int:
        return self.all_of([self.any_of([-condition, then]), self.any_of([condition, otherwise])])

    def iff(self, left: int, right: int) -> int:
        return self.if_then_else(left, right, -right)

    def at_least(self, count: int, literals: Sequence[int]) -> int:
        """A sequential counter, without the cells from which `count` is out of reach."""
        if not 0 < count <= len(literals):
            return TRUE if count <= 0 else FALSE
        if count in (1, len(literals)):
            return self.any_of(literals) if count == 1 else self.all_of(literals)
        reached = [TRUE] + [FALSE] * count  # reached[j]: at least j of the literals so far.
        for seen, literal in enumerate(literals, 1):
            lowest = max(1, count - (len(literals) - seen))
            for j in range(min(seen, count), lowest - 1, -1):
                reached[j] = self.any_of([reached[j], self.all_of([reached[j - 1], literal])])
        return reached[count]


class Encoding:
    """Hands a search the parts of a circuit that are used, and numbers them its way.

    This is the encoding of Plaisted and Greenbaum: a gate is tied to its inputs only in the
    direction in which it is used. So a theory need only honour `leaves`, with their signs.
    """

    def __init__(self, circuit: Circuit, search: Search) -> None:
        self._circuit = circuit
        self._search = search
        self._variables: dict[int, int] = {}
        self._adopted: dict[int, int] = {}
        self._encoded: set[int] = set()
        self.leaves: list[int] = []

    def literal(self, literal: int) -> int:
        """The search's name for a literal of the circuit."""
        variable = self._variables.get(abs(literal))
        if variable is None:
            self._variables[abs(literal)] = variable = self._search.new_variable()
        return variable if literal > 0 else -variable

    def leaf(self, variable: int) -> int:
        """The circuit's name for a variable that the search has made by itself."""
        if variable not in self._adopted:
            self._adopted[variable] = leaf = self._circuit.fresh()
            self._variables[leaf] = variable
        return self._adopted[variable]

    def encode(self, literal: int) -> int:
        """A literal of the search that implies what `literal` means."""
        waiting = [literal]
        while waiting:
            watch_clock(self._circuit.deadline)
            current = waiting.pop()
            if current in self._encoded:
                continue
            self._encoded.add(current)
            inputs = self._circuit.inputs.get(abs(current))
            if inputs is None:
                self.leaves.append(current)
                continue
            options = [[each] for each in inputs] if current > 0 else [[-each for each in inputs]]
            for clause in options:
                self._search.add_clause(map(self.literal, [-current, *clause]))
                waiting += clause
        return self.literal(literal)

    def require(self, literal: int) -> None:
        self._search.add_clause([self.encode(literal)])
