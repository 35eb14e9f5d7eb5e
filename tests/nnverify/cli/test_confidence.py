"""A sampled bound is always given with its confidence, and never as a proof."""

import json
import re
from dataclasses import replace
from importlib import import_module

import numpy as np
import pytest
from scipy.stats import norm

import nnverify as nv
from nnverify import clock, scheduler
from nnverify.cli import allowances
from nnverify.estimation.wording import beside_proof
from nnverify.methods.sampled.pace import Pace
from nnverify.model import wording
from nnverify.model.box_bounds import BoxBounds
from nnverify.model.result import Result
from nnverify.report import maps, plot_horizon
from nnverify.report.planes import plane_of
from smc_engine.outcome import OutOfTime
from tests.support.clock import FakeClock
from tests.support.commands import nnverify

WALL = """
[dynamics]
A = [[1.0]]
B = [[0.0]]
[noise]
std = 0.3
[controller]
file = "idle.npz"
[domain]
box = [[-9.0, 1.0]]
[initial]
box = [[-0.1, 0.1]]
[property]
horizon = 1
threshold = {}
"""
TRUTH = norm.sf(3)
SAMPLED = ("--method", "sampled", "--until", "verdict", "--workers", 1)
COARSE = ("--method", "imc", "--cells", 2, "--workers", 1)


@pytest.fixture
def wall(tmp_path):
    def write(threshold=0.05):
        np.savez(tmp_path / "idle.npz", W0=np.zeros((1, 1)), b0=np.zeros(1))
        (tmp_path / "wall.toml").write_text(WALL.format(threshold))
        return tmp_path / "wall.toml"

    return write


def made_up(path, proven, sampled):
    box = np.array([[-0.5, 0.5]])
    bounds = [
        BoxBounds(box, np.array([-1]), np.array([ends], float), 1, confidence)
        for ends, confidence in ((proven, 1.0), (sampled, 0.99))
    ]
    return Result(nv.load_problem(path), "sampled", 1, bounds=tuple(bounds))


def test_the_terminal_the_page_and_the_audit_state_the_confidence(wall, tmp_path):
    out = tmp_path / "run"
    run = nnverify("verify", wall(), *SAMPLED, "--confidence", 0.999, "--check", "--out", out)
    audit, page = nnverify("audit", out), (out / "index.html").read_text("utf-8")
    assert (run.status, audit.status) == (0, 0)
    for text in (run.out, audit.out):
        assert text.startswith("Verdict: holds, with confidence 0.999\n")
        assert "is no proof" in text and "proven" not in text
    assert "is confirmed on fresh samples, with confidence 0.999." in audit.out
    assert "<strong>holds, with confidence 0.999</strong>" in page
    assert "shaded band, with confidence 0.999." in page and '"upper": ["1"]' in page


def test_a_sampled_failure_fails_the_check_and_the_seed_picks_the_samples(wall):
    runs = [
        nnverify("verify", wall(1e-5), *SAMPLED, "--json", "--check", "--seed", seed)
        for seed in (1, 1, 2)
    ]
    first, again, other = (json.loads(run.out) for run in runs)
    assert (runs[0].status, first["verdict"], first["confidence"]) == (1, "fails", 0.999999)
    assert first["initial"] == again["initial"] != other["initial"]


@pytest.mark.parametrize("flags", [("--confidence", 1), ("--confidence", "nan"), ("--seed", 1)])
def test_a_bad_confidence_or_a_lone_seed_is_refused(wall, flags):
    run = nnverify("verify", wall(), *flags)
    assert run.status == 2 and flags[0][2:] in run.err


