"""The lazy loop against brute force, and its behaviour when things go wrong."""

import itertools
import random
import signal
import threading

import pytest

from smc_engine.conflicts import REDUCTIONS, iis, prefix
from smc_engine.errors import InputError
from smc_engine.outcome import TIME_LIMIT, deadline_after
from smc_engine.search import Search
from smc_engine.theory import Conflict, Hint, Implied, Model, Theory, TheoryError, Unknown


class Forbidden(Theory):
    """Refutes every assignment that contains one of the cubes."""

    def __init__(self, variables, cubes):
        self.variables, self.cubes = variables, cubes

    def check(self, literals):
        if any(set(cube) <= set(literals) for cube in self.cubes):
            return Conflict()
        return Model(tuple(literals))


class EagerlyForbidden(Forbidden):
    def check_partial(self, literals):
        for cube in self.cubes:
            if set(cube) <= set(literals):
                return Conflict(cube)
        free = [v for v in self.variables if v not in literals and -v not in literals]
        return Hint(free[-1]) if free else None


class Propagating(EagerlyForbidden):
    def check_partial(self, literals):
        denials = []
        for cube in self.cubes:
            missing = set(cube) - set(literals)
            if len(missing) == 1 and -(last := missing.pop()) not in literals:
                denials.append((-last, [literal for literal in cube if literal != last]))
        return Implied(denials) if denials else super().check_partial(literals)


class Scripted(Theory):
    def __init__(self, variables, answer):
        self.variables, self.answer = variables, answer

    def check(self, literals):
        return self.answer(literals)


def scripted(count, answer):
    search = Search("trivial")
    search.attach(Scripted([search.new_variable() for _ in range(count)], answer))
    return search


def draw(rng, variables, size):
    return [rng.choice([v, -v]) for v in rng.sample(variables, min(size, len(variables)))]


def satisfiable(variables, clauses, cubes, assumptions):
    for signs in itertools.product([1, -1], repeat=len(variables)):
        true = {sign * v for sign, v in zip(signs, variables, strict=True)}
        allowed = not any(true.issuperset(cube) for cube in cubes)
        if allowed and true.issuperset(assumptions) and all(true & set(c) for c in clauses):
            return True
    return False


@pytest.mark.parametrize("kind", REDUCTIONS)
@pytest.mark.parametrize("theory_class", [Forbidden, EagerlyForbidden, Propagating])
def test_incremental_solves_agree_with_brute_force(kind, theory_class):
    for seed in range(60):
        rng = random.Random(seed)
        search = Search(kind, restarts=seed % 2 == 0)
        variables, clauses = [], []
        theory = theory_class([], [])
        search.attach(theory)
        for _ in range(4):
            variables += [search.new_variable(), search.new_variable()]
            theory.variables += [
                v for v in variables if v not in theory.variables and rng.random() < 0.7
            ]
            for _ in range(3):
                clauses.append(draw(rng, variables, rng.choice([1, 2, 3, 3, 3, 3])))
                search.add_clause(clauses[-1])
                if len(theory.variables) > 2:
                    theory.cubes.append(draw(rng, theory.variables, rng.choice([1, 2, 3, 3, 4])))
            assumptions = draw(rng, variables, rng.randrange(3))
            if rng.random() < 0.3:
                assert search.solve(assumptions, deadline=0.0).status != "sat"
            outcome = search.solve(assumptions)
            expected = satisfiable(variables, clauses, theory.cubes, assumptions)
            assert outcome.status == ("sat" if expected else "unsat")
            if expected:
                assert outcome.literals >= {*outcome.model, *assumptions}
                assert len(outcome.model) == len(theory.variables)
                assert all(outcome.literals & set(clause) for clause in clauses)
            else:
                assert set(outcome.core) <= set(assumptions)
                assert not satisfiable(variables, clauses, theory.cubes, outcome.core)


def test_an_iis_is_irreducible_and_a_prefix_is_shortest():
    rng = random.Random(0)
    for _ in range(200):
        assignment = draw(rng, list(range(1, 10)), 9)
        cubes = [set(rng.sample(assignment, rng.randint(1, 4))) for _ in range(3)]

        def refute(part, cubes=cubes):
            return part if any(cube <= set(part) for cube in cubes) else None

        subset = iis(assignment, assignment, refute)
        assert refute(subset)
        assert not any(refute([a for a in subset if a != left_out]) for left_out in subset)
        start = prefix(assignment, assignment, refute)
        assert start == assignment[: len(start)]
        assert refute(start)
        assert not refute(start[:-1])


