"""Problem files: every table, every way of saving, and the messages for wrong ones."""

import hashlib
import json
import re
import sys
import tomllib

import numpy as np
import pytest

from nnverify.formats.document import parse_document
from nnverify.formats.messages import parsing
from nnverify.formats.problem_file import MAX_FILE_BYTES, load_problem
from smc_engine.errors import InputError
from tests.support.onnx_graphs import save_dense
from tests.support.saving import WAYS_TO_SAVE

TEXT = """\
# Größe – [[[ brackets in a comment
format = 1
name = "Café"
[dynamics]
A = [[1, 0.5], [0, 1]]
B = [[0], [2]]
c = [0.25, 0]
[noise]
std = [0.5, 0]
[controller]
file = "nets/net.onnx"
limits = [[-1, 1]]
[sensor]
kind = "linear"
C = [[2, 0], [0, 1]]
offset = [0, 1]
[domain]
polygon = [[-4, -4], [4, -4], [4, 4], [-4, 4]]
[[obstacle]]
A = [[-1]]
b = [-3]
axes = [1]
[[goal]]
box = [[2, 3], [0, 1]]
[initial]
box = [[0, 1], [0, 1]]
[property]
kind = "reach-avoid"
horizon = 2
threshold = 0.05
"""


@pytest.fixture
def load(tmp_path):
    (tmp_path / "nets").mkdir()
    save_dense(tmp_path / "nets/net.onnx", [[[1, -1]]], [[0.5]])

    def load(content, name="p.toml"):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return load_problem(tmp_path / name)

    return load


def assert_is_the_sample(problem):
    assert (problem.name, problem.kind) == ("Café", "reach-avoid")
    assert (problem.horizon, problem.threshold) == (2, 0.05)
    np.testing.assert_array_equal(problem.covariance(), [[0.25, 0], [0, 0]])
    np.testing.assert_array_equal(problem.mean([[0, 0], [2, 1]]), [[0.25, -1], [2.75, 3]])
    assert problem.is_unsafe([[0, 0], [0, 3], [5, 0]]).tolist() == [False, True, True]
    assert problem.is_goal([[2, 1], [1, 1]]).tolist() == [True, False]
    np.testing.assert_array_equal(problem.initial.bounds, [[0, 1], [0, 1]])


@pytest.mark.parametrize("way", WAYS_TO_SAVE)
def test_toml_and_json_however_they_are_saved(load, way):
    assert_is_the_sample(load(WAYS_TO_SAVE[way](TEXT)))
    as_json = json.dumps(tomllib.loads(TEXT), indent=1, ensure_ascii=False)
    assert_is_the_sample(load(WAYS_TO_SAVE[way](as_json), "p.json"))


@pytest.mark.parametrize(
    "written",
    [r'"nets\net.onnx"', r'".\\nets\\net.onnx"', r"'nets\net.onnx'", r'"n\u0065ts\net.onnx"'],
)
def test_windows_paths(load, written):
    assert_is_the_sample(load(TEXT.replace('"nets/net.onnx"', written)))


@pytest.mark.skipif(sys.platform == "win32", reason="no quotes in file names there")
@pytest.mark.parametrize("written", [r'"nets/a \"b\".onnx"', r'"nets\a \"b\".onnx"'])
def test_an_escaped_quote_in_a_path_stays(load, tmp_path, written):
    (tmp_path / "nets/net.onnx").rename(tmp_path / 'nets/a "b".onnx')
    assert_is_the_sample(load(TEXT.replace('"nets/net.onnx"', written)))
    as_json = json.dumps(tomllib.loads(TEXT), ensure_ascii=False)
    assert_is_the_sample(load(as_json.replace('"nets/net.onnx"', written), "p.json"))


@pytest.mark.parametrize("space", "\xa0\u2009\u202f\u3000")
def test_other_spaces_count_as_spaces(load, space):
    assert_is_the_sample(load(TEXT.replace(" ", space).replace("\n", f"{space}\n{space}")))
    as_json = json.dumps(tomllib.loads(TEXT), indent=1, ensure_ascii=False)
    assert_is_the_sample(load(as_json.replace(" ", space), "p.json"))


@pytest.mark.parametrize("quote", ['"', "'", '"""', "'''"])
def test_valid_strings_are_read_as_tomllib_reads_them(quote):
    pieces = ["file = ", '"', "'", "\\", r"\t", r"\"", "\xa0", "#", "\n", "[" * 40, "a"]
    random, valid = np.random.default_rng(0), 0
    for _ in range(1500):
        text = f"name = {quote}{''.join(random.choice(pieces, 5))}{quote}\nother = '\xa0'"
        try:
            expected = tomllib.loads(text)
        except tomllib.TOMLDecodeError:
            continue
        if "file" not in expected:
            valid += 1
            assert parse_document(text, ".toml") == expected
    assert valid > 100


@pytest.mark.parametrize("case", [str.upper, str.title])
def test_long_keys_and_kinds_in_any_case(load, case):
    words = r"(?m)^\[*[a-z]{2,}|linear|reach-avoid"
    assert_is_the_sample(load(re.sub(words, lambda word: case(word[0]), TEXT)))


def test_noise_by_step_defaults_and_checksums(load, tmp_path):
    text = TEXT.replace("[noise]", "[[noise]]\nvariance = 4\n[[noise]]").replace("= 2\n", "= 2.0\n")
    problem = load(re.sub(r"(?m)^(name|format|kind = .r).*", "", text))
    assert [problem.covariance(step)[0, 0] for step in (0, 1)] == [4, 0.25]
    assert (problem.name, problem.kind, problem.horizon) == ("p", "safety", 2)
    files = (tmp_path / "p.toml", tmp_path / "nets/net.onnx")
    assert problem.sources == {f.name: hashlib.sha256(f.read_bytes()).hexdigest() for f in files}


