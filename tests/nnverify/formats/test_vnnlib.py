"""The VNN-LIB reader: its cases against direct evaluation, and its complaints."""

import itertools
import operator
import random

import pytest
from gmpy2 import mpq

from nnverify.check.exact import satisfies
from nnverify.formats.vnnlib import read_property
from smc_engine.errors import InputError
from tests.support.saving import WAYS_TO_SAVE

HEAD = "; Größe\n(declare-const Y_0 Real)\n(declare-fun X_1 () Real)\n(declare-const X_0 Real)\n"
NAMES = ("X_0", "X_1", "Y_0")
COMPARISONS = {"<": operator.lt, "<=": operator.le, ">": operator.gt, "=": operator.eq}


@pytest.fixture
def read(tmp_path):
    def read(text, way="utf-8"):
        (tmp_path / "p.vnnlib").write_bytes(WAYS_TO_SAVE[way](text))
        return read_property(tmp_path / "p.vnnlib")

    return read


def random_formula(rng, depth):
    """The text of a formula, and the function of (X_0, X_1, Y_0) that it means."""
    if depth == 0 or rng.random() < 0.2:
        i, j, a, c = rng.randrange(3), rng.randrange(3), rng.randint(-2, 2), rng.randint(-1, 1)
        name, compare = rng.choice(list(COMPARISONS.items()))
        text = f"({name} (+ {NAMES[i]} (* {a} {NAMES[j]})) {c}.0)"
        return text, lambda v: compare(v[i] + a * v[j], c)
    (left, f), (right, g) = random_formula(rng, depth - 1), random_formula(rng, depth - 1)
    return rng.choice(
        [
            (f"(and {left} {right})", lambda v: f(v) and g(v)),
            (f"(or {left} {right})", lambda v: f(v) or g(v)),
            (f"(not {left})", lambda v: not f(v)),
        ]
    )


def test_the_cases_mean_what_the_assertions_say(read):
    rng = random.Random(0)
    for _ in range(150):
        formulas = [random_formula(rng, 3) for _ in range(2)]
        cases = read(HEAD + "".join(f"(assert {text})" for text, _ in formulas)).cases
        for values in itertools.product((-1, 0, 1), repeat=3):
            expected = all(meaning(values) for _, meaning in formulas)
            assert any(satisfies(case, values) for case in cases) == expected, formulas


@pytest.mark.parametrize("way", WAYS_TO_SAVE)
def test_decimals_are_exact_however_the_file_is_saved(read, way):
    claim = read(HEAD + "(assert (<= X_1 0.1))\n(assert (> Y_0 -1.5e-3))\n", way)
    ((domain, alternatives),) = [(case.domain, case.alternatives) for case in claim.cases]
    assert (claim.inputs, claim.outputs) == (2, 1)
    assert domain == ((((1, 1),), mpq(1, 10), False),)
    assert alternatives == (((((2, -1),), mpq(3, 2000), True),),)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("(assert (<= X_2 1))", "line 5, column 13: unknown symbol X_2"),
        ("(assert (<= x_0 1))", "unknown symbol x_0"),
        ("(assert (<= X_0 0,5))", "unknown symbol 0,5"),
        ("(assert (<= (* X_0 Y_0) 1))", "non-linear"),
        ("(assert (<= X_0 1)", "line 5, column 1: .*never closed"),
        ("(assert (<= (ite (< X_0 0) 1 2) Y_0))", "ite"),
        ("(declare-const Z Real)", "neither an input"),
        ("(declare-const X_2 Int)", "sort Real"),
        ("(declare-const X_0 Real)", "already declared"),
        ("(declare-const X_3 Real)", "X_2 is not declared"),
        ("(vnnlib-version <2.0>)", "VNN-LIB 2"),
        ("(push 1)", "unsupported command push"),
        ("", "no assertion"),
        ("".join(f"(assert (or (< Y_0 {i}) (< X_0 {i})))" for i in range(40)), "100,000"),
        ("(assert " + "(not " * 10_000, "nested deeper"),
    ],
    ids=range(15),
)
def test_faults(read, text, message):
    with pytest.raises(InputError, match=f"p.vnnlib: .*{message}"):
        read(HEAD + text)
