"""Runs the commands of an SMT-LIB script and gives the responses."""

from __future__ import annotations

import time
from collections.abc import Callable, Iterator
from typing import NamedTuple

from smc_engine.circuit import TRUE
from smc_engine.errors import InputError
from smc_engine.outcome import TIME_LIMIT, OutOfTime, Status, deadline_after, watch_clock
from smc_engine.sexpr import Group, Node, Token, parse
from smc_engine.smtlib.arithmetic import Arithmetic
from smc_engine.smtlib.operators import Value, sort_of
from smc_engine.smtlib.query import Query
from smc_engine.smtlib.terms import Terms, items, names_of, sort, symbol

MAX_NESTING = 50_000  # Generated files chain thousands of `let`s.
MAX_LEVELS = 100_000
# Seconds past the limit for reading the text, and for checking and printing a model that was found.
_GRACE = 1.0
_LOGICS = ("QF_LRA", "QF_RDL")  # The second, difference logic, is a fragment of the first.

_CONSTANT_INFO = {":name": '"smc"', ":error-behavior": "immediate-exit"}


def run_script(text: str, name: str, time_limit: float | None = None) -> Iterator[str]:
    """Yield each response in turn. The time limit covers the whole script.

    Faults of syntax raise an InputError before any response, other faults when they are reached.
    """
    deadline = deadline_after(time_limit)
    script = _Script(deadline)
    try:
        commands = parse(text, name, MAX_NESTING, deadline + _GRACE)
    except OutOfTime:
        yield str(Status.UNKNOWN)
        return
    if not commands:
        raise InputError(f"{name}: line 1, column 1: the file has no commands")
    for command in commands:
        if not isinstance(command, Group) or command.head is None:
            raise command.error("expected a command in parentheses")
        response = script.execute(command)
        if response is not None:
            yield response
        if command.head == "exit":
            return


class _Unavailable(Exception):
    """The last answer has no such thing. Scripts ask regardless, so this is not bad input."""


class _Statement(NamedTuple):
    """A declaration, definition or assertion that is in scope."""

    replay: Callable[[Terms, Query], bool]  # Repeats it on a model, and says whether it holds.
    declared: Node | None = None
    asserted: int = TRUE
    name: Node | None = None


