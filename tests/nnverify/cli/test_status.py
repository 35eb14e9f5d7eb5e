"""Signals and crashes: what is kept, and that status 1 stays a verdict."""

import errno
import os
import platform
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest

import nnverify as nv
from nnverify import report, scheduler
from nnverify.cli.status import exit_status
from nnverify.formats import saved
from smc_engine.search import Search
from tests.support.commands import nnverify
from tests.support.waiting import wait_until

posix = pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")


@pytest.fixture
def command(cases, monkeypatch):
    monkeypatch.setattr(report, "write_report", lambda result, folder: "left out")
    return ["verify", cases / "maze-32.toml", "--cells", 3, "--horizon", 1, "--check"]


@pytest.mark.parametrize(
    ("error", "status", "message"),
    [
        (ZeroDivisionError("a fault of ours"), 3, "a fault of ours"),
        (EOFError(), 3, "crashed"),
        (SystemExit(1), 3, "crashed"),
        (SystemExit("a library gives up"), 3, "a library gives up"),
        (ImportError("no numba"), 3, "no numba"),
        (MemoryError(), 3, "out of memory"),
        (OSError(errno.ENOSPC, "No space left"), 2, "cannot be written: No space left"),
    ],
)
def test_no_crash_exits_with_1(command, monkeypatch, error, status, message):
    def crash(*_):
        raise error

    monkeypatch.setattr(scheduler, "improve", crash)
    run = nnverify(*command)
    assert (run.status, run.out) == (status, "")
    assert message in run.err


@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="needs glibc's exit handlers")
@pytest.mark.parametrize(
    ("end", "status"), [("ctypes.CDLL(None).exit(1)", 3), ("raise cli.status.DoesNotHold", 1)]
)
def test_a_native_library_that_exits_with_1_gives_no_verdict(end, status):
    program = (
        f"import ctypes, nnverify.cli as cli\ndef app(*_, **__): {end}\ncli.app = app\ncli.main()"
    )
    assert subprocess.run([sys.executable, "-c", program]).returncode == status


@posix
def test_output_that_cannot_be_written_is_no_verdict():
    command, (reader, closed) = [sys.executable, "-m", "nnverify", "--help"], os.pipe()
    os.close(reader)
    assert subprocess.run(command, stdout=closed).returncode == 141
    os.close(closed)
    if Path("/dev/full").exists():
        with Path("/dev/full").open("w") as full:
            assert subprocess.run(command, stdout=full, stderr=full).returncode == 2


def test_a_closed_pipe_does_not_cost_the_result(command, tmp_path, monkeypatch):
    def closed(*_):
        raise BrokenPipeError

    monkeypatch.setattr(sys.modules["nnverify.cli.verify"], "print_result", closed)
    assert nnverify(*command, "--out", tmp_path).status == 141
    assert nv.load_result(tmp_path).finished


@pytest.mark.parametrize(
    ("numbers", "status", "is_saved"),
    [
        ([signal.SIGINT], 130, True),
        ([signal.SIGTERM, signal.SIGTERM], 143, True),
        ([signal.SIGINT, signal.SIGINT], 130, False),
    ],
)
def test_only_a_second_ctrl_c_cuts_off_the_saving(
    command, tmp_path, monkeypatch, numbers, status, is_saved
):
    def disturbed(result, folder, save=saved.save_result, **options):
        for number in numbers:
            signal.raise_signal(number)
        save(result, folder, **options)

    monkeypatch.setattr(saved, "save_result", disturbed)
    assert nnverify(*command, "--out", tmp_path).status == status
    assert (saved.holds_result(tmp_path) and nv.load_result(tmp_path).finished) == is_saved


@pytest.mark.parametrize("ctrl_c", [signal.default_int_handler, signal.SIG_IGN])
def test_sigterm_waits_for_the_sat_solver_as_ctrl_c_does(cases, monkeypatch, ctrl_c):
    passed = []

    def attach(search, theory, attach=Search.attach):
        def connect(*arguments, connect=search._propagator.connect):
            signal.raise_signal(signal.SIGTERM)
            passed.append(True)
            connect(*arguments)

        search._propagator.connect = connect
        attach(search, theory)

    monkeypatch.setattr(Search, "attach", attach)
    before = signal.signal(signal.SIGINT, ctrl_c)
    try:
        shapes = ["--source", "0:60,0:60", "--target", "10:14,12:16", "--conflicts", "iis"]
        assert nnverify("query", cases / "maze-32.toml", *shapes, "--q", 0.1).status == 143
        assert signal.getsignal(signal.SIGINT) is ctrl_c
    finally:
        signal.signal(signal.SIGINT, before)
    assert passed


def test_a_signal_that_lands_in_a_finaliser_is_not_lost():
    class Unlucky:
        def __del__(self):
            signal.raise_signal(signal.SIGTERM)

    def command():
        Unlucky()
        for _ in range(6000):
            time.sleep(0.01)

    assert exit_status(command) == 143


@posix
def test_sigterm_leaves_no_worker_process(cases):
    psutil = pytest.importorskip("psutil")
    arguments = ["verify", cases / "maze-192.toml", "--method", "paper", "--workers", "2"]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-m", "nnverify", *arguments], **pipes) as process:
        wait_until(lambda: len(psutil.Process(process.pid).children()) >= 3)
        process.terminate()
        out, _ = process.communicate(timeout=240)  # the pipes stay open while any child lives
    assert (process.returncode, out[:8]) == (143, b"Verdict:")