def test_a_theory_may_invent_variables_during_the_search():
    search = Search("support", restarts=False)

    class Tree(Theory):
        """Splits six times, on a new variable at every node."""

        def __init__(self):
            self.variables = []

        def check(self, literals):
            return Conflict()

        def check_partial(self, literals):
            if len(literals) >= 6:
                return Conflict()
            self.variables.append(search.new_variable())
            return Hint(self.variables[-1])

    search.attach(Tree())
    outcome = search.solve()
    assert outcome.status == "unsat"
    assert outcome.statistics.conflicts == 2**6
    assert outcome.statistics.mean_clause_length == 6


def test_unknown_on_one_branch_allows_sat_but_never_unsat():
    def only_one_model(literals):
        return Model() if set(literals) == {-1, 2, -3} else Unknown("stuck")

    search = scripted(3, only_one_model)
    assert search.solve().status == "sat"
    for _ in range(2):
        outcome = search.solve([1])
        assert (outcome.status, outcome.reason) == ("unknown", "stuck")


@pytest.mark.parametrize(
    ("answer", "message"),
    [
        (lambda literals: 1 / 0, "raised ZeroDivisionError"),
        (lambda literals: Conflict([-literals[0]]), "does not conflict"),
        (lambda literals: Conflict([99]), "does not conflict"),
        (lambda literals: None, "not a Model"),
        (lambda literals: False, "not a Model"),
    ],
)
def test_a_broken_theory_gives_an_error_and_no_answer(answer, message):
    with pytest.raises(TheoryError, match=message):
        scripted(2, answer).solve()


def test_the_time_limit_ends_a_search_midway():
    outcome = scripted(60, lambda literals: Conflict()).solve(deadline=deadline_after(0.05))
    assert (outcome.status, outcome.reason) == ("unknown", TIME_LIMIT)


def test_ctrl_c_ends_a_search_and_leaves_it_usable():
    calls = itertools.count()

    def answer(literals):
        call = next(calls)
        if call == 20:
            signal.raise_signal(signal.SIGINT)
        return Conflict() if call <= 20 else Model()

    search = scripted(60, answer)
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            search.solve()
        assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    finally:
        signal.signal(signal.SIGINT, previous)
    assert search.solve().status == "sat"


def test_another_thread_can_be_interrupted():
    started, outcomes = threading.Event(), []
    search = scripted(60, lambda literals: started.set() or Conflict())
    worker = threading.Thread(target=lambda: outcomes.append(search.solve()))
    worker.start()
    started.wait()
    search.interrupt()
    worker.join()
    assert (outcomes[0].status, outcomes[0].reason) == ("unknown", "interrupted")


@pytest.mark.parametrize("limit", [-1, float("nan"), "3", True])
def test_a_bad_time_limit_is_refused(limit):
    with pytest.raises(InputError, match="time_limit"):
        deadline_after(limit)


def test_ctrl_c_ends_a_search_inside_a_theory_of_another():
    def interrupting(literals):
        signal.raise_signal(signal.SIGINT)
        return Conflict()

    outer = scripted(2, lambda literals: scripted(60, interrupting).solve())
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            outer.solve()
    finally:
        signal.signal(signal.SIGINT, previous)


@pytest.mark.parametrize("name", ["SIGALRM", "SIGTERM"])
def test_an_exception_from_any_handler_ends_a_hard_boolean_search(name):
    def handler(*_):
        raise TimeoutError

    search, number = scripted(0, lambda literals: Model()), getattr(signal, name)
    pigeons = [[search.new_variable() for _ in range(19)] for _ in range(20)]
    for holes in pigeons:
        search.add_clause(holes)
    for first, second in itertools.combinations(pigeons, 2):
        for pair in zip(first, second, strict=True):
            search.add_clause(-variable for variable in pair)
    previous = signal.signal(number, handler)
    try:
        threading.Timer(0.1, signal.raise_signal, [number]).start()
        with pytest.raises(TimeoutError):
            search.solve()
        assert signal.getsignal(number) is handler
    finally:
        signal.signal(number, previous)
    assert search.solve([-hole for hole in pigeons[0]]).status == "unsat"


def test_a_time_limit_beyond_all_floats_is_no_limit():
    assert deadline_after(10**400) == float("inf")


def test_an_implication_needs_true_reasons():
    class Rash(Forbidden):
        def check_partial(self, literals):
            return Implied([(1, [99])])

    search = Search()
    search.attach(Rash([search.new_variable()], []))
    with pytest.raises(TheoryError, match="not all true"):
        search.solve()
