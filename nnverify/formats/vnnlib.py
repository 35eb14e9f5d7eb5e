"""Reads a VNN-LIB property: linear conditions on inputs X_i and outputs Y_j, in exact rationals.

The terms are those of SMT-LIB, so the engine reads them. Here they become a list of cases.
"""

from __future__ import annotations

import itertools
import math
import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from os import PathLike
from typing import NamedTuple, TypeVar

from gmpy2 import mpq

from smc_engine.errors import InputError
from smc_engine.outcome import watch_clock
from smc_engine.sexpr import Group, Node, parse
from smc_engine.smtlib.arithmetic import Arithmetic, Form
from smc_engine.smtlib.terms import Terms, items, symbol
from smc_engine.text import read_text

Step = TypeVar("Step")

MAX_DISJUNCTS = 100_000

_VARIABLE = re.compile(r"([XY])_(0|[1-9][0-9]{0,8})")
_WITHOUT_EFFECT = ("set-logic", "set-info", "set-option", "check-sat", "get-model", "get-value")


class Inequality(NamedTuple):
    """form < limit if `strict`, else form <= limit, over the inputs followed by the outputs."""

    form: Form
    limit: mpq
    strict: bool

    def slack(self, values: Sequence[mpq]) -> mpq:
        return self.limit - sum(factor * values[position] for position, factor in self.form)

    def holds(self, values: Sequence[mpq]) -> bool:
        return self.slack(values) > 0 if self.strict else self.slack(values) >= 0


Conjunction = tuple[Inequality, ...]


@dataclass(frozen=True)
class Case:
    """All of `domain`, which is about inputs alone, and all of one of the `alternatives`."""

    domain: Conjunction
    alternatives: tuple[Conjunction, ...]


@dataclass(frozen=True)
class Property:
    """Satisfied by an input and its output if one of the `cases` is."""

    inputs: int
    outputs: int
    cases: tuple[Case, ...]


def read_property(path: str | PathLike[str], deadline: float = math.inf) -> Property:
    """Read a VNN-LIB file. Faults raise an InputError with the file, the line and the column.

    Once `deadline` has passed, it raises OutOfTime.
    """
    reader = _Reader(deadline)
    for command in parse(read_text(path), str(path), deadline=deadline):
        if not isinstance(command, Group) or command.head is None:
            raise command.error("expected a command in parentheses")
        if command.head == "exit":
            break
        reader.execute(command)
    inputs, outputs = (_count(reader.variables[letter], letter, path) for letter in "XY")
    if not reader.asserted:
        raise InputError(f"{path}: it has no assertion")
    order = [reader.variables[x][i] for x in "XY" for i in range(len(reader.variables[x]))]
    try:
        cases = _cases(reader.circuit, reader.circuit.all_of(reader.asserted), order, inputs)
    except (OverflowError, RecursionError):
        raise InputError(
            f"{path}: the assertions are nested too deeply, or multiply out to more than the "
            f"limit of {MAX_DISJUNCTS:,} disjuncts"
        ) from None
    return Property(inputs, outputs, cases)


class _Reader:
    def __init__(self, deadline: float) -> None:
        self.circuit = Arithmetic(deadline)
        self.terms = Terms(self.circuit)
        self.variables: dict[str, dict[int, int]] = {"X": {}, "Y": {}}
        self.asserted: list[int] = []

    def execute(self, command: Group) -> None:
        watch_clock(self.circuit.deadline)
        if command.head == "assert":
            self.asserted.append(self.terms.formula(items(command, 2)[1]))
        elif command.head == "declare-const":
            self._declare(*items(command, 3)[1:])
        elif command.head == "declare-fun":
            _, name, parameters, sort = items(command, 4)
            items(parameters, 0)
            self._declare(name, sort)
        elif command.head == "define-fun":
            self.terms.define(*items(command, 5)[1:])
        elif command.head in ("vnnlib-version", "declare-network"):
            raise command.error("this is VNN-LIB 2; only version 1, with X_i and Y_j, is supported")
        elif command.head not in _WITHOUT_EFFECT:
            raise command.error(f"unsupported command {command.head}")
        if self.circuit.definitions:
            raise command.error("an `ite` between numbers is not supported; write it with `or`")

    def _declare(self, name: Node, sort: Node) -> None:
        match = _VARIABLE.fullmatch(symbol(name))
        if match is None:
            raise name.error(f"{name} is neither an input X_i nor an output Y_j")
        if str(sort) != "Real":
            raise sort.error(f"{name} must be of the sort Real")
        variable = self.circuit.fresh()
        self.terms.bind(name, self.circuit.real(variable))
        self.variables[match[1]][int(match[2])] = variable


def _count(declared: dict[int, int], letter: str, path: str | PathLike[str]) -> int:
    missing = next(index for index in itertools.count() if index not in declared)
    if missing < len(declared) or not declared:
        raise InputError(f"{path}: {letter}_{missing} is not declared")
    return len(declared)


def _cases(circuit: Arithmetic, root: int, order: list[int], inputs: int) -> tuple[Case, ...]:
    """Multiply the formula out, and gather the disjuncts that say the same of the inputs."""
    position = {variable: index for index, variable in enumerate(order)}
    atoms: dict[int, Inequality] = {}
    for literal, (form, limit, strict) in _timed(circuit, circuit.bounds.items()):
        placed = tuple(sorted((position[variable], factor) for variable, factor in form))
        atoms[literal] = Inequality(placed, limit, strict)
        atoms[-literal] = Inequality(tuple((i, -a) for i, a in placed), -limit, not strict)
    on_inputs = frozenset(literal for literal, atom in atoms.items() if atom.form[-1][0] < inputs)
    # Bounds asserted outright stay out of the product: an image has thousands of them.
    parts = set(circuit.conjuncts([root]))
    common = parts & on_inputs
    groups: dict[frozenset[int], list[frozenset[int]]] = {}
    for disjunct in _timed(circuit, _disjuncts(circuit, circuit.all_of(parts - common), {})):
        groups.setdefault(disjunct & on_inputs, []).append(disjunct - on_inputs)

    def conjunction(literals: set[int] | frozenset[int]) -> Conjunction:
        watch_clock(circuit.deadline)
        return tuple(atoms[literal] for literal in sorted(literals, key=abs))

    return tuple(
        Case(conjunction(common | domain), tuple(map(conjunction, alternatives)))
        for domain, alternatives in groups.items()
    )


def _timed(circuit: Arithmetic, steps: Iterable[Step]) -> Iterator[Step]:
    for step in steps:
        watch_clock(circuit.deadline)
        yield step


def _disjuncts(
    circuit: Arithmetic, literal: int, known: dict[int, list[frozenset[int]]]
) -> list[frozenset[int]]:
    """The disjunctive normal form of a literal, as sets of the literals of bounds."""
    if abs(literal) not in circuit.inputs:
        return [frozenset([literal])]
    if literal not in known:
        sign = 1 if literal > 0 else -1
        parts = [_disjuncts(circuit, sign * each, known) for each in circuit.inputs[abs(literal)]]
        if (math.prod if literal > 0 else sum)(map(len, parts)) > MAX_DISJUNCTS:
            raise OverflowError
        if literal > 0:
            choices = _timed(circuit, itertools.product(*parts))
            expanded = [frozenset().union(*choice) for choice in choices]
        else:
            expanded = [disjunct for part in parts for disjunct in part]
        known[literal] = list(dict.fromkeys(expanded))
    return known[literal]
