"""Whole runs of the sampled bounds. NNVERIFY_LOOPS=1000 tries as many seeds."""

import json
import os
from dataclasses import replace
from functools import cache
from itertools import islice

import numpy as np
import pytest
from scipy.stats import binom

import nnverify as nv
from nnverify import clock
from nnverify.api import checked_settings
from nnverify.auditing import audited
from nnverify.checker.sampled import samples
from nnverify.checkpoint import Checkpoints
from nnverify.methods.job import Job
from nnverify.methods.sampled import lower, pace, stages, upper
from nnverify.parallel import Workers
from nnverify.scheduler import improve
from smc_engine.outcome import OutOfTime
from tests.support.clock import FakeClock
from tests.support.problems import random_walk
from tests.support.sampled_loops import balls, checker_for, drawn, walk

SEEDS = range(*map(int, os.environ.get("NNVERIFY_LOOPS", "16").split(":")))
box = nv.Shape.box

HOLDS = walk(1e-3, steps=2, threshold=3e-3)
FAILS = walk(1e-3, steps=2, threshold=7e-4, initial=[box([[-3, -2]]), box([[-1, 0]])])
FAULT = replace(
    drawn("fault", 0.02), random={"w": {"values": [0, 5], "probabilities": [0.98, 0.02]}}
)


def job_for(problem, **given):
    given = {"method": "sampled", "confidence": 0.9, "until": "verdict"} | given
    return Job(problem, checked_settings(problem, **given))


def finished(job, earlier=None):
    return list(improve(job, earlier))[-1]


def answer(result):
    return result.initial_bounds(), [bounds.tally.tolist() for bounds in result.bounds]


def remember(monkeypatch, owner, name, key):
    """Run a pilot once, and not for each seed, on which it does not depend."""
    pilot, found = getattr(owner, name), {}

    def once(*given):
        if key(*given) not in found:
            found[key(*given)] = pilot(*given)
        return found[key(*given)]

    monkeypatch.setattr(owner, name, once)


def best_of_rounds(job):
    """Return the highest lower and the lowest upper bound in the first rounds of both ends."""
    proposals = (each for end in (upper, lower) for each in islice(end.run(job), 3))
    lows, highs = np.array(
        [job.checker.result(p.certificates).initial_bounds() for p in proposals]
    ).T
    return lows.max(), highs.min()


@cache
def unbroken(problem):
    return list(improve(job_for(problem)))


@pytest.mark.parametrize("problem", [walk(0.02, steps=3), FAULT], ids=["walk", "fault"])
def test_the_interval_misses_no_more_often_than_it_may_wherever_it_is_stopped(problem, monkeypatch):
    """The threshold is the truth, so a run stops early just when it is wrong."""
    remember(monkeypatch, lower, "_design", lambda job: None)
    remember(monkeypatch, stages.Pilot, "plan", lambda pilot, radius, *rest: radius)
    truth, misses, widths = problem.threshold, [], []
    for seed in SEEDS:
        low, high = best_of_rounds(job_for(problem, seed=seed))
        misses.append([low > truth, high < truth])
        widths.append(low / high)
    print(f"Of {len(SEEDS)} seeds, so many missed from below and above: {np.sum(misses, axis=0)}")
    assert np.any(misses, axis=1).sum() <= binom.isf(0.01, len(SEEDS), 0.1)
    assert np.median(widths) > 0.1


@pytest.mark.parametrize("name", ["uniform", "fault"])
def test_a_rare_draw_gets_both_verdicts(name):
    for threshold, verdict in ((1e-3, "holds"), (1e-5, "fails")):
        result = nv.verify(drawn(name, threshold), "sampled", until="verdict", workers=1)
        assert (result.verdict, result.confidence) == (verdict, 0.999999)
        assert result.initial_bounds().lower <= 1e-4 <= result.initial_bounds().upper


def test_a_robot_with_a_lidar_is_bounded_around_its_simulation():
    steer = nv.Network([[[0.1, 0], [0, 0]]], [[0, 0]])
    given = {"sensor": nv.Lidar(angles_deg=[0]), "controller": steer, "noise": nv.Noise(std=0.3)}
    shapes = {"obstacles": [box([[1, 2], [-1, 1]])], "initial": box([[0, 0.01], [0, 0.01]])}
    problem = random_walk(2, **given, **shapes, horizon=2)
    least, most = nv.simulate(problem, [0.01, 0], 20_000).interval
    problem = replace(problem, threshold=least)
    low, high = best_of_rounds(job_for(problem, confidence=0.999))
    assert least / 4 < low < most
    assert least < high < 4 * most


def test_one_worker_two_and_a_cluster_give_the_same_answer():
    distributed = pytest.importorskip("dask.distributed")
    local = {"host": "127.0.0.1", "scheduler_port": 0, "dashboard_address": "127.0.0.1:0"}
    with (
        distributed.LocalCluster(n_workers=2, processes=False, protocol="tcp", **local) as cluster,
        cluster.get_client() as client,
    ):
        for workers in (2, client):
            result = nv.verify(FAILS, "sampled", until="verdict", confidence=0.9, workers=workers)
            assert answer(result) == answer(unbroken(FAILS)[-1])


def test_no_step_depends_on_which_end_is_slow(monkeypatch):
    clock, stream = FakeClock(monkeypatch), samples.stream_of

    def steps(slow):
        def timed(seed, end, *place):
            clock.reading += 100 * (end == slow)
            return stream(seed, end, *place)

        monkeypatch.setattr(samples, "stream_of", timed)
        job = job_for(replace(HOLDS, threshold=0.1), until="tolerance")
        return [answer(result) for result in islice(improve(job), 7)]

    assert steps(samples.UPPER_END) == steps(samples.LOWER_END)


