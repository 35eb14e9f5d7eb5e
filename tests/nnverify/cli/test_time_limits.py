"""Large inputs against a clock that ticks once a look: wherever a limit falls, the work ends."""

import json
import signal

import numpy as np
import pytest

import nnverify as nv
from nnverify import clock, scheduler
from nnverify.formats import packing
from nnverify.model.initial import initial_set
from smc_engine.outcome import OutOfTime
from tests.support.clock import FakeClock
from tests.support.commands import nnverify
from tests.support.onnx_graphs import save_dense

PLAIN = {
    "dynamics": {"A": [[1, 0], [0, 1]], "B": [[1, 0], [0, 1]]},
    "noise": {"std": 0.1},
    "controller": {"file": "net.onnx"},
    "domain": {"box": [[-1, 1], [-1, 1]]},
    "initial": {"box": [[-0.1, 0.1], [-0.1, 0.1]]},
    "property": {"horizon": 3, "threshold": 0.0001},
}
ANGLES = np.linspace(0, 2 * np.pi, 1200, endpoint=False)
RING = np.column_stack([np.cos(ANGLES), np.sin(ANGLES)])
LARGE = {
    "substeps": {
        "dynamics": {"derivative": ["u0 + sin(x1) / 9", "u1"], "period": 1, "substeps": 100}
    },
    "names": {
        "let": {f"a{i}": f"sin(a{i - 1}) + x0" if i else "x1" for i in range(5000)},
        "dynamics": {"next": ["x0 + u0 + a4999 / 100", "x1 + u1"]},
    },
    "star": {"domain": {"polygon": (RING * np.resize([[1], [1.1]], (1200, 1))).tolist()}},
    "curves": {
        "obstacle": [
            {"where": f"hypot(x0 - ({x}), x1 - ({y})) <= 0.01"} for x, y in 0.8 * RING[::6]
        ]
    },
}


@pytest.fixture
def written(tmp_path):
    save_dense(tmp_path / "net.onnx", [-0.5 * np.eye(2)], [np.zeros(2)])

    def write(tables):
        (tmp_path / "problem.json").write_text(json.dumps(PLAIN | tables))
        return tmp_path / "problem.json"

    return write


@pytest.mark.parametrize(
    ("name", "tick"), [("substeps", 0.1), ("names", 0.01), ("star", 0.01), ("curves", 0.02)]
)
def test_a_limit_that_falls_in_the_reading_gives_no_verdict(written, monkeypatch, name, tick):
    path, time = written(LARGE[name]), FakeClock(monkeypatch, tick)
    run = nnverify("verify", path, "--time-limit", 1, "--json", "--check")
    answer = json.loads(run.out)
    assert (run.status, answer["verdict"], answer["finished"]) == (1, "undecided", False)
    assert "while the problem was read" in answer["stopped"]
    assert time.reading < 1 + 2


@pytest.mark.parametrize(("q", "answer"), [([], "1"), (["--q", 0.5], "unknown")])
def test_a_querys_limit_covers_the_reading(written, monkeypatch, q, answer):
    path, time, cell = written(LARGE["curves"]), FakeClock(monkeypatch, 0.02), "[[0, 1], [0, 1]]"
    run = nnverify("query", path, "--source", cell, "--target", cell, "--time-limit", 1, *q)
    assert (run.status, run.out.split()[0]) == (0, answer)
    assert time.reading < 1 + 2


@pytest.mark.parametrize("name", ["substeps", "names"])
def test_a_long_step_is_enclosed_and_evaluated_in_short_calls(written, name):
    graph, looks = nv.load_problem(written(LARGE[name])).system.graph, []
    lows = np.random.default_rng(0).uniform(-1, 1, (40, 2))
    with clock.limited_by(lambda: looks.append(1)):
        whole = graph.enclose(lows, lows + 0.01)
    assert whole.work / len(looks) < clock.WORK_A_LOOK
    assert whole.boxes.tolist() == list(range(40))
    values = graph(lows)
    assert ((whole.lows <= values) & (values <= whole.highs)).all()
    for work in (lambda: graph.enclose(lows, lows), lambda: graph(lows.repeat(1000, axis=0))):
        with clock.within(0), pytest.raises(OutOfTime):
            work()


@pytest.mark.parametrize(("name", "most"), [("star", 12_000), ("curves", 500)])
def test_placing_the_initial_set_takes_work_in_step_with_the_shapes(written, name, most):
    problem, looks = nv.load_problem(written(LARGE[name])), []
    with clock.limited_by(lambda: looks.append(1)):  # once a pivot, a cut or an enclosure
        assert not initial_set(problem).may_meet_unsafe
    assert len(looks) < most


@pytest.mark.parametrize("ending", ["limit", "SIGINT", "SIGTERM"])
def test_all_that_follows_the_method_ends_in_time(written, monkeypatch, tmp_path, ending):
    def improve(job, earlier, honest=scheduler.improve):
        *_, last = honest(job, earlier)
        found.append(last)
        yield last
        time.reading, time.tick = 100.0, 0.005
        if ending != "limit":
            signal.raise_signal(getattr(signal, ending))

    found, time, out = [], FakeClock(monkeypatch), tmp_path / "run"
    out.mkdir()
    (out / "bounds.png").write_bytes(b"of an earlier run")
    monkeypatch.setattr(scheduler, "improve", improve)
    monkeypatch.setattr(packing, "LARGE_BYTES", 0)
    limit = ["--time-limit", 100] * (ending == "limit")
    run = nnverify("verify", written(LARGE["curves"]), "--cells", 12, "--out", out, *limit)
    assert run.status == {"limit": 0, "SIGINT": 130, "SIGTERM": 143}[ending]
    assert time.reading < 100 + 2
    assert "The pictures are left out" in (out / "index.html").read_text("utf-8")
    assert not list(out.glob("*.png"))
    assert nv.load_result(out).initial_bounds() == found[0].initial_bounds()


def test_shares_that_are_cut_short_are_rough_or_claim_nothing(written, monkeypatch):
    result = nv.verify(nv.load_problem(written({"noise": {"std": 0.17}})), cells=20, workers=1)
    rough, whole = result.changed(), result.changed().shares
    with clock.within(0):
        assert rough.shares != whole
    assert rough.shares == pytest.approx(whole, abs=0.02)
    assert max(whole[:2]) > 0.1
    crowded = nv.verify(nv.load_problem(written(LARGE["curves"])), horizon=0)
    FakeClock(monkeypatch, tick=1)
    with clock.within(0):
        assert crowded.shares == (0, 0, 1)


def test_the_method_leaves_time_for_the_report(written, monkeypatch, tmp_path):
    def improve(job, earlier):
        left.append(job.seconds_left())
        yield scheduler.unbounded(job)

    left, _ = [], FakeClock(monkeypatch)
    monkeypatch.setattr(scheduler, "improve", improve)
    monkeypatch.setattr("nnverify.report.write_report", lambda *_: None)
    for out in ([], ["--out", tmp_path / "run"]):
        assert nnverify("verify", written({}), "--time-limit", 50, *out).status == 0
    assert left == [50, 45]
