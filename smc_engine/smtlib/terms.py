"""Turns terms into values: symbols, `let`, `define-fun` and annotations, without recursion."""

from __future__ import annotations

from collections.abc import Generator
from dataclasses import dataclass, field
from typing import cast

from gmpy2 import mpq

from smc_engine.circuit import FALSE, TRUE
from smc_engine.errors import InputError
from smc_engine.outcome import watch_clock
from smc_engine.sexpr import Group, Kind, Node, Token
from smc_engine.smtlib.arithmetic import Arithmetic, Linear, NotAffine, constant, parameter
from smc_engine.smtlib.operators import (
    OPERATORS,
    Value,
    apply,
    check_arguments,
    sort_of,
    substituted,
)

MAX_TERM_DEPTH = 2000  # A chain of `let`s counts as one level.
_SHORT = 48  # Characters. Terms up to this length recur, and are remembered by their text.

Scope = dict[str, Value]
Steps = Generator[tuple[Node, Scope], Value, Value]  # Yields subterms, is sent their values.


@dataclass
class _Function:
    parameters: dict[str, str]  # name -> sort
    body: Node
    template: Linear | None = None  # The body's value, if that is affine in the parameters.
    results: dict[tuple[Value, ...], Value] = field(default_factory=dict)


def symbol(node: Node) -> str:
    if not isinstance(node, Token) or node.kind is not Kind.SYMBOL:
        raise node.error("expected a symbol")
    return node.text


def items(node: Node, count: int | None = None) -> list[Node]:
    if not isinstance(node, Group):
        raise node.error("expected a list in parentheses")
    if count not in (None, len(node.items)):
        raise node.error(f"expected {count} items in this list, found {len(node.items)}")
    return node.items


def sort(node: Node) -> str:
    if not isinstance(node, Token) or node.text not in ("Real", "Bool"):
        raise node.error(f"QF_LRA has the sorts Real and Bool, not {str(node)[:40]}")
    return node.text


def names_of(term: Node) -> list[Node]:
    """The names that `(! ... :named NAME)` gives to `term`."""
    if not isinstance(term, Group) or term.head != "!":
        return []
    attributes = term.items[2:]
    if not attributes or str(attributes[-1]) == ":named":
        raise term.error("expected (! TERM :named NAME)")
    return [attributes[i + 1] for i, key in enumerate(attributes) if str(key) == ":named"]


def _bindings(node: Node) -> dict[str, Node]:
    pairs = [items(pair, 2) for pair in items(node)]
    bindings = {symbol(name): bound for name, bound in pairs}
    if len(bindings) < len(pairs):
        raise node.error("a name is bound twice in this list")
    return bindings


