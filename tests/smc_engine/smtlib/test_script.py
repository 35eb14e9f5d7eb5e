import random
from fractions import Fraction

import pytest
from gmpy2 import mpq

from benchmarks.formulas import compare_with_z3
from smc_engine.errors import InputError
from smc_engine.smtlib.query import Query
from smc_engine.smtlib.script import run_script
from smc_engine.smtlib.simplex import Simplex
from smc_engine.theory import TheoryError
from tests.support.clock import FakeClock

HEADER = "(set-logic QF_LRA)(declare-const x Real)(declare-fun y () Real)(declare-const p Bool)\n"


def run(commands, **options):
    return list(run_script(HEADER + commands, "f.smt2", **options))


def test_random_formulas_agree_with_z3():
    pytest.importorskip("z3")
    tally = compare_with_z3(250)
    assert tally["wrong"] == tally["unknown"] == 0
    assert min(tally["sat"], tally["unsat"]) > 50


@pytest.mark.parametrize(
    ("assertions", "answer"),
    [
        (["(< x 1)", "(> x 1)"], "unsat"),
        (["(< x 1)", "(>= x 1)"], "unsat"),
        (["(<= 1 x 1)", "(distinct x 1)"], "unsat"),
        (["(< 0 x y 1e-300)"], "sat"),
        (["(= x (+ 0.1 0.2))", "(distinct x 0.3)"], "unsat"),
        (["(<= 1.5 x 0.5)"], "unsat"),
        (["(= (- x x) 0)", "(= x 5)"], "sat"),
        (["(= x y 5)", "(<= 5 x 5)"], "sat"),
        (["(<= 0 x 0.000005)", "(= y (* 1000000 x))", "(>= y 4)"], "sat"),
        (["(<= 1 x 2)", "(= y (* 1e-10 x))", "(>= (* 1e10 y) 2)"], "sat"),
        (["(<= 1 x 2)", "(= y (* 1e-10 x))", "(> (* 1e10 y) 2)"], "unsat"),
        (["(<= (- 0.5) y 0.5)", "(or (>= y 1) (<= y (- 1)))"], "unsat"),
        (["(or (>= y 1) (<= y (- 1)))", "(<= (- 0.5) y 0.5)"], "unsat"),
        (["(distinct p (not p) (< x 0))"], "unsat"),
        (["(= x 1)", "(= y 2)", "(let ((x y) (y x)) (> x y))", "(< x y)"], "sat"),
        (["(not (=> false false false))"], "unsat"),
        ([], "sat"),
        (["false"], "unsat"),
    ],
)
def test_cases_worked_by_hand(assertions, answer):
    assert run("".join(f"(assert {term})" for term in assertions) + "(check-sat)") == [answer]


def test_values_and_models_are_exact():
    script = """
        (declare-const X Real) (declare-const |a b| Real)
        (define-fun max ((a Real) (b Real)) Real (ite (< a b) b a))
        (define-fun times ((a Real) (b Real)) Real (* a b))
        (assert (and (= (times 3 x) (- 1)) (= y (max x 2)) p (= X 7)))
        (check-sat) (get-value (x (max y X) (< x y))) (get-model)"""
    answer, values, model = run(script)
    assert (answer, values) == ("sat", "((x (- (/ 1.0 3.0)))\n ((max y X) 7.0)\n ((< x y) true))")
    assert "(define-fun y () Real 2.0)" in model
    assert "(define-fun |a b| () Real 0.0)" in model


def test_a_function_body_does_not_see_the_lets_of_its_caller():
    script = "(define-fun f ((a Real)) Real (+ a x)) (assert (= x 1)) (check-sat)"
    assert run(script + "(get-value ((let ((x 10)) (f x))))")[1].endswith(" 11.0))")


def test_pop_forgets_assertions_and_symbols():
    script = """
        (assert (> x 0)) (push 2) (declare-const z Real) (assert (! (< x z 0) :named n)) (check-sat)
        (pop 1) (check-sat) (declare-const z Bool) (assert (! z :named n)) (check-sat) (pop)
        (check-sat-assuming (p (not p))) (get-unsat-assumptions) (exit) (check-sat)"""
    assert run(script) == ["unsat", "sat", "sat", "unsat", "(p (not p))"]


