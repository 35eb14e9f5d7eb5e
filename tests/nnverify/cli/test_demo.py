from importlib.resources import files

import pytest

import nnverify as nv
from nnverify.cli.demo import EXAMPLES
from tests.support.commands import nnverify


def test_the_list_has_every_problem_that_ships(tmp_path):
    run = nnverify("demo", tmp_path, "--list")
    names = [line.split()[0] for line in run.out.splitlines()]
    shipped = {file.name for file in (files("nnverify") / "demo").iterdir()}
    assert {EXAMPLES[name].stem + end for name in names for end in (".toml", ".onnx")} == shipped
    assert not list(tmp_path.iterdir())


def test_an_unknown_example_is_refused_with_the_names(tmp_path):
    run = nnverify("demo", tmp_path / "new", "--example", "pendulm")
    assert run.status == 2
    assert "--example: expected one of maze, pendulum, drone; got 'pendulm'" in run.err
    assert not (tmp_path / "new").exists()


@pytest.mark.parametrize("name", ["pendulum", "drone"])
def test_an_example_holds_and_simulation_agrees(name, tmp_path, monkeypatch):
    monkeypatch.setitem(EXAMPLES[name].flags, "until", "verdict")  # spares the refinement
    run = nnverify("demo", tmp_path, "--example", name)
    assert (run.status, run.out.splitlines()[0]) == (0, "Verdict: holds")
    for text in (run.out, (tmp_path / "index.html").read_text("utf-8")):
        assert ("say little about states outside" in text) == (name == "drone")
    problem = nv.load_problem(tmp_path / f"{name}.toml")
    assert problem.name in (tmp_path / "index.html").read_text("utf-8")
    for corner in problem.initial.bounds.T:
        assert nv.simulate(problem, corner, 500).failures == 0
