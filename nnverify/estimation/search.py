"""Finds the ways in which runs fail, and the start from which they do so most.

One score can be led astray, by a hazard that is near in deviations but out of reach. So each
round sets aside what it has found, and the next looks at the rest.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from nnverify.estimation.runs import CRASHES, LATE, UNDEFINED, Ends, Mask, Normals, Runs, Way
from nnverify.estimation.starts import Starts
from nnverify.estimation.subsets import Descent, Effort, descend
from smc_engine.arrays import Array

FLOOR = 1e-14  # under which a probability is given as 0
NEGLIGIBLE = 0.01  # of the probability found so far
_LEADING = 0.05  # of a level's runs: a hazard that so many head for has been explored
_FURTHER_ROUNDS, _MOST_APART = 4, 4
_WITNESSES = 24  # runs whose noise is replayed from each start that is tried


class Lead(NamedTuple):
    way: Way
    descent: Descent


def follow(runs: Runs, starts: Starts | Array, way: Way, normals: Normals) -> Ends:
    """Follow runs from one state, or from the starts that the first of their `normals` pick."""
    if isinstance(starts, Starts):
        states, normals = starts.at(normals[:, : starts.size]), normals[:, starts.size :]
    else:
        states = np.tile(starts, (len(normals), 1))
    return runs.ends(states, normals.reshape(len(normals), runs.steps, runs.width), way)


def leads(
    runs: Runs, starts: Starts | Array, effort: Effort, seconds: float, random: np.random.Generator
) -> list[Lead]:
    """Return ways to fail that exclude each other, the likeliest first, with a rough descent each.

    Those that are negligible are left out. If no run fails, the first way tried is returned.
    """
    size = runs.steps * runs.width + (starts.size if isinstance(starts, Starts) else 0)
    problem, cells = runs.problem, np.ones((runs.margins.hazards, runs.steps + 1), dtype=bool)
    causes = [CRASHES] * bool(len(cells)) + [LATE] * (problem.property.terminal == 1)
    causes += [UNDEFINED] * (problem.A is None or problem.reads is not None or not causes)
    ways = [
        Way(c, cells, faulty) for faulty in (False, True)[: 1 + bool(runs.faults)] for c in causes
    ]
    found: list[Lead] = []
    needed = len(ways)
    # Whatever the budget, a second round follows a find: a likelier hazard often hides behind it.
    while ways and len(found) < needed + (_FURTHER_ROUNDS if seconds > 0 else total(found) > 0):
        way, floor = ways.pop(0), max(FLOOR, NEGLIGIBLE * total(found))
        way, descent = _likelier_score(runs, starts, way, size, effort, floor, random)
        found.append(Lead(way, descent))
        seconds -= (descent.levels + 1) * effort.seconds(runs)
        if way.cause == CRASHES:
            left = _unexplored(way.cells, descent)
            is_new = left.any() and (left != way.cells).any()
            ways += [way._replace(cells=left, even=False)] * bool(is_new)
    kept = [lead for lead in found if lead.descent.probability > NEGLIGIBLE * total(found)]
    apart = [part for way, own in kept for part in _by_hazard(Lead(_without(way, kept), own))]
    return sorted(apart, key=lambda lead: -lead.descent.probability) or found[:1]


def _likelier_score(
    runs: Runs,
    starts: Starts | Array,
    way: Way,
    size: int,
    effort: Effort,
    floor: float,
    random: np.random.Generator,
) -> Lead:
    """Descend into `way`, and again with even units if the first score may have led astray.

    Deviations grow with time, so they favour the last steps. Where runs tip over and fall some
    steps later, those are the least likely to fail, by orders of magnitude.
    """
    tried = []
    for each in (way, way._replace(even=True)):
        descent = descend(partial(follow, runs, starts, each), size, each, effort, floor, random)
        tried.append(Lead(each, descent))
        is_late = np.median(descent.ends.nearest % (runs.steps + 1)) > runs.steps / 2
        if not (way.cause == CRASHES and descent.levels > 1 and (is_late or descent.failed.any())):
            break
    return max(tried, key=lambda lead: lead.descent.probability)


def total(leads: list[Lead]) -> float:
    return sum(lead.descent.probability for lead in leads)


def _unexplored(cells: Mask, descent: Descent) -> Mask:
    # A hazard that runs head for but few reach may have a likelier path, so it gets another round.
    left = cells.copy()
    scored = descent.failed if descent.failed.any() else descent.ends.score > -np.inf
    hazards, steps = np.divmod(descent.ends.nearest[scored], cells.shape[1])
    for hazard in np.flatnonzero(np.bincount(hazards) >= max(_LEADING * len(hazards), 1)):
        # What bounded noise cannot reach in a few steps, it may reach in many.
        reach = None if descent.failed.any() else 2 * steps[hazards == hazard].max() + 1
        left[hazard, :reach] = False
    return left


def _without(way: Way, leads: list[Lead]) -> Way:
    """Return `way` less those of later rounds, so that no failure counts twice."""
    cells = way.cells.copy()
    for other, _ in leads:
        if other.faulty == way.faulty and other.cells.sum() < way.cells.sum():
            cells &= ~other.cells
    return way._replace(cells=cells)


def _by_hazard(lead: Lead) -> list[Lead]:
    """Give each hazard that ends many runs a way of its own: in one descent they compete."""
    way, descent = lead
    if way.cause != CRASHES:
        return [lead]
    ends, cells, parts = descent.ends, way.cells.copy(), []
    weights = descent.weights.copy()
    weights *= way.weights(ends) > 0  # some of its hazards may have gone to a later round
    shares = np.bincount(ends.cause.clip(0), weights) / descent.weights.sum()
    for hazard in np.argsort(-shares)[:_MOST_APART]:
        if shares[hazard] >= _LEADING:
            only = cells & (np.arange(len(cells)) == hazard)[:, None]
            own = weights * (ends.cause == hazard)
            parts.append(Lead(way._replace(cells=only), descent._replace(weights=own)))
            cells, weights = cells & ~only, weights - own
    rest = Lead(way._replace(cells=cells), descent._replace(weights=weights))
    return [*parts, rest] if weights.sum() > _LEADING * descent.weights.sum() else parts


def worst_start(runs: Runs, starts: Starts, lead: Lead, random: np.random.Generator) -> Array:
    """Return the start (n,) from which the noise of the lead's worst runs does most harm."""
    scores, failed = lead.descent.ends.score, lead.descent.failed
    worst = np.flatnonzero(failed if failed.any() else scores >= np.sort(scores)[len(scores) // 2])
    chosen = lead.descent.normals[np.resize(random.permutation(worst), _WITNESSES)]
    places, noise = np.hsplit(chosen, [starts.size])
    return starts.worst(places, partial(_risk, runs, lead.way, noise))


def _risk(runs: Runs, way: Way, normals: Normals, states: Array) -> Array:
    """Return how much harm the noise of some bad runs does, replayed from each of `states`."""
    noise = np.tile(normals.reshape(len(normals), runs.steps, runs.width), (len(states), 1, 1))
    scores = runs.ends(states.repeat(len(normals), axis=0), noise, way).score
    # Runs that blow up must not outweigh the rest, nor must those that the noise no longer suits.
    ranked = np.sort(np.arcsinh(scores.clip(-1e12, 1e12)).reshape(len(states), -1))
    return ranked[:, len(normals) // 2 :].mean(axis=1)