class _Script:
    _status: Status | None  # Of the last `check-sat`, while nothing has changed since.

    def __init__(self, deadline: float) -> None:
        self._deadline = deadline
        self._reset()

    def execute(self, command: Group) -> str | None:
        if command.head is None or command.head not in _COMMANDS:
            raise command.error(f"unsupported command {command.head}")
        self._command = command
        handler, counts = _COMMANDS[command.head]
        arguments = command.items[1:]
        if len(arguments) not in counts:
            wanted = " or ".join(map(str, counts))
            raise command.error(f"{command.head} needs {wanted} argument(s), not {len(arguments)}")
        try:
            if command.head.startswith(("assert", "check-", "declare-", "define-")):
                watch_clock(self._deadline)  # Once one of these is dropped, all later ones are.
            response = handler(self, *arguments)
        except OutOfTime:
            response = self._give_up(command.head)
        except _Unavailable as missing:
            response = self._complaint(str(missing))
        return response or ("success" if self._print_success else None)

    def _give_up(self, head: str) -> str | None:
        """The response to a command that the time limit has cut off."""
        if head.startswith("get-"):
            return self._complaint(TIME_LIMIT)
        self._status = Status.UNKNOWN if head.startswith("check-") else None
        return self._status and str(self._status)

    def _complaint(self, cause: str) -> str:
        return '(error "{}")'.format(str(self._command.error(cause)).replace('"', '""'))

    # Settings.

    def _reset(self) -> None:
        self._print_success = False
        self._reset_assertions()

    def _reset_assertions(self) -> None:
        self._circuit = Arithmetic(self._deadline)
        self._terms = Terms(self._circuit)
        self._statements: list[_Statement] = []
        self._levels: list[tuple[int, int]] = []  # The counts of statements and of symbols.
        self._status = None

    def _set_logic(self, logic: Node) -> None:
        if symbol(logic) not in _LOGICS:
            raise logic.error(f"the logic {logic} is not supported; {' and '.join(_LOGICS)} are")

    def _set_option(self, option: Node, value: Node) -> None:
        if str(option) == ":print-success":
            self._print_success = str(value) == "true"
        elif str(option) == ":global-declarations" and str(value) == "true":
            raise option.error("global declarations are not supported")

    def _ignore(self, *_: Node) -> None:
        pass

    def _unsupported(self, *_: Node) -> str:
        return "unsupported"

    def _echo(self, text: Node) -> str:
        return str(text)

    def _get_info(self, key: Node) -> str:
        if str(key) == ":reason-unknown":
            self._expect(Status.UNKNOWN, "reason")
            timed_out = time.perf_counter() >= self._deadline
            return f"({key} {'timeout' if timed_out else 'incomplete'})"
        return (
            f"({key} {_CONSTANT_INFO[str(key)]})" if str(key) in _CONSTANT_INFO else "unsupported"
        )

    # The assertion stack.

    def _state(self, statement: _Statement) -> None:
        self._statements.append(statement)
        self._status = None

    def _declare_const(self, name: Node, kind: Node) -> None:
        variable = self._circuit.fresh()
        value = variable if sort(kind) == "Bool" else self._circuit.real(variable)
        self._terms.bind(name, value)

        def replay(terms: Terms, query: Query) -> bool:
            terms.bind(name, query.value(value))
            return True

        self._state(_Statement(replay, declared=name))

    def _declare_fun(self, name: Node, parameters: Node, kind: Node) -> None:
        if items(parameters):
            raise parameters.error("QF_LRA has no uninterpreted functions with arguments")
        self._declare_const(name, kind)

    def _define_fun(self, name: Node, parameters: Node, kind: Node, body: Node) -> None:
        def replay(terms: Terms, _: object = None) -> bool:
            terms.define(name, parameters, kind, body)
            return True

        replay(self._terms)
        self._state(_Statement(replay))

    def _define_const(self, name: Node, kind: Node, body: Node) -> None:
        self._define_fun(name, Group(name.source, name.end, name.end, []), kind, body)

    def _assert(self, term: Node) -> None:
        literal, name = self._terms.formula(term), next(iter(names_of(term)), None)
        self._state(_Statement(lambda terms, _: terms.formula(term) == TRUE, None, literal, name))

    def _push(self, count: Node | None = None) -> None:
        levels = self._level_count(count, MAX_LEVELS - len(self._levels), "pushed")
        self._levels += [(len(self._statements), len(self._terms.symbols))] * levels
        self._status = None

    def _pop(self, count: Node | None = None) -> None:
        for _ in range(self._level_count(count, len(self._levels), "popped")):
            statements, symbols = self._levels.pop()
            del self._statements[statements:]
            self._terms.forget(symbols)
        self._status = None

    def _level_count(self, count: Node | None, most: int, verb: str) -> int:
        levels = 1 if count is None else count.number() if isinstance(count, Token) else -1
        if levels < 0 or levels != int(levels):
            raise self._command.error("expected a whole number of levels")
        if levels > most:
            raise self._command.error(f"at most {most} level(s) can be {verb} here")
        return int(levels)

    # Answers.

    def _check_sat(self, assumptions: Node | None = None) -> str:
        terms = items(assumptions) if assumptions else []
        self._assumptions = [(term, self._terms.formula(term)) for term in terms]
        self._named = [(s.name, s.asserted) for s in self._statements if s.name]
        required = [s.asserted for s in self._statements if not s.name]
        assumed = [literal for _, literal in self._named + self._assumptions]
        self._query = Query(self._circuit, required, assumed, self._deadline)
        self._deadline = self._circuit.deadline = self._query.deadline
        self._status = self._query.outcome.status
        if self._status is Status.SAT and not self._model_holds():
            self._status = Status.UNKNOWN
        return str(self._status)

    def _model_holds(self) -> bool:
        """Evaluate the assertions as they were written, with the model's values."""
        self._model = model = Terms(Arithmetic(self._deadline + _GRACE))
        return all(statement.replay(model, self._query) for statement in self._statements) and all(
            model.formula(term) == TRUE for term, _ in self._assumptions
        )

    def _expect(self, status: Status, wanted: str) -> None:
        if self._status is not status:
            raise _Unavailable(f"no {wanted} is available: that needs an answer of {status}")

    def _get_model(self) -> str:
        self._expect(Status.SAT, "model")
        values = [
            (s.declared, self._model.value(s.declared)) for s in self._statements if s.declared
        ]
        lines = [f"  (define-fun {name} () {sort_of(v)} {_spell(v)})" for name, v in values]
        return "\n".join(["(", *lines, ")"])

    def _get_value(self, terms: Node) -> str:
        if self._status is not Status.SAT:
            watch_clock(self._deadline)  # The terms' declarations may have been dropped.
        for term in items(terms):
            self._terms.value(term)  # With constants in it, a non-linear term would pass.
        self._expect(Status.SAT, "model")
        pairs = (f"({term} {_spell(self._model.value(term))})" for term in items(terms))
        return "(" + "\n ".join(pairs) + ")"

    def _get_unsat_core(self) -> str:
        return self._core_among(self._named)

    def _get_unsat_assumptions(self) -> str:
        return self._core_among(self._assumptions)

    def _core_among(self, candidates: list[tuple[Node, int]]) -> str:
        self._expect(Status.UNSAT, "core")
        names = {literal: str(name) for name, literal in candidates}
        core = self._query.core
        return "(" + " ".join(name for literal, name in names.items() if literal in core) + ")"