def test_a_core_is_minimal_and_in_the_users_names():
    script = """
        (assert (! (> x 1) :named big)) (assert (! (or p (> y 0)) :named idle)) (assert (< y 1))
        (assert (! (< x y) :named |in order|)) (check-sat) (get-unsat-core) (get-model)"""
    answer, core, model = run(script)
    assert (answer, core) == ("unsat", "(big |in order|)")
    assert model.startswith('(error "f.smt2: line 4, column 77: no model')


def test_a_model_is_withdrawn_by_a_new_assertion():
    assert run("(check-sat) (assert false) (get-value (x))")[1].startswith("(error")


def test_a_long_let_chain_needs_no_recursion():
    chain = "(let ((x (+ x 1))) " * 5000 + "(= x y)" + ")" * 5000
    assert (
        run(f"(assert {chain}) (assert (= x 0)) (check-sat) (get-value (y))")[1] == "((y 5000.0))"
    )


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("(set-logic QF_LIA)", "column 12: the logic QF_LIA"),
        ("(declare-const n Int)", "column 18: .* not Int"),
        ("(declare-fun f (Real) Real)", "column 16: .* uninterpreted"),
        ("(assert (> (* x y) 0))", "column 12: .* non-linear"),
        ("(assert (> (/ 1 x) 0))", "column 12: .* non-linear"),
        ("(assert (> (/ x 0) 0))", "column 12: division by zero"),
        ("(check-sat)(get-value ((* x x)))", "column 24: .* non-linear"),
        ("(assert (> z 0))", "column 12: unknown symbol z"),
        ("(assert (+ x 1))", "column 9: expected a Bool"),
        ("(assert (= x p))", "column 12: = needs a Bool"),
        ("(assert (not p p))", "column 9: not needs 1"),
        ("(assert (forall ((z Real)) p))", "column 9: forall is not a function"),
        ("(define-fun f ((a Real)) Real (f a))", "column 31: f is not a function"),
        ("(declare-const x Real)", "column 16: x is already declared"),
        ("(pop 1)", "column 1: at most 0"),
        ("(push 99999999999)", "column 1: at most"),
        ("(check-sat) (assert (> x", "column 13: .* never closed"),
        ("(assert " + "(not " * 3000 + "p" + ")" * 3001, r"column \d+: .* nested deeper"),
        ("(assert " + "(let ((x 3)) " + "(let ((x (* x x))) " * 60 + "p" + ")" * 62, ".* bits"),
    ],
    ids=lambda text: text[:30],
)
def test_refusals_give_line_and_column(command, message):
    with pytest.raises(InputError, match=f"f.smt2: line 2, {message}"):
        run(command)


def test_mangled_scripts_give_responses_or_an_input_error():
    words = """( define-fun f ( ( a Real ) ) Real ( - a ) ) ( push 1 ) ( assert ( ! ( let (
        ( z ( f x ) ) ) ( ite p ( < z 1 y ) ( = z y ) ) ) :named n ) ) ( check-sat )
        ( get-value ( n ) ) ( get-unsat-core ) ( pop 1 )""".split()  # noqa: SIM905
    leaves = [i for i, word in enumerate(words) if word not in "()"]
    rng, refused = random.Random(0), 0
    for _ in range(500):
        mangled = list(words)
        mangled[rng.choice(leaves)] = rng.choice(["", "()", '"s"', words[rng.choice(leaves)]])
        try:
            run(" ".join(mangled))
        except InputError:
            refused += 1
    assert 0 < refused < 500


def test_a_spent_time_limit_gives_unknown():
    script = "(assert (< x y 0 (+ x y))) (check-sat) (get-info :reason-unknown)"
    assert run(script, time_limit=0) == ["unknown", "(:reason-unknown timeout)"]


def test_a_corrupted_certificate_never_gives_unsat(monkeypatch):
    honest = Simplex.check

    def corrupted(self, before_pivot):
        farkas = honest(self, before_pivot)
        return farkas and farkas[1:]

    monkeypatch.setattr(Simplex, "check", corrupted)
    with pytest.raises(TheoryError, match="fails its check"):
        run("(assert (< x y 0 (+ x y))) (check-sat)")


