import csv
import json

import numpy as np
import pytest

from benchmarks import __main__ as command
from benchmarks.harness import Bench, WrongAnswer
from benchmarks.suites import startup


def test_without_arguments_the_suites_are_listed(capsys):
    assert command.main([]) == 0
    listed = {line.split()[0] for line in capsys.readouterr().out.splitlines() if line}
    assert {"queries", "paper", "tightness", "engine", "scaling"} <= listed


def test_an_unknown_suite_is_refused(capsys):
    with pytest.raises(SystemExit, match="2"):
        command.main(["querys"])
    assert "no suite 'querys'" in capsys.readouterr().err


def test_a_wrong_answer_fails_the_run(monkeypatch, tmp_path, capsys):
    def wrong(bench):
        raise WrongAnswer("sat for an unsat query")

    monkeypatch.setattr(startup, "run", wrong)
    assert command.main(["startup", "--out", str(tmp_path)]) == 1
    assert "sat for an unsat query" in capsys.readouterr().err


def test_what_is_missing_is_skipped_by_name(tmp_path, cases):
    bench = Bench("suite", tmp_path)
    assert bench.problems("maze-32", "absent") == [cases / "maze-32.toml"]
    assert bench.has_peer("numpy")
    assert not bench.has_peer("no_such_peer")
    record = json.loads((tmp_path / "suite" / "results.json").read_text())
    assert [skipped["name"] for skipped in record["skipped"]] == ["absent", "no_such_peer"]
    assert record["peers"] == {"numpy": np.__version__}


def test_a_problems_name_stays_text_in_every_table(tmp_path):
    Bench("suite", tmp_path).table("times", [{"problem": "=1|<b>", "s": np.float32(-0.5)}])
    folder = tmp_path / "suite"
    with (folder / "times.csv").open(newline="") as file:
        assert list(csv.DictReader(file)) == [{"problem": "'=1|<b>", "s": "-0.5"}]
    assert r"=1\|\<b>" in (folder / "times.md").read_text()
    rows = json.loads((folder / "results.json").read_text())["tables"]["times"]
    assert rows == [{"problem": "=1|<b>", "s": -0.5}]