def _spell(value: Value) -> str:
    if isinstance(value, int):
        return "true" if value == TRUE else "false"
    size = abs(value.constant)
    text = f"{size}.0" if size.denominator == 1 else f"(/ {size.numerator}.0 {size.denominator}.0)"
    return f"(- {text})" if value.constant < 0 else text


# Each command's handler, and the numbers of arguments that it takes.
_COMMANDS: dict[str, tuple[Callable[..., str | None], tuple[int, ...]]] = {
    "assert": (_Script._assert, (1,)),
    "check-sat": (_Script._check_sat, (0,)),
    "check-sat-assuming": (_Script._check_sat, (1,)),
    "declare-const": (_Script._declare_const, (2,)),
    "declare-fun": (_Script._declare_fun, (3,)),
    "define-const": (_Script._define_const, (3,)),
    "define-fun": (_Script._define_fun, (4,)),
    "echo": (_Script._echo, (1,)),
    "exit": (_Script._ignore, (0,)),
    "get-assertions": (_Script._unsupported, (0,)),
    "get-assignment": (_Script._unsupported, (0,)),
    "get-info": (_Script._get_info, (1,)),
    "get-model": (_Script._get_model, (0,)),
    "get-option": (_Script._unsupported, (1,)),
    "get-proof": (_Script._unsupported, (0,)),
    "get-unsat-assumptions": (_Script._get_unsat_assumptions, (0,)),
    "get-unsat-core": (_Script._get_unsat_core, (0,)),
    "get-value": (_Script._get_value, (1,)),
    "pop": (_Script._pop, (0, 1)),
    "push": (_Script._push, (0, 1)),
    "reset": (_Script._reset, (0,)),
    "reset-assertions": (_Script._reset_assertions, (0,)),
    "set-info": (_Script._ignore, (1, 2)),
    "set-logic": (_Script._set_logic, (1,)),
    "set-option": (_Script._set_option, (2,)),
}