@pytest.mark.parametrize(("problem", "verdict"), [(HOLDS, "holds"), (FAILS, "fails")])
def test_a_run_resumed_from_any_step_ends_as_the_unbroken_one(problem, verdict, tmp_path):
    *steps, whole = unbroken(problem)
    assert whole.verdict == verdict
    assert len(steps) > 4
    for step in steps:
        step.save(tmp_path)
        earlier = Checkpoints(tmp_path).earlier(job_for(problem))
        assert answer(finished(job_for(problem), earlier)) == answer(whole)


def test_so_does_one_that_goes_on_past_the_verdict(monkeypatch):
    decided = len(unbroken(FAILS))
    monkeypatch.setattr(pace, "_FOR_A_FIRST_BOUND", 3e6)
    job = job_for(FAILS, until="tolerance")
    *steps, whole = improve(job)
    assert len(steps) > decided
    for step in steps[decided - 2 :]:
        assert answer(finished(job, step)) == answer(whole)


@pytest.mark.parametrize("killed", [False, True])
def test_an_attempt_is_on_disk_before_its_first_sample_is_drawn(killed, tmp_path, monkeypatch):
    """Or a run whose samples are slow, as failing ones are, would get a second try."""
    job = job_for(replace(FAILS, threshold=0.01))
    checkpoints, stream = Checkpoints(tmp_path), samples.stream_of

    def stops(seed, end, attempt, block):
        if (end, attempt) == (samples.UPPER_END, 1):
            raise OutOfTime
        return stream(seed, end, attempt, block)

    FakeClock(monkeypatch)
    monkeypatch.setattr(samples, "stream_of", stops)
    *steps, last = improve(job)
    for step in steps:
        checkpoints.offer(step)
    saved = checkpoints.earlier(job) if killed else last
    assert [samples.UPPER_END, 1] in [bounds.tally[:2].tolist() for bounds in saved.bounds]


def test_the_seed_comes_from_the_problem_unless_it_is_given():
    twin, other = walk(1e-3, steps=2, threshold=3e-3), replace(HOLDS, c=[1e-9])
    own, same, changed = (job_for(problem).checker.seed for problem in (HOLDS, twin, other))
    assert own == same != changed
    assert job_for(HOLDS, seed=0).checker.seed == 0
    assert answer(finished(job_for(HOLDS, seed=0))) != answer(unbroken(HOLDS)[-1])


def test_a_sampled_bound_is_no_proof_and_is_saved_as_what_it_is(tmp_path):
    result = unbroken(HOLDS)[-1]
    result.save(tmp_path)
    assert json.loads((tmp_path / "result.json").read_text())["confidence"] == 0.9
    for each in (result, nv.load_result(tmp_path)):
        assert (each.verdict, each.confidence, answer(each)) == ("holds", 0.9, answer(result))
        assert (each.proven.verdict, each.proven.confidence) == ("undecided", 1)
        assert each.proven.initial_bounds() == (0, 1)
        assert each.upper([[-0.5]]) <= 3e-3 < each.upper([[0.5]])
    for confidence in (None, 0.9):
        proof = nv.verify(HOLDS, "sets", until="verdict", confidence=confidence, workers=1)
        assert (proof.verdict, proof.confidence, proof.proven) == ("holds", 1, proof)


@pytest.fixture
def seeded_audits(monkeypatch):
    seeds = iter(range(1000, 2000))
    monkeypatch.setattr("secrets.randbits", lambda bits: next(seeds))


@pytest.mark.parametrize("problem", [HOLDS, FAILS], ids=["holds", "fails"])
def test_an_audit_draws_afresh(problem, tmp_path, seeded_audits, monkeypatch):
    result = unbroken(problem)[-1]
    result.save(tmp_path)
    seeds, stream = set(), samples.stream_of
    monkeypatch.setattr(samples, "stream_of", lambda *place: seeds.add(place[0]) or stream(*place))
    audits = [nv.audit(tmp_path, workers=1) for _ in range(2)]
    assert all((each.verdict, each.confidence) == (result.verdict, 0.9) for each in audits)
    assert len(seeds - {job_for(problem).checker.seed}) == 2


@pytest.mark.parametrize(("threshold", "is_true"), [(0.3, True), (0.2, False)])
def test_an_audit_tells_a_lucky_seed_from_a_false_verdict(
    threshold, is_true, tmp_path, seeded_audits
):
    problem = walk(0.25, threshold=threshold)
    certificate = balls(problem, samples=16)
    results = (checker_for(problem, seed, 0.5).result([certificate]) for seed in range(999))
    lucky = next(result for result in results if result.verdict == "holds")
    nv.Result(problem, "sampled", 1, bounds=lucky.bounds, certificates=(certificate,)).save(
        tmp_path
    )
    assert audited(tmp_path, None, Workers()).confirms == is_true


@pytest.mark.parametrize(("stated", "confirms"), [(0.9, True), (1, False), (0, False)])
def test_an_audit_holds_a_result_to_the_confidence_that_it_states(
    stated, confirms, tmp_path, seeded_audits
):
    unbroken(HOLDS)[-1].save(tmp_path)
    manifest = tmp_path / "result.json"
    manifest.write_text(json.dumps(json.loads(manifest.read_text()) | {"confidence": stated}))
    assert audited(tmp_path, None, Workers()).confirms == confirms


def test_the_clock_is_heard_between_blocks_of_samples():
    judged = []

    def limit():
        if len(judged) == 3:
            raise OutOfTime

    def judge(stream, count):
        judged.append(count)
        return np.zeros(1, np.int64)

    checker = checker_for(HOLDS)
    with clock.limited_by(limit), pytest.raises(OutOfTime):
        samples.counted(checker, samples.UPPER_END, 0, 0, 10**5, judge, bool)
    assert len(judged) == 3
