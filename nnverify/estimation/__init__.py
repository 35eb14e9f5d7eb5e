"""A search for the worst initial state, and rare-event simulation from it. It proves nothing."""

import math
from dataclasses import dataclass, field
from functools import lru_cache, partial

import numpy as np
from numpy.typing import ArrayLike

from nnverify.clock import Check, limited_by
from nnverify.estimation import search
from nnverify.estimation.runs import CRASHES, LATE, PASSES, UNDEFINED, Normals, Runs, Way
from nnverify.estimation.search import FLOOR, NEGLIGIBLE, Lead
from nnverify.estimation.starts import Starts
from nnverify.estimation.subsets import KEPT, Effort, descend
from nnverify.model.initial import initial_set
from nnverify.model.problem import Problem
from nnverify.model.result import Result
from nnverify.model.simulation import checked_state, simulated_steps
from smc_engine.arrays import Array, checked_count
from smc_engine.errors import InputError
from smc_engine.float_errors import default_float_errors
from smc_engine.outcome import OutOfTime

LONGEST = 10_000  # steps that are simulated

_THOROUGH, _QUICK = 10.0, 1.2  # nominal seconds of work: see `Runs.costs`
_SEARCH_SHARE, _RACE_SHARES, _FINAL_SHARE = 0.35, (0.2, 0.8), 0.9
_CLOSE_RACE = 100  # starts within this factor of the best go on to the next heat
_MOST_RIVALS = 4  # starts that race to be the worst
_WORST_OVER_MEAN = 100  # an allowance for the worst start, where only random ones were run
_CHAINS_A_LEVEL = 120  # errors add up over the levels, and so many keep the sum near 10%
_EMPTY_SHARE = 0.2  # of the final effort, where the search found no failure
_ROUGH, _FINE = Effort(200, 10), Effort(1000, 20)  # the most that is spent on a level
_DEEPEST = math.log(FLOOR, KEPT)
_MOST_NORMALS = 2**25  # that one level holds
_CORRELATION = 2.0  # by how much the levels' common ancestry raises the variance; see the manual
_SCALES = np.linspace(0, 2, 41, dtype=np.float32)[:, None]  # on the noise of a failing run
_DESCENTS, _NUDGE = 2, 0.05  # along the gradient, which is taken over so many deviations
_MOST_NUDGED = 2**21  # normals in all the runs that give one gradient


@dataclass(frozen=True, eq=False)
class Estimate:
    """The estimated probability of failing within `steps` from `state`. It proves nothing."""

    state: Array
    probability: float  # 0 if no failing run was found
    interval: tuple[float, float]  # about 95%, for the sampling error at this state alone
    steps: int  # the horizon, unless runs were cut off before it
    run: Array | None = field(default=None, repr=False)  # (k + 1, n): the likeliest to fail found
    cause: str = ""  # how that run fails
    normals: Array | None = field(default=None, repr=False)  # (steps, n + r) that drive that run

    def __float__(self) -> float:
        return self.probability


@default_float_errors
def estimate(
    problem: Problem, seed: int = 0, *, horizon: float | None = None, state: ArrayLike | None = None
) -> Estimate:
    """Estimate the probability of failure from the worst initial state found, down to 1e-12.

    Args:
        horizon: in place of the problem's own.
        state: a start (n,), in place of the search for one.
    """
    if not isinstance(problem, Problem):
        raise InputError("problem: expected a Problem, such as load_problem returns")
    start = None if state is None else checked_state(problem, state)
    return _estimate(problem, horizon, start, checked_count(seed, "seed", 0), _THOROUGH)


def quick_estimate(
    problem: Problem, horizon: int, check: Check, state: Array | None = None
) -> Estimate | None:
    """Return a rougher estimate; None without an initial state, or if `check` raises OutOfTime."""
    try:
        check()
        with limited_by(check):
            if state is not None:
                return _estimate(problem, horizon, state, 0, _QUICK)
            return rough_estimate(problem, horizon)
    except OutOfTime:
        return None


def estimate_beside(result: Result, check: Check) -> Estimate | None:
    """Make a quick estimate for `result`. Under "fails" it starts where the failure is proven."""
    state = result.worst_state if result.verdict == "fails" else None
    return quick_estimate(result.problem, result.horizon, check, state)


@lru_cache(maxsize=2)
def rough_estimate(problem: Problem, horizon: int) -> Estimate | None:
    """Return what about a second's work gives. The methods and the report share it."""
    initial = initial_set(problem)
    if initial is None or not len(initial.states):
        return None
    return _estimate(problem, horizon, None, 0, _QUICK)