def test_the_quick_interval_holds_the_truth_and_does_not_count(wall, tmp_path, monkeypatch):
    monkeypatch.setattr(import_module("nnverify.cli.verify"), "_ESTIMATE_SECONDS", np.inf)
    monkeypatch.setattr(allowances, "SAMPLING", 600)
    run = nnverify("verify", wall(), *COARSE, "--check", "--out", tmp_path / "run")
    assert run.status == 1 and run.out.startswith("Verdict: undecided\n")
    pattern = r"not a proof: with confidence 0.999999, .* between (\S+) and (\S+), so the property"
    lower, upper = map(float, re.search(pattern, run.out).groups())
    assert lower <= TRUTH <= upper <= 0.05
    assert "`--confidence 0.999999`" in run.out and "That suggests" not in run.out
    saved = nv.load_result(tmp_path / "run")
    assert (saved.verdict, saved.confidence) == ("undecided", 1)


def test_the_flag_is_named_without_time_to_sample_unless_it_is_given(wall):
    assert "With `--confidence" in nnverify("verify", wall(), *COARSE).out
    run = nnverify("verify", wall(), *COARSE, "--confidence", 0.9, "--time-limit", 0)
    assert run.out.startswith("Verdict: undecided") and "--confidence" not in run.out


def test_sampling_ends_at_the_time_limit(wall, monkeypatch):
    time = FakeClock(monkeypatch)

    def take_a_second(pace, outlook):
        time.reading += 1
        assert time.reading < 6

    monkeypatch.setattr(Pace, "report", take_a_second)
    run = nnverify("verify", wall(), "--method", "sampled", "--time-limit", 3, "--json")
    answer = json.loads(run.out)
    assert (answer["confidence"], answer["seconds"], answer["finished"]) == (0.999999, 3, False)


@pytest.mark.parametrize(("ends", "seconds"), [((0, 1), 36), ((0, 0.01), 40)])
def test_only_an_open_verdict_leaves_time_for_sampling(wall, monkeypatch, ends, seconds):
    time, path = FakeClock(monkeypatch, tick=0.01), wall()
    started, found = time(), made_up(path, ends, (0, 1)).proven

    def endless(job, earlier):
        result = replace(found, method="sets")
        try:
            while True:
                clock.check()
                yield result
        except OutOfTime:
            yield replace(result, seconds=time() - started)

    monkeypatch.setattr(scheduler, "improve", endless)
    run = nnverify("verify", path, "--time-limit", 40)
    assert run.status == 0, run.err
    assert float(re.search(r"Method sets, (\S+) s", run.out)[1]) == pytest.approx(seconds, abs=0.5)


@pytest.mark.parametrize(
    ("proven", "sampled", "verdict", "sentence"),
    [
        ((0, 0.03125), (0, 0.015625), "holds, by proof", "0 and 0.0313, .* is proven. Sampled"),
        ((0, 0.03125), (0, 0.5), "holds, by proof", "0 and 0.0313, .* add nothing"),
        ((0, 0.5), (0, 0.03125), "holds, with confidence 0.99", "no proof. By proofs .* 0.5"),
        ((0, 1), (0.25, 1), "fails, with confidence 0.99", "0.25 and 1, .* no proof"),
        ((0.125, 1), (0.25, 1), "fails, by proof", "0.125 and 1, .* is proven. Sampled"),
        ((0, 1), (0, 0.5), "undecided", "0 and 0.5, .* no proof"),
    ],
)
def test_the_words_say_what_the_verdict_rests_on(wall, proven, sampled, verdict, sentence):
    result = made_up(wall(), proven, sampled)
    assert wording.verdict_text(result) == verdict
    assert re.search(sentence, text := wording.verdict_sentence(result))
    assert "with confidence 0.99" in text
    assert ("0.99" in wording.start_sentence(result)) == verdict.startswith("fails, with")


def test_maps_show_proofs_and_legends_name_the_sampled_end(wall):
    result = made_up(wall(), (0, 0.5), (0, 1e-4))
    assert maps.sample(result, plane_of(result, None, None), None)[1].min() == 0.5
    labels = [text.get_text() for text in plot_horizon(result, runs=10).get_legend().get_texts()]
    assert [label[:11] for label in labels if "confidence 0.99" in label] == ["upper bound"]
    found = nv.estimate(result.problem, state=[0.1])
    assert "over the sampled upper bound" in beside_proof(found, result)[0]
