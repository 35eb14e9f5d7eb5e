from fractions import Fraction

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from smc_engine.errors import InputError
from smc_engine.sexpr import Group, Kind, parse

seeded = settings(derandomize=True, max_examples=60, deadline=None, database=None)

leaves = st.one_of(
    st.tuples(st.just(Kind.SYMBOL), st.text('aXx_<=*!. ;()\n"1é', max_size=5)),
    st.tuples(st.just(Kind.STRING), st.text('a ;()|"\n', max_size=5)),
    st.tuples(st.just(Kind.KEYWORD), st.sampled_from([":named", ":a-b"])),
    st.tuples(st.just(Kind.NUMBER), st.sampled_from(["0", "12", "0.25", "-3.5e-2"])),
)
trees = st.recursive(leaves, lambda inner: st.lists(inner, max_size=4), max_leaves=12)
gaps = st.lists(st.sampled_from([" ", "\t", "\n", "\r\n", '; ) ( " |\n', ";\r"]), max_size=2)


def spell(tree, gap):
    if isinstance(tree, list):
        inside = "".join(gap() + spell(item, gap) + (gap() or " ") for item in tree)
        return f"({inside}{gap()})"
    kind, text = tree
    if kind is Kind.STRING:
        return '"' + text.replace('"', '""') + '"'
    return f"|{text}|" if kind is Kind.SYMBOL and not text.isidentifier() else text


def plain(node):
    if isinstance(node, Group):
        return [plain(item) for item in node.items]
    return node.kind, node.text


@seeded
@given(trees, st.data())
def test_spacing_and_comments_change_nothing(tree, data):
    text = spell(tree, lambda: "".join(data.draw(gaps)))
    assert [plain(node) for node in parse(f"; a\n{text} ; no final line break", "f")] == [tree]


@seeded
@given(st.lists(trees, max_size=4), st.data())
def test_a_truncated_list_is_refused_with_a_position(tree, data):
    text = spell(tree, lambda: "".join(data.draw(gaps)))
    with pytest.raises(InputError, match=r"f: line \d+, column \d+: .* never closed"):
        parse(text[: data.draw(st.integers(1, len(text) - 1))], "f")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("(a)\r\n  )", "line 2, column 3: this '\\)' closes nothing"),
        ("(a)\n(b (c)", "line 2, column 1: this '\\(' is never closed"),
        ("(" * 10**6, "line 1, column 201: nested deeper than 200"),
        ("(a \0)", "line 1, column 4: unprintable"),
    ],
    ids=["extra", "missing", "deep", "binary"],
)
def test_errors_point_at_their_cause(text, message):
    with pytest.raises(InputError, match=message):
        parse(text, "f")


def test_numbers_are_exact_and_of_bounded_size():
    tenth, small, huge, quoted = parse("0.1 -25e-3 1e999999999 |7|", "f")
    assert (tenth.number(), small.number()) == (Fraction(1, 10), Fraction(-1, 40))
    with pytest.raises(InputError, match="digits"):
        huge.number()
    with pytest.raises(InputError, match="expected a number"):
        quoted.number()
