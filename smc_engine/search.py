"""The lazy loop: CaDiCaL proposes truth values and a theory judges them.

This is the only module that touches pysat.
"""

from __future__ import annotations

import _signal as signal  # the public wrappers cost as much as a small solve
import math
import threading
from collections.abc import Callable, Iterable, Sequence
from itertools import compress
from typing import Any

import pysolvers
from pysat.solvers import Cadical195

from smc_engine.conflicts import reduction
from smc_engine.outcome import Outcome, Status
from smc_engine.propagator import Propagator
from smc_engine.theory import Model, Theory

# A variable that was eliminated or substituted could not be given to the theory later; the
# other techniques assign literals out of order or behind the propagator's back.
_OPTIONS = {"elim": 0, "decompose": 0, "chrono": 0, "lucky": 0, "ilb": 0, "ilbassumptions": 0}
# Everything that returns to level 0 of its own accord.
_DEPTH_FIRST = {"restart": 0, "rephase": 0, "inprocessing": 0, "compact": 0}
_SIGNALS = range(1, min(signal.NSIG, 32))  # Those above are for real-time systems.


class Search:
    """An incremental SAT search modulo one theory.

    `conflicts` names the kind of conflict clause. `restarts=False` suits a theory whose hints
    lead the whole search, and whose work on a branch a restart would throw away.
    """

    def __init__(self, conflicts: str = "iis", *, restarts: bool = True) -> None:
        self._propagator = Propagator(reduction(conflicts))
        self._solver = Cadical195()
        self._solver.configure(_OPTIONS if restarts else _OPTIONS | _DEPTH_FIRST)
        self._theory: Theory | None = None
        self._variables = 0
        self._last_switch = 0
        self._decisions = 0

    def attach(self, theory: Theory) -> None:
        """Set the theory, once, before the first solve."""
        assert self._theory is None, "a search has one theory"
        self._theory = theory
        self._solver.connect_propagator(self._propagator)

    def new_variable(self) -> int:
        """A fresh variable. A theory may call this during a check."""
        self._variables += 1
        return self._variables

    def add_clause(self, literals: Iterable[int]) -> None:
        """Require one of the literals to be true. Not to be called during a solve."""
        self._solver.add_clause(list(map(int, literals)))

    def close(self) -> None:
        """Free the solver and the theory now, rather than when the garbage collector can."""
        self._solver.delete()
        self._theory = None

    def interrupt(self) -> None:
        """Make the running solve answer unknown. For other threads, which Ctrl-C cannot reach."""
        self._propagator.stop("interrupted")

    def solve(self, assumptions: Sequence[int] = (), deadline: float = math.inf) -> Outcome:
        """Decide the clauses and the theory under the assumptions.

        `deadline` is a reading of `time.perf_counter`. The search remains usable after an
        unknown, a `TheoryError`, or an exception from a signal's handler, as on Ctrl-C.
        """
        if self._last_switch:
            self._solver.add_clause([-self._last_switch])
        switch = self._last_switch = self.new_variable()
        literals = [switch, *map(int, assumptions)]
        satisfiable, model = self._run(literals, deadline)

        statistics = self._propagator.statistics
        decisions = self._solver.accum_stats()["decisions"]
        statistics.decisions, self._decisions = decisions - self._decisions, decisions
        if not satisfiable:
            core = pysolvers.cadical195_core(self._solver.cadical, literals) or ()
            if switch not in core:
                return Outcome(Status.UNSAT, statistics, core=tuple(core))
        elif model is not None:
            true = frozenset(pysolvers.cadical195_model(self._solver.cadical))
            return Outcome(Status.SAT, statistics, model.value, true)
        return Outcome(Status.UNKNOWN, statistics, reason=self._propagator.reason)

    def _run(self, assumptions: list[int], deadline: float) -> tuple[bool, Model | None]:
        """Call CaDiCaL, and hold back what signals' handlers raise until it has returned."""
        assert self._theory is not None, "attach a theory first"
        propagator, held = self._propagator, {}
        if threading.current_thread() is threading.main_thread():
            for number in compress(_SIGNALS, map(callable, map(signal.getsignal, _SIGNALS))):
                held[number] = _Held(signal.getsignal(number), propagator)

        propagator.begin(assumptions[0], deadline)
        try:
            for number, handler in held.items():
                signal.signal(number, handler)
            propagator.connect(self._theory, self._solver.observe, assumptions)
            # Cadical195.solve would install a C handler that jumps out of a running callback
            # and aborts the process. The last argument declines it.
            satisfiable = pysolvers.cadical195_solve(self._solver.cadical, assumptions, 0)
        finally:
            for number, handler in held.items():
                handler.release(number)
        return bool(satisfiable), propagator.end()


class _Held:
    """A signal's handler, whose exception is kept for `Search.solve` to raise.

    In a search inside another's theory, `handler` is the outer search's, and both are ended.
    """

    def __init__(self, handler: Callable[[int, Any], object], propagator: Propagator) -> None:
        self._displaced = self._handler = handler
        self._propagators = [propagator]
        if isinstance(handler, _Held):
            self._handler = handler._handler
            self._propagators += handler._propagators

    def __call__(self, number: int, frame: Any) -> None:
        try:
            self._handler(number, frame)
        except BaseException as error:
            if not self._propagators:
                raise
            for propagator in self._propagators:
                propagator.fail(error, "interrupted")
            self._propagators[0].abandon_check()

    def release(self, number: int) -> None:
        """Put the handler back, unless it has meanwhile put another in its place."""
        if signal.getsignal(number) is self:
            signal.signal(number, self._displaced)
        self._propagators = []