def glance(problem: Problem, horizon: int, starts: Array) -> tuple[Array, float]:
    """Return the worst of `starts` (N, n), and its chance of failing as if the loop were linear.

    That takes one run from each, without noise: its least distance from a hazard, in deviations.
    """
    runs = Runs(problem, min(simulated_steps(problem, horizon), LONGEST))
    runs.calibrate(starts, np.random.default_rng(0))
    way = Way(CRASHES, np.ones((runs.margins.hazards, runs.steps + 1), dtype=bool), False)
    ends = runs.ends(starts, np.zeros((len(starts), runs.steps, runs.width), np.float32), way)
    scores = np.where(ends.cause < PASSES, np.inf, ends.score)  # late, or undefined
    return starts[scores.argmax()], math.erfc(-scores.max() / math.sqrt(2)) / 2


def _estimate(
    problem: Problem, horizon: float | None, state: Array | None, seed: int, budget: float
) -> Estimate:
    runs = Runs(problem, min(simulated_steps(problem, horizon), LONGEST))
    random = np.random.default_rng(seed)
    starts = _starts(problem) if state is None else state
    if isinstance(starts, Starts):
        runs.calibrate(starts.at(random.standard_normal((256, starts.size))), random)
    else:
        runs.calibrate(starts[None], random)
    seconds = _SEARCH_SHARE * budget
    effort = _effort(runs, seconds / (2 * _DEEPEST), _ROUGH)
    leads = search.leads(runs, starts, effort, seconds, random)
    if isinstance(starts, Starts):
        rivals = leads[: _MOST_RIVALS if budget > _QUICK else 2]
        states = [search.worst_start(runs, starts, lead, random) for lead in rivals]
        heats = [share * budget for share in _RACE_SHARES[: 1 + (budget > _QUICK)]]
        state = _winner(runs, states, rivals, heats, random)
    else:
        state = starts
    if budget <= _QUICK and runs.width and not search.total(leads):
        ceiling = min(_WORST_OVER_MEAN * _interval(runs, leads)[1], 1.0)
        return Estimate(state, 0.0, (0.0, ceiling), runs.steps)
    found = _measured(runs, state, leads, _FINAL_SHARE * budget, random)
    if search.total(found) and not search.total(leads):  # it was worth the whole effort after all
        again = _measured(runs, state, found, _FINAL_SHARE * budget, random)
        found = again if search.total(again) else found
    likeliest = _likeliest(runs, state, max(found, key=lambda lead: lead.descent.probability))
    probability = min(search.total(found), 1.0)
    return Estimate(state, probability, _interval(runs, found), runs.steps, *likeliest)


def _winner(
    runs: Runs,
    states: list[Array],
    leads: list[Lead],
    heats: list[float],
    random: np.random.Generator,
) -> Array:
    """Return the state that fails most in its own way. Its luck here does not count afterwards."""
    rivals = list(zip(states, leads, strict=True))
    for heat in heats:
        if len(np.unique([state for state, _ in rivals], axis=0)) == 1:
            break
        raced = [
            (s, _measured(runs, s, [lead], heat / len(rivals), random)[0]) for s, lead in rivals
        ]
        raced.sort(key=lambda rival: -rival[1].descent.probability)
        least = raced[0][1].descent.probability / _CLOSE_RACE
        rivals = [rival for rival in raced if rival[1].descent.probability > least] or raced[:1]
    return rivals[0][0]


def _measured(
    runs: Runs, state: Array, leads: list[Lead], seconds: float, random: np.random.Generator
) -> list[Lead]:
    """Descend from `state` into each way, with most effort for the likeliest."""
    runs.calibrate(state[None], random)
    found: list[Lead] = []
    # A rough chance may be far too low, so the effort is spread more evenly than those are.
    claims = np.sqrt([lead.descent.probability for lead in leads])
    shares = claims / claims.sum() if claims.any() else [_EMPTY_SHARE]
    for (way, rough), share in zip(leads, shares, strict=True):
        enough = _FINE._replace(chains=min(_FINE.chains, _CHAINS_A_LEVEL * (rough.levels + 1)))
        effort = _effort(runs, seconds * share / (rough.levels + 1), enough)
        floor, size = max(FLOOR, NEGLIGIBLE * search.total(found)), runs.steps * runs.width
        follow = partial(search.follow, runs, state, way)
        found.append(Lead(way, descend(follow, size, way, effort, floor, random)))
    return found


