import os
import signal
import socket
import subprocess
import sys
from pathlib import Path

import pytest

import nnverify as nv
from nnverify.parallel import Workers
from tests.support.waiting import wait_until

LOOPBACK = {"host": "127.0.0.1", "scheduler_port": 0, "dashboard_address": "127.0.0.1:0"}


@pytest.mark.parametrize("count", [1, 2])
@pytest.mark.parametrize("releases_gil", [False, True])
def test_values_keep_their_order(count, releases_gil):
    with Workers(count) as workers:
        assert list(workers.map(abs, range(0, -20, -1), releases_gil)) == list(range(20))
        assert workers.threads(abs, [-1, -2]) == [1, 2]


def test_an_error_in_a_task_reaches_the_caller():
    with Workers(2) as workers, pytest.raises(ValueError, match="invalid literal"):
        list(workers.map(int, ["1", "x"]))


def test_the_work_of_a_dead_process_is_done_here():
    parent = os.getpid()

    def fragile(task):
        if os.getpid() != parent:
            os._exit(1)
        return task

    with Workers(2) as workers:
        assert list(workers.map(fragile, range(4))) == [0, 1, 2, 3]


@pytest.mark.parametrize("workers", [0, -1, 1.5, True, 10**6])
def test_a_wrong_count_is_refused(workers):
    with pytest.raises(nv.InputError, match="workers"):
        Workers(workers)


@pytest.fixture(scope="module")
def cluster():
    distributed = pytest.importorskip("dask.distributed")
    with (
        # By default Dask keeps knocking at a dead worker for 30 s.
        pytest.importorskip("dask").config.set({"distributed.comm.timeouts.connect": "5s"}),
        distributed.LocalCluster(n_workers=2, threads_per_worker=1, **LOOPBACK) as running,
    ):
        yield running


def test_a_killed_cluster_worker_changes_nothing(cluster, tmp_path, monkeypatch):
    monkeypatch.setattr("nnverify.cluster._SILENCE_SECONDS", 600)  # on a busy machine

    def dies_once(task):
        mark = Path(tmp_path / "died")
        if task == 3 and not mark.exists():
            mark.touch()
            os._exit(1)
        return task, os.getpid()

    with Workers(cluster.scheduler_address) as workers:
        values, processes = zip(*workers.map(dies_once, range(8)), strict=True)
    assert (tmp_path / "died").exists()
    assert values == tuple(range(8))
    assert os.getpid() not in processes


def test_the_work_of_a_lost_cluster_is_done_here(cluster):
    client = cluster.get_client()
    with Workers(client) as workers:
        values = workers.map(abs, [-1, -2, -3])
        assert next(values) == 1
        client.close()
        assert [*values, *workers.map(abs, [-4])] == [2, 3, 4]


def test_a_cluster_without_workers_is_not_waited_for_and_serves_once_it_has_some(caplog):
    distributed = pytest.importorskip("dask.distributed")

    def is_on_a_worker(_):
        try:
            return bool(distributed.get_worker())
        except ValueError:
            return False

    with (
        distributed.LocalCluster(n_workers=0, processes=False, protocol="tcp", **LOOPBACK) as empty,
        empty.get_client() as client,
        Workers(client) as workers,
    ):
        for batch in range(200):  # any wait a batch would add up to a time-out
            assert list(workers.map(abs, [-batch, -1])) == [batch, 1]
        assert caplog.text.count("meanwhile its work is done in this process") == 1
        empty.scale(1)
        wait_until(lambda: all(workers.map(is_on_a_worker, range(2))))


def test_a_cluster_that_is_busy_elsewhere_is_not_waited_for_beyond_the_limit(cluster):
    distributed = pytest.importorskip("dask.distributed")
    with cluster.get_client() as client:
        release = distributed.Event(client=client)
        here = os.getpid()
        with Workers(client, time_limit=0.3) as workers:
            stuck = workers.map(lambda _: os.getpid() == here or not release.wait(), range(3))
            assert all(stuck)
        release.set()


FREEZES = """
import os, signal, sys
import nnverify as nv
from nnverify.parallel import Workers
address, scheduler = sys.argv[1], int(sys.argv[2])
with Workers(address) as workers:
    values = workers.map(abs, [-1, -2, -3])
    print(next(values))
    os.kill(scheduler, signal.SIGSTOP)
    print(*values, sum(sum(workers.map(abs, [-1, -1])) for _ in range(200)))
try:
    Workers(address, time_limit=0)
except nv.InputError as error:
    print(error)
"""
SCHEDULER = f"""
import sys
from dask.distributed import LocalCluster
with LocalCluster(n_workers=1, processes=False, protocol="tcp", **{LOOPBACK}) as cluster:
    print(cluster.scheduler_address, flush=True)
    sys.stdin.read()
"""


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
def test_a_frozen_scheduler_holds_up_neither_the_work_nor_the_exit():
    pytest.importorskip("dask.distributed")
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen([sys.executable, "-c", SCHEDULER], **pipes) as scheduler:
        try:
            address = scheduler.stdout.readline().strip()
            command = [sys.executable, "-c", FREEZES, address, str(scheduler.pid)]
            run = subprocess.run(command, capture_output=True, text=True, timeout=90)
        finally:
            scheduler.kill()
    assert run.stdout.startswith("1\n2 3 400\nscheduler: cannot reach"), run.stderr
    assert "Traceback" not in run.stderr


ORPHANS = """
import os, time
from nnverify.parallel import Workers
def busy(_):
    os.write(1, b"busy\\n")
    time.sleep(600)
list(Workers(2).map(busy, range(2)))
"""


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
def test_worker_processes_do_not_outlive_a_killed_parent():
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL}
    with subprocess.Popen([sys.executable, "-c", ORPHANS], **pipes) as parent:
        assert parent.stdout.readline() == b"busy\n"
        parent.send_signal(signal.SIGKILL)
        parent.communicate(timeout=60)  # the pipe stays open while any of them lives


@pytest.mark.parametrize(
    "settings",
    [
        {"method": "coupled", "cells": 48},
        {"method": "imc", "cells": 16},
        {"method": "paper", "refine": False},
    ],
    ids=lambda settings: settings["method"],
)
def test_one_worker_two_workers_and_a_cluster_give_the_same_bounds(cluster, maze, settings):
    states = [[x + 0.3, y + 0.3] for x in range(0, 60, 3) for y in range(0, 60, 3)]
    with cluster.get_client() as client:
        first, *others = (nv.verify(maze, horizon=2, workers=w, **settings) for w in (1, 2, client))
    assert first.upper(states).min() < 0.5
    for other in others:
        assert (other.upper(states) == first.upper(states)).all()
        assert (other.lower(states) == first.lower(states)).all()


def test_an_unreachable_scheduler_is_a_clear_error():
    pytest.importorskip("dask.distributed")
    with socket.socket() as reserved:
        reserved.bind(("127.0.0.1", 0))  # bound but not listening, so connections are refused
        address = f"tcp://127.0.0.1:{reserved.getsockname()[1]}"
        with pytest.raises(nv.InputError, match=f"scheduler: cannot reach .*{address}"):
            Workers(address)
