"""Chooses the start, the pushes and the cap for the lower bound, on pilot runs."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray
from scipy.special import softmax

from nnverify import clock
from nnverify.certificates.sampled import TiltCertificate
from nnverify.checker.sampled.noise import followed_under
from nnverify.checker.sampled.samples import BLOCK, LOWER_END, doubt_of, tallies
from nnverify.checker.sampled.tilt import pushed
from nnverify.checker.sets.kernel import WORK
from nnverify.methods.job import Job, Proposal, Stop
from nnverify.methods.sampled.pace import UNBOUNDED, WORK_A_ROUND, Pace, samples_for
from nnverify.methods.sampled.pushes import pushes_from
from nnverify.methods.sets.survey import survey_of
from nnverify.methods.sets.worst import worst_run
from nnverify.model.box_bounds import points_of
from nnverify.model.problem import Problem
from nnverify.model.simulation import advance, normals_a_step
from nnverify.numerics.binomial import least_rate
from smc_engine.arrays import Array

_PILOT, _MOST_NORMALS = 2048, 2**23
_RESHARINGS = 2
_LEAST_SHARE = 1e-4  # a push with less is dropped
_PLANNED = 4096  # samples, at which the cap is to give the highest bound
_WORK_A_NORMAL = 300

_NONE_FOUND = Stop("no failing run was found to sample around")


def run(job: Job) -> Iterator[Proposal]:
    """Yield certificates of ever more samples."""
    if job.problem.initial is None:
        yield Proposal(stop=UNBOUNDED, outlook=math.inf)
        return
    earlier, pace, aim = job.resume or Proposal(), Pace(job), job.problem.threshold
    job.progress("Looking for the likeliest ways to fail", 0, 0)
    if earlier.certificates:
        certificate, rate = earlier.certificates[0], earlier.state["rate"]
    elif found := _design(job):
        certificate, rate = found
    else:
        yield Proposal(stop=_NONE_FOUND, outlook=math.inf)
        return
    assert isinstance(certificate, TiltCertificate)
    asked = job.problem, job.settings.horizon, certificate.manner, 0.0
    point = points_of(certificate.state[None])
    work = followed_under(*asked, point, 0 * certificate.pushes[:1])[0, WORK] * min(2 * rate, 1)
    work += _WORK_A_NORMAL * certificate.pushes[0].size
    doubt = doubt_of(job.settings.confidence or 0.0, certificate.attempt)
    is_told = bool(earlier.state)  # a resumed run goes on from just after its last proposal
    while True:
        tally = tallies(job.checker).get((LOWER_END, certificate.attempt))
        seen = (int(tally.counts[0]) + 8) / (tally.samples + 8 / rate) if tally else rate
        # Runs must be kept at a rate above aim / cap, so the others at one below the rest.
        total = samples_for(1 - seen, 1 - max(aim / certificate.cap, 1e-15), doubt)
        need = max(total - certificate.samples, BLOCK) * work
        is_in_reach = job.seeks_verdict() and total < math.inf
        outlook = pace.seconds(need) if is_in_reach else math.inf
        # Beyond a few thousand kept runs, only the cap holds the bound down.
        is_sharp = not is_in_reach and seen * certificate.samples > _PLANNED
        stop = (
            Stop("the lower bound is as tight as it gets")
            if is_sharp
            else pace.stop(is_in_reach, certificate.samples > 0)
        )
        state = {"rate": rate, **pace.state()}
        if not is_told:
            yield Proposal([certificate] if certificate.samples else [], state, 0, stop, outlook)
            if stop:
                return
        is_told = False
        more = min(certificate.samples + 8 * BLOCK, WORK_A_ROUND / work)
        more = BLOCK * math.ceil(more / BLOCK)
        certificate = replace(certificate, samples=certificate.samples + more)
        with pace.spending(more * work):
            job.checker.bounds(certificate)
        pace.report(outlook)


@np.errstate(all="ignore")
def _design(job: Job) -> tuple[TiltCertificate, float] | None:
    """Return a certificate with no samples yet, and the rate at which it should keep runs."""
    problem, horizon = job.problem, job.settings.horizon
    if (worst := worst_run(problem, horizon)) is None:
        return None
    survey, random = survey_of(problem, horizon), np.random.default_rng(0)
    steps = min(survey.plain.steps, len(worst.normals))
    own = np.stack([0 * worst.normals[:steps], worst.normals[:steps]]).astype(float)
    pushes = np.vstack([own, pushes_from(problem, worst.start, steps)])
    shares = np.full(len(pushes), 1 / len(pushes))
    count = max(min(_PILOT, _MOST_NORMALS // pushes[0].size), BLOCK)
    for resharings in range(_RESHARINGS, -1, -1):
        normals, weights = pushed(pushes, shares, random, count)
        weights *= _fail(problem, worst.start, normals, steps == horizon)
        if not weights.any():
            return None
        if resharings:  # each push gets the failures that it best explains; roots damp their luck
            rows = pushes.reshape(len(pushes), -1)
            logs = normals.reshape(count, -1) @ rows.T - (rows**2).sum(axis=1) / 2 + np.log(shares)
            claims = np.minimum(weights, np.quantile(weights[weights > 0], 0.98)) @ softmax(
                logs, axis=1
            )
            shares = np.sqrt(shares * claims / claims.sum())
            pushes, shares = pushes[shares > _LEAST_SHARE], shares[shares > _LEAST_SHARE]
            shares /= shares.sum()
    caps = np.quantile(weights[weights > 0], [0.3, 0.5, 0.7, 0.8, 0.9, 0.95, 0.98, 1])
    rates = np.minimum(weights / caps[:, None], 1).mean(axis=1)
    doubt = doubt_of(job.settings.confidence or 0.0, 0)
    best = np.argmax(
        [c * least_rate(r * _PLANNED, _PLANNED, doubt) for c, r in zip(caps, rates, strict=True)]
    )
    manner = replace(
        survey.plain, steps=steps, generators=3 * problem.dimension + 8, refutes=True, most_sets=4
    )
    return TiltCertificate(0, 0, worst.start, pushes, shares, float(caps[best]), manner), float(
        rates[best]
    )


def _fail(problem: Problem, start: Array, normals: Array, is_horizon: bool) -> NDArray[np.bool_]:
    """Say which runs from `start` fail, under their `normals` (N, steps, n + r)."""
    assert normals.shape[2] == normals_a_step(problem)
    states, going = np.tile(start, (len(normals), 1)), np.arange(len(normals))
    failed = np.zeros(len(normals), bool)
    for step in clock.in_time(range(normals.shape[1])):
        states = advance(problem, states, normals[going, step], step)
        crashed = ~np.isfinite(states).all(axis=1)
        states[crashed] = start
        crashed |= problem.property.is_unsafe(states, step + 1)
        failed[going[crashed]] = True
        goes_on = ~crashed & ~problem.property.is_goal(states, step + 1)
        states, going = states[goes_on], going[goes_on]
    failed[going] = is_horizon and problem.property.terminal == 1
    return failed