def test_a_corrupted_model_never_gives_sat(monkeypatch):
    honest = Query.value

    def corrupted(self, declared):
        value = honest(self, declared)
        return value if isinstance(value, int) else value._replace(constant=mpq(Fraction(1, 7)))

    monkeypatch.setattr(Query, "value", corrupted)
    assert run("(assert (< x y)) (check-sat)") == ["unknown"]


def test_the_time_limit_cuts_off_a_huge_term_and_nothing_is_answered_without_it():
    names = [f"x{i}" for i in range(3000)]  # Millions of pairs.
    script = "".join(f"(declare-const {name} Real)" for name in names)
    script += f"(assert (distinct x x {' '.join(names)})) (check-sat) (get-value (x)) (check-sat)"
    first, value, second = run(script, time_limit=0.3)
    assert (first, second) == ("unknown", "unknown")
    assert value.startswith("(error ")


def test_a_question_that_is_not_supported_does_not_stop_the_script():
    script = "(get-option :verbosity) (check-sat) (get-assignment) (get-proof) (get-assertions)"
    assert run(script) == ["unsupported", "sat", *["unsupported"] * 3]


def test_difference_logic_is_solved():
    script = """(set-logic QF_RDL) (declare-fun a () Real) (declare-fun b () Real)
        (assert (<= (- a b) (- 1))) (check-sat) (assert (< (- b a) 1)) (check-sat)"""
    assert list(run_script(script, "f.smt2")) == ["sat", "unsat"]


def doubled(body, levels):
    """Functions f0, f1, ..., of which each applies the one before it twice."""
    bodies = [body, *(f"(f{i} (f{i} a))" for i in range(levels))]
    return "".join(f"(define-fun f{i} ((a Real)) Real {b})" for i, b in enumerate(bodies))


def test_nested_affine_functions_are_not_expanded(monkeypatch):
    FakeClock(monkeypatch, tick=1)  # The limit then counts steps.
    script = doubled("(+ a y 1)", 40) + "(assert (= y 2)) (assert (= (f40 x) 0))"
    answers = run(script + "(check-sat) (get-value (x))", time_limit=10_000)
    assert answers == ["sat", f"((x (- {3 * 2**40}.0)))"]


@pytest.mark.parametrize("body", ["(ite (< a 0) a (+ a 1))", "(+ a (/ a a))"])
def test_the_time_limit_cuts_off_nested_functions_that_fold_to_constants(monkeypatch, body):
    time = FakeClock(monkeypatch, tick=1)
    script = doubled(body, 40) + "(assert (= x (f40 1))) (check-sat)"
    assert run(script, time_limit=2000) == ["unknown"]
    assert time.looks < 2100


def test_the_time_limit_cuts_off_the_reading(monkeypatch):
    time = FakeClock(monkeypatch, tick=1)
    assert run("(assert p)" * 1000 + "(check-sat)", time_limit=10) == ["unknown"]
    assert time.looks < 20


@pytest.mark.parametrize(
    "body",
    [
        "(- (* 3 a) (/ b 2) y)",
        "(ite p a b)",
        "(ite (< a b) 1 y)",
        "(+ a (ite (< y 0) y 2))",
        "(ite (= a a) b 7)",
        "(let ((a (+ a b))) (* a (+ 2 (- b b))))",
    ],
)
def test_a_function_equals_its_body_written_out(body):
    defined = f"(define-fun f ((a Real) (b Real)) Real {body})"
    defined += "(define-fun g ((b Real) (a Real)) Real (f (+ a 1) b))"
    written = f"(let ((a (+ y 1)) (b x)) {body})"
    assert run(f"{defined} (assert (distinct (g x y) {written})) (check-sat)") == ["unsat"]
    assert run(f"{defined} (assert (= (g x y) {written})) (check-sat)") == ["sat"]


def test_nested_functions_cannot_fill_the_memory_with_a_coefficient():
    with pytest.raises(InputError, match="a constant factor has more than"):
        run(doubled("(* 2 a)", 40))
