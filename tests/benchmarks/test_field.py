import json
import shutil

import pytest

import nnverify as nv
from benchmarks import __main__ as command
from benchmarks.suites import field


@pytest.fixture
def run(monkeypatch, tmp_path):
    """Run the suite in this process. Return its status and its record."""
    monkeypatch.setattr(field, "in_fresh_process", lambda measure, *given: (measure(*given), 0))

    def run(*arguments):
        status = command.main(["field", "--out", str(tmp_path), *map(str, arguments)])
        record = tmp_path / "field" / "results.json"
        return status, record.is_file() and json.loads(record.read_text())

    return run


def test_named_loops_run_and_one_without_its_network_is_skipped(run, capsys):
    status, record = run("--only", "one-sided", "tora")
    [row] = record["tables"]["field"]
    assert (status, row["loop"], row["verdict"]) == (0, "one-sided", "holds")
    assert record["skipped"] == [{"name": "tora", "reason": "loops/tora.onnx is not under --data"}]
    assert "| one-sided | 1 " in capsys.readouterr().out


def test_a_bound_that_simulation_contradicts_fails_the_suite(run, tmp_path, capsys):
    for suffix in (".toml", ".onnx"):
        shutil.copy(field.LOOPS["one-sided"].with_suffix(suffix), tmp_path)
    reference = {"simulated": {"runs": 100, "states": [[0.0]], "failures": [50]}}
    (tmp_path / "one-sided.reference.json").write_text(json.dumps(reference))
    assert run("--problem", tmp_path / "one-sided.toml")[0] == 1
    assert "one-sided: simulation contradicts" in capsys.readouterr().err


def test_an_unknown_loop_is_refused(run, capsys):
    assert run("--only", "torah")[0] == 2
    assert "got 'torah'" in capsys.readouterr().err


def test_every_problem_file_loads_with_its_network(shared, tmp_path):
    bench = field.Bench("field", tmp_path, data=shared)
    for name in field.LOOPS:
        assert nv.load_problem(field._gathered(bench, name, tmp_path)).horizon > 0
