"""The failing run beside the report, the followed sets in it, and what its verdict rests on."""

import html
import sys
from dataclasses import replace

import numpy as np
import pytest

import nnverify as nv
from nnverify import clock
from nnverify.certificates.base import Unrecorded
from nnverify.cli.verify import run_and_report
from nnverify.methods.job import Job, Settings
from nnverify.report import write_report
from nnverify.report.facts import grounds
from nnverify.report.hulls import hulls_of
from tests.support.problems import idle

box = nv.Shape.box


def doubling(wall):
    return nv.Problem(
        next=["2 * x0"],
        controller=idle(1, 1),
        obstacles=[box([[wall, 100]])],
        initial=box([[1, 2]]),
        horizon=3,
        threshold=0.5,
    )


@pytest.fixture(scope="module")
def proven():
    return nv.verify(doubling(17), "sets", workers=1)


def test_the_witness_is_written_and_a_later_report_removes_it(proven, tmp_path, capsys):
    run_and_report(Job(doubling(15.999), Settings(3, until="verdict")), tmp_path)
    table, page = tmp_path / "failure.csv", html.unescape((tmp_path / "index.html").read_text())
    assert str(table) in capsys.readouterr().err
    start = nv.load_result(tmp_path).worst_state[0]
    states = np.genfromtxt(table, delimiter=",", names=True)["state_x0"]
    assert states.tolist() == [start, 2 * start, 4 * start, 8 * start]
    for text in ("followed sets", "One initial state", nv.__version__, "nnverify audit DIR"):
        assert text in page
    with clock.within(0):
        write_report(proven, tmp_path)
        assert not table.exists()
        table.write_text("my,own\n")
        write_report(proven, tmp_path)
    assert table.read_text() == "my,own\n"


def test_the_band_is_the_reachable_set(proven):
    boxes = hulls_of(proven, np.array([1.5]), 3).boxes
    assert boxes[:, 0] == pytest.approx(np.array([[1, 2], [2, 4], [4, 8], [8, 16]]))


def test_the_band_is_left_out_sooner_than_compiled_or_late(proven, monkeypatch):
    with clock.within(0):
        assert hulls_of(proven, np.array([1.5]), 3) is None
    monkeypatch.delitem(sys.modules, "nnverify.checker.sets.kernel")
    assert hulls_of(proven, np.array([1.5]), 3) is None


def test_no_audit_is_offered_for_bounds_without_certificates(proven):
    facts = grounds(replace(proven, certificates=(Unrecorded(),), version=""))
    assert "audit" not in str(facts)
    assert "did not record" in facts["made by"]
