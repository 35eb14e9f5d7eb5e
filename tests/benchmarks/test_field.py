import json
import shutil
from dataclasses import replace

import numpy as np
import pytest
from scipy.stats import binom

import nnverify as nv
from benchmarks import __main__ as command
from benchmarks import closed_loops, monte_carlo
from benchmarks.harness import Bench
from benchmarks.reference import audit_columns
from benchmarks.suites import sets


@pytest.fixture
def run(monkeypatch, tmp_path):
    """Run the suite in this process. Return its status and its record."""
    monkeypatch.setattr(closed_loops, "in_fresh_process", lambda work, *given: (work(*given), 0))
    monkeypatch.setattr(closed_loops, "load_kernels", lambda: None)

    def run(*arguments):
        status = command.main(["field", "--out", str(tmp_path), *map(str, arguments)])
        record = tmp_path / "field" / "results.json"
        return status, record.is_file() and json.loads(record.read_text())

    return run


def test_named_loops_run_and_one_without_its_network_is_skipped(run, capsys):
    status, record = run("--only", "one-sided", "tora")
    [row] = record["tables"]["field"]
    assert (status, row["loop"], row["verdict"]) == (0, "one-sided", "holds")
    assert row["confirmed"] == "yes"
    assert record["skipped"] == [{"name": "tora", "reason": "loops/tora.onnx is not under --data"}]
    assert "| one-sided | 1 " in capsys.readouterr().out


def test_a_bound_that_simulation_contradicts_fails_the_suite(run, tmp_path, capsys):
    for suffix in (".toml", ".onnx"):
        shutil.copy(closed_loops.LOOPS["one-sided"].with_suffix(suffix), tmp_path)
    reference = {"simulated": {"runs": 100, "states": [[0.0]], "failures": [50]}}
    (tmp_path / "one-sided.reference.json").write_text(json.dumps(reference))
    assert run("--problem", tmp_path / "one-sided.toml")[0] == 1
    assert "one-sided: simulation contradicts" in capsys.readouterr().err


def test_an_unknown_loop_is_refused(run, capsys):
    assert run("--only", "torah")[0] == 2
    assert "got 'torah'" in capsys.readouterr().err


def test_every_problem_file_loads_with_its_network(shared, tmp_path):
    bench = Bench("field", tmp_path, data=shared)
    for path in {*closed_loops.LOOPS.values(), *(case.path for case in sets.CASES.values())}:
        assert nv.load_problem(closed_loops.gathered(bench, "", path, tmp_path)).horizon > 0


def test_the_verdicts_expected_of_arch_are_the_simulated_ones(shared):
    expected = json.loads((shared / "arch" / "expected.json").read_text())
    ours = {name[5:]: case.truth for name, case in sets.CASES.items() if name.startswith("arch-")}
    assert ours == {name: entry["verdict"] for name, entry in expected.items()}


def test_an_audit_that_does_not_confirm_is_reported():
    result = nv.verify(nv.load_problem(closed_loops.LOOPS["one-sided"]), until="verdict", workers=1)
    forged = replace(result, problem=replace(result.problem, noise=nv.Noise(std=1.0)))
    assert audit_columns(forged, 1)["confirmed"] == "NO"


def test_the_compiled_monte_carlo_simulates_the_loop_that_is_verified():
    start, runs = np.array([0.05, -0.05, 0.05, 0.3]), 20_000
    theirs = nv.simulate(monte_carlo.pendulums(0.08, 0.5), start, runs).failures
    assert 0.05 < theirs / runs < 0.95
    assert abs(monte_carlo.simulate(start, 0.08, runs, 2)[0] - theirs) < 3 * runs**0.5


def test_monte_carlo_is_charged_just_the_runs_that_decide():
    runs = monte_carlo.runs_needed(1e-4, 1e-3, 1e-6)
    assert binom.cdf(int(runs * 1e-4), runs, 1e-3) == pytest.approx(1e-6, rel=0.01)
