import subprocess
import sys

import pytest
from typer.testing import CliRunner

from smc_engine.cli import app, main

SCRIPT = """; café
(declare-const x Real)
(declare-const X Real)
(assert (and (= x 1) (= X 2)))
(check-sat)
(get-value (x X))
"""


def solve(path, *options):
    return CliRunner().invoke(app, ["solve", str(path), *options])


@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
def test_files_as_people_save_them(tmp_path, encoding, newline):
    path = tmp_path / "a.smt2"
    path.write_bytes(SCRIPT.replace("\n", newline).encode(encoding))
    result = solve(path)
    assert (result.exit_code, result.stdout) == (0, "sat\n((x 1.0)\n (X 2.0))\n")


def test_bad_input_exits_with_2_and_gives_no_answer(tmp_path):
    path = tmp_path / "a.smt2"
    assert "no such file" in solve(path).stderr
    path.write_text("; nothing")
    assert "no commands" in solve(path).stderr
    path.write_text("(check-sat)\n (assert")
    result = solve(path)
    assert (result.exit_code, result.stdout) == (2, "")
    assert "a.smt2: line 2, column 2" in result.stderr
    assert solve(path, "--time-limit", "-1").exit_code == 2


def test_an_interrupt_exits_with_130(monkeypatch):
    def interrupted(path):
        raise KeyboardInterrupt

    monkeypatch.setattr("smc_engine.cli.read_text", interrupted)
    assert solve("a.smt2").exit_code == 130


def test_the_command_loads_no_numerical_package():
    code = "import sys, smc_engine.cli, smc_engine.smtlib.script; print(*sys.modules)"
    loaded = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, check=True
    )
    assert not {"numpy", "numba", "cvxpy"} & set(loaded.stdout.split())


@pytest.mark.parametrize(
    ("error", "status"),
    [(ZeroDivisionError, 3), (MemoryError, 3), (EOFError, 3), (BrokenPipeError(32, "pipe"), 141)],
)
def test_no_crash_exits_with_1_or_shows_a_traceback(monkeypatch, capsys, error, status):
    def crash(path):
        raise error

    monkeypatch.setattr("smc_engine.cli.read_text", crash)
    monkeypatch.setattr(sys, "argv", ["smc", "solve", "a.smt2"])
    monkeypatch.setattr(sys, "excepthook", sys.excepthook)  # Typer replaces it.
    with pytest.raises(SystemExit) as ended:
        main()
    assert ended.value.code == status
    assert ("smc has failed" in capsys.readouterr().err) == (status == 3)