class Terms:
    """The symbols in scope, oldest first. With constants for all of them, this is an evaluator."""

    def __init__(self, circuit: Arithmetic) -> None:
        self._circuit = circuit
        self.symbols: dict[str, Value | _Function] = {"true": TRUE, "false": FALSE}
        self._numbers: dict[str, Value] = {}
        self._short: dict[str, Value] = {}

    def forget(self, kept: int) -> None:
        """Drop all but the oldest symbols."""
        while len(self.symbols) > kept:
            self.symbols.popitem()
            self._short.clear()

    def bind(self, name: Node, meaning: Value | _Function) -> None:
        if symbol(name) in self.symbols or symbol(name) in OPERATORS:
            raise name.error(f"{name} is already declared")
        self.symbols[symbol(name)] = meaning

    def define(self, name: Node, parameters: Node, result: Node, body: Node) -> None:
        """`define-fun`. Sorts and symbols are checked here, and linearity at each use."""
        sorts = {key: sort(node) for key, node in _bindings(parameters).items()}
        if template := self._template(sorts, sort(result), body):
            self.bind(name, _Function(sorts, body, template))
            return
        # Stand-ins that no sensible divisor in the body turns into zero.
        trial: Scope = {
            key: TRUE if sorts[key] == "Bool" else constant(mpq(2**61 - 1, 2**31 + index))
            for index, key in enumerate(sorts)
        }
        value = self.value(body, sort(result), trial)
        self.bind(name, _Function(sorts, body) if sorts else value)

    def _template(self, sorts: dict[str, str], result: str, body: Node) -> Linear | None:
        """Work an affine function out once. Expanded at each use, n nested ones take 2^n steps."""
        if not sorts or {result, *sorts.values()} != {"Real"}:
            return None
        known = len(self.symbols)
        try:
            scope: Scope = {key: parameter(index) for index, key in enumerate(sorts)}
            return cast(Linear, self.value(body, result, scope))
        except (NotAffine, InputError):  # A real fault is met again, with numbers as arguments.
            self.forget(known)
            return None

    def value(self, term: Node, expected: str | None = None, scope: Scope | None = None) -> Value:
        result = self._run(term, scope or {})
        if expected not in (None, sort_of(result)):
            raise term.error(f"expected a {expected} term, found a {sort_of(result)}")
        return result

    def formula(self, term: Node) -> int:
        return cast(int, self.value(term, "Bool"))

    def _run(self, term: Node, scope: Scope) -> Value:
        stack: list[Steps] = []
        while True:
            watch_clock(self._circuit.deadline)
            result: Value | None = None
            if isinstance(term, Token):
                result = self._leaf(term, scope)
            elif len(stack) >= MAX_TERM_DEPTH:
                raise term.error(f"terms are nested deeper than {MAX_TERM_DEPTH} levels")
            elif (result := self._at_once(term, scope)) is None:
                stack.append(self._steps(term, scope))
            while stack:
                try:
                    term, scope = next(stack[-1]) if result is None else stack[-1].send(result)
                    break
                except StopIteration as finished:
                    stack.pop()
                    result = finished.value
            else:
                assert result is not None
                return result

    def _at_once(self, term: Node, scope: Scope) -> Value | None:
        """The value of a short term made of operators alone, which needs no stack."""
        if isinstance(term, Token):
            return self._leaf(term, scope)
        if term.end - term.start > _SHORT:
            return None
        if not scope and (known := self._short.get(text := str(term))) is not None:
            return known
        if (head := term.head) not in OPERATORS:
            return None
        args = []
        for argument in term.items[1:]:
            if (value := self._at_once(argument, scope)) is None:
                return None
            args.append(value)
        value = apply(self._circuit, term, head, args)
        if not scope:
            self._short[text] = value
        return value

    def _leaf(self, token: Token, scope: Scope) -> Value:
        if token.kind is Kind.NUMBER:
            if (number := self._numbers.get(token.text)) is None:
                number = self._numbers[token.text] = constant(mpq(token.number()))
            return number
        name = symbol(token)
        meaning = scope[name] if name in scope else self.symbols.get(name)
        if meaning is None:
            raise token.error(f"unknown symbol {token}")
        if isinstance(meaning, _Function):
            raise token.error(f"{token} is a function and needs arguments")
        return meaning

    def _steps(self, term: Group, scope: Scope) -> Steps:
        if (head := term.head) == "let":
            return self._let(term, scope)
        return self._annotated(term, scope) if head == "!" else self._call(term, head or "", scope)

    def _let(self, term: Node, scope: Scope) -> Steps:
        hidden: list[tuple[str, Value | None]] = []
        while isinstance(term, Group) and term.head == "let":
            _, bindings, term = items(term, 3)
            values = {}
            for name, bound in _bindings(bindings).items():  # All see the outer scope.
                values[name] = yield bound, scope
            hidden += [(name, scope.get(name)) for name in values]
            scope.update(values)
        result = yield term, scope
        for name, outer in reversed(hidden):
            if outer is None:
                del scope[name]
            else:
                scope[name] = outer
        return result

    def _annotated(self, term: Group, scope: Scope) -> Steps:
        names = names_of(term)
        result = yield term.items[1], scope
        for name in names:
            self.bind(name, result)
        return result

    def _call(self, term: Group, head: str, scope: Scope) -> Steps:
        function = self.symbols.get(head) if head else None
        if not isinstance(function, _Function) and head not in OPERATORS:
            head = str(term.items[0])[:40] if term.items else "()"
            raise term.error(f"{head} is not a function of QF_LRA, nor a defined one")
        args = []
        for argument in term.items[1:]:
            value = self._at_once(argument, scope)
            args.append((yield argument, scope) if value is None else value)
        if not isinstance(function, _Function):
            return apply(self._circuit, term, head, args)
        check_arguments(term, args, list(function.parameters.values()))
        if function.template:
            return substituted(term, function.template, args)
        key = tuple(args)
        if key not in function.results:
            inner = dict(zip(function.parameters, args, strict=True))
            function.results[key] = yield function.body, inner
        return function.results[key]
