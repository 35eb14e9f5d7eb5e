import json
import subprocess
import sys

import pytest

import nnverify as nv
from tests.support.commands import nnverify


@pytest.fixture
def maze_file(cases):
    return cases / "maze-32.toml"


def test_help_loads_no_numerical_package():
    command = [sys.executable, "-X", "importtime", "-m", "nnverify", "--help"]
    run = subprocess.run(command, capture_output=True, text=True, check=True)
    assert "verify" in run.stdout
    loaded = {line.rpartition("|")[2].strip() for line in run.stderr.splitlines()}
    assert "typer" in loaded
    assert not loaded & {"numpy", "numba", "cvxpy", "scipy", "matplotlib"}


def test_the_demo_verifies_the_maze_and_keeps_a_users_edits(tmp_path, cases):
    run = nnverify("demo", tmp_path)
    assert (run.status, run.out.splitlines()[0]) == (0, "Verdict: holds")
    assert nv.load_result(tmp_path).shares.safe > 0.97
    assert (tmp_path / "index.html").is_file()
    for name in ("maze-32.toml", "maze-32.onnx"):
        assert (tmp_path / name).read_bytes() == (cases / name).read_bytes()
    problem = tmp_path / "maze-32.toml"
    problem.write_text(problem.read_text().replace("horizon = 9", "horizon = 1"))
    run = nnverify("demo", tmp_path)
    assert "Keeping your own" in run.err
    assert "within 1 step " in run.out


def test_json_is_alone_on_standard_output_and_matches_the_library(maze, maze_file):
    run = nnverify("verify", maze_file, "--json", "--cells", 60, "--horizon", 2, "--check")
    printed, result = json.loads(run.out), nv.verify(maze, cells=60, horizon=2)
    assert (run.status, printed["verdict"], printed["horizon"]) == (0, "holds", 2)
    assert printed["initial"] == result.initial_bounds()._asdict()
    assert printed["shares"] == result.shares._asdict()


def test_check_fails_unless_the_property_holds(maze_file):
    coarse = ["verify", maze_file, "--cells", 2]
    assert nnverify(*coarse).status == 0
    run = nnverify(*coarse, "--check")
    assert (run.status, run.out.splitlines()[0]) == (1, "Verdict: undecided")


def test_queries_give_the_known_answers(maze_file, cases):
    known = json.loads((cases / "maze-32.queries.json").read_text())[0]
    query = ["query", maze_file, "--source", known["source"], "--target", known["target"]]
    assert nnverify(*query, "--q", known["unsat_at"]).out == "unsat\n"
    answer = json.loads(nnverify(*query, "--q", known["sat_at"], "--json").out)
    assert answer["status"] == "sat"
    assert answer["statistics"]["theory_checks"] > answer["statistics"]["conflicts"]
    assert nv.Polytope.from_vertices(known["source"]).contains(answer["state"]).all()
    assert 0 <= float(nnverify(*query).out) - known["supremum"] <= 1.1e-3


def test_simulate_starts_amid_the_initial_set_unless_told(maze, maze_file):
    assert "From (10.0, 10.0), " in nnverify("simulate", maze_file, "--runs", 100).out
    run = nnverify("simulate", maze_file, "--state", "0.5,30", "--seed", 3, "--json")
    assert json.loads(run.out)["failures"] == nv.simulate(maze, [0.5, 30], seed=3).failures > 0


def test_export_writes_the_chain_and_its_cells(maze_file, tmp_path):
    run = nnverify("export", maze_file, "--cells", 12, "--drn", tmp_path / "maze.drn")
    assert 'F<=9 "bad"' in run.out
    states = len(json.loads((tmp_path / "maze.cells.json").read_text())["cells"]) + 2
    assert f"@nr_states\n{states}\n" in (tmp_path / "maze.drn").read_text()


@pytest.mark.parametrize(("least", "status"), [(-1000, "sat"), (1000, "unsat")])
def test_check_prints_its_status_first(cases, tmp_path, least, status):
    lines = [f"(declare-const X_{i} Real) (assert (<= 0 X_{i} 1))" for i in range(4)]
    lines += [f"(declare-const Y_0 Real) (declare-const Y_1 Real) (assert (>= Y_0 {least}))"]
    (tmp_path / "claim.vnnlib").write_text("\n".join(lines))
    run = nnverify("check", cases / "hover-4d.onnx", tmp_path / "claim.vnnlib")
    assert (run.status, run.out.splitlines()[0]) == (0, status)
    assert ("(X_0 " in run.out) == (status == "sat")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["verify", "--method", "exact"], "method: expected one of"),
        (["verify", "--tolerance", "nan"], "tolerance: contains NaN"),
        (["verify", "--time-limit", "-1"], "time_limit: must not be negative"),
        (["verify", "--cells", "0"], "cells: must be at least 1"),
        (["verify", "--cells", "many"], "--cells"),
        (["verify", "--workers", "2", "--scheduler", "x"], "not both"),
        (["simulate", "--state", "1,2,3"], "state: has 3 coordinates"),
        (["simulate", "--state", "here"], "--state: expected numbers"),
        (["simulate", "--runs", "0"], "runs: must be at least 1"),
        (["query", "--source", "1:0,0:1", "--target", "0:1,0:1"], "--source: box[0]: the low"),
        (["query", "--source", "0:1,0:1", "--target", "[[0,0"], "--target: expected a box"),
        (["query", "--source", "0:1", "--target", "0:1,0:1"], "source: has 1 dimensions"),
    ],
)
def test_a_wrong_flag_exits_with_status_2(maze_file, arguments, message):
    run = nnverify(arguments[0], maze_file, *arguments[1:])
    assert (run.status, run.out) == (2, "")
    assert message in run.err


def test_a_wrong_file_exits_with_status_2(maze_file, tmp_path):
    path = tmp_path / "typo.toml"
    path.write_text(maze_file.read_text().replace("threshold", "treshold"))
    run = nnverify("verify", path)
    assert (run.status, run.out) == (2, "")
    assert all(word in run.err for word in ("typo.toml", "treshold", "threshold"))


def test_the_version_is_printed():
    assert nnverify("--version") == (0, f"nnverify {nv.__version__}\n", "")