LINEAR = 'kind = "linear"\nC = [[2, 0], [0, 1]]\noffset = [0, 1]'
FAULTS = [
    ("horizon = 2\n", "", r"property\.horizon: is missing"),
    ("horizon", "horizion", r"property\.horizion: unknown key; did you mean 'horizon'"),
    ("[[obstacle]]", "[[obstacles]]", "obstacles: unknown key; did you mean 'obstacle'"),
    ("c = [0.25", "C = [0.25", r"dynamics\.C: unknown key; did you mean 'c'"),
    ("C = [[2", "c = [[2", r"sensor\.c: unknown key; did you mean 'C'"),
    ("horizon = 2", "horizon = 2\nHorizon = 3", r"property\.horizon: is given twice"),
    ("horizon = 2", "horizon = 2.5", r"property\.horizon: .*whole number"),
    ("horizon = 2", "horizon = 10000000000", r"property\.horizon: .*over the limit"),
    ("0.05", '"5%"', r"property\.threshold: expected a number, got the text '5%'"),
    ("0.05", "0,05", "not valid TOML.*line 30.*threshold = 0,05"),
    ('"Café"', "“Café”", "line 3.*curly quotes"),
    ("b = [-3]", "b = [−3]", r"line 21.*U\+2212, minus sign"),
    ("b = [-3]", "b = [-3]\u200b", r"line 21.*U\+200B, zero width space"),
    ("[[0], [2]]", "[[0], [true]]", r"dynamics\.B: expected a number, got true"),
    ("[[0], [2]]", "[[0], [2], [1]]", r"dynamics\.B: has 3 rows"),
    ("[[1, 0.5]", "[[nan, 0.5]", r"dynamics\.A: .*NaN"),
    ("[[1, 0.5]", f"[[{10**400}, 0.5]", r"dynamics\.A: "),
    ("std = [0.5, 0]", "covariance = [[1, 2], [2, 1]]", r"noise\.covariance: .*semi-definite"),
    ("std = [0.5, 0]", "std = 1\nvariance = 1", r"noise\.std: give exactly one"),
    ("[noise]", "[[noise]]", "noise: is given for 1 step"),
    ("[4, -4], [4, 4]", "[4, 4], [4, -4]", r"domain\.polygon: it crosses"),
    ("b = [-3]", "", r"obstacle\[0\]\.b: is missing"),
    ("b = [-3]", "b = [-3]\nbox = [[0, 1]]", r"obstacle\[0\]: give one of"),
    ('"linear"', '"lider"', r"sensor\.kind: .*did you mean 'lidar'"),
    ('"linear"', '"lidar"', r'sensor\.C: belongs to kind = "linear"'),
    (LINEAR, 'kind = "lidar"\nrays = 8', "controller: the network takes 2 inputs.*gives 16"),
    (LINEAR, 'kind = "lidar"\nrays = 1e9', r"sensor\.rays: .*over the limit"),
    ("nets/net.onnx", "absent.onnx", r"controller\.file: .*absent\.onnx: no such file"),
    ("nets/net.onnx", "x" * 5000, r"controller\.file: .*no such file"),
    ("nets/net.onnx", r"Q:\Users\me\net.onnx", r"controller\.file: .*Windows path"),
    ("nets/net.onnx", "p.toml", r"controller\.file: .*not a known network format"),
    ("limits", 'output = "action"\nlimits', "controller.*no output 'action'"),
    ("format = 1", "format = 2\nnovelty = 1", "format: this release reads format 1, not 2"),
    ("[[0], [2]]", "[" * 5000 + "]" * 5000, "nesting is deeper"),
    ("format", "a." * 5000 + "b", "nesting is deeper"),
    ("format", "#" * MAX_FILE_BYTES, "file size is over the limit"),
]


@pytest.mark.parametrize(("old", "new", "message"), FAULTS, ids=[fault[2] for fault in FAULTS])
def test_faults_name_the_file_the_field_and_the_cause(load, tmp_path, old, new, message):
    assert old in TEXT
    with pytest.raises(InputError, match=message) as error:
        load(TEXT.replace(old, new))
    assert str(error.value).startswith(f"{tmp_path / 'p.toml'}: ")


def test_json_does_not_drop_a_repeated_key(load):
    with pytest.raises(InputError, match="obstacle: is given twice"):
        load('{"obstacle": [], "obstacle": []}', "p.json")


def test_any_value_in_any_place_is_read_or_refused_without_another_exception(load):
    content, refused = tomllib.loads(TEXT), 0
    tables = [content, *(t[0] if isinstance(t, list) else t for t in list(content.values())[2:])]
    for table, key in [(each, key) for each in tables for key in each]:
        original = table[key]
        for value in (None, True, -1, 1e300, "", "\0", [], [[]], [1, [2]], [[[1]]], {}, [{}]):
            table[key] = value
            try:
                load(json.dumps(content), "p.json")
            except InputError:
                refused += 1
        table[key] = original
    assert refused > 300


def test_a_map_that_cannot_be_partitioned_names_its_file(cases, tmp_path):
    text = (cases / "maze-32.toml").read_text() + "[[obstacle]]\nbox = [[-1, 61], [-1, 61]]\n"
    path = tmp_path / "full.toml"
    path.write_text(text.replace("maze-32.onnx", (cases / "maze-32.onnx").as_posix()))
    with pytest.raises(InputError, match=r"full\.toml: obstacle: .*cover the whole domain"):
        load_problem(path)


def test_a_valid_file_is_not_blamed_for_a_lack_of_memory():
    with pytest.raises(InputError, match=r"^there is not enough free memory"), parsing("file"):
        raise MemoryError
