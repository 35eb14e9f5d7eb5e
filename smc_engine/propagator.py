"""The callbacks through which CaDiCaL consults a theory (IPASIR-UP).

CaDiCaL ignores exceptions and cannot be interrupted. So every run assumes a fresh literal, the
*switch*, and is stopped by the clause that denies it. Branches that the theory gives up on are
blocked under the same switch: an unsat whose core is free of it owes nothing to either.
"""

from __future__ import annotations

import time
from collections.abc import Callable, Sequence

from smc_engine.conflicts import Reduction
from smc_engine.outcome import TIME_LIMIT, Statistics
from smc_engine.theory import (
    Conflict,
    Finding,
    Hint,
    Implied,
    Model,
    Theory,
    TheoryError,
    Unknown,
    Verdict,
)

Check = Callable[[Sequence[int]], Finding]


class _Abandoned(BaseException):
    """Unwinds a check. It is no Exception, so that no theory mistakes it for a fault of its own."""


class Propagator:
    """Mirrors the SAT solver's trail, and turns a theory's verdicts into clauses and decisions.

    The solver's reference to it is hidden from the garbage collector. So between runs it holds
    nothing that could lead back to the solver, or neither would ever be freed.
    """

    is_lazy = False

    def __init__(self, reduce: Reduction) -> None:
        self._reduce = reduce
        self._partial = False
        self._observed = 0  # how many of the theory's variables the solver reports
        self._variables: set[int] = set()
        self._trail: dict[int, None] = {}  # an ordered set of the theory's true literals
        self._levels: list[int] = []
        self._late_units: list[int] = []  # fixed above level 0: they outlive backtracking
        self.begin(0, 0.0)

    def begin(self, switch: int, deadline: float) -> None:
        """Forget the last run."""
        self.statistics = Statistics()
        self.model: Model | None = None
        self.reason = ""
        self.error: BaseException | None = None
        self.stopped = False
        self._switch = switch
        self._deadline = deadline
        self._awaited: list[int] = []
        self._clauses: list[list[int]] = []  # to be handed over, last first
        self._abandonable = False
        self._hints: list[int] = []  # last first
        self._modelled: frozenset[int] = frozenset()  # literals known to hold in self.model
        self._changed = True

    def connect(
        self, theory: Theory, observe: Callable[[int], None], assumptions: Sequence[int]
    ) -> None:
        """Consult `theory` until `end`. `observe` makes the solver report a variable."""
        self._theory, self._observe = theory, observe
        self._partial = type(theory).check_partial is not Theory.check_partial
        observe(self._switch)
        self._observe_new_variables()
        # The theory is spared the assignments in which some assumptions are still to come.
        self._awaited = [literal for literal in assumptions if abs(literal) in self._variables]

    def end(self) -> Model | None:
        """Let go of the theory. Gives its model unless the run was stopped, or raises the error."""
        model, error = self.model, self.error
        del self._theory, self._observe
        self.model = self.error = None
        self._partial = False
        if error is not None:
            raise error
        return None if self.stopped else model

    def _observe_new_variables(self) -> None:
        """Ask the solver to report the variables that the theory has gained."""
        variables = self._theory.variables
        while self._observed < len(variables):
            variable = int(variables[self._observed])
            self._observed += 1
            self._variables.add(variable)
            self._observe(variable)

    def stop(self, reason: str) -> None:
        """End the run at the next callback. Safe in a signal handler and from another thread."""
        self.reason = reason
        self.stopped = True

    def abandon_check(self) -> None:
        """From a signal's handler: leave the running check at once, if the theory allows it."""
        if self._abandonable:
            self._abandonable = False
            raise _Abandoned

    def fail(self, error: BaseException, reason: str) -> None:
        """End the run, and have it raise the first error."""
        if self.error is None:
            self.error = error
        self.stop(reason)

    # Called by CaDiCaL.

    def on_assignment(self, literal: int, fixed: bool = False) -> None:
        if abs(literal) in self._variables:
            if literal not in self._trail:
                self._trail[literal] = None
                if literal not in self._modelled:
                    self._changed = True
            if fixed and self._levels:
                self._late_units.append(literal)

    def on_new_level(self) -> None:
        self._levels.append(len(self._trail))

    def on_backtrack(self, level: int) -> None:
        if level >= len(self._levels):
            return
        trail = self._trail
        for _ in range(len(trail) - self._levels[level]):
            trail.popitem()
        del self._levels[level:]
        if self._late_units:
            trail.update(dict.fromkeys(self._late_units))
            if level == 0:
                self._late_units.clear()
        self._changed = True

    def propagate(self) -> list[int]:
        """Implied literals go in as clauses, so no reason is ever asked for once it is stale."""
        return []

    def provide_reason(self, literal: int) -> list[int]:
        raise AssertionError("no literal is ever propagated")

    def has_clause(self) -> bool:
        if self._clauses:
            return True
        if time.perf_counter() >= self._deadline and not self.stopped:
            self.stop(TIME_LIMIT)
        if self._changed and self._partial and not self.stopped:
            self._changed = False
            if all(map(self._trail.__contains__, self._awaited)):
                self._consult(self._theory.check_partial, list(self._trail))
        if self.stopped and self._switch:
            self._clauses, self._switch = [[-self._switch]], 0
        return bool(self._clauses)

    def add_clause(self) -> list[int]:
        return self._clauses.pop()

    def decide(self) -> int:
        while self._hints:
            literal = self._hints.pop()
            if literal not in self._trail and -literal not in self._trail:
                return literal
        return 0

    def check_model(self, assignment: list[int]) -> bool:
        if not self.stopped:
            self._clauses = []  # The model may meet one that is left, and would then be accepted.
            if self.model is not None and self.model.provisional:
                self._modelled = frozenset()
            # The solver's own list is the authority; the trail only supplies the order.
            true = {literal for literal in assignment if abs(literal) in self._variables}
            ordered = [literal for literal in self._trail if literal in true]
            self._consult(self._check_complete, ordered + sorted(true.difference(ordered)))
        self._changed = False
        if not self._clauses and not self.stopped:
            return True
        return not self.has_clause()

    # Called on the theory.

    def _check_complete(self, literals: Sequence[int]) -> Verdict:
        verdict = self._theory.check(literals)
        if not isinstance(verdict, Verdict):
            raise self._broken(f"answered {verdict!r}, not a Model, Conflict or Unknown")
        return verdict

    def _consult(self, check: Check, literals: list[int]) -> None:
        if self._modelled and self._modelled.issuperset(literals):
            return
        try:
            self._act(self._ask(check, literals), check, literals)
            self._observe_new_variables()
        except BaseException as error:  # CaDiCaL would swallow it; Search.solve raises it
            self.fail(error, "the theory failed")

    def _ask(self, check: Check, literals: Sequence[int]) -> Finding:
        start = time.perf_counter()
        try:
            self._abandonable = self._theory.interruptible
            return check(literals)
        except TheoryError:
            raise
        except Exception as error:
            raise self._broken(f"raised {error!r}") from error
        finally:
            self._abandonable = False
            self.statistics.theory_checks += 1
            self.statistics.oracle_seconds += time.perf_counter() - start

    def _act(self, verdict: Finding, check: Check, literals: list[int]) -> None:
        self._modelled = frozenset()
        self._hints = []
        if isinstance(verdict, Hint):
            self._observe_new_variables()
            self._hints = self._known([verdict.literal])
        elif isinstance(verdict, Conflict):
            self._learn(verdict, check, literals)
        elif isinstance(verdict, Implied):
            self._propagate(verdict)
        elif isinstance(verdict, Model):
            self.model = verdict
            if len(verdict.literals):
                self._observe_new_variables()
                self._hints = self._known(verdict.literals)[::-1]
                undecided = (hint for hint in self._hints if -hint not in self._trail)
                self._modelled = frozenset((*literals, *undecided))
        elif isinstance(verdict, Unknown):
            self.reason = self.reason or verdict.reason
            self._clauses = [[-self._switch, *(-literal for literal in literals)]]
        elif verdict is not None:
            raise self._broken(f"answered {verdict!r}, not a Model, Conflict, Unknown or Hint")

    def _propagate(self, implied: Implied) -> None:
        self._observe_new_variables()
        for literal, reasons in implied.consequences:
            if not all(map(self._trail.__contains__, reasons)):
                raise self._broken(f"implied {literal} by {list(reasons)}, which are not all true")
            self._clauses.append([*self._known([literal]), *(-int(each) for each in reasons)])

    def _learn(self, conflict: Conflict, check: Check, literals: list[int]) -> None:
        def refute(part: Sequence[int]) -> Sequence[int] | None:
            if self.stopped or time.perf_counter() >= self._deadline:
                return None
            verdict = self._ask(check, part)
            return self._support(verdict, part) if isinstance(verdict, Conflict) else None

        reduced = self._reduce(literals, self._support(conflict, literals), refute)
        self._clauses = [[-literal for literal in reduced]]
        self.statistics.conflicts += 1
        self.statistics.conflict_literals += len(reduced)

    def _support(self, conflict: Conflict, literals: Sequence[int]) -> Sequence[int]:
        if conflict.literals is None:
            return literals
        support = set(conflict.literals)
        if strangers := support.difference(literals):
            raise self._broken(
                f"gave a clause that does not conflict: {list(strangers)} are not among the "
                f"literals {list(literals)} that it was asked about"
            )
        return [literal for literal in literals if literal in support]

    def _known(self, literals: Sequence[int]) -> list[int]:
        if not self._variables.issuperset(map(abs, literals)):
            raise self._broken(f"suggested {list(literals)}, not all of which are its literals")
        return list(map(int, literals))

    def _broken(self, fault: str) -> TheoryError:
        return TheoryError(f"the theory {type(self._theory).__name__} {fault}")