def _starts(problem: Problem) -> Starts | Array:
    initial = initial_set(problem)
    if initial is None or not len(initial.states):
        raise InputError("state: is needed, as the problem has no initial set to search")
    unsafe = initial.states[problem.is_unsafe(initial.states)]
    return unsafe[0] if len(unsafe) else Starts(initial)


def _effort(runs: Runs, seconds: float, most: Effort) -> Effort:
    """Return the effort for a level that may take `seconds`."""
    batch, each = runs.costs
    links = int(np.clip(seconds / (batch + 100 * each), 5, most.links))
    room = _MOST_NORMALS / (links * max(runs.steps * runs.width, 1))
    # Runs that cost no more than their batch does are worth having, whatever the budget.
    chains = min(max(seconds / links - batch, batch / 2) / each, room)
    return Effort(int(np.clip(chains, 40, most.chains)), links)


def _interval(runs: Runs, leads: list[Lead]) -> tuple[float, float]:
    total, descents = search.total(leads), [lead.descent for lead in leads]
    if not runs.steps * runs.width:
        return total, total
    if not total:  # the rule of three
        return 0.0, max(FLOOR, *(3 * float(d.mass) / len(d.failed) for d in descents))
    variance = sum(
        (d.probability / total) ** 2 * d.variance * (_CORRELATION if d.levels else 1)
        for d in descents
    )
    factor = math.exp(max(2 * math.sqrt(variance), 3 / len(descents[0].failed)))
    return min(total, 1.0) / factor, min(total * factor, 1.0)


def _likeliest(runs: Runs, state: Array, lead: Lead) -> tuple[Array | None, str, Array | None]:
    """Return the failing run with the least noise found, how it fails, and its normals.

    Runs that end alike share the push that makes them fail, so their mean has little else.
    """
    way, normals, ends, failed = (
        lead.way,
        lead.descent.normals,
        lead.descent.ends,
        lead.descent.failed,
    )
    if not failed.any():
        return None, "", None
    endings = np.column_stack([ends.cause, ends.step])
    kinds, counts = np.unique(endings[failed], axis=0, return_counts=True)
    alike = normals[failed & (endings == kinds[counts.argmax()]).all(axis=1)]
    tried = np.vstack(
        [_SCALES * alike.mean(axis=0), _SCALES * alike[-1], alike[:: len(alike) // 32 + 1]]
    )
    best, step, cause = _least(runs, state, way, tried)
    for _ in range(_DESCENTS * bool(cause >= CRASHES and best.any())):
        best, step, cause = _least(runs, state, way, _steepest(runs, state, way, best, step))
    noise = best.reshape(runs.steps, runs.width)
    path, drive = runs.path(state, noise, way)[: step + 1], runs.in_full(noise, way)
    drive[step:] = 0.0
    if cause == UNDEFINED:
        return path[:-1], f"has no defined value at step {step}", drive
    if cause == LATE:
        return path, f"has reached no goal by step {step}", drive
    return path, f"{runs.margins.pieces[cause].event} at step {step}", drive


def _least(runs: Runs, state: Array, way: Way, tried: Normals) -> tuple[Normals, int, int]:
    """Return the row of `tried` that fails with the least noise, at which step, and the cause."""
    ends = search.follow(runs, state, way, tried)
    used = tried * (np.arange(runs.steps).repeat(runs.width) < ends.step[:, None])
    best = np.where(way.weights(ends) > 0, (used**2).sum(axis=1), np.inf).argmin()
    return used[best], int(ends.step[best]), int(ends.cause[best])


def _steepest(runs: Runs, state: Array, way: Way, normals: Normals, step: int) -> Normals:
    """Return `normals`, and rows along the score's gradient there (Hasofer and Lind, 1974)."""
    if (count := step * runs.width) * len(normals) > _MOST_NUDGED:
        return normals[None]
    nudges = _NUDGE * np.eye(count + 1, len(normals), -1, np.float32)
    scores = search.follow(runs, state, way, normals + nudges).score.clip(-1e9, 1e9)
    slopes = np.zeros_like(normals)
    slopes[:count] = scores[1:] - scores[0]
    slopes *= np.linalg.norm(normals) / (np.linalg.norm(slopes) + 1e-12)
    return np.vstack([normals, (0.6 + _SCALES / 5) * slopes])
