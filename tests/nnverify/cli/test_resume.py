"""`verify --out`: what a stopped run leaves, and how the same command goes on from there."""

import errno
import json
import os
import shutil
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path

import pytest

import nnverify as nv
from nnverify import scheduler
from nnverify.checkpoint import Checkpoints
from nnverify.formats import folder, packing
from nnverify.methods.job import Job, Settings
from nnverify.model.sampling import spread_over
from tests.support.commands import nnverify
from tests.support.waiting import wait_until


@pytest.fixture
def command(cases, tmp_path):
    for name in ("maze-32.toml", "maze-32.onnx"):
        shutil.copy(cases / name, tmp_path)
    return ["verify", tmp_path / "maze-32.toml", "--out", tmp_path / "out", "--workers", "1"]


@pytest.fixture(scope="module")
def unbroken(maze):
    return nv.verify(maze, workers=1)


def assert_as_tight(folder, unbroken):
    states, resumed = spread_over(unbroken.problem.domain.bounds, 2000), nv.load_result(folder)
    assert resumed.finished
    assert (resumed.upper(states) <= unbroken.upper(states)).all()
    assert (resumed.lower(states) >= unbroken.lower(states)).all()


@pytest.mark.parametrize("results_before", [0, 1])
def test_ctrl_c_prints_and_saves_the_best_so_far(command, monkeypatch, unbroken, results_before):
    def interrupted(job, earlier, improve=scheduler.improve):
        results = improve(job)
        for _ in range(results_before):
            yield next(results)
        raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(scheduler, "improve", interrupted)
        run = nnverify(*command, "--json")
    saved = nv.load_result(command[3])
    assert run.status == 130
    assert json.loads(run.out)["initial"] == saved.initial_bounds()._asdict()
    assert not saved.finished
    assert "Resuming" in nnverify(*command).err
    assert_as_tight(command[3], unbroken)


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
@pytest.mark.parametrize("name", ["SIGINT", "SIGTERM", "SIGKILL"])
def test_a_signal_in_mid_run_leaves_a_folder_that_opens(command, unbroken, name):
    endless = [sys.executable, "-m", "nnverify", *map(str, command), "--tolerance", "0"]
    with subprocess.Popen(endless, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as process:
        wait_until(lambda: process.poll() is not None or (command[3] / "result.json").exists())
        second = nnverify(*command) if name == "SIGKILL" else None
        process.send_signal(getattr(signal, name))
        out, err = process.communicate()
    assert process.returncode == {"SIGINT": 130, "SIGTERM": 143, "SIGKILL": -9}[name]
    assert (
        out.startswith(b"Verdict:") == (command[3] / "index.html").exists() == (name != "SIGKILL")
    )
    assert b"Traceback" not in err
    states, saved = spread_over(unbroken.problem.domain.bounds, 2000), nv.load_result(command[3])
    assert (saved.upper(states) >= unbroken.lower(states)).all()
    if second:
        assert (second.status, second.out) == (2, "")
        assert "out: is in use by another run" in second.err
        saved.save(command[3])  # the dead run's lock is no longer in force
    assert not list(command[3].glob(".*"))


def test_a_finished_run_is_reused_until_its_inputs_change(command, caplog):
    command += ["--cells", 30]
    first = nnverify(*command)
    problem = command[1]
    problem.write_text(problem.read_text() + "# only a comment\n")
    saved = {path: path.stat().st_ino for path in command[3].glob("*.[nj][ps]*")}
    (command[3] / "index.html").unlink()
    again = nnverify(*command, "--time-limit", 100)
    assert {path: path.stat().st_ino for path in saved} == saved
    assert len(saved) == 2
    assert (command[3] / "index.html").exists()
    assert "already holds" in again.err
    assert again.out == first.out
    problem.write_text(problem.read_text().replace("variance = 3", "variance = 4"))
    nnverify(*command)
    assert "changed (the problem or its controller)" in caplog.text
    assert nv.load_result(command[3]).problem.covariance()[0, 0] == 4
    nnverify(*command, "--horizon", 2)
    assert "changed (the setting horizon)" in caplog.text
    assert nv.load_result(command[3]).horizon == 2


def test_a_new_run_keeps_the_old_result_until_it_has_bounds(command, monkeypatch):
    def stopped(job, earlier, improve=scheduler.improve):
        if job.settings.horizon == 3:
            yield next(improve(job))
            raise SystemExit("killed")
        raise KeyboardInterrupt

    nnverify(*command, "--cells", 4, "--horizon", 1)
    monkeypatch.setattr(scheduler, "improve", stopped)
    assert nnverify(*command, "--horizon", 2).status == 130
    assert nv.load_result(command[3]).horizon == 1
    assert (command[3] / "index.html").exists()
    nnverify(*command, "--horizon", 3)
    assert nv.load_result(command[3]).horizon == 3
    assert not (command[3] / "index.html").exists()


def test_a_full_disk_loses_neither_the_answer_nor_the_earlier_files(command, monkeypatch):
    def full(descriptor):
        raise OSError(errno.ENOSPC, "No space left on device")

    nnverify(*command, "--cells", 4)
    before = {path: path.read_bytes() for path in command[3].iterdir()}
    monkeypatch.setattr(os, "fsync", full)
    run = nnverify(*command, "--cells", 60)
    assert (run.status, run.out.splitlines()[0]) == (2, "Verdict: holds")
    assert "No space left" in run.err
    assert {path: path.read_bytes() for path in command[3].iterdir()} == before


def test_a_folder_that_cannot_be_written_is_refused_before_any_work(command):
    command[3].write_text("a file")
    run = nnverify(*command)
    assert (run.status, run.out) == (2, "")
    assert "out: cannot be written" in run.err


def test_the_folder_is_held_until_the_report_is_written(command, monkeypatch):
    def write_report(result, out, estimate):
        with ThreadPoolExecutor() as other:
            refusals.append(str(other.submit(result.save, out).exception()))

    refusals = []
    monkeypatch.setattr(folder, "_PATIENCE_SECONDS", 0)
    monkeypatch.setattr("nnverify.report.write_report", write_report)
    assert nnverify(*command, "--cells", 4).status == 0
    assert "is in use by another run" in refusals[0]


def test_no_partial_file_outlives_the_next_run_even_a_finished_one(command, monkeypatch):
    monkeypatch.setattr("nnverify.report.write_report", lambda *_: "left out")
    nnverify(*command, "--cells", 4)
    others = {command[3] / "mine.partial", command[3] / ".chain.drn.0123abcd.partial"}
    for name in ("result.json", "arrays-0123456789ab.npz", "index.html", "bounds-x0-x2.png"):
        (command[3] / f".{name}.0123abcd.partial").touch()
    for path in others:
        path.touch()
    assert "already holds" in nnverify(*command, "--cells", 4).err
    assert set(command[3].glob("*.partial")) == others


@pytest.mark.parametrize(
    ("stored", "changes", "resumes"),
    [
        ("coupled", {}, True),
        ("coupled", {"method": "auto"}, True),
        ("imc", {"method": "auto"}, False),
        ("paper", {"time_limit": 5.0}, True),
        ("paper", {"theory": "mass"}, False),
    ],
)
def test_a_released_run_resumes_under_the_defaults_of_new_settings(stored, changes, resumes):
    saved = Path(__file__).parents[1] / "formats" / "saved" / "format-1" / stored
    result = nv.load_result(saved)
    assert "theory" not in result.settings
    job = Job(result.problem, replace(Settings(**result.settings), **changes))
    assert (Checkpoints(saved).earlier(job) is not None) == resumes


def test_the_theory_is_a_setting_of_the_run(command):
    run = nnverify(*command[:2], "--method", "paper", "--theory", "mass", "--horizon", 0, "--json")
    assert json.loads(run.out)["settings"]["theory"] == "mass"


def test_only_the_last_save_of_a_run_takes_the_time_to_pack(command, monkeypatch):
    def write(file, arrays, write=packing.write_compressed):
        earlier.append(nv.load_result(command[3]))
        write(file, arrays)

    earlier = []
    monkeypatch.setattr("nnverify.report.write_report", lambda *_: "left out")
    monkeypatch.setattr(packing, "LARGE_BYTES", 0)
    monkeypatch.setattr(packing, "write_compressed", write)
    assert nnverify(*command, "--method", "imc", "--cells", 4).status == 0
    assert [result.finished for result in earlier] == [False]
